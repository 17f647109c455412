"""Sedoglavic's test of local identifiability.

It is from "A probabilistic algorithm to test local algebraic observability in polynomial time". The
observations are expanded as power series in time, at a random value of the unknowns, together with their
derivatives in the unknowns. The rank of those derivatives is the number of combinations that can be
determined.
"""

from __future__ import annotations

import decimal
import random
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from .fields import DIGITS, Blind, Echelon, Field, Modular, Number, Real
from .unrolling import NotSmooth, TooManySteps, Unrolled, as_fraction

MOST_PRODUCTS = 50_000_000  # of numbers, which take some seconds
_FUNCTIONS = ("exp", "log", "sin", "cos")
# The rank stops rising for good within as many orders as there are states. A special start can delay a rise.
_SPARE_ORDERS = 4


def _function(name: str, argument: decimal.Decimal) -> tuple[Number, Number]:
    """Return the value of an elementary function, and that of its derivative."""
    import mpmath

    if name == "exp":
        return argument.exp(), argument.exp()
    if name == "log":
        return argument.ln(), 1 / argument
    with mpmath.workdps(DIGITS.prec):
        sine, cosine = (decimal.Decimal(str(f(mpmath.mpf(str(argument))))) for f in (mpmath.sin, mpmath.cos))
    return (sine, cosine) if name == "sin" else (cosine, -sine)


class Expansion:
    """The power series of each step, one order at a time.

    A coefficient is a row: its value, and then its derivative in the logarithm of each unknown.
    """

    def __init__(self, unrolled: Unrolled, outputs: Sequence[int], unknowns: int) -> None:
        self._unrolled = unrolled
        self._outputs = outputs
        self._width = 1 + unknowns
        functions = [n for n in unrolled.needed_for(outputs) if unrolled.steps[n].operation in _FUNCTIONS]
        self.is_rational = not functions
        self._slopes: dict[int, int] = {}
        for number in functions:
            self._add_slope(number)
        self._needed = unrolled.needed_for([*outputs, *self._slopes.values()])
        self._states = sum(unrolled.steps[number].operation == "state" for number in self._needed)
        self._field: Field = Modular() if self.is_rational else Real()
        self._series: dict[int, Number] = {}
        self._point: list[Number] = []
        self._work = 0

    def _add_slope(self, number: int) -> None:
        """Add the step for a function's derivative. Those of sine and cosine need each other's."""
        unrolled = self._unrolled
        operation, (argument,), _ = unrolled.steps[number]
        if operation in ("exp", "log"):
            self._slopes[number] = (
                number if operation == "exp" else unrolled.apply("div", unrolled.one, argument)
            )
        else:
            sine, cosine = (unrolled.apply(name, argument) for name in ("sin", "cos"))
            self._slopes |= {sine: cosine, cosine: unrolled.negative(sine)}

    def _row(self, value: Number) -> Number:
        return np.array([value] + [0] * (self._width - 1), dtype=object)

    def _convolved(self, left: Number, right: Number) -> Number:
        """Return the sum of the products of the rows of `left` with those of `right` in reverse."""
        right = right[::-1]
        self._work += 2 * left.size
        total = left[:, 0] @ right
        total[1:] += right[:, 0] @ left[:, 1:]
        return total

    def _over(self, row: Number, divisor: Number) -> Number:
        """Return one row divided by another, by the quotient rule."""
        inverse = self._field.inverse(divisor[0])
        quotient = self._field.tidy(row * inverse)
        quotient[1:] -= quotient[0] * inverse * divisor[1:]
        return quotient

    def _term(self, number: int, order: int, t: Fraction) -> Number:
        """Return one coefficient of a step that is no state, from those before it."""
        field = self._field
        operation, arguments, datum = self._unrolled.steps[number]
        if operation == "time":
            return self._row(field.of(t) if order == 0 else int(order == 1))
        if isinstance(datum, Fraction):
            return self._row(field.of(datum))
        if isinstance(datum, int):
            row = self._row(self._point[datum])
            row[1 + datum] = row[0]
            return row
        # A step of params alone has only its first coefficient.
        first, last = (self._series[argument][: order + 1] for argument in (arguments[0], arguments[-1]))
        own = self._series[number][:order]
        if operation == "add":
            return sum((terms[order] for terms in (first, last) if len(terms) > order), self._row(0))
        if operation == "mul":
            return self._convolved(first[-len(last) :], last[-len(first) :])
        if operation == "div":
            top = first[order] if len(first) > order else self._row(0)
            return self._over(top - self._convolved(last[1:], own) if len(last) > 1 else top, last[0])
        if order == 0:
            value, slope = _function(operation, decimal.Decimal(first[0, 0]))
            return np.array([value, *(slope * first[0, 1:])], dtype=object)
        weighted = first[1:] * np.arange(1, order + 1).astype(object)[:, None]
        return self._convolved(weighted, self._series[self._slopes[number]][:order]) * field.inverse(order)

    def _observe(self, order: int, t: Fraction, states: dict[int, Number]) -> list[Number]:
        """Work out one coefficient of every step from the states', and return the outputs' derivatives."""
        for number in self._needed:
            if self._unrolled.near[number] is None:
                term = states[number] if number in states else self._term(number, order, t)
                self._series[number][order] = self._field.tidy(term)
        if self._work > MOST_PRODUCTS:
            raise TooManySteps
        return [
            self._series[number][order, 1:] for number in self._outputs if len(self._series[number]) > order
        ]

    def blind_directions(self, near: Sequence[float], seed: int) -> Blind:
        """Return the directions that change no coefficient, from a random point. They are in logarithms."""
        unrolled = self._unrolled
        clock = unrolled.model.clock
        field = self._field
        source = random.Random(seed)
        self._point = [field.random_near(value, source) for value in near]
        self._work = 0
        orders = 2 * (self._states + self._width) + _SPARE_ORDERS
        t = as_fraction(clock.start - clock.warmup)
        span = Echelon(field)
        try:
            for number in self._needed:
                is_constant = unrolled.near[number] is not None
                self._series[number] = np.zeros((1 if is_constant else orders, self._width), dtype=object)
                if is_constant:
                    self._series[number][0] = field.tidy(self._term(number, 0, t))
            elements = {n: datum for n in self._needed if isinstance(datum := unrolled.steps[n].datum, tuple)}
            states = {
                number: self._series[unrolled.starts[element]][0] for number, element in elements.items()
            }
            last_rise = 0
            for count in range(orders):
                # In discrete time, the values step by step take the place of the coefficients.
                order = 0 if clock.discrete else count
                for row in self._observe(order, t, states):
                    last_rise = count if span.add(row) else last_rise
                if len(span.rows) == len(near) or count > last_rise + self._states + _SPARE_ORDERS:
                    break
                factor = field.of(as_fraction(clock.every)) if clock.discrete else field.inverse(order + 1)
                for number, element in elements.items():
                    rate = self._series[unrolled.rates[element]]
                    change = factor * (rate[order] if len(rate) > order else self._row(0))
                    states[number] = field.tidy(states[number] + change) if clock.discrete else change
                t += as_fraction(clock.every) * clock.discrete
        except (ZeroDivisionError, decimal.DecimalException):
            raise NotSmooth from None
        return Blind(field, self._point, span.null_space(len(near)))
