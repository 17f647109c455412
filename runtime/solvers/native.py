"""Calls the compiled stepper."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...codegen.c.arguments import Buffers, Settings
from ...codegen.program.kernel import FIRST_STEP, Failure, stiff_steps
from ...codegen.program.packing import Packed
from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import ModelError
from .firings import NO_LOG
from .outcome import Breakdown, Outcome
from .plan import Inputs, Plan
from .request import Request
from .tolerances import Tolerances, short_step

Solve = Callable[..., bytes]  # a compiled stepper's `solve`


class Task(NamedTuple):
    """One run, and where its results go."""

    plan: Plan
    inputs: Inputs
    request: Request
    tolerances: Tolerances
    results: Floats
    infected: Ints | None = None  # to watch for troughs


def thread_count(threads: int | None) -> int:
    """Return the number of threads asked for, once checked, or else all that this process may use."""
    if threads is None:
        chosen = os.environ.get("OMP_NUM_THREADS", "")
        if chosen.isdecimal() and int(chosen) > 0:
            return int(chosen)
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not isinstance(threads, int | np.integer) or not 1 <= threads <= 4096:
        raise ModelError(f"threads must be a whole number from 1 to 4096, not {threads!r}")
    return int(threads)


def stepper_settings(
    plan: Plan,
    request: Request,
    tolerances: Tolerances,
    runs: int,
    threads: int,
) -> Settings:
    """Return the numbers that control the compiled stepper for these runs."""
    model = plan.model
    return Settings(
        runs=runs,
        threads=threads,
        start=model.clock.start,
        end=request.end,
        first_step=FIRST_STEP * model.clock.every,
        short_step=short_step(plan, request.end),
        longest_step=plan.program.stops.longest_step,
        rtol=tolerances.rtol,
        atol=tolerances.atol,
        tiny=request.tiny,
        negative_below=tolerances.negative_below,
        stiff_steps=stiff_steps(model),
        follows_small=not tolerances.own_atol,
    )


def launch(solve: Solve, packed: Packed, buffers: Buffers, settings: Settings) -> Floats:
    """Integrate the runs, and return the log of events."""
    log = solve(*(packed + buffers + settings))  # far quicker than unpacking each record
    return np.frombuffer(log).reshape(-1, 4) if log else NO_LOG


def solve_one(solve: Solve, method: str, task: Task, threads: int) -> Outcome:
    """Solve a single run with a compiled stepper, whose name is `method`."""
    plan, inputs, request, tolerances, results, infected = task
    status = np.zeros(4)
    y_and_p = plan.model.state_size + len(inputs.packed.p)
    failure = np.empty(y_and_p + plan.program.sizes["w"])
    troughs = None if infected is None else np.empty(3)
    buffers = Buffers(
        inputs.stops,
        request.padded_times,
        request.keep_one,
        request.needs,
        results,
        status,
        failure,
        infected,
        troughs,
    )
    # A small run takes microseconds, and the next call most often has the same settings.
    key = request, tolerances, threads
    last_key, settings = plan.last_settings
    if settings is None or key != last_key:
        settings = stepper_settings(plan, request, tolerances, 1, threads)
        plan.last_settings = key, settings
    log = launch(solve, inputs.packed, buffers, settings)
    reason, t, negative, negative_time = status.tolist()
    breakdown = None
    if reason:
        y, p, w = np.split(failure, [plan.model.state_size, y_and_p])
        breakdown = Breakdown(Failure(int(reason)), t, y, p, w)
    return Outcome(log, (int(negative) - 1, negative_time) if negative else None, breakdown, troughs, method)
