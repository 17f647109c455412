"""The fit of a stochastic model to its `observe` lines, by iterated filtering from a few starts."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import Diagnostic, ModelError, listing
from ...runtime.ensemble.cluster import Cluster
from ..density.problem import InferenceProblem
from ..density.space import ParameterSpace
from ..density.transforms import Unbounded
from ..filtering.bootstrap import check_particles, draw_seeds
from ..filtering.estimator import Estimator, log_mean
from ..filtering.likelihood import filter_for
from ..observations.observed import Observed
from .iterated_filtering import ITERATIONS, Start, iterate, only_at_start
from .local_regression import NoisyMaximum, noisy_maximum
from .losses import FILTERING
from .predictors import Curves, mean_curves
from .profile import profiles, too_narrow
from .strategy import FitOptions, Outcome, Progress
from .uncertainty import Curvature

_STARTS = 4
_PARTICLES = 1024  # of each pass, unless the likelihood needs more
_VARIANCE = 0.25  # of a filter's log likelihood, where the curvature is measured
_REPLICATES = 16
_MOST_FREE = 40
_MOST_PROFILED = 6  # free numbers; past that, a profile costs many times the fit, and must be asked for
_PATH_BYTES = 2**27


class _Search:
    """The stages of the search. They share one stream of random numbers, and a number of particles."""

    def __init__(self, estimator: Estimator, coordinates: Unbounded, seed: int, particles: int) -> None:
        self.estimator = estimator
        self.coordinates = coordinates
        self.particles = particles
        self.seed = seed
        self.sequence = np.random.SeedSequence(seed)
        self.rng = np.random.default_rng(self.sequence.spawn(1)[0])

    def log_likelihoods(self, points: Floats) -> Floats:
        """Return the estimate of one filter at each point."""
        return self.estimator(points, self.rng, self.particles).log_likelihood

    def starts(self, count: int, may_grow: bool) -> Floats:
        """Return the best of many points over the ranges, with more particles if none has a likelihood."""
        space = self.coordinates.space
        points = self.coordinates.points(
            np.vstack([space.defaults, space.sample(max(31, 4 * count), self.seed)])
        )
        while True:
            logs = self.log_likelihoods(points)
            if best := [at for at in np.argsort(-logs)[:count] if np.isfinite(logs[at])]:
                return points[np.resize(best, count)]
            if not may_grow or self.particles >= 16 * _PARTICLES:
                raise self.estimator.refuse(points, self.rng, self.particles)
            self.particles *= 4

    def swarms(
        self, points: Floats, cluster: Cluster | None, progress: Progress
    ) -> list[tuple[float, Floats]]:
        """Iterate from each point, and return each last swarm after its log likelihood, the best first."""
        names = [param.holder for param in self.coordinates.space.params for _ in param.places]
        initial = only_at_start(self.estimator.filter.plan, names)
        starts = [Start(point, initial, self.particles, *self.sequence.spawn(1)) for point in points]
        local = (iterate(self.estimator, start) for start in starts)
        ends = []
        for swarm in cluster.map(iterate, replace(self.estimator, threads=1), starts) if cluster else local:
            ends.append((log_mean(self.log_likelihoods(np.tile(swarm.mean(axis=0), (8, 1))))[0], swarm))
            if progress:
                progress(len(ends), len(starts) + 1)
        return sorted(ends, key=lambda end: -end[0])

    def refit(self, top: NoisyMaximum, starts: Floats, columns: Ints) -> tuple[Floats, Floats]:
        """Return the best point near each start with one column pinned, and its negative log likelihood."""
        points = starts.copy()
        costs = np.empty(len(starts))
        for at, (point, column) in enumerate(zip(points, columns, strict=True)):
            others = np.arange(len(point)) != column
            if not others.any():
                costs[at] = -self.log_likelihoods(np.tile(point, (_REPLICATES, 1))).mean()
                continue

            def pinned(rows: Floats, value: float = point[column], column: int = column) -> Floats:
                return self.log_likelihoods(np.insert(rows, column, value, axis=1))

            spectrum, axes = np.linalg.eigh(np.linalg.inv(top.covariance)[np.ix_(others, others)])
            best = noisy_maximum(
                pinned, point[others], axes / np.sqrt(spectrum.clip(1)), (0.3, 0.4), self.rng
            )
            point[others] = best.point
            costs[at] = -best.log_likelihood
        return points, costs

    def curves(self, point: Floats) -> Curves:
        """Return each observation's mean, averaged over some filtered paths."""
        tracing = replace(self.estimator, filter=self.estimator.filter.keeping_paths(True))
        particles = max(64, min(self.particles, _PATH_BYTES // tracing.filter.bytes_for(1)))
        binding = tracing.filter.binding
        paths = []
        for seeds in draw_seeds(self.rng, 2 * _REPLICATES):
            _, filtered = tracing.filtered(point[None], seeds[None], particles)
            if np.isfinite(filtered.log_likelihood[0]):
                paths.append(filtered.arrays.arguments[0].copy())
        args = np.stack(paths, axis=1) if paths else np.full((3, 1, binding.size), np.nan)
        return mean_curves(
            binding, args, np.unique(np.concatenate([series.end for series in binding.series]))
        )


def _curvature(coordinates: Unbounded, top: NoisyMaximum) -> Curvature:
    """Return the curvature at the maximum. A direction in which the likelihood is flat has no error."""
    least, most, width, _ = coordinates.space.ranges
    values = coordinates.values(top.point)
    flatness = np.sum(top.flat**2, axis=0)  # the share of each coordinate that lies in the flat directions
    on_bound = (flatness > 0.05) * (1.0 * (most - values < 0.02 * width) - (values - least < 0.02 * width))
    no_effect = (flatness > 0.95) & (on_bound == 0)
    involved = (flatness > 0.05) & ~no_effect
    return Curvature(
        point=top.point,
        cost=-top.log_likelihood,
        covariance=top.covariance,
        inflation=np.ones(len(values)),
        on_bound=on_bound,
        no_effect=no_effect,
        confounded=np.outer(involved & (on_bound == 0), involved & (on_bound == 0)) | np.diag(involved),
        critical_value=1.96,
    )


def fit_by_filtering(
    problem: InferenceProblem,
    space: ParameterSpace,
    options: FitOptions,
    cluster: Cluster | None,
    progress: Progress,
) -> Outcome:
    """Return the maximum likelihood fit of a stochastic model. Its particles carry any walks."""
    given = None if options.particles is None else check_particles(options.particles)
    if space.size > _MOST_FREE:
        message = f"a stochastic fit takes at most {_MOST_FREE} free numbers, not {space.size:,}"
        raise ModelError(message, hint="free fewer, or let a walk take their place", code="limit")
    coordinates = Unbounded(space)
    estimator = Estimator(filter_for(problem, options.stochastic), coordinates, problem.threads)
    search = _Search(estimator, coordinates, problem.seed, given or _PARTICLES)
    ends = search.swarms(search.starts(options.starts or _STARTS, given is None), cluster, progress)
    reached, swarm = ends[0]
    in_passes = search.particles
    precise = given or estimator.particles_for(swarm.mean(axis=0), search.rng, in_passes, _VARIANCE)[0]
    if precise > 16 * in_passes:  # then the passes were too noisy to trust
        search.particles = precise // 4
        ((_, swarm),) = search.swarms(swarm.mean(axis=0)[None], None, None)
    search.particles = precise
    root = np.diag((2 * swarm.std(axis=0)).clip(0.02, 0.3))
    top = noisy_maximum(search.log_likelihoods, swarm.mean(axis=0), root, (1, 1, 1, 1, 1, 3), search.rng)
    estimator.warnings = []
    log_likelihood, error = log_mean(estimator.replicates(top.point, search.rng, precise, _REPLICATES))
    if log_likelihood == -math.inf:
        raise estimator.refuse(top.point[None], search.rng, precise)

    warnings = list(estimator.warnings)
    if error > 0.5:
        message = f"the log likelihood has a Monte Carlo error of {error:.2g}, so the estimates are rough"
        warnings.append(Diagnostic(message, hint="use more particles, or a wider density", code="likelihood"))
    if log_likelihood < reached - 2 - 3 * error:
        message = "the likelihood is far from quadratic at its maximum, so the estimates are rough"
        warnings.append(Diagnostic(message, hint="use infer --stochastic", code="convergence"))

    # A ridge bends, and a quadratic through noisy filters cannot follow it far.
    local = _curvature(coordinates, top)
    refit = partial(search.refit, top)
    narrow = [] if options.profile else too_narrow(refit, coordinates, local)
    by_profile = options.profile or (space.size <= _MOST_PROFILED and bool(narrow or len(top.flat)))
    if narrow:
        message = f"the likelihood falls slowly in {listing(narrow)}, so the standard errors are too small"
        hint = "the intervals come from the profile" if by_profile else "ask for the profile (--profile)"
        warnings.append(Diagnostic(message, hint=hint, code="identifiability"))
    note = (
        f"The log likelihood is {log_likelihood:.2f}, with a Monte Carlo error of {error:.2g}, from"
        f" {_REPLICATES} filters of {precise:,} particles. Each start had"
        f" {ITERATIONS} passes of {in_passes:,}."
    )
    return Outcome(
        coordinates=coordinates,
        curvature=local,
        profiles=profiles(refit, coordinates, local, first_step=0.5) if by_profile else {},
        loss_name=FILTERING,
        loss=-log_likelihood,
        observed=list(map(Observed.of, problem.dataset.series, problem.dataset.held)),
        curves=search.curves(top.point),
        starts=len(ends),
        votes=sum(end > reached - 3 for end, _ in ends),
        derivatives="iterated filtering",
        notes=[note],
        warnings=warnings,
        loss_error=error,
    )
