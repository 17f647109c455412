"""Completes the recent counts of a file of versions, with no model of the epidemic."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import DataError, ModelError, listing
from ...runtime.ensemble.ensemble import check_seed
from ...runtime.results.series import Catalogue, Series
from ..observations.dataset import Measurements
from ..observations.matching import nearest
from ..observations.nowcasting import learn_growth
from ..observations.options import DataOptions
from ..observations.survey import survey
from .prediction import Prediction, location_in

_MOST_DRAWS = 1_000_000


def nowcast(
    data: Any, match: Mapping[str, str] | None, options: DataOptions, draws: int, seed: int | None
) -> Prediction:
    """Return draws of the complete value of each row that is still expected to change."""
    if not (isinstance(draws, int | np.integer) and 0 < draws <= _MOST_DRAWS):
        raise ModelError(
            f"draws must be a whole number from 1 to {_MOST_DRAWS:,}, not {draws!r}", code="bad-value"
        )
    seed = check_seed(seed)
    rng = np.random.default_rng(seed)
    dataset, clock, axes = survey(data, match, replace(options, nowcast=True), None, every_stratum=True)
    drawn: list[tuple[Measurements, Floats]] = []
    for name in dict.fromkeys(series.name for series in dataset.versioned):
        strata = [series for series in dataset.versioned if series.name == name]
        for series, growth in zip(strata, learn_growth(strata, clock) or (), strict=False):
            first = int(np.argmax(np.append(growth.is_open[:-1], True)))
            recent = replace(series.take(slice(first, None)), history=None)
            drawn.append((recent, growth.draws(series.values, first, draws, rng)))
    if not drawn:
        hint = "a nowcast needs three rows that were each seen in two versions"
        raise DataError(
            f"{dataset.name} has too few earlier versions to learn from", hint=hint, code="data-time"
        )
    dataset.warn()

    times = np.unique(np.concatenate([rows.end for rows, _ in drawn]))
    names = list(dict.fromkeys(rows.name for rows, _ in drawn))
    arrays = {
        name: np.full((draws, len(times), *(len(axis.labels) for axis in axes[name])), np.nan)
        for name in names
    }
    for rows, values in drawn:
        arrays[rows.name].reshape(draws, len(times), -1)[:, nearest(times, rows.end), rows.position or 0] = (
            values
        )
    catalogue = Catalogue(
        name=dataset.name,
        title="",
        clock=clock,
        dims={axis.name: axis.labels for name in names for axis in axes[name]},
        series={name: Series(tuple(axis.name for axis in axes[name])) for name in names},
    )
    unlearned = [series.name for series in dataset.versioned if series.name not in names]
    return Prediction(
        time=times,
        _arrays=arrays,
        _catalogue=catalogue,
        origin=float(times[-1]),
        observations=names,
        seed=seed,
        scenario=None,
        notes=[f"There are too few versions of {listing(dict.fromkeys(unlearned))} to learn from."]
        * bool(unlearned),
        _rows=[rows for rows, _ in drawn],
        _past=[replace(series, history=None) for series in dataset.versioned],
        _held=[],
        _location=location_in(options.conditions),
    )
