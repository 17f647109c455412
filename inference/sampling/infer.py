"""Inference from end to end: the modes, the draws, and what those predict for the data."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError
from ...runtime.ensemble.cluster import Cluster, connected
from ...runtime.results.memory import available_memory
from ..density.arrow import ArrowFactor
from ..density.compiled import loses_counts
from ..density.confounding import ridge_of_draws
from ..density.density import LogDensity
from ..density.doubts import binomial_walls
from ..density.modes import Mode, candidates, find_modes
from ..density.problem import InferenceOptions, InferenceProblem, refuse_impossible
from . import laplace
from .assembling import assemble
from .blas import one_blas_thread
from .cut_off import cut_off
from .long_runs import LongRun, Progress
from .multimodality import second_mode
from .record import PRIOR, Sampled
from .sampler import STATE_CLASSES, PosteriorSampler

MOST_COUPLED = 3000  # unknowns that dense algebra can take, at a cost that grows as their cube
_CELLS = 200_000  # of draws and data at a time


def check_draws(problem: InferenceProblem, numbers_each: int, least: int = 1) -> int:
    """Return the number of draws asked for, if it is valid and there is memory for so many numbers each."""
    draws = problem.options.draws
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise ModelError(f"draws must be a whole number above 0, not {draws!r:.60}", code="bad-value")
    size = 8 * max(int(draws), least) * numbers_each
    if size > 1e8 and size > available_memory():
        message = f"{draws:,} draws would take about {size / 1e9:,.0f} GB, which is more memory than is free"
        raise ModelError(message, hint="ask for fewer draws, or use fewer strata", code="limit")
    return int(draws)


def stream_seeds(problem: InferenceProblem) -> list[int]:
    """Return unrelated seeds for the search, the sampler and the predictions."""
    return list(np.random.SeedSequence(problem.seed).generate_state(3, np.uint64).tolist())


def cluster_for(problem: InferenceProblem) -> contextlib.AbstractContextManager[Cluster | None]:
    """Connect to the cluster that was asked for, if any was."""
    cluster = problem.options.cluster
    return contextlib.nullcontext() if cluster is None else connected(cluster, problem.threads)


def check_method(options: InferenceOptions, stochastic: bool | str = False, prior: bool = False) -> None:
    """Refuse a method that does not exist, and options that do not go with the one that was asked for."""
    if options.method not in (None, "laplace"):
        hint = (
            'the only one to name is "laplace"; for exact or leap, give --stochastic, or stochastic="exact"'
        )
        raise ModelError(
            f"there is no method of inference {options.method!r:.60}", hint=hint, code="bad-value"
        )
    if options.method and (stochastic or prior):
        other = "a stochastic model" if stochastic else "draws from the priors alone"
        raise ModelError(
            f"the Laplace approximation is not for {other}", hint="leave out one of them", code="unsupported"
        )
    for name, value in (("checkpoint", options.checkpoint), ("time limit", options.time_limit)):
        if value is not None and (options.method or prior):
            what = "draws from the priors alone" if prior else "the Laplace approximation"
            raise ModelError(
                f"a {name} is for a sampler, and not for {what}", hint="leave it out", code="unsupported"
            )


def _check_size(problem: InferenceProblem, density: LogDensity) -> int:
    """Return the number of draws, unless the problem is too large."""
    coupled = density.strata.partition.slots
    if coupled > MOST_COUPLED:
        message = f"there are {coupled:,} numbers to estimate together, and the limit is {MOST_COUPLED:,}"
        hint = "give the walks longer steps, or use fewer strata; strata that never meet count only once"
        raise ModelError(message, hint=hint, code="limit")
    copies = 3 if problem.options.method else 6  # of the draws, of which a sampler may keep twice as many
    return check_draws(problem, copies * (density.size + problem.binding.size) + 30)


def _against_data(density: LogDensity, values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the log likelihood and a predicted value, each for every draw and value of the data."""
    binding = density.binding
    flat = values.reshape(-1, density.size)
    pointwise, predictive = np.empty((2, len(flat), binding.size))
    step = max(_CELLS // binding.size, 64)
    for first in range(0, len(flat), step):
        args = density.likelihood.arguments(flat[first : first + step])
        pointwise[first : first + step] = binding.log_density(args)
        predictive[first : first + step] = binding.draw(rng, args)
    shape = (*values.shape[:2], -1)
    return pointwise.reshape(shape), predictive.reshape(shape)


def _search(
    problem: InferenceProblem, density: LogDensity, rng: np.random.Generator
) -> tuple[LogDensity, list[Mode]]:
    """Return the density to sample, with its solver tuned, and its modes. Raise an error if there is none."""
    priors = density.priors
    density.likelihood.loosen()
    modes = find_modes(density, rng)
    at_best = priors.values((modes[0].point if modes else priors.guess)[None])[0]
    if loses_counts(density.likelihood, at_best):
        return _search(problem, LogDensity(priors, problem.likelihood(priors.unknowns)), rng)
    if not modes:
        refuse_impossible(problem.likelihood(priors.unknowns), priors.values(candidates(density, rng, 16)))
    near = (
        modes[0].point
        + ArrowFactor(modes[0].precision).coloured(rng.standard_normal((1, 32, density.size)))[0]
    )
    density.likelihood.tune(priors.values(near[np.argsort(-density(near))[:16]]))
    return density, modes


@one_blas_thread()
def infer(problem: InferenceProblem, progress: Progress | None = None) -> Sampled:
    """Draw from the posterior. It warns of nothing: the result's `problems` say what is wrong."""
    check_method(problem.options)
    run = LongRun(problem, "the sampler of a deterministic model", STATE_CLASSES, progress)
    problem = run.problem
    run.show(0, "compiling the model")
    density = problem.log_density()
    priors = density.priors
    count = _check_size(problem, density)
    searching, sampling, predicting = stream_seeds(problem)
    if problem.options.method:
        laplace.refuse_unsuitable(density)
    with cluster_for(problem) as cluster:
        run.show(0, "searching for the mode")
        density, modes = _search(problem, density, np.random.default_rng(searching))
        if problem.options.method:
            draws = laplace.approximate(
                density, modes[0].point, count, np.random.default_rng(sampling), run.show
            )
        else:
            sampler = PosteriorSampler(density, modes, count, sampling, cluster)
            draws = sampler.result(run.last_state(sampler))

    run.show(1, "predicting the data")
    points = draws.points.reshape(-1, density.size)
    problems, notes = run.explained(draws.problems)
    problems += second_mode(density, modes, points)
    problems += cut_off(density, problem.likelihood(priors.unknowns), points)
    values = draws.points
    for chain in values:  # in place, since the draws are most of the memory
        chain[:] = priors.values(chain)
    problems += binomial_walls(
        problem, priors, np.median(values[:, :: math.ceil(values.shape[1] / 50)], axis=(0, 1))
    )
    problems += ridge_of_draws(problem, priors, values)
    pointwise, predictive = _against_data(density, values, np.random.default_rng(predicting))
    return assemble(
        problem,
        priors,
        values,
        pointwise=pointwise,
        predictive=predictive,
        method=draws.method,
        stats=draws.stats,
        problems=problems,
        notes=notes,
        attrs={"gradient": "adjoint" if density.has_gradient else "differences"},
    )


def from_priors(problem: InferenceProblem) -> Sampled:
    """Draw from the priors alone, with what those draws predict for the rows of the data."""
    density = problem.log_density()
    each = math.ceil(max(_check_size(problem, density), 16) / 4)
    rng = np.random.default_rng(problem.seed)
    values = density.priors.values(density.priors.draw(rng, 4 * each)).reshape(4, each, -1)
    pointwise, predictive = _against_data(density, values, rng)
    sampled = assemble(
        problem, density.priors, values, pointwise=pointwise, predictive=predictive, method=PRIOR
    )
    sampled.prior = sampled.draws
    failed = np.isnan(predictive).any(axis=2).mean()
    if failed:
        sampled.notes.append(
            f"For {failed:.1%} of these draws the model could not be run, or a density was not valid."
        )
    return sampled
