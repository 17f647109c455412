"""Unrolls a lowered model's expressions: each stratum of each quantity gets an SBML id of its own."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.algebra import add, mul, num, ordered, parts, rebuild, terms, where
from ...dsl.ir.arrays import Floats, Sparse
from ...dsl.ir.expr import TIME, ZERO, Call, Expr, Index, Num, Reduce, Ref, ref, walk
from ...dsl.ir.model import Model, hidden, shown_name
from ...grammar.errors import ModelError
from ..common.formulas import number
from ..common.names import Names, identifier

Stratum = tuple[int, ...]
Element = tuple[str, Stratum]
At = Mapping[Index, int]
_MOST_TERMS = 20_000  # in all the formulas of one param; a larger one is written as numbers
_MOST_STEPS = 20_000_000


class Unroller:
    """Hands out the ids, and rewrites indexed expressions in terms of them."""

    def __init__(self, model: Model, overrides: Sequence[Override]) -> None:
        self.model = model
        self.constants = Constants(model)
        self.evaluator = self.constants.evaluate(overrides)
        faults = [fault for _, fault in self.constants.faults(self.evaluator)]
        if faults:
            raise ModelError(faults)
        self.assigned = {name for jump in model.jumps for name in jump.updates}
        self.changing = self.constants.varying | self.constants.live
        self._kept = {
            name for name in model.quantities if not model.dims_of(name) and name == identifier(name)
        }
        self._kept -= {"time"}  # which many tools take for the clock
        self.names = Names({"t", "time", *self._kept})
        self.ids: dict[Element, str] = {}
        self.elements: dict[str, Element] = {}  # every one that has been asked for
        self.frozen: dict[str, None] = {}  # what is written as a number, though it has a formula
        self.firing: dict[Element, Expr] = {}
        self._seen: dict[tuple[Expr, Stratum], Expr] = {}
        self._steps = 0
        self._over = functools.cache(self._evaluated)
        self._free = functools.cache(lambda expr: ordered(expr.free))
        self._too_long = functools.cache(self._has_many_terms)

    def strata(self, indices: Sequence[Index]) -> Iterator[Stratum]:
        return product(*map(range, self.model.extent(indices)))

    def labels(self, indices: Sequence[Index], stratum: Stratum) -> list[str]:
        return [self.model.dims[index.dim][at] for index, at in zip(indices, stratum, strict=True)]

    def title(self, name: str, stratum: Stratum) -> str:
        """Return an element's name as results give it, such as `I[0-19]`."""
        labels = self.labels(self.model.indices_of(name), stratum)
        return shown_name(name) + f"[{','.join(labels)}]" * bool(labels)

    def id(self, name: str, stratum: Stratum) -> str:
        """Return the SBML id of an element, and note that the element must be written."""
        if (name, stratum) not in self.ids:
            sid = name if name in self._kept else self.names.new(identifier(self.title(name, stratum)))
            self.ids[name, stratum] = sid
            self.elements[sid] = name, stratum
        return self.ids[name, stratum]

    def value(self, name: str, stratum: Stratum) -> float:
        """Return an element's value at the start."""
        held = self.evaluator.values[name]
        by_run = held.at(*map(np.asarray, stratum)) if isinstance(held, Sparse) else held[stratum]
        return float(by_run[0])

    @np.errstate(all="ignore")
    def _evaluated(self, expr: Expr) -> Floats:
        return self.evaluator.over(expr)

    def constant(self, expr: Expr, at: At) -> float:
        """Return the value at the start of an expression of params."""
        return float(self._over(expr)[tuple(at[index] for index in self._free(expr))][0])

    def _has_many_terms(self, name: str) -> bool:
        sums = [node for node in walk(self.model.quantities[name].expr) if isinstance(node, Reduce)]
        return sum(math.prod(self.model.extent({*node.free, *node.bound})) for node in sums) > _MOST_TERMS

    def definition(self, name: str, stratum: Stratum) -> Expr:
        """Return the formula of an element, or of a state's start. It is a number if one was set for it."""
        quantity = self.model.quantities[name]
        at = dict(zip(quantity.indices, stratum, strict=True))
        if quantity.is_state or name not in self.constants.varying:
            value = self.value(name, stratum)
            if value != self.constant(quantity.expr, at) and not math.isnan(value):
                return number(value)
            if self.changing.isdisjoint(quantity.expr.names) and self._too_long(name):
                self.frozen[f"'{name.partition('#')[0]}'"] = None
                return number(value)
        return self.scalar(quantity.expr, at)

    def place(self, use: Ref, at: At) -> Element:
        """Return the element that a use refers to. A subscript off the end is guarded, so it is clipped."""
        positions = (sub.offset + (at[sub.base] if sub.base else 0) for sub in use.subs)
        return use.name, tuple(
            min(max(position, 0), size - 1)
            for position, size in zip(positions, self.model.shape(use.name), strict=True)
        )

    def fire(self, element: Element) -> None:
        """Make later expressions read as they do when only this stratum of this event fires."""
        self.firing = {element: num(1)}
        self._seen = {}

    def scalar(self, expr: Expr, at: At) -> Expr:
        """Return an expression at one position of each index, in terms of ids."""
        key = expr, tuple(at[index] for index in self._free(expr))
        if key not in self._seen:
            self._steps += 1
            if self._steps > _MOST_STEPS:
                raise ModelError(
                    "this model is too large for SBML, which lists every stratum", hint="use fewer"
                )
            self._seen[key] = self._scalar(expr, at)
        return self._seen[key]

    def _scalar(self, expr: Expr, at: At) -> Expr:
        match expr:
            case Index():
                return num(at[expr] + 1)
            case Ref():
                return self._use(*self.place(expr, at)) if expr is not TIME else expr
            case Reduce():
                return self._reduce(expr, at)
            case Call("if", (test, yes, no)) if isinstance(known := self.scalar(test, at), Num):
                return self.scalar(yes if known.value else no, at)
            case Call("choose", (position, *items)) if isinstance(known := self.scalar(position, at), Num):
                return self.scalar(items[min(max(int(known.value), 1), len(items)) - 1], at)
            case Call("cap" | "frozen", (operand,)):
                return self.scalar(operand, at)
        return rebuild(expr, lambda child: self.scalar(child, at))

    def _use(self, name: str, stratum: Stratum) -> Expr:
        """Return what stands for an element in a formula: its id, its number or its definition."""
        model = self.model
        if name in model.tables:
            return number(self.value(name, stratum))
        if name in model.inputs:
            if name.startswith("fires#"):
                return self.firing.get((name, stratum), ZERO)
            return ref(self.id(name, stratum)) if name.endswith("#last") else num(1)
        if name in self.constants.sparse and self.value(name, stratum) == 0:
            return ZERO
        settled = not model.quantities[name].is_state and name not in self.assigned
        if settled and (hidden(name) or self._may_be_infinite(name, stratum)):
            return self.definition(name, stratum)
        return ref(self.id(name, stratum))

    def _may_be_infinite(self, name: str, stratum: Stratum) -> bool:
        """Return whether a let is like `1 / N`, which is written out so that 0/0 shows in its uses."""
        if name not in self.changing:
            return math.isinf(self.value(name, stratum))
        factors, divisors = parts(self.model.quantities[name].expr)
        plain = [x for x in divisors if not any(isinstance(term, Num) for term in terms(x))]
        return bool(plain) and all(self.changing.isdisjoint(factor.names) for factor in factors)

    def _reduce(self, expr: Reduce, at: At) -> Expr:
        """Return a sum, a product or a pick with all its terms written out."""
        if expr.op == "radius":
            if not self.changing.isdisjoint(expr.names):
                raise ModelError("SBML has no 'radius', and an event changes the matrix of one")
            self.frozen["each radius(...)"] = None
            return number(self.constant(expr, at))
        each = [{**at, expr.bound[0]: position} for (position,) in self.strata(expr.bound)]
        bodies = [self.scalar(expr.body, inner) for inner in each]
        if expr.key is None:
            return add(*bodies) if expr.op == "sum" else mul(*bodies)
        return _pick([self.scalar(expr.key, inner) for inner in each], bodies)


def _pick(keys: list[Expr], values: list[Expr]) -> Expr:
    """Return the last value whose key holds, as a binary search, which keeps a long series shallow."""
    if all(value is values[0] for value in values):
        return values[0]
    half = len(values) // 2
    return where(keys[half], _pick(keys[half:], values[half:]), _pick(keys[:half], values[:half]))
