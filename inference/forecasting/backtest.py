"""Time series cross-validation: from each origin, infer on the data up to it, forecast, and score."""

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
from ..sampling.infer import infer
from . import horizon
from .prediction import HUB_LEVELS, Prediction, matching_rows, predictive_quantiles, same_series
from .predictive import predict
from .scores import Scores, flat_baseline, score


@dataclass(eq=False, repr=False)
class Backtested:
    name: str  # the model's
    clock: Clock
    scenario: str | None
    seed: int
    origins: list[float]
    notes: list[str]
    _data: list[Measurements]  # all of it
    _forecasts: list[dict[str, Any]]  # the fields of each origin's `Prediction`, with its observations alone
    _columns: dict[str, Any]  # of the table of scores

    def _predictions(self) -> list[Prediction]:
        return [Prediction(**fields) for fields in self._forecasts]


class _Task(NamedTuple):
    question: InferenceProblem
    origin: float


class _Outcome(NamedTuple):
    prediction: Prediction | None
    problems: list[Diagnostic]


def _origins(model: Model, given: Any, dataset: Dataset) -> list[float]:
    """Times, dates, or text such as "2021-05-01,2021-05-08". "A..B" stands for every row from A to B."""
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


def _blind(question: InferenceProblem) -> InferenceProblem:
    """Without what was held out, so that no later step can read it."""
    held = [series.take(slice(0)) for series in question.dataset.held]
    return replace(question, dataset=replace(question.dataset, held=held))


def _forecast(days: float, task: _Task, progress: Any = None) -> _Outcome:
    """One origin's. A failure is reported, and does not end the others."""
    question = task.question
    try:
        sampled = infer(question, progress and (lambda done, _: progress(done)))
        keep = [question.binding.groups[0].observation.name]
        options = horizon.ForecastOptions(keep=keep, threads=question.threads)
        prediction = predict(question.plans, sampled, days, options, task.origin)
    except EpigenError as error:
        return _Outcome(None, list(error.diagnostics))
    return _Outcome(prediction, sampled.problems)


def _outcomes(tasks: Sequence[_Task], days: float, threads: int, cluster: Any) -> Iterator[_Outcome]:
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


def _scored(prediction: Prediction, later: Sequence[Measurements]) -> Iterator[dict[str, Any]]:
    """The columns of the table, for each series that has values to score. A censored one is left out."""
    for rows in prediction._rows:
        data = same_series(rows, later)
        past = same_series(rows, prediction._past)
        if data is None or past is None:
            continue
        data = data.take(~data.censored).as_reported()
        here, there = matching_rows(rows, data)
        quantiles = predictive_quantiles(prediction._draws_of(rows)[:, here], HUB_LEVELS)
        if not len(here) or np.isnan(quantiles).any():
            continue
        ends = rows.end[here]
        observed = data.values[there]
        baseline = score(flat_baseline(past, ends), observed)
        yield {
            "origin": np.full(len(ends), prediction.origin),
            "target": np.full(len(ends), rows.label),
            "horizon": here + 1,
            "time": ends,
            "observed": observed,
            "median": quantiles[HUB_LEVELS.index(0.5)],
            **score(quantiles, observed)._asdict(),
            **{f"baseline_{name}": values for name, values in zip(Scores._fields, baseline, strict=True)},
        }


def _warnings(clock: Clock, tasks: Sequence[_Task], outcomes: Sequence[_Outcome]) -> list[Diagnostic]:
    """One for the origins that failed, and one for those whose posterior has a problem."""
    warnings = []
    for failed, what in ((True, "there is no forecast, and no score,"), (False, "the posterior is in doubt")):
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
) -> Backtested:
    """Each origin gives what `infer` with `until` and then `forecast` would, with the same seed."""
    model = plans_at(plans, start_date(options.start)).model
    if not model.observations:
        build_problem(plans, data, options)  # which says what is missing
    horizon.horizon(model.clock, days)
    threads = thread_count(options.threads)
    whole = read_data(data, wanted_observations(model, options.match), model.clock, options.reading)
    whole.warn()
    if not whole.series:
        raise DataError(f"{whole.name} has no value within the model's time", code="observation")
    times = _origins(model, origins, whole)

    each = replace(
        options, seed=check_seed(options.seed), cluster=None, threads=max(1, threads // len(times))
    )
    questions = [build_problem(plans, data, replace(each, until=origin)) for origin in times]
    tasks = [_Task(_blind(question), origin) for question, origin in zip(questions, times, strict=True)]
    outcomes = []
    for outcome in _outcomes(tasks, days, threads, options.cluster):
        outcomes.append(outcome)
        if progress:
            progress(len(outcomes), len(tasks))

    predictions = [outcome.prediction for outcome in outcomes if outcome.prediction]
    if not predictions:
        raise ModelError(outcomes[0].problems)
    parts: list[dict[str, Floats]] = []
    for question, outcome in zip(questions, outcomes, strict=True):
        if outcome.prediction:
            parts += _scored(outcome.prediction, question.dataset.held)
    if not parts:
        hint = "an observation with column() cannot be forecast, and censored values are not scored"
        raise DataError(f"no value within {days:g} days of an origin can be scored", hint=hint)
    warnings = _warnings(model.clock, tasks, outcomes)
    for warning in warnings:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    return Backtested(
        name=model.name,
        clock=model.clock,
        scenario=options.scenario,
        seed=questions[0].seed,
        origins=times,
        notes=[f"Warning: {warning.message}." for warning in warnings],
        _data=[series.as_reported() for series in whole.series],
        _forecasts=[dict(vars(prediction)) for prediction in predictions],
        _columns={name: np.concatenate([part[name] for part in parts]) for name in parts[0]},
    )
