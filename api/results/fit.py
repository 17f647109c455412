"""The result of `Model.fit`."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._estimates import Estimated
from .._pickling import Stored
from ..dsl.layers import Draws, Estimates, FittedParams
from ..grammar.errors import DataError
from ..inference.observations.observed import Observed
from ..inference.optimisation.inheritance import usable_params
from ..inference.optimisation.results import Fitted
from ..inference.optimisation.saved import read_fit, write_fit
from ..report.summary.blocks import Summary
from ..runtime.solvers.native import thread_count
from ..runtime.solvers.plan import Plans
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.plots.sheets import Sheet


class Fit(Shown, Fitted, Estimated, Stored):
    """The estimates of a fit. `params` reproduce it, `loss` is its misfit, and `estimates` has the errors."""

    def __post_init__(self) -> None:
        self.params = params = FittedParams(self.params, self.settings.scenario, self.settings.given)
        params.fit = self

    def _restore(self, state: Any) -> None:
        super()._restore(state)
        self.__post_init__()

    def _estimates(self, plans: Plans) -> tuple[Plans, Estimates]:
        from ..inference.density.problem import plans_at, start_date

        plans = plans_at(plans, start_date(self.settings.start), self.until)
        estimates = usable_params(plans.model, self).layers().estimates
        return plans, replace(estimates, sample=partial(self._draws, plans))

    def _observed(self) -> list[Observed]:
        return self.observed

    def _draws(self, plans: Plans, count: int, seed: int, threads: int | None) -> Draws:
        """Return so many draws of the free params, from the uncertainty of their estimates."""
        from ..inference.optimisation.draws import draws_by_key

        return draws_by_key(plans, self, count, seed, thread_count(threads))

    def _summary(self) -> Summary:
        from ..report.summary.fitting import fit_summary

        return fit_summary(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, which `load_fit`, `--params` and `epigen forecast` read."""
        write_fit(self, path)

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Plot the data and the fitted curves, and return the axes of the first panel."""
        from ..report.plots.sheets import draw

        return draw(self._sheet(log), ax)

    def _sheet(self, log: bool = False) -> Sheet:
        from ..report.plots.fits import fit_sheet

        return fit_sheet(self, log)


def as_fit(source: Fitted | str | os.PathLike[str]) -> Fitted:
    """Return a fit, given itself or the path of its file."""
    return source if isinstance(source, Fitted) else load_fit(source)


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Return the fit that `Fit.save` or `epigen fit -o` wrote."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected a fit or the path of a saved one, not {type(path).__name__}")
    return Fit(**vars(read_fit(Path(path))))
