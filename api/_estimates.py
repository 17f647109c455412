"""Reads a fit or a posterior, or the file of one, as the params of later work."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .dsl.ir.arrays import Floats
from .dsl.setting import Layered
from .grammar.errors import ModelError, warn
from .inference.forecasting.posteriors import plans_of, posterior_params, warn_of_caveats
from .inference.optimisation.draws import draws_by_key
from .inference.optimisation.inheritance import usable_params
from .inference.optimisation.results import Fitted
from .inference.sampling.saved import is_posterior_file, read_posterior
from .results.fit import load_fit
from .results.posterior import Posterior
from .runtime.ensemble.ensemble import EnsembleOptions
from .runtime.solvers.native import thread_count
from .runtime.solvers.plan import Plans

if TYPE_CHECKING:
    pass

FitSource = Fitted | str | os.PathLike[str]
Estimates = FitSource | Posterior


def as_fit(source: FitSource) -> Fitted:
    return source if isinstance(source, Fitted) else load_fit(source)


def as_estimates(source: Estimates) -> Fitted | Posterior:
    """A fit or a posterior, from itself or its file."""
    if isinstance(source, Fitted | Posterior):
        return source
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise ModelError(f"expected params as a dict, a fit, a posterior or the file of one, not {kind}")
    return Posterior(read_posterior(Path(source))) if is_posterior_file(Path(source)) else load_fit(source)


def plans_for(plans: Plans, estimates: Fitted | Posterior) -> Plans:
    """Those of the model at the start that a posterior remembers."""
    return plans_of(plans, estimates._sampled) if isinstance(estimates, Posterior) else plans


def uncertainty(plans: Plans, fit: Fitted, options: EnsembleOptions) -> dict[str, Floats]:
    """Draws of a fit's free params, one for each run, as `Layered.draws`."""
    assert options.n and options.seed is not None
    return draws_by_key(plans, fit, options.n, options.seed, thread_count(options.threads))


def over_fit(
    plans: Plans, source: Estimates, given: Mapping[str, Any], scenario: str | None = None
) -> Layered:
    """`params` in which `given` wins over the scenario, and the scenario over the fit or the posterior."""
    estimates = as_estimates(source)
    if isinstance(estimates, Posterior):
        checked = plans_for(plans, estimates).model
        params = posterior_params(checked, estimates._sampled, given)
        warn_of_caveats(checked, estimates._sampled)
        made = "the posterior was drawn"
        own = estimates._sampled.scenario
    else:
        params = Layered(given, usable_params(plans.model, estimates))
        made = "the fit was made"
        own = estimates.settings.scenario
    if own not in (None, scenario):
        warn(f"{made} under the scenario '{own}'", hint="it applies only if it is named again")
    return params
