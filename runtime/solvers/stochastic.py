"""Stochastic runs: a batch of replicates in whole people, each with a stream of random numbers of its own."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...codegen.c.arguments import Stochastic
from ...codegen.c.stochastic import NOTES
from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError, RunError, suggest
from .batch import Batch, BatchTask, Progress, Report, blank_failures, report_of, step_batch
from .request import Request
from .stochastic_checkpoints import Checkpoint
from .stochastic_diagnostics import by_name, died_out, failure_of, warnings_of
from .stochastic_plan import StochasticPlan
from .tolerances import Tolerances, check_tolerance

__all__ = ["METHODS", "Checkpoint", "StochasticPlan", "chosen_method", "leap_tolerances", "solve_replicates"]

RTOL = 1e-3  # a leap changes rates by about its root, and the scheme is of second order


class Method(NamedTuple):
    """The limits up to which a replicate takes its events one by one, and past which it leaps."""

    most_people: float  # at its start
    most_events: float


METHODS = {"auto": Method(1e4, 1e6), "exact": Method(math.inf, 2e9), "leap": Method(-1.0, 0.0)}


class Replicates(NamedTuple):
    report: Report
    methods: set[str]  # that ran
    extinct: NDArray[np.bool_] | None  # which runs died out early


def chosen_method(stochastic: Any) -> str:
    """Return the name of the method that the argument `stochastic` asks for."""
    if isinstance(stochastic, str) and stochastic in ("exact", "leap"):
        return stochastic
    if isinstance(stochastic, bool | np.bool_):
        return "auto"
    hint = suggest(str(stochastic), ["exact", "leap"], "the methods are 'exact' and 'leap'")
    raise ModelError(f"there is no stochastic method {stochastic!r}", hint=hint, code="bad-value")


def leap_tolerances(rtol: Any, atol: Any) -> Tolerances:
    """Return the tolerances of a stochastic run, where rtol sets the length of leaps."""
    if atol is not None:
        hint = "a smaller rtol gives shorter leaps"
        raise ModelError("atol has no meaning in whole people", hint=hint, code="bad-value")
    return Tolerances(RTOL if rtol is None else min(check_tolerance(rtol, "rtol"), 0.1), 0.0, -math.inf)


def seed_words(seed: int, first: int, runs: int) -> NDArray[np.uint64]:
    """Return four seed words for each run. Run n takes block n of a counter-based stream."""
    return np.random.Philox(seed, counter=first).random_raw(4 * runs)


def _snapshots(plan: StochasticPlan, checkpoint: Checkpoint, batch: Batch, request: Request) -> Floats:
    """Return the checkpoint's states for a batch's runs, or refuse times before it."""
    if request.times[0] < checkpoint.time - request.tiny:
        clock = plan.model.clock
        message = (
            f"these runs go on from {clock.show(checkpoint.time)}, and have no {clock.show(request.times[0])}"
        )
        raise ModelError(message, code="time-span")
    own = checkpoint.take(slice(batch.first, batch.first + batch.runs))
    if len(own.states) != batch.runs:
        raise ValueError("the checkpoint has too few runs")
    return own.snapshots(plan)


def solve_replicates(
    plan: StochasticPlan,
    method: str,
    seed: int,
    batch: Batch,
    request: Request,
    tolerances: Tolerances,
    results: Floats,
    threads: int,
    offset: int = 0,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Replicates:
    """Fill `results` with stochastic runs, as `solve_batch` does with ODEs.

    Given a checkpoint, run n of the ensemble goes on from its row n.
    """
    evaluator = plan.program.constants.evaluate(batch.overrides, base=plan.defaults)
    early_warnings = [] if checkpoint else plan.check_starts(evaluator)
    snapshots = _snapshots(plan, checkpoint, batch, request) if checkpoint else None
    module = plan.compiled
    tables = plan.tables(evaluator)
    seeds = seed_words(seed, batch.first, batch.runs)
    notes = np.zeros((batch.runs, len(NOTES)))

    time = checkpoint.time if checkpoint else 0.0
    given = Stochastic(tables, METHODS[method], seeds, notes, time, snapshots)
    task = BatchTask(plan, batch, request, tolerances, results, offset)
    stepped = step_batch(module.solve, task, threads, progress, given)
    noted = by_name(notes)
    errors = {}
    for run in np.flatnonzero(stepped.status[:, 0]).tolist():
        if batch.first + run not in batch.refused:
            log = stepped.log[stepped.log[:, 0] == run]
            errors[run] = failure_of(plan, tables, noted[run], stepped.status[run], log)
            if errors[run].code == "negative":  # to leave out such runs would bias the rest
                raise RunError([errors[run]])
    report = report_of(task, stepped, errors)
    report.warnings[:] = [*early_warnings, *report.warnings, *warnings_of(plan, tables, noted)]
    blank_failures(task, report)
    methods = {"leap" if leaped else "exact" for leaped in np.unique(noted["leaped"])}
    if plan.model.clock.discrete:
        methods = {"discrete"}
    return Replicates(report, methods, died_out(plan.infection, noted))
