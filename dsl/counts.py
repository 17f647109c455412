"""Which series are numbers of people or events, whose strata add up, and which are shares or rates.

It is dimensional analysis in one dimension, people. A compartment has degree 1, and a ratio of two has 0.
In doubt a series is no count: the range of a count is still true, and the total of a share is not.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from ..grammar.errors import Diagnostic
from .ir.arrays import Value, stored
from .ir.dependencies import definitions, sources
from .ir.expr import Add, Call, Expr, Mul, Num, Reduce, Ref, walk
from .ir.model import Model, Quantity

_CROWD = 100  # a constant that starts a compartment is a number of people from this size on
_POPULATION = 1000  # and any divisor is, from this
_HANDFUL = 20  # a fractional start below this is no rounded share of a population
_KEEP_DEGREE = ("neg", "abs", "floor", "ceil", "cumulative", "incidence", "delay")


def _durations(model: Model) -> set[str]:
    """Return the names that stand for durations: divisors of a rate per person, and lengths of stays."""
    rates = [flow.per_person for flow in model.flows if flow.per_person]
    rates += [model.quantities[name].expr for rate in rates for name in definitions(model, rate.names)]
    names = {name for flow in model.flows if flow.stay for name in flow.stay.duration.names}
    for node in walk(*rates):
        if isinstance(node, Mul):
            names.update(divisor.name for divisor in node.divisors if isinstance(divisor, Ref))
    return names


class Counts:
    """Works out the degree in people of a model's expressions."""

    def __init__(self, model: Model, values: Mapping[str, Value]) -> None:
        """Take a model that is not lowered, and the values of its params."""
        self.model = model
        self.values = values
        starts = {name for state in model.states for name in state.expr.names}
        self.starting = set(definitions(model, starts))
        self.durations = _durations(model)
        self.flows = {flow.stay.outflow for flow in model.flows if flow.stay}
        self.hazards = {flow.per_person.name for flow in model.flows if isinstance(flow.per_person, Ref)}
        self.degree = functools.cache(self._degree)

    def is_count(self, name: str) -> bool:
        return self.degree(self.model.quantities[name].ref) >= 1

    def _largest(self, name: str) -> float:
        return float(abs(stored(self.values[name])).max(initial=0)) if name in self.values else 0

    def _of_name(self, name: str) -> float:
        quantity = self.model.quantities.get(name)
        if quantity is None:
            return 0
        if quantity.is_state or quantity.kind == "flow" or name in self.flows:
            return 1
        if name in self.hazards:
            return 0
        if name in self.starting and self._largest(name) >= _CROWD:
            return 1
        return self.degree(quantity.expr)

    def _of_divisor(self, divisor: Expr) -> float:
        """Return a divisor's degree. A population, or a stratum's own capacity or area, counts as people."""
        degree = self.degree(divisor)
        if degree:
            return degree
        for node in walk(divisor):
            if isinstance(node, Num) and node.value >= _POPULATION:
                return 1
            if isinstance(node, Ref) and self._largest(node.name) >= _POPULATION:
                return 1
        return 1 if divisor.free and not divisor.names <= self.durations else 0

    def _degree(self, node: Expr) -> float:
        """Return the power of people in an expression, which is 1 for a count and 0 for a share."""
        match node:
            case Ref():
                return self._of_name(node.name)
            case Mul():
                return sum(map(self.degree, node.factors)) - sum(map(self._of_divisor, node.divisors))
            case Add() | Call("min" | "max"):
                return max(map(self.degree, node.children))
            case Call("if" | "choose", (_, *options)):
                return max(map(self.degree, options))
            case Call("pow", (base, Num(exponent))):
                return self.degree(base) * exponent
            case Call(function, (argument, *_)) if function.partition("_")[0] in _KEEP_DEGREE:
                return self.degree(argument)
            case Reduce("sum" | "pick"):
                return self.degree(node.body)
        return 0


def not_counts(model: Model, values: Mapping[str, Value]) -> frozenset[str]:
    """Return the outputs with strata whose total means nothing, such as shares."""
    outputs = [output.name for output in model.of_kind("output") if output.indices]
    if not outputs:
        return frozenset()
    counts = Counts(model, values)
    return frozenset(name for name in outputs if not counts.is_count(name))


def _why_not_people(counts: Counts, state: Quantity) -> str:
    """Return the sign that a compartment which exchanges nobody with another holds no people, or ""."""
    model = counts.model
    start = counts.values.get(state.name)
    sizes = stored(start) if start is not None else np.zeros(1)
    if (sizes < 0).any():
        return "it starts below 0"
    if sizes.sum(axis=0).max() < _HANDFUL and (abs(sizes - sizes.round()) > 1e-6).any():
        return f"it starts at {sizes.max():.3g}"
    compartments = {compartment.name for compartment in model.of_kind("compartment")}
    for flow in model.flows:
        is_fed = flow.target and flow.target.name == state.name and not flow.reaction
        if (
            is_fed
            and compartments & sources(model, flow.rate.names) - {state.name}
            and counts.degree(flow.rate) <= 0
        ):
            return "it gains a share or a concentration"
    return ""


def not_people(model: Model, values: Mapping[str, Value]) -> list[Diagnostic]:
    """Return a warning for each compartment that plainly counts no people, and is not `continuous`."""
    exchanging = {end.name for f in model.flows if f.source and f.target for end in (f.source, f.target)}
    alone = [q for q in model.of_kind("compartment") if q.name not in {*exchanging, *model.continuous}]
    if not alone or len(model.of_kind("compartment")) == 1:
        return []
    counts = Counts(model, values)
    warnings = []
    for state in alone:
        if reason := _why_not_people(counts, state):
            message = f"a stochastic run counts {state.name} in whole people, but {reason}"
            hint = f"to let it follow its ODE, add the line: continuous {state.name}"
            warnings.append(Diagnostic(message, state.span, hint, "warning", code="small-numbers"))
    return warnings
