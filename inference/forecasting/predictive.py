"""The posterior predictive distribution past the data: params, the walks' future and observation noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Model, Observation, element_names, hidden
from ...dsl.ir.observations import MULTINOMIALS, TOTAL
from ...dsl.layers import Layers
from ...grammar.errors import ModelError, RunError, warn
from ...runtime.ensemble import ensemble as ensembles
from ...runtime.ensemble.filtered import continued, with_past
from ...runtime.results.members import Members
from ...runtime.results.series import Catalogue, Series
from ...runtime.results.trajectory import Trajectory
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.simulate import run_once
from ..density.binding import Binding, distinct
from ..density.multinomial import with_totals
from ..observations.dataset import Measurements
from ..observations.matching import nearest
from ..observations.rows import SAME_SPAN, Spans, time_tolerance
from ..sampling.record import Sampled
from .horizon import ForecastOptions, horizon
from .posteriors import caveats, data_end, plans_of, posterior_estimates
from .prediction import Prediction, location_in, matching_rows, same_series

_NOISE_STREAM = 2  # tells the noise of observation from other random numbers of the same seed


def _future_rows(
    model: Model, observation: Observation, sampled: Sampled, origin: float, end: float
) -> list[Measurements]:
    """Return each stratum's rows to forecast, at its own spans. One without data follows the latest.

    A `column()` is known only where a row that was held out gives it. So is the total of a multinomial
    sample, which is otherwise taken to be that of the last sample.
    """
    own = {series.position or 0: series for series in sampled.series if series.name == observation.name}
    if not own:
        return []
    latest = max(own.values(), key=lambda series: series.end[-1])
    labels = element_names(observation.name, [model.dims[index.dim] for index in observation.indices])
    held_out = [series for series in sampled.held if series.name == observation.name and len(series.end)]
    if held_out and observation.density in MULTINOMIALS:
        held_out = with_totals(model, observation, held_out)
    future = []
    for position, label in enumerate(labels):
        rows = replace(own.get(position, latest).future(model.clock, end), position=position, label=label)
        rows = rows.take(rows.end > origin + SAME_SPAN * rows.spacing)
        if observation.density in MULTINOMIALS:
            totals = own.get(position, latest).extra[TOTAL]
            last = totals[totals > 0][-1] if totals.any() else 0.0
            rows = replace(rows, extra={**rows.extra, TOTAL: np.full(len(rows.end), last)})
        if held := same_series(rows, held_out):
            here, there = matching_rows(rows, held)
            for name, column in rows.extra.items():
                column[here] = held.extra[name][there]
        future.append(rows)
    return future


def _unreported_rows(model: Model, sampled: Sampled, origin: float) -> Iterator[Measurements]:
    """Yield the days of the last week on which a daily count has no value, which that week's total needs."""
    for series in sampled.series:
        if model.clock.origin and series.kind == "count" and series.spacing == 1:
            days = np.arange(max(np.floor(origin) - 5, model.clock.start + 1), origin + 0.5)
            seen = series.take(np.isfinite(series.high - series.low))
            days = days[~((seen.start < days[:, None]) & (days[:, None] <= seen.end)).any(axis=1)]
            yield series.blank_at(Spans(days - 1, days))


def _off_the_spans(wanted: Sequence[Measurements], rows: Sequence[Measurements]) -> Iterator[Measurements]:
    """Yield those of the wanted rows that are not among the forecast's own."""
    for series in wanted:
        own = same_series(series, rows)
        yield series.take(np.setdiff1d(np.arange(len(series)), matching_rows(series, own)[0]))


def _draw_cells(binding: Binding, runs: Members, seed: Sequence[int]) -> Floats:
    """Draw each cell's observation once for each run, as (draw, cell)."""
    at = nearest(runs.time, binding.times)
    arguments = binding.arguments({name: runs[name][:, at] for name in binding.sources}, len(runs))
    baselines = np.concatenate([np.full(len(series), series.baseline) for series in binding.series])
    return np.asarray(binding.draw(np.random.default_rng(seed), arguments) + baselines)


def _observed(binding: Binding, runs: Members, times: Floats, seed: int) -> dict[str, Floats]:
    """Draw each observation once for each run, as (draw, time, *dimensions)."""
    values = _draw_cells(binding, runs, [seed, _NOISE_STREAM])
    arrays = {}
    for group in binding.groups:
        shape = binding.model.extent(group.observation.indices)
        array = np.full((len(runs), len(times), int(np.prod(shape))), np.nan)
        array[:, nearest(times, group.end), group.stratum] = values[:, group.cells]
        arrays[group.observation.name] = array.reshape(len(runs), len(times), *shape)
    return arrays


def _catalogue(model: Model, runs: Members, observed: Sequence[str]) -> Catalogue:
    """Describe the forecast's series.

    The observations come first, in the place of any series of their name.
    """
    series = {
        observation.name: Series(tuple(index.dim for index in observation.indices), observation.description)
        for observation in model.observations
        if observation.name in observed
    }
    for name, about in runs._catalogue.series.items():
        if not hidden(name):
            series.setdefault(name, about)
    dims = {dim: model.dims[dim] for about in series.values() for dim in about.dims}
    return runs._catalogue._replace(dims=dims, series=series)


def _changes_the_past(plans: Plans, sampled: Sampled, params: Layers, scenario: str | None) -> bool:
    """Say whether the forecast's own params or scenario change the state at the end of the data."""
    if not params.given and scenario == sampled.scenario:
        return False
    times = [data_end(sampled)]
    states = [state.name for state in plans.model.of_kind("compartment") if not hidden(state.name)]
    inferred = run_once(
        Trajectory,
        plans,
        times=times,
        params=Layers({}, params.estimates),
        scenario=sampled.scenario,
        keep=states,
    )
    changed = run_once(Trajectory, plans, times=times, params=params, scenario=scenario, keep=states)
    return not all(np.allclose(changed[name], inferred[name], rtol=1e-3, atol=1e-6) for name in states)


def _notes(rows: Sequence[Measurements], arrays: dict[str, Floats], runs: Members) -> list[str]:
    """Return the notes on values that could not be drawn, and on baselines."""
    notes = [
        f"{name} needs the column {column} of each row, so it is NaN where the data have none."
        for name, column in dict.fromkeys(
            (series.name, column)
            for series in rows
            for column in series.extra
            if np.isnan(series.extra[column]).any()
        )
    ]
    for name in dict.fromkeys(series.name for series in rows if TOTAL in series.extra):
        notes.append(
            f"Each sample of {name} is as large as the last one, unless held-out data give its size."
        )
    if runs.failures:
        notes.append(f"{len(runs.failures):,} of {len(runs):,} draws could not be run, and are left out.")
    if not notes and any(np.isnan(array).all() for array in arrays.values()):
        raise RunError(
            "the forecast could not be drawn: the arguments of a density are not valid after the data"
        )
    for name, baseline in {series.name: series.baseline for series in rows if series.baseline}.items():
        notes.append(f"{name} includes the baseline of {baseline:,.10g}, as its data do.")
    return notes


def predict(
    plans: Plans,
    sampled: Sampled,
    days: Any,
    options: ForecastOptions,
    origin: float | None = None,
    wanted: Sequence[Measurements] = (),
) -> Prediction:
    """Draw the observations for `days` after `origin`, which is by default the last value that was seen.

    Any `wanted` rows that are off the forecast's own spans are drawn too, and kept apart.
    """
    plans = plans_of(plans, sampled)
    model = plans.model
    origin = data_end(sampled) if origin is None else origin
    end = origin + horizon(model.clock, days)
    params = Layers(options.params or {}, posterior_estimates(model, sampled))
    scenario = sampled.scenario if options.scenario is None else options.scenario
    seed = ensembles.check_seed(sampled.seed if options.seed is None else options.seed)

    rows = [row for known in model.observations for row in _future_rows(model, known, sampled, origin, end)]
    binding = Binding(model, rows)
    if not binding.size:
        raise ModelError(f"{days:g} days do not reach the next time at which anything is observed")
    tiny = time_tolerance(model.clock)
    times = distinct(np.concatenate([series.end for series in rows]), tiny)
    # A plain incidence counts from the output time before, which for the first is the end of the data.
    shown = np.append(max(data_end(sampled), 2 * times[0] - times[1]) if len(times) > 1 else origin, times)
    start = params.estimates.state
    # A filter keeps the past only at the times of the data, so it cannot fill the days between them.
    unreported = _unreported_rows(model, sampled, origin) if start is None else ()
    others = Binding(model, [*unreported, *_off_the_spans(wanted, rows)])
    needed = distinct(np.concatenate([binding.times, shown, others.times if others.size else []]), tiny)

    def run(at: Floats, also: Sequence[str]) -> tuple[Members, Floats | None]:
        """Run the draws, and for a stochastic posterior give the chance that the outbreak is over."""
        asked = ensembles.EnsembleOptions(
            seed=seed, times=at, keep=options.keep, also=also, threads=options.threads
        )
        if start is None:
            return ensembles.ensemble(plans, scenario, params, asked), None
        earlier = at < start.checkpoint.time - tiny
        runs, over = continued(plans, scenario, params, replace(asked, times=at[~earlier]), start)
        if over is not None:
            over = over[nearest(runs.time, times)]
        return with_past(runs, at[earlier], start), over

    runs, over = run(needed, list(dict.fromkeys([*binding.sources, *others.sources])))
    other_draws = []
    if others.size:
        edges = np.cumsum([len(series) for series in others.series[:-1]], dtype=np.int64)
        other_draws = np.split(_draw_cells(others, runs, [seed, _NOISE_STREAM, 1]), edges, axis=1)
    arrays = _observed(binding, runs, times, seed)
    observations = list(arrays)
    notes = _notes(rows, arrays, runs)
    if (needed > shown[0] + tiny).sum() > len(times):
        runs, over = run(shown, ())
    catalogue = _catalogue(model, runs, observations)
    at = nearest(runs.time, times)
    arrays |= {name: runs[name][:, at] for name in catalogue.series if name not in arrays}

    if start:
        notes += runs.notes
    elif _changes_the_past(plans, sampled, params, scenario):
        hint = "what was changed acts on the past too"
        warn("the forecast does not start where the data end", hint=hint, code="overridden")
    return Prediction(
        time=times,
        _arrays=arrays,
        _catalogue=catalogue,
        origin=origin,
        observations=observations,
        seed=seed,
        scenario=scenario,
        notes=[*(f"Warning: {caveat}." for caveat in caveats(model, sampled)), *notes],
        _rows=binding.series,
        _past=[series.as_reported() for series in sampled.series],
        _held=[series.as_reported() for series in sampled.held],
        _location=location_in(sampled.where),
        over=over,
        _others=list(zip(others.series, other_draws, strict=True)),
    )
