"""The plot of a data file as it was understood: each count over its span, and the gaps."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..summary.data import gaps
from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...dsl.ir.model import Clock
    from ...inference.observations.dataset import Dataset, Measurements

_MOST_GAPS = 200


def _draw_series(series: Measurements, clock: Clock, log: bool, ax: Axes) -> None:
    """Draw counts as bars over their spans and other values as dots, and shade the gaps."""
    at = partial(style.abscissa, clock)
    title = series.label
    heights = series.values
    if series.kind == "count":
        lengths = series.end - series.start
        if np.ptp(lengths) > 0.15 * lengths.max():  # so that the area of a bar is its count
            heights = heights / lengths
            title += ", per day" if clock.origin else ", per unit of time"
        edges = at(np.column_stack([series.start, series.start, series.end, series.end]).ravel())
        tops = (heights[:, None] * np.array([0, 1, 1, 0])).ravel()
        outline = "white" if len(series) < 120 else "none"
        ax.fill_between(edges, tops, facecolor=style.BLUE, edgecolor=outline, lw=0.5, label="count")
    else:
        ax.plot(at(series.end), heights, label="value", **style.DOTS)
    if series.censored.any():
        middles = at((series.start + series.end)[series.censored] / 2)
        ax.plot(middles, heights[series.censored], label="censored", mfc="white", **style.DOTS)
    for number, after in enumerate(gaps(series)[:_MOST_GAPS]):
        label = "gap" if number == 0 else None
        ax.axvspan(
            at(series.end[after - 1]), at(series.start[after]), color=style.GREY, alpha=0.2, lw=0, label=label
        )
    style.over_time(ax, title, clock, [heights], log)


def data_sheet(dataset: Dataset, clock: Clock, log: bool = False) -> Sheet:
    panels = [Panel(series.label, partial(_draw_series, series, clock, log)) for series in dataset.series]
    return Sheet(dataset.name, panels, True).shortened()
