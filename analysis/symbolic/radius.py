"""Derives the spectral radius of F V^-1 as a formula, where it solves a linear or quadratic equation."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from itertools import combinations, takewhile
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse.csgraph import connected_components

from ...dsl.ir.arrays import Floats
from .budget import TooLarge
from .formulas import unused_name
from .tidy import Placeholders

Value = Callable[[Any], float]
_MOST_NAMED = 8  # entries of the next-generation matrix that get names of their own
# Relative to the largest, a smaller singular value or entry is taken to be the error of rounding.
_RANK_TOLERANCE = 1e-10
_NEGLIGIBLE = 1e-12


class Block(NamedTuple):
    """Kinds of case that infect one another, directly or not.

    `orders` are the sizes of the principal minors whose sum is not 0. These sums are the coefficients of the
    block's characteristic polynomial.
    """

    members: list[int]
    orders: tuple[int, ...]


class Radius(NamedTuple):
    expression: Any
    routes: list[Any]  # where it is a sum over the columns of F, the terms
    named: Any  # the same, in terms of `parts`
    parts: list[tuple[Any, Any]]


def _orders(matrix: Floats) -> tuple[int, ...]:
    """Return a block's `orders`, or raise TooLarge if its polynomial cannot be solved by square roots."""
    eigenvalues = np.linalg.eigvals(matrix)
    scaled = matrix / (np.abs(eigenvalues).max() or 1)
    rank = int(np.linalg.matrix_rank(scaled, _RANK_TOLERANCE * np.abs(scaled).max()))
    coefficients = np.abs(np.poly(scaled))[1 : rank + 1]
    orders = tuple((np.flatnonzero(coefficients > _NEGLIGIBLE) + 1).tolist())
    solvable = len(orders) < 2 or (len(orders) == 2 and orders[1] == 2 * orders[0])
    if not solvable:
        raise TooLarge(f"F V^-1 has rank {rank}, so R0 solves a polynomial of that degree")
    return orders


def blocks(matrix: Floats) -> list[Block]:
    """Return the strongly connected blocks of a next-generation matrix."""
    linked = np.abs(matrix) > _NEGLIGIBLE * np.abs(matrix).max(initial=0)
    count, labels = connected_components(linked, connection="strong")
    groups = sorted(np.flatnonzero(labels == label).tolist() for label in range(count))
    return [Block(group, _orders((matrix * linked)[np.ix_(group, group)])) for group in groups]


def _minors(matrix: Any, order: int) -> list[Any]:
    """Return the terms of c, where the characteristic polynomial is x^n - c x^(n - order) - ..."""
    chosen = map(list, combinations(range(matrix.rows), order))
    return [-((-1) ** order) * matrix.extract(some, some).det(method="laplace") for some in chosen]


def _root(expr: Any, order: int, value: Value) -> Any:
    """Return the root of this order, with whole powers of positive factors taken out if that is no longer."""
    if order == 1:
        return expr
    plain = sp.Pow(expr, sp.Rational(1, order))
    powers = expr.as_powers_dict().items()
    outside = sp.Mul(
        *(b ** (p / order) for b, p in powers if p.is_Integer and p % order == 0 and value(b) > 0)
    )
    return min(plain, outside * sp.Pow(expr / outside**order, sp.Rational(1, order)), key=sp.count_ops)


def _largest_root(
    matrix: Any, orders: tuple[int, ...], short: Callable[[list[Any]], Any], value: Value
) -> Any:
    """Return the largest eigenvalue of a block. `short` adds up terms in their shortest form."""
    if not orders:
        return sp.S.Zero
    first, *second = (short(_minors(matrix, order)) for order in orders)
    if not second:
        return _root(first, orders[0], value)
    forms = [first / 2 + sp.sqrt(first**2 / 4 + second[0])]
    if matrix.rows == 2:
        a, d = (short([entry]) for entry in matrix.diagonal())
        across = short([matrix[0, 1] * matrix[1, 0]])
        forms.append(sp.Mul(sp.S.Half, a + d + sp.sqrt((a - d) ** 2 + 4 * across), evaluate=False))
    return _root(min(forms, key=sp.count_ops), orders[0], value)


def _tags(names: Sequence[str]) -> list[str]:
    """Return a subscript for each name: h and v for Ih and Ev, or young and old for I[young] and I[old]."""
    words = ["".join(letter if letter.isalnum() else "_" for letter in name).strip("_") for name in names]
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*words, strict=False))
    common = "".join(letters[0] for letters in alike)
    for cut in (common.rfind("_") + 1, 1):
        tags = [word[cut:].strip("_") for word in words]
        if cut and all(tags) and len(set(tags)) == len(tags):
            return tags
    return words if len(set(words)) == len(words) else [str(number + 1) for number in range(len(words))]


class _NextGeneration:
    """F V^-1 in sympy, for only those compartments in which new infections appear."""

    def __init__(
        self, new: Any, transitions: Any, states: Sequence[Any], value: Value, taken: Collection[str]
    ) -> None:
        self.value = value
        self.taken = taken
        self.placeholders = Placeholders()
        self.size = size = new.rows
        new, transitions = (matrix.applyfunc(self.placeholders.hide) for matrix in (new, transitions))
        entries = [row for row in range(size) if any(new.row(row))]
        self.tags = _tags([states[entry].name for entry in entries])
        self.births = new.extract(entries, range(size))
        self.spent = transitions.LUsolve(sp.eye(size).extract(range(size), entries))
        # Any values will do to find the rank, but for a set of measure 0.
        self.random = np.random.default_rng(0)
        symbols = [*sorted(new.free_symbols | transitions.free_symbols, key=self._order)]
        trial = {symbol: self.random.uniform(0.5, 1.5) for symbol in symbols}
        births, spent = (
            np.array(matrix.xreplace(trial), dtype=float) for matrix in (self.births, self.spent)
        )
        self.blocks = [block for block in blocks(births @ spent) if block.orders]

    def _order(self, symbol: Any) -> Any:
        return sp.default_sort_key(self.placeholders.originals.get(symbol, symbol))

    def short(self, terms: list[Any]) -> Any:
        return self.placeholders.shortest(terms, self.value)

    def routes(self, members: list[int]) -> list[Any]:
        """Return the trace of a block, as one term for each compartment that transmits."""
        return [sum(self.births[i, k] * self.spent[k, i] for i in members) for k in range(self.size)]

    def matrix(self, members: list[int]) -> Any:
        return self.births.extract(members, range(self.size)) * self.spent.extract(range(self.size), members)

    def radius(self, block: Block) -> Any:
        if block.orders == (1,):
            return self.short(self.routes(block.members))
        return _largest_root(self.matrix(block.members), block.orders, self.short, self.value)

    def in_named_entries(self, block: Block) -> tuple[Any, list[tuple[Any, Any]]] | None:
        """Return a block's radius in terms of named entries, and their formulas, if that is clearer.

        The entry R_hv is the number of cases of kind v that one case of kind h causes.
        """
        matrix = self.matrix(block.members)
        places = [(i, j) for j in range(matrix.cols) for i in range(matrix.rows) if matrix[i, j] != 0]
        sample = np.zeros(matrix.shape)
        sample[tuple(np.transpose(places))] = self.random.uniform(0.5, 1.5, len(places))
        try:
            if block.orders == (1,) or len(places) > _MOST_NAMED or _orders(sample) != block.orders:
                return None
        except TooLarge:
            return None
        tags = [self.tags[member] for member in block.members]
        joint = "" if all(len(tag) == 1 for tag in tags) else "_"
        named = sp.zeros(*matrix.shape)
        for i, j in places:
            named[i, j] = sp.Symbol(unused_name(f"R_{tags[j]}{joint}{tags[i]}", self.taken))
        formula = _largest_root(named, block.orders, lambda terms: sp.expand(sp.Add(*terms)), lambda _: 1.0)
        return formula, [(named[place], self.short([matrix[place]])) for place in places]


def spectral_radius(
    new: Any, transitions: Any, states: Sequence[Any], value: Value, taken: Collection[str]
) -> Radius:
    """Return the spectral radius of F V^-1, where F is `new` and V is `transitions`.

    `value` gives the number that a formula stands for. The parts get names that are not `taken`.
    """
    if not any(new):
        return Radius(sp.S.Zero, [], sp.S.Zero, [])
    generation = _NextGeneration(new, transitions, states, value, taken)
    radii = {generation.radius(block): block for block in generation.blocks}
    if len(radii) > 1:
        parts = [
            (sp.Symbol(unused_name(f"R_{generation.tags[b.members[0]]}", taken)), radius)
            for radius, b in radii.items()
        ]
        named = sp.Max(*(symbol for symbol, _ in parts), evaluate=False)
        return Radius(sp.Max(*radii, evaluate=False), [], named, parts)
    if not radii:
        return Radius(sp.S.Zero, [], sp.S.Zero, [])
    ((expression, block),) = radii.items()
    routes = []
    if block.orders == (1,) and len(generation.blocks) == 1:
        routes = [
            generation.placeholders.factored(route, value) for route in generation.routes(block.members)
        ]
    return Radius(expression, routes, *(generation.in_named_entries(block) or (expression, [])))
