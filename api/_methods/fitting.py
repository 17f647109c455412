"""Estimating params from data."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from .._estimates import with_remembered_labels
from ..inference.observations.options import DataKeywords, data_options
from .base import ModelBase, Params

if TYPE_CHECKING:
    from ..inference.optimisation.results import Fitted
    from ..results.fit import Fit


class FitMethods(ModelBase):
    def fit(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        free: Sequence[str] | None = None,
        seed: int | None = None,
        *,
        loss: str | None = None,
        until: Any = None,
        start: Any = None,
        params: Params = None,
        scenario: str | None = None,
        earlier: Fitted | str | os.PathLike[str] | None = None,
        starts: int | None = None,
        profile: bool = False,
        stochastic: bool | str = False,
        particles: int | None = None,
        threads: int | None = None,
        cluster: Any = None,
        **reading: Unpack[DataKeywords],
    ) -> Fit:
        """Estimate params from a file, a DataFrame or a list of them.

        `match` gives the column of each series, and `free` what to estimate: by default, each param with a
        `~`. `loss` is squares, relative, log, poisson or negbin. Without one, a model's `observe` lines give
        the likelihood, and a model that has none is fitted by squares. Observations after `until`, by default
        the model's end, are held out. `params` are held at the values given, and `earlier` is a fit that
        supplies the others. `profile` asks for confidence intervals by profile likelihood. `stochastic`
        (True, "exact" or "leap") fits the stochastic model by iterated filtering, with so many `particles`.
        `start` begins the model on another date, as it does in `infer`.

        The other keywords, such as `where`, say how the data are read, and a warning names the one that
        it needs. docs/observations.md explains them.

        >>> fit = model.fit("ill.csv", {"I": "ill"}, free=["beta"], seed=1)
        >>> fit.params["beta"], fit.estimates["beta"].error
        """
        # These bring in scipy, which a plain run does without.
        from ..dsl.provenance import Provenance
        from ..inference.density.problem import plans_at, start_date
        from ..inference.optimisation.fit import fit_model
        from ..inference.optimisation.strategy import FitOptions
        from ..report.text.progress import progress_bar
        from ..results.fit import Fit, as_fit

        plans, values, scenario = self._resolve_held(params, scenario)
        if earlier is not None:
            earlier = as_fit(earlier)
            plans = with_remembered_labels(plans, earlier.provenance)
        options = FitOptions(
            match=match,
            free=free,
            seed=seed,
            loss=loss,
            until=until,
            start=start,
            params=values,
            scenario=scenario,
            earlier=earlier,
            starts=starts,
            profile=profile,
            stochastic=stochastic,
            particles=particles,
            threads=threads,
            cluster=cluster,
            reading=data_options(reading),
        )
        with progress_bar("starts") as progress:
            fitted = fit_model(plans, data, options, progress)
        model = plans_at(plans, start_date(start), fitted.until).model
        fitted.provenance = Provenance.of(model, scenario)
        return Fit(**vars(fitted))
