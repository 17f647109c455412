"""Sobol indices, by Saltelli's design and scipy's estimators, beside partial rank correlations."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from ...dsl.ir.arrays import Floats, Ints

_RESAMPLES = 400
LEVEL = 0.95


class Estimates(NamedTuple):
    """One estimate for each input, with its confidence interval."""

    value: Floats
    low: Floats
    high: Floats


class Indices(NamedTuple):
    """The first-order and total Sobol indices, and the partial rank correlations."""

    first: Estimates
    total: Estimates
    prcc: Estimates


def saltelli_design(unit: Floats) -> Floats:
    """Return the n (d + 2) points of Saltelli's design, from n points of 2 d dimensions.

    They are those of A, those of B, and those of A with each column in turn from B.
    """
    a, b = np.split(unit, 2, axis=1)
    mixed = [np.where(np.arange(a.shape[1]) == column, b, a) for column in range(a.shape[1])]
    return np.concatenate([a, b, *mixed])


def _with_interval(value: Floats, resampled: list[Floats]) -> Estimates:
    """Return the estimates with the percentile intervals of their bootstrap samples."""
    low, high = np.quantile(resampled, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    return Estimates(value, np.minimum(low, value), np.maximum(high, value))


@np.errstate(all="ignore")
def indices(
    inputs: Floats, outcomes: Floats, correlations: Callable[[Floats, Floats], Floats], seed: int
) -> Indices:
    """Estimate each input's indices.

    `inputs`, as (run, input), and `outcomes` are in the order of `saltelli_design`.
    """
    count = inputs.shape[1]
    blocks = outcomes.reshape(count + 2, -1)
    size = blocks.shape[1]

    def sobol(rows: Ints) -> Floats:
        chosen = blocks[:, rows]
        # An input that does nothing is added, since scipy squeezes away an axis of length 1.
        mixed = np.concatenate([chosen[2:], chosen[:1]])[:, None]
        result = stats.sobol_indices(func={"f_A": chosen[:1], "f_B": chosen[1:2], "f_AB": mixed}, n=size)
        return np.array([result.first_order, result.total_order])[:, :count]

    random = np.random.default_rng(seed)
    whole = sobol(np.arange(size, dtype=np.int64))
    resampled = [sobol(random.integers(size, size=size)) for _ in range(_RESAMPLES)]
    first, total = (_with_interval(whole[row], [sample[row] for sample in resampled]) for row in (0, 1))

    # A and B are independent draws. The interval is by Fisher's transformation.
    prcc = correlations(inputs[: 2 * size], outcomes[: 2 * size])
    margin = stats.norm.ppf((1 + LEVEL) / 2) / np.sqrt(max(2 * size - count - 2, 1))
    low, high = (np.tanh(np.arctanh(prcc.clip(-1, 1)) + side) for side in (-margin, margin))
    return Indices(first, total, Estimates(prcc, low, high))
