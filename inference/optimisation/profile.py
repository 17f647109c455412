"""Profile likelihood: moves each param away from its estimate, and fits the other unknowns again."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .uncertainty import Coordinates, Curvature

_MOST_STEPS = 40
_STRIDES = 5  # aimed at, from the estimate to the end of its confidence interval
_MOST_CHECKED = 100  # unknowns; past that, the check of the intervals would cost more than the fit
_TOO_GOOD = 0.7  # an interval is too narrow if the likelihood reaches only this share of its critical value

# Given starts and the column that is pinned in each, it returns the best points from there and their costs.
Refit = Callable[[Floats, Ints], tuple[Floats, Floats]]


class Profile(NamedTuple):
    """The profile of one number, and the confidence interval that it gives."""

    curve: Floats  # rows of a value and the rise in -2 log likelihood
    low: float
    high: float


def _sides(coordinates: Coordinates, local: Curvature) -> tuple[Ints, Floats]:
    """Return the column of each side of each param, lower then upper, and the direction that it takes.

    Along that direction the column changes by 1, and the others follow as the covariance predicts.
    """
    columns = np.arange(coordinates.space.param_size).repeat(2)
    directions = (local.covariance / np.diag(local.covariance)[:, None])[columns]
    unknown = (local.no_effect | np.diag(local.confounded))[columns] | np.isnan(directions).any(axis=1)
    directions[unknown] = np.eye(len(local.point))[columns[unknown]]
    directions[::2] *= -1
    return columns, directions


@np.errstate(all="ignore")
def too_narrow(refit: Refit, coordinates: Coordinates, local: Curvature) -> list[str]:
    """Return the params for which the fit is still clearly too good at an end of the confidence interval."""
    if len(local.point) > _MOST_CHECKED:
        return []
    columns, directions = _sides(coordinates, local)
    ends = (
        local.point + directions * (local.critical_value * np.sqrt(np.diag(local.covariance)))[columns, None]
    )
    checked = ((coordinates.low < ends) & (ends < coordinates.high))[range(len(ends)), columns]
    # Where the data have next to no noise, the rise at the end is lost in the solver's error.
    checked &= (~local.no_effect & ~np.diag(local.confounded) & (local.inflation > 0.1))[columns]
    if not checked.any():
        return []
    columns = columns[checked]
    _, costs = refit(ends[checked].clip(coordinates.low, coordinates.high), columns)
    rises = 2 * (costs - local.cost) / local.inflation[columns]
    narrow = columns[rises < (_TOO_GOOD * local.critical_value) ** 2]
    return [coordinates.space.labels[at] for at in np.unique(narrow)]


@np.errstate(all="ignore")
def profiles(
    refit: Refit, coordinates: Coordinates, local: Curvature, first_step: float
) -> dict[str, Profile]:
    """Return the profile of each param, with its rise scaled to the noise as the standard errors are.

    Both sides of every param advance together, by steps that suit the rise so far, from `first_step` at most.
    """
    columns, directions = _sides(coordinates, local)
    critical = local.critical_value
    stride = critical / _STRIDES
    steps = np.minimum(stride * np.sqrt(np.diag(local.covariance)), first_step)[columns]
    steps[np.diag(local.confounded)[columns]] = first_step
    bounds = np.column_stack([coordinates.low, coordinates.high]).ravel()[: len(columns)]
    inflation = local.inflation[columns]
    ends = np.where(inflation > 0, bounds, local.point[columns])  # an exact fit has no interval

    points = np.tile(local.point, (len(columns), 1))
    roots = np.zeros(len(columns))  # of each side's last rise, which grow evenly where the cost is quadratic
    paths = [[(local.point[column], 0.0)] for column in columns]
    live = np.flatnonzero((steps > 0) & (local.point[columns] != ends) & np.isfinite(critical))
    for _ in range(_MOST_STEPS):
        if not len(live):
            break
        starts = (points[live] + directions[live] * steps[live, None]).clip(coordinates.low, coordinates.high)
        reached, costs = refit(starts, columns[live])
        for side, point, rise in zip(live, reached, 2 * (costs - local.cost) / inflation[live], strict=True):
            root = np.sqrt(max(rise, 0))
            before, after = points[side, columns[side]], point[columns[side]]
            steps[side] *= np.clip(stride / abs(root - roots[side]), 0.2, 2.5)
            if root - roots[side] < 2.5 * stride:  # or it tries again with a shorter step
                if roots[side] < critical <= root:
                    ends[side] = np.interp(critical, [roots[side], root], [before, after])
                if after != before:
                    directions[side] = (point - points[side]) / abs(after - before)
                points[side] = point
                roots[side] = root
                paths[side].append((after, rise))
        live = live[(roots[live] < 1.1 * critical) & (points[live, columns[live]] != bounds[live])]

    by_name = {}
    for at in columns[::2]:
        curve = np.array(paths[2 * at][:0:-1] + paths[2 * at + 1])
        curve[:, 0] = coordinates.values(curve[:, :1] + 0 * local.point)[:, at]
        low, high = coordinates.values(ends[2 * at : 2 * at + 2, None] + 0 * local.point)[:, at].tolist()
        by_name[coordinates.space.labels[at]] = Profile(curve, low, high)
    return by_name
