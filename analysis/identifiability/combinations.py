"""Finds simple functions of the params that stay the same along every direction that the data cannot see.

Each candidate is a product of powers of factors, or a sum of terms. Its change along one random blind
direction is the sum of the changes of its parts. So two halves with the same change make a candidate that has
none, and the halves can be matched without trying every pair.
"""

from __future__ import annotations

import itertools
import math
import random
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from .fields import Blind, Echelon, Number

Monomial = tuple[tuple[int, int], ...]  # the numbers of its variables, each with its power
Polynomial = tuple[tuple[Monomial, int], ...]  # its terms, each with its coefficient
Combination = tuple[tuple[Polynomial, int], ...]  # its factors, each with its power
_Half = tuple[tuple[int, int], ...]  # the numbers of some parts, each with a sign

_MOST_HALVES = 150_000  # in one round of the search, which takes under a second
_MOST_ALIKE = 12  # halves with the same change that are paired, the simplest first
_MOST_CANDIDATES = 3000  # that are checked in one round


def _variable(number: int) -> Polynomial:
    return ((((number, 1),), 1),)


def _monomial(*powers: tuple[int, int]) -> Monomial:
    total: Counter[int] = Counter()
    for number, power in powers:
        total[number] += power
    return tuple(sorted((number, power) for number, power in total.items() if power))


def _uses(combination: Combination) -> list[int]:
    """Return the variables of a combination, each as often as it is multiplied in."""
    return [
        number
        for polynomial, outer in combination
        for monomial, _ in polynomial
        for number, power in monomial
        for _ in range(abs(outer * power))
    ]


class _Round(NamedTuple):
    """A family of candidates: the parts that they are made of, and the halves that are matched."""

    parts: list[Polynomial]
    halves: Iterable[_Half]
    is_product: bool


def _halves(parts: Iterable[int], most: int) -> Iterator[_Half]:
    """Yield each choice of up to so many parts with signs, the smallest first. A part may be repeated."""
    signed = [(part, sign) for part in parts for sign in (1, -1)]
    for count in range(most + 1):
        for half in itertools.combinations_with_replacement(signed, count):
            if len(set(half)) == len(dict(half)):
                yield half


def _rounds(free: list[int], fixed: list[int]) -> Iterator[list[_Round]]:
    """Yield the families of candidates from the simplest up. `fixed` are the variables that cannot move."""
    variables = list(map(_variable, free))
    own = range(len(free))
    yield [_Round(variables, _halves(own, 2), is_product) for is_product in (True, False)]

    def after_variables(parts: list[Polynomial], is_product: bool) -> _Round:
        """Return the round whose halves are two variables, or one of these parts with a variable or alone."""
        parts = [part for part in dict.fromkeys(parts) if part not in variables]
        others = list(_halves(range(len(free), len(free) + len(parts)), 1))
        mixed = (plain + other for plain in _halves(own, 1) for other in others)
        return _Round([*variables, *parts], itertools.chain(_halves(own, 2), mixed), is_product)

    def terms(monomials: Iterable[Monomial]) -> list[Polynomial]:
        return [((monomial, 1),) for monomial in dict.fromkeys(monomials) if monomial]

    pairs = [(first, second) for first in free for second in (*free, *fixed)]
    products = terms(_monomial((first, 1), (second, 1)) for first, second in pairs)
    ratios = terms(_monomial((a, sign), (b, -sign)) for a, b in pairs for sign in (1, -1))
    sums: list[Polynomial] = [(((), 1), (((number, 1),), sign)) for number in free for sign in (-1, 1)]
    sums += [((((a, 1),), 1), (((b, 1),), sign)) for a, b in pairs for sign in (1, -1) if a < b or b in fixed]
    yield [
        _Round(variables, _halves(own, 3), True),
        after_variables(products + ratios, False),
        after_variables(sums, True),
    ]

    triples = terms(
        _monomial(*term[0][0], (number, sign))
        for term in products
        for number in (*free, *fixed)
        for sign in (1, -1)
    )
    parts = variables + products
    groups = (group for size in (3, 4, 5) for group in itertools.combinations((*free, *fixed), size))
    totals: list[Polynomial] = [
        tuple((((number, 1),), 1) for number in sorted(group))
        for group in itertools.islice(groups, _MOST_CANDIDATES)
        if group[0] in free
    ]
    yield [
        after_variables(totals, True),
        _Round(parts, _halves(range(len(parts)), 2), False),
        after_variables(products + triples, False),
        _Round(variables + sums, _halves(range(len(free) + len(sums)), 2), True),
    ]


class _Search:
    """Variables are numbered with the unknowns first, and then the params whose values are `known`."""

    def __init__(self, blinds: Sequence[Blind], known: Sequence[Number]) -> None:
        self._blinds = [blind._replace(point=[*blind.point, *known]) for blind in blinds]
        self.field, self._point, directions = self._blinds[0]
        source = random.Random(0)
        weights = [self.field.random_near(source.choice((-1, 1)), source) for _ in directions]
        self._direction = [
            sum(map(math.prod, zip(weights, row, strict=True))) for row in zip(*directions, strict=True)
        ]

    def _evaluated(self, polynomial: Polynomial, point: Sequence[Number]) -> tuple[Number, dict[int, Number]]:
        """Return a polynomial's value, and its derivative in the logarithm of each of its variables."""
        field = self.field
        total = 0
        slopes: dict[int, Number] = {}
        for monomial, coefficient in polynomial:
            powers = (
                (point[n] if power > 0 else field.inverse(point[n])) ** abs(power) for n, power in monomial
            )
            value = field.tidy(coefficient * math.prod(powers))
            total += value
            for number, power in monomial:
                slopes[number] = slopes.get(number, 0) + power * value
        return total, slopes

    def gradient(self, combination: Combination, point: Sequence[Number] = ()) -> list[Number]:
        """Return the derivatives of a combination's logarithm in those of the unknowns."""
        gradient: list[Number] = [0] * len(self._point)
        for polynomial, power in combination:
            value, slopes = self._evaluated(polynomial, point or self._point)
            for number, slope in slopes.items():
                gradient[number] = self.field.tidy(
                    gradient[number] + power * slope * self.field.inverse(value)
                )
        return gradient[: len(self._direction)]

    def holds(self, combination: Combination) -> bool:
        """Tell whether a combination stays the same along every blind direction, from every point."""
        for field, point, directions in self._blinds:
            try:
                gradient = self.gradient(combination, point)
            except ZeroDivisionError:  # its terms cancel
                return False
            for direction in directions:
                changes = list(map(math.prod, zip(gradient, direction, strict=True)))
                if not field.is_zero(sum(changes), [max(map(abs, gradient)) * max(map(abs, direction))]):
                    return False
        return True

    def candidates(self, family: _Round) -> Iterator[Combination]:
        """Yield the combinations of a family that do not change along the random direction."""
        changes = []
        for part in family.parts:
            value, slopes = self._evaluated(part, self._point)
            change = sum(
                slope * self._direction[n] for n, slope in slopes.items() if n < len(self._direction)
            )
            changes.append(
                self.field.tidy(change * self.field.inverse(value)) if family.is_product else change
            )
        halves = list(itertools.islice(family.halves, _MOST_HALVES))
        for group in self.field.equal_groups(
            [sum(sign * changes[part] for part, sign in half) for half in halves]
        ):
            for first, second in itertools.combinations(group[:_MOST_ALIKE], 2):
                counts = _monomial(*halves[first], *((part, -sign) for part, sign in halves[second]))
                if counts:
                    # Of a combination and its inverse or negative, the one that begins with a plus is kept.
                    unit = math.gcd(*(count for _, count in counts)) * (1 if counts[0][1] > 0 else -1)
                    chosen = [(family.parts[part], count // unit) for part, count in counts]
                    terms = tuple((part[0][0], count) for part, count in chosen)
                    yield tuple(chosen) if family.is_product else ((terms, 1),)


def find_combinations(
    blinds: Sequence[Blind], free: list[int], known: Sequence[Number], preference: Sequence[int]
) -> tuple[list[Combination], list[int]]:
    """Return independent identifiable combinations of the `free` unknowns, and which unknowns to fix.

    The combinations are as simple as can be, and may be too few if some have no simple form. Among unknowns
    that stand in as many of them, those early in `preference` are fixed.
    """
    search = _Search(blinds, known)
    _, point, directions = blinds[0]
    wanted = len(free) - len(directions)
    fixed = [number for number in range(len(point) + len(known)) if number not in free]
    span = Echelon(search.field)
    found: list[Combination] = []
    ranked = [number for number in preference if number in free]
    for stage, families in enumerate(_rounds(free, fixed) if wanted else ()):
        candidates = {candidate for family in families for candidate in search.candidates(family)}
        simplest = sorted(candidates, key=lambda candidate: (len(_uses(candidate)), candidate))
        candidates = set(filter(search.holds, simplest[:_MOST_CANDIDATES]))
        if not stage:
            # Each combination is written around the unknown that links the most others in the simplest ways.
            weights = Counter(n for one in candidates if len(_uses(one)) == 2 for n in _uses(one))
            ranked.sort(key=lambda number: -weights[number])

        def simplicity(candidate: Combination) -> tuple[int, int, list[int], Combination]:
            uses = _uses(candidate)
            divisions = sum(power < 0 for _, power in candidate) if len(uses) > 2 else 0
            return len(uses), divisions, sorted(ranked.index(n) for n in uses if n in ranked), candidate

        for candidate in sorted(candidates, key=simplicity):
            gradient = search.gradient(candidate)
            if len(found) < wanted and span.add([gradient[number] for number in free]):
                found.append(candidate)
        if len(found) == wanted:
            break
    found.sort(key=lambda combination: sorted(_uses(combination)))
    pinned = Echelon(search.field)
    return found, [number for number in ranked if pinned.add([direction[number] for direction in directions])]


def written(combination: Combination, names: Sequence[str]) -> str:
    """Write a combination as a model would have it."""

    def ratio(powers: Iterable[tuple[str, int]]) -> str:
        factors = [(text if abs(power) == 1 else f"{text}^{abs(power)}", power) for text, power in powers]
        above = "*".join(text for text, power in factors if power > 0) or "1"
        return above + "".join(f"/{text}" for text, power in factors if power < 0)

    def as_sum(polynomial: Polynomial) -> str:
        text = "".join(
            f" {'+' if count > 0 else '-'} "
            f"{f'{abs(count)}*' * (abs(count) > 1)}{ratio((names[n], p) for n, p in monomial)}"
            for monomial, count in polynomial
        )
        return text.strip().removeprefix("+ ")

    if len(combination) == 1 and combination[0][1] == 1:
        return as_sum(combination[0][0])
    return ratio(
        (f"({as_sum(part)})" if len(part) > 1 else as_sum(part), power) for part, power in combination
    )
