"""What every group of a model's methods can rely on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from ..dsl.ir import model as checked
from ..runtime.solvers.plan import Plans

if TYPE_CHECKING:
    from .._estimates import Estimates

Params: TypeAlias = "Mapping[str, Any] | Estimates | None"


class ModelBase:
    def __init__(self, model: checked.Model) -> None:
        self._model = model
        self._plans = Plans(model)

    def _resolve(self, params: Params, scenario: str | None) -> tuple[Plans, Any]:
        """Return the plans and the values to work with. Every method reads its `params` through this.

        The plans are the model's own, unless the estimates were made at another start.
        """
        if params is None or hasattr(params, "items"):
            return self._plans, params
        from .._estimates import as_estimates, over_fit, plans_for

        estimates = as_estimates(params)
        return plans_for(self._plans, estimates), over_fit(self._plans, estimates, {}, scenario)
