"""Translates SBML events to `at` and `when` lines.

Those lines apply one after another and fire at the start if they can. An SBML event assigns all at once, may
wait for its trigger to be false first, and may be cancelled. A delayed one may use the values from the
time of its trigger. Helper params make up the difference.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from ...dsl.ir.algebra import add, call, div, every, is_condition, mul, num, replacing, subtract, where
from ...dsl.ir.expr import ONE, TIME, ZERO, Call, Expr, Num, Ref, Rewrite, ref
from ...grammar.errors import ModelError, warn
from ..common.cascades import EventAccess, check_simultaneous_events, warn_of_ties
from ..common.formulas import INFINITY, NAN
from .network import Network, Variable
from .source import Row, text

_MIRRORED = {"<": ">", "<=": ">=", "==": "=="}
QUEUE = 32  # how many firings of a delayed event may wait with their values


class Line(NamedTuple):
    """One `at` or `when` line, which assigns `value` to `target`."""

    keyword: str
    trigger: Expr
    target: str
    value: Expr
    lag: Expr | None = None

    def rewritten(self, rewrite: Rewrite) -> Line:
        lag = self.lag and rewrite(self.lag)
        return self._replace(trigger=rewrite(self.trigger), value=rewrite(self.value), lag=lag)

    def row(self) -> Row:
        after = f" after {text(self.lag)}" if self.lag else ""
        return Row(f"{self.keyword} {text(self.trigger)}{after}: {self.target}", f"= {text(self.value)}")


Block = tuple[str, list[Line]]  # a comment, and the lines under it


@dataclass
class _Event:
    element: Any
    name: str
    trigger: Expr
    values: dict[str, Expr]
    priority: float | None
    delay: Expr | None

    @property
    def title(self) -> str:
        return ": ".join(dict.fromkeys(filter(None, [self.name, self.element.getName()])))


def _conjuncts(test: Expr) -> list[Expr]:
    """Return the conditions that `and` joins in a test, with time on the left of each comparison."""
    if isinstance(test, Call) and test.function == "and":
        return [part for arg in test.args for part in _conjuncts(arg)]
    if isinstance(test, Call) and test.function in _MIRRORED and test.args[1] is TIME:
        return [call(_MIRRORED[test.function], TIME, test.args[0])]
    return [test]


class Events:
    """The events of an SBML model, in order of priority."""

    def __init__(self, network: Network, elements: list[Any]) -> None:
        self.network = network
        self.document = network.document
        self.start = num(network.start)
        self.queue = ""  # the dimension of queues, if there are any
        assigned = [a.getVariable() for element in elements for a in element.getListOfEventAssignments()]
        self.moving = network.moving(network.name.get(sid, sid) for sid in assigned)
        self.events = [self._read(element, at, len(elements) > 1) for at, element in enumerate(elements, 1)]
        self.events.sort(key=lambda event: (event.priority is None, -(event.priority or 0)))

    def _is_constant(self, expr: Expr) -> bool:
        return self.moving.isdisjoint(self.network.reads(expr))

    def _read(self, element: Any, position: int, ranked: bool) -> _Event:
        """Read one event. Its priority matters only if `ranked`, when there are several events."""
        network = self.network
        refuse = self.document.refuse
        name = element.getId() or f"event_{position}"
        priority = element.getPriority()
        trigger = element.getTrigger()
        rank = None
        if ranked and priority and priority.isSetMath():
            rank = network.constant(network.formula(priority, f"the priority of '{name}'"), self.moving)
            if rank is None:
                refuse(priority, f"event '{name}' has a priority that changes, which is not supported")
        network.formulas.compared_nan = False
        test = (
            network.formula(trigger, f"the trigger of '{name}'") if trigger and trigger.isSetMath() else ZERO
        )
        if network.formulas.compared_nan or test is NAN:
            test = ZERO if test is NAN else test
            outcome = "it never fires" if test is ZERO else "that part of it is never true"
            warn(
                f"the trigger of event '{name}' is NaN, so {outcome}",
                self.document.span(trigger),
                code="sbml",
            )
        values = {}
        for assignment in element.getListOfEventAssignments():
            sid = assignment.getVariable()
            variable = network.target(assignment, sid)
            if variable and assignment.isSetMath():
                if variable.rule or network.name[sid] in values:
                    refuse(assignment, f"event '{name}' assigns to '{sid}', which something else also does")
                value = network.formula(assignment, f"the value for '{sid}' in event '{name}'")
                values[network.name[sid]] = mul(value, variable.size)
        for target in values:
            if network.reads(network.variables[target].size) & values.keys():
                message = (
                    f"event '{name}' sets both the concentration of '{target}' and its compartment's size"
                )
                refuse(element, message, "tools differ on what that means")
        test = test if is_condition(test) or isinstance(test, Num) else call("!=", test, ZERO)
        return _Event(element, name, test, values, rank, self._delay(element.getDelay(), name))

    def _delay(self, element: Any, event: str) -> Expr | None:
        """Return an event's delay, or None if it has none or the delay is 0."""
        if not (element and element.isSetMath()):
            return None
        delay = self.network.formula(element, f"the delay of '{event}'")
        return None if self.network.constant(delay, self.moving) == 0 else delay

    def _timed_trigger(self, event: _Event) -> tuple[str, Expr, list[Expr]] | None:
        """Return the test, the time and the other conditions of a trigger that fires at a set time."""
        parts = _conjuncts(event.trigger)
        match [part for part in parts if not self._is_constant(part)]:
            case [Call(">" | ">=" | "==" as test, (left, time))] if left is TIME and self._is_constant(time):
                return test, time, list(filter(self._is_constant, parts))
        return None

    def _time_for_at_line(self, event: _Event) -> Expr | None:
        """Return the event's time if a plain `at` line can express it, and otherwise None."""
        match None if event.delay else self._timed_trigger(event):
            case (">=" | "==", Num(value) as time, []) if value > self.start.value:
                return time
        return None

    def _trigger_for_when_line(
        self, event: _Event, early_writes: set[str], lines: list[Line]
    ) -> tuple[Expr, Expr]:
        """Return the trigger of a `when` line, and the condition under which a firing counts.

        `lines` may gain a line that notes when the trigger has first been false. `early_writes` are the
        variables that other events could assign to at the very start.
        """
        waits = event.element.getTrigger().getInitialValue()
        threshold = self._timed_trigger(event)
        if threshold:
            test, time, conditions = threshold
            if time.children:
                time = self.network.new(f"{event.name}_time", Variable("part", rule=time))
            if waits or test == "==":
                conditions.append(call(">" if waits and test != ">" else ">=", time, self.start))
            return every(call(">" if test == ">" else ">=", TIME, time), *conditions), ONE
        at_start = replacing(lambda use: self.start if use is TIME else use)(event.trigger)
        if not waits or at_start is ZERO:
            return event.trigger, ONE
        if early_writes.isdisjoint(self.network.reads(event.trigger)):
            return event.trigger, call(">", TIME, self.start)
        armed = self._helper(f"{event.name}_armed", "1 once the trigger has been false")
        lines.append(Line("when", call("not", event.trigger), armed.name, ONE))
        return event.trigger, call("or", armed, call(">", TIME, self.start))

    def _helper(self, wish: str, description: str, start: Expr = ZERO, dimension: str = "") -> Ref:
        """Add a helper param to the model, and return it."""
        return self.network.new(wish, Variable("parameter", description, start, dimension=dimension))

    def _access(self, event: _Event) -> EventAccess:
        threshold = self._timed_trigger(event)
        reads = self.network.reads
        return EventAccess(
            span=self.document.span(event.element),
            trigger=Call("delay", (event.trigger, event.delay)) if event.delay else event.trigger,
            time=add(threshold[1], event.delay or ZERO) if threshold else None,
            watches=set() if event.delay else reads(event.trigger),
            reads=reads(*event.values.values()),
            writes=set(event.values),
            priority=event.priority,
        )

    def blocks(self) -> list[Block]:
        """Return the lines for each event under its title, in the order in which they must apply."""
        live = [event for event in self.events if event.trigger is not ZERO and event.values]
        accesses = [self._access(event) for event in live]
        check_simultaneous_events(accesses)
        warn_of_ties(accesses)
        timed = all(
            map(self._time_for_at_line, live)
        )  # `at` lines go before `when` lines, which would upset the order
        eager = any(not event.element.getTrigger().getInitialValue() for event in live)
        written = {name for event in live for name in event.values if eager}
        early: list[Line] = []
        blocks = []
        for position, (event, own) in enumerate(zip(live, accesses, strict=True)):
            before = [other for other in accesses[:position] if not own.at_another_time_than(other)]
            stale = {name for other in before for name in other.writes}
            lines: list[Line] = []
            trigger, counts = (
                (self._time_for_at_line(event) or ZERO, ONE)
                if timed
                else self._trigger_for_when_line(event, written, lines)
            )
            if trigger is ZERO:
                blocks.append((f"{event.title} (never fires)", lines))
                continue
            if event.delay:
                blocks.append(
                    (event.title, lines + self._delayed_lines(event, event.delay, trigger, counts, early))
                )
                continue
            head = "at" if timed else "when", trigger
            values = dict(event.values)
            for target, value in values.items():
                if event.element.getUseValuesFromTriggerTime() and stale & self.network.reads(value):
                    values[target] = kept = self._held_value(event, target)
                    early.append(Line(*head, kept.name, value))
            if not event.element.getTrigger().getPersistent() and stale & own.watches:
                stands = self._helper(f"{event.name}_stands", "0 if an earlier event has cancelled it")
                lines.append(Line(*head, stands.name, event.trigger))
                counts = every(counts, stands)
            values = {target: where(counts, value, ref(target)) for target, value in values.items()}
            blocks.append(
                (
                    event.title,
                    lines + [Line(*head, *pair) for pair in self._sequential_assignments(event, values)],
                )
            )
        idle = [
            (f"{event.title} ({'never fires' if event.values else 'assigns nothing'})", list[Line]())
            for event in self.events
            if event.trigger is ZERO or not event.values
        ]
        return [("Values that are taken before any event applies", early)] * bool(early) + blocks + idle

    def _delayed_lines(
        self, event: _Event, delay: Expr, trigger: Expr, counts: Expr, early: list[Line]
    ) -> list[Line]:
        """Return the lines that apply a delayed event. `early` gains those that run at its trigger."""
        persistent = event.element.getTrigger().getPersistent()
        threshold = self._timed_trigger(event)
        fires_once = threshold is not None
        noted = {}
        if event.element.getUseValuesFromTriggerTime():
            noted = {target: value for target, value in event.values.items() if not self._is_constant(value)}
            # A concentration is kept as such, in case its compartment changes size meanwhile.
            sizes = {target: self.network.variables[target].size for target in noted}
            noted = {target: div(value, sizes[target]) for target, value in noted.items()}
        values = dict(event.values)
        last: list[tuple[str, Expr]] = []
        if persistent and self._is_constant(delay):
            head = Line("when", trigger, "", ZERO, delay)
            if counts is call(">", TIME, self.start):
                counts = call(">", subtract(TIME, self.start), mul(delay, num(1 + 1e-9)))
            elif counts is not ONE:
                noted["counts#"] = counts
        elif fires_once or not persistent:  # so at most one firing waits
            due = self._helper(f"{event.name}_due", "when the event is to apply", INFINITY)
            early.append(Line("when", trigger, due.name, where(counts, add(TIME, delay), due)))
            if not persistent:
                early.append(Line("when", call("not", event.trigger), due.name, INFINITY))
            head = Line("when", call(">=", TIME, due), "", ZERO)
            counts = ONE
            last = [(due.name, INFINITY)]
        else:
            message = f"event '{event.name}' has a delay that changes, and could wait to fire several times"
            raise ModelError(
                message, self.document.span(event.element), "make the delay constant", code="sbml"
            )

        if noted and head.lag and not fires_once:
            kept, last = self._queued(event, trigger, noted, early)
        else:
            kept = {target: self._held_value(event, target) for target in noted}
            early += [Line("when", trigger, next(iter(kept[name].names)), noted[name]) for name in noted]
        counts = kept.pop("counts#", counts)
        values |= {target: mul(value, sizes[target]) for target, value in kept.items()}
        values = {target: where(counts, value, ref(target)) for target, value in values.items()}
        return [
            head._replace(target=target, value=value)
            for target, value in self._sequential_assignments(event, values) + last
        ]

    def _queued(
        self, event: _Event, trigger: Expr, noted: dict[str, Expr], early: list[Line]
    ) -> tuple[dict[str, Expr], list[tuple[str, Expr]]]:
        """Queue the values taken at each trigger in a ring buffer, for an event whose firings may overlap.

        Return the oldest value for each target, which is NaN once the ring has overflowed, and the assignment
        that removes it from the queue.
        """
        self.queue = self.queue or self.network.names.new("waiting")
        triggered = self._helper(f"{event.name}_triggered", "how often the trigger has turned true")
        applied = self._helper(f"{event.name}_applied", "how often the event has applied")

        def slot(count: Ref) -> Expr:
            return call("==", ref(self.queue), add(call("mod", count, num(QUEUE)), ONE))

        oldest = {}
        for target, value in noted.items():
            wish = f"{event.name}_{target.rstrip('#')}"
            ring = self._helper(wish, "values that wait to apply", dimension=self.queue)
            early.append(Line("when", trigger, ring.name, where(slot(triggered), value, ring)))
            overflowed = call(">", subtract(triggered, applied), num(QUEUE))
            oldest[target] = where(overflowed, NAN, Call("sum", (where(slot(applied), ring),)))
        early.append(Line("when", trigger, triggered.name, add(triggered, ONE)))
        return oldest, [(applied.name, add(applied, ONE))]

    def _held_value(self, event: _Event, target: str) -> Ref:
        """Return a new param that holds a value until it is assigned to `target`."""
        return self._helper(f"{event.name}_{target.rstrip('#')}", f"the value that {target} is about to take")

    def _sequential_assignments(self, event: _Event, values: dict[str, Expr]) -> list[tuple[str, Expr]]:
        """Return assignments that, made one after another, have the effect of making all at once."""
        steps = []
        reads = {target: self.network.reads(value) - {target} for target, value in values.items()}
        while values:
            still_read = set[str]().union(*reads.values())
            free = [target for target in values if target not in still_read]
            if free:
                steps += [(target, values.pop(target)) for target in free]
                reads = {target: reads[target] for target in values}
            else:
                target = max(values, key=lambda target: len(reads[target] & values.keys()))
                kept = self._held_value(event, target)
                steps.append((kept.name, values[target]))
                values[target] = kept
                reads[target] = set()
        return steps
