"""The result of `Model.infer`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._estimates import Estimated
from .._pickling import Stored
from ..dsl.ir.arrays import Floats
from ..dsl.layers import Estimates
from ..grammar.errors import DataError, listing, optional, suggest, warn
from ..inference.filtering.paths import visible_paths
from ..inference.forecasting.posteriors import plans_of, posterior_estimates, warn_of_caveats
from ..inference.observations.observed import Observed
from ..inference.sampling.groups import layout_of
from ..inference.sampling.record import COLUMNS, Sampled
from ..inference.sampling.saved import read_posterior, write_posterior
from ..report.plots.posteriors import posterior_sheet
from ..report.plots.sheets import Sheet, draw
from ..report.summary.blocks import Summary
from ..report.summary.posteriors import posterior_summary
from ..runtime.results.named_arrays import UnknownSeries
from ..runtime.solvers.plan import Plans
from .shown import Shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Posterior(Shown, Estimated, Stored):
    """Draws of the params given the data. `posterior["beta"]` has shape (chain, draw, *dimensions).

    Every method takes it as `params`, and `forecast` goes on from it.

    >>> posterior = model.infer("ill.csv", seed=1)
    >>> posterior["beta"].mean(), posterior.summary()
    """

    def __init__(self, sampled: Sampled) -> None:
        self._sampled = sampled

    def _state(self) -> Any:
        return self._sampled

    def _restore(self, state: Any) -> None:
        self._sampled = state

    def _estimates(self, plans: Plans) -> tuple[Plans, Estimates]:
        plans = plans_of(plans, self._sampled)
        estimates = posterior_estimates(plans.model, self._sampled)
        warn_of_caveats(plans.model, self._sampled)
        return plans, estimates

    def _observed(self) -> list[Observed]:
        return [Observed.of(series, series.take(slice(0))) for series in self._sampled.series]

    def __getitem__(self, name: str) -> Floats:
        """Return the draws of a param, or of a walk's level after each of its steps."""
        for quantity, variable in self._sampled.variables.items():
            if variable.label == name:
                return self._sampled.draws[quantity]
        hint = suggest(str(name), self, f"it has: {listing(self, 20)}")
        raise UnknownSeries(f"the posterior has no param '{name}'", hint=hint)

    def __iter__(self) -> Iterator[str]:
        return (variable.label for variable in self._sampled.variables.values())

    def _summary(self) -> Summary:
        return posterior_summary(self._sampled)

    def _sheet(self, kind: str = "all", log: bool = False) -> Sheet:
        return posterior_sheet(self._sampled, kind, log)

    @property
    def name(self) -> str:
        """The name of the model."""
        return self._sampled.name

    @property
    def converged(self) -> bool:
        """Whether the draws passed every check. If not, `problems` says why."""
        return self._sampled.converged

    @property
    def problems(self) -> list[str]:
        """What `infer` warned of in the draws, each with what to try."""
        return [str(problem) for problem in self._sampled.problems]

    @property
    def filtered(self) -> dict[str, Floats]:
        """After particle MCMC: "time", and each series' path as (chain, draw, time, *dimensions)."""
        return visible_paths(self._sampled)

    def summary(self) -> pd.DataFrame:
        """Return a row for each estimated number: mean, sd, q5, q50, q95, ess_bulk, ess_tail and r_hat.

        >>> posterior.summary().loc["beta", "q50"]
        """
        import pandas as pd

        sampled = self._sampled
        labels = [label for name in sampled.draws for label in sampled.labels(name)]
        rows = np.concatenate(list(sampled.statistics.values()))
        return pd.DataFrame(rows, pd.Index(labels, name="param"), list(COLUMNS))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the posterior as NetCDF, which `load_posterior`, `--params` and ArviZ read.

        >>> posterior.save("posterior.nc")
        """
        write_posterior(self._sampled, path)

    def to_arviz(self) -> Any:
        """Return ArviZ's own object, with the pointwise log likelihood and the predictive draws.

        >>> arviz.loo(posterior.to_arviz())
        """
        with optional("arviz", "to_arviz"):
            import arviz
            import xarray
        groups = layout_of(self._sampled).groups
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)
        return xarray.DataTree.from_dict(groups)

    def plot(
        self,
        kind: Literal["all", "data", "params", "pairs"] = "all",
        ax: Axes | None = None,
        log: bool = False,
    ) -> Axes:
        """Plot the data within the predictive band, each posterior over its prior, and the closest pairs.

        It returns the axes of the first panel. `log` puts the data on a log scale.

        >>> posterior.plot("params").figure.savefig("params.png")
        """
        return draw(self._sheet(kind, log), ax)


def announced(sampled: Sampled) -> Posterior:
    """Return the posterior, after a warning for each of its problems."""
    for problem in sampled.problems:
        warn(problem.message, problem.span, problem.hint, code=problem.code)
    return Posterior(sampled)


def load_posterior(path: str | os.PathLike[str]) -> Posterior:
    """Return the posterior that `Posterior.save` or `epigen infer -o` wrote, and repeat its warnings.

    >>> epigen.load_posterior("posterior.nc")["beta"]
    """
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected the path of a saved posterior, not {type(path).__name__}")
    return announced(read_posterior(Path(path)))
