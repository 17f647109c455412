"""Iterated filtering, IF2: each particle carries params of its own, which take ever smaller random steps.

Ionides, Nguyen, Atchadé, Stoev and King, "Inference for dynamic and latent variable models via iterated,
perturbed Bayes maps".
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import followers
from ..filtering.bootstrap import draw_seeds
from ..filtering.estimator import Estimator
from ..filtering.layout import Arrays
from ..filtering.plan import FilterPlan

ITERATIONS = 40
_FIRST_SD = 0.5  # of all the steps of the first iteration together, in unconstrained coordinates
_LAST_SD = 0.03


class Start(NamedTuple):
    point: Floats
    initial: np.ndarray  # see `only_at_start`
    particles: int
    seed: np.random.SeedSequence


def only_at_start(plan: FilterPlan, names: Sequence[str]) -> np.ndarray:
    """Return which of these act on the initial conditions alone, so that later steps in them are noise."""
    program = plan.program
    read = {*program.given, *program.sparse, *program.stops.names}

    def is_initial(name: str) -> bool:
        forms = [
            other for other in plan.model.quantities if other.partition("#")[0] == name.partition("#")[0]
        ]
        return read.isdisjoint(followers(plan.model, forms) - program.constants.varying)

    return np.array([is_initial(name) and not plan.scheme.sparse for name in names])


def _resampled(log_weights: Floats, rng: Generator) -> Ints:
    cumulative = special.softmax(log_weights).cumsum()
    targets = (np.arange(len(cumulative)) + rng.random()) / len(cumulative)
    return np.asarray(np.searchsorted(cumulative, targets * cumulative[-1]))


def _pass(
    estimator: Estimator, arrays: Arrays, swarm: Floats, initial: np.ndarray, sd: float, rng: Generator
) -> Floats:
    """Return the swarm after one pass over the data, or after as much of it as any particle explains."""
    particle_filter = estimator.filter
    coordinates = estimator.coordinates
    particles = len(swarm)
    data_steps = particle_filter.tables.data_steps
    step_sd = sd / np.sqrt(len(data_steps))
    seeds = draw_seeds(rng, 1)
    first = 0
    for step in data_steps.tolist():
        moved = swarm + rng.standard_normal(swarm.shape) * np.where(initial, sd if first == 0 else 0, step_sd)
        batch = particle_filter.prepare(coordinates.overrides(coordinates.evaluate(moved)[0]), particles)
        if len(batch.refused) == particles:
            return swarm
        if batch.refused:  # those take the params of one that can run
            refused = list(batch.refused)
            moved[refused] = np.delete(moved, refused, axis=0)[0]
            batch = particle_filter.prepare(coordinates.overrides(coordinates.evaluate(moved)[0]), particles)
        own = arrays._replace(
            own_slots=batch.packed.slots,
            own_values=batch.packed.values,
            own_count=len(batch.packed.slots),
            first_step=first,
            last_step=step + 1,
        )
        filtered = particle_filter.advance(own, batch, seeds, estimator.threads)
        if filtered.failures or filtered.increments[0, step] == -np.inf:
            estimator.note(*filtered.failures.values())
            return swarm
        chosen = _resampled(arrays.weights[0, 0, :particles], rng)
        records = arrays.records[0, step % arrays.buffers]
        records[:] = records[chosen]
        swarm = moved[chosen]
        first = step + 1
    return swarm


def iterate(estimator: Estimator, start: Start, progress: Callable[[int], None] | None = None) -> Floats:
    """Run all the passes from one start, and return the last swarm as (particle, coordinate)."""
    rng = np.random.default_rng(start.seed)
    arrays = estimator.filter.allocate(1, start.particles, apart=False)
    swarm = np.tile(start.point, (start.particles, 1))
    for done, sd in enumerate(np.geomspace(_FIRST_SD, _LAST_SD, ITERATIONS)):
        if progress:
            progress(done)
        swarm = _pass(estimator, arrays, swarm, start.initial, sd, rng)
    return swarm
