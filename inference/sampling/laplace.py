"""Draws from the nested Laplace approximation of a posterior.

The outer columns are drawn from their marginal, which is traced along each of its principal axes so that it
keeps its skew. The inner columns are normal given those, and each draw is then corrected for the curvature of
the model, as in Bardsley, Solonen, Haario and Laine, "Randomize-then-optimize".
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, ModelError, RunError
from ..density.density import LogDensity
from ..density.marginal import Anchor, Conditional, Marginal, pooled_scale
from ..density.scoring import linked
from . import convergence
from .record import LAPLACE
from .stepping import Draws

CHAINS = 4  # the draws are independent, and are laid out as chains only for the sake of their shape
_TAIL = 7.0  # an axis is traced until the log marginal has fallen this far
_STRIDE = 1.35  # from one point on an axis to the next, in sds of a normal that falls as far
_MOST_STRIDES = 8
_MOST_RELINEARISED = 8  # outer columns, for the model to be linearised again at each point on their axes
_FEWEST_OUTER_DRAWS = 125  # each is shared by several draws of the inner columns, which then share a factor
_OUTER_NUMBERS = 50_000  # a model with few unknowns has this many divided by their number
_MOST_CORRECTIONS = 6
_CLOSE = 0.03  # a correction's mean square for each unknown, in sds, under which it is the last
_CHECKED = 400  # draws whose log density is found, unless some of them have none
_POOR = 0.25  # how far the log density of a typical draw may fall short of the normal's, for each unknown
_MOST_IMPOSSIBLE = 0.02  # the share of the draws that may have no density
_HINT = "leave out the method, to sample the posterior itself"


def refuse_unsuitable(density: LogDensity) -> None:
    if param := pooled_scale(density):
        message = (
            f"the Laplace approximation cannot estimate how much '{param.name}' varies between its strata"
        )
        raise ModelError(
            message, param.span, f"give its prior a fixed spread, or {_HINT}", code="unsupported"
        )


def _along_axis(marginal: Marginal, axis: Floats, top: float) -> tuple[Floats, Floats]:
    """Return distances along an axis, both ways from the anchor, and the log marginal at each less `top`."""
    centre = marginal.anchor.points[:, marginal.outer]
    traced = {0.0: 0.0}
    for sign in (1, -1):
        anchor: Anchor = marginal.anchor
        distance, depth, stride = 0.0, 0.0, _STRIDE
        for _ in range(_MOST_STRIDES):
            outer_values = centre + sign * (distance + stride) * axis
            moved = marginal.moved(anchor, outer_values) if len(axis) <= _MOST_RELINEARISED else anchor
            level = float(marginal.conditional(moved, outer_values).log_marginal[0]) - top
            if not level > -4 * _TAIL:  # a cliff, which shorter strides will trace
                stride /= 2
                continue
            anchor, distance = moved, distance + stride
            traced[sign * distance] = level
            if level < max(traced.values()) - _TAIL:
                break
            deeper = math.sqrt(max(-2 * level, 0))
            stride *= min(max(_STRIDE / max(deeper - depth, 1e-3), 0.5), 2)
            depth = deeper
    distances = np.array(sorted(traced))
    return distances, np.array([traced[distance] for distance in distances])


def _interpolated(knots: Floats, levels: Floats, grid: Floats) -> Floats:
    """Blend the parabolas through each three neighbouring knots, which is exact for a normal's log density.

    A spline would do as well, but scipy's take longer to import than a small model takes to approximate.
    """
    blend = np.zeros(len(grid))
    for middle in range(1, len(knots) - 1):
        three = slice(middle - 1, middle + 2)
        weight = np.interp(grid, knots[1:-1], np.arange(1, len(knots) - 1) == middle)
        blend += weight * np.polyval(np.polyfit(knots[three], levels[three], 2), grid)
    return blend


def _outer_draws(marginal: Marginal, curvature: Floats, rng: Generator, count: int) -> Floats:
    """Return a Latin hypercube from the product of the marginal's profiles along its principal axes."""
    draws = np.repeat(marginal.anchor.points[:, marginal.outer], count, axis=0)
    top = float(marginal.log_marginal(draws[:1])[0])
    spectrum, vectors = np.linalg.eigh(curvature)
    for axis in vectors.T / np.sqrt(spectrum)[:, None]:
        distances, levels = _along_axis(marginal, axis, top)
        if len(distances) < 3:
            raise RunError(
                "the posterior is too rough for the Laplace approximation", hint=_HINT, code="solver"
            )
        grid = np.linspace(distances[0], distances[-1], 400)
        heights = np.exp(_interpolated(distances, levels, grid) - levels.max())
        shares = np.concatenate([[0], np.cumsum(heights[1:] + heights[:-1])])
        quantiles = (rng.permutation(count) + 0.5) / count
        draws += np.interp(quantiles * shares[-1], shares, grid)[:, None] * axis
    return draws


@np.errstate(all="ignore")
def _corrected(marginal: Marginal, given: Conditional, straight: Floats) -> Floats:
    """Move each draw until the model predicts what the linearised model did, as far as the data care.

    Draws are (outer draw, inner draw, coordinate). Growth is exponential, so without this a draw would fit
    the data worse than the posterior's own do, and a forecast would begin from the wrong level. A draw at
    which the model fails becomes NaN.
    """
    density = marginal.density
    strata = density.strata
    sensitivity = marginal.anchor.sensitivity
    at_anchor = strata.gather(linked(density.binding, given.near.args)[:, None])
    weights = strata.gather(given.near.information[:, None])
    tried, best = straight.copy(), straight.copy()
    step = np.zeros(straight.shape)
    errors = np.full(straight.shape[:2], np.inf)
    live = np.ones(straight.shape[:2], dtype=bool)
    terms = np.zeros((*live.shape, given.near.score.shape[1]))
    for _ in range(_MOST_CORRECTIONS):
        terms[live] = linked(density.binding, density.arguments(tried[live]))
        bend = strata.gather(terms) - at_anchor - sensitivity.times(tried - given.points[:, None])
        wanted = straight - given.factor.solve(sensitivity.pull(weights * bend)) - tried
        error = given.precision.squared_lengths(wanted)
        closer = live & (error < errors)
        best[closer], step[closer], errors[closer] = tried[closer], wanted[closer], error[closer]
        step[~closer] /= 2
        tried = best + step
        done = closer & (error < _CLOSE * density.size)
        best[done] = tried[done]
        live &= ~done
        if not live.any():
            break
    best[~np.isfinite(errors)] = np.nan
    return best


def _doubts(shortfalls: Floats, impossible: float, size: int) -> list[Diagnostic]:
    """Return a warning if the posterior is far from normal.

    `shortfalls` say how far the log density of some draws lies below the one that the approximation promised.
    """
    if impossible > _MOST_IMPOSSIBLE:
        reason = f"{impossible:.0%} of its draws cannot explain the data, and were left out"
    elif np.quantile(shortfalls, 0.75) > 1 + _POOR * size:
        reason = "its draws fit the data far worse than they would if the posterior were normal"
    else:
        return []
    return [convergence.problem(f"the Laplace approximation is poor: {reason}", _HINT)]


def approximate(
    density: LogDensity, mode: Floats, count: int, rng: Generator, show: Callable[[float, str], None]
) -> Draws:
    """Return independent draws, given the mode of the posterior with its sds held."""
    show(0.2, "integrating over the walks and strata")
    marginal = Marginal(density, mode)
    curvature = marginal.maximise()
    count = CHAINS * math.ceil(max(count, _FEWEST_OUTER_DRAWS) / CHAINS)
    each = max(1, count // max(_FEWEST_OUTER_DRAWS, _OUTER_NUMBERS // density.size))
    outer_draws = _outer_draws(marginal, curvature, rng, math.ceil(count / each))

    order = rng.permutation(len(outer_draws) * each).reshape(-1, each)
    points = np.empty((order.size, density.size))
    promised = np.empty(order.size)
    inner = np.setdiff1d(np.arange(density.size), marginal.outer)
    for first in range(0, len(outer_draws), marginal.batch):
        show(0.4 + 0.5 * first / len(outer_draws), "drawing from the approximation")
        some = slice(first, first + marginal.batch)
        given = marginal.conditional(marginal.anchor, outer_draws[some])
        normals = rng.standard_normal((len(given.means), each, density.size))
        drawn = _corrected(marginal, given, given.means[:, None] + given.factor.coloured(normals))
        points[order[some]] = drawn
        at_mean = given.log_marginal + 0.5 * given.factor.log_determinants
        promised[order[some]] = at_mean[:, None] - 0.5 * (normals[..., inner] ** 2).sum(axis=2)

    checked = _CHECKED
    log_density = density(points[:checked])
    possible = np.all(np.isfinite(points), axis=1)
    if not np.isfinite(log_density).all():
        checked = len(points)
        log_density = density(points)
        possible = np.isfinite(log_density)
    if not possible.any():
        raise RunError("no draw of the Laplace approximation can explain the data", hint=_HINT, code="solver")
    problems = _doubts(
        (promised[:checked] - log_density)[possible[:checked]], 1 - possible.mean(), density.size
    )
    points[~possible] = points[rng.choice(np.flatnonzero(possible), (~possible).sum())]
    return Draws(points[:count].reshape(CHAINS, -1, density.size), {}, LAPLACE, problems)
