"""What a fit of `observe` lines maximises: their log likelihood, plus the log density of walks' steps."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.lowering.walks import innovations, spread
from ...dsl.setting import Setting
from ...runtime.solvers.plan import Plans
from ..density.binding import Binding
from ..density.likelihood import Likelihood
from ..density.scoring import scored
from ..density.unknowns import free_walks, labels_of, overrides_of
from .descent import bounded_steps
from .free import Free

_STEP = 1e-4  # of a central difference, as a share of the coordinate
_DAMPINGS = np.array([0.0, 0.03, 1.0, 30.0])  # each try's, as multiples of the last that worked
_ROUNDS = 150


class Parabola(NamedTuple):
    height: Floats
    gradient: Floats
    precision: Floats  # the Fisher information, roughly


class Objective(Likelihood):
    """A point is the coordinates of `Free`, then the walks' levels."""

    def __init__(self, plans: Plans, setting: Setting, binding: Binding, free: Free, threads: int) -> None:
        walks = free_walks(setting, binding.end, [])
        super().__init__(plans, setting, binding, walks, threads)
        self.free = free
        self.names = [*free.names, *(label for walk in walks for label in labels_of(setting.model, walk))]
        self.levels = len(self.names) - len(free)
        self.standardising = np.zeros((self.levels, self.levels))  # takes the levels to standard normals
        self.constant = -0.5 * self.levels * math.log(2 * math.pi)
        for walk in walks:
            assert walk.walk
            read = {name for arg in walk.args for name in arg.names}
            values = spread(walk.walk, Constants(setting.model).evaluate(setting.overrides, read))
            sd, momentum, decay = (
                value.ravel()[walk.places[:: walk.steps] // walk.steps, None] for value in values
            )
            count = len(walk.places)
            rows = innovations(np.eye(count).reshape(-1, walk.steps, count), momentum, decay) / sd[:, None]
            self.standardising[walk.columns, walk.columns] = rows.reshape(count, count)
            self.constant -= walk.steps * float(np.log(np.abs(sd)).sum())

    def with_free(self, free: Free) -> Objective:
        """The same in other coordinates."""
        other = Objective(self.plans, self.setting, self.binding, free, self.threads)
        other.patient = self.patient
        return other

    def padded(self, points: Floats, level: float = 0.0) -> Floats:
        """The coordinates of `Free`, with each walk at one level."""
        return np.concatenate([points, np.full((*points.shape[:-1], self.levels), level)], axis=-1)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.padded(self.free.low, -np.inf), self.padded(self.free.high, np.inf)

    def overrides(self, values: Floats) -> Sequence[Override]:
        points, levels = np.split(values, [len(self.free)], axis=1)
        walks = overrides_of(self.setting.model, self.unknowns, levels)
        return [*self.setting.overrides, *self.free.overrides(self.free.values(points)), *walks]

    def _penalty(self, points: Floats) -> tuple[Floats, Floats]:
        normals = points[:, len(self.free) :] @ self.standardising.T
        return self.constant - 0.5 * (normals**2).sum(axis=1), -normals @ self.standardising

    def heights(self, points: Floats) -> Floats:
        return self(points) + self._penalty(points)[0]

    def parabola(self, points: Floats) -> Parabola:
        logged = self.padded(self.free.logged.astype(float), 1) > 0
        steps = _STEP * np.where(logged, 1, np.maximum(np.abs(points), 0.01))
        low, high = self.bounds
        near = scored(
            self.binding,
            self.arguments,
            points,
            ((points - steps).clip(low), (points + steps).clip(max=high)),
        )
        penalty, penalty_gradient = self._penalty(points)
        first = len(self.free)
        gradient = (near.jacobian * near.score[:, None]).sum(axis=2)
        gradient[:, first:] += penalty_gradient
        precision = (near.jacobian * near.information[:, None]) @ near.jacobian.transpose(0, 2, 1)
        precision[:, first:, first:] += self.standardising.T @ self.standardising
        return Parabola(
            near.pointwise.sum(axis=1) + penalty, gradient, np.nan_to_num(precision, posinf=0, neginf=0)
        )


class Ascent(NamedTuple):
    """Starts, each with bounds of its own."""

    points: Floats
    low: Floats
    high: Floats
    settled: float  # a rise that is too small to go on for


class Tops(NamedTuple):
    points: Floats
    heights: Floats
    converged: np.ndarray


@np.errstate(all="ignore")
def ascend(objective: Objective, ascent: Ascent, progress: Callable[[int], None] | None = None) -> Tops:
    """Fisher scoring with Levenberg-Marquardt damping, within bounds, from all starts at once."""
    points = ascent.points.copy()
    count, size = points.shape
    low, high = (np.broadcast_to(bound, points.shape) for bound in (ascent.low, ascent.high))
    heights = objective.heights(points)
    damping = np.ones(count)
    stalls = np.zeros(count, dtype=int)
    live = np.flatnonzero(np.isfinite(heights))
    for _ in range(_ROUNDS):
        if not len(live):
            break
        parabola = objective.parabola(points[live])
        tries = len(_DAMPINGS)
        ridge = 1e-10 * parabola.precision * np.eye(size) + 1e-12 * np.eye(size)
        damped = (parabola.precision + ridge)[:, None] + np.multiply.outer(
            np.outer(damping[live], _DAMPINGS), np.eye(size)
        )
        here, gradient, least, most = (
            rows.repeat(tries, axis=0) for rows in (points[live], parabola.gradient, low[live], high[live])
        )
        steps = bounded_steps(here, -gradient, damped.reshape(-1, size, size), least, most)
        steps /= np.maximum((np.abs(steps) / (2 + np.abs(here))).max(axis=1, keepdims=True), 1)
        tried = np.stack([(here + share * steps).clip(least, most) for share in (1.0, 0.3)], axis=1)
        tried = tried.reshape(len(live), -1, size)
        reached = objective.heights(tried.reshape(-1, size)).reshape(len(live), -1)

        best = reached.argmax(axis=1)
        rise = reached.max(axis=1) - heights[live]
        better = rise > 0
        points[live[better]] = tried[better, best[better]]
        heights[live[better]] += rise[better]
        factor = np.where(better, np.maximum(_DAMPINGS[best // 2], _DAMPINGS[1]), 1e3)
        damping[live] = (damping[live] * factor).clip(1e-4, 1e15)
        promised = 0.5 * (steps * gradient).sum(axis=1)[::tries]
        stalls[live] = np.where(rise > ascent.settled, 0, stalls[live] + 1 + 3 * (promised < ascent.settled))
        live = live[stalls[live] < 4]
        if progress:
            progress(count - len(live))
    return Tops(points, heights, stalls >= 4)


def walk_params(objective: Objective, point: Floats) -> dict[str, Floats]:
    """Each walk's levels as (*strata, step), under the name that it goes by."""
    levels = point[len(objective.free) :, None]
    return {
        walk.walk.label: walk.whole(levels[walk.columns])[..., 0] for walk in objective.unknowns if walk.walk
    }
