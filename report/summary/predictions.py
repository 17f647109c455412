"""The summaries of a forecast from a posterior, and of a backtest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...inference.forecasting.backtest import Backtested
from ...inference.forecasting.prediction import Prediction, matching_rows, predictive_quantiles, same_series
from ...inference.observations.dataset import Measurements
from ..text.layout import moment, number
from .blocks import Block, Note, Summary, Table, left_out, notices
from .series import about_span, legend, model_title, row_unit, series_label, when

_MOST_SERIES = 6
_MOST_ROWS = 14
_LEVELS = (0.5, 0.25, 0.75, 0.05, 0.95)
_HEADER = ("median", "25%", "75%", "5%", "95%")


def _spread_out(count: int) -> Any:
    """Return the rows to show: all of them, or an even selection that includes the last."""
    step = -(-count // _MOST_ROWS)
    return np.arange(count - 1, -1, -step)[::-1]


def _observation_table(prediction: Prediction, rows: Measurements) -> Table:
    """Return a table of one series' quantiles at each time, beside any values that were held out."""
    quantiles = predictive_quantiles(prediction._draws_of(rows), _LEVELS).T
    held = same_series(rows, prediction._held)
    here, there = matching_rows(rows, held)
    observed = dict(zip(here, map(number, held.values[there]), strict=True)) if held else {}
    lines = [
        (
            when(prediction, rows.end[at]),
            *map(number, quantiles[at]),
            *[observed.get(at, "")] * bool(observed),
        )
        for at in _spread_out(len(rows))
    ]
    header = "ending" if rows.kind == "count" else "at", *_HEADER, *["held out"] * bool(observed)
    return Table(header, lines, rows.label, subtitle=row_unit(rows, prediction._catalogue.clock))


def _final_table(prediction: Prediction) -> Table:
    """Return a table of the model's own series at the last time, if any were kept."""
    series = prediction._catalogue.series
    rows = []
    for name in prediction:
        if name not in prediction.observations and series[name].adds:
            totals = prediction._flat(name)[:, -1].sum(axis=-1)
            rows.append((series_label(prediction, name), *map(number, predictive_quantiles(totals, _LEVELS))))
    return Table((f"at {when(prediction, prediction.time[-1])}", *_HEADER), rows)


def prediction_summary(prediction: Prediction) -> Summary:
    origin = when(prediction, prediction.origin)
    how = f"forecast from the data up to {origin}, {prediction.draws:,} draws, seed {prediction.seed}"
    blocks: list[Block] = [
        *(_observation_table(prediction, rows) for rows in prediction._rows[:_MOST_SERIES]),
        left_out(len(prediction._rows) - _MOST_SERIES, "observed series"),
        _final_table(prediction),
        legend(prediction, [name for name in prediction if name not in prediction.observations]),
        *notices(prediction.notes),
    ]
    return Summary(model_title(prediction), [about_span(prediction, how, prediction.scenario)], blocks)


def _score_rows(label: str, columns: Mapping[str, Any], chosen: Any) -> list[tuple[str, ...]]:
    """Return the mean scores of the chosen forecasts, in a row for the model and one for the baseline."""
    rows: list[tuple[str, ...]] = []
    for who, prefix in (("model", ""), ("baseline", "baseline_")):
        wis, log_wis, half, most = (
            float(columns[prefix + name][chosen].mean())
            for name in ("wis", "log_wis", "covered_50", "covered_90")
        )
        lead = (label, f"{chosen.sum():,}") if who == "model" else ("", "")
        log_text = "n/a" if np.isnan(log_wis) else f"{log_wis:.3f}"
        rows.append((*lead, who, number(wis), log_text, f"{half:.0%}", f"{most:.0%}"))
    return rows


def _against_table(against: Mapping[str, Any]) -> Table:
    """Return a table of other models' mean scores, each beside this model's on the same forecasts."""
    header = ["model", "values"]
    rows = [
        [str(model), f"{count:,}"]
        for model, count in zip(against["model"], against["forecasts"], strict=True)
    ]
    for name, title in (("wis", "WIS"), ("log_wis", "log WIS")):
        if not np.isnan(against[name]).all():
            header += [title, "ours", "ratio"]
            for row, theirs, ours in zip(rows, against[name], against[f"own_{name}"], strict=True):
                row += [number(theirs), number(ours), f"{ours / theirs:.2f}"] if theirs > 0 else ["n/a"] * 3
    return Table(
        header, rows, "other models", subtitle="on the forecasts that both made; a ratio under 1 favours ours"
    )


def nowcast_summary(completed: Prediction) -> Summary:
    """Return a table for each series, of its recent values as reported and as they may end."""
    blocks: list[Block] = []
    for rows in completed._rows[:_MOST_SERIES]:
        quantiles = predictive_quantiles(completed._draws_of(rows), _LEVELS).T
        lines = [
            (when(completed, rows.end[at]), number(rows.values[at]), *map(number, quantiles[at]))
            for at in range(len(rows))[-_MOST_ROWS:]
        ]
        blocks.append(
            Table(
                ("ending", "reported", *_HEADER),
                lines,
                rows.label,
                subtitle=row_unit(rows, completed._catalogue.clock),
            )
        )
    blocks += [left_out(len(completed._rows) - _MOST_SERIES, "series"), *notices(completed.notes)]
    about = f"nowcast from the earlier versions, {completed.draws:,} draws, seed {completed.seed}"
    return Summary(completed._catalogue.name, [about], blocks)


def backtest_summary(tested: Backtested) -> Summary:
    """Return each series' mean scores by horizon, beside those of the flat baseline."""
    columns = tested._columns
    first, last = (moment(tested.clock, origin) for origin in (tested.origins[0], tested.origins[-1]))
    about = [f"{len(tested.origins):,} origins from {first} to {last}" if first != last else f"from {first}"]
    if tested.scenario:
        about.append(f"scenario {tested.scenario}")
    blocks: list[Block] = []
    names = np.array([label.partition("[")[0] for label in columns["target"]])
    for name in dict.fromkeys(names.tolist()):
        rows = _score_rows(" all horizons", columns, names == name)
        horizons = np.unique(columns["horizon"][names == name])
        for step in horizons[:: -(-len(horizons) // 7)] if len(horizons) > 1 else ():
            rows += _score_rows(f" {step} ahead", columns, (names == name) & (columns["horizon"] == step))
        blocks.append(Table((name, "values", "", "WIS", "log WIS", "in 50%", "in 90%"), rows, align="<><"))
    if tested._against:
        blocks.append(_against_table(tested._against))
    method = (
        "WIS is the mean weighted interval score, and lower is better; log WIS is that of log(1 + x). The"
        " last columns say how often each interval held the value. The baseline stays at the last value."
    )
    title = f"{tested.name}: backtest, {', '.join(about)}, seed {tested.seed}"
    return Summary(title, [], [*blocks, Note(method, "method"), *notices(tested.notes)])
