"""Takes an ensemble's runs in batches, here or on a cluster, into memory or a file.

Batches and their blocks are fixed by run number, and no run's arithmetic depends on another's, so neither
threads nor workers change a result.
"""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, RunError, warn
from ..results.members import FailedRun, Members, Totals
from ..solvers.batch import Batch, Progress, Report, of_runs, prepare_batch
from ..solvers.plan import Plan
from ..solvers.troughs import ensemble_notes
from .job import Job, Solved, SolvedBatch
from .variation import Variation

_BATCH_CELLS = 4_000_000  # of params worked out at a time
_BATCH_RUNS = 16_384
_PIECE_CELLS = 8_000_000  # of results that travel to a file or from a worker at a time
_LEAST_PIECES = 64  # on a cluster, as more workers may join
_BLOCK = 8  # a multiple of every vector width


def _batch_runs(plan: Plan) -> int:
    """Return how many runs' params can be worked out at once within `_BATCH_CELLS`."""
    model = plan.model
    largest = max(model.size(name) * max(model.shape(name), default=1) for name in model.offsets)
    return max(1, _BATCH_CELLS // (plan.program.sizes["p"] + largest) // _BLOCK) * _BLOCK


class Gathering:
    """Solves an ensemble's runs, and collects their results, failures and warnings."""

    def __init__(self, job: Job, variation: Variation, threads: int, progress: Progress | None) -> None:
        self.job = job
        self.count = variation.runs
        self.overrides = variation.setting.overrides
        self.params = variation.by_element()
        self.threads = threads
        self.progress = progress
        self.report = Report()
        self.methods: set[str] = set()
        self.extinct: list[NDArray[np.bool_]] = []  # in the order of the runs

    def in_memory(self, cluster: Any) -> Members:
        """Return the ensemble with all its series in arrays."""
        job = self.job
        results = job.request.allocate(self.count)
        arrays = job.request.arrays(results, self.count)
        if cluster is None:
            for batch in self._batches():
                solved = job.solve(batch, results, self.threads, batch.first, self.progress)
                self._note(solved, batch.first + batch.runs)
        else:
            with closing(self._pieces(cluster)) as pieces:
                for piece in pieces:
                    for name, array in self._unpacked(piece).items():
                        arrays[name][piece.first : piece.first + piece.runs] = array
        self._refuse_total_failure()
        return self._whole(arrays)

    def streamed(self, cluster: Any, output: str | os.PathLike[str], long: bool) -> Members:
        """Write the runs to a file as they finish, and return the ensemble with only their totals."""
        from ..results.writing import write

        totals = Totals(self.job.request.catalogue, self.count, self.job.times, str(output))

        def noted(pieces: Iterator[SolvedBatch]) -> Iterator[Members]:
            for piece in pieces:
                arrays = self._unpacked(piece)
                totals.add(piece.first, arrays)
                yield self._members(arrays, range(piece.first, piece.first + piece.runs))
            self._refuse_total_failure()

        with closing(self._pieces(cluster)) as pieces:
            write(noted(pieces), output, long)
        return self._whole({}, totals)

    def warn(self) -> None:
        """Warn once for each line of the model, and once for all the runs that failed."""
        once: dict[object, Diagnostic] = {}
        for warning in self.report.warnings:
            once.setdefault(warning.span or warning.code, warning)
        for warning in once.values():
            warn(warning.message, warning.span, warning.hint, code=warning.code)
        failures = self.report.failures
        if failures:
            first = min(failures)
            share = f"{len(failures):,} of {self.count:,}"
            warn(f"{share} runs failed, and are NaN; run {first}: {failures[first]}", code="solver")

    def _batches(self) -> Iterator[Batch]:
        plan = self.job.plan
        size = min(plan.remembered("batch", lambda: _batch_runs(plan)), _BATCH_RUNS)
        for first in range(0, self.count, size):
            runs = min(size, self.count - first)
            overrides = of_runs(self.overrides, first, first + runs)
            batch, warnings = prepare_batch(plan, overrides, first, runs, self.job.request.end)
            self.report.warnings.extend(warnings)
            yield batch

    def _parts(self, least: int, most: int) -> Iterator[Batch]:
        """Yield batches of whole vectors of runs, whose results are small enough to pass on."""
        lanes = self.job.plan.lanes
        size = max(least, min(_PIECE_CELLS // self.job.request.cells, most))
        size = -(-size // lanes) * lanes
        for batch in self._batches():
            for start in range(0, batch.runs, size):
                yield batch.part(start, start + size)

    def _pieces(self, cluster: Any) -> Generator[SolvedBatch, None, None]:
        """Yield the results of each part in order, solved here or on a cluster."""
        if cluster is None:
            for part in self._parts(self.threads, self.count):
                yield self.job.solve_apart(part, self.threads, self.progress)
            return
        from .cluster import connected

        with connected(cluster, self.threads) as workers:
            parts = self._parts(1, self.count // max(_LEAST_PIECES, 4 * workers.threads()))
            yield from workers.map(Job.solve_apart, self.job, parts)
        if "numpy" in self.methods:
            message = "a worker could not compile the model, so the slower NumPy back end ran there"
            self.report.warnings.append(Diagnostic(message, None, "give each worker a C compiler", "warning"))

    def _unpacked(self, piece: SolvedBatch) -> dict[str, Floats]:
        self._note(piece.solved, piece.first + piece.runs)
        return self.job.request.arrays(piece.results, piece.runs)

    def _note(self, solved: Solved, done: int) -> None:
        self.methods |= solved.methods
        if solved.extinct is not None:
            self.extinct.append(solved.extinct)
        self.report.merge(solved.report)
        if self.progress:
            self.progress(done)

    def _refuse_total_failure(self) -> None:
        if len(self.report.failures) == self.count:
            raise RunError(f"no run could be finished; run 0: {self.report.failures[0]}")

    def _members(self, arrays: dict[str, Floats], numbers: range) -> Members:
        request = self.job.request
        params = {name: column[numbers.start : numbers.stop] for name, column in self.params.items()}
        return Members(request.times.copy(), arrays, request.catalogue, numbers, params)

    def _whole(self, arrays: dict[str, Floats], totals: Totals | None = None) -> Members:
        """Return the finished ensemble, with its failures, events and notes."""
        runs = self._members(arrays, range(self.count))
        failures = self.report.failures
        runs.failures = [
            FailedRun(run, {name: float(column[run]) for name, column in self.params.items()}, cause)
            for run, cause in sorted(failures.items())
        ]
        runs._firings = self.report.events
        runs.notes = ensemble_notes(self.report.troughs, self.count, self.job.plan.model.clock)
        runs.method = " and ".join(sorted(self.methods))
        if self.extinct:
            runs.extinct = np.concatenate(self.extinct)
            runs.extinct[list(failures)] = False
        runs.scenario = self.job.setting.scenario
        runs._redone = self.report.redone
        runs._totals = totals
        return runs
