"""The result of one run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .series import Results


class Firing(NamedTuple):
    """An event that fired. `stratum` holds labels if each stratum has a trigger of its own."""

    time: float
    line: int
    text: str
    stratum: tuple[str, ...] = ()
    run: int = 0


class Extremes(NamedTuple):
    series: str
    peak: float
    peak_time: float
    final: float


@dataclass(eq=False, repr=False)
class Trajectory(Results):
    method: str
    events: list[Firing]
    scenario: str | None = None
    notes: tuple[str, ...] = ()  # what a reader of the results should know

    def _extremes(self, most_strata: int = 0) -> list[Extremes]:
        """Return the peak and final value of each series' total, and of its strata if they are few."""
        extremes = []
        for name in self:
            values = self._flat(name)
            series = self._catalogue.series[name]
            curves = {name: values.sum(axis=1)} if series.adds else {}
            if series.dims and values.shape[1] <= most_strata:
                curves |= zip(self._catalogue.columns(name), values.T, strict=True)
            for label, curve in curves.items():
                top = int(np.argmax(np.where(np.isnan(curve), -np.inf, curve)))
                extremes.append(Extremes(label, float(curve[top]), float(self.time[top]), float(curve[-1])))
        return extremes
