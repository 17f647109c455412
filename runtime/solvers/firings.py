"""Reads a solver's log of events, which has a row for each firing: the run, trigger, time and shortfall."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Jump
from ...grammar.errors import Diagnostic
from ..results.trajectory import Firing
from .plan import Plan

NO_LOG = np.empty((0, 4))


class Trigger(NamedTuple):
    jump: Jump
    stratum: tuple[str, ...]


class _Rows(NamedTuple):
    log: Floats
    sources: list[tuple[int, str, tuple[str, ...]] | None]  # each trigger's line, text and stratum
    first_run: int

    def firings(self) -> Iterable[Firing]:
        # One line of a model can be several jumps, which count once.
        return dict.fromkeys(
            Firing(t, *source, self.first_run + int(run))
            for run, slot, t, _ in self.log.tolist()
            if (source := self.sources[int(slot)])
        )


class FiringLog:
    """The firings in order of run. Listing them can take longer than the runs, so it waits for a reader."""

    def __init__(self) -> None:
        self._parts: list[_Rows | list[Firing]] = []

    def extend(self, firings: Iterable[Firing]) -> None:
        self._parts += firings._parts if isinstance(firings, FiringLog) else [list(firings)]

    def __iter__(self) -> Iterator[Firing]:
        parts = (part if isinstance(part, list) else part.firings() for part in self._parts)
        return iter(sorted((firing for part in parts for firing in part), key=lambda firing: firing.run))


class Events(NamedTuple):
    firings: FiringLog  # of the runs without an error
    errors: dict[int, Diagnostic]  # for each run in which an event was not valid
    warnings: list[Diagnostic]


def triggers(plan: Plan) -> list[Trigger]:
    """Return each stratum of each jump, in the order of the numbers that a log gives them."""

    def listed() -> list[Trigger]:
        return [
            Trigger(jump, tuple(plan.model.dims[i.dim][k] for i, k in zip(jump.indices, at, strict=True)))
            for jump in plan.model.jumps
            for at in np.ndindex(*plan.model.extent(jump.indices))
        ]

    return plan.remembered("triggers", listed)


def _sources(plan: Plan) -> list[tuple[int, str, tuple[str, ...]] | None]:
    return [
        None if jump.kind == "pulse" or jump.failure else (jump.span.line, jump.span.text.strip(), stratum)
        for jump, stratum in triggers(plan)
    ]


def read_log(plan: Plan, log: Floats, first_run: int = 0) -> Events:
    """Return a log's firings, errors and warnings. Firings count runs from `first_run`, and errors from 0."""
    events = Events(FiringLog(), {}, [])
    if not len(log):
        return events
    show = plan.model.clock.show
    for run, slot, t, _ in log[np.isnan(log[:, 3])].tolist():
        jump = triggers(plan)[int(slot)].jump
        if jump.failure or jump.kind != "pulse":
            message = jump.failure or "the amount that this event moves is negative or not a number"
            error = Diagnostic(f"{message} at {show(t)}", jump.span, "check the values in it", code="event")
            events.errors.setdefault(int(run), error)
    short = log[log[:, 3] > 0]
    short = short[np.argsort(short[:, 0], kind="stable")]
    first_of_each = np.sort(np.unique(short[:, 1], return_index=True)[1])
    for _, slot, t, _ in short[first_of_each].tolist():
        jump = triggers(plan)[int(slot)].jump
        if (
            jump.kind != "pulse"
            and not jump.failure
            and all(warning.span != jump.span for warning in events.warnings)
        ):
            message = f"this event found too few people at {show(t)}"
            hint = "it moved all that there were"
            events.warnings.append(Diagnostic(message, jump.span, hint, "warning", code="shortfall"))
    if events.errors:
        log = log[~np.isin(log[:, 0], list(events.errors))]
    events.firings._parts.append(_Rows(log, plan.remembered("sources", lambda: _sources(plan)), first_run))
    return events
