"""The plot of scenarios under shared draws: each one's median and 95% band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.ensemble.comparison import Scenarios
from ...runtime.results.members import quantiles
from . import curves, strata, style
from .curves import Chosen, Curve
from .sheets import MOST_PANELS, Sheet, left_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curves(compared: Scenarios, name: str) -> list[Curve]:
    """Return a series' total as (scenario, run, time), or each stratum if a total means nothing."""
    about = compared._catalogue.series.get(name)
    if about is None or about.adds:
        return [curves.total(compared, name)]
    columns = compared._catalogue.columns(name)
    return [Curve(column, column, compared._flat(name)[..., at]) for at, column in enumerate(columns)]


def drawn_comparison_sheet(
    compared: Scenarios, series: Chosen = None, log: bool = False, alone: bool = False
) -> Sheet:
    """Return a panel for each series, with each scenario's median and 95% band."""
    times = style.abscissa(compared._catalogue.clock, compared.time)

    def plot(ax: Axes, curve: Curve) -> Any:
        bands = [quantiles(runs, [0.025, 0.5, 0.975]) for runs in curve.values]
        for at, (scenario, (low, median, high)) in enumerate(zip(compared.scenarios, bands, strict=True)):
            pen = style.pen(at - 1) if at else {"color": style.GREY, "linewidth": 2.5}
            ax.plot(times, median, label=style.literal(scenario), **pen)
            ax.fill_between(times, low, high, color=pen["color"], alpha=0.15, lw=0)
        return np.concatenate(bands)

    chosen = [curve for name in curves.names(compared, series) for curve in _curves(compared, name)]
    shown = chosen[-1:] if alone and series is None else chosen[-MOST_PANELS:]
    title = f"{curves.title(compared)}: median and 95% of {compared.runs:,} runs"
    return Sheet(
        title, strata.curve_panels(compared, shown, plot, log), True, left_out(len(chosen) - len(shown))
    )
