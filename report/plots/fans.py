"""Fan charts of forecasts from a posterior, and the plot of a backtest."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...inference.forecasting.backtest import Backtested
from ...inference.forecasting.prediction import Prediction, predictive_quantiles, same_series
from ...inference.observations.dataset import Measurements
from ..summary.series import observed_title
from . import curves, style
from .curves import Chosen
from .sheets import MOST_PANELS, Panel, Sheet, left_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAN = ((0.95, 0.12), (0.8, 0.2), (0.5, 0.32))  # each interval, and its shade
_HISTORY = 5  # times the length of the forecast, so that the fan is not squeezed


def _draw_fan(ax: Axes, clock: Clock, times: Floats, draws: Floats, intervals: Any = _FAN) -> Floats:
    """Draw the median and the intervals of draws over time. Return the edges of the widest interval."""
    x = style.abscissa(clock, times)
    edges = [predictive_quantiles(draws, [(1 - level) / 2, (1 + level) / 2]) for level, _ in intervals]
    for (low, high), (level, shade) in zip(edges, intervals, strict=True):
        look: dict[str, Any] = {"color": style.BLUE, "alpha": shade, "label": f"{level:.0%} interval"}
        if len(times) == 1:
            ax.vlines(x, low, high, linewidth=8, **look)
        else:
            ax.fill_between(x, low, high, linewidth=0, **look)
    marks: dict[str, Any] = {"marker": "_", "markersize": 8} if len(times) == 1 else {}
    ax.plot(x, predictive_quantiles(draws, [0.5])[0], label="median", **style.pen(0) | marks)
    return edges[0]


def _draw_observation(prediction: Prediction, rows: Measurements, log: bool, ax: Axes) -> None:
    """Draw the forecast of an observed series, after its recent data and over any that were held out."""
    clock = prediction._catalogue.clock
    shown = [_draw_fan(ax, clock, rows.end, prediction._draws_of(rows))]
    since = prediction.origin - max(_HISTORY * (rows.end[-1] - prediction.origin), 20 * rows.spacing)
    for among, label, face in (
        (prediction._past, "data", style.INK),
        (prediction._held, "held out", "white"),
    ):
        data = same_series(rows, among)
        data = data and data.take((data.end >= since) & (data.end <= rows.end[-1]))
        if data:
            ax.plot(style.abscissa(clock, data.end), data.values, label=label, mfc=face, **style.DOTS)
            shown.append(data.values)
    ax.axvline(style.abscissa(clock, prediction.origin), color=style.GREY, linewidth=0.8, linestyle=":")
    style.over_time(ax, observed_title(rows, clock), clock, shown, log)


def _draw_series(prediction: Prediction, label: str, draws: Floats, log: bool, ax: Axes) -> None:
    clock = prediction._catalogue.clock
    style.over_time(ax, label, clock, [_draw_fan(ax, clock, prediction.time, draws)], log)


def _panels(prediction: Prediction, name: str, log: bool) -> list[Panel]:
    """Return the panels of one series: its total, or each stratum if it is observed or has no total."""
    observed = [rows for rows in prediction._rows if name in (rows.name, rows.label)]
    if observed:
        return [Panel(rows.label, partial(_draw_observation, prediction, rows, log)) for rows in observed]
    about = prediction._catalogue.series.get(name)
    if about is None or about.adds:
        total = curves.total(prediction, name)
        return [Panel(total.label, partial(_draw_series, prediction, total.label, total.values, log))]
    return [
        panel for label in prediction._catalogue.columns(name) for panel in _panels(prediction, label, log)
    ]


def fan_sheet(
    prediction: Prediction, series: Chosen = None, log: bool = False, what: str = "forecast"
) -> Sheet:
    """Return a fan chart of each chosen series, or by default of each observation."""
    names = prediction.observations if series is None else curves.names(prediction, series)
    panels = [panel for name in names for panel in _panels(prediction, name, log)]
    notes = [note for note in prediction.notes if note.startswith("Warning")]
    title = f"{prediction._catalogue.name}: {what}"
    if prediction.scenario:
        title += f", scenario {prediction.scenario}"
    return Sheet(title, panels, True, notes[0] if notes else "").shortened()


def _draw_forecasts(tested: Backtested, data: Measurements, log: bool, ax: Axes) -> None:
    """Draw a backtest's forecasts of one series over its data."""
    length = max(prediction.time[-1] - prediction.origin for prediction in tested._predictions())
    shown = []
    drawn_until = -np.inf
    for prediction in tested._predictions():
        rows = same_series(data, prediction._rows)
        if rows and rows.end[0] >= drawn_until:  # fans that overlap could not be told apart
            shown.append(
                _draw_fan(ax, tested.clock, rows.end, prediction._draws_of(rows), ((0.9, 0.15), (0.5, 0.3)))
            )
            drawn_until = rows.end[-1]
    data = data.take((data.end >= tested.origins[0] - 2 * length) & (data.end <= tested.origins[-1] + length))
    ax.plot(style.abscissa(tested.clock, data.end), data.values, label="data", **style.DOTS)
    style.over_time(ax, observed_title(data, tested.clock), tested.clock, [*shown, data.values], log)


def _draw_scores(tested: Backtested, ax: Axes) -> None:
    """Draw the mean score at each origin, beside that of the flat baseline."""
    columns = tested._columns
    on_logs = not np.isnan(columns["log_wis"]).any()
    origins = np.unique(columns["origin"])
    shown = []
    for label, prefix, colour in (("model", "", style.VERMILION), ("flat baseline", "baseline_", style.GREY)):
        scores = columns[prefix + ("log_wis" if on_logs else "wis")]
        means = [scores[columns["origin"] == origin].mean() for origin in origins]
        ax.plot(
            style.abscissa(tested.clock, origins), means, label=label, color=colour, marker="o", markersize=3
        )
        shown.append([0, *means])
    style.over_time(ax, f"{'log ' * on_logs}WIS by origin (lower is better)", tested.clock, shown, False)


def backtest_sheet(tested: Backtested, log: bool = False) -> Sheet:
    panels = [Panel(data.label, partial(_draw_forecasts, tested, data, log)) for data in tested._data]
    scores = Panel("scores", partial(_draw_scores, tested))
    return Sheet(
        f"{tested.name}: backtest",
        [*panels[: MOST_PANELS - 1], scores],
        True,
        left_out(len(panels) + 1 - MOST_PANELS),
    )
