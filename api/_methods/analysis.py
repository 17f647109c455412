"""What follows from a model without running it, and how much each param matters."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..dsl.evaluation.overrides import Override
from ..dsl.layers import Layers
from ..dsl.param_values import locate, walk_named
from ..dsl.setting import Setting, Source
from .base import ModelBase, Params

if TYPE_CHECKING:
    import pandas as pd

    from ..analysis.symbolic.equilibria import Equilibrium
    from ..results.bifurcation import Bifurcation
    from ..results.identifiability import Identifiability
    from ..results.r0 import R0


def _without_walks(setting: Setting) -> Setting:
    walks = {walk.name for walk in setting.model.walks}
    if not walks:
        return setting
    beneath = sum(override.name not in walks for override in setting.overrides[: setting.beneath])
    overrides = tuple(override for override in setting.overrides if override.name not in walks)
    return replace(setting, overrides=overrides, beneath=beneath)


class AnalysisMethods(ModelBase):
    def equations(self, *, unrolled: bool = False) -> dict[str, Any]:
        """Return each compartment's net rate in sympy, with lets written out. If `unrolled`, each stratum's.

        >>> epigen.load("sirs").equations()["I"]
        I*S*beta - I*nu
        """
        from ..analysis.symbolic.equations import equations

        return dict(equations(Setting.of(self._model), unrolled))

    def jacobian(self) -> Any:
        """Return the Jacobian in sympy, with a row and a column for each state in the order of declaration.

        >>> epigen.load("sirs").jacobian().shape
        (3, 3)
        """
        from ..analysis.symbolic.equations import jacobian

        return jacobian(Setting.of(self._model))[1]

    def r0(self, params: Params = None, scenario: str | None = None) -> R0:
        """Return the basic reproduction number, which is above 1 exactly where a trace of infection grows.

        `params` may also be a fit or a posterior, and the second gives a credible `interval`.

        >>> r0 = epigen.load("seair").r0(params={"beta": 0.5})
        >>> r0.value, r0.expression, r0.doubling_time
        """
        from ..results.r0 import R0

        return R0(*self._steady_settings(params, scenario))

    def equilibria(self, params: Params = None, scenario: str | None = None) -> list[Equilibrium]:
        """Return the disease-free state and any endemic ones, each with `state`, `stable`, `eigenvalues`.

        >>> clear, endemic = epigen.load("sirs").equilibria()
        >>> endemic.state["I"], endemic.stable
        """
        from ..analysis.symbolic.equilibria import equilibria
        from ..runtime.analyses.uncompiled import solve_uncompiled

        setting, _ = self._steady_settings(params, scenario)
        return list(equilibria(setting, solve_uncompiled))

    def bifurcation(
        self, param: str, low: float, high: float, params: Params = None, scenario: str | None = None
    ) -> Bifurcation:
        """Follow the equilibria and their stability as a param, or an element, goes from `low` to `high`.

        >>> diagram = epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6)
        >>> diagram.direction, [point.kind for point in diagram.points]
        ('forward', ['transcritical'])
        """
        from ..analysis.numeric.bifurcation import bifurcation
        from ..results.bifurcation import Bifurcation
        from ..runtime.analyses.uncompiled import solve_uncompiled

        setting, _ = self._steady_settings(params, scenario)
        return Bifurcation(**vars(bifurcation(setting, param, low, high, solve_uncompiled)))

    def identifiability(self, params: Params = None, scenario: str | None = None) -> Identifiability:
        """Say which params with a `~` the means of the `observe` lines could determine, if they had no noise.

        A param that is set in `params` counts as known. The result has `identifiable`, `unidentifiable`,
        `to_fix` and `combinations`.

        >>> model = epigen.parse('''
        ...     param a = 1 ~ exponential(1)
        ...     param b = 2 ~ exponential(1)
        ...     dX/dt = -a * b * X
        ...     init X = 1
        ...     observe x ~ normal(X, 0.1)''')
        >>> model.identifiability().combinations
        [a*b]
        """
        from ..analysis.identifiability.determination import determine, mean_of, unknowns_of
        from ..results.identifiability import Identifiability
        from ..runtime.analyses.precise_runs import precise_runs

        setting, _ = self._steady_settings(params, scenario)
        observed = list(map(mean_of, setting.model.observations))
        return Identifiability(**vars(determine(setting, unknowns_of(setting), observed, precise_runs)))

    def sensitivity(
        self,
        outcome: str = "R0",
        of: str | None = None,
        n: int = 1024,
        seed: int | None = None,
        *,
        params: Params = None,
        scenario: str | None = None,
        until: Any = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """Return how much each param matters to R0, or to a series' "peak", its "time" or "final" value.

        There is a row for each param with a `~`. The columns are the Sobol indices `first` and `total`, and
        `prcc`, each with a 95% confidence interval, as `first_low` and `first_high`. With d params, it
        takes n (d + 2) draws, and n is rounded up to a power of 2.

        >>> epigen.load("seir").sensitivity("R0", n=256, seed=1).sort_values("total")
        """
        import pandas as pd

        from ..report.summary.sensitivity import columns_of

        study = self._sensitivity(params, scenario, outcome, of, n, seed, until, threads)
        frame = pd.DataFrame(columns_of(study), index=pd.Index(study.params, name="param"))
        frame.attrs = {"outcome": study.outcome, "n": study.n, "seed": study.seed}
        return frame

    def _sensitivity(self, params: Params, scenario: str | None, *question: Any) -> Any:
        from ..report.text.progress import progress_bar
        from ..runtime.analyses.sensitivity import Question, sensitivity

        plans, values, scenario = self._resolve(params, scenario)
        with progress_bar("draws") as progress:
            return sensitivity(plans, scenario, Layers.of(values).at_point(), Question(*question), progress)

    def _steady_settings(self, params: Params, scenario: str | None) -> tuple[Setting, Setting | None]:
        """Return the setting with every random walk at 0, and the same with a posterior's draws, if any."""
        plans, values, scenario = self._resolve(params, scenario)
        setting = _without_walks(Setting.of(plans.model, scenario, values))
        draws = Layers.of(values).estimates.draws
        if not draws:
            return setting, None
        overrides = [
            Override(*locate(setting.model, key), np.moveaxis(np.asarray(array, dtype=float), 0, -1))
            for key, array in draws.items()
            if not walk_named(setting.model, key)
        ]
        return setting, setting.adding(Source.FIT, overrides)
