"""Standard errors and confidence intervals from the curvature at the best fit, and identifiability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, RunError, listing
from ..density.optimiser import Flags
from ..density.residuals import Residuals, check_residuals
from ..density.space import ParameterSpace
from .objective import FitObjective
from .results import LEVEL, Estimate

# Saved fits hold these words.
RIDGE_HINT = "they are not identifiable, as a change in one offsets another; fix one or match more series"
ON_BOUND = "on its bound"
NO_EFFECT = "no effect"
NOT_IDENTIFIABLE = "not separable"

_MOST_OBSERVED = 80  # unknowns; past that, the expected information stands in for the observed
_STEP = 0.02  # standard errors, over which gradients are differenced for the observed information


class Coordinates(Protocol):
    """A map from the points of a search to values, each coordinate on its own."""

    space: ParameterSpace
    low: Floats
    high: Floats

    def values(self, points: Floats) -> Floats: ...

    def derivatives(self, points: Floats) -> Floats: ...


class Curvature(NamedTuple):
    """The shape of the cost around the best point, in the coordinates of the search."""

    point: Floats
    cost: float
    covariance: Floats  # without the directions in which the data say nothing
    inflation: Floats  # each variance, over what it would be if the noise were as the loss says
    on_bound: Floats  # -1 for a number on its lower bound, 1 on its upper, and otherwise 0
    no_effect: Flags  # which numbers no prediction depends on
    confounded: Flags  # which pairs of the others have a part in a change that has no effect
    critical_value: float  # the half-width of a confidence interval, in standard errors
    notes: Sequence[str] = ()


def _observed_axes(objective: FitObjective, point: Floats, axes: Floats) -> Floats:
    """Return axes that are one standard error long by the observed information, given those by the expected.

    Efron and Hinkley, "Assessing the accuracy of the maximum likelihood estimator", prefer the observed.
    """
    sides = point + _STEP * np.concatenate([axes.T, -axes.T])
    low, high = objective.bounds
    if not 0 < axes.shape[1] <= _MOST_OBSERVED or ((sides < low) | (sides > high)).any():
        return axes
    above, below = np.split(objective.quadratic(sides).gradients @ axes, 2)
    spectrum, vectors = np.linalg.eigh((above - below + (above - below).T) / (4 * _STEP))
    return axes @ vectors / np.sqrt(spectrum) if spectrum[0] > 0.02 else axes


@np.errstate(all="ignore")
def curvature_at(objective: FitObjective, point: Floats, cumulative: Sequence[bool]) -> Curvature:
    """Return the curvature at the best point, widened by what the check of its residuals finds."""
    loss = objective.loss
    exact = objective.predictor.exact
    predictions, jacobians = objective.linearised(point[None])
    # A dispersion may be infinite, as that of a negative binomial is where the counts are Poisson.
    if np.isnan(predictions).any() or not np.isfinite(predictions[0, loss.means]).all():
        raise RunError(
            f"the model could not be run accurately at the best fit: {objective.predictor.failure}"
        )
    weighted = np.nan_to_num(objective.weighted(predictions, jacobians, loss.working(predictions)[1])[0]).T
    standardised, slopes = map(np.nan_to_num, loss.pearson(predictions[0]))
    means = predictions[0, loss.means]
    sizes = np.linalg.norm(weighted, axis=0)
    no_effect = sizes <= max(1e-12 * float(np.linalg.norm(means * slopes)), 1e-8)

    # The cut-offs are a hundred times the error of each kind of derivative.
    units = np.where(no_effect, 0, 1 / sizes)
    _, singular_values, directions = np.linalg.svd(weighted * units, full_matrices=False)
    determined = singular_values > (1e-6 if exact else 1e-4)
    directions = directions[determined]
    confounded = np.abs(np.eye(len(point)) - directions.T @ directions) > (1e-8 if exact else 1e-5)
    involved = np.diag(confounded) & ~no_effect

    axes = units[:, None] * directions.T / singular_values[determined]
    if loss.knows_noise:
        axes = _observed_axes(objective, point, axes)
    basis = np.nan_to_num(jacobians[0, :, loss.means] * slopes).T @ axes
    misses = means - loss.nearest(means)
    residuals = Residuals(
        standardised, slopes, means, misses, loss.are_counts, loss.knows_noise, loss.parts, cumulative
    )
    noise = check_residuals(residuals, basis)
    covariance = axes @ noise.covariance @ axes.T
    low, high = objective.bounds
    return Curvature(
        point=point,
        cost=float(objective.costs_of(point, predictions[0])),
        covariance=covariance,
        inflation=np.where(no_effect, 1, np.nan_to_num(np.diag(covariance) / np.sum(axes**2, axis=1))),
        on_bound=1.0 * (high - point < 1e-6) - (point - low < 1e-6),
        no_effect=no_effect,
        confounded=confounded & np.outer(involved, involved),
        critical_value=(
            float(special.stdtrit(min(noise.freedom, 1e9), (1 + LEVEL) / 2)) if noise.freedom > 0 else np.inf
        ),
        notes=[f"The errors allow for this: {'; '.join(noise.notes)}."] if noise.notes else [],
    )


def _remarks(space: ParameterSpace, local: Curvature, vague: Flags) -> tuple[list[str], list[Diagnostic]]:
    """Return for each number why its estimate cannot be taken as it stands, and the warnings that say so."""
    remarks = [""] * space.size
    warnings = []

    def remark(text: str, which: Flags, message: str, hint: str) -> None:
        for at in np.flatnonzero(which):
            remarks[at] = remarks[at] or text
        if which.any():
            names = listing(space.labels[at] for at in np.flatnonzero(which))
            warnings.append(Diagnostic(message.replace("{}", names), hint=hint, code="identifiability"))

    hint = "no matched value depends on that near this fit"
    remark(NO_EFFECT, local.no_effect, "the data say nothing about {}", hint)
    for sign, side in ((-1, "lower"), (1, "upper")):
        which = (local.on_bound == sign) & ~local.no_effect
        message = f"{{}} sits on its {side} bound" if which.sum() == 1 else f"{{}} sit on their {side} bounds"
        remark(ON_BOUND, which, message, "the best fit may lie beyond, and the errors are only a guide")

    spread = np.sqrt(np.diag(local.covariance))
    correlation = np.abs(local.covariance / np.outer(spread, spread))
    cancelling = np.diag(local.confounded)
    links = (correlation > 0.9999) | ((correlation > 0.98) & np.outer(vague, vague))
    links = (links & np.outer(~cancelling, ~cancelling)) | local.confounded
    links[space.param_size :] = links[:, space.param_size :] = False
    groups = connected_components(links)[1]
    for group in np.flatnonzero(np.bincount(groups) > 1):
        message = (
            f"the data {'cannot' if cancelling[groups == group].any() else 'can hardly'} tell {{}} apart"
        )
        remark(NOT_IDENTIFIABLE, groups == group, message, RIDGE_HINT)
    return remarks, warnings


@np.errstate(all="ignore")
def estimates_of(coordinates: Coordinates, local: Curvature) -> tuple[dict[str, Estimate], list[Diagnostic]]:
    """Return each estimate with the interval that the curvature gives it, and the warnings about them."""
    space = coordinates.space
    unknown = local.no_effect | np.diag(local.confounded) | np.isinf(local.critical_value)
    spread = np.where(unknown, np.inf, np.sqrt(np.diag(local.covariance)))
    values = coordinates.values(local.point)
    lows = coordinates.values(local.point - local.critical_value * spread)
    highs = coordinates.values(local.point + local.critical_value * spread)
    errors = np.where(unknown, np.inf, spread * coordinates.derivatives(local.point))
    remarks, warnings = _remarks(space, local, local.critical_value * errors > 0.5 * np.abs(values))
    if np.isinf(local.critical_value):
        message = "there are no more observations than free numbers, so the errors are unknown"
        warnings.append(Diagnostic(message, code="identifiability"))
    rows = np.column_stack([values, errors, lows, highs, space.ranges.least, space.ranges.most]).tolist()
    estimates = {
        name: Estimate(name, value, error, low, high, (least, most), remark)
        for name, (value, error, low, high, least, most), remark in zip(
            space.labels, rows, remarks, strict=True
        )
    }
    return estimates, warnings
