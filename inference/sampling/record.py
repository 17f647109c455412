"""What inference gives: draws, with all that is needed to judge them and to forecast from them."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock, element_names
from ...dsl.provenance import Provenance
from ...grammar.errors import Diagnostic
from ..observations.dataset import Measurements
from .diagnostics import bulk_diagnostics, ess_tail, in_parts

PRIOR = "the priors alone"  # the `method` of draws that have not seen the data
LAPLACE = "the Laplace approximation"  # the `method` of draws that are only approximate
COLUMNS = ("mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat")


class Variable(NamedTuple):
    """How the draws of one quantity are shown."""

    label: str  # a param's name, or the name that a walk goes by
    dims: tuple[str, ...]
    estimated: tuple[int, ...]  # the flat positions of its elements that were not held
    step: float | None = None  # for a walk, whose last axis counts its steps


def _statistics(draws: Floats) -> Floats:
    flat = draws.reshape(-1, draws.shape[2])
    r_hat, ess = bulk_diagnostics(draws)
    quantiles = np.quantile(flat, [0.05, 0.5, 0.95], axis=0)
    return np.column_stack(
        [flat.mean(axis=0), flat.std(axis=0, ddof=1), *quantiles, ess, ess_tail(draws), r_hat]
    )


@dataclass(eq=False, repr=False)
class Sampled:
    """The record behind a `Posterior`, whichever sampler drew it."""

    name: str  # the model's
    fingerprint: str
    clock: Clock
    scenario: str | None
    fixed: dict[str, Any]  # the params that were held, as numbers
    data: str  # the names of the files
    where: dict[str, str]
    series: list[Measurements]
    held: list[Measurements]  # the values after `until`
    variables: dict[str, Variable]  # by the model's own names, as are the draws
    coords: dict[str, tuple[str, ...]]
    observed_dims: dict[str, tuple[str, ...]]  # of each observation
    draws: dict[str, Floats]  # (chain, draw, *dimensions); for a walk, its levels up to the last row
    prior: dict[str, Floats]  # (1, draw, *dimensions)
    pointwise: Floats  # the log likelihood as (chain, draw, cell), series after series
    predictive: Floats
    stats: dict[str, np.ndarray]  # (chain, draw)
    method: str
    seed: int
    problems: list[Diagnostic]
    notes: list[str] = field(default_factory=list)
    filtered: dict[str, Floats] = field(default_factory=dict)  # (chain, draw, ...), of a particle filter
    attrs: dict[str, Any] = field(default_factory=dict)
    provenance: Provenance = Provenance()  # noqa: RUF009

    @property
    def converged(self) -> bool:
        return not any(problem.code in ("convergence", "solver") for problem in self.problems)

    @property
    def approximate(self) -> bool:
        return self.method == LAPLACE

    @property
    def from_chains(self) -> bool:
        """Whether the draws are of Markov chains, whose R-hat and ESS then say something."""
        return self.method not in (PRIOR, LAPLACE)

    @property
    def has_walks(self) -> bool:
        return any(variable.step for variable in self.variables.values())

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.pointwise.shape[0], self.pointwise.shape[1]

    def labels(self, name: str) -> list[str]:
        """Return the labels of a quantity's estimated elements."""
        variable = self.variables[name]
        names = element_names(variable.label, [self.coords[dim] for dim in variable.dims])
        return [names[position] for position in variable.estimated]

    def estimated(self, name: str, draws: dict[str, Floats] | None = None) -> Floats:
        """Return the draws of a quantity's estimated elements, as (chain, draw, element)."""
        array = (self.draws if draws is None else draws)[name]
        flat = array.reshape(*array.shape[:2], -1)
        estimated = list(self.variables[name].estimated)
        return flat if len(estimated) == flat.shape[2] else flat[..., estimated]

    @cached_property
    def statistics(self) -> dict[str, Floats]:
        """Each quantity's summary, as (element, column) in the order of `COLUMNS`."""
        return {
            name: np.concatenate([*map(_statistics, in_parts(self.estimated(name)))]) for name in self.draws
        }

    def cells(self) -> list[slice]:
        """Return where each series lies in `pointwise` and `predictive`."""
        ends = np.cumsum([len(series) for series in self.series]).tolist()
        return [slice(end - len(series), end) for series, end in zip(self.series, ends, strict=True)]
