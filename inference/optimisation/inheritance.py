"""Gathers the params of a fit, and hands them on to later work."""

from __future__ import annotations

from ...dsl.ir.fingerprint import fingerprint
from ...dsl.ir.model import Model
from ...dsl.layers import FittedParams
from ...dsl.param_values import parse_overrides
from ...dsl.provenance import relabelled
from ...grammar.errors import ModelError, listing, warn
from .results import Fitted


def _taken(model: Model, fit: Fitted) -> tuple[FittedParams, list[str]]:
    """Return those of a fit's params that the model takes, and the keys of the others."""
    values = {}
    held = []
    lost = []
    for fitted_key, fitted_value in fit.params.items():
        try:
            key, value = relabelled(model, fit.provenance.labels, fitted_key, fitted_value)
            parse_overrides(model, {key: value})
        except ModelError:
            lost.append(fitted_key)
            continue
        values[key] = value
        if fitted_key in fit.settings.given:
            held.append(key)
    return FittedParams(values, fit.settings.scenario, held), lost


def params_taken(model: Model, fit: Fitted) -> FittedParams:
    """Return those of a fit's params that the model takes, with their strata in the model's order."""
    return _taken(model, fit)[0]


def usable_params(model: Model, fit: Fitted) -> FittedParams:
    """Return the same as `params_taken`, with a warning if the model is not the one that was fitted."""
    usable, lost = _taken(model, fit)
    if not usable:
        raise ModelError(
            f"the fit is of the model '{fit.name}', and none of its params suits this one: {listing(lost)}",
            hint="fit this model",
        )
    if lost or fingerprint(model) != fit.fingerprint:
        warn(
            f"the model has changed since the fit of '{fit.name}' was made",
            hint=f"it no longer takes the fit's {listing(lost)}; fit again"
            if lost
            else "the fit's params are used, but may no longer match the data",
        )
    elif fit.provenance.scenario_changed(model, fit.settings.scenario):
        warn(
            f"the scenario '{fit.settings.scenario}' has changed since the fit was made under it",
            hint="the fit's params are used, but may no longer match the data",
        )
    return usable
