"""What to tell the user when the particles cannot explain an observation."""

from __future__ import annotations

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.distributions import DENSITIES
from ...dsl.ir.observations import MULTINOMIALS
from ...grammar.errors import Diagnostic
from ..density.binding import Binding

FEW_PARTICLES = 5  # an effective number below this makes the estimate unreliable
_RULES = {
    "poisson": "a mean of at least 0",
    "negbin": "a mean of at least 0, and k above 0",
    "binomial": "n of at least 0, and p from 0 to 1",
    "betabinomial": "n of at least 0, p from 0 to 1, and k above 0",
    "multinomial": "weights of at least 0",
    "dirichletmultinomial": "weights of at least 0, and k above 0",
    "normal": "an sd above 0",
    "lognormal": "an sdlog above 0",
}
_CURES = {
    "poisson": "a mean of 0 allows no count above 0, so add a small background, as in poisson(mean + 0.01)",
    "negbin": "a mean of 0 allows no count above 0, so add a small background, as in negbin(mean + 0.01, k)",
    "binomial": "a binomial allows no count above its n, so try poisson(n * p + 0.01) or negbin",
    "betabinomial": "a betabinomial allows no count above its n, so try negbin(n * p + 0.01, k)",
    **dict.fromkeys(MULTINOMIALS, "a weight of 0 allows no count above 0, so add a small background to each"),
    "lognormal": "a median of 0 allows no value, so add a small background inside the log",
}


def describe(binding: Binding, cell: int) -> str:
    """Name one value of the data, as in `in_bed = 298 at t = 6, in ill.csv, row 7`."""
    series, at = binding.locate(cell)
    low = series.low[at]
    high = series.high[at]
    value = f"= {low:g}" if low == high else f"from {low:g} to {high:g}"
    return f"{series.label} {value} at {binding.model.clock.show(series.end[at])}, in {binding.place(cell)}"


def invalid_arguments(binding: Binding, cell: int) -> Diagnostic:
    """Return the error for a particle that gives a density arguments outside their range."""
    observation = binding.group_of(cell).observation
    arguments = ", ".join(DENSITIES[observation.density])
    message = f"a particle gives {observation.density}({arguments}) arguments that are not valid, for "
    hint = f"it needs {_RULES[observation.density]}"
    return Diagnostic(message + describe(binding, cell), observation.span, hint, code="observation")


def collapsed(binding: Binding, cells: Ints, best_densities: Floats, particles: int) -> Diagnostic:
    """Return the error for a time at which every particle lost its weight. `cells` are that time's."""
    unexplained = cells[best_densities[cells] == -np.inf]
    cell = int(unexplained[0] if len(unexplained) else cells[0])
    observation = binding.group_of(cell).observation
    message = f"the filter collapsed: none of {particles:,} particles explains {describe(binding, cell)}"
    if not len(unexplained):
        message += f", together with the {len(cells) - 1} other values of that time"
    hint = "use more particles or other params, or check that value"
    if observation.density in _CURES:
        hint += f"; {_CURES[observation.density]}"
    return Diagnostic(message, observation.span, hint, code="likelihood")


def nearly_collapsed(
    binding: Binding, ess: Floats, best_densities: Floats, particles: int
) -> list[Diagnostic]:
    """Warn if few particles count at some time, and name its least likely value. The arrays are by cell."""
    least = ess.min()
    if least >= min(FEW_PARTICLES, particles / 10):
        return []
    cell = int(np.argmin(np.where(ess == least, best_densities, np.inf)))
    message = f"in effect only {least:.1f} of {particles:,} particles explain {describe(binding, cell)}"
    hint = "the log likelihood is likely too low: use more particles, other params or a wider density"
    return [Diagnostic(message, binding.group_of(cell).observation.span, hint, "warning", code="likelihood")]
