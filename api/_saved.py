"""Opens the file of a fit, a posterior or a plan, whichever it is."""

from __future__ import annotations

import os
from pathlib import Path

from ._estimates import Estimated, EstimateSource
from .grammar.errors import ModelError
from .inference.control.saved import is_plan_file
from .inference.sampling.saved import is_posterior_file, read_posterior
from .results.fit import load_fit


def load_estimates(source: EstimateSource) -> Estimated:
    """Return a fit, a posterior or a plan, given itself or the path of its file."""
    if isinstance(source, Estimated):
        return source
    if not isinstance(source, str | os.PathLike):
        kind = type(source).__name__
        raise ModelError(f"params must be a dict, a fit, a posterior or the file of one, not {kind}")
    if is_posterior_file(source):
        from .results.posterior import Posterior

        return Posterior(read_posterior(Path(source)))
    if is_plan_file(source):
        from .results.plan import load_plan

        return load_plan(source)
    return load_fit(source)
