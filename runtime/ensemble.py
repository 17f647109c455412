"""An ensemble: its runs in batches, here or on a cluster, into memory or a file.

Batches are fixed by run number, and no run's arithmetic depends on another's, so neither threads nor workers
change a result.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..dsl.arrays import Floats
from ..dsl.overrides import Override
from ..dsl.setting import Setting
from ..grammar.errors import Diagnostic, ModelError, RunError, warn
from .batch import Batch, Progress, Report, of_runs, prepare_batch, solve_batch
from .members import FailedRun, Members, Totals
from .native import thread_count
from .plan import Plan, Plans
from .request import Request, available_memory, output_times, population, tolerances
from .sampling import by_element, members
from .stochastic import (
    Fates,
    StochasticPlan,
    chosen_method,
    leap_tolerances,
    solve_replicates,
    stochastic_plan,
)

_BATCH_CELLS = 4_000_000  # of params worked out at a time
_PIECE_CELLS = 8_000_000  # of results that travel to a file or from a worker at a time
_BLOCK = 8  # a multiple of every vector width
Solved = tuple[Report, Fates | None]


@dataclass
class Job:
    """All that a worker needs beside a batch."""

    setting: Setting
    times: Floats
    keep: Sequence[str]
    tolerances: tuple[float, float, float]
    seed: int
    stochastic: str = ""  # the method asked for, if the runs are by chance

    @cached_property
    def plan(self) -> Plan:
        if self.stochastic:
            return StochasticPlan(self.setting)
        return Plan(self.setting.model, self.setting.lowered())

    @cached_property
    def request(self) -> Request:
        return Request(self.plan, self.times, self.keep)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def solve(
        self, batch: Batch, results: Floats, threads: int, offset: int = 0, progress: Progress | None = None
    ) -> Solved:
        task, where = (batch, self.request, self.tolerances), (results, threads, offset, progress)
        if isinstance(self.plan, StochasticPlan):
            return solve_replicates(self.plan, *task, self.stochastic, self.seed, *where)
        return solve_batch(self.plan, *task, *where), None

    def piece(
        self, batch: Batch, threads: int = 1, progress: Progress | None = None
    ) -> tuple[int, Floats, Solved]:
        results = np.empty(batch.runs * self.request.cells)
        return batch.first, results, self.solve(batch, results, threads, 0, progress)


def check_seed(seed: Any) -> int:
    if seed is None:
        return int.from_bytes(os.urandom(4)) // 2
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise ModelError(f"the seed must be a whole number from 0, not {seed!r}")
    return int(seed)


class _Gathering:
    def __init__(
        self, job: Job, count: int, varied: list[Override], threads: int, progress: Progress | None
    ) -> None:
        self.job, self.count, self.threads, self.progress = job, count, threads, progress
        setting = job.setting
        # A fit's values lie beneath all else, and a single element wins over its whole param.
        upper = sorted(
            [*varied, *setting.overrides[setting.beneath :]], key=lambda override: bool(override.selection)
        )
        self.overrides = [*setting.overrides[: setting.beneath], *upper]
        self.params = by_element(setting.model, varied, setting.overrides[setting.beneath :])
        self.report = Report({}, [], [], {})
        self.fates: list[Fates] = []  # in the order of the runs

    def batches(self) -> Iterator[Batch]:
        model = self.job.plan.model
        cells = self.job.plan.program.sizes["p"] + max(
            model.size(name) * max(model.shape(name), default=1) for name in model.offsets
        )
        size = max(_BLOCK, min(_BATCH_CELLS // cells, 16_384) // _BLOCK * _BLOCK)
        for first in range(0, self.count, size):
            runs = min(size, self.count - first)
            batch, doubts = prepare_batch(
                self.job.plan, of_runs(self.overrides, first, first + runs), first, runs, self.job.request.end
            )
            self.report.doubts.extend(doubts)
            yield batch

    def note(self, solved: Solved, done: int) -> None:
        report, fates = solved
        self.fates += [fates] if fates else []
        self.report.failures.update(report.failures)
        self.report.redone.update(report.redone)
        self.report.events.extend(report.events)
        self.report.doubts.extend(report.doubts)
        if self.progress:
            self.progress(done)

    def pieces(self, cluster: Any) -> Iterator[tuple[int, dict[str, Floats]]]:
        """The first run's number and the arrays, for a few runs at a time."""
        job = self.job
        size = min(_PIECE_CELLS // job.request.cells, self.count if cluster is None else -(-self.count // 64))
        size = (
            max(job.plan.lanes, self.threads if cluster is None else 1, size)
            // job.plan.lanes
            * job.plan.lanes
        )
        parts = (
            batch.part(start, start + size)
            for batch in self.batches()
            for start in range(0, batch.runs, size)
        )
        for first, results, solved in self._solved(parts, cluster):
            runs = len(results) // job.request.cells
            self.note(solved, first + runs)
            yield first, job.request.arrays(results, runs)

    def _solved(self, parts: Iterator[Batch], cluster: Any) -> Iterator[tuple[int, Floats, Solved]]:
        if cluster is None:
            yield from (self.job.piece(part, self.threads, self.progress) for part in parts)
        else:
            from .cluster import connected

            with connected(cluster, self.threads) as workers:
                yield from workers.map(Job.piece, self.job, parts)

    def methods_and_fates(self) -> tuple[str, NDArray[np.bool_] | None]:
        plan, failures = self.job.plan, self.report.failures
        if not isinstance(plan, StochasticPlan):
            return "native" if plan.stepper(plan.lanes) else "numpy", None
        if len(failures) == self.count:
            raise RunError(f"no run could be finished; run 0: {failures[0]}")
        leaped, extinct = map(np.concatenate, zip(*self.fates, strict=True))
        extinct[list(failures)] = False
        method = "leap" if leaped.all() else "exact and leap" if leaped.any() else "exact"
        return (
            "discrete" if plan.model.clock.discrete else method,
            extinct if plan.infection.compartments else None,
        )

    def result(
        self, arrays: dict[str, Floats], first: int = 0, runs: int | None = None, totals: Totals | None = None
    ) -> Members:
        request, numbers = self.job.request, range(first, first + (runs or self.count))
        params = {name: column[numbers.start : numbers.stop] for name, column in self.params.items()}
        failures = [
            FailedRun(run, {name: float(column[run]) for name, column in self.params.items()}, cause)
            for run, cause in sorted(self.report.failures.items())
            if runs is None
        ]
        events = sorted(self.report.events, key=lambda firing: firing.run) if runs is None else []
        method, extinct = self.methods_and_fates() if runs is None else ("", None)
        return Members(
            request.times.copy(),
            arrays,
            request.catalogue,
            params,
            failures,
            events,
            self.job.seed,
            method,
            extinct,
            self.report.redone,
            numbers,
            totals,
        )

    def in_memory(self, cluster: Any) -> Members:
        results = self.job.request.allocate(self.count)
        arrays = self.job.request.arrays(results, self.count)
        if cluster is None:
            for batch in self.batches():
                self.note(
                    self.job.solve(batch, results, self.threads, batch.first, self.progress),
                    batch.first + batch.runs,
                )
        else:
            for first, piece in self.pieces(cluster):
                for name, array in piece.items():
                    arrays[name][first : first + len(array)] = array
        return self.result(arrays)

    def streamed(self, cluster: Any, output: str | os.PathLike[str], long: bool) -> Members:
        from .writing import write

        totals = Totals(self.job.request.names, self.count, self.job.times, str(output))

        def noted() -> Iterator[Members]:
            for first, arrays in self.pieces(cluster):
                totals.add(first, arrays)
                yield self.result(arrays, first, len(next(iter(arrays.values()))))

        write(noted(), output, long)
        return self.result({}, totals=totals)

    def warn(self) -> None:
        once: dict[object, Diagnostic] = {}
        for doubt in self.report.doubts:
            once.setdefault(doubt.span, doubt)
        for doubt in once.values():
            warn(doubt.message, doubt.span, doubt.hint)
        if failures := self.report.failures:
            first = min(failures)
            warn(
                f"{len(failures):,} of {self.count:,} runs failed, and are NaN; run {first}: {failures[first]}"
            )


def _tolerances(plan: Plan, setting: Setting, rtol: Any, atol: Any) -> tuple[float, float, float]:
    constants = plan.program.constants
    start = constants.start(constants.evaluate(setting.overrides, base=plan.defaults))
    return tolerances(plan, population(plan, start[:, 0]), rtol, atol)


def ensemble(
    plans: Plans,
    values: Any = None,
    times: Any = None,
    params: Mapping[str, Any] | None = None,
    scenario: str | None = None,
    keep: Sequence[str] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    *,
    n: int | None = None,
    seed: int | None = None,
    vary: Mapping[str, str] | None = None,
    stochastic: bool | str = False,
    threads: int | None = None,
    cluster: Any = None,
    until: Any = None,
    output: str | os.PathLike[str] | None = None,
    long: bool = False,
    progress: Any = None,
) -> Members:
    """`progress(done, total)` is called as runs finish."""
    plan, setting = plans.choose(scenario, params)
    method = chosen_method(stochastic) if stochastic else ""
    if method:
        plan = stochastic_plan(plan, setting)
    request, seed = Request(plan, output_times(plan.model, times, until), keep), check_seed(seed)
    if output is not None:
        from .writing import check_output

        check_output(output, setting, long)
    elif isinstance(n, int) and n > 0:
        request.check_memory(n)
    count, varied = members(setting, values, n, vary, seed)
    if not varied and not method:
        raise ModelError(
            "nothing varies between the runs",
            hint="give a param a distribution with ~, or use --vary (vary=) or --stochastic (stochastic=)",
        )
    if setting.plus(*varied).stages() != setting.stages():
        raise ModelError("the number of stages cannot be varied", hint="set it with --set (params=)")
    accuracy = leap_tolerances(rtol, atol) if method else _tolerances(plan, setting, rtol, atol)
    job = Job(setting, request.times, request.names, accuracy, seed, method)
    job.plan, job.request = plan, request
    gathering = _Gathering(
        job, count, varied, thread_count(threads), progress and (lambda done: progress(done, count))
    )
    if output is not None and 8 * count * request.cells > min(2.5e8, available_memory() / 8):
        result = gathering.streamed(cluster, output, long)
    else:
        result = gathering.in_memory(cluster)
        if output is not None:
            result.save(output, long)
    gathering.warn()
    return result
