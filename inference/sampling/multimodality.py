"""Says so where a posterior has more than one mode."""

from __future__ import annotations

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic
from ..density.arrow import ArrowFactor
from ..density.density import LogDensity
from ..density.modes import Mode, distance

_LEAST_SHARE = 0.02  # of the posterior, for a mode to matter
_VALLEY = 3.0  # how far the log density must fall between two modes


def _is_apart(density: LogDensity, best: Mode, other: Mode) -> bool:
    """Return whether two modes are several sds apart, with a valley between them."""
    if min(distance(best.point, other), distance(other.point, best)) < 4:
        return False
    levels = density(np.linspace(best.point, other.point, 11))
    return bool(levels.min() < min(levels[0], levels[-1]) - _VALLEY)


def second_mode(density: LogDensity, modes: list[Mode], points: Floats) -> list[Diagnostic]:
    """Return a warning if a second mode matters. Its code is "convergence" if the draws leave it out."""
    best = modes[0]
    for other in modes[1:]:
        if not _is_apart(density, best, other):
            continue
        gap = other.point - best.point
        variance = sum(
            ArrowFactor(mode.precision).column_variances(density.size)[0] for mode in (best, other)
        )
        spread = np.sqrt(np.where(variance > 0, variance, 1))
        separation = np.abs(gap) / spread
        column = int(separation[: density.priors.param_size or None].argmax())
        along = (points - best.point) @ (gap / spread**2) / (separation**2).sum()
        at_first, between, at_second = ((np.abs(along - place) <= 0.1).mean() for place in (0, 0.5, 1))
        near, far = (along < 0.5).mean(), (along >= 0.5).mean()
        if between > 0.25 * min(at_first, at_second):
            continue  # the draws join them, so it is one ridge
        label = density.priors.labels[column]
        first, second = density.priors.values(np.array([best.point, other.point]))[:, column]
        where = f"the posterior has two modes, with {label} near {first:.4g} and near {second:.4g}"
        hint = f"give {label} a prior that keeps to one of them, and infer each apart"
        if min(near, far) >= _LEAST_SHARE:
            message = f"{where}; they hold {near:.0%} and {far:.0%} of the draws, so a mean is of neither"
            return [Diagnostic(message, None, hint, "warning", "identifiability")]
        if not min(near, far) and other.log_mass > best.log_mass + np.log(_LEAST_SHARE):
            return [
                Diagnostic(f"{where}, and the draws cover only one", None, hint, "warning", "convergence")
            ]
    return []
