"""The filter as a noisy log likelihood of unconstrained points, and the number of particles that it needs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator
from scipy import special

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, RunError
from .bootstrap import Filtered, ParticleFilter, Seeds, draw_seeds
from .layout import GROUP

MOST_CHOSEN = 65_536  # particles, unless the user asks for more
_REPLICATES = 24
_BATCH_BYTES = 2**27


class Coordinates(Protocol):
    """The params that are estimated. Points and values are (run, coordinate)."""

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values, and the log prior of the points."""

    def overrides(self, values: Floats) -> list[Override]: ...


class LogDensities(NamedTuple):
    """The log prior of each point, and the filter's estimate of its log likelihood."""

    log_prior: Floats
    log_likelihood: Floats


@dataclass
class Estimator:
    filter: ParticleFilter
    coordinates: Coordinates  # without the walks, which the particles carry
    threads: int = 1
    failures: list[Diagnostic] = field(default_factory=list)  # the first that was met, other than a collapse
    warnings: list[Diagnostic] = field(default_factory=list)

    def note(self, *failures: Diagnostic) -> None:
        """Remember the first failure that is met."""
        self.failures = self.failures or list(failures[:1])

    def filtered(self, points: Floats, seeds: Seeds, particles: int) -> tuple[Floats, Filtered]:
        """Run a filter at each point, and return the log prior with the filters."""
        values, log_prior = self.coordinates.evaluate(points)
        filtered = self.filter.run(self.coordinates.overrides(values), seeds, particles, self.threads)
        self.note(*filtered.failures.values())
        self.warnings = self.warnings or filtered.warnings
        return log_prior, filtered

    def __call__(self, points: Floats, rng: Generator, particles: int) -> LogDensities:
        seeds = draw_seeds(rng, len(points))
        together = max(1, _BATCH_BYTES // self.filter.bytes_for(particles))
        parts = []
        for first in range(0, len(points), together):
            some = slice(first, first + together)
            log_prior, filtered = self.filtered(points[some], seeds[some], particles)
            parts.append((log_prior, filtered.log_likelihood))
        return LogDensities(*map(np.concatenate, zip(*parts, strict=True)))

    def replicates(self, point: Floats, rng: Generator, particles: int, count: int = _REPLICATES) -> Floats:
        """Return the log likelihood at one point from several independent filters."""
        return self(np.tile(point, (count, 1)), rng, particles).log_likelihood

    def particles_for(
        self, point: Floats, rng: Generator, particles: int, variance: float
    ) -> tuple[int, float]:
        """Return about the fewest particles that give the log likelihood this variance, and that variance.

        The search begins at `particles`. The variance falls as one over their number.
        """
        for _ in range(6):
            seen = log_variance(self.replicates(point, rng, particles))
            factor = float(np.clip(seen / variance, 0.25, 4))
            wanted = min(GROUP * math.ceil(factor * particles / GROUP), MOST_CHOSEN)
            if 0.6 < wanted / particles < 1.4:
                return wanted, seen * particles / wanted
            particles = wanted
        return particles, seen

    def refuse(self, points: Floats, rng: Generator, particles: int) -> RunError:
        """Return the error that says why no point has a likelihood, from the filter that gets furthest."""
        points = points[: max(1, _BATCH_BYTES // self.filter.bytes_for(particles))]
        _, filtered = self.filtered(points, draw_seeds(rng, len(points)), particles)
        reached = np.where(np.isfinite(filtered.log_likelihood), -1, (filtered.ess > 0).sum(axis=1))
        fault = self.filter.fault(filtered, int(reached.argmax()))
        if fault is None:
            return RunError("almost no params explain the data", hint="use more particles", code="likelihood")
        return RunError(f"at all params tried, {fault.message}", fault.span, fault.hint, code=fault.code)


def log_variance(estimates: Floats) -> float:
    """Return the variance of log likelihoods. A few collapses count as poor estimates, and many as inf."""
    finite = estimates[np.isfinite(estimates)]
    if len(finite) < 0.75 * len(estimates):
        return math.inf
    return float(np.var(np.maximum(estimates, np.median(finite) - 4 - 3 * finite.std()), ddof=1))


def log_mean(estimates: Floats) -> tuple[float, float]:
    """Return the log of the mean of likelihoods, from their logs, and its jackknife standard error."""
    count = len(estimates)
    without = np.array([special.logsumexp(np.delete(estimates, at)) for at in range(count)])
    error = math.sqrt((count - 1) * without.var()) if np.isfinite(without).all() else math.inf
    return float(special.logsumexp(estimates) - math.log(count)), error
