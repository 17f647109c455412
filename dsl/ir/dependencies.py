"""The dependency graph of a model: which names each name reads, and all that follows from that.

A param, a let or an output reads the names in its definition. What a state reads depends on the question:
nothing (`sources`), its initial condition (`with_dependencies`), or its rates (`influences`).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

from .expr import ZERO, Add, Call, Expr, Mul, Reduce, Ref
from .model import Change, Model


class CircleError(Exception):
    """Some names are defined in terms of one another. `names` lists them in order."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


def needed(roots: Iterable[str], uses: Callable[[str], Iterable[str]]) -> list[str]:
    """Return the roots and all that they use, each after what it uses, or raise `CircleError`.

    It does not recurse, because a chain of definitions can be very long.
    """
    done: dict[str, None] = {}
    path: dict[str, None] = {}
    pending = [iter(roots)]
    while pending:
        name = next(pending[-1], None)
        if name is None:
            pending.pop()
            if path:
                done[path.popitem()[0]] = None
        elif name in path:
            raise CircleError(list(path)[list(path).index(name) :])
        elif name not in done:
            path[name] = None
            pending.append(iter(sorted(uses(name))))
    return list(done)


def reachable(roots: Iterable[str], following: Callable[[str], Iterable[str]]) -> set[str]:
    """Return the roots and all that can be reached from them, in a graph that may have circles."""
    reached = set(roots)
    pending = list(reached)
    while pending:
        new = set(following(pending.pop())) - reached
        reached |= new
        pending += new
    return reached


def names_in(exprs: Iterable[Expr | None]) -> set[str]:
    """Return the names that these expressions read directly."""
    return {name for expr in exprs if expr is not None for name in expr.names}


def _reads(model: Model, name: str, *, starts: bool = False) -> frozenset[str]:
    """Return the graph's edges from a name. A state has those of its initial condition if `starts` is set."""
    quantity = model.quantities.get(name)
    return quantity.expr.names if quantity and (starts or not quantity.is_state) else frozenset()


def sources(model: Model, names: Iterable[str]) -> set[str]:
    """Return the names and all that their definitions read, as far as the states."""
    return reachable(names, lambda name: _reads(model, name))


def read_by_rates(model: Model) -> set[str]:
    """Return the names that the rates of the flows read, directly or through definitions."""
    return sources(model, names_in(flow.rate for flow in model.flows))


def with_dependencies(model: Model, names: Iterable[str]) -> set[str]:
    """Return the names and all that define them, where a state is defined by its initial condition."""
    return reachable(names, lambda name: _reads(model, name, starts=True))


def influences(model: Model, names: Iterable[str]) -> set[str]:
    """Return the names and all that affects them in a run: through definitions, rates and delays."""
    in_a_run = {delay.name: {delay.tally} for delay in model.delays}
    for flow in model.flows:
        for end in filter(None, (flow.source, flow.target)):
            in_a_run.setdefault(end.name, set()).update(flow.rate.names)
    return reachable(names, lambda name: _reads(model, name).union(in_a_run.get(name, ())))


def followers(model: Model, leaders: Iterable[str]) -> set[str]:
    """Return the leaders, and the params, lets and outputs whose definitions depend on one."""
    readers: dict[str, list[str]] = {}
    for reader in model.quantities:
        for name in _reads(model, reader):
            readers.setdefault(name, []).append(reader)
    return reachable(leaders, lambda name: readers.get(name, ()))


def set_by_events(model: Model) -> list[str]:
    """Return the params that the model's events set, or its jumps once it is lowered."""
    names = [event.action.target.name for event in model.events if isinstance(event.action, Change)]
    names += [name for jump in model.jumps for name in jump.updates]
    return [
        name
        for name in dict.fromkeys(names)
        if name in model.quantities and not model.quantities[name].is_state
    ]


def definitions(
    model: Model, roots: Iterable[str], known: Callable[[str], bool] = lambda _: False
) -> list[str]:
    """Return the params and lets that give the roots their values, in an order of evaluation.

    The search stops at states, and at the names that are `known`.
    """

    def defined(name: str) -> bool:
        return name in model.quantities and not model.quantities[name].is_state and not known(name)

    return needed(
        sorted(filter(defined, roots)), lambda name: filter(defined, model.quantities[name].expr.names)
    )


def varying(model: Model) -> set[str]:
    """Return the names of a lowered model that can change between events, with time or the state."""
    return followers(model, ["t", *model.inputs, *(state.name for state in model.states)])


def linear_in_state(model: Model) -> set[str]:
    """Return the states, and the lets that are sums of states with constant weights."""
    changing = varying(model)
    linear_names = set(model.offsets)

    def constant(*nodes: Expr) -> bool:
        return all(changing.isdisjoint(node.names) for node in nodes)

    @functools.cache
    def linear(node: Expr) -> bool:
        match node:
            case Ref():
                return node.name in linear_names
            case Mul():
                moving = [factor for factor in node.factors if not constant(factor)]
                return len(moving) == 1 and linear(moving[0]) and constant(*node.divisors)
            case Call("if", (test, *branches)):
                return constant(test) and all(map(linear, branches))
            case Add() | Call("neg") | Reduce("sum"):
                return all(map(linear, node.children))
        return node is ZERO

    for name in definitions(model, model.quantities):
        if linear(model.quantities[name].expr):
            linear_names.add(name)
    return linear_names
