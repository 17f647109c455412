"""Gathers the flows of a reaction, such as `2 A -> B`, into one event that moves several people."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from ...dsl.ir.algebra import div, mul, num, parts, total
from ...dsl.ir.expr import Expr, Index, Ref
from ...dsl.ir.model import Flow
from ...dsl.lowering.stages import STAGES
from ...grammar.errors import ModelError


class Arrival(NamedTuple):
    """The people who enter `target` in one event. In an Erlang stay, each draws a `stage` by its `weight`."""

    target: Ref
    people: int
    stage: Index | None
    weight: Expr


class Reaction(NamedTuple):
    """One reaction. `event` has its rate, and a source if it takes one person; `takes` has any others."""

    event: Flow
    takes: dict[Ref, int]
    arrivals: list[Arrival]
    flows: list[Flow]


def _entry_stage(flow: Flow) -> Index | None:
    """Return the index that spreads a flow's arrivals over the ways out of an Erlang stay, if it has one."""
    if flow.target is None or not flow.target.name.endswith(STAGES):
        return None
    stage = flow.target.subs[-1].base
    return None if flow.source and stage in flow.source.free else stage


def _arrival(flow: Flow, target: Ref) -> Arrival:
    stage = _entry_stage(flow)
    factors, _ = parts(flow.rate)
    weight = mul(*(factor for factor in factors if stage in factor.free))
    return Arrival(target, int(flow.count), stage, weight)


def _reaction(flows: list[Flow]) -> Reaction:
    """Return the reaction that these flows are the parts of, or refuse one that whole people cannot do."""
    takes = Counter[Ref]()
    for flow in flows:
        if not float(flow.count).is_integer():
            message = f"a stochastic run cannot move {flow.count:g} people in one event"
            raise ModelError(message, flow.span, "use whole numbers, or write a flow for each part")
        if flow.source:
            takes[flow.source] += int(flow.count)
    takes_one = takes.total() == 1
    if not takes_one and any(source.name.endswith(STAGES) for source in takes):
        message = "a stochastic event that takes several people cannot take any from an Erlang stay"
        raise ModelError(message, flows[0].span, "write the stay's stages as compartments")

    lead = next((flow for flow in flows if flow.source), flows[0])
    stage = _entry_stage(lead)
    event = replace(
        lead,
        source=lead.source if takes_one else None,
        target=None,
        indices=tuple(index for index in lead.indices if index is not stage),
        rate=div(total([stage] if stage else [], lead.rate), num(lead.count)),
        per_person=None,
        name=next((flow.name for flow in flows if flow.name), ""),
    )
    arrivals = [_arrival(flow, flow.target) for flow in flows if flow.target]
    return Reaction(event, {} if takes_one else dict(takes), arrivals, flows)


def gather_reactions(flows: Iterable[Flow]) -> list[Reaction]:
    """Return a reaction for each group of flows that came from one line."""
    by_tag: dict[str, list[Flow]] = {}
    for flow in flows:
        if flow.reaction:
            by_tag.setdefault(flow.reaction, []).append(flow)
    return [_reaction(group) for group in by_tag.values()]
