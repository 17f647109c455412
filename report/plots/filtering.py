"""A particle filter's effective number of particles and log likelihood, over the times of the data."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from ...inference.filtering.likelihood import ESS, LOG_LIKELIHOOD, Diagnosed
from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {ESS: "effective number of particles", LOG_LIKELIHOOD: "log likelihood, given earlier data"}


def _draw_series(run: Diagnosed, name: str, ax: Axes) -> None:
    clock = run._catalogue.clock
    ax.plot(style.abscissa(clock, run.time), run[name], marker="o", markersize=3, **style.pen(0))
    bounds = [1, run.particles] if name == ESS else []
    style.over_time(ax, _TITLES[name], clock, [run[name], bounds], log=name == ESS)


def filter_sheet(run: Diagnosed) -> Sheet:
    panels = [Panel(title, partial(_draw_series, run, name)) for name, title in _TITLES.items()]
    note = "The filter collapsed at the next observation." if run.collapse else ""
    return Sheet(f"{run._catalogue.name}: {run.particles:,} particles", panels, note=note)
