"""Turns statements about some strata into expressions over all strata of one quantity."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from .algebra import add, call, every, neg, num, position, rename, total, where
from .expr import ONE, Expr, Index, Ref, Sub, fresh
from .model import Change, Flow, Model

Dims = Mapping[str, tuple[str, ...]]


def in_range(sub: Sub, dims: Dims) -> Expr:
    """Return the condition that a shifted subscript stays within its dimension."""
    if sub.base is None or sub.offset == 0:
        return ONE
    if sub.offset < 0:
        return call(">", sub.base, num(-sub.offset))
    return call("<=", sub.base, num(len(dims[sub.base.dim]) - sub.offset))


def _solve(place: Ref, own: Sequence[Index], dims: Dims) -> tuple[dict[Index, Sub], Expr]:
    """Return the indices that make `place` the element at `own`, and the condition that any do."""
    renaming: dict[Index, Sub] = {}
    tests = []
    for sub, index in zip(place.subs, own, strict=True):
        if sub.base is None:
            tests.append(call("==", index, position(sub)))
        elif sub.base in renaming:
            tests.append(call("==", position(Sub(index, -sub.offset)), position(renaming[sub.base])))
        else:
            renaming[sub.base] = Sub(index, -sub.offset)
            tests.append(in_range(renaming[sub.base], dims))
    return renaming, every(*tests)


def gather(place: Ref, indices: Sequence[Index], amount: Expr, own: Sequence[Index], dims: Dims) -> Expr:
    """Return the total that reaches the element at `own`, when `amount` goes to `place` for all `indices`."""
    renaming, reached = _solve(place, own, dims)
    summed: list[Index] = []
    for index in indices:
        if index not in renaming:
            summed.append(fresh(index, {*own, *summed}))
            renaming[index] = Sub(summed[-1])
    return where(reached, total(summed, rename(amount, renaming)))


def overlay(changes: Sequence[Change], own: Sequence[Index], beneath: Expr, dims: Dims) -> Expr:
    """Return the value over `own` once the changes are made to `beneath`. A later change wins."""

    def merged(some: Sequence[Change]) -> tuple[Expr, Expr]:
        if len(some) == 1:
            renaming, reached = _solve(some[0].target, own, dims)
            return every(reached, rename(some[0].guard, renaming)), rename(some[0].value, renaming)
        # Halving keeps the tree shallow for a file of a thousand `init` lines.
        (early, first) = merged(some[: len(some) // 2])
        (late, last) = merged(some[len(some) // 2 :])
        return call("or", early, late), where(late, last, first)

    return where(*merged(changes), beneath) if changes else beneath


def net_flows(model: Model, flows: Iterable[Flow]) -> dict[str, Expr]:
    """Return arrivals less departures for every state that the flows touch, over its own indices."""
    by_state: dict[str, list[Expr]] = {}
    for flow in flows:
        for place, leaving in ((flow.target, False), (flow.source, True)):
            if place is not None:
                amount = gather(place, flow.indices, flow.rate, model.indices_of(place.name), model.dims)
                by_state.setdefault(place.name, []).append(neg(amount) if leaving else amount)
    return {name: add(*amounts) for name, amounts in by_state.items()}
