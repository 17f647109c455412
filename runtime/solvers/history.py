"""The past of a delay model, for solvers that step from Python."""

from __future__ import annotations

import bisect
from collections.abc import Callable

import numpy as np

from ...codegen.program.kernel import Kernel
from ...codegen.program.program import Program
from ...dsl.ir.arrays import Floats

_DEGREES = np.arange(8)
_ANGLES = np.pi * (_DEGREES + 0.5) / len(_DEGREES)
_NODES = np.cos(_ANGLES)
_TO_SERIES = np.cos(np.outer(_DEGREES, _ANGLES)) * np.where(_DEGREES, 2, 1)[:, None] / len(_DEGREES)


class History:
    """Keeps, for each step, a Chebyshev series of the rate at which each delayed tally grew."""

    def __init__(self, program: Program, kernel: Kernel) -> None:
        self.past = kernel.w[program.regions["past"]]
        lags = kernel.p[program.regions["lags"]]
        self.channels = [(float(lag), np.flatnonzero(lags == lag)) for lag in np.unique(lags)]
        self.shortest_lag = float(lags.min())
        self.starts: list[float] = []
        self.steps: list[tuple[float, Floats]] = []

    def recall(self, t: float) -> None:
        """Give the kernel each delayed rate as it was one lag before t."""
        for lag, channels in self.channels:
            at = bisect.bisect_right(self.starts, t - lag) - 1
            if at < 0:
                self.past[channels] = 0
            else:
                length, series = self.steps[at]
                x = min(2 * (t - lag - self.starts[at]) / length - 1, 1)
                self.past[channels] = np.cos(_DEGREES * np.arccos(x)) @ series[:, channels]

    def remember(self, start: float, end: float, rates: Callable[[float], Floats]) -> None:
        """Add a step, whose rates at any time within it `rates` gives."""
        samples = [rates(start + (end - start) * (x + 1) / 2)[-len(self.past) :].copy() for x in _NODES]
        self.starts.append(start)
        self.steps.append((end - start, _TO_SERIES @ np.array(samples)))
