"""An optimisation from end to end: the problem, the search, the check of its plan, and the result."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.fingerprint import fingerprint
from ...dsl.ir.model import Objective
from ...dsl.layers import Layers, Params
from ...dsl.lowering.controls import Limit
from ...dsl.param_values import as_numbers, merged
from ...dsl.provenance import Provenance
from ...grammar.errors import Diagnostic, ModelError, RunError, listing, warn
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.ensemble.variation import evenly_spaced
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.request import Request, output_times
from ..optimisation.predictors import solve_runs
from ..optimisation.results import WARNING
from ..sampling.blas import one_blas_thread
from .goals import TOLERANCE, GoalFunctions, Outcome, Standard
from .problem import ControlProblem, build_problems
from .record import ControlValues, Course, Planned, Slack
from .runs import fineness, measure
from .search import STARTS, Progress, search

_MOST_STARTS = 100
_PLOTTED = 400, 50  # the most times and draws behind a plot
_KEPT_DRAWS = 500_000  # numbers of a posterior's draws that a plan carries with it
_WRITTEN_DATE = r"[=\[]\s*\d{4}-\d\d-\d\d(?!\s*-\s*\d{4}-)"  # but not the days between two
_VERY_LARGE = 1e9  # a bound of this size is seldom meant to be reached


class PlanOptions(NamedTuple):
    """What is asked of an optimisation. `Model.optimize` explains each option."""

    params: Params = None
    scenario: str | None = None
    n: int | None = None
    seed: int | None = None
    starts: int | None = None
    threads: int | None = None


def _shares(problem: ControlProblem, is_random: bool) -> list[float]:
    """Return the share of the search's draws in which each limit must hold.

    A plan is tuned to its draws. Where those are random, it aims higher by the standard error of the
    difference between two such samples, so that it keeps its promise on others.
    """
    shares = [limit.constraint.share or 1.0 for limit in problem.goals.limits]
    return [min(1, p + is_random * math.sqrt(2 * p * (1 - p) / max(problem.draws, 1))) for p in shares]


def _outcome(problem: ControlProblem, values: Floats) -> tuple[Outcome, str, list[Diagnostic]]:
    """Look closely at one plan, and return what it achieves, why any run failed, and the runs' warnings."""
    measured = measure(problem, values[None], fineness(problem)).of_plan(0)
    return GoalFunctions(problem.goals).outcome(measured.highest), measured.failure, measured.warnings


def _where(problem: ControlProblem, limit: Limit, excess: Floats) -> str:
    """Say in which stratum and at what time an excess, given as (time, element), is greatest."""
    model = problem.goals.model
    time, element = np.unravel_index(excess.argmax(), excess.shape)
    indices = model.indices_of(limit.excess) if limit.excess else limit.constraint.indices
    positions = np.unravel_index(element, model.extent(indices)) if indices else ()
    words = [model.dims[index.dim][at] for index, at in zip(indices, positions, strict=True)]
    if np.ptp(excess[:, element]) > 0:
        words.append(model.clock.show(float(f"{problem.times[time]:.4g}")))
    return ", ".join(words)


def _slacks(
    problem: ControlProblem, standard: Standard, outcome: Outcome, fresh: Outcome | None
) -> list[Slack]:
    """Return how a plan stands against each limit, in the draw that decides whether the limit is met."""
    promised = standard._replace(shares=[limit.constraint.share or 1.0 for limit in problem.goals.limits])
    slacks = []
    for at, (limit, draws) in enumerate(
        zip(problem.goals.limits, promised.bound_draws(outcome), strict=True)
    ):
        excess = outcome.excesses[at][draws[-1]]
        chance, fresh_chance = (
            float(np.mean(standard.worst(one)[at] <= TOLERANCE)) if one and problem.draws else None
            for one in (outcome, fresh)
        )
        text, share = limit.constraint.text, limit.constraint.share
        slacks.append(
            Slack(text, -float(excess.max()), _where(problem, limit, excess), share, chance, fresh_chance)
        )
    return slacks


def _infeasible(limit: Limit, slack: Slack, others: int) -> ModelError:
    """Return the error that names the requirement which is passed by most, and how near a plan came."""
    where = f" ({slack.where})" if slack.where else ""
    nearest = f"the nearest passes it by {-slack.slack:.4g}{where}"
    if slack.chance is not None:
        nearest += f", and meets it in {slack.chance:.1%} of the draws"
    promise = "" if slack.share is None else f" with {slack.share:g}"
    together = " together with the other requirements" if others else ""
    hint = "loosen it, or widen the bounds of the controls"
    if slack.chance is not None and slack.share is None:
        hint += "; without 'with', it must hold in every draw"
    message = f"no plan was found that meets '{slack.text}'{promise}{together}: {nearest}"
    return ModelError(message, limit.constraint.span, hint, code="bad-value")


def _written(goal: Objective) -> str:
    """Return the objective's line as the modeler wrote it, without its description or a comment."""
    line = goal.span.text[goal.span.column - 1 :].replace(f'"{goal.description}"', "")
    return " ".join(line.partition("#")[0].split())


def _courses(problem: ControlProblem, planned: Floats, default: Floats) -> list[Course]:
    """Return the course of what the objective reads, and of what each requirement limits at all times."""
    goals = problem.goals
    assert goals.model.objective
    times = output_times(goals.model)
    times = times if problem.keeps_output_times else times[:: math.ceil(len(times) / _PLOTTED[0])]
    draws = min(max(problem.draws, 1), _PLOTTED[1])
    overrides = problem.overrides(np.repeat([planned, default], draws, axis=0), np.tile(np.arange(draws), 2))
    request = Request(problem.plan, times, problem.plan.series[0], goals.outputs)
    arrays, _ = solve_runs(problem.plan, request, overrides, 2 * draws, problem.tolerances, problem.threads)
    medians = {
        name: np.median(arrays[name].reshape(2, draws, len(times), -1), axis=1) for name in goals.outputs
    }
    title = goals.model.objective.description or _written(goals.model.objective).partition(" ")[2]
    sources = [one.source for one in goals.summaries if one.name in goals.objective.names]
    courses = [Course(title, times, medians[source][0], medians[source][1], None) for source in sources]
    for limit in goals.limits:
        if limit.excess and not limit.constraint.is_equality:
            left, right = (medians[next(iter(side.names))] for side in (limit.left, limit.right))
            moving, fixed = (right, left) if np.array_equal(*left) else (left, right)
            courses.append(Course(limit.constraint.text, times, moving[0], moving[1], fixed[0]))
    return [
        one
        for one in courses
        if np.isfinite([one.planned, one.default]).all() and np.ptp(one.planned, axis=0).any()
    ]


def _doubts(
    problem: ControlProblem, values: Floats, slacks: list[Slack], fresh_draws: int
) -> list[Diagnostic]:
    """Return warnings of promises that fail on fresh draws, and of controls that only a huge bound stops."""
    doubts = []
    for slack in slacks:
        share = slack.share or 1
        allowance = 2 * math.sqrt(share * (1 - share) / max(fresh_draws, 1)) or 0.01
        if slack.fresh_chance is not None and slack.fresh_chance < share - allowance:
            message = (
                f"'{slack.text}' holds in only {slack.fresh_chance:.1%} of draws that the search did not see"
            )
            doubts.append(Diagnostic(message, hint="search with more draws (n=, -n)", code="convergence"))
    least, most, *_ = problem.space.ranges
    stopped = (np.abs(values) >= _VERY_LARGE) & ((values == least) | (values == most))
    if names := [unknown.key for unknown in problem.space.unknowns if stopped[unknown.columns].any()]:
        message = f"only its bound limits {listing(names)}, so the problem may be unbounded"
        doubts.append(Diagnostic(message, hint="give it a cost, or add a require", code="bad-value"))
    return doubts


@one_blas_thread()
def optimize(plans: Plans, options: PlanOptions, progress: Progress = None) -> Planned:
    """Return the best plan for a model's controls, or raise an error that says why there is none."""
    starts = STARTS if options.starts is None else options.starts
    if not (isinstance(starts, int | np.integer) and 0 < starts <= _MOST_STARTS):
        raise ModelError(
            f"starts must be a whole number from 1 to the limit of {_MOST_STARTS}, not {starts!r}"
        )
    # Without draws a seed only spreads the starts, and the same question should get the same answer.
    seed = check_seed(1 if options.seed is None else options.seed)
    layers = Layers.of(options.params)
    threads = thread_count(options.threads)
    problem, fresh, drawn = build_problems(plans, layers, options.scenario, options.n, seed, threads)
    model = plans.model
    space = problem.space
    goal = model.objective
    assert goal
    is_random = bool(layers.estimates.draws or model.walks)
    best, standard, others, tried, has_adjoint = search(
        problem, _shares(problem, is_random), starts, seed, progress
    )

    outcome, failure, run_warnings = _outcome(problem, best.values)
    if standard.violation(outcome) == math.inf:
        cause = failure or "its objective or a requirement is not a number"
        raise RunError(f"the model could not be run under the best plan: {cause}", code="solver")
    checked = _outcome(fresh, best.values)[0] if fresh else None
    slacks = _slacks(problem, standard, outcome, checked)
    promised = standard._replace(shares=_shares(problem, False))
    if promised.violation(outcome) > TOLERANCE:
        worst = int(promised.violations(outcome).argmax())
        raise _infeasible(problem.goals.limits[worst], slacks[worst], len(model.constraints) - 1)

    sign = -1 if goal.maximize else 1
    warnings = [
        *dict.fromkeys(run_warnings),
        *_doubts(problem, best.values, slacks, fresh.draws if fresh else 0),
    ]
    if not best.converged:
        message = "the search stopped before it had converged, so a better plan may exist"
        warnings.append(Diagnostic(message, hint="try more starts, or longer periods", code="convergence"))
    for warning in warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    notes = [WARNING + warning.message for warning in warnings]
    if others:
        ends = listing(f"{sign * other:.4g}" for other in others)
        notes.append(f"The starts ended apart: others reached {ends}. More starts may find a better plan.")
    if kept := [control.name for control in model.controls if control not in problem.controls]:
        notes.append(f"Not chosen, because a value or the scenario sets it: {listing(kept)}.")

    defaults = np.concatenate([unknown.held.ravel()[unknown.places] for unknown in space.unknowns])
    by_default = _outcome(problem, defaults)[0]
    chosen = space.by_key(best.values[None])
    values = merged(model, as_numbers(model, layers.estimates.point), as_numbers(model, layers.given))
    params = {key: value for key, value in values.items() if key.partition("[")[0] not in chosen}
    size = len(next(iter(drawn.values()), ()))
    thinned = evenly_spaced(
        size, min(size, max(200, _KEPT_DRAWS * size // max(1, sum(map(np.size, drawn.values())))))
    )
    tightest: dict[int, Slack] = {}
    for limit, slack in zip(problem.goals.limits, slacks, strict=True):  # an equality has two limits
        at = model.constraints.index(limit.constraint)
        tightest[at] = min(tightest.get(at, slack), slack, key=lambda one: one.slack)
    return Planned(
        controls={
            control.name: ControlValues(
                chosen[control.name][0].copy(),
                control.every,
                list(model.dims_of(control.name)),
                model.quantities[control.name].description,
                bool(re.search(_WRITTEN_DATE, control.span.text.partition("#")[0])),
            )
            for control in problem.controls
        },
        goal=_written(goal),
        objective=sign * float(outcome.objectives.mean()),
        default_objective=sign * float(by_default.objectives.mean()),
        defaults_feasible=promised.violation(by_default) <= TOLERANCE,
        fresh_objective=sign * float(checked.objectives.mean()) if checked else None,
        requirements=list(tightest.values()),
        courses=_courses(problem, best.values, defaults),
        converged=best.converged,
        notes=notes,
        draws=problem.draws,
        fresh_draws=fresh.draws if fresh else 0,
        seed=seed,
        starts=tried,
        gradients="adjoint" if has_adjoint else "differences",
        params=params,
        given=[key for key in params if key in layers.given or key in layers.estimates.held],
        param_draws={key: array[thinned] for key, array in drawn.items()},
        scenario=options.scenario,
        name=model.name,
        clock=model.clock,
        fingerprint=fingerprint(model),
        provenance=Provenance.of(model, options.scenario),
    )
