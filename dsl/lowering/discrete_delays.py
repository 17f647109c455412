"""Delays with a distribution in discrete time, as weighted sums of the values at earlier steps.

A lag between two steps is shared between them in proportion to its nearness, which keeps the total and the
mean. These are the weights of a delay whose beginning and end are both known only to within a step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import add, call, div, element, mul, num, ratio, subtract, total, where
from ..ir.dependencies import sources
from ..ir.expr import ONE, ZERO, Call, Expr, Index, Num, Sub, walk
from ..ir.functions import DISTRIBUTED_DELAYS
from ..ir.model import Model
from .extension import Extension, refuse_changes, values_of

_NODES = 16  # of the Gauss-Legendre rule in each step
_CLUSTERING = 6  # the first step's nodes are raised to this power, as a density may be infinite at 0
_KEPT_TAIL = 4.5  # lags are kept up to this normal quantile, beyond which lies 3e-6 of a distribution
_LEAST_TAIL = 3.3  # other params than the defaults must leave out no more than 5e-4
_ROOM = 3  # a delay whose arguments are params may grow so many times
_FEWEST_STEPS = 40  # of such a delay


def lower_discrete_delays(model: Model) -> Model:
    """Return a discrete-time model with each distributed delay as a sum over a queue of past values."""
    delays = _DiscreteDelays(model)
    delays.rewrite(delays.lower)
    return delays.finish()


def _longest_lag(distribution: str, arguments: Sequence[Expr], tail: float) -> Expr:
    """Return about the lag whose quantile is that of `tail` in the standard normal distribution."""
    first, second = arguments
    if distribution == "uniform":
        return second
    if distribution == "lognormal":
        return call("exp", add(first, mul(num(tail), second)))
    return mul(second, add(first, mul(num(tail), call("sqrt", first)), num(tail**2 / 3)))  # Cornish-Fisher


def _density(distribution: str, arguments: Sequence[Expr], lag: Expr) -> Expr:
    """Return the gamma or lognormal density at a lag, up to a factor that keeps it from overflowing."""
    first, second = arguments
    if distribution == "lognormal":
        standard = div(subtract(call("log", lag), first), second)
        return div(call("exp", mul(num(-0.5), standard, standard)), lag)
    relative = ratio([lag], [first, second])
    return div(call("exp", mul(first, add(call("log", relative), subtract(ONE, relative)))), lag)


class _DiscreteDelays(Extension):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.step = model.clock.every
        self._renewals = {
            (quantity.span, node.args[1:])
            for quantity in model.quantities.values()
            for node in walk(quantity.expr)
            if isinstance(node, Call) and node.function in DISTRIBUTED_DELAYS
            if quantity.name in sources(model, node.args[0].names)
        }

    def lower(self, node: Expr) -> Expr:
        """Return a distributed delay as a weighted sum of past steps. Any other node stays as it is."""
        if not (isinstance(node, Call) and node.function in DISTRIBUTED_DELAYS):
            return node
        value, before, *arguments = node.args
        refuse_changes(self.model, arguments, self.span)
        distribution = DISTRIBUTED_DELAYS[node.function]
        if distribution == "exponential":
            distribution, arguments = "gamma", [ONE, div(ONE, arguments[0])]
        lag = self.counter("lag", self._step_count(distribution, arguments))
        past = self.chain(value, before, lag, num(1 / self.step))
        # A flow that reads its own past, as in a renewal equation, can read no later than the step before.
        is_renewal = (self.span, node.args[1:]) in self._renewals
        newest = element((lag,), past, (Sub(None),)) if is_renewal else value

        earlier, later = (
            self.define("let", "weight", part) for part in self._shares(distribution, arguments, lag)
        )
        whole = self.define("let", "weight", total([lag], add(earlier, later)))
        is_last = call("==", lag, num(len(self.dims[lag.dim])))
        from_next = where(is_last, ZERO, element((lag,), earlier, (Sub(lag, 1),)))
        weights = self.define("let", "weight", div(add(later, from_next), whole))
        at_once = div(element((lag,), earlier, (Sub(None),)), whole)
        return self.define("let", "delayed", add(mul(at_once, newest), total([lag], mul(weights, past))))

    def _step_count(self, distribution: str, arguments: Sequence[Expr]) -> int:
        """Return how many past steps are kept, and require that other params need no more."""
        longest = float(
            np.nan_to_num(values_of(self.model, _longest_lag(distribution, arguments, _KEPT_TAIL))).max()
        )
        steps = longest / self.step
        if steps > limits.DELAY_STEPS:
            message = f"this delay reaches back more than the limit of {limits.DELAY_STEPS:,} steps"
            raise ModelError(message, self.span, "take longer steps, or use continuous time", code="limit")
        if all(isinstance(argument, Num) for argument in arguments):
            return max(1, math.ceil(steps))
        count = min(max(_FEWEST_STEPS, math.ceil(_ROOM * steps)), limits.DELAY_STEPS)
        fits = call("<=", _longest_lag(distribution, arguments, _LEAST_TAIL), num(count * self.step))
        self.require(fits, f"this delay must end within {count:,} steps, unless its default is made longer")
        return count

    def _shares(self, distribution: str, arguments: Sequence[Expr], lag: Index) -> tuple[Expr, Expr]:
        """Return what the lags between `lag - 1` and `lag` steps give to the first, and to the second."""
        if distribution == "uniform":
            ends = (subtract(div(end, num(self.step)), subtract(lag, ONE)) for end in arguments)
            low, high = (call("min", ONE, call("max", ZERO, end)) for end in ends)
            later = mul(num(0.5), subtract(high, low), add(high, low))
            return subtract(subtract(high, low), later), later
        roots, widths = np.polynomial.legendre.leggauss(_NODES)
        places, widths = (roots + 1) / 2, widths / 2
        node = self.counter("node", _NODES)
        is_first = call("==", lag, ONE)
        place = where(is_first, self.table(places**_CLUSTERING, node), self.table(places, node))
        clustered = widths * _CLUSTERING * places ** (_CLUSTERING - 1)
        width = where(is_first, self.table(clustered, node), self.table(widths, node))
        mass = mul(width, _density(distribution, arguments, mul(num(self.step), add(lag, num(-1), place))))
        return total([node], mul(mass, subtract(ONE, place))), total([node], mul(mass, place))
