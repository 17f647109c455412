"""The page's charts: which columns of a run each adds up, at which times, and with which headline figures."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.units import per_span, per_step
from ...inference.observations.observed import Observed
from ...inference.observations.rows import Spans, future_spans, usual_gap
from ...runtime.results.trajectory import Trajectory
from ..summary.series import is_wave

_CHECKED_TIMES = 60
_MOST_WITH_FIGURES = 6
_MOST_CHARTS = 12


class Shown(NamedTuple):
    """One curve: a series, or one stratum of it, at some of the times of a grid."""

    name: str
    stratum: int | None  # or None for the sum of all
    grid: int
    times: Sequence[int]  # the positions in the grid
    unit: str
    data: Observed | None = None


class Charts:
    """Collects the curves of a page, and the grids of output times that they need."""

    def __init__(self, run: Trajectory, rerun: Callable[[Floats], Trajectory]) -> None:
        """`run` is the engine's run at the page's defaults, and `rerun` repeats it at other times."""
        self.runs = [run]
        self.rerun = rerun
        self.catalogue = run._catalogue
        self.shown: list[Shown] = []

    @property
    def grids(self) -> list[list[float]]:
        return [run.time.tolist() for run in self.runs]

    def add_series(self, name: str) -> None:
        """Add a series' total, or each of its strata if they do not add up."""
        run = self.runs[0]
        series = self.catalogue.series[name]
        # A count since the time before is 0 at the first time, which would draw a false rise.
        first = int(series.unit == per_step(self.catalogue.clock, run.time) and not run[name][0].any())
        strata = [None] if series.adds else range(len(self.catalogue.columns(name)))
        self.shown += [
            Shown(name, stratum, 0, range(first, len(run.time)), series.unit) for stratum in strata
        ]

    def add_observed(self, data: Observed) -> None:
        """Add an observed series with its data. The model counts over the same spans as the rows do."""
        clock = self.catalogue.clock
        past = Spans(data.time if data.start is None else data.start, data.time)
        future = future_spans(past, usual_gap(data.time, clock.every), clock, self.runs[0].time[-1])
        ends = np.unique([*past.end, *future.end])
        grid = np.union1d(ends, [*past.start, *future.start])
        grid = grid[grid >= clock.start]
        if grid.tolist() not in self.grids:
            self.runs.append(self.rerun(grid))
        name, has_stratum, _ = data.series.partition("[")
        stratum = self.catalogue.columns(name).index(data.series) if has_stratum else None
        unit = per_span(clock, data.window) if data.window else self.catalogue.series[name].unit
        times = np.searchsorted(grid, ends).tolist()
        self.shown.append(Shown(name, stratum, self.grids.index(grid.tolist()), times, unit, data))

    def _chart(self, shown: Shown, columns: Mapping[str, int], has_figures: bool) -> dict[str, Any]:
        """Return one chart, with the fields that script/types.d.ts explains."""
        series = self.catalogue.series[shown.name]
        labels = self.catalogue.columns(shown.name)
        strata = list(range(len(labels))) if shown.stratum is None else [shown.stratum]
        curve = self.runs[shown.grid]._flat(shown.name)[list(shown.times)][:, strata].sum(axis=1)
        title = series.description or shown.name
        if shown.stratum is not None and series.dims:
            title += f", {labels[shown.stratum].partition('[')[2].removesuffix(']')}"
        figures = ["peak" if is_wave(curve[0], curve.max(), curve[-1]) else "final"]
        if shown.data is None and shown.times[0] == 1:
            figures.append("total")
        every = math.ceil(len(curve) / _CHECKED_TIMES)
        return {
            "title": title,
            "unit": shown.unit,
            "columns": [columns[labels[stratum]] for stratum in strata],
            "grid": shown.grid,
            "shown": list(shown.times),
            "figures": figures if has_figures else [],
            "data": shown.data and {"times": shown.data.time.tolist(), "values": shown.data.values.tolist()},
            "expected": [value if math.isfinite(value) else None for value in curve[::every].tolist()],
            "checkEvery": every,
        }

    def contents(self, columns: Mapping[str, int]) -> tuple[list[dict[str, Any]], int]:
        """Return the charts, and how many more are left out. `columns` places each column of a run."""
        kept = self.shown[:_MOST_CHARTS]
        charts = [self._chart(shown, columns, at < _MOST_WITH_FIGURES) for at, shown in enumerate(kept)]
        return charts, len(self.shown) - len(kept)
