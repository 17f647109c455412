"""For stochastic runs: the compartments that are not people become tallies, which follow their ODEs.

Where people's own events feed one, as in `I -> R + 100 W`, it gains its part at each event.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from ...grammar.errors import ModelError
from ..ir.algebra import add, div, mul, num
from ..ir.expr import ZERO, Expr, Ref
from ..ir.model import Flow, Model
from ..ir.reactions import transfers
from ..ir.strata import net_flows
from .extension import Extension
from .stages import STAGES


def _ends(flow: Flow) -> list[Ref]:
    return [end for end in (flow.source, flow.target) if end]


def _mixes(flows: Sequence[Flow], continuous: Collection[str]) -> bool:
    """Return whether the flows change both people and a continuous compartment."""
    return len({end.name in continuous for flow in flows for end in _ends(flow)}) == 2


def _of_people(flows: Sequence[Flow], continuous: Collection[str]) -> list[Flow]:
    """Return what one event of a flow or a reaction does to people."""
    sides = ([(flow.source, flow.count) for flow in flows], [(flow.target, flow.count) for flow in flows])
    reactants, products = (
        [(end, count) for end, count in side if end and end.name not in continuous] for side in sides
    )
    moves = []
    for source, target, people in transfers(reactants, products):
        like = next((flow for flow in flows if flow.source is source), flows[0])
        scale = num(people / like.count)
        per_person = source and like.per_person and mul(scale, like.per_person)
        rate = mul(scale, like.rate)
        moves.append(
            replace(
                like, source=source, target=target, rate=rate, per_person=per_person, count=people, name=""
            )
        )
    return moves


def separate_continuous(model: Model) -> Model:
    """Split each flow that changes both people and a continuous compartment of a checked model in two.

    The people's part gets a hidden name, and the other part reads that name, so that it counts the events.
    """
    continuous = model.continuous
    if not continuous:
        return model
    for event in model.events:
        if isinstance(event.action, Flow) and _mixes([event.action], continuous):
            message = "in a stochastic run, one event cannot move both people and a continuous amount"
            raise ModelError(message, event.span, "give each an event of its own", code="unsupported")
    groups: dict[object, list[Flow]] = {}
    for at, flow in enumerate(model.flows):
        groups.setdefault(flow.reaction or at, []).append(flow)
    renamed = {flow.name for flows in groups.values() if _mixes(flows, continuous) for flow in flows}

    extension = Extension(replace(model, flows=()))
    parts: dict[str, list[Expr]] = {}
    for flows in groups.values():
        first = flows[0]
        if not (_mixes(flows, continuous) or (first.name and first.name in renamed)):
            extension.flows += flows
            continue
        if _mixes(flows, continuous) and any(
            flow.source and flow.source.name in continuous for flow in flows
        ):
            message = "in a stochastic run, an event among people cannot take from a continuous compartment"
            hint = "let its rate read the compartment, and write that one's loss as a flow of its own"
            raise ModelError(message, first.span, hint, code="unsupported")
        extension.span = first.span
        events = extension.define("flow", "events", div(first.rate, num(first.count)), first.indices)
        parts.setdefault(first.name, []).append(events)
        lead, *others = _of_people(flows, continuous) if _mixes(flows, continuous) else flows
        extension.flows += [replace(lead, name=events.name), *others]
        for flow in flows if _mixes(flows, continuous) else ():
            if flow.target and flow.target.name in continuous:
                extension.flows.append(
                    Flow(None, flow.target, flow.indices, mul(num(flow.count), events), flow.span)
                )
    for name in parts.keys() - {""}:
        extension.quantities[name] = replace(model.quantities[name], kind="let", expr=add(*parts[name]))
    return extension.finish()


def continuous_as_tallies(model: Model) -> Model:
    """Return a model after `separate_continuous` with each continuous state as a tally with one net flow."""
    if not model.continuous:
        return model
    states = [state for state in model.states if state.name.removesuffix(STAGES) in model.continuous]
    names = {state.name for state in states}
    of_people = [flow for flow in model.flows if names.isdisjoint(end.name for end in _ends(flow))]
    nets = net_flows(
        model, [flow for flow in model.flows if not names.isdisjoint(end.name for end in _ends(flow))]
    )
    gains = [Flow(None, state.ref, state.indices, nets.get(state.name, ZERO), state.span) for state in states]
    tallies = {state.name: replace(state, kind="tally") for state in states}
    return replace(model, quantities={**model.quantities, **tallies}, flows=(*of_people, *gains))
