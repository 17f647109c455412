"""Inference for a stochastic model from end to end: the draws, their paths, and what is wrong with them."""

from __future__ import annotations

import math

import numpy as np

from ...grammar.errors import Diagnostic, ModelError
from ...runtime.solvers.stochastic import chosen_method
from ..density.priors import Priors
from ..density.problem import InferenceProblem
from ..sampling import convergence
from ..sampling.assembling import assemble
from ..sampling.chains import LEAST_DRAWS, stacked
from ..sampling.infer import check_draws, cluster_for, stream_seeds
from ..sampling.long_runs import LongRun, Progress
from ..sampling.record import Sampled
from .bootstrap import check_particles
from .estimator import Estimator
from .likelihood import filter_for
from .metropolis import distinct_notes
from .particle_sampler import STATE_CLASSES, ParticleSampler, ParticleState
from .paths import ARGUMENTS, LEVELS

METHOD = "particle MCMC"
_TOO_NOISY = 3.0  # a variance of the log likelihood at which chains stick


def _problems(state: ParticleState) -> list[Diagnostic]:
    """Return the failures to converge, their likely cause, and what the filters warned of."""
    problems = list(state.problems or [])
    if problems and not state.variance < _TOO_NOISY:
        finite = state.variance < math.inf
        noise = f"has a variance of {state.variance:.3g}" if finite else "is often minus infinity"
        message = (
            f"with {state.proposal.particles:,} particles the log likelihood {noise}, so the chains stick"
        )
        hint = "use more particles, or a wider density for the observations"
        problems.append(convergence.problem(message, hint))
    for note in distinct_notes([note for notes in state.chains.notes for note in notes]):
        if note.severity != "warning":
            message = f"params at which the model fails were left out of the posterior: {note.message}"
            note = Diagnostic(message, note.span, "give priors that exclude them", "warning", note.code)
        problems.append(note)
    return problems


def sample(
    problem: InferenceProblem,
    particles: int | None = None,
    stochastic: bool | str = True,
    progress: Progress | None = None,
) -> Sampled:
    """Draw from the posterior by particle MCMC. It warns of nothing: the result's `problems` do that."""
    given = None if particles is None else check_particles(particles)
    run = LongRun(problem, f"{METHOD}, {chosen_method(stochastic)}, {given}", STATE_CLASSES, progress)
    problem = run.problem
    binding = problem.binding
    priors = Priors(problem.setting, binding.end, walks=False)
    if not priors.size:
        hint = "give it a prior, as in: param beta = 0.3 ~ lognormal(log(0.3), 0.5)"
        raise ModelError("no param is left to estimate", hint=hint, code="distribution")
    with_walks = Priors(problem.setting, binding.end)
    particle_filter = filter_for(problem, stochastic, keeps_paths=True)
    draws = check_draws(problem, 5 * (particle_filter.request.cells + 6 * binding.size), LEAST_DRAWS)
    estimator = Estimator(particle_filter, priors, problem.threads)
    _, sampling, predicting = stream_seeds(problem)
    with cluster_for(problem) as cluster:
        sampler = ParticleSampler(
            estimator, priors, with_walks, draws=draws, particles=given, seed=sampling, cluster=cluster
        )
        state = run.last_state(sampler)

    assert isinstance(state, ParticleState)
    trace = stacked(state.trace.draws)
    shape = (*trace.log_density.shape, -1)
    paths = sampler.layout.unpack(trace.path)
    del paths[LEVELS]
    arguments = np.moveaxis(paths.pop(ARGUMENTS).reshape(-1, 3, binding.size), 1, 0)
    problems, notes = run.explained(_problems(state))
    return assemble(
        problem,
        with_walks,
        sampler.values(trace),
        pointwise=binding.log_density(arguments).reshape(shape),
        predictive=binding.draw(np.random.default_rng(predicting), arguments).reshape(shape),
        method=f"{METHOD}, with {state.proposal.particles:,} particles",
        stats={"lp": trace.log_density},
        problems=problems,
        notes=notes,
        filtered=paths,
        attrs={
            "stochastic": particle_filter.method,
            "particles": state.proposal.particles,
            "log_likelihood_variance": min(state.variance, 1e300),  # JSON has no infinity
            "acceptance_rate": float(state.chains.accepted.sum() / state.chains.proposed.sum()),
            **sampler.layout.attrs(),
        },
    )
