"""Controls that have a value for each period, and the outputs that an objective and its constraints read."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ...grammar.errors import Span
from ..ir.algebra import add, bottom_up, call, mul, neg, num, ordered, rebuild, reduce, subtract
from ..ir.expr import TIME, Call, Expr, Index, Num, fresh, ref, walk
from ..ir.functions import FINAL, HIGHEST
from ..ir.model import Constraint, Control, Model, Quantity
from .events import split_followers

PERIODS = "#periods"  # after the name of a control: the param that holds its value in each period


def period_count(model: Model, control: Control) -> int:
    """Return how many periods a control has within the model's span. The last may be cut short."""
    if control.every is None:
        return 1
    return max(1, math.ceil((model.clock.end - model.clock.first_output) / control.every - 1e-9))


def with_periods(model: Model, names: Collection[str] | None = None) -> Model:
    """Return the checked model with each control that has `every`, or those named, varying by period.

    The control becomes a let, which reads the param `name + PERIODS` over (period, *dimensions). That param
    has the control's own value unless it is set, and a value that is set for the control itself wins over
    it. The first period's value also holds in a warm-up, and the last one's after the end.
    """
    periodic = [
        control
        for control in model.controls
        if control.every and control.name + PERIODS not in model.quantities
        if names is None or control.name in names
    ]
    if not periodic:
        return model
    quantities = dict(model.quantities)
    dims = dict(model.dims)
    for control in periodic:
        assert control.every
        param = quantities[control.name]
        period = fresh(Index("period", control.name + "#period"), set(param.indices))
        dims[period.dim] = tuple(map(str, range(1, period_count(model, control) + 1)))
        values = Quantity("param", control.name + PERIODS, (period, *param.indices), param.expr, param.span)
        # Three periods of 0.1 are a little more than the output time 0.3, at which the fourth must hold.
        length = control.every * (1 if control.every.is_integer() else 1 - 1e-12)
        begins = add(num(model.clock.start), mul(add(period, num(-1)), num(length)))
        now = reduce("pick", (period,), values.ref, call("<=", begins, TIME))
        quantities |= {values.name: values, control.name: replace(param, expr=now)}
    return split_followers(
        replace(model, dims=dims, quantities=quantities), [c.name + PERIODS for c in periodic]
    )


class Summary(NamedTuple):
    """One number for a run in each stratum: the last or the largest value of the hidden output `source`."""

    name: str  # by which the objective and the constraints read it, with the indices of `source`
    kind: str  # FINAL or HIGHEST
    source: str


class Limit(NamedTuple):
    """A constraint as `left <= right`. An equality gives two, one for each direction.

    If it holds at all times, each side is a hidden output, and so is `excess`, the left less the right.
    Otherwise the sides read only summaries.
    """

    constraint: Constraint
    left: Expr
    right: Expr
    excess: str | None


class Goals(NamedTuple):
    """An objective and constraints that a run's hidden outputs are enough to evaluate."""

    model: Model  # with those outputs added
    outputs: tuple[str, ...]
    summaries: tuple[Summary, ...]
    objective: Expr  # what is to be made least; it reads only summaries
    limits: tuple[Limit, ...]


def _calls(expr: Expr, *functions: str) -> bool:
    return any(isinstance(node, Call) and node.function in functions for node in walk(expr))


def lower_goals(model: Model) -> Goals:
    """Return the objective and the constraints of a checked model, in terms of hidden outputs."""
    outputs: dict[Expr, Quantity] = {}
    summaries: dict[str, Summary] = {}
    without_finals = bottom_up(lambda x: x.args[0] if isinstance(x, Call) and x.function == FINAL else x)

    def output(expr: Expr, span: Span) -> Quantity:
        indices = ordered(expr.free, model.dims)
        return outputs.setdefault(expr, Quantity("output", f"goal#{len(outputs) + 1}", indices, expr, span))

    def summary(kind: str, expr: Expr, span: Span) -> Expr:
        source = output(expr, span)
        name = f"{source.name}#{kind}"
        summaries[name] = Summary(name, kind, source.name)
        return ref(name, source.indices)

    def summarised(expr: Expr, span: Span) -> Expr:
        """Any part without a peak is known at the end of the run, params and controls included."""
        if isinstance(expr, Num):
            return expr
        if not _calls(expr, HIGHEST):
            return summary(FINAL, without_finals(expr), span)
        if isinstance(expr, Call) and expr.function == HIGHEST:
            return summary(HIGHEST, expr.args[0], span)
        return rebuild(expr, lambda child: summarised(child, span))

    def limit(constraint: Constraint, left: Expr, right: Expr) -> Limit:
        span = constraint.span
        caps_peak = isinstance(left, Call) and left.function == HIGHEST and not _calls(right, FINAL, HIGHEST)
        if caps_peak:
            left = left.children[0]
        elif not constraint.at_all_times:
            return Limit(constraint, summarised(left, span), summarised(right, span), None)
        excess = output(subtract(left, right), span)
        return Limit(constraint, output(left, span).ref, output(right, span).ref, excess.name)

    assert model.objective
    goal = model.objective
    objective = summarised(goal.expr, goal.span)
    limits = []
    for constraint in model.constraints:
        limits.append(limit(constraint, constraint.left, constraint.right))
        if constraint.is_equality:
            limits.append(limit(constraint, constraint.right, constraint.left))
    hidden = {quantity.name: quantity for quantity in outputs.values()}
    lowered = replace(model, quantities={**model.quantities, **hidden})
    return Goals(
        lowered,
        tuple(hidden),
        tuple(summaries.values()),
        neg(objective) if goal.maximize else objective,
        tuple(limits),
    )
