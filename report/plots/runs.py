"""The plots of a run, of scenarios and of an ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ...dsl.ir.arrays import Floats
from ...runtime.ensemble.comparison import Scenarios
from ...runtime.results.members import Members, quantiles
from ...runtime.results.series import Results
from ...runtime.results.trajectory import Trajectory
from . import curves, strata, style
from .curves import Chosen, Curve
from .scenarios import drawn_comparison_sheet
from .sheets import MOST_PANELS, Panel, Sheet, left_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BY_STRATUM = 3
_OF_RT = ("effective reproduction number", "cases caused by one case in this stratum")


def _draw_line(results: Results, ax: Axes, values: Floats, **options: Any) -> None:
    few: dict[str, Any] = {"marker": "o", "markersize": 3} if len(results.time) < 20 else {}
    ax.plot(style.abscissa(results._catalogue.clock, results.time), values, **few, **options)


def _draw_curve(run: Trajectory, ax: Axes, curve: Curve) -> Any:
    """Draw one curve, with a line at 1 if it is an Rt. Return the values that the axis must hold."""
    _draw_line(run, ax, curve.values, label=style.literal(curve.label), **style.pen(0))
    if curve.name.partition("[")[0] not in _rt_series(run):
        return curve.values
    ax.axhline(1, color=style.GREY, linewidth=0.8, linestyle="--")
    return [*curve.values, 1]


def _rt_series(run: Trajectory) -> list[str]:
    """Return the series that `rt=True` adds, which are read against 1 and not against numbers of people."""
    return [name for name, about in run._catalogue.series.items() if about.description in _OF_RT]


def _draw_group(run: Trajectory, group: Sequence[Curve], log: bool, ax: Axes) -> None:
    """Draw several curves in one panel. One that lies on an earlier one is dashed."""
    for at, curve in enumerate(group):
        hiding = {"linestyle": "--"} if any(curve.covers(other, 0.03) for other in group[:at]) else {}
        _draw_line(run, ax, curve.values, label=style.literal(curve.label, 40), **style.pen(at) | hiding)
    # Above the panel, the legend can hide no curve.
    lines = ax.lines[-len(group) :]
    place: Any = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2, "borderpad": 0}
    labels = [str(line.get_label()) for line in lines]
    ax.legend(lines, labels, frameon=False, fontsize=style.FONT, labelspacing=0.2, handlelength=1.4, **place)
    style.over_time(ax, "", run._catalogue.clock, [curve.values for curve in group], log)


def _stratum_panels(run: Trajectory, name: str, log: bool) -> list[Panel]:
    if run._flat(name).shape[-1] <= strata.FEW:
        return strata.small_multiples(run, name, partial(_draw_curve, run), log)
    return strata.heat_maps(run, name, log)


def run_sheet(run: Trajectory, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
    """Return the plot of a run: totals, then strata. If `alone`, the named series share one panel."""
    names = curves.names(run, series)
    ratios = _rt_series(run)
    # Rt has a series of its own, so a mean of its strata would only mislead.
    hidden = [name for name in ratios if curves.has_strata(run, name)]
    totals = [curve for curve in curves.totals(run, series) if curve.name not in hidden]
    counts = [curve for curve in totals if curve.name not in ratios]
    groups = [totals] if alone and series is not None and counts else curves.sharing_axes(counts, log)
    panels = [
        Panel(", ".join(curve.label for curve in group), partial(_draw_group, run, group, log))
        for group in groups[:MOST_PANELS]
    ]
    against_one = [curve for curve in totals if curve.name in ratios]
    panels += strata.curve_panels(run, against_one, partial(_draw_curve, run), log)

    split = [name for name in names if curves.has_strata(run, name)]
    if len(split) > _MOST_BY_STRATUM:
        candidates = [curves.total(run, name) for name in split if name not in ratios]
        split = [curves.by_interest(candidates)[0].name]
    panels += [panel for name in split for panel in _stratum_panels(run, name, log)]
    return Sheet(curves.title(run), panels, note=left_out(sum(map(len, groups[MOST_PANELS:]))))


def _stacked_sheet(results: Results, series: Chosen, plot: strata.Plotter, log: bool, alone: bool) -> Sheet:
    """Return a panel for each series of several runs, and if there is just one, for its strata too."""
    names = curves.names(results, series)
    totals = curves.totals(results, series)
    shown = {curve.name for curve in curves.by_interest(totals)[: 1 if alone else MOST_PANELS]}
    panels = strata.curve_panels(results, [curve for curve in totals if curve.name in shown], plot, log)
    if len(names) == 1 and curves.has_strata(results, names[0]):
        if results._flat(names[0]).shape[-1] <= strata.FEW:
            panels += strata.small_multiples(results, names[0], plot, log)
        elif isinstance(results, Members):
            panels += strata.heat_maps(results, names[0], log, lambda runs: quantiles(runs, [0.5])[0])
    return Sheet(curves.title(results), panels, True, left_out(len(totals) - len(shown)))


def comparison_sheet(
    compared: Scenarios, series: Chosen = None, log: bool = False, alone: bool = False
) -> Sheet:
    def plot(ax: Axes, curve: Curve) -> Any:
        for at, (name, values) in enumerate(zip(compared.scenarios, curve.values, strict=True)):
            # The baseline is broad and beneath, so that it shows where a scenario changes nothing.
            pen = style.pen(at - 1) if at else {"color": "#b0b0b0", "linewidth": 3.5}
            _draw_line(compared, ax, values, label=style.literal(name), **pen)
        return curve.values

    return _stacked_sheet(compared, series, plot, log, alone)


def ensemble_sheet(runs: Members, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
    def plot(ax: Axes, curve: Curve) -> Any:
        edges = quantiles(curve.values, [0.025, 0.25, 0.5, 0.75, 0.975])
        _draw_line(runs, ax, edges[2], label="median", **style.pen(0))
        for at, label, alpha in ((1, "50% of runs", 0.35), (0, "95% of runs", 0.15)):
            x = style.abscissa(runs._catalogue.clock, runs.time)
            ax.fill_between(x, edges[at], edges[-1 - at], color=style.BLUE, alpha=alpha, lw=0, label=label)
        return edges

    sheet = _stacked_sheet(runs, series, plot, log, alone)
    failed = f", without {len(runs.failures):,} that failed" * bool(runs.failures)
    return sheet._replace(title=f"{sheet.title}: {len(runs) - len(runs.failures):,} runs{failed}")


def results_sheet(results: Results, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
    """Return the plot that suits a run, an ensemble or a comparison."""
    if isinstance(results, Members):
        return ensemble_sheet(results, series, log, alone)
    if isinstance(results, Scenarios):
        sheet = comparison_sheet if results.runs is None else drawn_comparison_sheet
        return sheet(results, series, log, alone)
    assert isinstance(results, Trajectory)
    return run_sheet(results, series, log, alone)
