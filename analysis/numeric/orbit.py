"""The search for a stable periodic orbit, and collocation, which finds the disease-free one.

An endemic orbit has troughs too deep for collocation, so the runtime finds it by shooting. Both methods go
through `stable_orbit`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...dsl.ir.arrays import Floats
from .period_grid import PeriodGrid
from .tolerances import NEGLIGIBLE
from .vector_field import VectorField

MOST_STATES = 300
NEWTON_STEPS = 25  # on an orbit, by when the method has converged if it ever will
_Guess = TypeVar("_Guess")


@dataclass
class OrbitMethod(Generic[_Guess]):
    """A way to find periodic orbits, in whatever form it holds them."""

    solve: Callable[[_Guess], _Guess | None]  # the stable orbit near a guess, or None
    run_on: Callable[[_Guess, int], _Guess | None]  # a better guess, from a run of so many periods
    is_wanted: Callable[[_Guess], bool]


def stable_orbit(method: OrbitMethod[_Guess], guess: _Guess, burn_ins: Sequence[int]) -> _Guess | None:
    """Return the first stable orbit that is wanted, or failing that any other, or None.

    Newton's method needs a close guess, so each search follows a longer run, of the periods in `burn_ins`.
    """
    found = None
    for periods in burn_ins:
        closer = method.run_on(guess, periods) if periods else guess
        if closer is None:
            break
        guess = closer
        orbit = method.solve(guess)
        if orbit is not None:
            found = orbit
            if method.is_wanted(orbit):
                break
    return found


class Orbit(NamedTuple):
    """A periodic solution, sampled on a grid, over the states of a vector field."""

    grid: PeriodGrid
    start: Floats  # before any event at the start of the period
    stages: Floats  # (step, stage, state)
    before: Floats  # (firing, state)
    growth: Floats  # the mean rate of each population with no steady size, which the states leave out
    multiplier: float = 0.0  # the largest of Floquet's; the orbit attracts if none is above 1

    @staticmethod
    def resting(grid: PeriodGrid, x: Floats, populations: int = 0) -> Orbit:
        """Return the orbit that stays at the state `x`, as a first guess."""
        stages = np.broadcast_to(x, (*grid.nodes.shape, len(x)))
        return Orbit(grid, x, stages, np.tile(x, (len(grid.firings), 1)), np.zeros(populations))

    def on(self, grid: PeriodGrid) -> Orbit:
        """Return this orbit interpolated onto another grid of about the same period, as a guess."""
        old, new = (((g.nodes - g.edges[0]) / g.period).ravel() for g in (self.grid, grid))
        columns = self.stages.reshape(len(old), -1).T
        stages = np.array([np.interp(new, old, column) for column in columns]).T
        before = (
            self.before if len(self.before) == len(grid.firings) else Orbit.resting(grid, self.start).before
        )
        return self._replace(grid=grid, stages=stages.reshape(*grid.nodes.shape, -1), before=before)


class Collocation:
    """Newton's method on the Runge-Kutta equations of a whole period at once.

    `field` has the flows and `moves` the events that act with nobody infected. All other states stay as in
    `rest`. Each row of `populations` marks a population whose size is free: it keeps that of `rest`, and its
    rate of growth is an unknown. For a limit cycle (`autonomous`), the period is one too.
    """

    def __init__(
        self,
        field: VectorField,
        moves: Sequence[VectorField],
        rest: Floats,
        populations: Floats,
        autonomous: bool = False,
    ) -> None:
        self.field = field
        self.moves = {move.flows[0]: move for move in moves}
        self.rest = rest
        self.populations = populations
        self.autonomous = autonomous
        self.size = len(field.positions)

    def whole(self, x: Floats) -> Floats:
        """Return whole state vectors, as (state, run), from the field's states, as (..., state)."""
        x = x.reshape(-1, self.size)
        y = np.repeat(self.rest[:, None], len(x), axis=1)
        y[self.field.positions] = x.T
        return y

    def _steps(self, orbit: Orbit) -> tuple[Floats, Floats]:
        """Linearise each step, and return the maps to its stages and to its end.

        Each map is affine, and acts on (the step's start, the changes in the other unknowns, 1).
        """
        grid = orbit.grid
        steps, stages, size = orbit.stages.shape
        point = self.field.at(grid.values, grid.nodes.ravel(), self.whole(orbit.stages))
        growth = orbit.growth @ self.populations
        rates = point.rates().reshape(orbit.stages.shape) - growth * orbit.stages
        jacobians = point.jacobians().reshape(steps, stages, size, size) - np.diag(growth)
        columns = [-orbit.stages * population for population in self.populations]
        if self.autonomous:
            columns.append(rates)
        columns.append(rates - np.einsum("ksij,ksj->ksi", jacobians, orbit.stages))
        forcing = np.concatenate([np.zeros_like(jacobians), np.stack(columns, axis=-1)], axis=-1)

        widths = grid.widths[:, None, None]
        identity = np.eye(size, forcing.shape[-1])
        coupling = np.einsum("rs,ksij->krisj", grid.tableau.a, jacobians).reshape(steps, stages * size, -1)
        known = identity + widths[..., None] * np.einsum("rs,ksic->kric", grid.tableau.a, forcing)
        solved = np.linalg.solve(
            np.eye(stages * size) - widths * coupling, known.reshape(steps, stages * size, -1)
        )
        stage_maps = solved.reshape(known.shape)
        if grid.tableau.c[-1] == 1:
            return stage_maps, stage_maps[:, -1]
        derivatives = jacobians @ stage_maps + forcing
        return stage_maps, identity + widths * np.einsum("s,ksic->kic", grid.tableau.b, derivatives)

    def _round(self, orbit: Orbit, step_maps: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the maps from the period's start to each step, to each firing and to its end."""
        size = self.size
        current = np.eye(step_maps.shape[-1])
        starts = np.empty((len(step_maps), *current.shape))
        before = np.empty((len(orbit.before), size, len(current)))
        pending = list(enumerate(orbit.grid.firings))[::-1]
        for step, step_map in enumerate(step_maps):
            while pending and pending[-1][1].step == step:
                number, firing = pending.pop()
                before[number] = current[:size]
                if firing.move in self.moves:
                    x = orbit.before[number]
                    point = self.moves[firing.move].at(firing.values, orbit.grid.edges[step], self.whole(x))
                    jacobian = point.jacobians()[0]
                    current[:size] += jacobian @ current[:size]
                    current[:size, -1] += point.rates()[0] - jacobian @ x
            starts[step] = current
            current[:size] = step_map @ current
        return starts, before, current[:size]

    def _newton(self, orbit: Orbit) -> tuple[Orbit, float]:
        """Take one Newton step, and return the better orbit with the relative change in its period."""
        size = self.size
        stage_maps, step_maps = self._steps(orbit)
        starts, before, end = self._round(orbit, step_maps)
        monodromy = end[:, :size]
        constraints = list(self.populations)
        missing = list(self.populations @ (self.rest[self.field.positions] - orbit.start))
        if self.autonomous:  # the start stays in the plane across the orbit
            point = self.field.at(orbit.grid.values, orbit.grid.edges[0], self.whole(orbit.start))
            constraints.append(point.rates()[0])
            missing.append(0.0)
        # The small shift keeps any other conserved total as it is.
        system = np.zeros((size + len(constraints),) * 2)
        system[:size] = (1 + NEGLIGIBLE) * np.eye(size, len(system)) - end[:, :-1]
        system[size:, :size] = np.reshape(constraints, (-1, size))
        gap = monodromy @ orbit.start + end[:, -1] - orbit.start
        change = np.linalg.solve(system, np.concatenate([gap, missing]))
        unknowns = np.concatenate([orbit.start + change[:size], change[size:], [1.0]])

        stretch = float(np.clip(change[-1], -0.3, 0.3)) if self.autonomous else 0.0
        edges = orbit.grid.edges
        present = orbit.stages.any(axis=(0, 1))
        multipliers = np.linalg.eigvals(monodromy[np.ix_(present, present)])
        better = Orbit(
            grid=orbit.grid._replace(edges=edges + stretch * (edges - edges[0])),
            start=unknowns[:size],
            stages=np.einsum("ksic,kc->ksi", stage_maps, starts @ unknowns),
            before=before @ unknowns,
            growth=orbit.growth + change[size : size + len(self.populations)],
            multiplier=float(np.abs(multipliers).max(initial=0)),
        )
        return better, stretch

    @np.errstate(all="ignore")
    def solve(self, guess: Orbit) -> Orbit | None:
        """Return the orbit near a guess, or None if none attracts and has no negative people."""
        orbit = guess
        for _ in range(NEWTON_STEPS):
            try:
                better, stretch = self._newton(orbit)
            except np.linalg.LinAlgError:
                return None
            scale = np.abs(better.stages).max(axis=(0, 1))
            scale = scale + 1e-6 * scale.max()
            change = max(float((np.abs(better.stages - orbit.stages) / scale).max()), abs(stretch))
            orbit = better
            if change <= 1e-6:  # and Newton's method squares that
                positive = (orbit.stages >= -1e-3 * scale).all()
                return orbit if positive and orbit.multiplier <= 1 + 1e-3 else None
            if not np.isfinite(change):
                return None
        return None
