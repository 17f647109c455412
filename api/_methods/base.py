"""What every group of a model's methods relies on: the model itself, and the one reading of `params`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias

from .._estimates import EstimateSource, SetOver, with_remembered_labels
from ..dsl import layers
from ..dsl.ir import model as checked
from ..dsl.layers import FittedParams, Layers
from ..dsl.lowering.controls import PERIODS
from ..dsl.param_values import merged
from ..dsl.setting import Setting
from ..grammar.errors import ModelError, warn
from ..runtime.solvers.plan import Plans

Params: TypeAlias = Mapping[str, Any] | EstimateSource | SetOver | Layers | None


class Resolved(NamedTuple):
    """The arguments `params` and `scenario`, as the stages take them."""

    plans: Plans  # the model's own, unless the estimates were made at another start or with other labels
    values: layers.Params
    scenario: str | None


def _includes(model: checked.Model, scenario: str | None, other: str) -> bool:
    """Return whether a scenario makes every change that another does, as when it extends that one."""
    if scenario is None or scenario not in model.scenarios or other not in model.scenarios:
        return False
    return all(change in model.scenarios[scenario].changes for change in model.scenarios[other].changes)


class ModelBase:
    def __init__(self, model: checked.Model) -> None:
        self._model = model
        self._plans = Plans(model)

    def _with_plans(self, plans: Plans) -> Self:
        """Return the model that has these plans."""
        if plans is self._plans:
            return self
        model = type(self)(plans.model)
        model._plans = plans
        return model

    def _layers(self, params: Params) -> tuple[Plans, Layers]:
        """Return any form of `params` as layers of values, with the plans that they are for."""
        if isinstance(params, FittedParams):
            values = params.layers()
            sample = params.fit and partial(params.fit._draws, self._plans)
            return self._plans, Layers(values.given, replace(values.estimates, sample=sample))
        if params is None or isinstance(params, Layers | Mapping):
            return self._plans, Layers.of(params)
        from .._saved import load_estimates

        source, given = params if isinstance(params, SetOver) else (params, {})
        result = load_estimates(source)
        plans, estimates = result._estimates(with_remembered_labels(self._plans, result._provenance))
        return plans, Layers(given, estimates)

    def _as_set(self, params: Params) -> dict[str, Any]:
        """Return `params` as plain values to set over other estimates. Of a plan, only the controls count."""
        plans, values = self._layers(params)
        point = values.estimates.point
        if values.estimates.made_by == "plan":
            if any(key.endswith(PERIODS) for key in point):
                hint = "give the estimates to optimize, and then its plan alone to ensemble or report"
                message = "a plan whose controls change by period cannot be laid over other estimates"
                raise ModelError(message, hint=hint, code="unsupported")
            point = {control.name: point[control.name] for control in plans.model.controls}
        return merged(plans.model, point, values.given)

    def _resolve(self, params: Params, scenario: str | None) -> Resolved:
        """Read the arguments `params` and `scenario`. Every method does so through this.

        A fit or a posterior brings the scenario that it was made under, unless another is named. A dict
        brings none, and that includes `fit.params`.
        """
        if params is None or type(params) is dict:  # a small run takes microseconds, so this case is short
            return Resolved(self._plans, params, scenario)
        plans, values = self._layers(params)
        own = values.estimates.scenario
        if own is None or isinstance(params, FittedParams):
            return Resolved(plans, values, scenario)
        if scenario not in (None, own, "baseline") and not _includes(plans.model, scenario, own):
            warn(
                f"the {values.estimates.made_by} was made under the scenario '{own}', not '{scenario}'",
                hint=f"to have both, write: scenario {scenario} extends {own}",
            )
        return Resolved(plans, values, own if scenario is None else scenario)

    def _resolve_held(self, params: Params, scenario: str | None) -> Resolved:
        """Do as `_resolve` does, for a method that estimates params and holds those that it is given."""
        from ..inference.density.unknowns import holding_estimates

        plans, values, scenario = self._resolve(params, scenario)
        return Resolved(plans, holding_estimates(plans.model, scenario, values), scenario)

    def _setting(self, params: Params, scenario: str | None) -> Setting:
        """Return the model under a scenario, with one value for each param."""
        plans, values, scenario = self._resolve(params, scenario)
        return Setting.of(plans.model, scenario, values)
