"""Where the two languages order simultaneous events differently.

A .epi model applies all events that are due, and then looks at the triggers again. SBML looks after each.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from ...grammar.errors import ModelError, Span, warn
from ..expr import Expr, Num


class Footprint(NamedTuple):
    span: Span
    trigger: Expr
    time: Expr | None  # if the trigger is a moment
    watches: set[str]  # what the trigger reads
    reads: set[str]
    writes: set[str]
    priority: float | None

    def apart_from(self, other: Footprint) -> bool:
        return isinstance(self.time, Num) and isinstance(other.time, Num) and self.time is not other.time

    def fires_with(self, other: Footprint) -> bool:
        """By design, as two conditions on the state do not cross at one instant by chance."""
        return self.trigger is other.trigger or bool(self.time and other.time and not self.apart_from(other))

    def conflicts(self, other: Footprint) -> bool:
        return bool(self.writes & (other.writes | other.reads) or other.writes & self.reads)


def check_cascades(events: Sequence[Footprint]) -> None:
    """`events` are in the order in which they apply."""
    doubted = set()
    for first, second in combinations(events, 2):
        if first.span == second.span or not first.fires_with(second):
            continue
        both = f"the events at lines {first.span.line} and {second.span.line}"
        for third in events:
            if not first.writes & third.watches or third.trigger is first.trigger:
                continue
            ranked = third.priority is not None and second.priority is not None
            if ranked and (third.priority or 0) > (second.priority or 0) and third.conflicts(second):
                message = f"in SBML this event could cut in between {both}, and in a .epi model it cannot"
                raise ModelError(message, third.span, "make it the last of the three in order of priority")
            if second.writes & third.watches and third.span not in doubted:
                doubted.add(third.span)
                hint = "SBML also tests it between the two, and a .epi model only after both"
                warn(f"{both} both change what this trigger reads", third.span, hint)
