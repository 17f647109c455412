"""Choosing the values of a model's controls."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .base import ModelBase, Params

if TYPE_CHECKING:
    from ..results.plan import Plan


class OptimizeMethods(ModelBase):
    def optimize(
        self,
        params: Params = None,
        scenario: str | None = None,
        *,
        n: int | None = None,
        seed: int | None = None,
        starts: int | None = None,
        threads: int | None = None,
    ) -> Plan:
        """Return the values of the controls that make the objective best and meet every `require`.

        With `n` draws, from the `~` or from a fit, or with a posterior as `params`, it optimises the mean
        over the draws. A `require` must then hold in each, unless it has `with`, which asks for draws by
        itself. A control that `params` or the scenario sets is left as it is. The search is local, and has
        so many `starts`.

        >>> model = epigen.parse('''time 0 to 5
        ...     compartments I
        ...     control u = 0 in [0, 2] every 1
        ...     I -> @ u
        ...     init I = 1
        ...     minimize final(cumulative(I + u^2))''')
        >>> plan = model.optimize()
        >>> plan.objective, plan["u"], model.simulate(params=plan)["I"]
        """
        from ..inference.control.planning import PlanOptions, optimize
        from ..report.text.progress import progress_bar
        from ..results.plan import Plan

        plans, values, scenario = self._resolve(params, scenario)
        with progress_bar("starts") as progress:
            planned = optimize(plans, PlanOptions(values, scenario, n, seed, starts, threads), progress)
        return Plan(**vars(planned))
