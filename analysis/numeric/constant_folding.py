"""Simplifications that the params' values allow: factors that are 0, and conditions that never change."""

from __future__ import annotations

import functools
from collections.abc import Collection

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import is_condition, rebuild
from ...dsl.ir.arrays import Floats, stored
from ...dsl.ir.dependencies import definitions, followers, varying
from ...dsl.ir.expr import ONE, ZERO, Call, Expr, Index, Num, Ref
from ...dsl.ir.model import Flow, Model


@np.errstate(all="ignore")
def with_constant_lets(model: Model, values: Evaluator) -> Evaluator:
    """Return the values, with those of the constant lets that a rewriting of the model has added."""
    changing = varying(model)
    completed = Evaluator(model.dims, values.values)
    constant = [name for name in model.quantities if name not in changing]
    for name in definitions(model, constant, values.values.__contains__):
        completed.define(name, model.quantities[name].indices, model.quantities[name].expr)
    return completed


class Folding:
    """Constant folding with the params' values. `changing` names params whose values cannot be relied on."""

    def __init__(self, model: Model, values: Evaluator, changing: Collection[str] = ()) -> None:
        self._values = values
        self._moving = varying(model) | followers(model, changing)
        self.fold = functools.cache(self._fold)
        self.lets: dict[str, Expr] = {}
        for name in definitions(model, model.quantities):
            if name in self._moving:
                self.lets[name] = self.fold(model.quantities[name].expr)
            elif name not in values.values:
                self.lets[name] = self.fold(model.quantities[name].expr)
                self._define(model, name)

    def _define(self, model: Model, name: str) -> None:
        """Evaluate a let that has become constant, as a let of time does when time is frozen."""
        self._values = Evaluator(model.dims, self._values.values)
        with np.errstate(all="ignore"):
            self._values.define(name, model.quantities[name].indices, model.quantities[name].expr)

    def is_idle(self, flow: Flow) -> bool:
        """Tell whether the flow's rate is 0 at every time and in every state."""
        return self.fold(flow.rate) is ZERO

    def _numbers(self, node: Expr) -> Floats | None:
        """Return the values of a constant expression, or None if it varies or is costly to evaluate."""
        if not self._moving.isdisjoint(node.names) or not node.names <= self._values.values.keys():
            return None
        if len(node.free) > 1:
            return stored(self._values.values[node.name]) if isinstance(node, Ref) else None
        with np.errstate(all="ignore"):
            return self._values.over(node)

    def _fold(self, node: Expr) -> Expr:
        """Return the expression without its terms that are 0, and its branches that are never taken."""
        if isinstance(node, Num | Index):
            return node
        numbers = self._numbers(node)
        if numbers is not None:
            if not numbers.any():
                return ZERO
            return ONE if is_condition(node) and (numbers == 1).all() else node
        if isinstance(node, Ref):
            definition = self.lets.get(node.name)
            return definition if isinstance(definition, Num) else node
        if isinstance(node, Call) and node.function == "if":
            test = node.args[0]
            decided = self._numbers(test) if len(test.free) < 2 else None
            if decided is not None and decided.all():
                return self.fold(node.args[1])
        return rebuild(node, self.fold)
