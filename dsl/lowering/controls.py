"""Controls that have a value for each period, and the outputs that an objective and its constraints read."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ...grammar.errors import Span
from ..ir.algebra import add, bottom_up, call, mul, num, ordered, reduce
from ..ir.expr import TIME, Call, Expr, Index, fresh, ref
from ..ir.functions import FINAL, HIGHEST
from ..ir.model import Constraint, Control, Model, Objective, Quantity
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
    has the control's own value unless it is set. The first period's value also holds in a warm-up, and the
    last one's after the end.
    """
    periodic = [
        control
        for control in model.controls
        if control.every and control.name + PERIODS not in model.quantities
        if names is None or control.name in names
    ]
    if not periodic:
        return model
    model = split_followers(model, [control.name for control in periodic])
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
        quantities |= {values.name: values, control.name: replace(param, kind="let", expr=now)}
    return replace(model, dims=dims, quantities=quantities)


class Summary(NamedTuple):
    """One number for a run in each stratum: the last or the largest value of the hidden output `source`."""

    name: str  # by which the objective and the constraints read it, with the indices of `source`
    kind: str  # FINAL or HIGHEST
    source: str


class Goals(NamedTuple):
    """An objective and constraints that a run's outputs are enough to evaluate.

    The objective, and the sides of a constraint that holds once, read only params and `summaries`. Each side
    of a constraint that holds at all times is a hidden output.
    """

    model: Model  # with those outputs added
    summaries: tuple[Summary, ...]
    objective: Objective | None
    constraints: tuple[Constraint, ...]


def lower_goals(model: Model) -> Goals:
    """Return the objective and the constraints of a checked model, in terms of hidden outputs."""
    outputs: dict[Expr, Quantity] = {}
    summaries: dict[str, Summary] = {}

    def output(expr: Expr, span: Span) -> Quantity:
        indices = ordered(expr.free, model.dims)
        return outputs.setdefault(expr, Quantity("output", f"goal#{len(outputs) + 1}", indices, expr, span))

    def summarised(expr: Expr, span: Span) -> Expr:
        def summary(node: Expr) -> Expr:
            if not (isinstance(node, Call) and node.function in (FINAL, HIGHEST)):
                return node
            source = output(node.args[0], span)
            name = f"{source.name}#{node.function}"
            summaries[name] = Summary(name, node.function, source.name)
            return ref(name, source.indices)

        return bottom_up(summary)(expr)

    def lowered(constraint: Constraint) -> Constraint:
        left, right = (
            output(side, constraint.span).ref
            if constraint.at_all_times
            else summarised(side, constraint.span)
            for side in (constraint.left, constraint.right)
        )
        return constraint._replace(left=left, right=right)

    objective = model.objective
    objective = objective and objective._replace(expr=summarised(objective.expr, objective.span))
    constraints = tuple(map(lowered, model.constraints))
    quantities = {**model.quantities, **{quantity.name: quantity for quantity in outputs.values()}}
    return Goals(replace(model, quantities=quantities), tuple(summaries.values()), objective, constraints)
