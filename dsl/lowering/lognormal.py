"""A lognormal delay as a weighted sum of the stages of one chain, in units of the delay's median.

The stages lengthen geometrically. The weights are a least-squares match to the distribution's Fourier
transform, with a ridge that keeps them near its own shape. The distribution function that results is within
1e-5 of the true one for an sd of the logarithm from 0.2 to 1, within 1e-4 from 0.15 to 1.5, and 2e-3 beyond.
"""

from __future__ import annotations

import functools

import numpy as np

from ..ir.algebra import add, call, div, mul, num, ratio, subtract
from ..ir.arrays import Floats
from ..ir.expr import ONE, Expr, Num

STAGES = 48
NARROWEST = 0.1
WIDEST = 2.0
KNOT_SPACING = 0.075  # in the logarithm of the sd


def stage_mean(stage: Expr, sd: Expr) -> Expr:
    """Return the mean time in a stage, counted from 1.

    The constants were tuned for accuracy with no very short stage.
    """
    growth = ratio([num(6 / (STAGES - 1)), sd], [add(ONE, mul(num(0.05), sd))])
    reach = ratio([num(5), sd, sd], [add(sd, num(0.12)), add(ONE, mul(num(0.06), sd))])
    first = div(subtract(call("exp", growth), ONE), subtract(call("exp", mul(num(STAGES), growth)), ONE))
    return mul(first, call("exp", add(reach, mul(growth, subtract(stage, ONE)))))


def _transform(frequencies: Floats, sd: float) -> Floats:
    """Return the Fourier transform of the lognormal density with median 1.

    It uses the trapezoid rule, on a path that is shifted off the real line so that it hardly oscillates.
    """
    spacing = 0.1
    normal = np.arange(-9, 9.01, spacing) - 2.5j * np.tanh(np.pi / (5 * sd))
    integrand = np.exp(-1j * np.outer(frequencies, np.exp(sd * normal)) - normal**2 / 2)
    return np.asarray(integrand.sum(axis=1) * spacing / np.sqrt(2 * np.pi))


@functools.cache
def weights(sd: float) -> Floats:
    """Return the weight of each stage, for that sd of the logarithm."""
    folded = [stage_mean(num(stage), num(sd)) for stage in (1, 2)]
    first, second = (mean.value for mean in folded if isinstance(mean, Num))
    means = first * (second / first) ** np.arange(STAGES)
    elapsed = np.cumsum(means)
    shape = np.exp(-0.25 * (np.log(elapsed) / sd) ** 2) * means / elapsed
    shape /= shape.sum()
    frequencies = np.geomspace(0.02 / elapsed[-1], 30 / first, 100)
    importance = 1 / np.hypot(1, frequencies * sd)
    stages = np.cumprod(1 / (1 + 1j * np.outer(frequencies, means)), axis=1) * shape * importance[:, None]
    target = _transform(frequencies, sd) * importance
    design = np.vstack([stages.real, stages.imag, 100 * shape, 1e-6 * np.eye(STAGES)])
    wanted = np.concatenate([target.real, target.imag, [100], np.zeros(STAGES)])
    solution: Floats = shape * np.linalg.lstsq(design, wanted, rcond=None)[0]
    solution /= solution.sum()
    return solution


def knots() -> Floats:
    """Return the logarithms of the sds at which weights are tabulated, with two to spare at each end."""
    return np.arange(np.log(NARROWEST) - 2 * KNOT_SPACING, np.log(WIDEST) + 3 * KNOT_SPACING, KNOT_SPACING)
