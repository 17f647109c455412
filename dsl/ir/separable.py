"""Finds the dimensions whose strata never meet, so that inference can treat each stratum apart."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from .dependencies import reachable
from .expr import Call, Expr, Index, Num, Reduce, Ref, Sub, ref, walk
from .model import Model, Observation


class _Effect(NamedTuple):
    """An expression that sets or changes some elements of a quantity."""

    target: Ref
    expr: Expr


class Separation(NamedTuple):
    """A dimension whose strata never meet. What belongs to a stratum reads nothing of any other."""

    dim: str
    own: frozenset[str]  # the names of which each element belongs to one stratum
    homes: dict[str, int]  # the stratum of each of those that is not over the dimension, as an event in one
    shared: frozenset[str]  # the rest of the unknown names that the observations depend on


def _effects(model: Model, observations: Sequence[Observation]) -> Iterator[_Effect]:
    """Yield everything that gives a value to a name of a lowered model, or to an observation."""

    def whole(name: str) -> Ref:
        return ref(name, model.indices_of(name))

    for quantity in model.quantities.values():
        yield _Effect(quantity.ref, quantity.expr)
    for flow in model.flows:
        for end in filter(None, (flow.source, flow.target)):
            yield _Effect(end, flow.rate)
            yield _Effect(end, flow.source or end)
    for jump in model.jumps:
        yield _Effect(ref(jump.fires, jump.indices), jump.trigger)
        yield from (_Effect(whole(name), update) for name, update in jump.updates.items())
    for delay in model.delays:
        delayed = ref(delay.name, model.indices_of(delay.tally))
        yield from (_Effect(delayed, whole(delay.tally)), _Effect(delayed, delay.lag))
    yield from (_Effect(whole(name), expr) for name, expr in model.memories.items())
    for observation in observations:
        for reading in observation.readings:
            if reading.kind != "column":
                yield _Effect(ref(reading.name, reading.indices), ref(reading.source, reading.indices))
        yield from (_Effect(ref(observed(observation), observation.indices), arg) for arg in observation.args)


def observed(observation: Observation) -> str:
    """Return the name that stands for an observation in a `Separation`."""
    return observation.name + "#observed"


def separations(
    model: Model, observations: Sequence[Observation], unknown: Collection[str], also: Collection[str] = ()
) -> list[Separation]:
    """Return each dimension of a lowered model whose strata are independent, as far as the observations tell.

    `unknown` has the names whose values are not fixed: the estimated params and walks, or in a stochastic run
    the states. Strata may share whatever is fixed, and any unknown that is not over their dimension.
    The names in `also` must keep to their strata even if nothing observes them.
    """
    if model.settled:  # the search for an equilibrium sets these from outside the model's expressions
        return []
    effects = list(_effects(model, observations))
    reads: dict[str, set[str]] = {}
    for target, expr in effects:
        reads.setdefault(target.name, set()).update(expr.names)
    relevant = reachable([*map(observed, observations), *also], lambda name: reads.get(name, ()))
    effects = [effect for effect in effects if effect.target.name in relevant]
    readers: dict[str, set[str]] = {}
    for target, expr in effects:
        for name in expr.names:
            readers.setdefault(name, set()).add(target.name)

    indices = {reading.name: reading.indices for line in observations for reading in line.readings}
    indices |= {observed(line): line.indices for line in observations}
    dims_of = {name: [index.dim for index in indices.get(name, model.indices_of(name))] for name in relevant}
    found = []
    for dim in dict.fromkeys(index.dim for line in observations for index in line.indices):
        leaders = [name for name in unknown if dim in dims_of.get(name, ())]
        own = reachable(leaders, lambda name: readers.get(name, ()))
        axes = {name: dims_of[name].index(dim) for name in own if dim in dims_of[name]}
        own_effects = [effect for effect in effects if effect.target.name in own]
        homes = _homes(own_effects, axes)
        placed = all(dims_of[name].count(dim) == 1 or name in homes for name in own)
        if own and placed and all(_keeps_to_its_stratum(effect, axes, homes) for effect in own_effects):
            shared = frozenset(relevant.intersection(unknown) - own)
            found.append(Separation(dim, frozenset(own), homes, shared))
    return found


def _stratum(element: Ref, axes: dict[str, int], homes: dict[str, int]) -> Sub | None:
    """Return the stratum of an element, if it has one. `axes` has the axis of the strata, by name."""
    if element.name in axes:
        return element.subs[axes[element.name]]
    return Sub(None, homes[element.name]) if element.name in homes else None


def _homes(effects: list[_Effect], axes: dict[str, int]) -> dict[str, int]:
    """Return a stratum for each name that is not over the dimension, but reads some one stratum of it."""
    homes: dict[str, int] = {}
    known = -1
    while known < len(homes):
        known = len(homes)
        for target, expr in effects:
            for node in walk(expr) if target.name not in axes else ():
                stratum = _stratum(node, axes, homes) if isinstance(node, Ref) else None
                if stratum and stratum.base is None:
                    homes.setdefault(target.name, stratum.offset)
    return homes


def _positions_tested(test: Expr, stratum: Sub) -> set[Sub]:
    """Return the fixed strata that a stratum's index is known to equal where a condition holds."""
    match test:
        case Call("==", (Index() as index, Num(position))) if stratum == Sub(index):
            return {Sub(None, int(position) - 1)}
        case Call("and"):
            return {known for part in test.args for known in _positions_tested(part, stratum)}
    return set()


def _keeps_to_its_stratum(effect: _Effect, axes: dict[str, int], homes: dict[str, int]) -> bool:
    """Return whether an effect on one stratum reads no other."""
    stratum = _stratum(effect.target, axes, homes)
    assert stratum

    @functools.cache
    def keeps(node: Expr, allowed: frozenset[Sub]) -> bool:
        match node:
            case Ref():
                return _stratum(node, axes, homes) in {None, *allowed}
            case Reduce() if stratum.base in node.bound:
                return node.names.isdisjoint(axes.keys() | homes.keys())
            case Call("if", (test, yes, no)):
                where_true = allowed | _positions_tested(test, stratum)
                return keeps(test, allowed) and keeps(yes, where_true) and keeps(no, allowed)
        return all(keeps(child, allowed) for child in node.children)

    return keeps(effect.expr, frozenset({stratum}))
