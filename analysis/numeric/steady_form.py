"""The form of a model that every analysis starts from, with its values and who is infected."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import dense, stored
from ...dsl.ir.expr import ZERO
from ...dsl.ir.model import Event, Flow, Model, hidden
from ...dsl.ir.pairing import pair_flows
from ...dsl.lowering import prevent_overflow
from ...dsl.lowering.stages import lower_stages
from ...dsl.lowering.stays import lower_stays
from ...dsl.setting import Setting
from ...grammar.errors import ModelError
from .constant_folding import Folding
from .forcing import Forcing, common_period, may_repeat
from .importation import LocalTransmission
from .infection import Infection, find_infection, source_of, target_of
from .rate_structure import WhenEmpty
from .timeline import Firing, Timeline


def paired(setting: Setting) -> Setting:
    """Return the setting with separate gains and losses joined into the flows that they stand for."""
    model = pair_flows(setting.model)
    return setting if model is setting.model else replace(setting, model=model)


class SteadyForm:
    """A model with its stays and delays in their steady form, and with its events on a `timeline`.

    `written` has the rates as the modeler wrote them, and `model` has them safe from overflow.
    `initial_values` are those before any event, and `values` those at the start, after the `firings` so far.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting = paired(setting)
        self.written = self.setting.lowered(steady=True)
        self.model = prevent_overflow(self.written)
        self.constants = Constants(self.model)
        self.initial_values = self._checked(self.constants.evaluate(setting.overrides))
        checked = self.setting.model
        staged = lower_stages(lower_stays(checked, True), self._stages) if checked.events else checked
        self.timeline = Timeline(self.constants, staged.events)
        self._triggered: Sequence[Firing] = ()
        self.firings = self._firings(self.initial_values, self.model.clock.start)
        self.values = self.timeline.after(self.initial_values, setting.overrides, self.firings)[0]

    def _firings(self, values: Evaluator, end: float, events: Sequence[Event] | None = None) -> list[Firing]:
        return self.timeline.in_order([*self.timeline.firings(values, end, events), *self._triggered])

    def with_firings(self, triggered: Sequence[Firing]) -> SteadyForm:
        """Return the form in which these triggers have fired too."""
        form = copy.copy(self)
        form._triggered = triggered
        form.firings = form._firings(self.initial_values, self.model.clock.start)
        form.values = form.values_at(self.model.clock.start)
        return form

    def values_at(self, t: float, events: Sequence[Event] | None = None) -> Evaluator:
        """Return the values that the timed events, or only these `events`, have set by a time."""
        firings = self._firings(self.initial_values, t, events)
        return self.timeline.after(self.initial_values, self.setting.overrides, firings)[0]

    def _checked(self, values: Evaluator) -> Evaluator:
        """Return the values, or raise the errors of those that are not valid."""
        faults = [fault for _, fault in self.constants.faults(values)]
        if faults:
            raise ModelError(faults)
        return values

    def initial_values_with(self, more: Sequence[Override]) -> Evaluator:
        """Return the values before any event, with more overrides that win over all others."""
        touched = {override.name for override in more}
        if self.setting.plus(*more).stages() != self._stages:
            message = f"{', '.join(touched)} sets a number of stages, which must be whole"
            raise ModelError(message, code="stay")
        return self.constants.evaluate(
            [*self.setting.overrides, *more], base=self.initial_values, since=touched
        )

    def values_with(
        self, more: Sequence[Override], then: Sequence[Override] = (), *, check: bool = True
    ) -> Evaluator:
        """Return the values at the start with `more` set before the run, and `then` set after its events."""
        values = self.initial_values_with(more)
        firings = self._firings(self._checked(values) if check else values, self.model.clock.start)
        values, overrides = self.timeline.after(values, [*self.setting.overrides, *more], firings)
        return self.timeline.changed(values, [*overrides, *then], [o.name for o in then]) if then else values

    @cached_property
    def _stages(self) -> dict[str, int]:
        return self.setting.stages()

    @cached_property
    def starts(self) -> dict[str, float]:
        """The total of each state at the start."""
        return {name: float(dense(self.values.values[name]).sum()) for name in self.model.offsets}

    def has_zeros(self) -> bool:
        """Tell whether a param or a flow is 0 throughout."""
        params = (self.values.values.get(q.name) for q in self.model.of_kind("param") if not hidden(q.name))
        if any(value is not None and not stored(value).any() for value in params):
            return True
        return any(map(Folding(self.model, self.values).is_idle, self.model.flows))

    def forcing(self, model: Model) -> Forcing | None:
        """Return what repeats in `model`, which is this model or a rewriting of it."""
        events = self.timeline.events
        if not may_repeat(model, events):
            return None
        forcing = Forcing(model, self.values, events)
        if forcing.pulses:
            # A campaign that stops before the run ends is no cycle.
            at_end = self.forcing_at(model, model.clock.end - model.clock.every, events)
            lasting = {pulse.event.span for pulse in at_end.pulses}
            if any(pulse.event.span not in lasting for pulse in forcing.pulses):
                return Forcing(model, self.values, [event for event in events if event.span in lasting])
        return forcing

    def forcing_at(self, model: Model, t: float, events: Sequence[Event] = ()) -> Forcing:
        """Return what repeats at another time, with the params as the events have left them by then."""
        once = [event for event in self.timeline.events if not event.every or event.until]
        return Forcing(replace(model, clock=model.clock._replace(start=t)), self.values_at(t, once), events)

    def candidate_infections(
        self, forcing: Forcing | None = None, changing: Collection[str] = ()
    ) -> list[Infection]:
        """Return who is infected without the flows whose rate is 0, then with them if it differs.

        No flow counts as 0 through a param that is `changing`.
        """
        fired = {firing.event.span: firing.event.action for firing in self.firings}.values()
        pulses = [
            *(forcing.moves if forcing else []),
            *(a for a in fired if isinstance(a, Flow) and a.source),
        ]
        whole = find_infection(self.model, self.starts, (), pulses)
        folding = Folding(self.model, self.values, forcing.changed if forcing else changing)
        primary = {flow for flow in whole.infections if source_of(flow) not in whole.absent}
        idle = {flow for flow in self.model.flows if flow not in primary and folding.is_idle(flow)}
        if idle:
            with contextlib.suppress(ModelError):  # no transmission is left
                empty = [name for name in whole.absent if not self.starts[name]]
                pruned = find_infection(self.model, self.starts, idle, pulses, empty)
                if (pruned.infected, pruned.absent) != (whole.infected, whole.absent):
                    return [pruned, whole]
        return [whole]


def period_of(setting: Setting) -> float | None:
    """Return the period with which a model's rates and events repeat from its start on, or None."""
    form = SteadyForm(setting)
    forcing = form.forcing(form.model)
    if forcing is None:
        return None
    periods = forcing.periods(flow.rate for flow in forcing.model.flows)
    periods += [period for pulse in forcing.pulses for period in pulse.periods]
    clock = form.model.clock
    period = common_period(form.values, periods, clock.every if clock.discrete else None)
    return period.length if period else None


class Transmission:
    """A steady form without the cases that come from outside. `importing` lists the flows that had some."""

    def __init__(self, form: SteadyForm, infection: Infection) -> None:
        self.written = form.written
        self.model = form.model
        self.infection = infection
        self.importing: list[Flow] = list(infection.imports)
        empty = WhenEmpty(form.written, infection.absent)
        as_written = dict(zip(form.model.flows, form.written.flows, strict=True))
        mixed = [
            flow
            for flow in infection.infections
            if flow not in infection.imports and empty.value(as_written[flow].rate) is not ZERO
        ]
        if mixed:
            self._separate(form, {flow: as_written[flow] for flow in mixed})

    def _separate(self, form: SteadyForm, mixed: dict[Flow, Flow]) -> None:
        """Take the imported cases out of the `mixed` flows, which also have local ones."""
        local = LocalTransmission(form.written, self.infection.absent)
        folding = Folding(form.model, form.values)
        empty = WhenEmpty(form.model, self.infection.absent)
        rewritten = {}
        for flow, written in mixed.items():
            rate = local.of(written.rate) if local.rises_with_infection(written.rate) else ZERO
            if rate is not None:
                rewritten[written] = replace(written, rate=rate, per_person=None)
                if folding.fold(empty.opened(flow.rate)) is not ZERO:
                    self.importing.append(flow)
        self.written = replace(form.written, flows=tuple(rewritten.get(f, f) for f in form.written.flows))
        self.model = prevent_overflow(self.written)
        infection = self.infection.renewed(dict(zip(form.model.flows, self.model.flows, strict=True)))
        # Through a total such as N, imported cases made every compartment seem to act on the infection.
        needed = find_infection(self.model, form.starts).infected if rewritten else infection.infected
        infected = tuple(name for name in infection.infected if name in needed)
        self.infection = (
            infection._replace(
                infected=infected,
                infections=tuple(flow for flow in infection.infections if target_of(flow) in infected),
                shedding=tuple(flow for flow in infection.shedding if target_of(flow) in infected),
            )
            if infected != infection.infected
            else infection
        )
