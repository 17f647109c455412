"""Finds simultaneous events that SBML and a .epi model would apply in different orders.

A .epi model applies all events that are due, and then looks at the triggers again. SBML looks after each.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

from ...dsl.ir.expr import TIME, Call, Expr, Num, walk
from ...grammar.errors import ModelError, Span, warn


class EventAccess(NamedTuple):
    """When an event fires, and which variables it reads and writes."""

    span: Span
    trigger: Expr
    time: Expr | None  # if the trigger is a moment
    watches: set[str]  # what the trigger reads
    reads: set[str]
    writes: set[str]
    priority: float | None

    def at_another_time_than(self, other: EventAccess) -> bool:
        """Return whether both events are at set times, and those times differ."""
        return isinstance(self.time, Num) and isinstance(other.time, Num) and self.time is not other.time

    def fires_with(self, other: EventAccess) -> bool:
        """Return whether the two events are certain to fire at one instant.

        Two different conditions on the state are taken never to become true together by chance.
        """
        if any(
            _compared_times(self.trigger, strict) & _compared_times(other.trigger, strict)
            for strict in (True, False)
        ):
            return True
        return self.trigger is other.trigger or bool(
            self.time and other.time and not self.at_another_time_than(other)
        )

    def outranks(self, other: EventAccess) -> bool:
        """Return whether this event has the higher priority."""
        return self.priority is not None and other.priority is not None and self.priority > other.priority

    def conflicts(self, other: EventAccess) -> bool:
        """Return whether either event writes a variable that the other reads or writes."""
        return bool(self.writes & (other.writes | other.reads) or other.writes & self.reads)


def check_simultaneous_events(events: Sequence[EventAccess]) -> None:
    """Refuse, or warn of, an event that is set off between two simultaneous ones.

    `events` are in the order in which they apply.
    """
    warned = set()
    for position, first in enumerate(events):
        set_off = [x for x in events if first.writes & x.watches and x.trigger is not first.trigger]
        for second, third in product(filter(first.fires_with, events[position + 1 :]), set_off):
            lines = " and ".join(dict.fromkeys(f"line {event.span.line}" for event in (first, second)))
            if third.outranks(second) and third.conflicts(second):
                message = f"SBML would let this event cut in between those at {lines}, and .epi would not"
                raise ModelError(message, third.span, "make it the last of the three", code="sbml")
            if third is not second and second.writes & third.watches and third.span not in warned:
                warned.add(third.span)
                hint = "SBML also tests it between the two, and a .epi model only after both"
                warn(
                    f"two events at one instant, at {lines}, change what this trigger reads",
                    third.span,
                    hint,
                    code="sbml",
                )


@functools.lru_cache(maxsize=10_000)
def _compared_times(trigger: Expr, strict: bool) -> set[Expr]:
    """Return the times that a trigger compares the clock with: by `>` if `strict`, else `>=` or `==`."""
    tests = (">", "<") if strict else (">=", "<=", "==")
    comparisons = (node.args for node in walk(trigger) if isinstance(node, Call) and node.function in tests)
    return {side for sides in comparisons if TIME in sides for side in sides} - {TIME}


def warn_of_ties(events: Sequence[EventAccess]) -> None:
    """Warn of simultaneous SBML events whose order matters, and on which simulators differ."""
    timed = [
        (event, _compared_times(event.trigger, True), _compared_times(event.trigger, False))
        for event in events
    ]
    for (first, past, reached), (second, also_past, also_reached) in combinations(timed, 2):
        together = (first.time or first.trigger) is (second.time or second.trigger)
        if past & also_reached or reached & also_past:
            if first.conflicts(second) or first.writes & second.watches or second.writes & first.watches:
                message = f"this event and that at line {first.span.line} test one time with > and with >="
                warn(message, second.span, "here >= comes first; some tools fire both together", code="sbml")
        elif together and first.priority == second.priority and first.conflicts(second):
            message = f"this event fires with that at line {first.span.line}, and no priority orders them"
            warn(message, second.span, "they apply in the order of the file", code="sbml")
