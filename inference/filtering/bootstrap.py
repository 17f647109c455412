"""The bootstrap particle filter: runs the compiled one for a batch of params, on this machine's threads.

The method is that of Gordon, Salmond and Smith, "Novel approach to nonlinear/non-Gaussian Bayesian state
estimation".
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codegen.c.arguments import Buffers, Stochastic
from ...codegen.c.stochastic import NOTES
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.lowering.observations import only_readings
from ...dsl.setting import Setting, Source
from ...grammar.errors import Diagnostic, ModelError, RunError
from ...runtime.results.memory import available_memory
from ...runtime.solvers.batch import Batch, prepare_batch
from ...runtime.solvers.firings import NO_LOG, read_log
from ...runtime.solvers.native import launch, stepper_settings
from ...runtime.solvers.request import Request
from ...runtime.solvers.stochastic import METHODS, leap_tolerances
from ...runtime.solvers.stochastic_diagnostics import by_name, failure_of, warnings_of
from ...runtime.solvers.stochastic_tables import Tables
from ...runtime.solvers.threads import in_threads
from ..density.binding import Binding
from . import collapse
from .layout import GROUP, Arrays, Progress
from .plan import FilterPlan
from .tables import FilterTables

Seeds = NDArray[np.uint64]  # (run, 4)
MOST_PARTICLES = 10**8


def check_particles(particles: object) -> int:
    """Return a number of particles that a user gave, if it is valid."""
    if (
        isinstance(particles, int | float | np.integer)
        and 2 <= particles <= MOST_PARTICLES
        and not particles % 1
    ):
        return int(particles)
    message = f"particles must be a whole number from 2 to {MOST_PARTICLES:,}, not {particles!r}"
    raise ModelError(message, code="bad-value")


def draw_seeds(rng: np.random.Generator, runs: int) -> Seeds:
    return rng.bit_generator.random_raw((runs, 4))


@dataclass
class Filtered:
    """The filters of a batch. A run that collapsed or failed has a log likelihood of minus infinity."""

    arrays: Arrays
    increments: Floats  # (run, step): the log likelihood of each step's data, given those before
    results: Floats  # of the filter's `request`, along each run's path
    failures: dict[int, Diagnostic]  # other than a collapse
    warnings: list[Diagnostic]

    @property
    def ess(self) -> Floats:
        """The effective number of particles, as (run, step)."""
        return self.arrays.results[..., 1]

    @cached_property
    def log_likelihood(self) -> Floats:
        total: Floats = self.increments.sum(axis=1)
        total[list(self.failures)] = -np.inf
        return total


@dataclass
class ParticleFilter:
    """A model's compiled filter with its data. It pickles without its plan, which a worker makes again."""

    setting: Setting
    binding: Binding
    method: str = "auto"
    keeps_paths: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def plan(self) -> FilterPlan:
        return filter_plan(self.setting, self.keeps_paths)

    @cached_property
    def tables(self) -> FilterTables:
        return FilterTables(self.plan, self.binding)

    @cached_property
    def request(self) -> Request:
        """The series of a path: at the start, and at the times of the data."""
        times = self.tables.times[np.union1d(self.tables.data_steps, 0)]
        return Request(self.plan, times, None, self.binding.sources)

    def keeping_paths(self, keeps: bool) -> ParticleFilter:
        """Return the same filter with or without paths. Without them, memory does not grow with the data."""
        other = replace(self, keeps_paths=keeps)
        other.plan = self.plan
        return other

    def run(self, varied: Sequence[Override], seeds: Seeds, particles: int, threads: int) -> Filtered:
        """Run a filter for each row of seeds. `varied` has the values of params, with the runs last."""
        arrays = self.allocate(len(seeds), particles)
        return self.advance(arrays, self.prepare(varied, len(seeds)), seeds, threads)

    def prepare(self, varied: Sequence[Override], runs: int) -> Batch:
        """Evaluate the model's constants for each run."""
        overrides = self.setting.adding(Source.VARIED, varied).overrides
        return prepare_batch(self.plan, overrides, 0, runs, self.request.end)[0]

    def bytes_for(self, particles: int) -> int:
        """Return the memory that one filter takes."""
        buffers = len(self.tables.times) if self.keeps_paths else 2
        return 8 * particles * (buffers * (self.tables.width + self.tables.parts) + 4 * self.tables.parts)

    def allocate(self, runs: int, particles: int, apart: bool = True) -> Arrays:
        """Return the arrays that the compiled filter reads and fills, if there is memory for them.

        Strata that never meet are filtered `apart`, which they cannot be if each particle has its own params.
        """
        tables = self.tables
        needed = runs * self.bytes_for(particles)
        if needed > 1e8 and needed > 0.8 * available_memory():
            message = f"{particles:,} particles would take {needed / 1e9:,.1f} GB, which is more than is free"
            raise RunError(message, hint="use fewer particles", code="limit")
        steps = len(tables.times)
        cells = self.binding.size
        groups = math.ceil(particles / GROUP)
        buffers = steps if self.keeps_paths else 2
        parts = tables.parts if apart else 1
        traced = runs if self.keeps_paths else 0
        return Arrays(
            times=tables.times,
            steps=tables.steps,
            walks=tables.walks,
            notes=tables.notes,
            rows=tables.rows,
            fills=tables.fills,
            cells=tables.cells,
            columns=tables.columns,
            low=tables.low,
            high=tables.high,
            cell_parts=tables.cell_parts * apart,
            slot_parts=tables.slot_parts * apart,
            parts=parts,
            progress=np.zeros((runs, len(Progress._fields)), dtype=np.int64),
            records=np.empty((runs, buffers, particles, tables.width)),
            ancestors=np.empty((runs, parts, buffers, particles), dtype=np.int64),
            weights=np.empty((runs, parts, 3 * particles + 5 * groups + 2)),
            results=np.zeros((runs, steps, 2)),
            best_densities=np.full((runs, cells), -np.inf),
            paths=np.zeros((traced, steps, tables.width)),
            arguments=np.zeros((traced, 3, cells)),
            own_slots=np.empty(0, dtype=np.int64),
            own_values=np.empty(0),
            own_count=0,
            particles=particles,
            groups=groups,
            width=tables.width,
            buffers=buffers,
            cell_count=cells,
            step_count=steps,
            keeps_paths=self.keeps_paths,
            first_step=0,
            last_step=steps,
        )

    def advance(self, arrays: Arrays, batch: Batch, seeds: Seeds, threads: int) -> Filtered:
        """Filter from the arrays' first step to their last. The batch has the params of each run.

        Where the arrays give each particle params of its own, it has a run for each particle instead.
        """
        plan = self.plan
        runs = len(seeds)
        refused = {} if arrays.own_count else batch.refused
        arrays.progress[:] = 0
        arrays.progress[list(refused), Progress._fields.index("stopped")] = 1
        tables = self._tables(batch)
        notes = np.zeros((runs, len(NOTES)))
        status = np.zeros((runs, 4))
        results = self.request.allocate(runs)
        threads = min(threads, runs * math.ceil(arrays.groups / 2))
        buffers = Buffers(
            stops=batch.stops,
            times=self.request.padded_times,
            keep=self.request.keep_table(runs),
            needs=self.request.needs,
            results=results,
            status=status,
            # Threads take whole filters if there are enough, and otherwise all work on each in turn.
            next_run=np.zeros(1, dtype=np.int64) if runs >= threads else None,
            stochastic=Stochastic(tables, METHODS[self.method], seeds, notes, filtering=arrays),
        )
        settings = stepper_settings(plan, self.request, leap_tolerances(None, None), runs, 1)
        module = plan.compiled

        def work(poll: Callable[[], None]) -> list[list[float]]:
            log = launch(module.solve, batch.packed, buffers._replace(poll=poll), settings)
            return list(log.tolist())

        entries = in_threads(work, threads, lambda: None)
        log = np.array(entries) if entries else NO_LOG
        noted = by_name(notes)
        events = read_log(plan, log, 0)
        failures = dict(events.errors)
        for run, cell in np.argwhere(np.isnan(arrays.best_densities))[::-1].tolist():
            failures[run] = collapse.invalid_arguments(self.binding, cell)
        for run in np.flatnonzero(status[:, 0]).tolist():
            failures[run] = failure_of(plan, tables, noted[run], status[run], log[log[:, 0] == run])
        failures |= {run: Diagnostic(why, code="bad-value") for run, why in refused.items()}
        increments = arrays.results[..., 0] + self.tables.constants
        return Filtered(
            arrays, increments, results, failures, [*events.warnings, *warnings_of(plan, tables, noted)]
        )

    def _tables(self, batch: Batch) -> Tables:
        plan = self.plan
        if not plan.scheme.sparse:
            return plan.tables(plan.defaults)
        return plan.tables(plan.program.constants.evaluate(batch.overrides, base=plan.defaults))

    def near_collapse(self, filtered: Filtered, run: int) -> list[Diagnostic]:
        """Return a warning if a run had too few effective particles to be trusted."""
        best = filtered.arrays.best_densities[run] + self.tables.cell_constants
        ess = filtered.ess[run, self.tables.cell_steps]
        return collapse.nearly_collapsed(self.binding, ess, best, filtered.arrays.particles)

    def fault(self, filtered: Filtered, run: int) -> Diagnostic | None:
        """Return why a run has no likelihood, if it has none."""
        if run in filtered.failures:
            return filtered.failures[run]
        for step in np.flatnonzero(filtered.increments[run] == -np.inf)[:1]:
            cells = np.flatnonzero(self.tables.cell_steps == step)
            return collapse.collapsed(
                self.binding, cells, filtered.arrays.best_densities[run], filtered.arrays.particles
            )
        return None


def filter_plan(setting: Setting, with_outputs: bool) -> FilterPlan:
    """Plan a filter. Outputs that nothing observes are left out if they add states and are not wanted."""
    whole = FilterPlan(setting)
    if with_outputs or not whole.model.of_kind("tally"):
        return whole
    lean = FilterPlan(replace(setting, model=only_readings(setting.model)))
    return lean if lean.model.state_size < whole.model.state_size else whole
