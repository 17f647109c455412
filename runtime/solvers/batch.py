"""Solves a batch of runs on this machine's threads. A run that fails does not touch its neighbours."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...codegen.c.arguments import Buffers, Stochastic
from ...codegen.program.kernel import Failure
from ...codegen.program.packing import Packed
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints, Sparse
from ...grammar.errors import Diagnostic, EpigenError
from . import troughs
from .firings import NO_LOG, FiringLog, read_log
from .native import Solve, Task, launch, stepper_settings
from .outcome import negative_warning
from .plan import Plan
from .request import Request
from .simulate import solve_task
from .threads import in_threads
from .tolerances import Tolerances, population, tolerances

Progress = Callable[[int], None]  # told how many runs are done
_CHECKED_RUNS = 8  # so many of a batch are repeated, to see whether a loose atol lost an infection


class Batch(NamedTuple):
    """Runs `first` to `first + runs` of an ensemble, ready for the stepper."""

    first: int
    runs: int
    overrides: Sequence[Override]
    packed: Packed
    stops: Floats
    refused: dict[int, str]  # runs whose params cannot be run, by their number in the ensemble

    def part(self, start: int, stop: int) -> Batch:
        """Return the runs from `start` to before `stop`, counted from the batch's first."""
        stop = min(stop, self.runs)
        return self._of(slice(start, stop))._replace(
            first=self.first + start,
            runs=stop - start,
            overrides=of_runs(self.overrides, start, stop),
            refused={run: why for run, why in self.refused.items() if start <= run - self.first < stop},
        )

    def _of(self, runs: slice | Ints) -> Batch:
        values = self.packed.values[runs] if len(self.packed.slots) else self.packed.values
        stops = self.stops[runs] if len(self.stops) > 1 else self.stops
        return self._replace(packed=self.packed._replace(values=values), stops=stops)


class BatchTask(NamedTuple):
    """A batch to solve, and where its results go: its first run is run `offset` of `results`."""

    plan: Plan
    batch: Batch
    request: Request
    tolerances: Tolerances
    results: Floats
    offset: int = 0
    infected: Ints | None = None  # to watch for troughs

    def arrays(self) -> dict[str, Floats]:
        """Return each kept series of the batch's runs, as a view of the results."""
        whole = self.request.arrays(self.results, len(self.results) // self.request.cells)
        return {name: array[self.offset : self.offset + self.batch.runs] for name, array in whole.items()}

    def of(self, runs: Ints) -> BatchTask:
        """Return a task for some of the runs, with results of its own, to give to the stepper again."""
        return self._replace(
            batch=self.batch._of(runs)._replace(runs=len(runs)),
            results=self.request.allocate(len(runs)),
            offset=0,
        )


class Stepped(NamedTuple):
    """What the stepper reports, by the runs' numbers in the batch. `Buffers` explains the arrays."""

    status: Floats
    log: Floats
    troughs: Floats | None = None


@dataclass
class Report:
    """The failures, events and warnings of some runs, by their numbers in the ensemble."""

    failures: dict[int, str] = field(default_factory=dict)
    events: FiringLog = field(default_factory=FiringLog)
    warnings: list[Diagnostic] = field(default_factory=list)
    redone: dict[int, str] = field(default_factory=dict)  # what finished a run that the explicit stepper left
    troughs: dict[int, troughs.Trough] = field(default_factory=dict)

    def merge(self, other: Report) -> None:
        self.failures.update(other.failures)
        self.events.extend(other.events)
        self.warnings.extend(other.warnings)
        self.redone.update(other.redone)
        self.troughs.update(other.troughs)


def of_runs(overrides: Sequence[Override], start: int, stop: int) -> list[Override]:
    """Return the overrides cut down to the runs from `start` to before `stop`."""
    return [
        override
        if isinstance(value := override.value, Sparse) or value.shape[-1] == 1
        else override._replace(value=value[..., start:stop])
        for override in overrides
    ]


def one_line(diagnostic: Diagnostic) -> str:
    """Return a diagnostic's message and place on one line."""
    return f"{diagnostic.message} ({diagnostic.span})" if diagnostic.span else diagnostic.message


def prepare_batch(
    plan: Plan, overrides: Sequence[Override], first: int, runs: int, end: float
) -> tuple[Batch, list[Diagnostic]]:
    """Return a batch ready for the stepper, and the warnings about its params.

    `overrides` are those of these runs alone. A run whose params cannot be run is marked as refused.
    """
    inputs = plan.inputs(overrides, end)
    refused: dict[int, str] = {}
    for name, _, value, _ in overrides:
        if not isinstance(value, Sparse) and not np.isfinite(value).all():
            broken = ~np.isfinite(value).reshape(-1, value.shape[-1]).all(axis=0)
            why = f"{name.partition('#')[0]} is not finite"
            refused |= dict.fromkeys((first + np.flatnonzero(broken)).tolist(), why)
    for bad, fault in inputs.faults:
        for run in np.flatnonzero(np.broadcast_to(bad, runs)).tolist():
            refused.setdefault(first + run, one_line(fault))
    if refused and len(inputs.packed.slots):
        # NaN params end those runs at once, where bad ones might never end.
        inputs.packed.values[np.array(list(refused)) - first] = np.nan
    return Batch(first, runs, overrides, inputs.packed, inputs.stops, refused), list(inputs.warnings)


def step_batch(
    solve: Solve,
    task: BatchTask,
    threads: int,
    progress: Progress | None = None,
    stochastic: Stochastic | None = None,
) -> Stepped:
    """Run a batch through a compiled stepper, on threads that share its runs."""
    batch = task.batch
    request = task.request
    lanes = task.plan.lanes
    status = np.zeros((batch.runs, 4))
    if len(batch.refused) >= batch.runs:
        return Stepped(status, NO_LOG)
    next_run = np.zeros(1, dtype=np.int64)
    side_by_side = min(threads, -(-batch.runs // lanes))
    settings = stepper_settings(
        task.plan, request, Tolerances(*task.tolerances), batch.runs, threads // side_by_side
    )
    buffers = Buffers(
        stops=batch.stops,
        times=request.padded_times,
        keep=request.keep_table(len(task.results) // request.cells, task.offset),
        needs=request.needs,
        results=task.results,
        status=status,
        infected=task.infected,
        troughs=None if task.infected is None else np.empty((batch.runs, 3)),
        next_run=next_run,
        stochastic=stochastic,
    )

    def work(poll: Callable[[], None]) -> list[list[Any]]:
        log = launch(solve, batch.packed, buffers._replace(poll=poll), settings)
        return [[log[0, 0], log]] if len(log) else []

    def tick() -> None:
        if progress:
            progress(batch.first + min(max(0, int(next_run[0]) - side_by_side * lanes), batch.runs))

    logs = [log for _, log in in_threads(work, side_by_side, tick)]
    return Stepped(status, np.concatenate(logs) if logs else NO_LOG, buffers.troughs)


def report_of(task: BatchTask, stepped: Stepped, errors: Mapping[int, Diagnostic] | None = None) -> Report:
    """Return the report on the runs that the stepper finished, and on those that have `errors`."""
    batch = task.batch
    status = stepped.status
    finished = status[:, 0] == 0
    if batch.refused:
        finished[np.array(list(batch.refused)) - batch.first] = False
    log = stepped.log if finished.all() else stepped.log[finished[stepped.log[:, 0].astype(int)]]
    events = read_log(task.plan, log, batch.first)
    failures = {
        batch.first + run: one_line(error) for run, error in {**events.errors, **(errors or {})}.items()
    }
    report = Report(failures | batch.refused, events.firings, events.warnings)
    for run in np.flatnonzero((status[:, 2] > 0) & finished)[:1]:
        report.warnings.append(negative_warning(task.plan, int(status[run, 2]) - 1, status[run, 3]))
    if stepped.troughs is not None:
        report.troughs = troughs.deep_troughs(np.where(finished[:, None], stepped.troughs, 1), batch.first)
    return report


def blank_failures(task: BatchTask, report: Report) -> None:
    """Make the results of each failed run NaN."""
    if report.failures:
        failed = np.array(list(report.failures)) - task.batch.first
        for array in task.arrays().values():
            array[failed] = np.nan


def solve_batch(
    plan: Plan,
    batch: Batch,
    request: Request,
    tolerances: Tolerances,
    results: Floats,
    threads: int,
    offset: int = 0,
    progress: Progress | None = None,
    retry: bool = True,
) -> Report:
    """Fill the batch's runs of `results`, from its run `offset`, and report on them. A failed run is NaN.

    Without `retry`, a run that neither compiled stepper can finish simply fails, with no search for the
    cause, and troughs are not watched.
    """
    infected = troughs.watched(plan) if retry else None
    task = BatchTask(plan, batch, request, Tolerances(*tolerances), results, offset, infected)
    stepper = plan.stepper(plan.lanes) if len(batch.refused) < batch.runs else None
    if stepper:
        stepped = step_batch(stepper.solve, task, threads, progress)
        stepped, stiff = _redo_stiff(task, stepped, threads, progress)
        report = report_of(task, stepped)
        report.redone = dict.fromkeys((batch.first + stiff).tolist(), "Rosenbrock")
        unfinished = np.flatnonzero(stepped.status[:, 0]).tolist()
        if _is_lost(task, stepped, threads):
            report.warnings.append(troughs.lost_warning(task.tolerances))
    else:
        report = Report(dict(batch.refused))
        unfinished = list(range(batch.runs))  # with no compiler, every run goes the slow way
    for run in unfinished:
        if stepper and not retry:
            report.failures.setdefault(batch.first + run, "the stepper could not finish")
        elif batch.first + run not in report.failures:
            _solve_alone(task, run, report)
            if progress:
                progress(batch.first + run)
    blank_failures(task, report)
    return report


def _redo_stiff(
    task: BatchTask, stepped: Stepped, threads: int, progress: Progress | None = None
) -> tuple[Stepped, Ints]:
    """Solve the stiff runs again with the stiff stepper. Return the new status, and which it finished."""
    plan = task.plan
    stiff = np.flatnonzero(stepped.status[:, 0] == Failure.STIFF)
    if not len(stiff):
        return stepped, stiff
    constants = plan.program.constants.evaluate(of_runs(task.batch.overrides, 0, 1), base=plan.defaults)
    stepper = plan.stiff_stepper(plan.lanes, constants)
    if stepper is None:
        return stepped, stiff[:0]
    part = task.of(stiff)
    part = part._replace(batch=part.batch._replace(refused={}))
    again = step_batch(stepper.solve, part, threads, progress)
    for array, solved in zip(task.arrays().values(), part.arrays().values(), strict=True):
        array[stiff] = solved
    stepped.status[stiff] = again.status
    if stepped.troughs is not None:
        stepped.troughs[stiff] = again.troughs
    log = again.log.copy()
    log[:, 0] = stiff[log[:, 0].astype(int)]
    log = np.concatenate([stepped.log[~np.isin(stepped.log[:, 0], stiff)], log])
    return stepped._replace(log=log), stiff[again.status[:, 0] == 0]


def _is_lost(task: BatchTask, stepped: Stepped, threads: int) -> bool:
    """Return whether the user's own atol changed an answer, by repeating a few runs with the default."""
    if stepped.troughs is None or not task.tolerances.own_atol:
        return False
    suspects = np.flatnonzero(
        troughs.may_be_lost(stepped.troughs, task.tolerances) & (stepped.status[:, 0] == 0)
    )
    came_back = suspects[stepped.troughs[suspects, 0] < troughs.NEAR_ATOL * task.tolerances.atol]
    runs = np.union1d(*(some[:: -(-2 * len(some) // _CHECKED_RUNS) or 1] for some in (suspects, came_back)))
    stepper = task.plan.stepper(task.plan.lanes)
    if not len(runs) or stepper is None:
        return False
    rtol = task.tolerances.rtol
    usual = tolerances(task.plan, population(task.plan, task.batch.packed.p), rtol, None)
    check = task.of(runs)._replace(tolerances=usual, infected=None)
    check = check._replace(batch=check.batch._replace(refused={}))
    checked, _ = _redo_stiff(check, step_batch(stepper.solve, check, threads), threads)
    loose = task.arrays()
    exact = check.arrays()
    return any(
        troughs.differ(
            {name: loose[name][run] for name in exact}, {name: exact[name][at] for name in exact}, rtol
        )
        for at, run in enumerate(runs)
        if not checked.status[at, 0]
    )


def _solve_alone(task: BatchTask, run: int, report: Report) -> None:
    """Solve one run as a single run, which has more methods and names the cause of a failure."""
    plan = task.plan
    request = task.request
    number = task.batch.first + run
    results = request.allocate(1)
    try:
        inputs = plan.inputs(of_runs(task.batch.overrides, run, run + 1), request.end)
        alone = Task(plan, inputs, request, task.tolerances, results, task.infected)
        solution = solve_task(alone, "native", 1, plan.lanes)
    except EpigenError as error:
        report.failures[number] = one_line(error.diagnostics[0])
        return
    report.redone[number] = solution.method
    report.events.extend(firing._replace(run=number) for firing in solution.events)
    report.warnings.extend(solution.warnings)
    if solution.troughs is not None:
        report.troughs.update(troughs.deep_troughs(solution.troughs[None], number))
    for array, solved in zip(task.arrays().values(), request.arrays(results).values(), strict=True):
        array[run] = solved
