"""Events: when they fire, and what they do."""

from __future__ import annotations

from dataclasses import replace

from ...grammar import syntax as s
from ...grammar.errors import ModelError
from ..ir.algebra import call, ordered
from ..ir.expr import ONE, ZERO, Expr
from ..ir.functions import COMPARISONS, LOGIC
from ..ir.model import Change, Event, Flow, Requirement
from .definitions import check_change
from .expressions import Resolver
from .flows import plain_flows
from .ranges import check_shifts
from .scope import Scope, Stage


def _check_move(action: s.Flow) -> None:
    hint = "an event moves a share (@) or a number (:) at once, and is not a rate"
    if action.name:
        raise ModelError("an event cannot have 'as'", action.name.span, hint, code="event")
    if action.kind == "after":
        raise ModelError("an event cannot have 'after'", action.span, hint, code="event")
    if action.reaction:
        raise ModelError(
            "an event cannot be a reaction", action.span, "give each move a line of its own", code="event"
        )


def _trigger(resolver: Resolver, statement: s.Event) -> Expr:
    """Return an event's time if it is an `at`, or its condition if it is a `when`."""
    node = statement.trigger
    if statement.kind == "when":
        trigger = resolver.value(node, Stage.STATE, "a trigger")
    elif isinstance(node, s.Operation) and node.operators[0] in (*COMPARISONS, *LOGIC):
        hint = "write 'at 30:' for a time, and 'when' for a condition"
        raise ModelError("'at' takes a time, not a condition", statement.span, hint, code="event")
    else:
        trigger = resolver.value(node, Stage.PARAM, "an event's time")
    check_shifts(resolver.scope, trigger, ONE, node.span)
    if statement.kind == "when" and resolver.instants:
        message = "a condition that holds for an instant is missed"
        raise ModelError(message, resolver.instants[0], "write: at TIME: ...", code="instant")
    return trigger


def _timed(resolver: Resolver, statement: s.Event, event: Event) -> Event:
    """Return the event with its `every`, `until` and `after`."""
    scope = resolver.scope
    repeats = statement.every or statement.until
    if statement.kind == "when" and repeats:
        hint = "'when' fires each time its condition turns true; put an end in it: when I > 10 and t < 100"
        raise ModelError("only an 'at' event repeats", repeats.span, hint, code="event")
    if statement.kind == "at" and statement.lag:
        raise ModelError(
            "only a 'when' event has 'after'",
            statement.lag.span,
            "add it to the time: at 30 + 7",
            code="event",
        )
    if statement.until and not statement.every:
        raise ModelError(
            "'until' ends an event that repeats",
            statement.until.span,
            "as in: at 0 every 7 until 70",
            code="event",
        )

    def given(node: s.Node | None, what: str) -> Expr | None:
        if node is None:
            return None
        value = resolver.value(node, Stage.PARAM, what)
        if not value.free <= event.trigger.free:
            hint = "write a line for each stratum, or let the trigger differ between them too"
            raise ModelError(f"{what} has strata that the trigger lacks", node.span, hint, code="event")
        check_shifts(scope, value, ONE, node.span)
        return value

    every = given(statement.every, "an event's interval")
    until = given(statement.until, "an event's last time")
    lag = given(statement.lag, "an event's delay")
    if every:
        scope.requirements.append(
            Requirement(call(">", every, ZERO), "an event's interval must be above 0", event.span)
        )
    if lag:
        scope.requirements.append(
            Requirement(call(">=", lag, ZERO), "an event's delay cannot be negative", event.span)
        )
    return replace(event, every=every, until=until, lag=lag)


def check_event(scope: Scope, statement: s.Event) -> list[Event]:
    """Check an `at` or a `when` line, and return one event for each source that it moves people from."""
    action = statement.action
    timing = statement.trigger, statement.every, statement.until, statement.lag
    assert isinstance(action, s.Flow | s.Assignment)  # loops are written out
    if isinstance(action, s.Flow):
        _check_move(action)
        resolver = Resolver(scope, *timing, *action.places, action.value, action.where)
    else:
        resolver = Resolver(scope, *timing, *action)
    trigger: Expr = ZERO
    with scope.collecting():
        trigger = _trigger(resolver, statement)

    actions: list[Flow | Change] = []
    if isinstance(action, s.Flow):
        actions += plain_flows(resolver, action, "the amount")
    else:
        actions.append(
            check_change(resolver, action, Stage.STATE, "an event's value", "param", "compartment")
        )
    events = []
    for effect in actions:
        indices = effect.indices if isinstance(effect, Flow) else ordered(effect.target.free)
        resolver.indices.check_leftovers(trigger, indices, "the trigger", statement.trigger.span)
        events.append(_timed(resolver, statement, Event(statement.kind, trigger, effect, statement.span)))
    return events
