"""Particle MCMC from end to end: a start, the number of particles, a warm-up, and enough draws."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, ModelError
from ...runtime.ensemble.cluster import Cluster, connected
from ...runtime.results.memory import available_memory
from ..density.priors import Priors
from ..density.problem import InferenceProblem
from ..sampling import convergence
from ..sampling.assembling import assemble
from ..sampling.record import Sampled
from .bootstrap import check_particles, draw_seeds
from .chains import Kernel, Leg, State, Target, Travelled, states_at, travel
from .estimator import Estimator, log_variance
from .likelihood import filter_for
from .paths import ARGUMENTS, LEVELS, PathLayout
from .tempering import Population, fitted_normal, temper

Progress = Callable[[int, int], None]
METHOD = "particle MCMC"
CHAINS = 4
MOST_ITERATIONS = 25_000  # of each chain, unless more draws are asked for
# Of the log likelihood. Doucet, Pitt, Deligiannidis and Kohn find about 1 best, in "Efficient
# implementation of Markov chain Monte Carlo when using an unbiased likelihood estimator". It is measured at
# the centre, and is higher away from it.
VARIANCE = 0.7
_TOO_NOISY = 3.0
_LEAST_DRAWS = 1600
_WARM_UP = (60, 100, 160)  # iterations of each chain, for a few params


class _Sampler:
    def __init__(
        self,
        target: Target,
        priors: Priors,
        problem: InferenceProblem,
        cluster: Cluster | None,
        progress: Progress | None,
    ) -> None:
        self.target = target
        self.priors = priors
        self.estimator = target.estimator
        self.cluster = cluster
        self.progress = progress
        self.draws = problem.options.draws
        self.seed = np.random.SeedSequence(problem.seed)
        self.rng = np.random.default_rng(self.seed.spawn(1)[0])
        self.iterations = 0
        self.variance = math.nan
        self.notes: list[Diagnostic] = []

    def tick(self, iterations: int) -> None:
        """The length of the run is not known, so the bar slows as it nears its end."""
        self.iterations += iterations
        if self.progress:
            share = 1 - math.exp(-self.iterations / (2 * max(self.draws, _LEAST_DRAWS)))
            self.progress(min(int(share * self.draws), self.draws - 1), self.draws)

    def _leg(self, start: State, kernel: Kernel, draws: int, thinning: int = 1) -> Travelled:
        leg = Leg(start, kernel, self.seed.spawn(CHAINS), draws, thinning)
        if self.cluster is None:
            parts = [travel(self.target, leg, lambda _: self.tick(CHAINS))]
        else:
            alone = [
                leg._replace(start=start.take(slice(at, at + 1)), seeds=[seed])
                for at, seed in enumerate(leg.seeds)
            ]
            on_worker = self.target._replace(estimator=replace(self.estimator, threads=1))
            parts = []
            for part in self.cluster.map(travel, on_worker, alone):
                parts.append(part)
                self.tick(draws * thinning)
        self.notes = [note for part in parts for note in part.notes]
        return Travelled(
            trace=State(*map(np.concatenate, zip(*(part.trace for part in parts), strict=True))),
            proposed=np.concatenate([part.proposed for part in parts]),
            accepted=np.concatenate([part.accepted for part in parts]),
            notes=self.notes,
        )

    def _start(self, candidates: Floats, particles: int) -> State:
        """Some of the candidates, with a likelihood at this number of particles."""
        states = []
        for point in self.rng.permutation(candidates)[: 25 * CHAINS]:
            state = states_at(self.target, point[None], draw_seeds(self.rng, 1), particles)
            if np.isfinite(state.log_density[0]):
                states.append(state)
            if len(states) == CHAINS:
                return State(*map(np.concatenate, zip(*states, strict=True)))
        raise self.estimator.refuse(candidates, self.rng, particles)

    def _particles(self, points: Floats, tried: int, given: int | None) -> int:
        centre = _central(points)
        if given:
            self.variance = log_variance(self.estimator.replicates(centre, self.rng, given))
            return given
        particles, self.variance = self.estimator.particles_for(centre, self.rng, tried, VARIANCE)
        return particles

    def warm_up(self, population: Population, kernel: Kernel, given: int | None) -> tuple[State, Kernel]:
        """The proposal learns from all chains, and the particles are counted where those have gone."""
        size = population.points.shape[1]
        points = population.points
        state = None
        for window, iterations in enumerate(_WARM_UP):
            if window < 2:
                particles = self._particles(points, kernel.particles, given)
                kernel = kernel._replace(particles=particles)
                state = self._start(points, particles)
            assert state
            travelled = self._leg(state, kernel, iterations * math.ceil(size / 3))
            state = _last(travelled.trace)
            visited = travelled.trace.point.reshape(-1, size)
            points = np.concatenate([points[len(points) // 2 :], visited])
            kernel = _adapted(kernel, travelled, points)
        assert state
        return state, kernel

    def sample(self, state: State, kernel: Kernel) -> tuple[State, list[Diagnostic], float]:
        """The draws, what is wrong with them, and the share of proposals that were taken."""
        priors = self.priors
        least = math.ceil(max(self.draws, _LEAST_DRAWS) / CHAINS)
        limit = max(MOST_ITERATIONS, 4 * least)
        thinning = 1
        travelled = self._leg(state, kernel, least)
        trace = travelled.trace
        while True:
            length = trace.point.shape[1]
            values = priors.values(trace.point.reshape(-1, priors.size)).reshape(trace.point.shape)
            mixing = convergence.mixing_of(values)
            problems = convergence.shortfalls(priors.labels, values, mixing)
            hopeless = length * thinning >= limit // 4 and not (
                mixing.r_hat.max() < 1.2 and mixing.ess.min() > 40
            )
            if not problems or hopeless or length * thinning >= limit:
                return trace, problems, float(travelled.accepted.sum() / travelled.proposed.sum())
            if length >= 2 * least:
                trace = State(*(array[:, length % 2 + 1 :: 2] for array in trace))
                thinning *= 2
            travelled = self._leg(_last(trace), kernel, math.ceil(least / 2), thinning)
            trace = State(
                *(np.concatenate(pair, axis=1) for pair in zip(trace, travelled.trace, strict=True))
            )


def _central(points: Floats) -> Floats:
    """The point nearest their median, which unlike that is known to have a likelihood."""
    standard = (points - np.median(points, axis=0)) / (points.std(axis=0) + 1e-12)
    return np.asarray(points[(standard**2).sum(axis=1).argmin()])


def _last(trace: State) -> State:
    return State(*(array[:, -1] for array in trace))


def _adapted(kernel: Kernel, travelled: Travelled, points: Floats) -> Kernel:
    """Each kind of proposal gets a share that follows how far it moves the chains."""
    by_walk, by_draw = (travelled.accepted.sum(axis=0) + 0.5) / (travelled.proposed.sum(axis=0) + 2)
    walked = by_walk * kernel.scale**2
    return Kernel(
        shape=fitted_normal(points, kernel.shape),
        scale=kernel.scale * float(np.clip(by_walk / 0.17, 0.3, 2)) ** 0.5,
        independent_share=float(np.clip(2 * by_draw / (2 * by_draw + 0.5 * walked), 0.1, 0.8)),
        particles=kernel.particles,
    )


def _check_draws(draws: Any, path_size: int) -> None:
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ModelError(f"draws must be a whole number above 0, not {draws!r:.60}", code="bad-value")
    size = 8 * 5 * max(int(draws), _LEAST_DRAWS) * path_size
    if size > 1e8 and size > available_memory():
        message = (
            f"the paths of {draws:,} draws would take about {size / 1e9:,.0f} GB, which is more than is free"
        )
        raise ModelError(message, hint="ask for fewer draws, or use fewer strata", code="limit")


def _problems(sampler: _Sampler, shortfalls: list[Diagnostic], particles: int) -> list[Diagnostic]:
    problems = list(shortfalls)
    if shortfalls and not sampler.variance < _TOO_NOISY:
        noise = (
            f"has a variance of {sampler.variance:.3g}"
            if sampler.variance < math.inf
            else "is often minus infinity"
        )
        message = f"with {particles:,} particles the log likelihood {noise}, so the chains stick"
        problems.append(
            convergence.problem(message, "use more particles, or a wider density for the observations")
        )
    for note in dict.fromkeys(sampler.notes):
        if note.severity != "warning":
            message = f"params at which the model fails were left out of the posterior: {note.message}"
            note = Diagnostic(message, note.span, "give priors that exclude them", "warning", note.code)
        if not any(note.span == known.span and note.code == known.code for known in problems):
            problems.append(note)
    return problems


def sample(
    problem: InferenceProblem,
    particles: int | None = None,
    stochastic: Any = True,
    progress: Progress | None = None,
) -> Sampled:
    """The result's `problems` say what is wrong with it."""
    given = None if particles is None else check_particles(particles)
    binding = problem.binding
    priors = Priors(problem.setting, binding.end, walks=False)
    if not priors.size:
        hint = "give it a prior, as in: param beta = 0.3 ~ lognormal(log(0.3), 0.5)"
        raise ModelError("no param is left to estimate", hint=hint, code="distribution")
    with_walks = Priors(problem.setting, binding.end)
    keeping = filter_for(problem, stochastic, keeps_paths=True)
    _check_draws(problem.options.draws, keeping.request.cells + 6 * binding.size)
    layout = PathLayout(keeping, with_walks)
    target = Target(Estimator(keeping, priors, problem.threads), layout)

    with contextlib.ExitStack() as stack:
        cluster = None
        if problem.options.cluster is not None:
            cluster = stack.enter_context(connected(problem.options.cluster, problem.threads))
        sampler = _Sampler(target, priors, problem, cluster, progress)
        searching = Estimator(keeping.keeping_paths(False), priors, problem.threads)
        population, shape = temper(searching, priors, sampler.rng, given, lambda: sampler.tick(100))
        first_kernel = Kernel(shape, 2 / math.sqrt(priors.size), 0.5, population.particles)
        state, kernel = sampler.warm_up(population, first_kernel, given)
        target.estimator.failures = []
        target.estimator.warnings = []
        trace, shortfalls, acceptance = sampler.sample(state, kernel)

    shape_of_draws = trace.log_density.shape
    paths = layout.unpack(trace.path)
    params = priors.values(trace.point.reshape(-1, priors.size)).reshape(trace.point.shape)
    arguments = np.moveaxis(paths.pop(ARGUMENTS).reshape(-1, 3, binding.size), 1, 0)
    return assemble(
        problem,
        with_walks,
        np.concatenate([params, paths.pop(LEVELS)], axis=2),
        pointwise=binding.log_density(arguments).reshape(*shape_of_draws, -1),
        predictive=binding.draw(sampler.rng, arguments).reshape(*shape_of_draws, -1),
        method=f"{METHOD}, with {kernel.particles:,} particles",
        stats={"lp": trace.log_density},
        problems=_problems(sampler, shortfalls, kernel.particles),
        filtered=paths,
        attrs={
            "stochastic": keeping.method,
            "particles": kernel.particles,
            "log_likelihood_variance": min(sampler.variance, 1e300),
            "acceptance_rate": acceptance,
            **layout.attrs(),
        },
    )
