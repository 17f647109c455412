"""One series by stratum: small multiples for a few, and heat maps for many."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from ...dsl.ir.arrays import Floats
from ...runtime.results.series import Results
from . import style
from .colours import heat_map
from .curves import Curve
from .sheets import Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW = 9
_ROWS = 1000
Plotter = Callable[["Axes", Curve], Any]  # draws a curve, and gives the values that the axis must hold


def curve_panels(results: Results, curves: Sequence[Curve], plot: Plotter, log: bool) -> list[Panel]:
    """Return a panel for each curve, with its own scale."""

    def draw(curve: Curve, ax: Axes) -> None:
        style.over_time(ax, curve.label, results._catalogue.clock, [plot(ax, curve)], log)

    return [Panel(curve.label, partial(draw, curve)) for curve in curves]


def small_multiples(results: Results, name: str, plot: Plotter, log: bool) -> list[Panel]:
    """Return a panel for each stratum of a series."""
    flat = results._flat(name)
    curves = [
        Curve(column, column, flat[..., at]) for at, column in enumerate(results._catalogue.columns(name))
    ]
    return curve_panels(results, curves, plot, log)


def _draw_heat_map(
    results: Results, title: str, labels: Sequence[str], values: Floats, log: bool, ax: Axes
) -> None:
    clock = results._catalogue.clock
    # Finer than this, the cells cannot be seen, and only cost time.
    every = math.ceil(len(results.time) / _ROWS)
    heat_map(ax, style.abscissa(clock, results.time[::every]), labels, values[::every].T, log)
    style.frame(ax, title)
    style.time_axis(ax, clock)


def heat_maps(
    results: Results, name: str, log: bool, middle: Callable[[Floats], Floats] | None = None
) -> list[Panel]:
    """Return a heat map for each dimension, summed over the others. `middle` takes the runs' median."""
    catalogue = results._catalogue
    values = results[name]
    dims = catalogue.series[name].dims
    lead = f"median {name}" if middle else name
    if catalogue.series[name].adds:
        axes = range(-len(dims), 0)
        views = [
            (dim, catalogue.dims[dim], values.sum(axis=tuple(other for other in axes if other != axis)))
            for axis, dim in zip(axes, dims, strict=True)
        ]
    else:
        labels = tuple(column[len(name) + 1 : -1] for column in catalogue.columns(name))
        views = [(" and ".join(dims), labels, results._flat(name))]
    panels = []
    for dim, labels, grid in views:
        title = f"{lead} by {dim}"
        shown = middle(grid) if middle else grid
        panels.append(Panel(title, partial(_draw_heat_map, results, title, labels, shown, log)))
    return panels
