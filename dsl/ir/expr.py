"""Indexed expressions: the one form that checking, analysis and code generation share.

Nodes are interned, so equal expressions are one object: comparing and hashing cost nothing, and a
traversal that remembers what it has seen visits a shared subexpression once.
"""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

_interned: weakref.WeakValueDictionary[tuple[Any, ...], Any] = weakref.WeakValueDictionary()
_lock = threading.RLock()


class _Interning(type):
    def __call__(cls, *fields: Any) -> Any:
        with _lock:
            node = _interned.get((cls, *fields))
            if node is None:
                node = _interned[(cls, *fields)] = super().__call__(*fields)
            return node


@dataclass(frozen=True, eq=False)
class Expr(metaclass=_Interning):
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field) for field in self.__dataclass_fields__)

    @property
    def children(self) -> tuple[Expr, ...]:
        return ()

    @cached_property
    def free(self) -> frozenset[Index]:
        """Return the indices that the expression depends on."""
        return frozenset().union(*(child.free for child in self.children))

    @cached_property
    def names(self) -> frozenset[str]:
        """Return the names that the expression reads, with "t" for time."""
        return frozenset().union(*(child.names for child in self.children))


@dataclass(frozen=True, eq=False)
class Num(Expr):
    value: float


@dataclass(frozen=True, eq=False)
class Index(Expr):
    """An index over a dimension. As a value it is its position, from 1."""

    name: str
    dim: str

    @cached_property
    def free(self) -> frozenset[Index]:
        return frozenset({self})


class Sub(NamedTuple):
    """A subscript: an index plus an offset, or with no index a fixed position from 0."""

    base: Index | None
    offset: int = 0


@dataclass(frozen=True, eq=False)
class Ref(Expr):
    """An element of a named quantity."""

    name: str
    subs: tuple[Sub, ...]

    @cached_property
    def free(self) -> frozenset[Index]:
        return frozenset(sub.base for sub in self.subs if sub.base)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset({self.name})


@dataclass(frozen=True, eq=False)
class Add(Expr):
    terms: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.terms


@dataclass(frozen=True, eq=False)
class Mul(Expr):
    """A ratio of two products. It is 0 where a factor is exactly 0, even over a divisor of 0."""

    factors: tuple[Expr, ...]
    divisors: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.factors + self.divisors


@dataclass(frozen=True, eq=False)
class Call(Expr):
    """A function of functions.py, or until it is lowered one of the past (`OF_THE_PAST` there)."""

    function: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
class Reduce(Expr):
    """One value from the body's values over the bound indices.

    `op` is "sum" or "prod" over one index, "radius" over two, or "pick": the body at the last position
    where `key` holds (the first, if none). The key of a pick holds for a leading run of positions.
    """

    op: str
    bound: tuple[Index, ...]
    body: Expr
    key: Expr | None

    @property
    def children(self) -> tuple[Expr, ...]:
        return (self.body,) if self.key is None else (self.body, self.key)

    @cached_property
    def free(self) -> frozenset[Index]:
        return frozenset().union(*(child.free for child in self.children)) - set(self.bound)


TIME = Ref("t", ())
ZERO = Num(0.0)
ONE = Num(1.0)
Renaming = Mapping[Index, Sub]
Rewrite = Callable[[Expr], Expr]


def ref(name: str, indices: tuple[Index, ...] = ()) -> Ref:
    return Ref(name, tuple(Sub(index) for index in indices))


def own_indices(dims: tuple[str, ...]) -> tuple[Index, ...]:
    """Return the indices of a bare name: each dimension's name, primed where the dimension repeats."""
    return tuple(Index(dim + "'" * dims[:at].count(dim), dim) for at, dim in enumerate(dims))


def fresh(index: Index, taken: frozenset[Index] | set[Index]) -> Index:
    """Return the index, primed as often as is needed to differ from those that are taken."""
    while index in taken:
        index = Index(index.name + "'", index.dim)
    return index


def walk(*roots: Expr) -> Iterator[Expr]:
    """Yield each distinct subexpression once, in reading order."""
    seen: set[Expr] = set()
    pending = list(reversed(roots))
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            yield node
            pending.extend(reversed(node.children))
