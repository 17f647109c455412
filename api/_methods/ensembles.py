"""Many runs: scenarios side by side, and ensembles."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..dsl.layers import cancelled_notes
from ..grammar.errors import ModelError, warn
from ..results.comparison import Comparison
from ..results.ensemble import Ensemble
from .base import ModelBase, Params

DEFAULT_RUNS = 200


class EnsembleMethods(ModelBase):
    def compare(
        self,
        scenarios: Sequence[str] | None = None,
        params: Params = None,
        *,
        times: Any = None,
        until: Any = None,
        method: str | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        keep: Sequence[str] | None = None,
        n: int | None = None,
        seed: int | None = None,
        vary: Mapping[str, str] | None = None,
        stochastic: bool | str = False,
        threads: int | None = None,
        cluster: Any = None,
    ) -> Comparison:
        """Run the baseline beside these scenarios, or beside all of them.

        With `n`, `vary`, `stochastic` or a posterior as `params`, each draw runs under every scenario, and
        a series has shape (scenario, run, time, *dimensions). With `n`, a fit's uncertainty is drawn too.

        >>> both = model.compare(["masks"], n=100, seed=1, keep=["R"])
        >>> both.averted("R", "masks").shape
        (100,)
        """
        from ..report.text.progress import progress_bar
        from ..runtime.ensemble import compare as comparing
        from ..runtime.ensemble.ensemble import EnsembleOptions, check_seed
        from ..runtime.ensemble.variation import check_count

        options = EnsembleOptions(
            n=n,
            seed=seed,
            vary=vary,
            stochastic=stochastic,
            times=times,
            until=until,
            keep=keep,
            rtol=rtol,
            atol=atol,
            threads=threads,
            cluster=cluster,
        )
        plans, values = self._layers(params)
        estimates = values.estimates
        compared = [scenarios] if isinstance(scenarios, str) else scenarios or plans.model.scenarios
        if estimates.scenario not in (None, "baseline", *compared):
            warn(
                f"the {estimates.made_by} was made under the scenario '{estimates.scenario}',"
                " which the baseline leaves out",
                hint="add it to the scenarios that are compared",
            )
        from_posterior = bool(estimates.draws)
        if options.n is None and not (from_posterior or options.vary or options.stochastic):
            single = comparing.compare(
                plans,
                scenarios,
                values,
                times=options.times,
                until=options.until,
                method=method,
                rtol=options.rtol,
                atol=options.atol,
                keep=options.keep,
                threads=options.threads,
            )
            return Comparison(**vars(single))
        if method not in (None, "native"):
            raise ModelError(
                f"a comparison with draws is run by the native method, not by '{method}'",
                hint="leave the method out",
            )
        check_count(options.n)
        count = options.n or (None if from_posterior else DEFAULT_RUNS)
        seed = check_seed(seed)
        options = replace(options, n=count, seed=seed)
        if count:
            values = values.with_draws(count, seed, threads)
        with progress_bar("runs") as progress:
            return Comparison(**vars(comparing.compare_draws(plans, scenarios, values, options, progress)))

    def ensemble(
        self,
        values: Mapping[str, Any] | None = None,
        times: Any = None,
        params: Params = None,
        scenario: str | None = None,
        keep: Sequence[str] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        *,
        n: int | None = None,
        seed: int | None = None,
        vary: Mapping[str, str] | None = None,
        stochastic: bool | str = False,
        threads: int | None = None,
        cluster: Any = None,
        until: Any = None,
        output: str | os.PathLike[str] | None = None,
        long: bool = False,
    ) -> Ensemble:
        """Run once for each of the given `values`, or for `n` draws from the `~` distributions and `vary`.

        A posterior as `params` gives one run for each of its draws, or for `n` of them, and each of the
        given `values` meets all those draws. With `output`, the runs
        are written to that file, and are not kept in memory if they are large.

        >>> runs = model.ensemble(n=200, seed=1, vary={"gamma": "uniform(0.08, 0.12)"}, keep=["I"])
        >>> low, high = runs.band("I", 0.9)
        """
        from ..report.text.progress import progress_bar
        from ..runtime.ensemble.ensemble import EnsembleOptions, ensemble

        options = EnsembleOptions(
            values=values,
            n=n,
            seed=seed,
            vary=vary,
            stochastic=stochastic,
            times=times,
            until=until,
            keep=keep,
            rtol=rtol,
            atol=atol,
            threads=threads,
            cluster=cluster,
            output=output,
            long=long,
        )
        plans, layers, scenario = self._resolve(params, scenario)
        with progress_bar("runs") as progress:
            runs = Ensemble(**vars(ensemble(plans, scenario, layers, options, progress)))
        runs.notes += cancelled_notes(plans.model, scenario, layers)
        return runs
