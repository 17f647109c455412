"""Scores one forecast against the rows that followed it, as the columns of a backtest's table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ..observations.dataset import Measurements
from .hubverse import stratum_labels
from .prediction import HUB_LEVELS, Prediction, matching_rows, predictive_quantiles, same_series
from .scores import Scores, flat_baseline, score


def _draws_for(prediction: Prediction, data: Measurements) -> tuple[Floats, Ints]:
    """Return the draws for the data as (draw, row), with NaN where there are none, and the horizons."""
    draws = np.full((prediction.draws, len(data)), np.nan)
    horizons = np.unique(data.end, return_inverse=True)[1] + 1
    for rows, values in prediction._others:
        if same_series(data, [rows]):
            here, there = matching_rows(rows, data)
            draws[:, there] = values[:, here]
    if own := same_series(data, prediction._rows):
        here, there = matching_rows(own, data)
        draws[:, there] = prediction._draws_of(own)[:, here]
        if len(there) == len(data):  # then a row that the data lack still counts as a step
            horizons[there] = here + 1
    return draws, horizons


def scored_rows(
    prediction: Prediction, later: Sequence[Measurements], unscored: dict[str, list[str]]
) -> Iterator[dict[str, Any]]:
    """Yield the table's columns for each series. `unscored` gains each other row's place, by reason."""
    for data in later:
        past = same_series(data, prediction._past)
        draws, horizons = _draws_for(prediction, data)
        left_out = {
            "it is censored": data.censored,
            "its observation needs a column() that is not known in advance": np.full(
                len(data), bool(data.extra)
            ),
            "its series has no value before the origin": np.full(len(data), past is None),
            "its span begins before the origin": np.isnan(draws).all(axis=0),
        }
        usable = np.ones(len(data), dtype=bool)
        for reason, which in left_out.items():
            unscored.setdefault(reason, []).extend(map(data.place, np.flatnonzero(usable & which)))
            usable &= ~which
        if past is None or not usable.any():
            continue
        data = data.take(usable).as_reported()
        quantiles = predictive_quantiles(draws[:, usable], HUB_LEVELS)
        baseline = score(flat_baseline(past, data), data.values)
        yield {
            "origin": np.full(len(data), prediction.origin),
            "target": np.full(len(data), data.label),
            "horizon": horizons[usable],
            "time": data.end,
            "observed": data.values,
            "median": quantiles[HUB_LEVELS.index(0.5)],
            **score(quantiles, data.values)._asdict(),
            **{f"baseline_{name}": values for name, values in zip(Scores._fields, baseline, strict=True)},
        }


def strata_columns(
    prediction: Prediction, data: Sequence[Measurements], columns: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a column of labels for each dimension of the observations, beside the table's own."""
    labels = {
        series.label: stratum_labels(prediction._catalogue, series)
        for series in data
        if series.name in prediction
    }
    dims = dict.fromkeys(dim for own in labels.values() for dim in own if dim not in (*columns, "date"))
    return {
        dim: np.array([labels.get(label, {}).get(dim, "") for label in columns["target"]]) for dim in dims
    }


def unscored_note(reason: str, places: Sequence[str]) -> str:
    """Name the first value that is not scored for this reason, and count the others."""
    others = len(set(places)) - 1
    return f"The value in {places[0]} is not scored, as {reason}." + f" Nor are {others:,} more." * bool(
        others
    )
