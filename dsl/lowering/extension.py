"""What a pass of lowering adds to a model: hidden quantities, with their flows, jumps and requirements."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from ...grammar.errors import ModelError, Span
from ..evaluation.constants import Constants
from ..evaluation.overrides import Override
from ..ir.algebra import bottom_up, call, element, mul, ordered, subtract, where
from ..ir.arrays import Floats
from ..ir.dependencies import followers, set_by_events, sources
from ..ir.expr import ONE, Expr, Index, Num, Ref, Sub, ref
from ..ir.model import Flow, Jump, Model, Quantity, Requirement, Table
from ..ir.rewriting import map_expressions


def refuse_changes(model: Model, exprs: Iterable[Expr], span: Span) -> None:
    """Refuse the lengths of delays that an event can change."""
    changing = followers(model, set_by_events(replace(model, jumps=()))) if model.events else set()
    if any(expr.names & changing for expr in exprs):
        hint = "use two delays and an 'if'"
        raise ModelError("an event cannot change the length of a delay", span, hint, code="event")


def values_of(model: Model, expr: Expr, overrides: Sequence[Override] = ()) -> Floats:
    """Return the values of an expression of params, by default as the model's text gives them."""
    if isinstance(expr, Num):
        return np.array([expr.value])
    needed = sources(model, expr.names)
    params = replace(model, quantities={n: q for n, q in model.quantities.items() if n in needed}, jumps=())
    with np.errstate(all="ignore"):
        return Constants(params).evaluate(overrides, expr.names).over(expr)


class Extension:
    """A model under construction. `span` is that of the statement in hand, and goes to all that is added."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.span: Span = model.states[0].span
        self.quantities: dict[str, Quantity] = {}
        self.flows: list[Flow] = []
        self.jumps: list[Jump] = []
        self.requirements: list[Requirement] = []
        self.dims = dict(model.dims)
        self.tables = dict(model.tables)
        self._serial = len(model.quantities) + len(model.jumps) + len(model.dims)

    def name(self, stem: str) -> str:
        """Return a hidden name that nothing has yet."""
        taken = self.model.quantities.keys() | {jump.fires for jump in self.model.jumps} | self.dims.keys()
        while True:
            self._serial += 1
            if f"{stem}#{self._serial}" not in taken:
                return f"{stem}#{self._serial}"

    def indices(self, *exprs: Expr) -> tuple[Index, ...]:
        return ordered(frozenset().union(*(expr.free for expr in exprs)), self.dims)

    def counter(self, stem: str, size: int) -> Index:
        """Add a dimension of that size, and return an index over it."""
        name = self.name(stem)
        self.dims[name] = tuple(f"{stem} {position}" for position in range(1, size + 1))
        return Index(name, name)

    def define(
        self,
        kind: Literal["param", "let", "flow", "tally"],
        stem: str,
        expr: Expr,
        indices: tuple[Index, ...] | None = None,
    ) -> Ref:
        """Add a hidden quantity, by default over the indices of `expr`. A tally starts from `expr`."""
        indices = self.indices(expr) if indices is None else indices
        quantity = Quantity(kind, self.name(stem), indices, expr, self.span)
        self.quantities[quantity.name] = quantity
        return quantity.ref

    def integrate(self, tally: Ref, rate: Expr) -> None:
        """Give a tally its net rate, as the one flow that it has."""
        self.flows.append(Flow(None, tally, self.quantities[tally.name].indices, rate, self.span))

    def table(self, values: Floats, *indices: Index) -> Ref:
        """Add a table of numbers over these indices."""
        name = self.name("weights")
        self.tables[name] = Table(tuple(index.dim for index in indices), values[..., None])
        return ref(name, indices)

    def chain(self, value: Expr, before: Expr, stage: Index, speed: Expr) -> Ref:
        """Add a chain of tallies over `stage`. The first follows `value`, and each other the one before."""
        indices = (*(index for index in self.indices(value, before, speed) if index is not stage), stage)
        chain = self.define("tally", "spread", before, indices)
        previous = where(call("==", stage, ONE), value, element((stage,), chain, (Sub(stage, -1),)))
        self.integrate(chain, mul(speed, subtract(previous, chain)))
        return chain

    def require(self, condition: Expr, message: str) -> None:
        self.requirements.append(Requirement(condition, message, self.span))

    def rewrite(self, change: Callable[[Expr], Expr]) -> None:
        """Apply `change` to every node of the model's own expressions, children first."""
        self.model = map_expressions(self.model, bottom_up(change), self.enter)

    def enter(self, span: Span) -> None:
        """Note which statement is being lowered."""
        self.span = span

    def finish(self) -> Model:
        """Return the model with all that has been added."""
        model = self.model
        return replace(
            model,
            dims=self.dims,
            tables=self.tables,
            quantities={**model.quantities, **self.quantities},
            flows=(*model.flows, *self.flows),
            jumps=(*model.jumps, *self.jumps),
            requirements=(*model.requirements, *self.requirements),
        )
