"""The best, middle and worst case past the end of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override, selected_positions
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import followers
from ...dsl.ir.model import Model
from ...dsl.layers import Estimates, Layers
from ...dsl.lowering.scenarios import BASE
from ...dsl.param_values import parse_overrides
from ...dsl.setting import Setting, Source
from ...grammar.errors import ModelError, RunError, warn
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.ensemble.variation import VariationRequest, vary_runs
from ...runtime.ensemble.walks import with_room
from ...runtime.results.members import quantiles
from ...runtime.solvers.native import thread_count
from ...runtime.solvers.plan import Plan, Plans
from ...runtime.solvers.request import Request, output_times
from ...runtime.solvers.tolerances import population, tolerances
from ..observations.matching import Target, nearest, report_times, sharing_times, target
from ..observations.observed import Observed
from ..optimisation.draws import DRAWS, draws_by_key
from ..optimisation.inheritance import usable_params
from ..optimisation.predictors import solve_runs
from ..optimisation.results import CASES, LEVEL, Fitted, Projection, Score
from .held_rates import SWITCH, HeldRate, find_held_rates, with_futures
from .horizon import ForecastOptions, horizon

PERIODS = 3
_EDGES = (1 - LEVEL) / 2, (1 + LEVEL) / 2
Curves = dict[str | Target, Floats]  # each kept series by its name, and each matched one by its target


@dataclass(eq=False, repr=False)
class Cases(Projection):
    notes: tuple[str, ...] = ()


class _Scores(NamedTuple):
    by_case: dict[str, dict[str, Score]]
    covered: dict[str, float]


def _plan(plans: Plans, setting: Setting, held_rates: Sequence[HeldRate]) -> Plan:
    plan = plans.plan(setting)
    if not held_rates:
        return plan
    changed = replace(setting, model=with_futures(setting.model, held_rates))
    key = ("forecast", *(rate.schedule for rate in held_rates))
    return plan.remembered(key, lambda: Plan(changed.model, changed.lowered()))


class _Runner:
    """Runs the fitted model from the end of the fit on, for matched series that share their times."""

    def __init__(
        self,
        plans: Plans,
        setting: Setting,
        fit: Fitted,
        held_rates: Sequence[HeldRate],
        observed: Sequence[Observed],
        times: Floats,
        options: ForecastOptions,
    ) -> None:
        self.observed = observed
        self.setting = setting
        self.fit = fit
        self.held_rates = held_rates
        self.threads = thread_count(options.threads)
        self.plan = _plan(plans, setting, held_rates)
        self.targets = [target(setting.model, column.series) for column in observed]
        first = int(nearest(times, np.array(fit.until)))
        self.skip = min(first, 1)  # the time before is there for the sake of any incidence
        matched = [series.name for series in self.targets]
        self.request = Request(self.plan, times[first - self.skip :], options.keep, matched)
        self.times = self.request.times[self.skip :]
        plain = plans.plan(setting)
        inputs = plain.inputs(setting.overrides, max(times[-1], setting.model.clock.end))
        self.people = population(plain, inputs.packed.p)
        self.estimate = inputs.evaluator
        self.warnings = list(inputs.warnings)

    def evaluate(self, setting: Setting) -> Evaluator:
        return self.plan.program.constants.evaluate(setting.overrides)

    def solve(self, setting: Setting, count: int, levels: Sequence[Floats]) -> Curves:
        """Return `count` runs, in which each held rate stays at its one of `levels`, as (*strata, run)."""
        is_band = setting is not self.setting
        if self.held_rates:
            evaluator = self.evaluate(setting)
            futures = [
                rate.future_values(evaluator, level)
                for rate, level in zip(self.held_rates, levels, strict=True)
            ]
            setting = setting.plus(*futures, Override(SWITCH, (), np.array([self.fit.until])))
        accuracy = tolerances(self.plan, self.people, None, None)
        arrays, report = solve_runs(self.plan, self.request, setting.overrides, count, accuracy, self.threads)
        if report.failures:
            cause = next(iter(report.failures.values()))
            if not is_band or len(report.failures) > count / 2:
                raise RunError(f"the forecast could not be run: {cause}")
            message = f"the band leaves out {len(report.failures)} of {count} runs, which failed: {cause}"
            warn(message, code="solver")
        if not is_band:
            self.warnings += report.warnings
        arrays = {name: array[:, self.skip :] for name, array in arrays.items()}
        curves: Curves = {series: series.of(arrays) for series in self.targets}
        curves.update(arrays.items())
        return curves

    def more_is_worse(self, name: str) -> bool:
        """Return whether more of a series is worse, as it is of all but the susceptible.

        Those are recognised as most of the people at the start, who leave at a rate that others decide.
        """
        model = self.setting.model
        start = dense(self.estimate.values.get(name, np.zeros(1))).sum()
        if name not in model.offsets or start <= self.people / 2:
            return True
        led = followers(model, set(model.offsets) - {name})
        exits = [flow for flow in model.flows if flow.source and flow.source.name == name]
        return all(led.isdisjoint(flow.rate.names) for flow in exits)


def _case_levels(runs: _Runner, periods: int) -> list[Floats]:
    """Return each held rate's value in the three cases. The least is best, unless it does more harm."""
    evaluator = runs.evaluate(runs.setting)
    extremes = [rate.extremes(evaluator, periods) for rate in runs.held_rates]
    count = len(extremes) + 1
    # Run 0 has every rate at its middle, and each further run raises one.
    raised = [
        np.where(np.arange(count) == at + 1, most, (least + most) / 2)
        for at, (least, most) in enumerate(extremes)
    ]
    curves = runs.solve(runs.setting, count, raised)
    harms = np.zeros(len(extremes))
    for series in runs.targets:
        totals = curves[series].sum(axis=1)
        change = (totals[1:] - totals[0]) / (abs(totals[0]) + 1e-300)
        harms += change if runs.more_is_worse(series.name) else -change
    levels = []
    for (least, most), harm in zip(extremes, harms, strict=True):
        best, worst = (most, least) if harm < -1e-6 else (least, most)
        levels.append(np.concatenate([best, (least + most) / 2, worst], axis=-1))
    return levels


def _drawn(plans: Plans, runs: _Runner, seed: int) -> Setting | None:
    """Return the setting with draws from the fit's uncertainty, or None if every free param is held."""
    model = runs.setting.model
    held = {name for rate in runs.held_rates for name in rate.schedule.values.names}
    free = {name.partition("[")[0] for name in runs.fit.estimates}
    piecewise = {name for name in free if not held.isdisjoint(followers(model, [name]))}
    if piecewise == free:
        return None
    given = {
        model.element_name(override.name, at)
        for override in runs.setting.given
        for at in selected_positions(model, override.name, override.selection)
    }
    draws = draws_by_key(plans, runs.fit, DRAWS, seed, runs.threads, quiet=piecewise | given)
    estimates = Layers({}, Estimates(draws=draws))
    wanted = VariationRequest(values=None, n=DRAWS, vary=None, priors=False)
    return vary_runs(runs.setting, estimates, wanted, runs.request.end, seed).setting


def _cases(runs: _Runner, levels: Sequence[Floats], drawn: Setting | None, periods: int) -> Curves:
    """Return the curves of the best, middle and worst case, with the band of any draws."""
    cases = runs.solve(runs.setting, len(CASES) if runs.held_rates else 1, levels)
    if drawn is None:
        return cases
    evaluator = runs.evaluate(drawn)
    middles = [np.mean(rate.extremes(evaluator, periods), axis=0) for rate in runs.held_rates]
    return _with_band(runs, cases, runs.solve(drawn, DRAWS, middles))


def _with_band(runs: _Runner, cases: Curves, band: Curves) -> Curves:
    """Add the band's edges after the cases. With no held rate, they are the best and the worst case."""
    joined = {}
    for series, curves in cases.items():
        low, high = quantiles(band[series], _EDGES)[:, None]
        if runs.held_rates:
            joined[series] = np.concatenate([curves, low, high])
        elif runs.more_is_worse(series if isinstance(series, str) else series.name):
            joined[series] = np.concatenate([low, curves, high])
        else:
            joined[series] = np.concatenate([high, curves, low])
    return joined


def _groups(fit: Fitted) -> list[list[Observed]]:
    """Return the matched series in groups that one run can serve, the one observed last coming first."""
    groups = [[fit.observed[at] for at in group] for group in sharing_times(fit.observed)]
    return sorted(groups, key=lambda group: -max(column.time[-1] for column in group))


def _end(model: Model, fit: Fitted, days: Any) -> float:
    ahead = horizon(model.clock, days)
    if (model.clock.origin, model.clock.start) != (fit.clock.origin, fit.clock.start):
        raise ModelError("the model's start has changed since the fit was made", hint="fit again")
    return float(output_times(model, until=fit.until + ahead)[-1])


def _times(model: Model, observed: Sequence[Observed], until: float, end: float) -> Floats:
    times = report_times(model, observed, end)
    if end > times[-1] + 1e-9 and not any(column.window for column in observed):
        times = np.append(times, end)
    if times[-1] <= until:
        raise ModelError("so many days do not reach the next time at which the matched series are counted")
    return times


def _score_cases(scores: _Scores, observed: Observed, times: Floats, curves: Floats) -> None:
    """Add to `scores` how near each case comes to the observations that were held out."""
    within = observed.held_time <= times[-1] + 1e-9
    if within.any() and not np.isnan(curves).all():
        values = observed.held_values[within]
        cases = curves[: len(CASES), nearest(times, observed.held_time[within])]
        inside = (cases.min(axis=0) <= values) & (values <= cases.max(axis=0))
        scores.covered[observed.series] = float(inside.mean())
        scores.by_case[observed.series] = {
            name: Score.of(case, values) for name, case in zip(CASES, cases, strict=True)
        }


def _rates(model: Model, held_rates: Sequence[HeldRate], levels: Sequence[Floats]) -> dict[str, Any]:
    """Return each held rate's value in the three cases, by the name of its stratum."""
    rates: dict[str, Any] = {}
    for rate, level in zip(held_rates, levels, strict=True):
        strata = zip(rate.labels(model), level.reshape(-1, 3), np.ravel(rate.held.any(axis=0)), strict=True)
        rates |= {label: tuple(cases.tolist()) for label, cases, is_held in strata if is_held}
    return rates


def _planned(setting: Setting, fit: Fitted) -> set[str]:
    """Return the params whose future the user has chosen, by setting them or by a new scenario."""
    planned = {override.name for override in setting.given}
    if setting.scenario != fit.settings.scenario:
        planned |= {name.removesuffix(BASE) for name in setting.model.quantities if name.endswith(BASE)}
    return planned


def _warn_of_runs(runs: _Runner, curves: Mapping[str, Floats]) -> None:
    """Pass on the runs' warnings, and warn if the forecast does not start where the fit ended."""
    for warning in dict.fromkeys(runs.warnings):
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    joins = [
        np.isclose(cases[1, 0], runs.fit.curves[name][-1], rtol=0.01, atol=1e-9 * runs.people)
        for name, cases in curves.items()
        if name in (column.series for column in runs.observed) and not np.isnan(cases).all()
    ]
    if not all(joins):
        hint = "what was changed acts on the past too"
        if runs.fit.loss_error is not None:
            hint = "it is the deterministic run; to go on from the filtered states, use infer --stochastic"
        warn("the forecast does not start where the fit ended", hint=hint)


def _with_baselines(cases: Cases, model: Model) -> Cases:
    """Return a forecast on the scale of its data, where a baseline was taken off a running total."""
    fit = cases.fit
    baselines = {observed.series: observed.baseline for observed in fit.observed if observed.baseline}
    if not baselines:
        return cases

    def raised(curves: Mapping[str, Floats]) -> dict[str, Floats]:
        return {series: curve + baselines.get(series, 0) for series, curve in curves.items()}

    arrays = {name: array.copy() for name, array in cases._arrays.items()}
    notes = []
    for series, baseline in baselines.items():
        name = series.partition("[")[0]
        elements = model.element_names(name) if name in arrays else []
        if series in elements:
            arrays[name].reshape(*arrays[name].shape[:2], -1)[..., elements.index(series)] += baseline
        lacking = f" The strata of {name} do not." if elements and series not in elements else ""
        notes.append(f"{series} includes the baseline of {baseline:,.10g}, as its data do.{lacking}")
    reported = replace(fit, observed=[one.as_reported() for one in fit.observed], curves=raised(fit.curves))
    return replace(
        cases, _arrays=arrays, fit=reported, curves=raised(cases.curves), notes=(*cases.notes, *notes)
    )


def forecast(plans: Plans, fit: Fitted, days: float, periods: int | None, options: ForecastOptions) -> Cases:
    """Return the three cases for `days` past the fit, from the range of the rates in its last `periods`."""
    if periods is not None and not (isinstance(periods, int | np.integer) and periods > 0):
        raise ModelError(f"periods must be a whole number from 1, not {periods!r}")
    end = _end(plans.model, fit, days)
    plans = with_room(plans, end)
    model = plans.model
    scenario = fit.settings.scenario if options.scenario is None else options.scenario
    setting = Setting.of(model, scenario, usable_params(model, fit))
    setting = setting.adding(Source.SET, parse_overrides(model, options.params))
    held_rates, overridden, uninformed = find_held_rates(model, setting, fit, _planned(setting, fit), end)
    # Whoever gives the number of periods has asked for them to be held, and a note is enough.
    for remark in uninformed if periods else [*overridden, *uninformed]:
        hint = "to plan a period after the data, give its value with --set (params=)"
        warn(remark, hint=hint, code="overridden")
    if periods and not held_rates:
        warn(
            "no fitted param changes by period (with steps or linear), so the number of periods has no effect"
        )
    periods = periods or PERIODS

    groups = [
        _Runner(plans, setting, fit, held_rates, group, _times(setting.model, group, fit.until, end), options)
        for group in _groups(fit)
    ]
    runs = groups[0]
    levels = _case_levels(runs, periods) if held_rates else []
    drawn = _drawn(plans, runs, check_seed(fit.settings.seed if options.seed is None else options.seed))
    solved = [_cases(group, levels, drawn, periods) for group in groups]

    curves = {}
    scores = _Scores({}, {})
    for group, cases in zip(groups, solved, strict=True):
        for observed, series in zip(group.observed, group.targets, strict=True):
            _score_cases(scores, observed, group.times, cases[series])
            curves[series.label] = np.array(
                [np.interp(runs.times, group.times, case) for case in cases[series]]
            )
    _warn_of_runs(runs, curves)
    unscored = [
        f"{name} depends on a column of the data, so it has no forecast and is not scored"
        for name, cases in curves.items()
        if np.isnan(cases).all()
    ]
    forecast = Cases(
        time=runs.times,
        _arrays={name: solved[0][name] for name in runs.request.names},
        _catalogue=runs.request.catalogue,
        _axis="case",
        _labels=[*CASES, "low", "high"] if held_rates and drawn else list(CASES),
        fit=fit,
        curves=curves,
        rates=_rates(setting.model, held_rates, levels),
        periods=max((rate.periods_used(periods) for rate in held_rates), default=0),
        scores=scores.by_case,
        covered=scores.covered,
        scenario=scenario,
        notes=tuple(f"{remark}." for remark in [*overridden, *uninformed, *unscored]),
    )
    return _with_baselines(forecast, model)
