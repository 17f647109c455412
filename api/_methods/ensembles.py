"""Many runs: scenarios side by side, and ensembles."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ..dsl.layers import cancelled_notes
from ..grammar.errors import ModelError, warn
from ..results.comparison import Comparison
from ..results.ensemble import Ensemble
from ..runtime.solvers.plan import Plans
from .base import ModelBase, Params

DEFAULT_RUNS = 200

MadeScenarios: TypeAlias = Mapping[str, Mapping[str, Any]]  # by name, the values that each gives


def _watching(plans: Plans, chance: str | Sequence[str] | None) -> tuple[Plans, dict[str, str]]:
    """Return the plans with an output for each condition, and by each condition the name of its output."""
    if not chance:
        return plans, {}
    from ..dsl.additions import with_conditions

    conditions: list[Any] = list(chance) if isinstance(chance, list | tuple) else [chance]
    model, names = with_conditions(plans.model, conditions)
    return Plans(model), dict(zip(conditions, names, strict=True))


def _listed(scenarios: Any) -> tuple[list[str], MadeScenarios]:
    """Return the names of the scenarios to compare, and those of them that are made in Python."""
    items = [scenarios] if isinstance(scenarios, str | Mapping) else list(scenarios or ())
    names = [name for item in items for name in (item if isinstance(item, Mapping) else [item])]
    return names, {name: item[name] for item in items if isinstance(item, Mapping) for name in item}


class EnsembleMethods(ModelBase):
    def compare(
        self,
        scenarios: Sequence[str | MadeScenarios] | MadeScenarios | None = None,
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
        chance: str | Sequence[str] | None = None,
    ) -> Comparison:
        """Run the baseline beside these scenarios, or beside all of them.

        With `n`, `vary`, `stochastic` or a posterior as `params`, each draw runs under every scenario, and
        a series has shape (scenario, run, time, *dimensions). With `n`, a fit's uncertainty is drawn too.
        Scenarios can be made here too, as in `{"masks": {"beta": 0.2}}` or `{"half": {"beta": "beta / 2"}}`.
        `chance` is as in `ensemble`.

        >>> both = model.compare(["masks"], n=100, seed=1, keep=["R"])
        >>> both.averted("R", "masks").shape
        (100,)
        """
        from ..report.text.progress import progress_bar
        from ..runtime.ensemble import compare as comparing
        from ..runtime.ensemble.ensemble import EnsembleOptions, check_seed
        from ..runtime.ensemble.variation import check_count

        plans, values = self._layers(params)
        estimates = values.estimates
        names, made = _listed(scenarios)
        if estimates.scenario not in (None, "baseline", *(names or plans.model.scenarios)):
            warn(
                f"the {estimates.made_by} was made under the scenario '{estimates.scenario}',"
                " which the baseline leaves out",
                hint="add it to the scenarios that are compared",
            )
        check_count(n)
        is_drawn = bool(n or estimates.draws or vary or stochastic or chance)
        if is_drawn:
            seed = check_seed(seed)
            n = n or estimates.size or DEFAULT_RUNS
            values = values.with_draws(n, seed, threads)
        plans, conditions = _watching(plans, chance)
        if made:
            from ..dsl.additions import beneath_scenarios, with_scenarios

            plans = Plans(with_scenarios(plans.model, made))
            values = beneath_scenarios(plans.model, values, made)
        if not is_drawn:
            single = comparing.compare(
                plans,
                names,
                values,
                times=times,
                until=until,
                method=method,
                rtol=rtol,
                atol=atol,
                keep=keep,
                threads=threads,
            )
            return Comparison(**vars(single))
        if method not in (None, "native"):
            raise ModelError(
                f"a comparison with draws is run by the native method, not by '{method}'",
                hint="leave the method out",
            )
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
            conditions=conditions,
        )
        with progress_bar("runs") as progress:
            return Comparison(**vars(comparing.compare_draws(plans, names, values, options, progress)))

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
        chance: str | Sequence[str] | None = None,
    ) -> Ensemble:
        """Run once for each of the given `values`, or for `n` draws from the `~` distributions and `vary`.

        A posterior as `params` gives one run for each of its draws, or for `n` of them, and each of the
        given `values` meets all those draws. `chance` is a condition, such as "H > beds", or a list of
        them: `runs.chances` has the share of runs that ever meet each. With `output`, the runs are written
        to that file, and are not kept in memory if they are large.

        >>> runs = model.ensemble(n=200, seed=1, vary={"gamma": "uniform(0.08, 0.12)"}, keep=["I"])
        >>> low, high = runs.band("I", 0.9)
        """
        from ..report.text.progress import progress_bar
        from ..runtime.ensemble.ensemble import EnsembleOptions, ensemble

        plans, layers, scenario = self._resolve(params, scenario)
        plans, conditions = _watching(plans, chance)
        options = EnsembleOptions(
            conditions=conditions,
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
        with progress_bar("runs") as progress:
            runs = Ensemble(**vars(ensemble(plans, scenario, layers, options, progress)))
        runs.notes += cancelled_notes(plans.model, scenario, layers)
        return runs
