"""The levels of a random walk, and the normal steps behind them.

Arrays are (*strata, step, run). `sd`, `momentum` and `decay` are numbers or arrays (*strata, run).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..evaluation.evaluate import Evaluator
from ..evaluation.overrides import Override
from ..ir.arrays import Floats
from ..ir.model import Model, Walk
from ..ir.walks import step_labels, steps_within


def step_count(model: Model, walk: Walk, end: float) -> int:
    """Return how many steps the walk has taken by that time."""
    return steps_within(end - model.clock.first_output, walk.step)


def covering(model: Model, end: float) -> Model:
    """Return the model with room for its walks up to `end`. Past its room, a walk stays at its last level."""
    wider = {}
    for walk in model.walks:
        dim = model.dims_of(walk.name)[-1]
        if step_count(model, walk, end) > len(model.dims[dim]):
            wider[dim] = step_labels(end - model.clock.first_output, walk.step, walk.span)
    return replace(model, dims={**model.dims, **wider}) if wider else model


def spread(walk: Walk, evaluator: Evaluator) -> tuple[Floats, Floats, Floats]:
    """Return the walk's sd, momentum and decay, from an evaluator that holds the params in them."""
    sd, momentum, decay = (evaluator.over(argument, walk.indices) for argument in walk.arguments)
    return sd, momentum, decay


def _for_each_step(value: Floats | float) -> Floats:
    return np.atleast_1d(value)[..., None, :]


def _accumulated(terms: Floats, carried: Floats | float) -> Floats:
    """Return the sequence in which each item is its term plus `carried` times the item before."""
    sequence = terms + np.zeros_like(_for_each_step(carried))
    if np.all(carried == 1):
        return np.cumsum(sequence, axis=-2)
    if np.any(carried):
        for at in range(1, sequence.shape[-2]):
            sequence[..., at, :] += carried * sequence[..., at - 1, :]
    return sequence


def _differenced(sequence: Floats, carried: Floats | float) -> Floats:
    """Return the terms from which `_accumulated` makes this sequence."""
    before = np.zeros_like(sequence)
    before[..., 1:, :] = sequence[..., :-1, :]
    return sequence - _for_each_step(carried) * before


def levels(
    normals: Floats,
    sd: Floats | float,
    momentum: Floats | float,
    decay: Floats | float = 0.0,
    known: Floats | None = None,
) -> Floats:
    """Return the levels that standard normal numbers lead to, after any levels that are `known`."""
    shocks = normals * _for_each_step(sd)
    if known is not None:
        earlier = innovations(known, momentum, decay)
        runs = max(earlier.shape[-1], shocks.shape[-1])
        both = [np.broadcast_to(part, (*part.shape[:-1], runs)) for part in (earlier, shocks)]
        shocks = np.concatenate(both, axis=-2)
    path = _accumulated(_accumulated(shocks, momentum), 1 - decay)
    if known is not None:
        path[..., : known.shape[-2], :] = known  # exactly, not as rounded on the way
    return path


def innovations(levels: Floats, momentum: Floats | float, decay: Floats | float = 0.0) -> Floats:
    """Return the random part of each step. These are independent, and normal with mean 0 and the walk's sd.

    The map is linear, and its transpose is the same map with the steps in reverse order.
    """
    return _differenced(_differenced(levels, 1 - decay), momentum)


def padded(model: Model, walk: Walk, levels: Floats) -> Override:
    """Return the levels as a value of the walk's param, with the last one repeated to fill its room."""
    room = model.shape(walk.name)[-1]
    count = levels.shape[-2]
    if count > room:
        raise ValueError(f"{count} levels do not fit the walk's room of {room}: call covering() first")
    widths = [(0, 0)] * (levels.ndim - 2) + [(0, room - count), (0, 0)]
    return Override(walk.name, (), np.pad(levels, widths, "edge" if count else "constant"))
