"""When jumps fire: again and again, or some time after a condition turned true."""

from __future__ import annotations

from dataclasses import replace

from ..ir.algebra import add, call, div, every, mul, num, subtract, total, where
from ..ir.expr import ONE, TIME, ZERO, Expr, Index, Num, Ref, Sub, ref
from ..ir.model import Event, Jump, Model, Repeat
from .extension import Extension

NEVER = num(1e300)
_SLACK = 1e-6  # of a period: a time so close to an occurrence has reached it
_PENDING = 32  # how many firings of one late trigger can be awaited at once


def occurrence(repeat: Repeat) -> Expr:
    """Return the number, from 0, of the last of the repeated times that `t` has reached."""
    return call("floor", add(div(subtract(TIME, repeat.first), repeat.period), num(_SLACK)))


def latest_time(repeat: Repeat) -> Expr:
    """Return the trigger of a repeating jump. It keeps no count, so it needs no state."""
    time = add(repeat.first, mul(repeat.period, call("max", occurrence(repeat), ZERO)))
    if repeat.until is NEVER:
        return time
    return where(call("<=", time, add(repeat.until, mul(num(_SLACK), repeat.period))), time, NEVER)


def shifted(repeat: Repeat, lag: Expr) -> Repeat:
    until = NEVER if repeat.until is NEVER else add(repeat.until, lag)
    return Repeat(add(repeat.first, lag), repeat.period, until)


def lower_late_triggers(model: Model) -> Model:
    """Make each `when ... after` an event at the head of a queue, which its condition fills."""
    if not any(event.lag for event in model.events):
        return model
    extension = Extension(model)
    events = []
    for event in model.events:
        if event.lag is None or event.lag is ZERO:
            events.append(replace(event, lag=None))
            continue
        extension.span = event.span
        extension.require(call(">=", event.lag, ZERO), "an event cannot come before its condition")
        if not isinstance(event.lag, Num):  # a timed event cannot be set for the present moment
            at_once = every(call("==", event.lag, ZERO), call("!=", event.trigger, ZERO))
            events.append(replace(event, trigger=at_once, lag=None))
        events.append(replace(event, kind="at", trigger=_queue(extension, event, event.lag), lag=None))
    return replace(extension.finish(), events=tuple(events))


def _queue(extension: Extension, event: Event, lag: Expr) -> Ref:
    """Add a queue of due times and the two jumps that keep it, and return the time at its head."""
    indices = extension.indices(event.trigger, lag)
    place = extension.counter("place", _PENDING)
    queue = extension.define("param", "due", NEVER, (*indices, place))

    def entry(base: Index | None, offset: int) -> Ref:
        return Ref(queue.name, (*queue.subs[:-1], Sub(base, offset)))

    def is_taken(time: Expr) -> Expr:
        return call("<", time, NEVER)

    joins = ref(extension.name("fires"), indices)
    is_next = every(
        call("not", is_taken(queue)), where(call("==", place, ONE), ONE, is_taken(entry(place, -1)))
    )
    joined = where(every(call("!=", joins, ZERO), is_next), add(TIME, lag), queue)
    overflow = total(indices, mul(joins, is_taken(entry(None, _PENDING - 1))))
    extension.jumps.append(
        Jump(
            kind="when",
            trigger=every(call(">", lag, ZERO), call("!=", event.trigger, ZERO)),
            indices=indices,
            fires=joins.name,
            updates={queue.name: joined},
            span=event.span,
            shortfall=call("sqrt", mul(num(-1), overflow)),
            failure=f"this condition turned true more than {_PENDING} times within its delay",
        )
    )
    head = entry(None, 0)
    leaves = ref(extension.name("fires"), indices)
    moved_up = where(call("<", place, num(_PENDING)), entry(place, 1), NEVER)
    updates = {queue.name: where(leaves, moved_up, queue)}
    extension.jumps.append(Jump("pulse", head, indices, leaves.name, updates, event.span))
    return head
