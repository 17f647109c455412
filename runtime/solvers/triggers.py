"""Fires events, for solvers that step from Python. The native stepper's templates do the same."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...codegen.program.kernel import CHATTER_GAP, MOST_FIRINGS, PROBES, RAPID_FIRINGS, Kernel
from ...codegen.program.program import Program
from ...dsl.ir.arrays import Floats


class Triggers:
    """Finds and applies one run's events, and logs them."""

    def __init__(
        self, program: Program, kernel: Kernel, recall: Callable[[float], None], tiny: float
    ) -> None:
        self.kernel = kernel
        self.recall = recall
        self.tiny = tiny
        self.values = kernel.w[program.regions["triggers"]]
        self.fires = kernel.w[program.regions["fires"]]
        self.shortfall = kernel.w[program.regions["shortfall"]]
        self.spans = program.triggers()
        self.conditional = np.zeros(len(self.values), dtype=bool)
        for jump, span in zip(program.model.jumps, self.spans, strict=True):
            self.conditional[span] = jump.kind == "when"
        self.held = np.zeros(len(self.values))  # whether each condition held when it was last seen
        self.calm_from = np.full(len(self.values), -np.inf)  # until when firing again counts as rapid
        self.clauses = kernel.w[program.regions["clauses"]]
        self.held_clauses = np.zeros(len(self.clauses))
        self.gap = CHATTER_GAP * program.model.clock.every
        self.rapid = 0
        self.count = 0
        self.log: list[list[float]] = []

    def _read(self, t: float, y: Floats) -> Floats:
        self.recall(t + self.tiny)
        self.kernel.triggers(t, y)
        return self.values

    def _fire(self, t: float, y: Floats, number: int) -> bool:
        """Apply and log an event if any of its strata is marked to fire, and return whether it did."""
        span = self.spans[number]
        slots = span.start + np.flatnonzero(self.fires[span])
        if len(slots):
            self.kernel.jump(number, t, y)
            self.log += [[0, slot, t, float(self.shortfall[0])] for slot in slots]
        return len(slots) > 0

    def _turned_true(self, t: float, y: Floats) -> bool:
        self.fires[:] = self.conditional & (np.abs(self._read(t, y)) > 0) & (self.held == 0)
        return bool(self.fires.any())

    def _crossed(self, t: float, y: Floats, flips: int) -> bool:
        """Return whether a condition has turned true, or more than `flips` comparisons have changed."""
        if self._turned_true(t, y):
            return True
        return len(self.clauses) > 0 and bool(np.abs(self.clauses - self.held_clauses).sum() > flips)

    def _note_conditions(self) -> None:
        self.held[:] = np.abs(self.values) > 0
        self.held_clauses[:] = self.clauses

    def settle(self, since: float, t: float, y: Floats) -> bool:
        """Apply to `y` the events that are due. Return False if triggers set each other off without end."""
        self._read(t, y)
        for number, span in enumerate(self.spans):
            self.fires[span] = (
                ~self.conditional[span] & (self.values[span] >= since) & (self.values[span] < t + self.tiny)
            )
            if self._fire(t, y, number):
                self._read(t, y)
        while self.rapid <= RAPID_FIRINGS and self.count <= MOST_FIRINGS:
            some = self._turned_true(t, y)
            self._note_conditions()
            if not some:
                return True
            firing = self.fires != 0
            self.count += int(firing.sum())
            self.rapid += int((t < self.calm_from[firing]).sum())
            self.calm_from[firing] = t + self.gap
            for number in range(len(self.spans)):
                self._fire(t, y, number)
        return False

    def first_crossing(self, start: float, end: float, state: Callable[[float], Floats]) -> float | None:
        """Return when in a step a condition first turns true, or None if none does."""
        low = start
        for high in np.linspace(start, end, PROBES + 1)[1:].tolist():
            if self._crossed(high, state(high), 1):
                while high - low > 1e-3 * self.tiny:
                    middle = (low + high) / 2
                    low, high = (low, middle) if self._crossed(middle, state(middle), 0) else (middle, high)
                return float(high)
            self._note_conditions()
            low = high
        return None
