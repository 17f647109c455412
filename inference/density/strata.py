"""Sorts a posterior's unknowns and data by stratum, where the model has strata that never meet."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.expr import Index
from ...dsl.ir.model import Model
from ...dsl.ir.separable import Separation, observed, separations
from .arrow import Partition
from .binding import Binding
from .priors import Priors
from .scoring import term_cells

# With fewer unknowns, dense algebra costs next to nothing, and lets a sampler follow every correlation.
LEAST_SIZE = 100


class Strata(NamedTuple):
    """Each stratum's unknowns, and the terms of the likelihood that those affect. There is at least one."""

    partition: Partition
    terms: Ints  # (stratum, term); a stratum that has fewer than others repeats term 0
    counted: Floats  # 1 for each of those, and 0 for a repeat

    def gather(self, by_term: Floats) -> Floats:
        """Return values that are (point, row, term) as (point, stratum, row, its term)."""
        return np.asarray((by_term[..., self.terms] * self.counted).swapaxes(1, 2))


def stratum_of(
    model: Model, separation: Separation, name: str, indices: tuple[Index, ...], places: Ints
) -> Ints:
    """Return the stratum of some elements of a name, which are counted flat. It is -1 if they are shared."""
    if name in separation.homes or name not in separation.own:
        return np.full(len(places), separation.homes.get(name, -1))
    axis = [index.dim for index in indices].index(separation.dim)
    return np.unravel_index(places, model.extent(indices))[axis]


def cell_strata(binding: Binding, separation: Separation) -> Ints:
    """Return the stratum of each cell, or -1 for one that depends on nothing of any stratum's own."""
    return np.concatenate(
        [
            stratum_of(
                binding.model,
                separation,
                observed(group.observation),
                group.observation.indices,
                group.stratum,
            )
            for group in binding.groups
        ]
    )


def _partition(priors: Priors, separation: Separation) -> tuple[Partition, Ints]:
    """Return the partition of the columns, and the positions of the strata that have a block in it.

    Hyperparameters count as shared. So do the unknowns of a stratum that has fewer than the others, as when
    one of them is set.
    """
    model = priors.setting.model
    count = len(model.dims[separation.dim])
    strata = np.full(priors.size, -1)
    sizes = [np.zeros(count, dtype=np.int64)]
    for unknown in priors.unknowns:
        if unknown.holder in separation.own and unknown.name not in priors.hyper_names:
            places = unknown.places // unknown.steps if unknown.walk else unknown.places
            strata[unknown.columns] = stratum_of(model, separation, unknown.holder, unknown.indices, places)
            sizes.append(np.bincount(strata[unknown.columns], minlength=count))
    kinds = np.unique(sizes, axis=1, return_inverse=True)[1].ravel()
    regular = np.flatnonzero(kinds == np.bincount(kinds).argmax())
    own: Ints = np.flatnonzero(np.isin(strata, regular))
    own = own[np.argsort(strata[own], kind="stable")].reshape(len(regular), len(own) // len(regular))
    return Partition(np.setdiff1d(np.arange(priors.size), own), own), regular


def strata_of(priors: Priors, binding: Binding, lowered: Model) -> Strata:
    """Return the strata of the dimension that saves most work, or one stratum in which all is shared."""
    cells = term_cells(binding)
    partition = Partition(np.arange(priors.size), np.empty((1, 0), dtype=np.int64))
    blocks = np.zeros(len(cells), dtype=np.int64)
    observations = [group.observation for group in binding.groups]
    unknown = [unknown.holder for unknown in priors.unknowns]
    for separation in separations(lowered, observations, unknown) if priors.size >= LEAST_SIZE else ():
        candidate, regular = _partition(priors, separation)
        if candidate.slots < min(partition.slots, priors.size / 2):
            partition = candidate
            strata = cell_strata(binding, separation)[cells]
            # Any block can hold a term that depends on shared unknowns alone, so those are dealt out evenly.
            dealt = np.arange(len(cells)) % len(regular)
            blocks = np.where(np.isin(strata, regular), np.searchsorted(regular, strata), dealt)
    sizes = np.bincount(blocks, minlength=len(partition.own))
    counted = np.arange(sizes.max()) < sizes[:, None]
    terms = np.zeros(counted.shape, dtype=np.int64)
    terms[counted] = np.argsort(blocks, kind="stable")
    return Strata(partition, terms, counted.astype(float))
