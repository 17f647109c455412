"""Translates a model's events to SBML's: one for each stratum of a trigger, ordered by priority."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from ...dsl.ir.algebra import add, call, div, every, mul, num, subtract, where
from ...dsl.ir.dependencies import reachable
from ...dsl.ir.expr import ONE, TIME, ZERO, Expr, ref
from ...dsl.ir.model import Event, Jump
from ...grammar.errors import ModelError, warn
from ..common.cascades import EventAccess, check_simultaneous_events
from .unrolling import At, Stratum, Unroller

_LATE = 1e-7  # of an output step: a solver finds a set time at least this closely
_SLACK = 1e-12  # of the span: more than the rounding of another tool's output times


class Firing(NamedTuple):
    """One SBML event."""

    id: str
    title: str
    trigger: Expr
    values: dict[str, Expr]
    priority: float
    delay: Expr | None = None
    time: Expr | None = None  # of an `at` that does not repeat


class Helper(NamedTuple):
    """A parameter that the model does not have."""

    id: str
    value: float
    constant: bool
    description: str


class EventSchedule:
    """The SBML events of a model, in `firings`, and the parameters that they need, in `helpers`."""

    def __init__(self, unroller: Unroller, events: Sequence[Event]) -> None:
        """`events` are as the modeler wrote them, one for each jump of the unroller's model."""
        self._unroller = unroller
        self.helpers: list[Helper] = []
        self.slack = ""
        pairs = sorted(zip(events, unroller.model.jumps, strict=True), key=lambda pair: pair[1].kind != "at")
        each = [(event, jump, stratum) for event, jump in pairs for stratum in unroller.strata(jump.indices)]
        fired = [(item[1], self._firing(*item, priority=len(each) - rank)) for rank, item in enumerate(each)]
        fired = [(jump, firing) for jump, firing in fired if firing.values]
        self.firings = [firing for _, firing in fired]
        self._check_order([(jump, self._access(jump, firing)) for jump, firing in fired])

    def _helper(self, wish: str, value: float, constant: bool, description: str) -> str:
        sid = self._unroller.names.new(wish)
        self.helpers.append(Helper(sid, value, constant, description))
        return sid

    def _early(self, time: Expr) -> Expr:
        """Return a slightly earlier time, so that rounding cannot put an event after its output."""
        if not self.slack:
            clock = self._unroller.model.clock
            slack = float(f"{_SLACK * max(abs(clock.start), abs(clock.end)):.0e}")
            self.slack = self._helper(
                "time_slack", slack, True, "How early set times come, to allow for rounding."
            )
        return subtract(time, ref(self.slack))

    def _values(self, jump: Jump) -> Iterator[tuple[str, Expr]]:
        """Yield the id and the new value of each element that a jump changes."""
        unroller = self._unroller
        for name, update in jump.updates.items():
            indices = unroller.model.indices_of(name)
            for stratum in unroller.strata(indices):
                sid = unroller.id(name, stratum)
                value = unroller.scalar(update, dict(zip(indices, stratum, strict=True)))
                if value is not ref(sid):
                    yield sid, value

    def _firing(self, event: Event, jump: Jump, stratum: Stratum, priority: int) -> Firing:
        """Return the SBML event for one stratum of an event."""
        unroller = self._unroller
        at = dict(zip(jump.indices, stratum, strict=True))
        unroller.fire((jump.fires, stratum))
        labels = ", ".join(unroller.labels(jump.indices, stratum))
        firing = Firing(
            id=unroller.names.new(f"{jump.kind}_line_{jump.span.line}"),
            title=jump.span.text.strip() + (f" [{labels}]" if labels else ""),
            trigger=unroller.scalar(jump.trigger, at),
            values=dict(self._values(jump)),
            priority=priority,
            delay=event.lag and unroller.scalar(event.lag, at),
        )
        if jump.kind != "at" or not firing.values:
            return firing
        if event.every:
            return self._repeating(firing, event, event.every, at)
        clock = unroller.model.clock
        time = firing.trigger
        values = firing.values
        if unroller.changing & jump.trigger.names or unroller.constant(jump.trigger, at) < clock.start:
            punctual = call("<", TIME, add(time, num(_LATE * clock.every)))  # a time that is past is missed
            values = {sid: where(punctual, value, ref(sid)) for sid, value in values.items()}
        return firing._replace(trigger=call(">=", TIME, self._early(time)), values=values, time=time)

    def _repeating(self, firing: Firing, event: Event, interval: Expr, at: At) -> Firing:
        """Return the event made to repeat. It counts its own firings, and the count moves its time on."""
        unroller = self._unroller
        timing = [event.trigger, interval, event.until or ZERO]
        if any(unroller.changing & expr.names for expr in timing):
            message = "SBML cannot repeat an event whose times another event changes"
            raise ModelError(message, event.span, "write a line for each time", code="sbml")
        period = unroller.scalar(interval, at)
        done = self._helper(f"{firing.id}_count", 0, False, "How many times the event has fired.")
        repeats: Expr = ref(done)
        if unroller.constant(event.trigger, at) < unroller.model.clock.start:
            before_start = subtract(self._early(num(unroller.model.clock.start)), firing.trigger)
            repeats = add(repeats, call("ceil", subtract(div(before_start, period), num(1e-9))))
        due = self._early(add(firing.trigger, mul(repeats, period)))
        in_time = call("<=", due, add(unroller.scalar(event.until, at), num(1e-9))) if event.until else ONE
        values = {**firing.values, done: add(ref(done), ONE)}
        return firing._replace(trigger=every(call(">=", TIME, due), in_time), values=values)

    def _access(self, jump: Jump, firing: Firing) -> EventAccess:
        """Return which values an event watches, reads and writes, so that its order can be checked."""
        unroller = self._unroller

        def uses(sid: str) -> frozenset[str]:
            element = unroller.elements.get(sid)
            if element and unroller.model.quantities[element[0]].kind in ("let", "output", "flow"):
                return unroller.definition(*element).names
            return frozenset()

        return EventAccess(
            span=jump.span,
            trigger=firing.trigger,
            time=firing.time,
            watches=reachable(firing.trigger.names, uses),
            reads=reachable({name for value in firing.values.values() for name in value.names}, uses),
            writes=set(firing.values),
            priority=firing.priority,
        )

    def _check_order(self, accesses: list[tuple[Jump, EventAccess]]) -> None:
        """Refuse, or warn of, simultaneous events that SBML would apply differently."""
        check_simultaneous_events([access for _, access in accesses])
        tangled = (a.span for (a, x), (b, y) in combinations(accesses, 2) if a is b and x.conflicts(y))
        for span in dict.fromkeys(tangled):
            hint = "if several fire at one instant, SBML applies them in turn and not at once"
            warn("the strata of this event depend on each other", span, hint, code="sbml")
