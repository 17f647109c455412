"""The plots of a fit and of a forecast, with the data over them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...dsl.ir.arrays import Floats
from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...inference.observations.observed import Observed
    from ...inference.optimisation.results import Fitted, Projection

_CASES = {"best": (style.GREEN, "--"), "middle": (style.BLUE, "--"), "worst": (style.VERMILION, "--")}


def _draw_cases(ax: Axes, forecast: Projection, series: str) -> Floats:
    """Draw a forecast's band and cases, and return their values."""
    x = style.abscissa(forecast.fit.clock, forecast.time)
    cases = dict(zip(forecast.cases, forecast.curves[series], strict=True))
    low, high = ("low", "high") if "low" in cases else ("best", "worst")
    label = "95% band" if "low" in cases or not forecast.rates else "best to worst"
    ax.fill_between(x, cases[low], cases[high], color=style.BLUE, alpha=0.15, lw=0, label=label)
    for name, (colour, dashes) in _CASES.items():
        ax.plot(x, cases[name], color=colour, linestyle=dashes, linewidth=1.6, label=f"{name} case")
    return forecast.curves[series]


def _title(observed: Observed) -> str:
    if observed.series == observed.column:
        return observed.series
    return f"{observed.series}, against the column {observed.column}"


def _draw_fit(fit: Fitted, forecast: Projection | None, observed: Observed, log: bool, ax: Axes) -> None:
    """Draw one fitted series with its data, and its forecast if there is one."""
    at = partial(style.abscissa, fit.clock)
    curve = fit.curves[observed.series]
    shown = [curve, observed.values]
    ax.plot(at(observed.time), observed.values, label="data", alpha=0.7, **style.DOTS)
    if observed.low is not None and observed.high is not None:
        tops = np.where(np.isinf(observed.high), observed.low, observed.high)
        ax.vlines(at(observed.time), observed.low, tops, color=style.INK, linewidth=0.6)
    held = observed.held_time <= forecast.time[-1] if forecast else slice(0)
    if len(observed.held_time[held]):
        ax.plot(
            at(observed.held_time[held]),
            observed.held_values[held],
            label="data not fitted",
            mfc="white",
            **style.DOTS,
        )
        shown.append(observed.held_values[held])
    ax.plot(at(fit.time), curve, label="fit", **style.pen(0))
    if forecast:
        ax.axvline(at(fit.until), color=style.GREY, linewidth=0.8, linestyle=":")
        shown.append(_draw_cases(ax, forecast, observed.series))
    style.over_time(ax, _title(observed), fit.clock, shown, log)


def fit_sheet(fit: Fitted, log: bool = False, forecast: Projection | None = None) -> Sheet:
    """Return the plot of a fit, with a panel for each matched series."""
    panels = [
        Panel(_title(observed), partial(_draw_fit, fit, forecast, observed, log)) for observed in fit.observed
    ]
    return Sheet(f"{fit.name}: {'forecast' if forecast else 'fit'}", panels, True)
