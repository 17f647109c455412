"""The log posterior density of a batch of points, with its gradient and its curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from .arrow import Partition, Sensitivity
from .likelihood import Likelihood
from .priors import Priors
from .scoring import Scored, differenced, scored
from .strata import strata_of

_STEP = 1e-3
LEAST_CURVATURE = 0.05  # far in a tail a prior is flat, and a step there must still be finite


class PriorShape(NamedTuple):
    """The log prior near some points, as (run, ...)."""

    hypers: Ints  # the columns of the hyperparameters that may move
    log_density: Floats
    gradient: Floats
    curvature: Floats  # in each param's own coordinate
    mean: Floats  # those of `Priors.conditionals`
    log_sd: Floats
    mean_change: Floats  # (run, hyperparameter, column)
    log_sd_change: Floats


class LogDensity:
    """The log posterior of points that are (run, coordinate). Where there is no density, it is -inf."""

    def __init__(self, priors: Priors, likelihood: Likelihood) -> None:
        self.priors = priors
        self.likelihood = likelihood
        self.binding = likelihood.binding
        self.size = priors.size
        self.has_gradient = likelihood.has_gradient  # or else it takes a run for each slot
        self.strata = strata_of(priors, self.binding, likelihood.plans.plan(likelihood.setting).model)

    def __call__(self, points: Floats) -> Floats:
        values, log_prior = self.priors.evaluate(points)
        return log_prior + self.likelihood(values)

    @np.errstate(all="ignore")
    def with_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        prior = self.priors.linearised(points)
        if self.has_gradient:
            log_likelihood, in_values = self.likelihood.with_gradient(prior.values)
            gradient = self.priors.pull_back(prior, in_values)
        else:
            near, sensitivity = self.sensitivity(points, self.strata.partition)
            log_likelihood = near.pointwise.sum(axis=1)
            gradient = sensitivity.pull(self.strata.gather(near.score[:, None]))[:, 0]
        gradient += prior.gradient
        return prior.log_density + log_likelihood, np.where(np.isfinite(gradient), gradient, 0.0)

    def arguments(self, points: Floats) -> Floats:
        """Return the arguments of each cell's density, as (argument, run, cell)."""
        return self.likelihood.arguments(self.priors.values(points))

    def sensitivity(self, points: Floats, partition: Partition) -> tuple[Scored, Sensitivity]:
        """Return the scores at some points and the Jacobian of their terms, by a run for each slot."""
        args, jacobian = differenced(self.binding, self.arguments, points, partition.directions(self.size))
        return scored(self.binding, args), Sensitivity(partition, self.strata.gather(jacobian), self.size)

    @np.errstate(all="ignore")
    def prior_shape(self, points: Floats, hypers: Ints) -> PriorShape:
        """Return the prior near some points. Of the hyperparameters, only `hypers` may move."""
        priors = self.priors
        runs = len(points)
        others = np.arange(self.size) < priors.param_size
        others[priors.hyper_columns] = False
        directions: list[Floats] = [
            np.zeros((1, self.size)),
            others[None].astype(float),
            (np.arange(self.size) == hypers[:, None]).astype(float),
        ]
        shifts = _STEP * np.concatenate(directions)
        shifted = (shifts[:, None] + points).reshape(-1, self.size)
        prior = priors.linearised(shifted, hypers)
        gradients = prior.gradient.reshape(len(shifts), runs, -1)
        curvature = (gradients[0] - gradients[1]) / _STEP
        curvature[:, hypers] = (
            gradients[0, :, hypers] - gradients[np.arange(2, len(shifts)), :, hypers]
        ).T / _STEP
        mean, log_sd = (part.reshape(gradients.shape) for part in priors.conditionals(shifted))
        return PriorShape(
            hypers=hypers,
            log_density=prior.log_density[:runs],
            gradient=np.nan_to_num(gradients[0], posinf=0, neginf=0),
            curvature=np.nan_to_num(curvature, posinf=0).clip(LEAST_CURVATURE),
            mean=mean[0],
            log_sd=log_sd[0],
            mean_change=np.nan_to_num((mean[2:] - mean[0]) / _STEP).transpose(1, 0, 2),
            log_sd_change=np.nan_to_num((log_sd[2:] - log_sd[0]) / _STEP).transpose(1, 0, 2),
        )
