"""Warnings that estimates are more certain than the data allow, because the model does not suit them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import influences, names_in, sources
from ...dsl.ir.expr import ZERO, Ref
from ...grammar.errors import Diagnostic, listing
from .binding import Binding, own_arguments
from .problem import InferenceProblem
from .residuals import Residuals, check_residuals
from .space import ParameterSpace

_TOO_NARROW = 2.0  # an interval that should be this many times as wide is worth a warning
_TOTAL_TOO_NARROW = 1.3  # the same for a running total, whose cure is certain and cheap
_FEWEST = 8  # values in a series, below which its residuals show nothing
_DRAWS = 500  # are enough for the mean and the sd of each prediction


def surveys(binding: Binding) -> set[str]:
    """Return the series that sample a population afresh each time, so that their errors cannot build up."""
    sampled = {line.name for line in binding.model.observations if line.density.endswith("nomial")}
    return {series.label for series in binding.series if series.name in sampled}


@np.errstate(all="ignore")
def unsuited_densities(binding: Binding, predictive: Floats) -> list[Diagnostic]:
    """Warn of each observation whose residuals show far more noise than its density allows.

    `predictive` has draws of the data from the posterior, as (draw, cell).
    """
    draws = predictive[:: max(1, len(predictive) // _DRAWS)]
    means = draws.mean(axis=0)
    slopes = np.nan_to_num(1 / draws.std(axis=0), posinf=0)
    fresh = surveys(binding)
    warnings = {}
    first = 0
    for series in binding.series:
        cells = slice(first, first + len(series))
        first = cells.stop
        line = binding.group_of(cells.start).observation
        misses = means[cells] - means[cells].clip(series.low, series.high)
        if line.name in warnings or len(series) < _FEWEST or not np.isfinite(misses).all():
            continue
        is_total = (
            series.kind == "total"
            and series.label not in fresh
            and (np.diff(series.values) >= 0).mean() > 0.9
        )
        are_counts = np.full(len(series), binding.group_of(cells.start).family.counts)
        residuals = Residuals(
            misses * slopes[cells],
            slopes[cells],
            means[cells],
            misses,
            are_counts,
            True,
            [slice(0, len(series))],
            [is_total],
        )
        # The direction that is tested is the series' overall level, which nearly every param moves.
        level = np.abs(means[cells]) * slopes[cells]
        noise = check_residuals(residuals, np.nan_to_num(level / np.linalg.norm(level))[:, None])
        factor = float(np.sqrt(noise.covariance[0, 0]))
        if not noise.builds_up:
            # Misses that are far smaller than the density allows do no harm, even if they are correlated.
            factor *= min(1, 2 * float(np.sqrt(np.mean(residuals.standardised**2))))
        if noise.builds_up and factor > _TOTAL_TOO_NARROW:
            message = (
                f"{series.label} is a running total, whose errors build up, so the intervals are too narrow"
            )
            hint = f"observe its incidence() instead, and read the column as diff({series.column})"
        elif factor > _TOO_NARROW:
            found = "; ".join(noise.notes)
            message = f"the intervals may be {factor:.2g} times too narrow: in {series.label}, {found}"
            hint = "use a density with a free dispersion, such as negbin, or let a rate follow a walk"
        else:
            continue
        warnings[line.name] = Diagnostic(message, line.span, hint, "warning", "likelihood")
    return list(warnings.values())


def binomial_walls(problem: InferenceProblem, space: ParameterSpace, values: Floats) -> list[Diagnostic]:
    """Warn where a binomial's count exceeds the trials that these values predict, even after rounding.

    The likelihood falls to 0 just beyond, so that one row holds the estimates in place.
    """
    binding = problem.binding
    columns = {
        one.name for line in binding.model.observations for one in line.readings if one.kind == "column"
    }
    groups = [
        group
        for group in binding.groups
        if group.observation.density.endswith("binomial") and not group.observation.args[0].names <= columns
    ]
    args = problem.likelihood(space.unknowns).arguments(values[None]) if groups else np.empty(0)
    warnings = []
    for group in groups:
        trials = own_arguments(group, args)[0][0]
        excess = np.where(group.low > 1, group.low - trials, 0)
        if excess.max() > 0.6:
            at = int(excess.argmax())
            message = (
                f"{binding.place(group.cells.start + at)}: {group.observation.name} is {group.low[at]:g},"
                f" of a binomial's {trials[at]:.3g} trials, so this row alone limits the estimates"
            )
            hint = "a deterministic count has no noise of its own: observe poisson(n * p) or negbin(n * p, k)"
            warnings.append(Diagnostic(message, group.observation.span, hint, "warning", "likelihood"))
    return warnings


def priors_on_derived(space: ParameterSpace) -> list[Diagnostic]:
    """Warn of each param that is defined by other unknowns, but that its own `~` cuts loose from them.

    A param that only takes its default from one other, and acts on the data beside it, is no cause.
    """
    model = space.setting.model
    unknown = {param.holder: param.name for param in space.params}
    read = {one.source for line in model.observations for one in line.readings}
    loose = {holder: replace(model.quantities[holder], expr=ZERO) for holder in unknown}
    acting = influences(
        replace(model, quantities={**model.quantities, **loose}),
        read | names_in(flow.rate for flow in model.flows) | set(model.offsets),
    )
    warnings = []
    for param in space.params:
        definition = model.quantities[param.holder].expr
        parents = (sources(model, definition.names) & set(unknown)) - sources(model, names_in(param.args))
        starts_alike = len(parents) == 1 and (
            isinstance(definition, Ref) or {param.holder, *parents} <= acting
        )
        if parents and not starts_alike:
            names = listing(sorted(unknown[parent] for parent in parents))
            message = (
                f"{param.name} has a prior of its own, so it is estimated apart and no longer follows {names}"
            )
            hint = f"keep the prior on {param.name} and define one of those from it, or drop this prior"
            warnings.append(Diagnostic(message, param.span, hint, "warning", "distribution"))
    return warnings
