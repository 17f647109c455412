"""R0 as the threshold of a model: chooses the definition that fits, and checks the result."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, RunError
from .constant_folding import with_constant_lets
from .constructs import R0
from .delay_chains import delays, extrapolated, has_delays, in_stages, refuse_delayed_recovery, with_transit
from .disease_free import DiseaseFree, disease_free
from .floquet import Monodromy
from .forcing import Forcing
from .history import Past, refuse_later_triggers, temporary_flows, with_triggers_fired
from .infection import Infection, Strain
from .limit_cycle import Interactions
from .next_generation import Generation, other_flows, switches_with_infection, with_trace
from .period_grid import NotPeriodic
from .periodic import GIVE_THE_STATE, Forced, Periodic
from .states import read_by, written_name
from .steady_form import SteadyForm, Transmission
from .strains import find_strains
from .subsystem import Solver
from .switches import holding, with_ramps
from .timeline import at_time, just_after_the_start
from .tolerances import AGREEMENT, FAINTER_TRACE, NEGLIGIBLE, TRACE


class Invasion(NamedTuple):
    """A trace of infection at the disease-free state."""

    state: DiseaseFree
    generation: Generation  # with F and V averaged, if they are periodic
    periodic: Periodic | None = None

    @property
    def linear(self) -> Generation | Monodromy:
        """The linear dynamics of the trace, which give R0 and what follows from it."""
        return self.periodic.monodromy if self.periodic else self.generation


class Definition:
    """R0 as a function of the params' values, once it is settled who is infected."""

    def __init__(
        self,
        form: SteadyForm,
        infection: Infection,
        solver: Solver | None,
        cycles: bool,
        strain: Strain | None,
    ) -> None:
        self.form = form
        self.transmission = Transmission(form, infection)
        self.model = self.transmission.model
        infection = self.transmission.infection
        infection = infection._replace(temporary=temporary_flows(form, self.model, infection))
        self.infection = infection.of_strain(strain) if strain else infection
        self.past = Past(form, self.model, infection)
        self.runs_its_past = False
        self.flows = [*self.infection.infections, *other_flows(self.model, self.infection)]
        self.switches = switches_with_infection(self.model, self.infection)
        self._solver = solver
        self.interacting = cycles and Interactions.possible(self.model, self.infection)
        forcing = form.forcing(self.model) if cycles else None
        self.forced = None
        if forcing is not None:
            forced = Forced(forcing, self._over(forcing), form.values, solver)
            self.forced = forced if forced.periods else None

    def _over(self, forcing: Forcing) -> Infection:
        """Return the infection in terms of the flows of a model whose time is frozen."""
        return self.infection.renewed(dict(zip(self.model.flows, forcing.model.flows, strict=True)))

    def frozen(self, values: Evaluator) -> tuple[Forcing, Infection, Evaluator]:
        """Return the model, its infection and its values with time standing at the start."""
        forcing = Forcing(self.model, values, (), cycles=False)
        return forcing, self._over(forcing), forcing.completed(values)

    def at(self, more: Sequence[Override] = (), like: Invasion | None = None) -> Invasion:
        """Linearise the infection with more values set. `like` is the result for nearby values."""
        values = self.form.values_with(more) if more else self.form.values
        if not self.runs_its_past:
            invasion = self._invasion(values, more, like)
            pulses = [pulse.event.span for pulse in self.forced.pulses] if self.forced else []
            if like or not self._solver or not self.past.matters(invasion.state, pulses):
                return invasion
            self.runs_its_past = True
        assert self._solver
        return self._invasion(
            self.past.run(self._solver, self.form.initial_values_with(more), values), more, like
        )

    def _invasion(self, values: Evaluator, more: Sequence[Override], like: Invasion | None) -> Invasion:
        """Find the disease-free state from the start in `values`, and linearise the infection there."""
        settle = like is None or like.state.origin not in ("start", "unsettled")
        on_orbit = bool(self.forced and self.forced.moves_the_uninfected)
        state = disease_free(self.model, self.infection, values, settle=settle and not on_orbit)
        near = like.periodic if like else None
        if self.interacting and settle and not on_orbit:
            forcing, infection, completed = self.frozen(values)
            on_cycle = near if like and like.state.origin == "cycle" else None
            attractor = Interactions(forcing.model, infection, completed, self._solver).attractor(
                state, on_cycle
            )
            if isinstance(attractor, DiseaseFree):
                state = attractor
            elif self.forced:
                message = "the rates have one period and the disease-free cycle another, so R0 is not defined"
                raise RunError(message, self.flows[0].span, GIVE_THE_STATE, code="threshold")
            else:
                return Invasion(attractor.state, attractor.generation, attractor)
        if self.forced:

            def revalue(changes: Sequence[Override]) -> Evaluator:
                if not changes:
                    return values
                changed = self.form.values_with(more, changes, check=False)
                changed.values.update({name: values.values[name] for name in self.model.offsets})
                return changed

            with contextlib.suppress(NotPeriodic):  # a change that builds up is no cycle
                periodic = self.forced.solve(revalue, state, near)
                if periodic is not None and periodic.monodromy.varies:
                    return Invasion(periodic.state, periodic.generation, periodic)
        if on_orbit and settle:
            state = disease_free(self.model, self.infection, values)
        return Invasion(state, self._generation(values, state.y))

    def _generation(self, values: Evaluator, y: Floats) -> Generation:
        """Return F and V at the state `y`, with conditions judged at a trace of infection."""

        def around(near: Floats) -> Generation:
            there = Linearisation(self.model, values, self.model.clock.start, near, self.flows)
            return Generation(there, self.infection, y)

        if not self.switches:
            return around(y)
        near, nearer = (
            around(with_trace(self.model, self.infection, y, share)) for share in (TRACE, FAINTER_TRACE)
        )
        if not math.isclose(near.value, nearer.value, rel_tol=AGREEMENT, abs_tol=NEGLIGIBLE):
            message = (
                "the rates have no fixed derivative (slope) near the disease-free state, so R0 is not defined"
            )
            raise RunError(
                message, self.flows[0].span, "check their powers of the infected", code="threshold"
            )
        for flow in self.flows:
            # Slopes say nothing of a rate such as 5 * (I > 0), which stays large however few are infected.
            at_trace = np.abs(nearer.there.rates([flow])[nearer.kept]).sum()
            if at_trace > TRACE * max(y.sum(), 1) and flow not in self.infection.imports:
                hint = "make the rate fall with the infected, as in min(capacity, rate * I)"
                raise R0.refusal("a switch that turns a whole flow on at the first case", flow.span, hint)
        return nearer

    def _is_the_same_with(self, ramped: Model, invasion: Invasion) -> bool:
        """Tell whether R0 is the same with each switch on for the share of the time that holds it."""
        infection = self.infection.renewed(dict(zip(self.model.flows, ramped.flows, strict=True)))
        y = invasion.state.y
        near = with_trace(ramped, infection, y, FAINTER_TRACE)
        there = Linearisation(ramped, with_constant_lets(ramped, self.form.values), ramped.clock.start, near)
        return math.isclose(
            Generation(there, infection, y).value, invasion.generation.value, rel_tol=AGREEMENT
        )

    def refuse_switches(self, invasion: Invasion) -> None:
        """Raise an error if a switch holds or turns without infection, where that cannot be allowed for."""
        ramped = with_ramps(self.model)
        periodic = invasion.periodic
        if ramped is self.model or not invasion.state.flows:
            return
        if periodic and periodic.orbit:
            turning = holding(
                ramped, periodic.grid.values, periodic.grid.nodes.ravel(), periodic.path.at_nodes
            )
            refused = "a switch that turns within the disease-free cycle"
        else:
            turning = holding(ramped, self.form.values, self.model.clock.start, invasion.state.y)
            refused = "a switch that holds itself in discrete time"
            if not self.model.clock.discrete:
                read = read_by(ramped, [ramped.flows[self.model.flows.index(flow)] for flow in self.flows])
                turning = [switch for switch in turning if switch.name in read]
                if turning and self._is_the_same_with(ramped, invasion):
                    return
                refused = "a switch that holds itself, and also acts on the infected"
        if turning:
            raise R0.refusal(refused, turning[0].span, GIVE_THE_STATE)


def _prepared(setting: Setting, cycles: bool) -> tuple[SteadyForm, list[Infection]]:
    """Return the steady form as it is just after the start, and the candidates for who is infected."""

    def candidates(form: SteadyForm) -> list[Infection]:
        return form.candidate_infections(form.forcing(form.model) if cycles else None)

    plain = form = SteadyForm(just_after_the_start(setting))
    infections = candidates(form)
    checked = form.setting.model
    refuse_delayed_recovery(R0, checked, infections[0])
    in_transit = with_transit(checked, list(map(written_name, infections[0].absent)), departures=True)
    if in_transit is not checked:
        form = SteadyForm(replace(form.setting, model=in_transit))
        if cycles and form.forcing(form.model):
            hint = "write the wait as a stay, with 'after'"
            raise R0.refusal(
                "a delay in a flow of the uninfected, under repeating rates", in_transit.flows[-1].span, hint
            )
    form = with_triggers_fired(form, infections[0])
    return form, infections if form is plain else candidates(form)


class Threshold:
    """R0 for a setting. Without `cycles`, time is frozen at the start and no event repeats.

    With a `strain`, it is that of one of several infections, while the others are absent.
    """

    def __init__(
        self,
        setting: Setting,
        solver: Solver | None = None,
        *,
        cycles: bool = True,
        strain: Strain | None = None,
    ) -> None:
        R0.admit(setting.model)
        self.given = setting
        self.strain = strain
        self.solver = solver
        form, (infection, *with_idle_flows) = _prepared(setting, cycles)
        self.form = form
        self.setting = form.setting
        self.values = form.values
        self.definition = Definition(form, infection, solver, cycles, strain)
        self.invasion = self.definition.at()
        # Where flows at a rate of 0 make no difference, the formula is the better for having them.
        for infection in with_idle_flows:
            with contextlib.suppress(EpigenError):
                definition = Definition(form, infection, solver, cycles, strain)
                invasion = definition.at()
                if math.isclose(invasion.linear.value, self.invasion.linear.value, rel_tol=NEGLIGIBLE):
                    self.definition = definition
                    self.invasion = invasion
        self.model = self.definition.model
        self.written = self.definition.transmission.written
        self.infection = self.definition.infection
        self.state, self.generation, self.periodic = self.invasion
        self.definition.refuse_switches(self.invasion)
        path = self.periodic.path.at_nodes if self.periodic else self.state.y[:, None]
        refuse_later_triggers(form, self.infection, self.state, path[:, :: path.shape[1] // 32 + 1])
        self.value = self.invasion.linear.value
        if self.periodic:
            self.value = float(self.with_exact_delays(lambda threshold: threshold.invasion.linear.value))
        if math.isinf(self.value):
            message = "the infected do not die out by themselves over a period, so R0 is not defined"
            hint = "if a flow that adds to them is an infection, list it in 'infections'"
            raise RunError(message, self.definition.flows[0].span, hint, code="threshold")

    def like_this(self, setting: Setting, *, cycles: bool = True) -> Threshold:
        """Return the threshold of the same infection in another setting."""
        return Threshold(setting, self.solver, cycles=cycles, strain=self.strain)

    @cached_property
    def by_strain(self) -> dict[str, Threshold]:
        """The threshold of each infection, by its name. It is empty unless the model has several."""
        if self.strain:
            return {}
        generation = self.generation
        near = with_trace(self.model, self.infection, self.state.y, FAINTER_TRACE)
        there = functools.partial(Linearisation, self.model, self.values, self.model.clock.start, near)
        found = find_strains(there, self.infection, generation.kept, generation.F, generation.V)
        return {one.own.name: Threshold(self.given, self.solver, strain=one.own) for one in found}

    @property
    def leading(self) -> Threshold:
        """The threshold of the infection with the largest R0, which is this one if there is no other."""
        return max(self.by_strain.values(), key=lambda threshold: threshold.value, default=self)

    @property
    def period(self) -> float | None:
        return self.periodic.grid.period if self.periodic else None

    @cached_property
    def at_start(self) -> float:
        """R0 with time frozen at the start, or NaN where that is not defined."""
        if not self.periodic:
            return self.value
        try:
            return self.like_this(self.given, cycles=False).value
        except EpigenError:
            return math.nan

    @cached_property
    def at_end(self) -> float:
        """R0 with the rates and the timed events as they are at the end of the run, or NaN if it has none."""
        clock = self.model.clock
        try:
            return self.like_this(at_time(self.given, clock.end - clock.every)).value
        except EpigenError:
            return math.nan

    @cached_property
    def in_stages(self) -> dict[int, Threshold]:
        """The model with chains of so many stages for its delays. Empty if it has none that matter."""
        model = self.setting.model
        if not has_delays(model):
            return {}
        size = len(self.generation.kept)
        counts = [8, 16, 32] if self.periodic else [16, 32, 64, 128]
        if size > (3 if self.periodic else 100):
            counts = [4, 8, 16]
        absent = [written_name(name) for name in self.infection.absent]
        every_delay = self.periodic is not None
        if in_stages(model, self.values, 1, absent, every_delay).flows == model.flows:
            return {}

        def chained(count: int) -> Threshold:
            staged = in_stages(model, self.values, count, absent, every_delay)
            return _Chained(replace(self.setting, model=staged), self.solver, strain=self.strain)

        chains = {count: chained(count) for count in (counts[-1:] if model.clock.discrete else counts)}
        if self.periodic and len(chains) > 1:  # a delay that is long beside the period needs more
            values = [chain.value for chain in chains.values()]
            if not math.isclose(
                extrapolated(counts, values), extrapolated(counts[1:], values[1:]), rel_tol=1e-4
            ):
                chains |= {count * 3 // 2: chained(count * 3 // 2) for count in counts}
        return chains

    def with_exact_delays(self, measure: Callable[[Threshold], Floats | float]) -> Floats:
        """Return a result that depends on the whole lengths of the delays, not only their means."""
        if not self.in_stages:
            return np.asarray(measure(self))
        return extrapolated(list(self.in_stages), [measure(chained) for chained in self.in_stages.values()])

    def value_with(self, overrides: Sequence[Override], *, nearby: bool = False) -> float:
        """Return R0 with more values set, or NaN where it has none. `nearby` values save work."""

        def measure(threshold: Threshold) -> float:
            return threshold.definition.at(overrides, threshold.invasion if nearby else None).linear.value

        try:
            distributed = self.periodic and any(
                call.function != "delay" for call in delays(self.setting.model)
            )
            if distributed or (self._has_zeros and not nearby):
                self.form.values_with(overrides)  # refuses another number of stages
                return self.like_this(self.given.plus(*overrides)).value
            return float(self.with_exact_delays(measure)) if self.periodic else measure(self)
        except EpigenError:
            return math.nan

    @cached_property
    def _has_zeros(self) -> bool:
        """Whether other values could switch on a flow or a cycle, and so change the definition."""
        return self.form.has_zeros()


class _Chained(Threshold):
    """The threshold of a model whose delays are chains of stages already."""

    @cached_property
    def in_stages(self) -> dict[int, Threshold]:
        return {}
