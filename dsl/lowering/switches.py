"""Switches that hold themselves (sliding modes), as in `S -> V : 10 * (V < 800)` with waning.

At the threshold such a switch is on for just the share of the time that keeps the state there: Filippov's
solution. A solver that took it literally would never get past. So a comparison that reads a state which its
own flows move becomes a steep ramp, a millionth of the compared values wide, and what it chooses between is
blended. The equations are then stiff, and an implicit method finds that share, for any number of switches.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import replace

from ..ir.algebra import (
    add,
    call,
    div,
    element,
    is_condition,
    mul,
    neg,
    num,
    ratio,
    rebuild,
    reduce,
    subtract,
    terms,
    unsigned,
    where,
)
from ..ir.calculus import tangent
from ..ir.dependencies import definitions
from ..ir.expr import ONE, ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref, walk
from ..ir.functions import COMPARISONS
from ..ir.model import Flow, Model
from ..ir.strata import gather
from .extension import Extension

_ORDERINGS = ("<", "<=", ">", ">=")
_WIDTH = 1e-6  # of the sizes of both sides together
_EMPTYING = 1e-5  # at a threshold of 0, the ramp is as wide as the flows are in this share of an output step


class _Graph:
    """Which switches can hold themselves, and what depends on them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.states = functools.cache(self._states)
        self.comparisons = functools.cache(self._comparisons)
        self.lets = definitions(model, model.quantities)
        for name in self.lets:  # in order, so that a long chain of lets is no deep recursion
            self.states(model.quantities[name].expr)
            self.comparisons(model.quantities[name].expr)
        self.switches: set[Expr] = set()
        for flow in model.flows:
            ends = {end.name for end in (flow.source, flow.target) if end}
            candidates = self.comparisons(flow.rate)
            self.switches |= {node for node in candidates if ends & self.states(add(*node.children))}
        if self.switches:
            self.switches -= self._guards()

    def definition(self, node: Expr) -> Expr | None:
        quantity = self.model.quantities.get(node.name) if isinstance(node, Ref) else None
        return quantity.expr if quantity and not quantity.is_state else None

    def opened(self, node: Expr) -> Expr:
        """Return the definition of a let that depends on the state, and any other node as it is."""
        while isinstance(node, Ref) and self.states(node) and (expr := self.definition(node)):
            node = element(self.model.indices_of(node.name), expr, node.subs)
        return node

    def _parts(self, node: Expr) -> Iterable[Expr]:
        expr = self.definition(node)
        return node.children if expr is None else [expr]

    def _states(self, node: Expr) -> frozenset[str]:
        """Return the states that a value follows continuously."""
        if isinstance(node, Ref) and node.name in self.model.offsets:
            return frozenset({node.name})
        if is_condition(node) or (isinstance(node, Call) and node.function in ("floor", "ceil")):
            return frozenset()
        return frozenset().union(*map(self.states, self._parts(node)))

    def _comparisons(self, node: Expr) -> frozenset[Expr]:
        is_ordering = isinstance(node, Call) and node.function in _ORDERINGS
        return frozenset([node] * is_ordering).union(*map(self.comparisons, self._parts(node)))

    def is_switched(self, node: Expr) -> bool:
        return not self.switches.isdisjoint(self.comparisons(node))

    def _guards(self) -> set[Expr]:
        """Return the comparisons that keep a root or a logarithm in its domain. They must stay sharp."""
        model = self.model
        guards: set[Expr] = set()
        for node in walk(
            *(flow.rate for flow in model.flows), *(model.quantities[n].expr for n in self.lets)
        ):
            if isinstance(node, Call) and node.function == "if" and self.is_switched(node.args[0]):
                branches = node.args[1:]
                lets = definitions(model, {name for branch in branches for name in branch.names})
                inside = walk(*branches, *(model.quantities[name].expr for name in lets))
                at_risk = frozenset().union(*(self.states(x) for x in inside if _has_limited_domain(x)))
                tests = self.comparisons(node.args[0])
                guards |= {test for test in tests if at_risk & self.states(add(*test.children))}
        return guards


def _has_limited_domain(node: Expr) -> bool:
    """Return whether a function is NaN for negative arguments.

    The root of a min(0, x) does not count, because lowering makes a NaN with it on purpose.
    """
    match node:
        case Call("sqrt", (Call("min"),)):
            return False
        case Call("pow", (_, power)):
            return not (isinstance(power, Num) and power.value.is_integer())
    return isinstance(node, Call) and node.function in ("sqrt", "log", "log10")


class _Smoothing(Extension):
    """Rewrites expressions with a ramp in place of each switch that can hold itself."""

    def __init__(self, model: Model, graph: _Graph) -> None:
        super().__init__(model)
        self.graph = graph
        self.smooth = functools.cache(self._smooth)
        self.truth = functools.cache(self._truth)
        self.truth_of_let = functools.cache(self._truth_of_let)
        self.is_count = functools.cache(self._is_count)
        self.is_whole = functools.cache(self._is_whole)
        self.bound = functools.cache(self._bound)
        self.emptying = functools.cache(self._emptying)
        self.above = functools.cache(self._above)

    def _smooth(self, node: Expr) -> Expr:
        if isinstance(node, Ref) or not self.graph.is_switched(node):
            return node
        if is_condition(node):
            return self.truth(node)
        if isinstance(node, Call) and node.function == "if" and self.graph.is_switched(node.args[0]):
            share = self.truth(node.args[0])
            yes, no = map(self.smooth, node.args[1:])
            # A branch that is not taken at all may well be NaN.
            return add(where(share, mul(share, yes)), where(_not(share), mul(_not(share), no)))
        return rebuild(node, self.smooth)

    def _truth(self, node: Expr) -> Expr:
        """Return the share of the time for which a value is not 0."""
        if not self.graph.is_switched(node):
            return node if is_condition(node) else call("!=", node, ZERO)
        match node:
            case Call(function, (left, right)) if node in self.graph.switches:
                return self._ramp(function, left, right)
            case Call(function, (left, right)) if function in COMPARISONS:
                return self._compared(function, left, right)
            case Call("not", (operand,)):
                return _not(self.truth(operand))
            case Call("and", (first, second)):
                return where(self.truth(first), mul(self.truth(first), self.truth(second)))
            case Call("or", (first, second)):
                return _not(
                    where(_not(self.truth(first)), mul(_not(self.truth(first)), _not(self.truth(second))))
                )
            case Call("if", (test, yes, no)):
                return self.smooth(where(test, call("not", call("not", yes)), call("not", call("not", no))))
            case Ref(name, subs):
                return Ref(self.truth_of_let(name).name, subs)
            case Mul(factors):
                return mul(*map(self.truth, factors))
            case Reduce("prod", bound, body):
                return reduce("prod", bound, self.truth(body))
            case Add(parts) if self.is_count(node):
                return _not(mul(*(_not(self.truth(part)) for part in parts)))
            case Add((Num(1.0), Call("neg", (operand,)))) if is_condition(self._condition(operand)):
                return _not(self.truth(operand))
            case Reduce("sum", bound, body) if self.is_count(node):
                return _not(reduce("prod", bound, _not(self.truth(body))))
        return call("!=", self.smooth(node), ZERO)

    def _truth_of_let(self, name: str) -> Ref:
        """Add a let for the truth of another, under that one's own indices, by which switches are known."""
        let = self.model.quantities[name]
        return self.define("let", "truth", self.truth(let.expr), let.indices)

    def _condition(self, node: Expr) -> Expr:
        while expr := self.graph.definition(node):
            node = expr
        return node

    def _is_count(self, node: Expr) -> bool:
        """Return whether a value counts conditions, so that it is a whole number from 0."""
        node = self._condition(node)
        match node:
            case Num(value):
                return value >= 0 and value.is_integer()
            case Call("if", (_, *branches)):
                return all(map(self.is_count, branches))
            case Add((Num(1.0), Call("neg", (operand,)))):
                return is_condition(self._condition(operand))
            case Add() | Mul(divisors=()) | Reduce("sum" | "prod"):
                return all(map(self.is_count, node.children))
        return is_condition(node)

    def _compared(self, function: str, left: Expr, right: Expr) -> Expr:
        """Return a comparison of smoothed sides. A count of switches against 0 asks whether any is on."""
        if isinstance(right, Num) and self.is_count(left):
            at_zero, at_one, at_many = (call(function, num(count), right) for count in (0, 1, 1e9))
            if at_zero is not at_one and at_one is at_many and right.value <= 1:
                return self.truth(left) if at_one is ONE else _not(self.truth(left))
        if self.is_whole(left) and self.is_whole(right):
            return _compared_whole(function, subtract(self.smooth(left), self.smooth(right)), ZERO)
        if self.is_whole(left) and not self.graph.is_switched(right):
            return _compared_whole(function, self.smooth(left), right)
        if self.is_whole(right) and not self.graph.is_switched(left):
            return _compared_whole(function, neg(self.smooth(right)), neg(left))
        return call(function, self.smooth(left), self.smooth(right))

    def _is_whole(self, node: Expr) -> bool:
        """Return whether a value is a whole number however the switches stand, as the stage of a plan is."""
        node = self._condition(node)
        match node:
            case Num(value):
                return value.is_integer()
            case Index():
                return True
            case Call("if", (_, *branches)):
                return all(map(self.is_whole, branches))
            case Add() | Mul(divisors=()) | Reduce("sum" | "prod") | Call("min" | "max" | "neg" | "abs"):
                return all(map(self.is_whole, node.children))
        return is_condition(node)

    def _ramp(self, function: str, left: Expr, right: Expr) -> Expr:
        """Return the ramp for a comparison. `V < 800` and `V >= 800` read one ramp, and so add up to 1."""
        rising = function in (">", ">=")
        if not self.graph.states(left):
            left, right, rising = right, left, not rising
        above = self.above(left, right)
        at_threshold = num(function in ("<=", ">="))
        return where(call("==", left, right), at_threshold, above if rising else _not(above))

    def _above(self, value: Expr, threshold: Expr) -> Expr:
        """Add a let that rises from 0 to 1 as the value passes the threshold, and return it."""
        gap = subtract(self.smooth(value), self.smooth(threshold))
        width = mul(num(_WIDTH), add(self._size(value), self._size(threshold)))
        # A ramp lies across its threshold, but not across 0. It ends just short of 0, so as to get there.
        position = add(gap, mul(num(0.5 if self.graph.states(threshold) else 0.4), width))
        if threshold is ZERO or not (isinstance(threshold, Num) or self.graph.states(threshold)):
            margin = call("abs", tangent(self.emptying)(self.graph.opened(value)))
            margin = where(call("==", threshold, ZERO), margin)
            position = subtract(position, mul(num(0.01), margin))
            width = add(width, margin)
        share = where(call(">", position, ZERO), call("min", ONE, div(position, width)))
        return self.define("let", "switch", share)

    def _size(self, node: Expr) -> Expr:
        """Return the absolute size of a value, or of a difference the sum of the sizes of its terms."""
        opened = self.graph.opened(node)
        if isinstance(opened, Add) and any(unsigned(term)[0] for term in terms(opened)):
            return add(*(call("abs", self.smooth(unsigned(term)[1])) for term in terms(opened)))
        return call("abs", self.smooth(node))

    def _emptying(self, place: Ref) -> Expr:
        """Return how far the switched flows could lower a state, or a let of states, in a very short time."""
        if place.name not in self.model.offsets:
            return tangent(self.emptying)(self.graph.opened(place)) if self.graph.states(place) else ZERO
        own = self.model.indices_of(place.name)
        rates = [
            gather(flow.source, flow.indices, self.bound(flow.rate), own, self.model.dims)
            for flow in self.model.flows
            if flow.source and flow.source.name == place.name and self.graph.is_switched(flow.rate)
        ]
        return element(own, mul(num(_EMPTYING * self.model.clock.every), add(*rates)), place.subs)

    def _bound(self, node: Expr) -> Expr:
        """Return about the largest size that a value can take, however the switches stand."""
        if not self.graph.is_switched(node):
            return call("abs", node)
        match node:
            case Ref(name, subs):
                own = self.model.indices_of(name)
                let = self.define("let", "bound", self.bound(self.model.quantities[name].expr), own)
                return Ref(let.name, subs)
            case Call("if", (test, yes, no)) if not self.graph.is_switched(test):
                return where(test, self.bound(yes), self.bound(no))
            case Call("if" | "neg" | "abs" | "max", arguments):
                return add(*map(self.bound, arguments[node.function == "if" :]))
            case Add() | Call("min"):
                return rebuild(node, self.bound)
            case Mul(factors, divisors):
                return call("finite", ratio(map(self.bound, factors), map(self._least_size, divisors)))
            case Reduce("sum" | "pick", bound, body, key):
                return reduce(node.op, bound, self.bound(body), key)
        return ONE

    def _least_size(self, divisor: Expr) -> Expr:
        """Return about the smallest size of a divisor: that of its parts that no switch changes, or 1."""
        if not self.graph.is_switched(divisor):
            return call("abs", divisor)
        is_floor = isinstance(divisor, Add) or (isinstance(divisor, Call) and divisor.function == "max")
        steady = [part for part in divisor.children if is_floor and not self.graph.is_switched(part)]
        return call("max", ONE, call("abs", add(*steady)))

    def flow(self, flow: Flow) -> Flow:
        self.span = flow.span
        per_person = flow.per_person and self.smooth(flow.per_person)
        return replace(flow, rate=self.smooth(flow.rate), per_person=per_person)


def _compared_whole(function: str, mean: Expr, other: Expr) -> Expr:
    """Return the share of the time for which a comparison of a whole number holds.

    While switches hold, the number alternates between the two whole numbers on either side of its `mean`.
    """

    def at_least(whole: Expr) -> Expr:
        return call("min", ONE, call("max", ZERO, add(subtract(mean, whole), ONE)))

    reached = at_least(call("ceil", other))
    passed = at_least(add(call("floor", other), ONE))
    equal = subtract(reached, passed)
    shares = {">=": reached, ">": passed, "==": equal}
    opposites = {"<": ">=", "<=": ">", "!=": "=="}
    return shares[function] if function in shares else _not(shares[opposites[function]])


def _not(share: Expr) -> Expr:
    return subtract(ONE, share)


def smooth_switches(model: Model) -> Model:
    """Return the model with ramps in place of the switches that can hold themselves.

    Named flows and outputs are changed too, so that they report what moves. Triggers stay sharp.
    """
    graph = _Graph(model)
    if not graph.switches:
        return model
    smoothing = _Smoothing(model, graph)
    flows = tuple(map(smoothing.flow, model.flows))
    quantities = dict(model.quantities)
    for name in graph.lets:
        smoothing.span = quantities[name].span
        quantities[name] = replace(quantities[name], expr=smoothing.smooth(quantities[name].expr))
    smoothing.model = replace(model, quantities=quantities, flows=flows)
    return smoothing.finish()
