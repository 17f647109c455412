"""One run: from the user's arguments to a result, with its errors, warnings and notes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from ...codegen.program.packing import Packed
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.layers import Params
from ...grammar.errors import Diagnostic, ModelError, RunError, warn
from ..results.trajectory import Firing, Trajectory
from . import troughs
from .firings import read_log
from .methods import solve_with_fallbacks
from .native import Task
from .outcome import Outcome, explain, negative_warning
from .plan import Inputs, Plan, Plans
from .request import Request, output_times
from .tolerances import Tolerances, population, tolerances

_Result = TypeVar("_Result", bound=Trajectory)


class Solution(NamedTuple):
    method: str  # that finished the run
    events: list[Firing]
    warnings: list[Diagnostic]
    notes: tuple[str, ...]
    troughs: Floats | None


@dataclass
class _Prepared:
    """All that a run needs but its tolerances and its results."""

    plan: Plan
    inputs: Inputs
    request: Request
    people: float
    infected: Ints | None
    last_tolerances: tuple[Any, Any, Tolerances] | None = None  # and the rtol and atol that gave them

    def tolerances(self, rtol: Any, atol: Any) -> Tolerances:
        last = self.last_tolerances
        if last is None or last[0] is not rtol or last[1] is not atol:
            last = self.last_tolerances = rtol, atol, tolerances(self.plan, self.people, rtol, atol)
        return last[2]


def _with_default_atol(task: Task) -> Task:
    people = population(task.plan, task.inputs.packed.p)
    return task._replace(tolerances=tolerances(task.plan, people, task.tolerances.rtol, None))


def _is_lost(task: Task, outcome: Outcome, threads: int | None, lanes: int) -> bool:
    """Return whether the user's own atol changed the answer, by repeating the run with the default."""
    if outcome.troughs is None or not troughs.may_be_lost(outcome.troughs, task.tolerances):
        return False
    check = _with_default_atol(task)._replace(results=task.request.allocate(1), infected=None)
    if solve_with_fallbacks(check, None if outcome.method == "LSODA" else "native", threads, lanes).breakdown:
        return False
    rtol = task.tolerances.rtol
    arrays = task.request.arrays
    return bool(outcome.breakdown) or troughs.differ(arrays(task.results), arrays(check.results), rtol)


def solve_task(task: Task, method: str | None, threads: int | None = None, lanes: int = 1) -> Solution:
    """Fill the task's results and return what else the run reports, or raise why it cannot be solved."""
    plan = task.plan
    inputs = task.inputs
    if inputs.faults:
        raise ModelError([fault for _, fault in inputs.faults])
    outcome = solve_with_fallbacks(task, method, threads, lanes)
    firings: list[Firing] = []
    warnings = list(inputs.warnings)
    if len(outcome.log):
        events = read_log(plan, outcome.log)
        if events.errors:
            raise RunError(events.errors.values())
        firings += events.firings
        warnings += events.warnings
    is_lost = task.infected is not None and _is_lost(task, outcome, threads, lanes)
    if outcome.breakdown and is_lost:
        solution = solve_task(_with_default_atol(task), method, threads, lanes)
        solution.warnings.append(troughs.lost_warning(task.tolerances, redone=True))
        return solution
    if outcome.breakdown:
        raise RunError([explain(plan, inputs.evaluator, outcome).error])
    if is_lost:
        warnings.append(troughs.lost_warning(task.tolerances))
    if outcome.negative:
        warnings.append(negative_warning(plan, *outcome.negative))
    notes = () if outcome.troughs is None else troughs.run_notes(outcome.troughs[None], plan.model.clock)
    return Solution(outcome.method, firings, warnings, notes, outcome.troughs)


def _prepare(
    plans: Plans, scenario: str | None, params: Params, times: Any, until: Any, keep: Any
) -> _Prepared:
    """Return the plan, the inputs and the layout of results for one run."""
    plan, setting = plans.choose(scenario, params)
    request = Request(plan, output_times(plan.model, times, until), keep)
    inputs = plan.inputs(setting.overrides, request.end)
    return _Prepared(plan, inputs, request, population(plan, inputs.packed.p), troughs.watched(plan))


def _usual(plans: Plans, scenario: str | None, keep: Any) -> _Prepared | None:
    """Return the run prepared with every default. It is kept, as a small run takes microseconds."""
    try:
        key = scenario, keep if keep is None or isinstance(keep, str) else tuple(keep)
        usual: _Prepared | None = plans.usual.get(key)
    except TypeError:  # no list of names, as `Request` will say
        return None
    return usual or plans.usual.setdefault(key, _prepare(plans, scenario, None, None, None, keep))


def _with_plain_params(usual: _Prepared, params: Mapping[str, Any]) -> Inputs | None:
    """Return the usual inputs with these params written into p, or None unless all are plain numbers.

    The evaluator keeps the defaults, as its readers look in p.
    """
    plain = usual.plan.plain_params
    evaluator, packed, stops, faults, warnings = usual.inputs
    p = packed.p.copy()
    for name, value in params.items():
        if not (name in plain and isinstance(value, (float, int)) and abs(value) < math.inf):
            return None
        p[plain[name]] = value
    return Inputs(evaluator, Packed(p, packed.index, packed.slots, packed.values), stops, faults, warnings)


def run_once(
    kind: type[_Result],
    plans: Plans,
    *,
    times: Any = None,
    params: Params = None,
    scenario: str | None = None,
    method: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    keep: Sequence[str] | None = None,
    until: Any = None,
    threads: int | None = None,
) -> _Result:
    """Run the model as `Model.simulate` describes, and return a result of this kind."""
    prepared = inputs = None
    if times is None and until is None and (params is None or type(params) is dict):
        prepared = _usual(plans, scenario, keep)
    if prepared:
        inputs = (
            _with_plain_params(prepared, params) if isinstance(params, dict) and params else prepared.inputs
        )
    if prepared is None or inputs is None:
        prepared = _prepare(plans, scenario, params, times, until, keep)
        inputs = prepared.inputs
    request = prepared.request
    results = request.allocate(1)
    task = Task(prepared.plan, inputs, request, prepared.tolerances(rtol, atol), results, prepared.infected)
    solution = solve_task(task, method, threads)
    for warning in solution.warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    return kind(
        request.times.copy(),
        request.arrays(results),
        request.catalogue,
        method=solution.method,
        events=solution.events,
        scenario=scenario,
        notes=solution.notes,
    )
