"""Comparing models by how well each predicts values that it has not seen."""

from __future__ import annotations

import os
from collections.abc import Mapping

import pandas as pd

from .grammar.errors import ModelError
from .inference.sampling.comparing import compare_posteriors
from .results.posterior import Posterior, load_posterior


def loo(posteriors: Mapping[str, Posterior | str | os.PathLike[str]]) -> pd.DataFrame:
    """Compare posteriors of the same data, or their files, by leave-one-out cross-validation (PSIS-LOO).

    The table has a row for each name, the best first. `elpd` is the expected log predictive density and `se`
    its standard error. `elpd_diff` is that less the best model's, with its standard error `diff_se`. `high_k`
    counts the values that cannot be trusted. Columns such as `elpd[cases]` are for one observation alone.

    Example: `epigen.loo({"poisson": first, "negbin": second})`
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        hint = 'name each, as in: loo({"a": first, "b": second})'
        raise ModelError("loo takes a dict of posteriors", hint=hint, code="bad-value")
    loaded = {
        name: one if isinstance(one, Posterior) else load_posterior(one) for name, one in posteriors.items()
    }
    rows = compare_posteriors({name: posterior._sampled for name, posterior in loaded.items()})
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))
