"""The infected on a periodic disease-free orbit: finds the orbit, and refines its grid until R0 settles."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.ir.expr import Expr
from ...dsl.ir.model import Clock, Flow, Model
from ...grammar.errors import RunError, warn
from .background import Background
from .constructs import R0
from .disease_free import DiseaseFree, uninfected_start
from .floquet import Jump, Monodromy, magnus_weights
from .forcing import Forcing, Period, common_period
from .infection import Infection, source_of, target_of
from .next_generation import Generation, other_flows, switches_with_infection, with_trace
from .orbit import MOST_STATES, Collocation, Orbit, OrbitMethod, stable_orbit
from .period_grid import PeriodGrid, Revalue, Timetable
from .states import Matrix, positions, read_by
from .subsystem import Solver, subsystem
from .switches import switches_of
from .tolerances import NEGLIGIBLE, TINY
from .vector_field import VectorField

_DENSE_STATES = 100
_MOST_CELLS = 30_000_000  # steps, times the square of the states
_MOST_STEPS = 50_000
_BURN_INS = 0, 2, 30  # periods that are run before each search for the orbit
GIVE_THE_STATE = "give the disease-free sizes with 'disease_free' lines"


class Path(NamedTuple):
    """The disease-free states along a period, as (state, run).

    One run stands for all if they are constant.
    """

    at_nodes: Floats
    at_firings: Floats
    mean: Floats


class Periodic(NamedTuple):
    """The infection linearised along a periodic disease-free state."""

    state: DiseaseFree  # the mean over the period
    generation: Generation  # with F and V averaged
    monodromy: Monodromy
    infected: Infected
    grid: PeriodGrid
    path: Path
    orbit: Orbit | None  # None where the disease-free state stands still
    exact: bool = True  # whether all the cycles fit the period


class Infected:
    """F and V along an orbit."""

    def __init__(self, model: Model, infection: Infection) -> None:
        self.model = model
        self.infection = infection
        self.groups = [infection.infections, other_flows(model, infection)]
        self.places = positions(model, infection.infected)
        self.dense = len(self.places) <= _DENSE_STATES
        self._switches = switches_with_infection(model, infection)

    def _sparse(
        self, values: Evaluator, t: float, y: Floats, groups: Sequence[Sequence[Flow]]
    ) -> list[Matrix]:
        """Return each group's Jacobian among the infected, as sparse matrices."""
        there = Linearisation(self.model, values, t, y, [flow for group in groups for flow in group])
        jacobians = there.jacobians(groups, self.infection.infected)
        return [jacobian[self.places][:, self.places] for jacobian in jacobians]

    def _exponents(self, grid: PeriodGrid, y: Floats) -> list[Matrix]:
        """Return the parts that F and -V have in each exponent of the Magnus method."""
        weights = magnus_weights(grid)
        times = grid.nodes.ravel()
        size = len(self.places)
        if self.dense:
            fields = (
                VectorField(self.model, grid.values, flows, self.infection.infected) for flows in self.groups
            )
            samples = (field.at(grid.values, times, y).jacobians() for field in fields)
            stacks = (
                np.einsum("kfs,ksij->kfij", weights, s.reshape(*grid.nodes.shape, size, size))
                for s in samples
            )
            return [stack.reshape(-1, size, size) for stack in stacks]
        exponents: list[list[Matrix]] = [[], []]
        for step, nodes in enumerate(np.arange(len(times)).reshape(grid.nodes.shape)):
            at_nodes = [
                self._sparse(grid.values.one_run(node), times[node], y[:, node % y.shape[1]], self.groups)
                for node in nodes
            ]
            for parts, matrices in zip(exponents, zip(*at_nodes, strict=True), strict=True):
                parts += [sum(w * m for w, m in zip(mix, matrices, strict=True)) for mix in weights[step]]
        return exponents

    def _trace(self, y: Floats) -> Floats:
        """Return the trace of infection to add to a state, which is 0 unless a condition needs it."""
        return with_trace(self.model, self.infection, y) - y if self._switches else np.zeros(len(y))

    def monodromy(self, grid: PeriodGrid, path: Path) -> Monodromy:
        """Return the linear map of all the infected states over one period of the path."""
        trace = self._trace(path.mean)
        jumps = []
        for number, (step, move, values) in enumerate(grid.firings):
            if {source_of(move), target_of(move)}.isdisjoint(self.infection.infected):
                continue
            state = path.at_firings[:, number % path.at_firings.shape[1]] + trace
            (change,) = self._sparse(values, grid.edges[step], state, [[move]])
            infects = bool(move.source) and source_of(move) not in self.infection.infected
            jumps.append(Jump(step, change.toarray() if self.dense else change, infects))
        new, moves = self._exponents(grid, path.at_nodes + trace[:, None])
        return Monodromy(grid, new, moves, jumps, 1.0)

    def along(self, grid: PeriodGrid, path: Path, state: DiseaseFree, orbit: Orbit | None) -> Periodic:
        """Linearise the infection along a path of disease-free states."""
        whole = self.monodromy(grid, path)
        flows = [flow for group in self.groups for flow in group]
        near = state.y + self._trace(state.y)
        there = Linearisation(self.model, grid.values.one_run(0), self.model.clock.start, near, flows)
        generation = Generation(there, self.infection, state.y, matrices=whole.averages())
        kept = np.searchsorted(self.places, generation.kept)
        monodromy = whole.restricted(grid, kept, generation.value)
        return Periodic(state, generation, monodromy, self, grid, path, orbit)

    def on_orbit(self, collocation: Collocation, orbit: Orbit, state: DiseaseFree) -> Periodic:
        """Linearise the infection along an orbit that collocation has found."""
        at_nodes, at_firings = (np.maximum(collocation.whole(x), 0) for x in (orbit.stages, orbit.before))
        return self.along(orbit.grid, Path(at_nodes, at_firings, state.y), state, orbit)


def refined(attempt: Callable[[int, Periodic | None], Periodic], size: int, discrete: bool) -> Periodic:
    """Double the steps until R0 changes no more. `attempt` takes their factor, and the last result."""
    tolerance = 1e-6 if size <= _DENSE_STATES else 1e-4  # that of the finer of the two is 16 times less
    factor = 1
    coarse = attempt(factor, None)
    while not discrete:
        factor *= 2
        fine = attempt(factor, coarse)
        values = coarse.monodromy.value, fine.monodromy.value
        steps = len(fine.grid.widths)
        if math.isclose(*values, rel_tol=tolerance):
            return fine
        if 2 * steps > min(_MOST_STEPS, _MOST_CELLS / min(size, 300) ** 2):
            if not math.isclose(*values, rel_tol=1e-3):
                message = f"R0 is only known roughly: it is {values[0]:.5g} with half of the {steps:,} steps"
                warn(message, hint="the rates are very fast for so long a period", code="threshold")
            return fine
        coarse = fine
    return coarse


class Forced:
    """A model with periodic rates or repeating events."""

    def __init__(
        self, forcing: Forcing, infection: Infection, values: Evaluator, solver: Solver | None
    ) -> None:
        """`infection` is over the flows of `forcing.model`."""
        self.forcing = forcing
        self.model = model = forcing.model
        self.infection = infection
        self._solver = solver
        self._infected = Infected(model, infection)
        values = forcing.completed(values)
        start = uninfected_start(model, infection, values)[:, 0]
        longest = common_period(values, self._periods(model.flows, forcing.moves))
        times = model.clock.start + (longest.length if longest else 0) * np.arange(7) * (5**0.5 - 2)
        self._background = Background(model, infection, values, start, forcing.moves, times.tolist())
        if model.disease_free:
            self._background.flows = []
        infected_flows = [flow for group in self._infected.groups for flow in group]
        moves = [
            move
            for move in forcing.moves
            if move in self._background.flows
            or not {source_of(move), target_of(move)}.isdisjoint(infection.infected)
        ]
        self._flows = [flow for flow in self._background.flows if flow not in forcing.moves]
        self._watched = [*infected_flows, *self._flows]
        read = read_by(model, [*self._watched, *moves])
        self.pulses = [
            pulse
            for pulse in forcing.pulses
            if pulse.move in moves or (pulse.change and pulse.change.target.name in read)
        ]
        self.periods = self._periods(self._watched, moves)
        own_moves = [move for move in moves if move in self._background.flows]
        self.moves_the_uninfected = bool(self._periods(self._flows, own_moves))

    def _periods(self, flows: Sequence[Flow], moves: Sequence[Flow]) -> list[Expr]:
        """Return the lengths of the cycles that act on these flows and moves."""
        read = read_by(self.model, [*flows, *moves])
        periods = self.forcing.periods(flow.rate for flow in flows)
        for pulse in self.forcing.pulses:
            if pulse.move in moves or (pulse.change and pulse.change.target.name in read):
                periods += pulse.periods
        return periods

    def period(self, values: Evaluator) -> Period | None:
        """Return the shortest period with which everything that matters to R0 repeats, or None."""
        clock = self.model.clock
        period = common_period(values, self.periods, clock.every if clock.discrete else None)
        if period is None or clock.discrete:
            return period
        turns = [period.length / 2 / values.over(each) for pulse in self.pulses for each in pulse.periods]
        if self.forcing.changed or not all(np.allclose(count, count.round()) for count in turns):
            return period
        # The square of a sine, or its size, comes round twice as often as the sine.
        field = VectorField(
            self.model, values, [*self._watched, *filter(None, (p.move for p in self.pulses))], []
        )
        random = np.random.default_rng(0)
        y = random.uniform(1, 2, self.model.state_size)
        times = clock.start + period.length * random.uniform(
            0, 0.5, 1 + 20_000_000 // max(len(field.flow_numbers), 10_000)
        )
        early, late = (field.at(values, times + shift, y).amounts() for shift in (0, period.length / 2))
        if np.ptp(early, axis=1).any() and np.allclose(
            early, late, rtol=NEGLIGIBLE, atol=1e-12 * np.abs(early).max()
        ):
            return period._replace(length=period.length / 2, shortest=min(period.shortest, period.length / 2))
        return period

    @np.errstate(all="ignore")
    def solve(self, revalue: Revalue, frozen: DiseaseFree, like: Periodic | None = None) -> Periodic | None:
        """Linearise the infection over the period, or return None if nothing repeats at these values.

        `frozen` is the disease-free state if time stood still. `like` is the result for nearby values.
        """

        def completed(overrides: Sequence[Override]) -> Evaluator:
            return self.forcing.completed(revalue(overrides))

        period = self.period(completed(()))
        if period is None:
            return None
        timetable = Timetable(self.model, self._watched, self.pulses, completed, period)
        counts = timetable.counts(16 if self._infected.dense else 8)
        if counts.sum() > _MOST_STEPS:
            message = f"the rates only repeat after {period.length:.6g}, too long for R0 to be worked out"
            raise RunError(message, hint="use periods that divide one another", code="limit")

        def attempt(factor: int, last: Periodic | None) -> Periodic:
            result = self._on(timetable.grid(counts * factor), frozen, last)
            return result._replace(exact=period.exact)

        if like is not None and len(like.grid.counts) == len(counts):
            return self._on(timetable.grid(like.grid.counts), frozen, like)
        return refined(attempt, len(self._infected.places), self.model.clock.discrete)

    def _on(self, grid: PeriodGrid, frozen: DiseaseFree, last: Periodic | None) -> Periodic:
        """Find the disease-free orbit on one grid, and linearise the infection along it."""
        state = frozen
        if self.moves_the_uninfected:
            start = uninfected_start(self.model, self.infection, grid.values.one_run(0))[:, 0]
            if last is None or last.orbit is not None:
                collocation = self._collocation(grid, start)
                orbit = self._orbit(collocation, grid, frozen, last and last.orbit)
                if orbit is not None:
                    return self._infected.on_orbit(collocation, orbit, self._state(collocation, orbit))
            receiving = dict.fromkeys(target_of(flow) for flow in self._background.flows if flow.source)
            filling = [name for name in receiving if name and name not in self.infection.homes.values()]
            state = DiseaseFree(start, "unsettled", filling=filling)
        y = state.y[:, None]
        return self._infected.along(grid, Path(y, y, state.y), state, None)

    def _state(self, collocation: Collocation, orbit: Orbit) -> DiseaseFree:
        """Describe an orbit by its mean state and its rate of growth."""
        mean = collocation.whole(orbit.grid.mean(orbit.stages))[:, 0]
        rates = np.unique((orbit.growth * orbit.grid.period).round(8))
        growth = float(orbit.growth[0]) if len(rates) == 1 and rates[0] else None
        return DiseaseFree(
            mean, "orbit", self._background.flows, left_out=self._background.left_out, growth=growth
        )

    def _collocation(self, grid: PeriodGrid, start: Floats) -> Collocation:
        """Set up the equations of the disease-free orbit."""
        background = self._background
        if len(positions(self.model, background.names)) > MOST_STATES:
            message = f"a periodic disease-free state is sought over up to {MOST_STATES} states"
            raise RunError(message, background.flows[0].span, GIVE_THE_STATE, code="limit")
        values = grid.values.one_run(0)
        field = VectorField(self.model, values, self._flows, background.names)
        moves = [
            VectorField(self.model, values, [move], background.names)
            for move in background.flows
            if move in self.forcing.moves
        ]
        return Collocation(field, moves, start, background.unbounded)

    def _orbit(
        self, collocation: Collocation, grid: PeriodGrid, frozen: DiseaseFree, last: Orbit | None
    ) -> Orbit | None:
        """Return the disease-free orbit, or None if the susceptible run out.

        They do under pulses of a vaccine with no births and no waning.
        """
        free = collocation.field.positions
        populations = len(collocation.populations)
        guess = last.on(grid) if last else Orbit.resting(grid, frozen.y[free], populations)

        def run_on(_: Orbit, periods: int) -> Orbit | None:
            return self._solver and self._after_burn_in(collocation, grid, self._solver, periods)

        keeps_people = functools.partial(self._keeps_people, collocation)
        orbit = stable_orbit(OrbitMethod(collocation.solve, run_on, keeps_people), guess, _BURN_INS)
        if orbit is None and self._background.has_switches:
            span = switches_of(self._background.ramped)[0].span
            raise R0.refusal("a switch that turns within the disease-free cycle", span, GIVE_THE_STATE)
        if orbit is None:
            raise RunError(
                "without infection, the model does not settle into its rates' period, so R0 is not defined",
                self._background.flows[0].span,
                GIVE_THE_STATE,
                code="threshold",
            )
        return orbit if self._keeps_people(collocation, orbit) else None

    def _keeps_people(self, collocation: Collocation, orbit: Orbit) -> bool:
        """Tell whether an orbit still has susceptibles, and people in every stratum."""
        mean = collocation.whole(orbit.grid.mean(orbit.stages))[:, 0]
        if (
            len(collocation.populations)
            and orbit.growth.any()
            and self._background.loses_a_stratum(np.maximum(mean, 0), 1e-6)
        ):
            return False
        return all(mean[home].sum() > 1e-7 * mean.sum() for home in self._background.hosts)

    def _after_burn_in(
        self, collocation: Collocation, grid: PeriodGrid, solver: Solver, periods: int
    ) -> Orbit:
        """Run the model for some periods, and return the next one as a guess."""
        old = self.model.clock
        shift = periods * grid.period
        clock = Clock(
            old.start, grid.edges[-1] + shift, old.every if old.discrete else grid.period / 16, old.discrete
        )
        events = [p.event for p in self.pulses if p.change or p.move in self._background.flows]
        model = subsystem(self.model, grid.values.one_run(0), self._flows, collocation.rest, clock, events)
        states = solver(model, grid.nodes.ravel() + shift)[:, collocation.field.positions]
        for population in collocation.populations.astype(bool):
            size = collocation.rest[collocation.field.positions][population].sum()
            states[:, population] *= size / np.maximum(states[:, population].sum(axis=1, keepdims=True), TINY)
        stages = states.reshape(*grid.nodes.shape, -1)
        before = stages[[firing.step - 1 for firing in grid.firings], -1]
        return Orbit(grid, stages[-1, -1], stages, before, np.zeros(len(collocation.populations)))
