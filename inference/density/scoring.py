"""The log likelihood near some points as a quadratic, for Fisher scoring.

The arguments of each cell's density are differenced in each coordinate. With their Fisher information, that
gives a curvature which is never negative, at the cost of one run for each coordinate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from .binding import Binding, own_arguments

_STEP = 1e-4


class Scored(NamedTuple):
    """A *term* is one argument of one cell's density, on the scale of its link."""

    args: Floats  # (argument, run, cell)
    pointwise: Floats  # (run, cell)
    jacobian: Floats  # (run, coordinate, term)
    score: Floats  # (run, term): the derivative of the log likelihood
    information: Floats  # (run, term)


def term_cells(binding: Binding) -> np.ndarray:
    """The cell of each term."""
    cells = np.arange(binding.size)
    return np.concatenate([cells[group.cells] for group in binding.groups for _ in group.observation.args])


def noise_terms(binding: Binding) -> np.ndarray:
    """Whether each term sets a dispersion."""
    return np.concatenate(
        [
            np.full(len(group.end), position == group.family.noise)
            for group in binding.groups
            for position in range(len(group.observation.args))
        ]
    )


@np.errstate(all="ignore")
def information(binding: Binding, args: Floats) -> Floats:
    """Of each term, as (run, term)."""
    terms: list[Floats] = []
    for group in binding.groups:
        checked = group.family.checked(*own_arguments(group, args))
        terms += group.family.information(np.maximum(group.low, group.family.least), *checked)
    return np.concatenate(terms, axis=-1)


@np.errstate(all="ignore")
def linked(binding: Binding, args: Floats) -> Floats:
    """The terms, as (..., term)."""
    terms: list[Floats] = []
    for group in binding.groups:
        own = own_arguments(group, args)
        terms += [link.forward(arg) for link, arg in zip(group.family.links, own, strict=True)]
    return np.concatenate(terms, axis=-1)


def _finite(array: Floats) -> Floats:
    return np.where(np.isfinite(array), array, 0.0)


@np.errstate(all="ignore")
def scored(binding: Binding, arguments: Callable[[Floats], Floats], points: Floats) -> Scored:
    """Return the scores at these points, with a Jacobian by forward differences of `arguments`.

    Where a shifted run fails, the derivative counts as 0.
    """
    size = points.shape[1]
    tried = points[:, None] + np.vstack([np.zeros(size), _STEP * np.eye(size)])
    every = arguments(tried.reshape(-1, size)).reshape(3, *tried.shape[:2], -1)
    args = every[:, :, 0]
    scores = [
        score
        for group in binding.groups
        for score in group.family.scores(group.low, group.high, own_arguments(group, args))
    ]
    terms = linked(binding, every)
    return Scored(
        args=args,
        pointwise=binding.log_density(args),
        jacobian=_finite((terms[:, 1:] - terms[:, :1]) / _STEP),
        score=_finite(np.concatenate(scores, axis=-1)),
        information=_finite(information(binding, args)),
    )
