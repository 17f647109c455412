"""The numerical test for models with events, delays or switches: the rank of the sensitivities of runs."""

from __future__ import annotations

import decimal
from collections.abc import Callable, Sequence

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError
from .fields import Blind, Real

Observe = Callable[[Floats], Floats]  # from the unknowns to the observed means, as (time, series)
_POINTS = 3
_NUDGE = 1e-3  # relative; the differences are of fourth order, so their error is near that of the solver
_ROUGH = 1e-4  # a time whose sensitivities are less sure than this lies at a jump, and is left out
_MARGIN = 10  # how far above the error of the differences a singular value must be, to count
_LEAST_ERROR = 1e-10


def _sensitivities(observe: Observe, point: Floats) -> tuple[Floats, float]:
    """Return the derivatives of the observations in the unknowns' logarithms, and a bound on their error.

    Each series is scaled by its largest value. The error is the gap between two Richardson extrapolations.
    """
    sizes = np.abs(observe(point)).max(axis=0)
    fine, coarse = [], []
    for unit in np.eye(len(point)):
        slopes = [
            (observe(point * np.exp(step * unit)) - observe(point * np.exp(-step * unit))) / (2 * step)
            for step in _NUDGE * np.array([1, 2, 4])
        ]
        scaled = [(slope / np.where(sizes > 0, sizes, 1)).ravel() for slope in slopes]
        fine.append((4 * scaled[0] - scaled[1]) / 3)
        coarse.append((4 * scaled[1] - scaled[2]) / 3)
    matrix = np.array(fine).T
    errors = matrix - np.array(coarse).T
    kept = np.abs(errors).max(axis=1) < _ROUGH
    error = np.linalg.norm(errors[kept], 2) if kept.any() else 0
    return matrix[kept], float(error) + _LEAST_ERROR * np.sqrt(len(matrix))


def _blind(observe: Observe, point: Floats) -> Blind:
    matrix, error = _sensitivities(observe, point)
    _, singular, directions = np.linalg.svd(
        np.vstack([matrix, np.zeros((len(point), len(point)))]), full_matrices=False
    )
    rank = int((singular > _MARGIN * error).sum())
    # The error turns a direction by about its size over the gap to the least singular value that counts.
    tolerance = float(np.clip(_MARGIN * error / singular[rank - 1], 1e-6, 1e-3)) if rank else 1e-6
    as_decimals = [list(map(decimal.Decimal, row)) for row in (point.tolist(), *directions[rank:].tolist())]
    return Blind(Real(tolerance), as_decimals[0], as_decimals[1:])


def blind_directions(observe: Observe, near: Sequence[float]) -> list[Blind]:
    """Return the directions that change no observation, from a few points near the unknowns' own values.

    Only the points at which the most can be determined are kept, since the rank falls only by chance.
    """
    random = np.random.default_rng(0)
    found = []
    for attempt in range(_POINTS):
        point = np.where(near, near, 0.1) * random.uniform(0.8, 0.99, len(near))
        try:
            found.append(_blind(observe, point))
        except EpigenError:
            if attempt == _POINTS - 1 and not found:
                raise
        if found and not found[-1].directions:
            break
    fewest = min(len(blind.directions) for blind in found)
    return [blind for blind in found if len(blind.directions) == fewest]
