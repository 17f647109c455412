"""Keeps small numbers right in scipy's solvers. The template of this name does so in the native stepper.

Below its absolute tolerance a state is noise, which would seed the next wave. But no tolerance can be tiny
from the start, since a state that grows from 0 like a power of t has no relative accuracy. So a state is
followed in relative terms only once it has been large, or positive at a stop, and until it is 0 or less.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ...codegen.program.kernel import SMALL_RTOL, SMALLEST
from ...codegen.program.program import Program
from ...dsl.ir.arrays import Floats

_FEW_DIGITS = 1e-8  # an incidence that is this share of its tally has lost half its digits


def _is_swamped(tally: Floats, last: Floats) -> NDArray[np.bool_]:
    """Return where an incidence is so small a share of its tally that rounding spoils it."""
    return np.abs(tally - last) < _FEW_DIGITS * np.abs(tally)


class SmallNumbers:
    """Decides which states are followed in relative terms, and when scipy must restart to change that."""

    def __init__(self, program: Program, w: Floats, atol: float, observed: bool) -> None:
        self.atol = atol
        self.small = atol / SMALL_RTOL
        self.eligible = np.zeros(program.sizes["y"], dtype=bool)
        for stretch in program.followed:
            self.eligible[stretch] = True
        self.waiting = self.eligible.copy()  # those that would be followed if they fell
        self.followed = np.zeros_like(self.eligible)
        self.tallies = [(tally, w[last]) for tally, last in program.increments if observed]

    def begin(self, y: Floats, at_stop: bool) -> None:
        """Settle which states are followed from here, and move the tallies of incidences to 0."""
        known = self.eligible & (y > 0)
        if not at_stop:
            known &= self.waiting | self.followed | (y >= self.small)
        # Once one is followed all are, which saves a restart for each.
        is_following = (known & (self.followed | (y < self.small))).any()
        self.followed = known & is_following
        self.waiting = known & ~self.followed
        for tally, last in self.tallies:
            y[tally] -= last
            last[:] = 0

    def follow_all(self) -> bool:
        """Follow the states that were waiting to fall, and return whether there were any."""
        self.followed |= self.waiting
        return bool(self.waiting.any())

    def has_tiny(self, y: Floats) -> bool:
        return bool((self.followed & (y < self.small)).any())

    def atols(self) -> Floats | float:
        return np.where(self.followed, SMALLEST, self.atol) if self.followed.any() else self.atol

    def _has_fallen(self, before: Floats, after: Floats) -> bool:
        """Return whether states that were not followed fell between two rows, and follow them from now on."""
        fallen = self.waiting & (before > 0) & (after < self.small)
        self.followed |= fallen
        return bool(fallen.any())

    def must_restart(self, before: Floats, after: Floats) -> bool:
        """Return whether the solver must restart after a step, whose outputs have been recorded."""
        is_changed = self._first_change(np.array([before, after])) is not None
        return is_changed or any(_is_swamped(after[tally], last).any() for tally, last in self.tallies)

    def last_row(self, states: Floats, times: Floats, due: Floats) -> int:
        """Return the row of one call's states from which to go on. `due` are the times of outputs."""
        last = self._first_rebase(states, times, due) or len(states) - 1
        change = self._first_change(states[: last + 1])
        if change is None:
            return last
        return change - 1 if self._has_fallen(states[change - 1], states[change]) else change

    def _first_rebase(self, states: Floats, times: Floats, due: Floats) -> int | None:
        """Return the row of the first output whose tallies would swamp the next incidences."""
        if not self.tallies:
            return None
        outputs = 1 + times[1:].searchsorted(due[due < times[-1]])
        rows = states[np.append(outputs, len(states) - 1)]
        swamped = np.zeros(len(outputs), dtype=bool)
        for tally, _ in self.tallies:
            swamped |= _is_swamped(rows[1:, tally], rows[:-1, tally]).any(axis=1)
        return int(outputs[swamped.argmax()]) if swamped.any() else None

    def _first_change(self, states: Floats) -> int | None:
        """Return the first row, after the start, that calls for other tolerances."""
        small = states < self.small
        waiting = (np.logical_or.accumulate(~small) | self.waiting) & self.eligible & ~self.followed
        changes = (small & waiting) | ((states < -1e6 * SMALLEST) & self.followed)
        changed = changes[1:].any(axis=1)
        row = int(changed.argmax()) + 1 if changed.any() else None
        self.waiting = waiting[-1 if row is None else row - 1]
        return row
