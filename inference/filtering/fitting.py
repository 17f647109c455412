"""A stochastic model's maximum likelihood from end to end: starts, iterated filtering, uncertainty."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats
from ...dsl.layers import Estimates, Layers
from ...grammar.errors import Diagnostic, ModelError, listing
from ...runtime.ensemble.cluster import Cluster, connected
from ...runtime.solvers.plan import Plans
from ..density.binding import own_arguments
from ..density.problem import InferenceOptions, InferenceProblem, build_problem
from ..observations.observed import Observed
from ..optimisation.fit import FitOptions, Outcome, fitted, require_enough, set_up
from ..optimisation.free import Free
from ..optimisation.problem import Curves
from ..optimisation.results import Estimate, Fitted
from ..optimisation.uncertainty import NO_EFFECT, NOT_IDENTIFIABLE, ON_BOUND
from .bootstrap import check_particles, draw_seeds
from .curvature import Summit, summit
from .estimator import Estimator, log_mean
from .iterated import ITERATIONS, Start, climb, only_at_start
from .likelihood import filter_for
from .ranges import Ranges

Progress = Callable[[int, int], None]
STARTS = 4
PARTICLES = 1024  # of each climb, unless the likelihood needs more
_VARIANCE = 0.25  # of the log likelihood, where its curvature is measured
_REPLICATES = 16
_MOST_FREE = 40
_REACH = 1.96
_PATH_BYTES = 2**27


class _Climbed(NamedTuple):
    swarm: Floats
    log_likelihood: float


class _Search:
    def __init__(self, estimator: Estimator, ranges: Ranges, seed: int, progress: Progress | None) -> None:
        self.estimator = estimator
        self.ranges = ranges
        self.seed = seed
        self.sequence = np.random.SeedSequence(seed)
        self.rng = np.random.default_rng(self.sequence.spawn(1)[0])
        self.progress = progress

    def starts(self, count: int, particles: int, may_grow: bool) -> tuple[Floats, int]:
        """The best of many points over the ranges, and the particles with which any had a likelihood."""
        ranges = self.ranges
        points = np.vstack([ranges.guess, ranges.points(ranges.free.sample(max(31, 4 * count), self.seed))])
        while True:
            heights = self.estimator(points, self.rng, particles).log_likelihood
            best = [at for at in np.argsort(-heights)[:count] if np.isfinite(heights[at])]
            if best:
                return points[np.resize(best, count)], particles
            if not may_grow or particles >= 16 * PARTICLES:
                raise self.estimator.refuse(points, self.rng, particles)
            particles *= 4

    def climbs(self, points: Floats, particles: int, cluster: Cluster | None) -> list[_Climbed]:
        """The best first."""
        names = [block.name for block in self.ranges.free.blocks for _ in block.places]
        initial = only_at_start(self.estimator.filter.plan, names)
        seeds = self.sequence.spawn(len(points))
        starts = [Start(point, initial, particles, seed) for point, seed in zip(points, seeds, strict=True)]
        if cluster:
            swarms = cluster.map(climb, replace(self.estimator, threads=1), starts)
        else:
            swarms = (climb(self.estimator, start, lambda _: None) for start in starts)
        climbed = []
        for swarm in swarms:
            estimates = self.estimator.replicates(swarm.mean(axis=0), self.rng, particles, 8)
            climbed.append(_Climbed(swarm, log_mean(estimates)[0]))
            if self.progress:
                self.progress(len(climbed), len(starts) + 1)
        return sorted(climbed, key=lambda end: -end.log_likelihood)

    def top(self, swarm: Floats, particles: int) -> Summit:
        root = np.diag((2 * swarm.std(axis=0)).clip(0.02, 0.3))

        def heights(points: Floats) -> Floats:
            return self.estimator(points, self.rng, particles).log_likelihood

        return summit(heights, swarm.mean(axis=0), root, self.rng)


def _estimates(ranges: Ranges, top: Summit) -> tuple[dict[str, Estimate], Floats, list[Diagnostic]]:
    """With their covariance, and the warnings about them."""
    free = ranges.free
    spread = np.sqrt(np.diag(top.covariance))
    shifts = np.array([0 * spread, -_REACH * spread, _REACH * spread, 1e-5 + 0 * spread])
    values, lows, highs, nudged = ranges.values(top.point + shifts)
    derivatives = (nudged - values) / 1e-5
    flatness = (top.flat**2).sum(axis=0)
    at_bound = (flatness > 0.05) & (np.minimum(values - free.least, free.most - values) < 0.02 * free.width)
    remarks = np.select(
        [at_bound, flatness > 0.95, flatness > 0.05], [ON_BOUND, NO_EFFECT, NOT_IDENTIFIABLE], ""
    )
    estimates = {}
    for at, name in enumerate(free.names):
        bounds = float(free.least[at]), float(free.most[at])
        low, high = bounds if remarks[at] else (float(lows[at]), float(highs[at]))
        error = math.inf if remarks[at] else float(spread[at] * derivatives[at])
        estimates[name] = Estimate(name, float(values[at]), error, low, high, bounds, str(remarks[at]))
    complaints = {
        ON_BOUND: ("the best fit has {} on a bound", "it may lie beyond"),
        NO_EFFECT: ("the data say little about {}", "fix that, or use infer with a prior"),
        NOT_IDENTIFIABLE: ("the data can hardly tell {} apart", "fix one, or observe more series"),
    }
    warnings = [
        Diagnostic(
            message.format(listing(np.array(free.names)[remarks == remark])),
            hint=hint,
            code="identifiability",
        )
        for remark, (message, hint) in complaints.items()
        if remark in remarks
    ]
    return estimates, top.covariance * np.outer(derivatives, derivatives), warnings


def _curves(estimator: Estimator, point: Floats, particles: int, rng: Generator) -> Curves:
    """Each observation's mean, averaged over some filtered paths."""
    tracing = replace(estimator, filter=estimator.filter.keeping_paths(True))
    particles = max(64, min(particles, _PATH_BYTES // tracing.filter.bytes_for(1)))
    binding = tracing.filter.binding
    means = []
    for seeds in draw_seeds(rng, 2 * _REPLICATES):
        _, filtered = tracing.filtered(point[None], seeds[None], particles)
        if np.isfinite(filtered.log_likelihood[0]):
            arguments = filtered.arrays.arguments[0]
            means.append(
                np.concatenate(
                    [
                        _mean(group.observation.density, own_arguments(group, arguments))
                        for group in binding.groups
                    ]
                )
            )
    by_cell = np.mean(means, axis=0) if means else np.full(binding.size, np.nan)
    time = np.unique(np.concatenate([series.end for series in binding.series]))
    parts = np.split(by_cell, np.cumsum([len(series.end) for series in binding.series])[:-1])
    curves = {
        series.label: np.interp(time, series.end, part)
        for series, part in zip(binding.series, parts, strict=True)
    }
    return Curves(time, curves, [])


def _mean(density: str, args: list[Floats]) -> Floats:
    if density.endswith("binomial"):
        return args[0] * args[1]
    return np.exp(args[0]) if density == "lognormal" else args[0]


def _question(plans: Plans, data: Any, options: FitOptions, params: Layers, seed: int) -> InferenceProblem:
    if options.loss is not None or options.profile:
        message = f"a stochastic fit takes no {'profile' if options.profile else 'loss'}"
        hint = "it maximises the likelihood of the 'observe' lines; for exact intervals, use infer"
        raise ModelError(message, hint=hint, code="unsupported")
    asked = InferenceOptions(
        match=options.match,
        reading=options.reading,
        until=options.until,
        params=params,
        scenario=options.scenario,
        seed=seed,
        threads=options.threads,
    )
    return build_problem(plans, data, asked)


def fit_stochastic(
    plans: Plans,
    data: Any,
    options: FitOptions,
    progress: Progress | None = None,
    stochastic: Any = True,
    particles: int | None = None,
) -> Fitted:
    given = None if particles is None else check_particles(particles)
    setup = set_up(plans, options)
    problem = _question(plans, data, options, Layers(setup.given, Estimates(setup.inherited)), setup.seed)
    free = Free(problem.setting, setup.items(), setup.given)
    require_enough(problem.dataset, problem.binding.size, len(free))
    if len(free) > _MOST_FREE:
        message = f"a stochastic fit takes at most {_MOST_FREE} free numbers, not {len(free):,}"
        raise ModelError(message, hint="free fewer, or let a walk take their place", code="limit")
    ranges = Ranges(free)
    estimator = Estimator(filter_for(problem, stochastic), ranges, problem.threads)
    search = _Search(estimator, ranges, setup.seed, progress)

    with contextlib.ExitStack() as stack:
        cluster = None
        if options.cluster is not None:
            cluster = stack.enter_context(connected(options.cluster, problem.threads))
        points, count = search.starts(options.starts or STARTS, given or PARTICLES, given is None)
        ends = search.climbs(points, count, cluster)
    swarm = ends[0].swarm
    precise = given or estimator.particles_for(swarm.mean(axis=0), search.rng, count, _VARIANCE)[0]
    if precise > 16 * count:  # then the climbs were too noisy to trust
        swarm = search.climbs(swarm.mean(axis=0)[None], precise // 4, None)[0].swarm
    top = search.top(swarm, precise)
    estimator.warnings = []
    height, error = log_mean(estimator.replicates(top.point, search.rng, precise, _REPLICATES))
    if height == -math.inf:
        raise estimator.refuse(top.point[None], search.rng, precise)

    estimates, covariance, warnings = _estimates(ranges, top)
    if error > 0.5:
        message = f"the log likelihood has a Monte Carlo error of {error:.2g}, so the estimates are rough"
        warnings.append(Diagnostic(message, hint="use more particles, or a wider density", code="likelihood"))
    if height < ends[0].log_likelihood - 2 - 3 * error:
        message = (
            "the likelihood is far from quadratic at its top, so the estimates and their errors are rough"
        )
        warnings.append(Diagnostic(message, hint="use infer --stochastic", code="convergence"))
    notes = [
        f"The log likelihood is {height:.2f}, with a Monte Carlo error of {error:.2g}, from"
        f" {_REPLICATES} filters of {precise:,} particles. Each start had {ITERATIONS} passes of {count:,}."
    ]
    if len(ends) > 1 and ends[1].log_likelihood < ends[0].log_likelihood - 3:
        notes.append("Only one start reached this fit, so more starts may find a better one.")
    dataset = problem.dataset
    outcome = Outcome(
        items=setup.items(),
        estimated=free.params(ranges.of_free(top.point)),
        loss_name="filtering",
        loss=-height,
        estimates=estimates,
        covariance=covariance,
        observed=list(map(Observed.of, dataset.series, dataset.held)),
        curves=_curves(estimator, top.point, precise, search.rng),
        starts=len(ends),
        derivatives="iterated filtering",
        notes=notes,
        warnings=[*warnings, *estimator.warnings],
    )
    result = fitted(setup, dataset, outcome)
    result.loss_error = error
    return result
