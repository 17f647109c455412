"""Delays with a distribution, as linear chains of tallies, which every solver and every fit can take.

Each tally of a chain holds the value after so many exponential stays, and starts at the delay's `before`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import polynomial

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import add, call, div, element, every, mul, num, ratio, subtract, total, where
from ..ir.arrays import Floats
from ..ir.expr import ONE, TIME, ZERO, Call, Expr, Index, Num, Ref, Sub
from ..ir.functions import DISTRIBUTED_DELAYS
from ..ir.model import Model
from ..ir.rewriting import calls
from . import lognormal
from .discrete_delays import lower_discrete_delays
from .extension import Extension, refuse_changes, values_of

_FEWEST_STAGES = 40  # of a gamma delay whose shape is a param, and so may grow
# The means, as shares of the scale, of the exponential delays that are mixed for the fraction of a shape.
_MIXED_MEANS = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2


def lower_distributed_delays(model: Model) -> Model:
    if not calls(model, DISTRIBUTED_DELAYS):
        return model
    if model.clock.discrete:
        return lower_discrete_delays(model)
    delays = _Delays(model)
    delays.rewrite(delays.lower)
    return delays.finish()


def _mixing_weights(means: Floats) -> Floats:
    """Return each mean's weight as a polynomial in a, to match the first moments of beta(a, 1 - a)."""
    count = len(means)
    moments = np.zeros((count, count))
    for order in range(count):
        moments[order, : order + 1] = polynomial.polyfromroots(-np.arange(order)) / math.factorial(order)
    return np.asarray(np.linalg.solve(np.vander(means, increasing=True).T, moments))


class _Delays(Extension):
    def lower(self, node: Expr) -> Expr:
        """Return a distributed delay in terms of hidden states. Any other node stays as it is."""
        if not (isinstance(node, Call) and node.function in DISTRIBUTED_DELAYS):
            return node
        value, before, *arguments = node.args
        refuse_changes(self.model, arguments, self.span)
        match DISTRIBUTED_DELAYS[node.function], arguments:
            case "exponential", [rate]:
                self._require_positive(rate, "rate")
                return self._relaxing(value, before, div(ONE, rate))
            case "gamma", [shape, scale]:
                return self.define("let", "delayed", self._gamma(value, before, shape, scale))
            case "lognormal", [meanlog, sd]:
                return self.define("let", "delayed", self._lognormal(value, before, meanlog, sd))
        return self._uniform(value, before, *arguments)

    def _require_positive(self, argument: Expr, name: str) -> None:
        valid = every(call(">", argument, ZERO), call("<", argument, num(1e300)))
        self.require(valid, f"the {name} of a delay's distribution must be finite and above 0")

    def _relaxing(self, value: Expr, before: Expr, mean: Expr) -> Ref:
        """Add a tally that holds the value delayed by one exponential stay, and return it."""
        tally = self.define("tally", "spread", before, self.indices(value, before, mean))
        self.integrate(tally, div(subtract(value, tally), mean))
        return tally

    def _gamma(self, value: Expr, before: Expr, shape: Expr, scale: Expr) -> Expr:
        """Return the value after a gamma delay: a mixture for the shape's fraction, then whole stages.

        A gamma variable of shape a < 1 is an exponential one times one that is beta(a, 1 - a).
        """
        self._require_positive(shape, "shape")
        self._require_positive(scale, "scale")
        whole = call("floor", shape)
        fraction = subtract(shape, whole)
        stages = self._stage_count(shape)
        too_large = f"the shape of this delay must stay below {stages + 1}, unless its default is raised"
        self.require(call("<=", whole, num(stages)), too_large)
        short: Expr = ZERO
        if fraction is not ZERO:
            part = self.counter("part", len(_MIXED_MEANS) - 1)
            parts = self._relaxing(value, before, mul(scale, self.table(_MIXED_MEANS[1:], part)))
            weights = self._mixture(_mixing_weights(_MIXED_MEANS)[1:], part, fraction)
            value = add(mul(subtract(ONE, total([part], weights)), value), total([part], mul(weights, parts)))
            # With no stage to follow, none may pass at once: a flow can read its own delayed past.
            short = total(
                [part], mul(self._mixture(_mixing_weights(_MIXED_MEANS[1:]), part, fraction), parts)
            )
        if not stages:
            return short
        stage = self.counter("stage", stages)
        chain = self.chain(value, before, stage, where(call("<=", stage, whole), div(ONE, scale)))
        if isinstance(whole, Num):
            return element((stage,), chain, (Sub(None, stages - 1),))
        return where(call("<", shape, ONE), short, total([stage], mul(call("==", stage, whole), chain)))

    def _stage_count(self, shape: Expr) -> int:
        largest = float(np.nan_to_num(values_of(self.model, shape)).max())
        if largest > limits.STAGES:
            message = f"the shape of this delay passes the limit of {limits.STAGES:,}"
            raise ModelError(message, self.span, "so narrow a delay is as good as a fixed one", code="limit")
        return max(0, int(largest)) if isinstance(shape, Num) else max(_FEWEST_STAGES, int(2 * largest))

    def _mixture(self, coefficients: Floats, part: Index, fraction: Expr) -> Ref:
        """Return the weights of the exponential delays that stand for a fraction of a gamma's shape."""
        power = self.counter("power", coefficients.shape[1])
        table = self.table(coefficients, part, power)
        weight: Expr = ZERO
        for position in reversed(range(coefficients.shape[1])):
            weight = add(element((power,), table, (Sub(None, position),)), mul(fraction, weight))
        return self.define("let", "weight", weight)

    def _lognormal(self, value: Expr, before: Expr, meanlog: Expr, sd: Expr) -> Expr:
        """Return the value after a lognormal delay, as a weighted sum of the stages of one chain."""
        low, high = lognormal.NARROWEST, lognormal.WIDEST
        self.require(call("<", call("abs", meanlog), num(700)), "the meanlog of a delay must be finite")
        self.require(
            every(call(">=", sd, num(low)), call("<=", sd, num(high))),
            f"a lognormal delay needs an sdlog from {low:g} to {high:g}; for a narrower one, use gamma",
        )
        stage = self.counter("stage", lognormal.STAGES)
        speed = self.define(
            "let", "speed", div(call("exp", mul(num(-1), meanlog)), lognormal.stage_mean(stage, sd))
        )
        chain = self.chain(value, before, stage, speed)
        if isinstance(sd, Num):
            weights = self.table(lognormal.weights(min(max(sd.value, low), high)), stage)
        else:
            weights = self._interpolated_weights(stage, sd)
        # Some weights are negative, but the delay of a value that never was negative must not be.
        least = total([stage], mul(call("abs", weights), call("min", chain, ZERO)))
        return call("max", total([stage], mul(weights, chain)), least)

    def _interpolated_weights(self, stage: Index, sd: Expr) -> Ref:
        """Return the stages' weights for an sd that is a param, by a cubic through four knots."""
        knots = lognormal.knots()
        knot = self.counter("knot", len(knots))
        table = self.table(np.array([lognormal.weights(math.exp(at)) for at in knots]).T, stage, knot)
        position = add(div(subtract(call("log", sd), num(knots[0])), num(lognormal.KNOT_SPACING)), ONE)
        distance = call("abs", subtract(position, knot))
        common = [subtract(distance, ONE), subtract(distance, num(2))]
        near = ratio([*common, add(distance, ONE)], [num(2)])
        far = where(call("<", distance, num(2)), ratio([*common, subtract(num(3), distance)], [num(6)]))
        share = self.define("let", "share", where(call("<", distance, ONE), near, far))
        return self.define("let", "weight", total([knot], mul(table, share)))

    def _uniform(self, value: Expr, before: Expr, low: Expr, high: Expr) -> Expr:
        """Return the value after a uniform delay, as the mean over a window of its shortest delay."""
        valid = every(call(">=", low, ZERO), call("<", low, high), call("<", high, num(1e300)))
        self.require(valid, "a uniform delay needs 0 <= low < high")
        if low is not ZERO:
            is_late = call(">", low, ZERO)
            value = where(is_late, Call("delay", (value, where(is_late, low, high), before)), value)
        width = subtract(high, low)
        elapsed = subtract(TIME, num(self.model.clock.start))
        from_before = mul(before, call("max", ZERO, subtract(width, elapsed)))
        return div(add(Call("incidence", (value, width)), from_before), width)
