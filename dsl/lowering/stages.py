"""Erlang stays, as chains of hidden stages (the linear chain trick).

A compartment gains one dimension that holds, end to end, the stages of each way out, and if shares are
given, a last place for those who take none. The compartment's own name becomes their sum. Where the shares
change during a run, the ways out have one chain in common, and people are divided as they leave it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...grammar import limits
from ...grammar.errors import ModelError
from ..evaluation.overrides import Override
from ..ir.algebra import add, call, div, element, every, mul, num, ratio, subtract, total, where
from ..ir.expr import ONE, ZERO, Expr, Index, Ref, Sub
from ..ir.model import Change, Event, Flow, Model, Quantity
from .extension import values_of
from .stays import Changing, Exit, beyond_rounding, is_anybody, timed_exits, untimed_share

STAGES = "#stages"
START = "#start"


def stage_counts(model: Model, overrides: Sequence[Override]) -> dict[str, int]:
    """Return the number of stages of each Erlang flow, by the name of its outflow."""
    counts = {}
    for flow in model.flows:
        if flow.stay is None or flow.stay.stages is None:
            continue
        count, *others = set(values_of(model, flow.stay.stages, overrides).tolist())
        if others:
            message = "the number of stages cannot differ between runs"
            raise ModelError(message, flow.span, "run each number apart", code="stay")
        if not (count.is_integer() and 1 <= count <= limits.STAGES):
            hint = f"write a whole number from 1 to the limit of {limits.STAGES:,}"
            raise ModelError(f"an Erlang stay cannot have {count:g} stages", flow.span, hint, code="stay")
        counts[flow.stay.outflow] = int(count)
    return counts


class _Staged:
    """One compartment's stages, with the flows between them and out of them."""

    def __init__(self, model: Model, exits: list[Exit], counts: Mapping[str, int], divide_late: bool) -> None:
        self.model = model
        self.whole = model.quantities[exits[0].source.name]
        self.stage = Index(self.whole.name + "#stage", self.whole.name + "#stage")
        self.size = 0
        self.flows: list[Flow] = []
        self.lets: list[Quantity] = []
        self._counts = counts
        self._entries: list[Expr] = []
        if divide_late:
            self._divide_on_leaving(exits)
        else:
            self._divide_on_entering(exits)
        self.entry = add(*self._entries)  # the share of entrants that begins at each stage

    def at(self, place: Ref, stage: Sub | None = None) -> Ref:
        """Return the stages of a stratum of the compartment, or one of them."""
        return Ref(self.whole.name + STAGES, (*place.subs, stage or Sub(self.stage)))

    def entering(self, place: Ref, stage: Index) -> Expr:
        """Return the share of those who enter a stratum that begins at each stage."""
        return element((*self.whole.indices, self.stage), self.entry, (*place.subs, Sub(stage)))

    def _speed(self, way: Exit) -> Expr:
        return div(num(self._counts[way.stay.outflow]), way.stay.duration)

    def _add_stages(self, count: int, share: Expr) -> Sub:
        """Add stages, at the first of which this share of the entrants begins, and return the last."""
        self._entries.append(where(call("==", self.stage, num(self.size + 1)), share))
        self.size += count
        return Sub(None, self.size - 1)

    def _add_chain(self, way: Exit, share: Expr) -> Sub:
        """Add the stages of one way out with the flows between them, and return the last."""
        first = self.size
        last = self._add_stages(self._counts[way.stay.outflow], share)
        if self.size > first + 1:
            inside = every(call(">", self.stage, num(first)), call("<", self.stage, num(self.size)))
            onward = where(inside, self._speed(way))
            here = self.at(way.source)
            there = self.at(way.source, Sub(self.stage, 1))
            indices = (*way.source_indices, self.stage)
            self.flows.append(Flow(here, there, indices, mul(onward, here), way.flow.span, onward))
        return last

    def _add_exit(self, way: Exit, last: Sub, per_person: Expr) -> None:
        flow = way.flow
        source = self.at(way.source, last)
        self.lets.append(Quantity("let", way.stay.outflow, flow.indices, mul(per_person, source), flow.span))
        self.flows.append(replace(flow, source=source, per_person=per_person, stay=None))

    def _divide_on_entering(self, exits: list[Exit]) -> None:
        """Give each way out a chain of its own, and divide people between them as they enter."""
        for way in exits:
            per_person = self._speed(way)
            share = way.gathered(self.model, way.stay.share)
            if way.source.free != set(way.flow.indices):  # one chain leads to several strata
                if not way.stay.duration.free <= way.source.free:
                    message = "an Erlang stay's mean cannot depend on where it leads"
                    raise ModelError(message, way.flow.span, "write a line for each", code="stay")
                per_person = ratio([per_person, way.stay.share], [way.of_source(self.model, share)])
            self._add_exit(way, self._add_chain(way, share), per_person)
        rest = untimed_share(self.model, exits)
        if rest is not ZERO:
            self._add_stages(1, where(is_anybody(rest), rest))

    def _divide_on_leaving(self, exits: list[Exit]) -> None:
        """Give the ways out one chain, and divide people between them as they leave it."""
        leaders = {way.strata: way for way in exits}
        covered = {strata: way.placed(self.model, ONE) for strata, way in leaders.items()}
        ends = {strata: self._add_chain(way, covered[strata]) for strata, way in leaders.items()}
        for way in exits:
            self._add_exit(way, ends[way.strata], mul(self._speed(way), way.stay.share))
        remaining = self._add_stages(1, subtract(ONE, add(*covered.values())))
        rest = beyond_rounding(untimed_share(self.model, exits))
        for strata, way in leaders.items():
            source = self.at(way.source, ends[strata])
            target = self.at(way.source, remaining)
            per_person = mul(self._speed(way), way.of_source(self.model, rest))
            rate = mul(per_person, source)
            self.flows.append(Flow(source, target, way.source_indices, rate, way.flow.span, per_person))

    def replace_whole(self, quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """Put the stages in the compartment's place, so that states keep their order of declaration."""
        whole = self.whole
        start = replace(whole, kind="param", name=whole.name + START)
        indices = (*whole.indices, self.stage)
        parts = replace(whole, name=whole.name + STAGES, indices=indices, expr=mul(start.ref, self.entry))
        summed = replace(whole, kind="output", expr=total([self.stage], parts.ref))
        kept = [parts if quantity is whole else quantity for quantity in quantities.values()]
        return {quantity.name: quantity for quantity in [*kept, start, summed, *self.lets]}


def _leaving(flow: Flow, staged: Mapping[str, _Staged]) -> Flow:
    """Return a flow that takes from every stage alike. Those who only change stratum keep their stage."""
    if flow.source is None or flow.source.name not in staged:
        return flow
    origin = staged[flow.source.name]
    source = origin.at(flow.source)
    share = where(call("==", flow.source, ZERO), call("==", origin.stage, ONE), div(source, flow.source))
    rate = mul(flow.per_person, source) if flow.per_person else mul(flow.rate, share)
    target = origin.at(flow.target) if flow.target and flow.target.name == flow.source.name else flow.target
    return replace(flow, source=source, target=target, indices=(*flow.indices, origin.stage), rate=rate)


def _arriving(flow: Flow, staged: Mapping[str, _Staged]) -> Flow:
    """Return a flow that spreads its arrivals over the first stages of its target."""
    if flow.target is None or flow.target.name not in staged:
        return flow
    goal = staged[flow.target.name]
    stage = Index(goal.stage.name + "'", goal.stage.dim)
    share = goal.entering(flow.target, stage)
    return replace(
        flow,
        target=goal.at(flow.target, Sub(stage)),
        indices=(*flow.indices, stage),
        rate=mul(flow.rate, share),
        per_person=flow.per_person and mul(flow.per_person, share),
    )


def _staged_event(event: Event, staged: Mapping[str, _Staged]) -> Event:
    if isinstance(event.action, Flow):
        return replace(event, action=_arriving(_leaving(event.action, staged), staged))
    if event.action.target.name in staged:
        message = "an event cannot set a compartment that has an Erlang stay"
        hint = "it would not be known at which stage those people are; move people in or out instead"
        raise ModelError(message, event.span, hint, code="stay")
    return event


def _staged_change(change: Change, staged: Mapping[str, _Staged]) -> Change:
    if change.target.name not in staged:
        return change
    goal = staged[change.target.name]
    value = mul(change.value, goal.entering(change.target, goal.stage))
    return Change(goal.at(change.target), value, change.guard)


def lower_stages(model: Model, counts: Mapping[str, int]) -> Model:
    """Return the model with each compartment that has an Erlang stay split into its stages."""
    all_exits = timed_exits(model)
    if not all_exits:
        return model
    changing = Changing(model)
    staged = {
        name: _Staged(model, exits, counts, changing.shares(exits)) for name, exits in all_exits.items()
    }
    quantities = dict(model.quantities)
    dims = dict(model.dims)
    flows = [_leaving(flow, staged) for flow in model.flows if not flow.stay]
    for stages in staged.values():
        dims[stages.stage.dim] = tuple(f"stage {position}" for position in range(1, stages.size + 1))
        quantities = stages.replace_whole(quantities)
        flows += stages.flows
    return replace(
        model,
        dims=dims,
        quantities=quantities,
        flows=tuple(_arriving(flow, staged) for flow in flows),
        events=tuple(_staged_event(event, staged) for event in model.events),
        infected=tuple(name + STAGES * (name in staged) for name in model.infected),
        disease_free=tuple((_staged_change(change, staged), span) for change, span in model.disease_free),
    )
