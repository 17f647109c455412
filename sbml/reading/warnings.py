"""Warns of conditions that are undefined at the start, which SBML and a .epi model treat differently."""

from __future__ import annotations

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import is_condition, mul
from ...dsl.ir.dependencies import definitions, needed
from ...dsl.ir.expr import Expr, Mul, walk
from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ...grammar.errors import warn


@np.errstate(all="ignore")
def warn_of_undefined_conditions(checked: Model) -> None:
    """Warn of each trigger that is NaN at the start, and each condition that reads 0/0 there."""
    model = Setting.of(checked).lowered()
    starts = {"t": np.array([model.clock.start])}
    starts |= {name: np.zeros((*model.shape(name), 1)) for name in model.inputs}
    evaluator = Evaluator(model.dims, starts)
    quantities = model.quantities
    for name in needed(quantities, lambda name: quantities[name].expr.names & quantities.keys()):
        evaluator.define(name, quantities[name].indices, quantities[name].expr)

    def zero_over_zero(test: Expr) -> bool:
        return any(
            not any(evaluator.over(mul(*side)).all() for side in (node.factors, node.divisors))
            for node in walk(test, *(quantities[name].expr for name in definitions(model, test.names)))
            if isinstance(node, Mul)
        )

    places = [(jump.trigger, jump.span) for jump in model.jumps]
    for trigger, span in dict(places).items():
        if np.isnan(evaluator.over(trigger)).any():
            warn("this trigger is NaN at the start", span, "it never fires while it is", code="sbml")
    places += [(quantity.expr, quantity.span) for quantity in quantities.values()]
    for expr, span in dict(places).items():
        if any(map(zero_over_zero, filter(is_condition, walk(expr)))):
            warn(
                "a condition here reads 0/0 at the start",
                span,
                "that is 0 here, and NaN in SBML",
                code="sbml",
            )
