"""Flows, with their stays, and reactions."""

from __future__ import annotations

from dataclasses import replace

from ...grammar import syntax as s
from ...grammar.errors import ModelError
from ..ir.algebra import add, every, mul, num, where
from ..ir.expr import ONE, Expr, Index, Ref, ref
from ..ir.model import Flow, Quantity, Stay
from ..ir.reactions import transfers
from .definitions import check_guard, indices_of
from .expressions import Resolver
from .ranges import check_shifts, unguarded_shifts
from .scope import Scope, Stage
from .sizes import check_rank
from .warnings import RATES


def _nobody_to_count(statement: s.Flow) -> ModelError:
    hint = "arrivals from outside are given in total: -> S : rate"
    return ModelError(
        "a flow with no source has nobody to count per person", statement.span, hint, code="flow"
    )


def _ends(resolver: Resolver, statement: s.Flow) -> list[tuple[Ref | None, Ref | None]]:
    """Return the source and the target of each flow that a line stands for."""
    if not statement.sources and not statement.target:
        raise ModelError(
            "a flow needs a source or a target", statement.span, "as in: A -> B, -> B or A ->", code="flow"
        )
    if not statement.sources and statement.kind != ":":
        raise _nobody_to_count(statement)
    target = resolver.place(statement.target, "compartment") if statement.target else None
    sources = [resolver.place(source, "compartment") for source in statement.sources]
    first = {source: at for at, source in reversed(list(enumerate(sources)))}
    for at, source in enumerate(sources):
        if first[source] != at:
            raise ModelError(
                "this source is listed twice", statement.sources[at].span, "remove one", code="duplicate"
            )
    return [(source, target) for source in sources] or [(None, target)]


def flow_dims(scope: Scope, statement: s.Flow) -> tuple[str, ...] | None:
    """Return the dimensions of a named flow, which follow from its ends alone."""
    # What uses the flow is checked before it, and may be dropped only for an error that is listed.
    quiet = replace(scope, diagnostics=[])
    with scope.collecting():
        resolver = Resolver(quiet, *statement.places)
        if statement.reaction:
            places = [resolver.place(place, "compartment") for place in statement.places]
        else:
            places = [place for place in _ends(resolver, statement)[0] if place]
        return tuple(index.dim for index in indices_of(*places))
    return None


def _stay(resolver: Resolver, statement: s.Flow, indices: tuple[Index, ...], guard: Expr) -> Stay:
    """Return the stay of a flow that has `after`: its length, its share and any stages."""

    def given(node: s.Node, limit: Stage, what: str) -> Expr:
        value = resolver.value(node, limit, what, indices)
        check_shifts(resolver.scope, value, guard, node.span)
        return value

    length = statement.value
    stages = None
    if isinstance(length, s.Apply) and length.name == "erlang":
        if len(length.arguments) != 2:
            raise ModelError(
                "erlang takes 2 arguments", length.span, "write erlang(stages, mean)", code="arguments"
            )
        stages = resolver.value(length.arguments[0], Stage.PARAM, "the number of stages", ())
        length = length.arguments[1]
    share = given(statement.share, Stage.STATE, "a share") if statement.share else ONE
    duration = given(length, Stage.PARAM, "a stay")
    return Stay(duration, where(guard, share), stages, resolver.scope.new_name("leaving"))


def _guard_of_rate(resolver: Resolver, statement: s.Flow, value: Expr, what: str, *places: Ref) -> Expr:
    """Return the condition that a stratum has the flow: it passes `where`, and its subscripts exist."""
    scope = resolver.scope
    indices = indices_of(*places)
    guard = check_guard(resolver, statement.where, indices, *places)
    resolver.indices.check_leftovers(value, indices, what, statement.value.span)
    missing = [exists for _, exists in unguarded_shifts(scope, value, guard) if exists.free <= set(indices)]
    guard = every(guard, *missing)
    check_shifts(scope, value, guard, statement.value.span)
    return guard


def plain_flows(resolver: Resolver, statement: s.Flow, what: str) -> list[Flow]:
    """Return one flow for each source of a line that is not a reaction."""
    ends = []
    with resolver.scope.collecting():
        ends = _ends(resolver, statement)
    value = None if statement.kind == "after" else resolver.value(statement.value, Stage.STATE, what)
    name = statement.name.name if statement.name else ""
    flows = []
    for source, target in ends:
        places = [place for place in (source, target) if place]
        indices = indices_of(*places)
        check_rank(indices, statement.span)
        per_person = stay = None
        if value is None:
            stay = _stay(
                resolver, statement, indices, check_guard(resolver, statement.where, indices, *places)
            )
            rate: Expr = ref(stay.outflow, indices)
        else:
            guard = _guard_of_rate(resolver, statement, value, what, *places)
            rate = where(guard, value)
            if statement.kind == "@" and source:
                per_person = rate
                rate = where(guard, mul(value, source))
        flows.append(
            Flow(source, target, indices, rate, statement.span, per_person, name, statement.description, stay)
        )
    return flows


def _reaction(resolver: Resolver, statement: s.Flow, reaction: s.Reaction) -> tuple[list[Flow], Expr]:
    """Return the flows that a reaction stands for, and its rate in events."""
    if statement.kind == "@" and not reaction.reactants:
        raise _nobody_to_count(statement)
    reactants, products = (
        [(resolver.place(term.place, "compartment"), term.coefficient) for term in side] for side in reaction
    )
    places = [place for place, _ in (*reactants, *products)]
    indices = indices_of(*places)
    check_rank(indices, statement.span)
    value = resolver.value(statement.value, Stage.STATE, "the rate")
    guard = _guard_of_rate(resolver, statement, value, "the rate", *places)
    events = mul(value, places[0]) if statement.kind == "@" else value

    moves = transfers(reactants, products)
    if not moves:
        raise ModelError(
            "this reaction changes nothing", statement.span, "its two sides are the same", code="flow"
        )
    is_batch = len(moves) > 1 or moves[0].people != 1
    tag = resolver.scope.new_name("reaction") if is_batch else ""
    flows = []
    for source, target, people in moves:
        per_person = where(guard, mul(num(people), value)) if statement.kind == "@" and source else None
        rate = where(guard, mul(num(people), events))
        flow = Flow(
            source, target, indices, rate, statement.span, per_person, description=statement.description
        )
        flows.append(replace(flow, reaction=tag, count=people))
    if statement.name:
        flows[0] = replace(flows[0], name=statement.name.name)
    return flows, where(guard, events)


def _name_rate(scope: Scope, name: s.Name, flow: Flow, rate: Expr) -> None:
    """Define the name after `as`. Flows that share a line share the name, which means their sum."""
    indices = flow.indices
    earlier = scope.quantities.get(name.name)
    if earlier:
        if set(earlier.indices) != set(indices):
            hint = "give each source a line and a name of its own"
            raise ModelError(
                "flows that share a name must share their dimensions", name.span, hint, code="flow"
            )
        rate = add(earlier.expr, rate)
        indices = earlier.indices
    scope.quantities[name.name] = Quantity("flow", name.name, indices, rate, name.span, flow.description)


def check_flow(scope: Scope, statement: s.Flow) -> list[Flow]:
    """Check the line of a flow or a reaction, and return the flows that it stands for."""
    resolver = Resolver(scope, *statement.places, statement.value, statement.share, statement.where)
    resolver.owner = statement.name.name if statement.name else ""
    if statement.reaction:
        flows, events = _reaction(resolver, statement, statement.reaction)
        rates = [events]
    else:
        flows = plain_flows(resolver, statement, "the rate")
        rates = [flow.rate for flow in flows]
    scope.instants.setdefault(RATES, []).extend(resolver.instants)
    if statement.name and scope.symbols.get(statement.name.name, statement).kind == "flow":
        for flow, rate in zip(flows, rates, strict=False):
            _name_rate(scope, statement.name, flow, rate)
    return flows
