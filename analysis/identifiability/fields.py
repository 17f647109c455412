"""Two kinds of arithmetic in which the rank of a matrix can be trusted, and elimination in either."""

from __future__ import annotations

import decimal
import random
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Number: TypeAlias = Any  # an int or a Decimal, or an array of them, by the field
# Taylor coefficients span hundreds of orders of magnitude, and these digits leave a wide gap above rounding.
DIGITS = decimal.Context(
    prec=300, Emax=10**6, Emin=-(10**6), traps=[decimal.DivisionByZero, decimal.InvalidOperation]
)


class Modular:
    """The whole numbers modulo a large prime, in which every step is exact.

    A polynomial that is not 0 is 0 at a random point with a chance of at most its degree over the prime.
    """

    PRIME = 2**61 - 1

    def of(self, value: Fraction) -> Number:
        return value.numerator * pow(value.denominator, -1, self.PRIME) % self.PRIME

    def random_near(self, value: float, source: random.Random) -> Number:
        """Return a random number. No number of this field is nearer to a value than another."""
        return source.randrange(1, self.PRIME)

    def tidy(self, values: Number) -> Number:
        """Return the result of some sums and products as numbers of the field."""
        return values % self.PRIME

    def inverse(self, value: Number) -> Number:
        if not value % self.PRIME:
            raise ZeroDivisionError
        return pow(value, -1, self.PRIME)

    def is_zero(self, value: Number, beside: Sequence[Number] = ()) -> bool:
        return not value % self.PRIME

    def equal_groups(self, values: Sequence[Number]) -> list[list[int]]:
        """Return the places of the values, in groups of those that are equal."""
        groups: dict[int, list[int]] = {}
        for place, value in enumerate(values):
            groups.setdefault(value % self.PRIME, []).append(place)
        return list(groups.values())


class Real:
    """Decimal numbers, which must be used under the context `DIGITS`.

    A number is 0 if it is within `tolerance` of the numbers that it was worked out from.
    """

    def __init__(self, tolerance: float = 1e-200) -> None:
        self.tolerance = decimal.Decimal(tolerance)

    def of(self, value: Fraction) -> Number:
        return decimal.Decimal(value.numerator) / value.denominator

    def random_near(self, value: float, source: random.Random) -> Number:
        """Return a random number a little nearer to 0 than a value, so that a share stays a share."""
        return decimal.Decimal((value or 0.1) * source.uniform(0.8, 1))

    def tidy(self, values: Number) -> Number:
        return values

    def inverse(self, value: Number) -> Number:
        return 1 / decimal.Decimal(value)

    def is_zero(self, value: Number, beside: Sequence[Number] = (1,)) -> bool:
        return bool(abs(value) <= self.tolerance * max(map(abs, beside)))

    def equal_groups(self, values: Sequence[Number]) -> list[list[int]]:
        """Return the places of the values, in groups of those that are equal as far as doubles can tell."""
        numbers = np.array(values, dtype=float)
        order = np.argsort(numbers, kind="stable")
        gaps = np.diff(numbers[order]) > max(float(self.tolerance), 1e-12) * np.abs(numbers[order][1:])
        return [sorted(group.tolist()) for group in np.split(order, np.flatnonzero(gaps) + 1)]


Field = Modular | Real


class Blind(NamedTuple):
    """A value for each unknown, and a basis of the directions from there that change no observation."""

    field: Field
    point: list[Number]
    directions: list[list[Number]]


class Echelon:
    """The span of the rows added so far, in reduced echelon form."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self.rows: dict[int, Number] = {}  # by the column of the pivot

    def add(self, entries: Sequence[Number]) -> bool:
        """Add a row, and tell whether it was independent of the others."""
        field = self.field
        row = np.array(entries, dtype=object)
        for column, known in self.rows.items():
            row = field.tidy(row - row[column] * known)
        pivot = int(np.abs(row).argmax())
        if field.is_zero(row[pivot], [1, *entries]):
            return False
        row = field.tidy(row * field.inverse(row[pivot]))
        self.rows = {column: field.tidy(known - known[pivot] * row) for column, known in self.rows.items()}
        self.rows[pivot] = row
        return True

    def null_space(self, width: int) -> list[list[Number]]:
        """Return a basis of the vectors at right angles to all the rows."""
        return [
            [
                -self.rows[column][free] if column in self.rows else int(column == free)
                for column in range(width)
            ]
            for free in range(width)
            if free not in self.rows
        ]
