"""Bayesian inference, the likelihood of data, and the particle filter."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from ..grammar.errors import ModelError
from ..inference.observations.options import DataKeywords, data_options
from .base import ModelBase, Params, Resolved

if TYPE_CHECKING:
    from ..inference.density.problem import InferenceProblem
    from ..results.filter_run import FilterRun
    from ..results.log_density import LogDensity
    from ..results.posterior import Posterior


def _problem(
    resolved: Resolved, data: Any, match: Mapping[str, str] | None, reading: DataKeywords, **options: Any
) -> InferenceProblem:
    """Read the data and bind them to the model, with a warning for whatever looks wrong in them."""
    from ..inference.density.problem import InferenceOptions, build_problem

    plans, values, scenario = resolved
    asked = InferenceOptions(
        match=match, reading=data_options(reading), params=values, scenario=scenario, **options
    )
    problem = build_problem(plans, data, asked)
    problem.dataset.warn()
    return problem


def _check_particles(stochastic: bool | str, particles: int | None) -> None:
    if particles is not None and not stochastic:
        raise ModelError("particles go with a stochastic model", hint="add --stochastic, or stochastic=True")


class InferenceMethods(ModelBase):
    def infer(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        *,
        draws: int = 4000,
        seed: int | None = None,
        until: Any = None,
        start: str | datetime.date | None = None,
        params: Params = None,
        scenario: str | None = None,
        prior: bool = False,
        method: str | None = None,
        stochastic: bool | str = False,
        particles: int | None = None,
        threads: int | None = None,
        cluster: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        time_limit: str | float | datetime.timedelta | None = None,
        **reading: Unpack[DataKeywords],
    ) -> Posterior:
        """Draw each param with a `~`, and each walk, from its posterior given the `observe` lines' data.

        `data` is a file, a DataFrame or a list of them, and `match` names an observation's column where that
        differs. `draws` counts all chains together, and sampling goes on past it until they have converged.
        `params` are held at the values given. Values after `until`, by default the model's end, are held out.
        `start` begins the model's time on a date, and then its end follows the data. `prior` draws from the
        priors alone. `method="laplace"` gives a quick approximation, and `stochastic` asks for particle MCMC.
        The sampler saves its state in the file `checkpoint`, from which the same call goes on, and it stops
        at a `time_limit` such as "10m". The other keywords, such as `where`, say how the data are read.

        >>> posterior = model.infer("ill.csv", seed=1)
        >>> posterior.summary()
        """
        from ..inference.filtering import pmcmc
        from ..inference.sampling.infer import check_method, from_priors, infer
        from ..report.text.progress import progress_bar
        from ..results.posterior import Posterior, announced

        _check_particles(stochastic, particles)
        resolved = self._resolve_held(params, scenario)
        problem = _problem(
            resolved,
            data,
            match,
            reading,
            until=until,
            start=start,
            seed=seed,
            threads=threads,
            draws=draws,
            cluster=cluster,
            method=method,
            checkpoint=checkpoint,
            time_limit=time_limit,
        )
        check_method(problem.options, stochastic, prior)
        if prior and stochastic:
            hint = "leave out one of them, or draw stochastic runs with 'epigen ensemble --stochastic'"
            raise ModelError("draws from the priors alone are not stochastic", hint=hint, code="unsupported")
        if prior:
            return Posterior(from_priors(problem))
        with progress_bar("draws") as progress:
            if stochastic:
                sampled = pmcmc.sample(problem, particles, stochastic, progress)
            else:
                sampled = infer(problem, progress)
        return announced(sampled)

    def log_density(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        *,
        until: Any = None,
        start: str | datetime.date | None = None,
        params: Params = None,
        scenario: str | None = None,
        stochastic: bool | str = False,
        seed: int | None = None,
        threads: int | None = None,
        **reading: Unpack[DataKeywords],
    ) -> LogDensity:
        """Return the log posterior that `infer` draws from, as a function with its gradient.

        The options are those of `infer`. Nothing here is random, so `seed` has no effect.

        >>> density = model.log_density("ill.csv")
        >>> value, gradient = density(density.start)
        """
        from ..results.log_density import LogDensity

        if stochastic:
            hint = "log_likelihood(stochastic=True) gives a particle filter's estimate"
            raise ModelError("a stochastic model's density has no gradient", hint=hint, code="unsupported")
        resolved = self._resolve_held(params, scenario)
        problem = _problem(
            resolved, data, match, reading, until=until, start=start, seed=seed, threads=threads
        )
        return LogDensity(problem)

    def log_likelihood(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        *,
        params: Params = None,
        scenario: str | None = None,
        until: Any = None,
        start: str | datetime.date | None = None,
        stochastic: bool | str = False,
        particles: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        **reading: Unpack[DataKeywords],
    ) -> float:
        """Return the log of the density of the data under the `observe` lines, at the params' values.

        It has every constant and no prior. With `stochastic` it is a particle filter's estimate. The other
        options are those of `infer`.

        >>> model.log_likelihood("ill.csv", params={"beta": 0.5})
        """
        from ..inference.density.problem import log_likelihood
        from ..inference.filtering import likelihood as filtering

        _check_particles(stochastic, particles)
        resolved = self._resolve(params, scenario)
        problem = _problem(
            resolved, data, match, reading, until=until, start=start, seed=seed, threads=threads
        )
        if stochastic:
            return filtering.log_likelihood(problem, particles, stochastic)
        return log_likelihood(problem)

    def filter(
        self,
        data: Any,
        match: Mapping[str, str] | None = None,
        *,
        particles: int = 10_000,
        stochastic: bool | str = True,
        params: Params = None,
        scenario: str | None = None,
        until: Any = None,
        start: Any = None,
        seed: int | None = None,
        threads: int | None = None,
        **reading: Unpack[DataKeywords],
    ) -> FilterRun:
        """Run one particle filter, and return its effective number of particles and log likelihood by time.

        `stochastic` may name the method, "exact" or "leap". The other arguments are those of `infer`. If the
        filter collapses after the first time, it warns, and the result ends before that observation.

        >>> model.filter("ill.csv", particles=2000, seed=1).to_pandas()
        """
        from ..inference.filtering.likelihood import diagnose
        from ..results.filter_run import FilterRun

        _check_particles(stochastic, particles)
        resolved = self._resolve(params, scenario)
        problem = _problem(
            resolved, data, match, reading, until=until, start=start, seed=seed, threads=threads
        )
        return FilterRun(**vars(diagnose(problem, particles, stochastic)))
