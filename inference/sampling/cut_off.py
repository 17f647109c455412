"""Says so where a posterior ends at values that the solver cannot run, and not where its density ends."""

from __future__ import annotations

import math

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic
from ..density.density import LogDensity
from ..density.likelihood import Likelihood

_PROBES = 200  # draws from which to look further out
_REACH = 0.5  # how much further from their centre
_HALVINGS = 5  # of the way from a draw to a failure, to find the edge
_STEEP_FALL = 2.0  # where the log density falls by more on the way, the edge cuts off next to nothing
_LEAST_SHARE = 0.01  # of the probes that must meet an edge


def _unsolved(density: LogDensity, points: Floats) -> np.ndarray:
    return np.asarray(np.isnan(density.arguments(points)).all(axis=(0, 2)))


def cut_off(density: LogDensity, plain: Likelihood, points: Floats) -> list[Diagnostic]:
    """Return a warning if runs fail just beyond some draws, where the density is still high.

    `plain` is the likelihood by the ordinary solvers, which say why a run failed. Values that the model
    forbids, as by a `require`, are no failure.
    """
    draws = points[:: math.ceil(len(points) / _PROBES)]
    beyond = draws + _REACH * (draws - np.median(draws, axis=0))
    lost = np.isneginf(density(beyond)) & np.isfinite(density.priors.log_density(beyond))
    if lost.any():
        lost[lost] = _unsolved(density, beyond[lost])
    if lost.mean() < _LEAST_SHARE:
        return []
    inside, outside = draws[lost], beyond[lost]
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        failed = _unsolved(density, middle)[:, None]
        inside, outside = np.where(failed, inside, middle), np.where(failed, middle, outside)
    high = density(inside) > density(draws[lost]) - _STEEP_FALL
    if high.sum() < _LEAST_SHARE * len(draws):
        return []

    plain.patient = True
    plain.arguments(density.priors.values(beyond[lost][high][:4]))
    if plain.refusal and not plain.failure:
        return []
    reason = plain.failure or "the model is so stiff there that the solver gives up"
    message = f"the solver fails just beyond the draws, so part of the posterior is cut off: {reason}"
    return [
        Diagnostic(message, None, "mend that, or give priors that exclude those values", "warning", "solver")
    ]
