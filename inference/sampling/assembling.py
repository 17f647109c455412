"""Puts any sampler's draws into the one record."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.fingerprint import fingerprint
from ...dsl.layers import Layers
from ...dsl.param_values import as_numbers, merged
from ...dsl.provenance import Provenance
from ...grammar.errors import Diagnostic
from ..density.doubts import priors_on_derived, unsuited_densities
from ..density.priors import Priors
from ..density.problem import InferenceProblem
from ..density.unknowns import Unknown
from .record import PRIOR, Sampled, Variable

_PRIOR_DRAWS = 2000


def _variable(unknown: Unknown) -> Variable:
    dims = tuple(index.dim for index in unknown.indices)
    estimated = tuple(unknown.places.tolist())
    if unknown.walk is None:
        return Variable(unknown.name, dims, estimated)
    return Variable(unknown.walk.label, (*dims, f"{unknown.walk.label}_step"), estimated, unknown.walk.step)


def _prior_draws(priors: Priors, rng: np.random.Generator) -> Floats:
    """Return values from the prior. Those of a large model are drawn in parts, which bounds the memory."""
    values = np.empty((_PRIOR_DRAWS, priors.size))
    for part in np.array_split(values, 1 + values.size // 200_000):
        part[:] = priors.values(priors.draw(rng, len(part)))
    return values


def held_values(problem: InferenceProblem) -> tuple[dict[str, Any], list[str]]:
    """Return the values that were given for params, and which of them came from earlier estimates."""
    model = problem.plans.model
    layers = Layers.of(problem.options.params)
    inherited, given = as_numbers(model, layers.estimates.point), as_numbers(model, layers.given)
    return merged(model, inherited, given), [key for key in inherited if key not in given]


def assemble(
    problem: InferenceProblem,
    priors: Priors,
    values: Floats,
    *,
    pointwise: Floats,
    predictive: Floats,
    method: str,
    stats: Mapping[str, np.ndarray] | None = None,
    problems: Sequence[Diagnostic] = (),
    notes: Sequence[str] = (),
    filtered: Mapping[str, Floats] | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> Sampled:
    """Return the record of some draws. `values`, `pointwise` and `predictive` are each (chain, draw, ...)."""
    model = problem.plans.model
    dataset = problem.dataset
    options = problem.options
    fixed, inherited = held_values(problem)
    order = list(model.quantities)
    unknowns = sorted(priors.params, key=lambda param: order.index(param.name)) + priors.walks
    variables = {unknown.name: _variable(unknown) for unknown in unknowns}
    observed_dims = {line.name: tuple(index.dim for index in line.indices) for line in model.observations}
    indices = [index for unknown in unknowns for index in unknown.indices]
    indices += [index for line in model.observations for index in line.indices]
    coords = {index.dim: model.dims[index.dim] for index in indices}
    for walk in priors.walks:
        coords[variables[walk.name].dims[-1]] = tuple(map(str, range(1, walk.steps + 1)))
    problems = list(problems)
    if method != PRIOR:
        problems += unsuited_densities(problem.binding, predictive.reshape(-1, predictive.shape[2]))
        problems += priors_on_derived(priors)
    draws = priors.arrays(values.reshape(-1, priors.size))
    prior = priors.arrays(_prior_draws(priors, np.random.default_rng(problem.seed)))
    return Sampled(
        name=model.name,
        fingerprint=fingerprint(model),
        clock=problem.clock,
        scenario=options.scenario,
        fixed=fixed,
        provenance=Provenance.of(model, options.scenario, inherited),
        data=dataset.name,
        where=options.reading.conditions,
        series=problem.binding.series,
        held=list(dataset.held),
        variables=variables,
        coords=coords,
        observed_dims=observed_dims,
        draws={name: draws[name].reshape(*values.shape[:2], *draws[name].shape[1:]) for name in variables},
        prior={name: prior[name][None] for name in variables},
        pointwise=pointwise,
        predictive=predictive,
        # A sampler without momentum has only the potential energy.
        stats={"energy": -stats["lp"], **stats} if stats else {},
        method=method,
        seed=problem.seed,
        problems=problems,
        notes=[*dataset.notes, *notes],
        filtered=dict(filtered or {}),
        attrs=dict(attrs or {}),
    )
