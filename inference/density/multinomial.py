"""The cells of a multinomial observation, which belong together in samples.

A *sample* is the cells of one row that differ only in the observation's last dimension.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Model, Observation, element_names
from ...dsl.ir.observations import TOTAL
from ...grammar.errors import DataError
from ..observations.dataset import Measurements
from ..observations.rows import Rows


def samples_of(model: Model, observation: Observation, series: Sequence[Measurements]) -> Ints:
    """Return the cells of each sample as (sample, category), counted series after series."""
    categories = model.extent(observation.indices)[-1]
    lengths = [len(one.end) for one in series]
    stratum = np.repeat([one.position or 0 for one in series], lengths)
    rows = Rows.of(
        *(np.concatenate([getattr(one, part) for one in series]) for part in ("start", "end", "replicates"))
    )
    keys, sample = np.unique(
        np.column_stack([rows.of_cell, stratum // categories]), axis=0, return_inverse=True
    )
    cells = np.full((len(keys), categories), -1)
    cells[sample.ravel(), stratum % categories] = np.arange(len(stratum))
    for at, category in np.argwhere(cells < 0)[:1]:
        labels = element_names(observation.name, [model.dims[index.dim] for index in observation.indices])
        when = model.clock.show(rows.end[keys[at, 0]])
        label = labels[keys[at, 1] * categories + category]
        message = f"{label} has no count at {when}, where others of its sample do"
        hint = "a multinomial needs them all: write 0 where there were none, or leave out the whole row"
        raise DataError(message, observation.span, hint, code="observation")
    return cells


def with_totals(model: Model, observation: Observation, series: Sequence[Measurements]) -> list[Measurements]:
    """Return an observation's series, each with the total of each cell's sample as the column `TOTAL`."""
    if all(TOTAL in one.extra for one in series):
        return list(series)
    for one in series:
        for at in np.flatnonzero(one.low != one.high)[:1]:
            message = f"{one.place(at)}: {one.label} is a range, so the total of its sample is not known"
            raise DataError(
                message, observation.span, "give the count, or leave out the row", code="observation"
            )
    cells = samples_of(model, observation, series)
    counts = np.concatenate([one.low for one in series])
    totals = np.empty(len(counts))
    totals[cells] = counts[cells].sum(axis=1, keepdims=True)
    parts = np.split(totals, np.cumsum([len(one.end) for one in series])[:-1])
    return [replace(one, extra={**one.extra, TOTAL: part}) for one, part in zip(series, parts, strict=True)]


@np.errstate(all="ignore")
def draw_samples(
    rng: Generator, cells: Ints, total: Floats, share: Floats, k: Floats | None = None
) -> Floats:
    """Return counts that add up to each sample's total, from arguments as (..., cell). NaN marks bad ones."""
    totals = total[..., cells[:, 0]]
    shares = share[..., cells].clip(0)
    valid = np.isfinite(totals) & (shares.sum(axis=-1) > 0)
    if k is not None:
        valid &= k[..., cells[:, 0]] > 0
        shapes = np.where(valid[..., None], shares * k[..., cells].clip(None, 1e15), 1.0)
        # Gamma numbers of a small shape underflow, so they are drawn as logarithms.
        logs = np.log(rng.standard_gamma(shapes + 1)) - rng.standard_exponential(shapes.shape) / shapes
        shares = np.exp(logs - logs.max(axis=-1, keepdims=True))
    shares = np.where(valid[..., None], shares, 1.0)
    counts = rng.multinomial(
        np.where(valid, totals, 0).round().astype(int), shares / shares.sum(-1, keepdims=True)
    )
    drawn = np.empty(share.shape)
    drawn[..., cells] = np.where(valid[..., None], counts, np.nan)
    return drawn
