"""The likelihood of a stochastic model at given params, and how well the filter did at each observation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...grammar.errors import Diagnostic, RunError, warn
from ...runtime.results.series import Catalogue, Results, Series
from ...runtime.solvers.stochastic import chosen_method
from ..density.problem import InferenceProblem
from .bootstrap import Filtered, ParticleFilter, check_particles, draw_seeds, filter_plan

PARTICLES = 10_000
_MANY_SERIES = 4
_DISAGREEMENT = 4.0  # with filters an eighth the size, at which the whole one's sd is about 1
ESS = "ess"
LOG_LIKELIHOOD = "log_likelihood"
_SERIES = {
    ESS: Series((), "the effective number of particles"),
    LOG_LIKELIHOOD: Series((), "of the values at this time, given those before"),
}


@dataclass(eq=False, repr=False)
class Diagnosed(Results):
    """One filter, at each time that has data. If it collapsed, it ends before that time."""

    particles: int
    seed: int
    collapse: str = ""  # which observation no particle explains

    @property
    def log_likelihood(self) -> float:
        """The log of an unbiased estimate of the likelihood."""
        if self.collapse:
            raise RunError(self.collapse, code="likelihood")
        return float(self[LOG_LIKELIHOOD].sum())


def filter_for(
    problem: InferenceProblem, stochastic: bool | str, keeps_paths: bool = False
) -> ParticleFilter:
    """Return the problem's filter, after any warnings about its initial conditions."""
    setting = problem.setting
    particle_filter = ParticleFilter(setting, problem.binding, chosen_method(stochastic), keeps_paths)
    plan = problem.plans.plan(setting).remembered(
        ("filter", keeps_paths), lambda: filter_plan(setting, keeps_paths)
    )
    particle_filter.plan = plan
    emit(plan.check_starts(plan.program.constants.evaluate(setting.overrides, base=plan.defaults)))
    return particle_filter


def emit(warnings: list[Diagnostic]) -> None:
    """Give each distinct warning once."""
    for warning in dict.fromkeys(warnings):
        warn(warning.message, warning.span, warning.hint, code=warning.code)


def _too_few(
    particle_filter: ParticleFilter, filtered: Filtered, problem: InferenceProblem
) -> list[Diagnostic]:
    """Return a warning if many series are weighed together, and smaller filters give other answers.

    The particles then soon share their ancestors, which the effective number at each time does not show.
    """
    particles = filtered.arrays.particles
    together = len(problem.binding.series) // filtered.arrays.parts
    if together < _MANY_SERIES:
        return []
    seeds = draw_seeds(np.random.default_rng([problem.seed, 1]), 4)
    smaller = particle_filter.run((), seeds, max(2, particles // 8), problem.threads)
    if np.abs(smaller.log_likelihood - filtered.log_likelihood).max() < _DISAGREEMENT:
        return []
    message = (
        f"{particles:,} particles are too few for {together:,} series at once, so the log likelihood is noisy"
    )
    hint = "it is likely too low: use more particles, or fewer strata that meet"
    return [Diagnostic(message, None, hint, "warning", "likelihood")]


def _filter(
    problem: InferenceProblem, particles: int | None, stochastic: bool | str
) -> tuple[Diagnosed, Diagnostic | None]:
    """Run one filter, and return it with its collapse, if it had one. Any other failure is raised."""
    count = check_particles(PARTICLES if particles is None else particles)
    particle_filter = filter_for(problem, stochastic)
    seeds = draw_seeds(np.random.default_rng(problem.seed), 1)
    filtered = particle_filter.run((), seeds, count, problem.threads)
    if filtered.failures:
        raise RunError([filtered.failures[0]])
    tables = particle_filter.tables
    collapse = particle_filter.fault(filtered, 0)
    emit(filtered.warnings)
    if collapse is None:
        emit(particle_filter.near_collapse(filtered, 0) or _too_few(particle_filter, filtered, problem))
    steps = tables.data_steps[filtered.ess[0, tables.data_steps] > 0]
    model = problem.setting.model
    diagnosed = Diagnosed(
        tables.times[steps],
        {ESS: filtered.ess[0, steps], LOG_LIKELIHOOD: filtered.increments[0, steps]},
        Catalogue(model.name, model.title, problem.clock, {}, _SERIES),
        particles=count,
        seed=problem.seed,
        collapse=collapse.message if collapse else "",
    )
    return diagnosed, collapse


def diagnose(
    problem: InferenceProblem, particles: int | None = None, stochastic: bool | str = True
) -> Diagnosed:
    """Run one filter. A collapse is only a warning if data came before it, which help to find its cause."""
    diagnosed, collapse = _filter(problem, particles, stochastic)
    if collapse and not len(diagnosed.time):
        raise RunError([collapse])
    emit([collapse] if collapse else [])
    return diagnosed


def log_likelihood(
    problem: InferenceProblem, particles: int | None = None, stochastic: bool | str = True
) -> float:
    """Return one filter's estimate of the log likelihood."""
    diagnosed, collapse = _filter(problem, particles, stochastic)
    if collapse:
        raise RunError([collapse])
    return diagnosed.log_likelihood
