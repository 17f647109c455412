"""Fixed stays: whoever enters a compartment leaves it exactly so much later. Also what all stays share."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

from ...grammar.errors import ModelError
from ..ir.algebra import add, call, div, element, every, mul, neg, num, ratio, subtract, where
from ..ir.dependencies import followers
from ..ir.expr import ONE, ZERO, Call, Expr, Index, Ref, walk
from ..ir.functions import OF_THE_PAST
from ..ir.model import Change, Flow, Model, Quantity, Requirement, Stay
from ..ir.strata import gather

_ROUNDING = 1e-9  # shares that miss 1 by no more than this are meant to add up to 1
_USE_ERLANG = "use 'after erlang(k, mean)'"


class Exit(NamedTuple):
    """A flow with `after`."""

    flow: Flow
    source: Ref
    stay: Stay

    def gathered(self, model: Model, amount: Expr) -> Expr:
        """Return an amount over the flow's indices, added up for each stratum of the source."""
        own = model.indices_of(self.source.name)
        return gather(self.source, self.flow.indices, amount, own, model.dims)

    def placed(self, model: Model, value: Expr) -> Expr:
        """Return a value over the source's indices as one over the compartment's, with 0 in other strata."""
        own = model.indices_of(self.source.name)
        return gather(self.source, self.source_indices, value, own, model.dims)

    def of_source(self, model: Model, value: Expr) -> Expr:
        """Return a value over the compartment's own indices, taken at the flow's source."""
        return element(model.indices_of(self.source.name), value, self.source.subs)

    @property
    def source_indices(self) -> tuple[Index, ...]:
        return tuple(index for index in self.flow.indices if index in self.source.free)

    @property
    def strata(self) -> tuple[int | None, ...]:
        """Return the position of each fixed subscript of the source, and None for each index."""
        return tuple(None if sub.base else sub.offset for sub in self.source.subs)


def timed_exits(model: Model) -> dict[str, list[Exit]]:
    """Return the `after` flows out of each compartment that has any."""
    exits: dict[str, list[Exit]] = {}
    for flow in model.flows:
        if flow.stay and flow.source:
            exits.setdefault(flow.source.name, []).append(Exit(flow, flow.source, flow.stay))
    return exits


def _reads_the_past(expr: Expr) -> bool:
    return any(isinstance(node, Call) and node.function in OF_THE_PAST for node in walk(expr))


class Changing:
    """Tells whether an expression can change during a run."""

    def __init__(self, model: Model) -> None:
        by_events = [event.action.target.name for event in model.events if isinstance(event.action, Change)]
        by_nature = [
            quantity.name
            for quantity in model.quantities.values()
            if quantity.kind in ("compartment", "flow") or _reads_the_past(quantity.expr)
        ]
        outflows = [flow.stay.outflow for flow in model.flows if flow.stay]
        self.names = followers(model, ["t", *by_events, *by_nature, *outflows])

    def __call__(self, expr: Expr) -> bool:
        return not self.names.isdisjoint(expr.names) or _reads_the_past(expr)

    def shares(self, exits: list[Exit]) -> bool:
        """Return whether the shares can change, and so are taken as people leave, not as they enter."""
        return any(self(way.stay.share) for way in exits)


def untimed_share(model: Model, exits: list[Exit]) -> Expr:
    """Return the share of a compartment's people that takes none of its timed ways out."""
    return subtract(ONE, add(*(way.gathered(model, way.stay.share) for way in exits)))


def is_anybody(share: Expr) -> Expr:
    """Return the condition that a share which is left over is more than a rounding error."""
    return call(">", share, num(_ROUNDING))


def beyond_rounding(share: Expr) -> Expr:
    """Return the share less a rounding error, so that shares that add up to 1 leave nobody behind."""
    return call("max", ZERO, subtract(share, num(_ROUNDING)))


def guard_shares(model: Model) -> Model:
    """Make each changing share a let that is NaN where it is out of range, and so stops the run."""
    all_exits = timed_exits(model)
    if not all_exits:
        return model
    changing = Changing(model)
    meaning = "a share ('with') is negative or not a number, or the shares add up to more than 1,"
    lets: dict[str, Quantity] = {}
    for exits in filter(changing.shares, all_exits.values()):
        for way in exits:
            least = call("min", way.stay.share, way.of_source(model, untimed_share(model, exits)))
            fault = call("sqrt", call("min", ZERO, add(least, num(1e-6))))
            name = way.stay.outflow + "#share"
            share = add(way.stay.share, fault)
            lets[way.stay.outflow] = Quantity("let", name, way.flow.indices, share, way.flow.span, meaning)
    flows = tuple(
        replace(flow, stay=flow.stay._replace(share=lets[flow.stay.outflow].ref))
        if flow.stay and flow.stay.outflow in lets
        else flow
        for flow in model.flows
    )
    return replace(model, quantities={**model.quantities, **{q.name: q for q in lets.values()}}, flows=flows)


def _same_length(model: Model, first: Exit, second: Exit) -> bool:
    lengths = {way.placed(model, way.stay.duration) for way in (first, second)}
    return first.stay.stages is second.stay.stages and first.strata == second.strata and len(lengths) == 1


def _check_changing_shares(model: Model, exits: list[Exit]) -> None:
    message = "an event or the state can change the share of a stay only if all ways out take the same time"
    hint = "give them one length, or divide people as they enter, between a compartment for each length"
    for way in exits:
        if not way.stay.duration.free <= way.source.free:
            raise ModelError(message, way.flow.span, hint, code="stay")
    for first, second in combinations(exits, 2):
        pairs = zip(first.strata, second.strata, strict=True)
        overlap = all(None in pair or pair[0] == pair[1] for pair in pairs)
        if overlap and not _same_length(model, first, second):
            raise ModelError(message, second.flow.span, hint, code="stay")


def _requirements(model: Model, exits: list[Exit], changing: Changing) -> list[Requirement]:
    """Refuse timed exits that cannot go together, and return what their params must satisfy."""
    requirements = []
    for flow, _, stay in exits:
        if changing(stay.duration):
            hint = "those already inside would have no single time to leave; use a rate (@) instead"
            raise ModelError("an event cannot change the length of a stay", flow.span, hint, code="stay")
        if (stay.stages is None) != (exits[0].stay.stages is None):
            message = "one compartment cannot have both fixed and Erlang stays"
            hint = "split the compartment in two, one for each kind of stay"
            raise ModelError(message, flow.span, hint, code="stay")
        lasts = every(call(">", stay.duration, ZERO), call("<", stay.duration, num(1e300)))
        requirements.append(Requirement(lasts, "a stay must be finite and longer than 0", flow.span))
        if stay.stages is not None and model.clock.discrete:
            fits = call("<=", mul(stay.stages, num(model.clock.every * (1 - 1e-9))), stay.duration)
            message = "in discrete time, an Erlang stay cannot have more stages than its mean has steps"
            requirements.append(Requirement(fits, message, flow.span))
        if not changing(stay.share):
            is_share = call(">=", stay.share, num(-1e-12))
            requirements.append(Requirement(is_share, "a share cannot be negative", flow.span))
    if changing.shares(exits):
        _check_changing_shares(model, exits)
        return requirements
    at_most_all = call(">=", untimed_share(model, exits), num(-_ROUNDING))
    message = "the shares ('with') of the ways out of one compartment add up to more than 1"
    return [*requirements, Requirement(at_most_all, message, exits[-1].flow.span)]


def _attrition(model: Model, name: str, changing: Changing) -> Expr:
    """Return the constant rate per person at which people leave a compartment before their stay ends."""
    for event in model.events:
        place = event.action.target if isinstance(event.action, Change) else event.action.source
        if place and place.name == name:
            message = f"an event cannot set or take from '{name}', which has a fixed stay"
            hint = f"it would not be known when those people entered; {_USE_ERLANG}"
            raise ModelError(message, event.span, hint, code="stay")
    rates = []
    for flow in model.flows:
        if flow.stay or flow.source is None or flow.source.name != name:
            continue
        if flow.per_person is None or changing(flow.per_person):
            message = f"this exit cannot be combined exactly with the fixed stay in '{name}'"
            hint = "use a constant rate per person (@) here, or 'after erlang(k, mean)' for the stay"
            raise ModelError(message, flow.span, hint, code="stay")
        if flow.target and flow.target.name == name:
            message = f"people cannot change stratum during the fixed stay in '{name}'"
            raise ModelError(
                message, flow.span, f"they would begin their stay anew; {_USE_ERLANG}", code="stay"
            )
        rates.append(gather(flow.source, flow.indices, flow.per_person, model.indices_of(name), model.dims))
    return add(*rates)


class FixedStay:
    """A compartment with fixed stays. `entering` and `attrition` are over its own indices."""

    def __init__(self, model: Model, name: str, exits: list[Exit], changing: Changing) -> None:
        self.model = model
        self.exits = exits
        self.compartment = model.quantities[name]
        self.shares_change = changing.shares(exits)
        self.attrition = _attrition(model, name, changing)
        arrivals = [
            gather(flow.target, flow.indices, flow.rate, self.compartment.indices, model.dims)
            for flow in model.flows
            if flow.target and flow.target.name == name
        ]
        self.entering = add(*arrivals)

    def survival(self, way: Exit) -> Expr:
        """Return the chance that no other exit takes a person during the whole stay."""
        loss = way.of_source(self.model, self.attrition)
        if not self.model.clock.discrete:
            return call("exp", neg(mul(loss, way.stay.duration)))
        step = num(self.model.clock.every)
        return call("pow", subtract(ONE, mul(loss, step)), div(way.stay.duration, step))

    def finishing(self, way: Exit) -> Expr:
        """Return the rate at which people would reach the end of this stay, were all to take it."""
        entering = way.of_source(self.model, self.entering)
        return mul(self.survival(way), Call("delay", (entering, way.stay.duration, ZERO, way.source)))

    def finishing_steadily(self, way: Exit) -> Expr:
        """Return what `finishing` would be if people had entered at a constant rate for ever."""
        mean_stay = way.of_source(self.model, self._mean_stay())
        return ratio([self.survival(way), way.source], [mean_stay])

    def _mean_stay(self) -> Expr:
        spent = []
        for way in self.exits:
            loss = way.of_source(self.model, self.attrition)
            mean = where(
                call("==", loss, ZERO), way.stay.duration, div(subtract(ONE, self.survival(way)), loss)
            )
            spent.append(way.gathered(self.model, mul(way.stay.share, mean)))
        rest = untimed_share(self.model, self.exits)  # these stay until attrition takes them
        return add(*spent, where(is_anybody(rest), div(rest, self.attrition)))


def fixed_stays(model: Model) -> list[FixedStay]:
    fixed = {name: exits for name, exits in timed_exits(model).items() if exits[0].stay.stages is None}
    if not fixed:
        return []
    changing = Changing(model)
    return [FixedStay(model, name, exits, changing) for name, exits in fixed.items()]


def lower_stays(model: Model, steady: bool) -> Model:
    """Define the rate of each fixed stay's flow. A fourth argument of `delay` names the compartment."""
    all_exits = timed_exits(model)
    if not all_exits:
        return model
    changing = Changing(model)
    requirements = list(model.requirements)
    for exits in all_exits.values():
        requirements += _requirements(model, exits, changing)
    quantities = dict(model.quantities)
    for fixed in fixed_stays(model):
        for way in fixed.exits:
            rate = mul(way.stay.share, fixed.finishing_steadily(way) if steady else fixed.finishing(way))
            name = way.stay.outflow
            quantities[name] = Quantity("let", name, way.flow.indices, rate, way.flow.span)
    flows = tuple(
        replace(flow, stay=None) if flow.stay and flow.stay.stages is None else flow for flow in model.flows
    )
    return replace(model, quantities=quantities, flows=flows, requirements=tuple(requirements))
