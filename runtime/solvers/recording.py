"""Writes the kept series at the output times, for solvers that step from Python."""

from __future__ import annotations

import numpy as np

from ...codegen.program.kernel import Kernel
from ...dsl.ir.arrays import Floats
from .history import History
from .native import Task


class Recorder:
    """Writes one run's states and outputs into its results, and notes the first that is negative."""

    def __init__(self, task: Task, kernel: Kernel, history: History | None) -> None:
        self.program = task.plan.program
        self.request = task.request
        self.results = task.results
        self.negative_below = task.tolerances.negative_below
        self.kernel = kernel
        self.history = history
        self.recorded = 0
        self.negative: tuple[int, float] | None = None  # the first state to go below zero, and when

    def due(self, before: float) -> Floats:
        """Return the output times before `before` that have not been recorded yet."""
        return self.request.times[self.recorded : self.request.times.searchsorted(before)]

    def record(self, times: Floats, states: Floats) -> None:
        """Record the next output times. `states` has a row for each, or one for all."""
        if not len(times):
            return
        request = self.request
        if len(states) < len(times):
            states = np.repeat(states, len(times), axis=0)
        if self.negative is None and states.min() < self.negative_below:
            below = np.argwhere(states[:, : self.program.compartments] < self.negative_below)
            if len(below):
                self.negative = int(below[0, 1]), float(times[below[0, 0]])
        first = self.recorded
        self.recorded += len(times)
        if request.singles is not None:
            self.results.reshape(-1, len(request.times))[:, first : self.recorded] = states.T[request.singles]
            return
        size = states.shape[1]
        outputs = self._observe(times, states) if request.observed else states
        for source, width, start in request.keep_one.tolist():
            table, column = (states, source) if source < size else (outputs, source - size)
            values = table[:, column : column + width]
            self.results[start + first * width : start + self.recorded * width] = values.ravel()

    def _observe(self, times: Floats, states: Floats) -> Floats:
        """Return the outputs at these times and states, one time at a time if they read the past."""
        outputs = np.empty((len(times), self.program.sizes["out"]))
        if self.history is None:
            self.kernel.observe(times, states, outputs)
            return outputs
        for at, t in enumerate(times):
            self.history.recall(t + self.request.tiny)
            self.kernel.observe(times[at : at + 1], states[at : at + 1], outputs[at : at + 1])
        return outputs
