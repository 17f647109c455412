"""Summaries of forecasts from a posterior, and of backtests, as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...inference.forecasting.backtest import Backtested
from ...inference.forecasting.prediction import Prediction, matching_rows, predictive_quantiles, same_series
from ...inference.observations.dataset import Measurements
from .layout import moment, number, paragraph, table
from .runs import heading

_MOST_SERIES = 6
_MOST_ROWS = 14
_LEVELS = (0.5, 0.25, 0.75, 0.05, 0.95)
_HEADER = ("median", "25%", "75%", "5%", "95%")


def _spread_out(count: int) -> Any:
    """Return the rows to show: all of them, or an even selection that includes the last."""
    step = -(-count // _MOST_ROWS)
    return np.arange(count - 1, -1, -step)[::-1]


def _observation_table(prediction: Prediction, rows: Measurements) -> str:
    """Return a table of one series' quantiles at each time, beside any values that were held out."""
    quantiles = predictive_quantiles(prediction._draws_of(rows), _LEVELS).T
    held = same_series(rows, prediction._held)
    here, there = matching_rows(rows, held)
    observed = dict(zip(here, map(number, held.values[there]), strict=True)) if held else {}
    lines = [(rows.label, *_HEADER, *(["held out"] if observed else []))]
    for at in _spread_out(len(rows)):
        when = moment(prediction._catalogue.clock, rows.end[at])
        lines.append((f" {when}", *map(number, quantiles[at]), *([observed.get(at, "")] if observed else [])))
    return table(lines)


def _final_table(prediction: Prediction) -> list[str]:
    """Return a table of the model's own series at the last time, if any were kept."""
    series = prediction._catalogue.series
    rows = []
    for name in prediction:
        if name not in prediction.observations and series[name].adds:
            totals = prediction._flat(name)[:, -1].sum(axis=-1)
            label = f" {name} (total)" if series[name].dims else f" {name}"
            rows.append((label, *map(number, predictive_quantiles(totals, _LEVELS))))
    end = moment(prediction._catalogue.clock, prediction.time[-1])
    return [table([(f"at {end}", *_HEADER), *rows])] if rows else []


def prediction_summary(prediction: Prediction) -> str:
    origin = moment(prediction._catalogue.clock, prediction.origin)
    what = f"forecast from the data up to {origin}, {prediction.draws:,} draws, seed {prediction.seed}"
    blocks = [heading(prediction, what, prediction.scenario)]
    blocks += [_observation_table(prediction, rows) for rows in prediction._rows[:_MOST_SERIES]]
    if len(prediction._rows) > _MOST_SERIES:
        blocks.append(f"and {len(prediction._rows) - _MOST_SERIES:,} more observed series")
    return "\n\n".join([*blocks, *_final_table(prediction), *map(paragraph, prediction.notes)])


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


def backtest_summary(tested: Backtested) -> str:
    columns = tested._columns
    first, last = (moment(tested.clock, origin) for origin in (tested.origins[0], tested.origins[-1]))
    about = [f"{len(tested.origins):,} origins from {first} to {last}" if first != last else f"from {first}"]
    if tested.scenario:
        about.append(f"scenario {tested.scenario}")
    blocks = [paragraph(f"{tested.name}: backtest, {', '.join(about)}, seed {tested.seed}")]

    names = np.array([label.partition("[")[0] for label in columns["target"]])
    for name in dict.fromkeys(names.tolist()):
        rows: list[tuple[str, ...]] = [(name, "values", "", "WIS", "log WIS", "in 50%", "in 90%")]
        rows += _score_rows(" all horizons", columns, names == name)
        horizons = np.unique(columns["horizon"][names == name])
        for step in horizons[:: -(-len(horizons) // 7)] if len(horizons) > 1 else ():
            rows += _score_rows(f" {step} ahead", columns, (names == name) & (columns["horizon"] == step))
        blocks.append(table(rows, "<><"))
    legend = (
        "WIS is the mean weighted interval score, and lower is better; log WIS is that of log(1 + x). The"
        " last columns say how often each interval held the value. The baseline stays at the last value."
    )
    return "\n\n".join([*blocks, paragraph(legend), *map(paragraph, tested.notes)])
