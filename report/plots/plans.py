"""The plot of a plan: its controls, and the course of what its objective and its requirements read."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ...inference.control.record import Course, Planned

_MOST_LINES = 4  # of strata in one panel; more become the rows of a heat map
_MOST_LABELS = 20


def _label_strata(ax: Axes, names: list[str]) -> None:
    """Name the rows of a panel after their strata, or every few of them if there are many."""
    rows = range(0, len(names), -(-len(names) // _MOST_LABELS))
    ax.set_yticks(
        rows, [style.literal(names[row].partition("[")[2][:-1] or names[row], 16, 1) for row in rows]
    )


def _draw_control(plan: Planned, name: str, ax: Axes) -> None:
    """Draw a control as steps over time, as a heat map of many strata, or as bars if it is constant."""
    control = plan.controls[name]
    columns = plan.by_stratum(name)
    values = np.array(list(columns.values()))
    title = f"{name}: {control.description}" if control.description else name
    edges = style.abscissa(plan.clock, np.append(plan.period_starts(name), plan.clock.end))
    if not control.every:
        ax.bar_label(
            ax.barh(range(len(values)), values[:, 0], 0.6, color=style.BLUE), fmt="%.4g", padding=2, size=7
        )
        ax.margins(x=0.18, y=0.8 / len(values))
        _label_strata(ax, list(columns))
        style.frame(ax, title)
    elif len(values) > _MOST_LINES:
        mesh = ax.pcolormesh(edges, np.arange(len(values) + 1) - 0.5, values, cmap="Blues")
        ax.figure.colorbar(mesh, ax=ax).ax.tick_params(labelsize=style.FONT - 0.5)
        _label_strata(ax, list(columns))
        style.frame(ax, title)
        style.time_axis(ax, plan.clock)
    else:
        for at, (label, row) in enumerate(columns.items()):
            pen = style.pen(at + 2) | {"label": style.literal(label)} if control.dims else style.pen(0)
            ax.step(edges, np.append(row, row[-1]), where="post", **pen)
        style.over_time(ax, title, plan.clock, [values], False)


def _draw_course(plan: Planned, course: Course, ax: Axes) -> None:
    """Draw something that the goals read, under the plan and under the defaults, with any limit."""
    x = style.abscissa(plan.clock, course.time)
    ax.plot(x, course.default, color=style.GREY, linewidth=1.2)[0].set_label("defaults")
    ax.plot(x, course.planned, **style.pen(0))[0].set_label("plan")
    shown = [course.planned, course.default]
    if course.limit is not None:
        ax.plot(x, course.limit, color=style.VERMILION, linestyle="--", linewidth=1.2)[0].set_label("limit")
        shown.append(course.limit)
    style.over_time(ax, course.title, plan.clock, shown, False)


def plan_sheet(plan: Planned) -> Sheet:
    """Return the plot of a plan, with a panel for each control and for each course."""
    panels = [Panel(name, partial(_draw_control, plan, name)) for name in plan.controls]
    panels += [Panel(course.title, partial(_draw_course, plan, course)) for course in plan.courses]
    return Sheet(f"{plan.name}: plan", panels, True, "medians of the draws" if plan.draws else "").shortened()
