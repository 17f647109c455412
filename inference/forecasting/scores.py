"""Proper scores of forecasts given as quantiles, and the flat baseline that they are read against."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ..observations.dataset import Measurements
from ..observations.rows import usual_gap
from .prediction import HUB_LEVELS, predictive_quantiles

_BASELINE_PATHS = 20_000
_ALIKE = 0.15  # spans within this share of one another, as months are, have changes of one kind


class Scores(NamedTuple):
    """The scores of some forecasts, with one number in each for each value that was forecast."""

    wis: Floats
    log_wis: Floats
    covered_50: Floats  # 1 if the central 50% interval held the value, and otherwise 0
    covered_90: Floats


def weighted_interval_score(quantiles: Floats, observed: Floats) -> Floats:
    """Return the score of quantiles, given as (level, value) at `HUB_LEVELS`. Lower is better.

    See Bracher, Ray, Gneiting and Reich, "Evaluating epidemic forecasts in an interval format". It equals
    twice the mean pinball loss.
    """
    levels = np.array(HUB_LEVELS)[:, None]
    pinball = ((observed < quantiles) - levels) * (quantiles - observed)
    score: Floats = 2 * pinball.mean(axis=0)
    return score


def _covered(quantiles: Floats, observed: Floats, low: float, high: float) -> Floats:
    inside = (quantiles[HUB_LEVELS.index(low)] <= observed) & (observed <= quantiles[HUB_LEVELS.index(high)])
    return np.asarray(inside, dtype=float)


def score(quantiles: Floats, observed: Floats) -> Scores:
    """Score quantiles against the observed values, on their own scale and on that of log(1 + x).

    On the log scale a negative quantile is taken as 0, and a negative value gives NaN. See Bosse and others,
    "Scoring epidemiological forecasts on transformed scales".
    """
    logged = np.log1p(np.where(observed < 0, np.nan, observed))
    return Scores(
        wis=weighted_interval_score(quantiles, observed),
        log_wis=weighted_interval_score(np.log1p(quantiles.clip(0)), logged),
        covered_50=_covered(quantiles, observed, 0.25, 0.75),
        covered_90=_covered(quantiles, observed, 0.05, 0.95),
    )


def flat_baseline(past: Measurements, rows: Measurements) -> Floats:
    """Return the forecast hubs' baseline for some later rows, as quantiles (level, row).

    It is a random walk from the last value, whose steps are the past changes. Each change counts with both
    signs, so the median stays flat. Counts are compared per unit of time, since spans may differ.
    """
    past = past.take(past.replicates == 0)
    scales = np.ones(len(rows))
    if past.kind == "count":
        alike = np.abs(past.lengths / past.lengths[-1] - 1) < _ALIKE
        past = past.take(alike) if alike[-2:].all() else past
        scales = rows.lengths
    values = past.values / (past.lengths if past.kind == "count" else 1)
    changes = np.diff(values) if len(values) > 1 else np.zeros(1)
    ahead = np.maximum(np.round((rows.end - past.end[-1]) / usual_gap(past.end, past.spacing)).astype(int), 1)
    rng = np.random.default_rng(0)
    totals = np.zeros(_BASELINE_PATHS // 2)
    quantiles = np.empty((len(HUB_LEVELS), len(rows)))
    for step in range(1, ahead.max(initial=0) + 1):
        totals += rng.choice(np.concatenate([changes, -changes]), len(totals))
        if step in ahead:
            spread = predictive_quantiles(np.concatenate([totals, -totals, [0]]), HUB_LEVELS)
            quantiles[:, ahead == step] = values[-1] + spread[:, None]
    return (scales * (quantiles.clip(0) if (values >= 0).all() else quantiles)).round(9)
