"""Params, lets and outputs; and the assignments of `init`, events and scenarios."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal

from ...grammar import syntax as s
from ...grammar.errors import ModelError, listing, suggest
from ..ir.algebra import every
from ..ir.distributions import DISTRIBUTIONS
from ..ir.expr import ONE, Expr, Index, Num, Ref, own_indices
from ..ir.model import Change, Prior, Quantity
from ..ir.strata import in_range
from .arguments import by_name
from .expressions import Resolver
from .instants import moves
from .ranges import check_shifts
from .scope import Scope, Stage
from .sizes import check_rank

_KINDS: dict[str, Literal["param", "let", "output"]] = {"param": "param", "let": "let", "output": "output"}
_BOUNDS = {"low": -math.inf, "high": math.inf}
_SUPPORTS = {**dict.fromkeys(("lognormal", "gamma", "exponential"), (0.0, math.inf)), "beta": (0.0, 1.0)}


def declared_indices(resolver: Resolver, target: s.Name) -> tuple[Index, ...]:
    """Return the indices that the subscripts of a declared name introduce."""
    for subscript in target.subscripts:
        if isinstance(subscript, s.Option):
            hint = f"write {target.name}[k in {subscript.name}] = if k == ... then ... else ..."
            raise ModelError("a definition is for all of its strata", subscript.span, hint, code="subscript")
    indices = tuple(map(resolver.indices.require, target.subscripts))
    if len(set(indices)) == len(indices):
        return indices
    if any(index.name != index.dim for index in indices):
        raise ModelError(
            "an index is listed twice",
            target.span,
            "give each its own name: [k in age, j in age]",
            code="duplicate",
        )
    # In C[age, age] neither index has a name, so the right side cannot mean one of them by mistake.
    dims = tuple(index.dim for index in indices)
    return tuple(Index(i.name + "'" * (dims.count(i.dim) > 1), i.dim) for i in own_indices(dims))


def check_indices(resolver: Resolver, target: s.Name, values: Sequence[Expr]) -> tuple[Index, ...]:
    """Return the indices of a name that these values define: as declared, or the dimensions they name."""
    scope = resolver.scope
    free = frozenset[Index]().union(*(value.free for value in values))
    indices = resolver.axes or scope.named(free)
    if any(Index(index.dim, index.dim) in free for index in indices if index.name.endswith("'")):
        hint = "name the indices: [k in age, j in age]"
        raise ModelError(
            "it is not clear which of the repeated dimensions is meant", target.span, hint, code="subscript"
        )
    for value in values:
        resolver.indices.check_leftovers(value, indices, f"'{target.name}'", target.span)
        check_shifts(scope, value, ONE, target.span)
    check_rank(indices, target.span)
    return indices


def check_definition(scope: Scope, statement: s.Definition) -> None:
    """Check a param, a let or an output, and add it to the scope."""
    target = statement.target
    symbol = scope.symbols[target.name]
    resolver = Resolver(scope, target, statement.value, statement.prior)
    resolver.owner = target.name
    limit = Stage.PARAM if statement.kind == "param" else Stage.OUTPUT
    if target.subscripts:
        resolver.axes = declared_indices(resolver, target)
        symbol.dims = tuple(index.dim for index in resolver.axes)
    expr = resolver.value(statement.value, limit, f"{statement.kind} '{target.name}'")
    indices = check_indices(resolver, target, [expr])
    scope.instants[target.name] = resolver.instants
    if moves(expr, scope.moving):
        scope.moving.add(target.name)
    symbol.dims = tuple(index.dim for index in indices)
    symbol.stage = resolver.stage
    prior = check_prior(resolver, statement.prior, indices) if statement.prior else None
    scope.quantities[target.name] = Quantity(
        _KINDS[statement.kind],
        target.name,
        indices,
        expr,
        target.span,
        statement.description,
        prior,
        *statement.notes,
    )


def check_prior(resolver: Resolver, node: s.Apply, indices: tuple[Index, ...]) -> Prior:
    """Check the distribution after a param's `~`, and return it."""
    distribution = DISTRIBUTIONS.get(node.name)
    if distribution is None:
        hint = suggest(node.name, DISTRIBUTIONS, f"write one of {listing(DISTRIBUTIONS, 20)}")
        if node.name.replace("_", "") in ("halfnormal", "halfcauchy", "truncnormal"):
            hint = "any distribution takes low= and high=, as in normal(0, 1, low=0)"
        raise ModelError(f"unknown distribution '{node.name}'", node.span, hint, code="distribution")
    names = distribution.usage.split(", ")
    # The two arguments of `uniform` have the names of the bounds, which then follow them.
    has_own = sum(not isinstance(argument, s.Option) for argument in node.arguments) >= len(names)
    own = [f"{name} " if has_own and name in _BOUNDS else name for name in names]
    given = by_name(node, own, options=[bound for bound in _BOUNDS if bound not in own])

    def value(name: str) -> Expr:
        expr = resolver.value(given[name], Stage.PARAM, "a distribution", indices)
        check_shifts(resolver.scope, expr, ONE, given[name].span)
        return expr

    args = [value(name) for name in own]
    if len(given) > len(own):
        args += [value(bound) if bound in given else Num(absent) for bound, absent in _BOUNDS.items()]
    prior = Prior(node.name, tuple(args), node.span)
    _check_numbers(prior)
    return prior


def _check_numbers(prior: Prior) -> None:
    """Refuse a distribution whose plain numbers are not valid. Params are checked when it is used."""
    distribution = DISTRIBUTIONS[prior.distribution]
    numbers = [arg.value for arg in prior.parameters if isinstance(arg, Num)]
    known = len(numbers) == distribution.arity
    if known and not distribution.valid(*numbers):
        message = f"{prior.distribution}({distribution.usage}) needs {distribution.rule}"
        raise ModelError(message, prior.span, "correct its arguments", code="distribution")
    low, high = prior.bounds
    if isinstance(low, Num) and isinstance(high, Num):
        first, last = _SUPPORTS.get(prior.distribution, (-math.inf, math.inf))
        if known and prior.distribution in ("uniform", "loguniform"):
            first, last = numbers
        if max(low.value, first) >= min(high.value, last):
            hint = "low must be below high, with some of the distribution between them"
            raise ModelError(
                "these bounds leave nothing of the distribution", prior.span, hint, code="distribution"
            )


def check_guard(resolver: Resolver, where: s.Node | None, indices: tuple[Index, ...], *places: Ref) -> Expr:
    """Return the condition that a stratum passes a statement's `where`, and that its subscripts exist."""
    passes = resolver.value(where, Stage.PARAM, "a 'where'", indices) if where else ONE
    ranges = dict.fromkeys(in_range(sub, resolver.scope.dims) for place in places for sub in place.subs)
    guard = every(*ranges, passes)
    if where:
        check_shifts(resolver.scope, passes, every(*ranges), where.span)
    return guard


def indices_of(*places: Ref) -> tuple[Index, ...]:
    return tuple(dict.fromkeys(sub.base for place in places for sub in place.subs if sub.base))


def check_change(resolver: Resolver, statement: s.Assignment, limit: Stage, what: str, *kinds: str) -> Change:
    """Check an assignment to a name of one of these kinds, whose value may depend on at most `limit`."""
    target = resolver.place(statement.target, *kinds)
    resolver.axes = indices_of(target)
    value = resolver.value(statement.value, limit, what, resolver.axes)
    guard = check_guard(resolver, statement.where, resolver.axes, target)
    check_shifts(resolver.scope, value, guard, statement.target.span)
    return Change(target, value, guard)
