"""The log likelihood near some points as a quadratic, for Fisher scoring.

The arguments of each cell's density are differenced in each coordinate. With their Fisher information, that
gives a curvature which is never negative, at the cost of one run for each coordinate.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from .binding import Binding, Group, own_arguments
from .families import IDENTITY

_STEP = 1e-4  # of a forward difference
_WIDE_STEP = 1e-2  # of a second difference


class Scored(NamedTuple):
    """A *term* is one argument of one cell's density, on the scale of its link."""

    args: Floats  # (argument, run, cell)
    pointwise: Floats  # (run, cell)
    score: Floats  # (run, term): the derivative of the log likelihood
    information: Floats  # (run, term)


def term_cells(binding: Binding) -> np.ndarray:
    """Return the cell of each term."""
    cells = np.arange(binding.size)
    return np.concatenate([cells[group.cells] for group in binding.groups for _ in group.observation.args])


def noise_terms(binding: Binding) -> np.ndarray:
    """Return whether each term sets a dispersion."""
    return np.concatenate(
        [
            np.full(len(group.end), position == group.family.noise)
            for group in binding.groups
            for position in range(len(group.observation.args))
        ]
    )


@np.errstate(all="ignore")
def information(binding: Binding, args: Floats) -> Floats:
    """Return the Fisher information in each term, as (run, term)."""
    terms: list[Floats] = []
    for group in binding.groups:
        checked = group.family.checked(*own_arguments(group, args))
        terms += group.family.information(np.maximum(group.low, group.family.least), *checked)
    return np.concatenate(terms, axis=-1)


@np.errstate(all="ignore")
def linked(binding: Binding, args: Floats) -> Floats:
    """Return the terms of some arguments, as (..., term)."""
    terms: list[Floats] = []
    for group in binding.groups:
        own = own_arguments(group, args)
        terms += [link.forward(arg) for link, arg in zip(group.family.links, own, strict=True)]
    return np.concatenate(terms, axis=-1)


def _finite(array: Floats) -> Floats:
    return np.where(np.isfinite(array), array, 0.0)


def _shifted(group: Group, own: list[Floats], position: int, step: float) -> list[Floats]:
    """Return a density's arguments with one moved along its link's scale, or for a normal's mean by sds."""
    link = group.family.links[position]
    moved = link.back(link.forward(own[position]) + step * (own[1] if link is IDENTITY else 1))
    return [*own[:position], moved, *own[position + 1 :]]


def _range_information(group: Group, own: list[Floats], position: int) -> Floats:
    """Return the curvature of each range's log chance, which is less than that of a value within it."""
    ranges = group.low < group.high
    own = [arg[..., ranges] for arg in own]
    sides = np.stack([_shifted(group, own, position, step) for step in (-_WIDE_STEP, 0, _WIDE_STEP)], axis=1)
    below, at, above = group.family.log_cells(group.low[ranges], group.high[ranges], list(sides))
    step = _WIDE_STEP * (own[1] if group.family.links[position] is IDENTITY else 1)
    return np.asarray((2 * at - below - above) / step**2)


@np.errstate(all="ignore")
def information_slopes(binding: Binding, args: Floats, variances: Floats) -> Floats:
    """Return how each dispersion term changes the sum of its cell's information times these variances."""
    noise = noise_terms(binding)
    noisier = args.copy()
    for group in binding.groups:
        if (position := group.family.noise) is not None:
            noisier[position, ..., group.cells] = _shifted(
                group, own_arguments(group, args), position, _STEP
            )[position]
    changes = (
        _finite((information(binding, noisier) - information(binding, args)) / _STEP) * variances * ~noise
    )
    cells = term_cells(binding)
    return np.asarray(np.array([np.bincount(cells, change)[cells] for change in changes]) * noise)


@np.errstate(all="ignore")
def scored(binding: Binding, args: Floats) -> Scored:
    """Return the log likelihood of some arguments, with its slope and curvature in each term."""
    scores = [
        score
        for group in binding.groups
        for score in group.family.scores(group.low, group.high, own_arguments(group, args))
    ]
    curvature = information(binding, args)
    first = 0
    for group in binding.groups:
        ranges = np.flatnonzero(group.low < group.high)
        for position in range(len(group.observation.args)):
            if len(ranges) and position != group.family.noise:
                of_ranges = _range_information(group, own_arguments(group, args), position)
                curvature[:, first + ranges] = np.fmin(of_ranges.clip(0), curvature[:, first + ranges])
            first += len(group.end)
    return Scored(
        args, binding.log_density(args), _finite(np.concatenate(scores, axis=-1)), _finite(curvature)
    )


@np.errstate(all="ignore")
def differenced(
    binding: Binding, arguments: Callable[[Floats], Floats], points: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    """Return the arguments at some points, and the terms' derivatives as (run, direction, term).

    They are forward differences of `arguments`. Where a shifted run fails, the derivative counts as 0.
    """
    size = points.shape[1]
    tried = points[:, None] + np.vstack([np.zeros(size), _STEP * directions])
    every = arguments(tried.reshape(-1, size)).reshape(3, *tried.shape[:2], -1)
    terms = linked(binding, every)
    return every[:, :, 0].copy(), _finite((terms[:, 1:] - terms[:, :1]) / _STEP)
