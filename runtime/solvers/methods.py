"""Chooses the method that solves a run, and the one that takes over where it fails."""

from __future__ import annotations

from ...codegen.c.stepper import THREADED_STATES
from ...codegen.program.kernel import DENSE_STATES, Failure
from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError, listing, suggest
from .native import Task, solve_one, thread_count
from .outcome import Outcome, explain
from .plan import Plan
from .stepping import METHODS, Stepping

_COMPILED = ("native", "Rosenbrock")
_LSODA_STATES = 5000  # its Jacobian is dense
_FEW_STOPS = 32


def _is_interrupted(plan: Plan, stops: Floats) -> bool:
    """Return whether scipy would come back to Python at each step, or nearly."""
    return plan.needs_each_step or stops.shape[1] > _FEW_STOPS


def choose_method(plan: Plan, method: str | None, stops: Floats | None = None) -> str:
    """Return the method that the user named, once checked, or else the default for this model."""
    model = plan.model
    if method is None:
        stops = plan.inputs((), model.clock.end).stops if stops is None else stops
        is_small = model.state_size <= DENSE_STATES and not model.clock.discrete
        return "LSODA" if is_small and not _is_interrupted(plan, stops) else "native"
    if method == "native":
        return method
    known = (*_COMPILED, *METHODS)
    if method not in known:
        hint = suggest(str(method), known, f"use one of {listing(known)}")
        raise ModelError(f"unknown method '{method}'", hint=hint)
    if model.clock.discrete:
        message = f"{method} solves differential equations, and this model takes discrete steps"
        raise ModelError(message, hint="leave the method out")
    if method == "LSODA" and model.state_size > _LSODA_STATES:
        message = f"LSODA needs a dense Jacobian, too large for {model.state_size:,} states"
        raise ModelError(message, hint="use native or BDF")
    return method


def _implicit_of_scipy(plan: Plan) -> str:
    return "LSODA" if plan.model.state_size <= DENSE_STATES else "BDF"


def _uncompiled(plan: Plan, method: str) -> str:
    """Return the method that stands in for a compiled stepper which cannot be had."""
    model = plan.model
    if model.clock.discrete:
        return "discrete"
    if method == "Rosenbrock":
        return _implicit_of_scipy(plan)
    return "LSODA" if model.state_size <= DENSE_STATES and not model.delays else "RK45"


def attempt(task: Task, method: str, threads: int | None, lanes: int, patient: bool = True) -> Outcome:
    """Solve a run by one method. Unless `patient`, scipy gives up once compiling would be quicker."""
    plan = task.plan
    if method in _COMPILED:
        if method == "native":
            stepper = plan.stepper(lanes)
        else:
            stepper = plan.stiff_stepper(lanes, task.inputs.evaluator)
        if stepper:
            is_shared = threads is not None or plan.model.state_size >= THREADED_STATES
            return solve_one(stepper.solve, method, task, thread_count(threads) if is_shared else 1)
        method = _uncompiled(plan, method)
    return Stepping(task, method, patient).run()


def solve_with_fallbacks(task: Task, method: str | None, threads: int | None, lanes: int) -> Outcome:
    """Solve a run by the chosen method, and start it again with others if that breaks down."""
    first = choose_method(task.plan, method, task.inputs.stops)
    last = attempt(task, first, threads, lanes, method is not None)
    return _take_over(task, last, method is None, threads, lanes) if last.breakdown else last


def _take_over(task: Task, last: Outcome, by_default: bool, threads: int | None, lanes: int) -> Outcome:
    """Try the methods that may finish a run which has broken down, and return the last outcome."""
    plan = task.plan

    def again(method: str, patient: bool = True) -> Outcome:
        return attempt(task, method, threads, lanes, patient)

    lsoda_failed = by_default and last.method == "LSODA"
    if lsoda_failed and last.breakdown and last.breakdown.reason != Failure.CHATTER:
        # The native stepper backs off from a trial step that strays into NaN, and crosses jumps in the state.
        last = again("native")
    if not last.breakdown or last.method != "native":
        return last
    if last.breakdown.reason == Failure.STIFF:
        if not (lsoda_failed or _is_interrupted(plan, task.inputs.stops)):
            # scipy may well finish before a compiler would.
            last = again(_implicit_of_scipy(plan), patient=False)
        if last.breakdown:
            last = again("Rosenbrock")
        if not last.breakdown or last.method != "Rosenbrock":
            return last
    if explain(plan, task.inputs.evaluator, last).may_be_stiff:
        return again(_implicit_of_scipy(plan))
    return last
