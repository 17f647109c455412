"""Inference from end to end: the modes, the draws, and what those predict for the data."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError
from ...runtime.ensemble.cluster import Cluster, connected
from ...runtime.results.memory import available_memory
from ..density.density import LogDensity
from ..density.modes import candidates, find_modes
from ..density.problem import InferenceProblem, refuse_impossible
from .assembling import assemble
from .blas import one_blas_thread
from .cut_off import cut_off
from .multimodality import second_mode
from .record import PRIOR, Sampled
from .sampler import PosteriorSampler
from .stepping import Progress, run_sampler

MOST_UNKNOWNS = 3000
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


def _check_size(problem: InferenceProblem, density: LogDensity) -> int:
    """Return the number of draws, unless the problem is too large."""
    if density.size > MOST_UNKNOWNS:
        message = f"there are {density.size:,} numbers to estimate, and the limit is {MOST_UNKNOWNS:,}"
        raise ModelError(message, hint="give the walks longer steps, or use fewer strata", code="limit")
    return check_draws(problem, 12 * density.size + 3 * problem.binding.size + 30)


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


@one_blas_thread()
def infer(problem: InferenceProblem, progress: Progress | None = None) -> Sampled:
    """Draw from the posterior. It warns of nothing: the result's `problems` say what is wrong."""
    density = problem.log_density()
    priors = density.priors
    draws = _check_size(problem, density)
    searching, sampling, predicting = stream_seeds(problem)
    rng = np.random.default_rng(searching)
    with cluster_for(problem) as cluster:
        modes = find_modes(density, rng)
        if not modes:
            refuse_impossible(
                problem.likelihood(priors.unknowns), priors.values(candidates(density, rng, 16))
            )
        sampler = PosteriorSampler(density, modes, draws, sampling, cluster)
        chains = sampler.result(run_sampler(sampler, draws, progress))

    points = chains.points.reshape(-1, density.size)
    values = priors.values(points)
    problems = [*chains.problems, *second_mode(density, modes, points)]
    problems += cut_off(density, problem.likelihood(priors.unknowns), points)
    values = values.reshape(chains.points.shape)
    pointwise, predictive = _against_data(density, values, np.random.default_rng(predicting))
    return assemble(
        problem,
        priors,
        values,
        pointwise=pointwise,
        predictive=predictive,
        method=chains.method,
        stats=chains.stats,
        problems=problems,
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
