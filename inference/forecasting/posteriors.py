"""A posterior as the params of later runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.fingerprint import fingerprint
from ...dsl.ir.model import Model
from ...dsl.layers import Estimates
from ...dsl.param_values import parse_overrides
from ...dsl.provenance import relabelled
from ...grammar.errors import ModelError, listing, warn
from ...runtime.ensemble.filtered import FilteredStart
from ...runtime.ensemble.walks import variant
from ...runtime.solvers.plan import Plans
from ..density.problem import plans_at
from ..filtering.paths import checkpoint, filtered_paths
from ..sampling.record import PRIOR, Sampled


def data_end(sampled: Sampled) -> float:
    """Return the time of the last value that the posterior has seen."""
    return max(float(series.end[-1]) for series in sampled.series if len(series))


def plans_of(plans: Plans, sampled: Sampled) -> Plans:
    """Return the plans of the model at the posterior's own start, running at least as far as its data."""
    clock = sampled.clock
    own = plans.model.clock
    moved = (own.origin, own.start) != (clock.origin, clock.start)
    if moved and clock.origin is None:
        raise ModelError("the model's start has changed since the posterior was drawn", hint="infer again")
    end = clock.end if moved else max(own.end, data_end(sampled))
    plans = plans_at(plans, clock.origin if moved else None, end)
    model = plans.model
    if model.clock.end == end:
        return plans
    return variant(plans, ("end", end), lambda: replace(model, clock=model.clock._replace(end=end)))


def _takes(model: Model, key: str, value: Any) -> bool:
    try:
        parse_overrides(model, {key: value})
    except ModelError:
        return False
    return True


def _walk_keys(model: Model, sampled: Sampled) -> dict[str, str]:
    """Return each walk's hidden name in this model, found by its label, which an edit seldom changes."""
    names = {walk.label: walk.name for walk in model.walks}
    walks = {name: variable for name, variable in sampled.variables.items() if variable.step}
    return {name: names.get(variable.label, name) for name, variable in walks.items()}


def _filtered_start(sampled: Sampled) -> FilteredStart | None:
    """Return the filtered states that forecasts and comparisons go on from, or None without a filter."""
    states = checkpoint(sampled)
    if states is None:
        return None
    times, paths = filtered_paths(sampled)
    by_draw = {name: path.reshape(-1, *path.shape[2:]) for name, path in paths.items()}
    method = sampled.attrs["stochastic"]
    return FilteredStart(states, True if method == "auto" else method, times, by_draw)


def _in_present_order(
    model: Model, sampled: Sampled, draws: dict[str, Floats], fixed: dict[str, Any]
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Return the draws and the held values in the order in which the model now lists its strata."""
    steps = {variable.dims[-1] for variable in sampled.variables.values() if variable.step}
    labels = {
        **{dim: own for dim, own in sampled.coords.items() if dim not in steps},
        **sampled.provenance.labels,
    }
    changed = [dim for dim, own in labels.items() if tuple(own) != model.dims.get(dim, tuple(own))]
    if not changed:
        return draws, fixed
    if sampled.filtered:
        message = f"the labels of {listing(changed)} have changed since the posterior's states were filtered"
        raise ModelError(message, hint="put them back in their order, or infer again")
    ordered = {}
    for (key, array), name in zip(draws.items(), sampled.draws, strict=True):
        for axis, dim in enumerate(sampled.variables[name].dims, start=1):
            if dim in changed:
                if missing := [label for label in model.dims[dim] if label not in labels[dim]]:
                    raise ModelError(f'the posterior has no draws for "{missing[0]}"', hint="infer again")
                array = array.take([labels[dim].index(label) for label in model.dims[dim]], axis)
        ordered[key] = array
    return ordered, dict(relabelled(model, labels, key, value) for key, value in fixed.items())


def posterior_estimates(model: Model, sampled: Sampled) -> Estimates:
    """Return a posterior's draws, with each param's median as the point."""
    keys = _walk_keys(model, sampled)
    draws = {
        keys.get(name, name): array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
        for name, array in sampled.draws.items()
    }
    # An earlier estimate of what was drawn here only said where the search started.
    drawn = {*sampled.draws, *(variable.label for variable in sampled.variables.values() if variable.step)}
    started = {key for key in sampled.provenance.inherited if key.partition("[")[0] in drawn}
    fixed = {key: value for key, value in sampled.fixed.items() if key not in started | sampled.draws.keys()}
    draws, fixed = _in_present_order(model, sampled, draws, fixed)
    values = {**{key: np.median(array, axis=0) for key, array in draws.items()}, **fixed}
    lost = [key for key, value in values.items() if not _takes(model, key, value)]
    if lost:
        labels = [sampled.variables[key].label if key in sampled.variables else key for key in lost]
        message = f"this model does not take the posterior's {listing(labels)}"
        raise ModelError(message, hint=f"it was drawn for the model '{sampled.name}'; infer again")
    held = [key for key in fixed if key not in sampled.provenance.inherited]
    made_by = "approximate posterior" if sampled.approximate else "posterior"
    return Estimates(values, sampled.scenario, held, draws, state=_filtered_start(sampled), made_by=made_by)


_APPROXIMATE = "the posterior is a Laplace approximation"


def caveats(model: Model, sampled: Sampled) -> list[str]:
    """Return what anyone who uses these draws with this model must be told."""
    told = []
    if fingerprint(model) != sampled.fingerprint:
        told.append(f"the model has changed since the posterior of '{sampled.name}' was drawn")
    elif sampled.provenance.scenario_changed(model, sampled.scenario):
        told.append(f"the scenario '{sampled.scenario}' has changed since the posterior was drawn under it")
    if sampled.method == PRIOR:
        told.append("these draws are from the priors alone, and have not seen the data")
    elif not sampled.converged:
        told.append("the posterior had not converged, so what follows from it may be wrong")
    return told + [_APPROXIMATE] * sampled.approximate


def warn_of_caveats(model: Model, sampled: Sampled) -> None:
    for caveat in caveats(model, sampled):
        if caveat != _APPROXIMATE:  # the user asked for that, and needs no warning at each use
            warn(caveat, hint="infer again", code="convergence" if "converged" in caveat else "caution")
