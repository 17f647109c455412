"""`init equilibrium`: the stable endemic state or periodic orbit for each run's params, as its start."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...analysis.numeric.forcing import Forcing, common_period, may_repeat
from ...analysis.numeric.infection import find_infection
from ...analysis.numeric.steady_state import endemic_states, growth_rates
from ...analysis.numeric.tolerances import NEGLIGIBLE
from ...codegen.program.kernel import Kernel
from ...codegen.program.packing import pack
from ...codegen.program.program import Program
from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.algebra import call, mul, num, subtract, where
from ...dsl.ir.arrays import Floats, Ints, stored
from ...dsl.ir.model import Event, Model
from ...dsl.lowering import lower, lower_rates, stage_counts
from ...dsl.lowering.events import lower_events
from ...dsl.lowering.starts import settling_part
from ...grammar import limits
from ...grammar.errors import Diagnostic, ModelError
from .equilibrium_orbits import LONGEST_CYCLE, PeriodMap, periodic_orbit

_WARM_UP = "give initial conditions and a warm-up instead, as in: time 0 to 3650 days warmup 80 years"
_NO_REST = "this model comes to no rest with these params, so it has no equilibrium to start from"
_DIES_OUT = "the infection dies out with these params, so there is no endemic state to start from"
_UNSTABLE = "the endemic state is unstable with these params, so the model does not settle on it"
_NO_ORBIT = f"no stable endemic orbit of up to {LONGEST_CYCLE} periods was found with these params"
_NO_PERIOD = "the cycles in this model have no common period, so it has no periodic orbit"
_CELLS = 2_000_000  # of the Jacobians that are held at once
_AVERAGED_TIMES = 24
_EXTRA_PEOPLE = 0.02, 2.0  # shares of everybody, spread over all states to begin the first and second search


class Solvable(Protocol):
    """The part of a plan that the search for an equilibrium needs."""

    program: Program

    def kernel(self, p: Floats, index: Ints) -> Kernel: ...


class Start(NamedTuple):
    """The equilibria of some runs, as their initial conditions."""

    overrides: list[Override]  # those given, and then the initial conditions
    faults: list[tuple[Any, Diagnostic]]  # which runs have no equilibrium, and why


def _linearised(
    kernels: Sequence[Kernel], times: Sequence[float], runs: Ints, states: Floats
) -> tuple[Floats, Floats]:
    """Return the net rates and the Jacobians of some runs, as their means over `times`."""
    size = states.shape[1]
    rates = np.empty((len(times), len(runs), size))
    columns = np.empty((len(times), len(runs), size, size))
    for moment, t in enumerate(times):
        for row, run in enumerate(runs.tolist()):
            rates[moment, row] = kernels[run].rhs(t, states[row])
            kernels[run].jacobian(t, states[row], columns[moment, row])
    return rates.mean(axis=0), columns.mean(axis=0).transpose(0, 2, 1)


class Equilibria:
    """Finds the state that `init equilibrium` starts a model from, for any values of its params."""

    def __init__(
        self, checked: Model, overrides: Sequence[Override], plan: Callable[[Model], Solvable]
    ) -> None:
        """`overrides` only give the numbers of stages. `plan` makes a lowered model ready to run."""
        stages = stage_counts(checked, overrides)
        self.span = checked.equilibrium_start
        self.model = settling_part(lower_rates(checked, stages)[0])
        if self.model.state_size > limits.EQUILIBRIUM_STATES:
            message = f"an equilibrium is sought for at most {limits.EQUILIBRIUM_STATES:,} states"
            raise ModelError(message, self.span, _WARM_UP, code="limit")
        self._make_plan = plan
        self._plans: dict[Hashable, Solvable] = {}
        self._still = replace(self.model, events=())
        self._constants = Constants(self._still)
        self._infected = self._infected_positions(lower(checked, stages, steady=True))

    def _infected_positions(self, steady: Model) -> Ints:
        """Return the places of the infected states, or of all if the model has no infection."""
        defaults = self._constants.evaluate(()).values
        totals = {name: float(stored(defaults[name]).sum()) for name in self.model.offsets}
        try:
            names = find_infection(steady, totals).infected
        except ModelError:
            names = ()
        positions = np.arange(self.model.state_size)
        parts = [positions[self.model.offsets[name]] for name in names if name in self.model.offsets]
        return np.concatenate(parts) if parts else positions

    def _plan(self, model: Model) -> Solvable:
        """Return the plan that runs a variant of the model, which is made once."""
        definitions = (quantity.expr for quantity in model.quantities.values())
        key = (*definitions, *(flow.rate for flow in model.flows), *model.events)
        if key not in self._plans:
            self._plans[key] = self._make_plan(lower_events(model))
        return self._plans[key]

    def start(self, overrides: Sequence[Override]) -> Start:
        """Return each run's start: its endemic state, or under periodic rates its orbit's."""
        values = self._constants.evaluate(overrides)
        runs = max(stored(value).shape[-1] for value in values.values.values())
        initial = np.broadcast_to(self._constants.start(values).T, (runs, self.model.state_size))
        states = initial.copy()
        failures = np.full(runs, "", dtype=object)
        constant = np.ones(runs, dtype=bool)
        if may_repeat(self._still, self.model.events):
            for run in range(runs):
                forcing = Forcing(self._still, values.one_run(run), self.model.events)
                orbit = self._orbit(forcing, overrides, run, initial[run])
                constant[run] = orbit is None
                if isinstance(orbit, str):
                    failures[run] = orbit
                elif orbit is not None:
                    states[run] = orbit
        kernel = self._kernels(self._plan(self._still), overrides)[1] if constant.any() else None
        chunk = max(1, _CELLS // self.model.state_size**2)
        for rows in np.array_split(np.flatnonzero(constant), max(1, -(-int(constant.sum()) // chunk))):
            if kernel:
                kernels = list(map(kernel, rows.tolist()))
                states[rows], failures[rows] = self._steady(kernels, [self.model.clock.start], initial[rows])
        starts = [
            Override(name, (), states[:, part].T.reshape(*self.model.shape(name), runs))
            for name, part in self.model.offsets.items()
        ]
        faults = [
            (failures == why, Diagnostic(why, self.span, _WARM_UP, code="solver"))
            for why in sorted(set(failures) - {""})
        ]
        return Start([*overrides, *starts], faults)

    @staticmethod
    def _kernels(plan: Solvable, overrides: Sequence[Override]) -> tuple[Evaluator, Callable[[int], Kernel]]:
        """Return the plan's constants, and a function that makes a new kernel for a run."""
        constants = plan.program.constants.evaluate(overrides)
        packed = pack(plan.program, constants)
        return constants, lambda run: plan.kernel(packed.of_run(run), packed.index)

    def _steady(
        self, kernels: Sequence[Kernel], times: Sequence[float], initial: Floats
    ) -> tuple[Floats, NDArray[np.object_]]:
        """Return each run's stable endemic state, and the reason for each run that has none."""
        states = initial.copy()
        failures = np.full(len(initial), _NO_REST, dtype=object)
        has_switches = any(name.startswith("switch#") for name in self.model.quantities)
        for extra in _EXTRA_PEOPLE:
            runs = np.flatnonzero(failures != "")
            if not len(runs):
                break
            equations = functools.partial(_linearised, [kernels[run] for run in runs.tolist()], times)
            found = endemic_states(equations, initial[runs], extra, has_switches)
            rows = np.flatnonzero(np.isfinite(found).all(axis=1))
            eigenvalues = np.linalg.eigvals(np.nan_to_num(equations(rows, found[rows])[1]))
            growth = growth_rates(eigenvalues, self.model.clock).max(axis=1)
            verdicts = np.where(growth <= 0.1 * NEGLIGIBLE * np.abs(eigenvalues).max(axis=1), "", _UNSTABLE)
            is_endemic = found[rows][:, self._infected].any(axis=1)
            failures[runs[rows]] = np.where(is_endemic, verdicts, _DIES_OUT).tolist()
            settled = failures[runs] == ""
            states[runs[settled]] = found[settled]
        return states, failures

    def _orbit(
        self, forcing: Forcing, overrides: Sequence[Override], run: int, initial: Floats
    ) -> Floats | str | None:
        """Return the start of one run's periodic orbit, or why it has none, or None if nothing repeats."""
        clock = self.model.clock
        periods = forcing.periods(flow.rate for flow in forcing.model.flows)
        periods += [period for pulse in forcing.pulses for period in pulse.periods]
        if not periods:
            return None
        events = tuple(self._endless(pulse.event) for pulse in forcing.pulses)
        plan = self._plan(replace(forcing.model, events=events, inputs=self.model.inputs))
        own = [o._replace(value=Evaluator({}, {"": o.value}).one_run(run).values[""]) for o in overrides]
        constants, kernel = self._kernels(plan, own)
        period = common_period(constants, periods, clock.every if clock.discrete else None)
        if period is None:
            return None
        if not period.exact:
            return _NO_PERIOD
        end = clock.start + period.length
        advance = PeriodMap(plan.program, lambda: kernel(0), plan.program.stops.times(constants, end)[0])
        times = clock.start + (np.arange(_AVERAGED_TIMES) + 0.5) / _AVERAGED_TIMES * period.length
        averaged, failure = self._steady([kernel(0)], times.tolist(), initial[None])
        guess = averaged[0]
        if failure[0]:  # as when only the events move people on
            guess[self._infected] += 1e-6 * (initial.sum() or 1.0) / len(self._infected)

        def is_endemic(state: Floats) -> bool:
            return bool(state[self._infected].sum() > 1e-90 * state.sum())

        orbit = periodic_orbit(advance, guess, initial, is_endemic)
        return _NO_ORBIT if orbit is None else orbit

    def _endless(self, event: Event) -> Event:
        """Return a repeating event as one that never stops.

        One that first fires a whole period after the start is moved to the end of the period before.
        """
        if event.every is None:
            return event
        is_later = call(">", event.trigger, num(self.model.clock.start))
        first = subtract(event.trigger, where(is_later, mul(num(1e-9), event.every)))
        return replace(event, trigger=first, until=None)
