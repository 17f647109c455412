"""Time series cross-validation: from each origin, infer on the data known then, forecast, and score."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock, Model
from ...dsl.param_values import as_floats
from ...grammar.errors import DataError, Diagnostic, EpigenError, ModelError, RunError, listing, warn
from ...runtime.ensemble.cluster import connected
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plans
from ..density.problem import InferenceOptions, InferenceProblem, build_problem, plans_at, start_date
from ..observations.dataset import Dataset, Measurements, format_time
from ..observations.matching import wanted_observations
from ..observations.reading import read_data
from ..observations.rows import SAME_SPAN, Spans
from ..sampling.infer import infer
from . import horizon
from .against import compared, read_rivals
from .prediction import (
    Prediction,
    beyond_belief,
)
from .predictive import predict
from .score_table import scored_rows, strata_columns, unscored_note


@dataclass(eq=False, repr=False)
class Backtested:
    """The forecasts of a backtest, and their scores."""

    name: str  # the model's
    clock: Clock
    scenario: str | None
    seed: int
    origins: list[float]
    notes: list[str]
    _data: list[Measurements]  # all of it
    _forecasts: list[dict[str, Any]]  # the fields of each origin's `Prediction`, with its observations alone
    _columns: dict[str, Any]  # of the table of scores
    _against: dict[str, Any] | None = None  # the columns of the table of other models

    def _predictions(self) -> list[Prediction]:
        return [Prediction(**fields) for fields in self._forecasts]


class _Task(NamedTuple):
    problem: InferenceProblem
    origin: float
    wanted: list[Measurements]  # the spans of the rows that will be scored, without their values


class _Outcome(NamedTuple):
    prediction: Prediction | None
    problems: list[Diagnostic]


def _origins(model: Model, given: Any, dataset: Dataset) -> list[float]:
    """Read origins given as times, dates or text. "A..B" stands for every row from A to B."""
    items = given.split(",") if isinstance(given, str) else list(given) if np.iterable(given) else [given]
    rows = np.unique(np.concatenate([series.end for series in dataset.series]))
    origins: set[float] = set()
    for item in items:
        edges = item.split("..") if isinstance(item, str) else [item]
        times = as_floats(model, edges, "an origin")
        if times.shape not in ((1,), (2,)) or not np.isfinite(times).all():
            raise ModelError(
                f"an origin is a time, a date or a range A..B, not {item!r:.60}", code="bad-value"
            )
        origins.update((times if len(times) == 1 else rows[(times[0] <= rows) & (rows <= times[1])]).tolist())
    outside = [origin for origin in sorted(origins) if not rows[0] <= origin < rows[-1]]
    if outside or not origins:
        what = (
            f"the origin {format_time(model.clock, outside[0])}"
            if outside
            else "no origin was given, or each"
        )
        hint = f"they run from {format_time(model.clock, rows[0])} to {format_time(model.clock, rows[-1])}"
        raise DataError(f"{what} lacks data before it or after it", hint=hint, code="time-span")
    return sorted(origins)


def _first_version(whole: Dataset, origin: float) -> tuple[str | None, bool]:
    """Return the first version that has the origin's row, and whether the file begins too late for it."""
    found = []
    for series in whole.versioned:
        history = series.history
        row = int(np.searchsorted(series.end, origin + SAME_SPAN * series.spacing)) - 1
        if history and row >= 0 and not np.isnan(history.values[row]).all():
            first = np.argmin(np.isnan(history.values[row]))
            is_late = (
                len(history.labels) > 1 and first == 0 and not np.isnan(history.values[row + 1 :, 0]).all()
            )
            found.append((-series.end[row], history.times[first], history.labels[first], is_late))
    return min(found)[2:] if found else (None, False)


def _task(
    plans: Plans, data: Any, options: InferenceOptions, origin: float, later: Sequence[Measurements]
) -> _Task:
    """Pose one origin's problem without what was held out, so that no later step can read it."""
    problem = build_problem(plans, data, replace(options, until=origin))
    dataset = replace(
        problem.dataset, held=[series.take(slice(0)) for series in problem.dataset.held], versioned=[]
    )
    wanted = [
        series.blank_at(Spans(series.start[usable], series.end[usable]))
        for series in later
        if not series.extra
        and (usable := (series.start >= origin - SAME_SPAN * series.spacing) & (series.replicates == 0)).any()
    ]
    return _Task(replace(problem, dataset=dataset), origin, wanted)


def _later_rows(whole: Dataset, origin: float, ahead: float) -> list[Measurements]:
    """Return each series' rows that end after the origin, and within the time that is forecast."""
    return [
        series.take(
            (series.end - origin > (tiny := SAME_SPAN * series.spacing))
            & (series.end - origin <= ahead + tiny)
        )
        for series in whole.series
    ]


def _forecast(days: float, task: _Task, progress: Any = None) -> _Outcome:
    """Infer and forecast from one origin. A failure is reported, and does not end the others."""
    problem = task.problem
    try:
        sampled = infer(problem, progress and (lambda done, *_: progress(done)))
        keep = [problem.binding.groups[0].observation.name]
        options = horizon.ForecastOptions(keep=keep, threads=problem.threads)
        prediction = predict(problem.plans, sampled, days, options, task.origin, task.wanted)
    except EpigenError as error:
        return _Outcome(None, list(error.diagnostics))
    return _Outcome(prediction, [*sampled.problems, *filter(None, [beyond_belief(prediction)])])


def _outcomes(tasks: Sequence[_Task], days: float, threads: int, cluster: Any) -> Iterator[_Outcome]:
    """Yield each origin's outcome in order, from a cluster or from threads."""
    if cluster is not None:
        with connected(cluster, threads) as workers:
            yield from workers.map(_forecast, days, tasks)
        return
    yield _forecast(days, tasks[0])  # alone, as it compiles what the others use
    if threads == 1:
        yield from (_forecast(days, task) for task in tasks[1:])
        return
    abandoned = threading.Event()

    def stop_if_abandoned(_: int) -> None:
        if abandoned.is_set():
            raise RunError("the backtest was stopped")

    # Unlike an executor, this pool does not wait for its threads, so Ctrl-C returns at once.
    with ThreadPool(threads) as pool:
        try:
            for pending in [
                pool.apply_async(_forecast, (days, task, stop_if_abandoned)) for task in tasks[1:]
            ]:
                while not pending.ready():
                    pending.wait(0.1)  # a wait without a limit can miss the signal
                yield pending.get()
        finally:
            abandoned.set()


def _warnings(clock: Clock, tasks: Sequence[_Task], outcomes: Sequence[_Outcome]) -> list[Diagnostic]:
    """Return a warning for the origins that failed, and one for those whose forecast is in doubt."""
    warnings = []
    for failed, what in ((True, "there is no forecast, and no score,"), (False, "the forecast is in doubt")):
        troubled = [
            (task.origin, outcome.problems[0])
            for task, outcome in zip(tasks, outcomes, strict=True)
            if outcome.problems and (outcome.prediction is None) == failed
        ]
        if troubled:
            origins = listing(format_time(clock, origin) for origin, _ in troubled)
            first = troubled[0][1]
            message = f"{what} at {len(troubled)} of {len(tasks)} origins ({origins}): {first.message}"
            warnings.append(replace(first, message=message))
    return warnings


def backtest(
    plans: Plans,
    data: Any,
    origins: Any,
    days: float,
    options: InferenceOptions,
    progress: Callable[[int, int], None] | None = None,
    against: Any = None,
) -> Backtested:
    """Score a forecast from each origin, as `infer` with `until` and `as_of` and then `forecast` would give
    it.
    """
    model = plans_at(plans, start_date(options.start)).model
    if not model.observations:
        build_problem(plans, data, options)  # which says what is missing
    ahead = horizon.horizon(model.clock, days)
    threads = thread_count(options.threads)
    rivals = None if against is None else read_rivals(against, model.clock, options.reading.conditions)
    wanted = wanted_observations(model, options.match)
    whole = read_data(data, wanted, model.clock, replace(options.reading, nowcast=False), by_version=True)
    whole.warn()
    times = _origins(model, origins, whole)

    each = replace(
        options, seed=check_seed(options.seed), cluster=None, threads=max(1, threads // len(times))
    )
    versions = [_first_version(whole, origin) for origin in times]
    later = [_later_rows(whole, origin, ahead) for origin in times]
    tasks = [
        _task(
            plans,
            data,
            replace(each, reading=replace(each.reading, as_of=as_of or each.reading.as_of)),
            origin,
            rows,
        )
        for origin, (as_of, _), rows in zip(times, versions, later, strict=True)
    ]
    outcomes = []
    for outcome in _outcomes(tasks, days, threads, options.cluster):
        outcomes.append(outcome)
        if progress:
            progress(len(outcomes), len(tasks))

    predictions = [outcome.prediction for outcome in outcomes if outcome.prediction]
    if not predictions:
        raise ModelError(outcomes[0].problems)
    parts: list[dict[str, Floats]] = []
    unscored: dict[str, list[str]] = {}
    for rows, outcome in zip(later, outcomes, strict=True):
        if outcome.prediction:
            parts += scored_rows(outcome.prediction, rows, unscored)
    notes = [unscored_note(reason, places) for reason, places in unscored.items() if places]
    if not parts:
        hint = " ".join(notes) or "forecast more days"
        raise DataError(f"no value within {days:g} days of an origin can be scored", hint=hint)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    strata = strata_columns(predictions[0], whole.series, columns)
    columns |= strata

    warnings = _warnings(model.clock, tasks, outcomes)
    if early := [origin for origin, (_, is_late) in zip(times, versions, strict=True) if is_late]:
        message = (
            f"the file has no version as early as"
            f" {listing(format_time(model.clock, origin) for origin in early)}, so its first version is used,"
            f" with any revisions that were made by then"
        )
        warnings.append(Diagnostic(message, None, "for an honest score, begin later", "warning", "forecast"))
    for warning in warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    if whole.versioned:
        notes.insert(0, "Each origin had the first version with its row, and is scored against the latest.")
    matched = {series.name: series.column for series in wanted}
    return Backtested(
        name=model.name,
        clock=model.clock,
        scenario=options.scenario,
        seed=tasks[0].problem.seed,
        origins=times,
        notes=[*(f"Warning: {warning.message}." for warning in warnings), *notes],
        _data=[series.as_reported() for series in whole.series],
        _forecasts=[dict(vars(prediction)) for prediction in predictions],
        _columns=columns,
        _against=compared(rivals, columns, list(strata), matched) if rivals else None,
    )
