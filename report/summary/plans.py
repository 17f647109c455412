"""The summary of a plan."""

from __future__ import annotations

import math

import numpy as np

from ...inference.control.record import ControlValues, Planned, Slack
from ...inference.optimisation.results import WARNING
from ..text.layout import moment, number
from .blocks import Block, Note, Summary, Table, counted, left_out, notices, percent

_MOST_ROWS = 16
_MOST_COLUMNS = 6
_GRADIENTS = {"adjoint": "exact gradients", "differences": "gradients by finite differences"}


def _gain(plan: Planned) -> Table:
    """Return the objective under the plan and under the defaults."""
    change = plan.objective - plan.default_objective
    relative = percent(change / abs(plan.default_objective)) if plan.default_objective else "n/a"
    remark = "" if plan.defaults_feasible else "which fail a requirement"
    rows = [("plan", number(plan.objective, 6), ""), ("defaults", number(plan.default_objective, 6), remark)]
    rows.append(("difference", number(change, 6), "" if relative == "n/a" else relative))
    if plan.fresh_objective is not None:
        rows.insert(1, ("plan, on fresh draws", number(plan.fresh_objective, 6), ""))
    return Table(("", "mean objective" if plan.draws else "objective", ""), rows, align="<><")


def _requirement_cells(slack: Slack) -> list[str]:
    chances = [percent(share) for share in (slack.chance, slack.fresh_chance) if share is not None]
    text = slack.text if slack.share is None else f"{slack.text} with {slack.share:g}"
    return [text, number(slack.slack, 3), slack.where, *chances]


def _periods(plan: Planned, name: str) -> list[Block]:
    """Return a control's values by period. Equal neighbours share a row, and many rows are averaged."""
    columns = plan.by_stratum(name)
    values = np.column_stack(list(columns.values()))
    starts = plan.period_starts(name)
    size = np.abs(values).max() or 1
    changes = np.flatnonzero(np.abs(np.diff(values, axis=0, prepend=np.inf)).max(axis=1) > 1e-3 * size)
    together = math.ceil(len(values) / _MOST_ROWS) if len(changes) > _MOST_ROWS else 0
    firsts = np.arange(0, len(values), together) if together else changes
    means = np.add.reduceat(values, firsts) / np.diff(firsts, append=len(values))[:, None]
    means[np.abs(means) < 1e-4 * size] = 0
    shown = np.sort(np.argsort(-np.abs(values).sum(axis=0), kind="stable")[:_MOST_COLUMNS])
    rows = [
        (moment(plan.clock, starts[first]), *(number(value, 3) for value in row[shown]))
        for first, row in zip(firsts, means, strict=True)
    ]
    labels = [list(columns)[at].removeprefix(name + "[").removesuffix("]") for at in shown]
    title = ", ".join(filter(None, [name, plan.controls[name].description]))
    subtitle = f"as means over {together} periods" if together else ""
    smaller = left_out(len(columns) - len(shown), "strata, with smaller values")
    return [Table(("from", *labels), rows, title, subtitle=subtitle), smaller]


def _value(plan: Planned, control: ControlValues, value: float) -> str:
    text = number(value, 5)
    return f"{moment(plan.clock, value)} (t = {text})" if control.is_date and plan.clock.origin else text


def plan_summary(plan: Planned) -> Summary:
    """Return what a plan gains, how it stands against each requirement, and its controls."""
    scenario = f", scenario {plan.scenario}" if plan.scenario else ""
    numbers = sum(control.values.size for control in plan.controls.values())
    about = [
        f"{counted(numbers, 'number')}, {counted(plan.starts, 'start')}, {_GRADIENTS.get(plan.gradients, '')}"
    ]
    if plan.draws:
        fresh = f", and checked on {plan.fresh_draws:,} others" if plan.fresh_draws else ""
        about.append(f"chosen on {counted(plan.draws, 'draw')} with seed {plan.seed}{fresh}")
    header = ["requirement", "slack", "least at", "holds in", "in fresh draws"]
    header = header[: 3 + bool(plan.draws) + bool(plan.fresh_draws)]
    once = [
        (label, _value(plan, control, values[0]), "" if at else control.description)
        for name, control in plan.controls.items()
        if not control.every
        for at, (label, values) in enumerate(plan.by_stratum(name).items())
    ]
    blocks: list[Block] = [
        _gain(plan),
        Table(header, list(map(_requirement_cells, plan.requirements)), align="<><"),
        Table(("control", "value", ""), once[: 4 * _MOST_ROWS], align="<><"),
        left_out(len(once) - 4 * _MOST_ROWS, "values"),
        *(
            block
            for name, control in plan.controls.items()
            if control.every
            for block in _periods(plan, name)
        ),
        *notices(note for note in plan.notes if not note.startswith(WARNING)),
    ]
    if not plan.converged:
        blocks.append(Note("The search stopped before it had converged.", "notice"))
    return Summary(f"{plan.name}{scenario}: the plan to {plan.goal}", about, blocks)
