"""The summaries of a fit, and of the forecast from one."""

from __future__ import annotations

import math

import numpy as np

from ...inference.forecasting.forecast import Cases
from ...inference.optimisation.losses import TITLES
from ...inference.optimisation.results import CASES, WARNING, Estimate, Fitted, Projection, Score
from ..text.layout import moment, number
from .blocks import Block, Note, Summary, Table, counted, notices
from .series import legend, series_label

_STRONGEST = 6  # correlations shown
_DERIVATIVES = {"exact": "exact sensitivities", "differences": "finite differences"}


def _percent(share: float) -> str:
    return "n/a" if math.isnan(share) else f"{number(100 * share, 3)}%"


def _error_cells(score: Score) -> tuple[str, str]:
    return number(score.rmse, 5), _percent(score.relative)


def _estimate_cells(estimate: Estimate) -> tuple[str, ...]:
    """Return an estimate's row, with enough digits to tell the ends of its interval apart."""
    precision = abs(estimate.value) / estimate.error if 0 < estimate.error < math.inf else 0
    digits = min(max(4, 2 + int(math.log10(min(precision, 1e9) or 1))), 7)
    value, low, high = (number(x, digits) for x in (estimate.value, estimate.low, estimate.high))
    error = number(estimate.error, 2) if estimate.error < math.inf else "unknown"
    return estimate.name, value, error, low, high, estimate.remark


def _correlations(fit: Fitted) -> Table:
    names = list(fit.estimates)
    matrix = np.triu(np.nan_to_num(fit.correlation), 1)
    order = np.argsort(-np.abs(matrix), axis=None, kind="stable")[:_STRONGEST]
    pairs = [divmod(at, len(names)) for at in order.tolist() if matrix.flat[at]]
    rows = [(names[row], names[column], f"{matrix[row, column]:+.3f}") for row, column in pairs]
    title = "Strongest correlations" if np.count_nonzero(matrix) > len(rows) else "Correlations"
    return Table(("param", "with", "correlation"), rows, title, "<<")


def _named(model: str, scenario: str | None) -> str:
    return f"{model}, scenario {scenario}," if scenario else model


def _heading(fit: Fitted) -> list[str]:
    """Return three lines: what was fitted to what, over which times, and how."""
    settings = fit.settings
    where = "".join(f", {column} = {value}" for column, value in settings.where.items())
    first = min(observed.time[0] for observed in fit.observed)
    span = f"{moment(fit.clock, first)} to {moment(fit.clock, fit.until)}"
    held = sum(len(observed.held_time) for observed in fit.observed)
    if held:
        span += f", with {counted(held, 'later observation')} held out"
    derivatives = _DERIVATIVES.get(settings.derivatives, settings.derivatives)
    search = f"{counted(settings.starts, 'start')}, seed {settings.seed}, {derivatives}"
    if fit.profiles:
        search += ", intervals by profile likelihood"
    return [f"{_named(fit.name, settings.scenario)} fitted to {settings.data}{where}", span, search]


def fit_summary(fit: Fitted) -> Summary:
    """Return a fit's estimates with their intervals, their correlations, and how well it fits."""
    settings = fit.settings
    scores = fit.scores
    title, *about = _heading(fit)
    loss_error = "" if fit.loss_error is None else f" ± {number(fit.loss_error, 2)}"
    estimates = [*fit.estimates.values(), *filter(None, [fit.dispersion])]
    misses = [
        (observed.series, observed.column, f"{len(observed.time):,}", *_error_cells(scores[observed.series]))
        for observed in fit.observed
    ]
    blocks: list[Block] = [
        Table(
            ("param", "estimate", "error", "95% from", "to", ""),
            list(map(_estimate_cells, estimates)),
            align="<>>>><",
        ),
        _correlations(fit),
        Table(("series", "column", "points", "RMSE", "relative"), misses, align="<<"),
        Note(f"Loss: {number(fit.loss, 6)}{loss_error}, the {TITLES[settings.loss]}"),
        *notices(note for note in fit.notes if not note.startswith(WARNING)),
    ]
    return Summary(title, about, blocks)


def _basis(forecast: Projection) -> list[Block]:
    """Return what the cases of a forecast stand for, with the values that each holds."""
    if not forecast.rates:
        return [Note("The middle case is the fit, and the others are the edges of its 95% band.", "method")]
    text = f"From the extremes of the last {counted(forecast.periods, 'period')}, and their mid-point."
    text += " Low and high are the 95% band of the middle case." * (len(forecast.cases) > len(CASES))
    rows = [(name, *map(number, values)) for name, values in forecast.rates.items()]
    return [Note(text, "method"), Table(("param", *CASES), rows)]


def forecast_summary(forecast: Cases) -> Summary:
    """Return each case's final values, and its errors on any data that were held out."""
    start, end = (moment(forecast.fit.clock, t) for t in forecast.time[[0, -1]])
    finals = [(name, *map(number, curve[:, -1])) for name, curve in forecast.curves.items()]
    # The edges of a band for each stratum do not add up to that of a total.
    cases_add = forecast.rates and forecast.cases == list(CASES)
    for name in forecast:
        series = forecast._catalogue.series[name]
        if name not in forecast.curves and (not series.dims or (cases_add and series.adds)):
            totals = forecast._flat(name)[:, -1].sum(axis=1)
            finals.append((series_label(forecast, name), *map(number, totals)))
    blocks = [*_basis(forecast), Table((f"at {end}", *forecast.cases), finals), legend(forecast, forecast)]
    for name, scores in forecast.scores.items():
        title = (
            f"{name} against {counted(scores['middle'].points, 'observation')} held out,"
            f" {_percent(forecast.covered[name])} of them between the best and worst case"
        )
        rows = [(case, *_error_cells(score)) for case, score in scores.items()]
        blocks.append(Table(("case", "RMSE", "relative"), rows, title))
    scenario = f", scenario {forecast.scenario}" if forecast.scenario else ""
    title = f"{forecast.fit.name}{scenario}: forecast from {start} to {end}"
    return Summary(title, [], [*blocks, *notices(forecast.notes)])
