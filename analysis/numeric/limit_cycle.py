"""A disease-free state that is a cycle of its own, as that of predator and prey."""

from __future__ import annotations

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock, Model
from ...grammar.errors import EpigenError, RunError
from .background import Background
from .disease_free import DiseaseFree, uninfected_start
from .infection import Infection
from .orbit import MOST_STATES, Collocation, Orbit
from .period_grid import even_grid
from .periodic import GIVE_THE_STATE, Infected, Periodic, refined
from .rate_structure import Dependences
from .states import positions
from .steady_state import growth_rates
from .subsystem import Solver, subsystem
from .tolerances import NEGLIGIBLE, TINY
from .vector_field import VectorField

_STEPS = 64
_SAMPLES = 3000
_TRIES = 3  # each runs four times as long as the last


class Interactions:
    """Species that act on one another with nobody infected. `model` has time frozen."""

    def __init__(self, model: Model, infection: Infection, values: Evaluator, solver: Solver | None) -> None:
        self.model = model
        self._values = values
        self._solver = solver
        self._infected = Infected(model, infection)
        self._start = uninfected_start(model, infection, values)[:, 0]
        self._background = Background(model, infection, values, self._start)
        self._field = VectorField(model, values, self._background.flows, self._background.names)

    @staticmethod
    def possible(model: Model, infection: Infection) -> bool:
        """Tell whether the uninfected could cycle, which needs a rate that is more than linear."""
        present = [name for name in model.offsets if name not in infection.absent]
        if model.disease_free or not 1 < len(positions(model, present)) <= MOST_STATES:
            return False
        dependences = Dependences(model)
        for flow in model.flows:
            if all(end is None or end.name in present for end in (flow.source, flow.target)):
                dependence = dependences.of(flow.rate)
                if (
                    dependence.degree > 1
                    and len((dependence.raising | dependence.lowering) & set(present)) > 1
                ):
                    return True
        return False

    def _eigenvalues(self, y: Floats) -> Floats:
        """Return the eigenvalues at `y`, over the states that hold anybody there or at the start."""
        present = (y + self._start)[self._field.positions] > 0
        jacobian = self._field.at(self._values, self.model.clock.start, y).jacobians()[0]
        return np.linalg.eigvals(np.nan_to_num(jacobian[np.ix_(present, present)]))

    def _attracts(self, y: Floats) -> bool:
        """Tell whether an equilibrium is stable."""
        eigenvalues = self._eigenvalues(y)
        growth = growth_rates(eigenvalues, self.model.clock)
        return bool(growth.max(initial=0) <= NEGLIGIBLE * np.abs(eigenvalues).max(initial=0))

    def _refusal(self) -> RunError:
        """Return the error for a model that settles nowhere."""
        return RunError(
            "without infection, the model settles to no steady state and to no cycle, so R0 is not defined",
            self._background.flows[0].span,
            GIVE_THE_STATE,
            code="threshold",
        )

    @np.errstate(all="ignore")
    def attractor(self, frozen: DiseaseFree, like: Periodic | None = None) -> DiseaseFree | Periodic:
        """Return the state or the cycle that the model reaches from its start.

        `frozen` is the state that the steady-state solver found, and `like` the cycle at nearby values.
        """
        if like is not None and like.orbit is not None:
            return self._on_cycle(like.orbit._replace(grid=like.grid._replace(values=self._values)))
        at_rest = frozen.origin == "equilibrium"
        if not self._background.flows or (at_rest and self._attracts(frozen.y)):
            return frozen
        if not at_rest and (self._background.proportional.all() or frozen.origin == "shares"):
            return frozen
        if self._solver is None or self.model.clock.discrete:
            if at_rest:
                raise self._refusal()
            return frozen
        reached = self._by_running(self._solver, frozen.y)
        if reached is None and at_rest:
            raise self._refusal()
        return reached or frozen

    def _by_running(self, solver: Solver, near: Floats) -> DiseaseFree | Periodic | None:
        """Run the model for ever longer, and return the state or cycle that it nears, or None."""
        eigenvalues = self._eigenvalues(near)
        speeds = np.abs(eigenvalues[eigenvalues.imag != 0] if eigenvalues.imag.any() else eigenvalues)
        if not speeds.any():
            return None
        span = 20 * 2 * np.pi / speeds[speeds > NEGLIGIBLE * speeds.max()].min()
        start = self.model.clock.start
        y = self._start
        for _ in range(_TRIES):
            times = start + np.linspace(span / 2, span, _SAMPLES)
            model = subsystem(
                self.model, self._values, self._background.flows, y, Clock(start, start + span, span)
            )
            try:
                states = np.maximum(solver(model, times), 0)
            except EpigenError:  # it grows without bound
                return None
            y = states[-1]
            if any(y[home].sum() < 1e-30 * y.sum() for home in self._background.hosts):
                return None
            rest = Background(self.model, self._infected.infection, self._values, y).equilibrium()
            guess = self._last_cycle(times, states[:, self._field.positions])
            if (
                rest is not None
                and self._attracts(rest)
                and (guess is None or self._collocation().solve(guess) is None)
            ):
                return DiseaseFree(rest, "equilibrium", self._background.flows)
            if guess is not None and self._collocation().solve(guess) is not None:
                return self._refined(guess)
            span *= 4
        return None

    def _last_cycle(self, times: Floats, x: Floats) -> Orbit | None:
        """Return the last cycle of a run as a guess, or None if the run does not oscillate.

        It goes from the last upward crossing of a level back to the crossing at which the state was most
        alike.
        """
        swings = np.ptp(x, axis=0) / np.maximum(x.max(axis=0), TINY)
        signal = x[:, swings.argmax()] - x[:, swings.argmax()].mean()
        rising = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
        if swings.max() < 1e-5 or len(rising) < 3:
            return None
        crossings = times[rising] - signal[rising] / np.diff(signal)[rising] * (times[1] - times[0])

        def at(moments: Floats) -> Floats:
            return np.stack([np.interp(moments, times, column) for column in x.T], axis=-1)

        distances = (np.abs(at(crossings[:-1]) - at(crossings[-1:])) / (np.ptp(x, axis=0) + TINY)).max(axis=1)
        first = crossings[np.flatnonzero(distances <= distances.min() + 0.05)[-1]]
        start = self.model.clock.start
        grid = even_grid(self._values, start, crossings[-1] - first, 2 * _STEPS)
        stages = at(grid.nodes - start + first)
        return Orbit.resting(grid, stages[-1, -1])._replace(stages=stages)

    def _collocation(self) -> Collocation:
        return Collocation(
            self._field, (), self._start, np.zeros((0, len(self._field.positions))), autonomous=True
        )

    def _refined(self, guess: Orbit) -> Periodic:
        """Solve for the cycle on ever finer grids, until its R0 settles."""

        def attempt(factor: int, last: Periodic | None) -> Periodic:
            orbit = last.orbit if last and last.orbit else guess
            steps = 2 * _STEPS * factor
            return self._on_cycle(
                orbit.on(even_grid(self._values, orbit.grid.edges[0], orbit.grid.period, steps))
            )

        return refined(attempt, len(self._infected.places), discrete=False)

    def _on_cycle(self, guess: Orbit) -> Periodic:
        """Solve for the cycle near a guess, and linearise the infected along it."""
        collocation = self._collocation()
        orbit = collocation.solve(guess)
        if orbit is None:
            raise self._refusal()
        mean = collocation.whole(orbit.grid.mean(orbit.stages))[:, 0]
        return self._infected.on_orbit(collocation, orbit, DiseaseFree(mean, "cycle", self._background.flows))
