"""Coordinates in which a posterior is close to a standard normal, even where it has a funnel.

Hyperparameters and dispersions come first. Given those, the steps of a walk and the strata of a pooled param
have a normal prior and a nearly normal likelihood, so one basis makes both diagonal. Each coordinate in that
basis is standardised by its conditional mean and sd. Where data are many this is the centred form, and where
they are few the non-centred. The other params follow in the same way. The change of variables is exact:
a poor approximation costs only time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ..density.density import LogDensity, PriorShape
from ..density.scoring import information, noise_terms

GROUP = 4  # chains that always stay together, and share a stream of random numbers
_STEP = 1e-6


def times(rows: Floats, matrix: Floats) -> Floats:
    """The matrix product, group by group, so that a chain's rounding does not depend on which others run."""
    if len(rows) % GROUP or len(rows) > 16 * GROUP:
        return rows @ matrix
    return (rows.reshape(-1, GROUP, rows.shape[1]) @ matrix).reshape(len(rows), -1)


class _Block(NamedTuple):
    """Columns whose prior sds change together. `basis` takes their coordinates to offsets from the centre."""

    columns: Ints
    basis: Floats
    inverse: Floats
    information: Floats  # the likelihood's, in each coordinate, where the prior's is 1
    pull: Floats  # the likelihood's gradient at the centre
    coupling: Floats | None  # how the offsets of earlier blocks change that
    prior_mean: Floats | None  # None where it follows the hyperparameters


class _Step(NamedTuple):
    """What the way back needs of one block."""

    prior_precision: Floats
    prior_mean: Floats
    pull: Floats
    variance: Floats
    sd: Floats
    mean: Floats


def _latent_groups(density: LogDensity, shape: PriorShape) -> list[Ints]:
    priors = density.priors
    groups = []
    for unknowns in (priors.pooled, priors.walks):
        columns = priors.columns_of(unknowns)
        # Only which hyperparameters matter is compared, so that strata of differing sds stay together.
        depends = np.abs(shape.log_sd_change[0][:, columns].T) > 1e-6
        kinds = np.unique(depends, axis=0, return_inverse=True)[1].ravel() if depends.size else 0 * columns
        groups += [columns[kinds == kind] for kind in np.unique(kinds)]
    return groups


class _Dispersion:
    """The share of its information at the centre that the likelihood has, as dispersions change.

    In each one's coordinate x the variance is taken to be 1 - share + share * exp(power * x). That is exact
    for an sd, and has the Poisson floor of a negative binomial.
    """

    @np.errstate(all="ignore")
    def __init__(self, density: LogDensity, centre: Floats, columns: Ints) -> None:
        self.columns = columns
        shifts = np.eye(density.size)[columns]
        args = density.arguments(centre + np.concatenate([np.zeros((1, density.size)), shifts, -shifts]))
        each = information(density.binding, args)[:, ~noise_terms(density.binding)]
        variance = np.exp(np.nan_to_num(np.log(each[0] / each[1:]), posinf=0, neginf=0).mean(axis=1))
        above, below = variance.reshape(2, -1)
        self.power = np.nan_to_num(np.log((above - 1) / (1 - below))).clip(-2, 2)
        self.share = np.nan_to_num((above - 1) / np.expm1(self.power)).clip(0, 1)

    def __call__(self, offsets: Floats) -> tuple[Floats, Floats]:
        """The factor as (run, 1), and the derivative of its log in each column."""
        growing = self.share * np.exp(self.power * offsets[:, self.columns])
        variance = growing + (1 - self.share)
        return 1 / variance.prod(axis=1, keepdims=True), -self.power * growing / variance


class Standardised:
    """The posterior in scaled coordinates about a point."""

    @np.errstate(all="ignore")
    def __init__(self, density: LogDensity, centre: Floats) -> None:
        priors = density.priors
        self.density = density
        self.centre = centre
        self.size = density.size
        near = density.scored(centre[None])
        shape = density.prior_shape(centre[None])
        groups = _latent_groups(density, shape)
        self.hypers = priors.hyper_columns if groups else priors.hyper_columns[:0]
        self.log_sd = shape.log_sd[0]

        moves = np.abs(near.jacobian[0]) > 1e-2
        noise = noise_terms(density.binding)
        free = np.ones(self.size, dtype=bool)
        free[np.concatenate([self.hypers, *groups])] = False
        dispersions = np.flatnonzero(free & moves[:, noise].any(axis=1) & ~moves[:, ~noise].any(axis=1))
        self.dispersion = _Dispersion(density, centre, dispersions)
        free[dispersions] = False
        self.first = np.concatenate([self.hypers, dispersions])

        likelihood = (near.jacobian[0] * near.information[0]) @ near.jacobian[0].T
        # The joint curvature in a hyperparameter says little of its marginal, which the warm-up finds.
        self.first_sd = 1 / np.sqrt(np.diag(likelihood) + shape.curvature[0].clip(max=10))[self.first]
        roots = [priors.differences(centre)[np.ix_(g, g)] * np.exp(-self.log_sd[g, None]) for g in groups]
        prior_means = [shape.mean[0, group] - centre[group] for group in groups]
        if free.any():
            groups.append(np.flatnonzero(free))
            roots.append(np.diag(np.sqrt(shape.curvature[0, free])))
            prior_means.append(shape.gradient[0, free] / shape.curvature[0, free])
        pull = near.jacobian[0] @ near.score[0]
        self.blocks = self._blocks(groups, roots, prior_means, likelihood, pull, free)

    def _blocks(
        self,
        groups: list[Ints],
        roots: list[Floats],
        means: list[Floats],
        precision: Floats,
        pull: Floats,
        free: np.ndarray,
    ) -> list[_Block]:
        """From the last to the first, each block is integrated out of the likelihood of those before it."""
        blocks = []
        precision[self.first] = precision[:, self.first] = 0
        for number, (columns, root, mean) in reversed(
            list(enumerate(zip(groups, roots, means, strict=True)))
        ):
            whitening = np.linalg.inv(root)
            spectrum, rotation = np.linalg.eigh(whitening.T @ precision[np.ix_(columns, columns)] @ whitening)
            spectrum = spectrum.clip(0)
            basis = (whitening @ rotation).T
            inverse = (rotation.T @ root).T
            coupling = precision[:, columns] @ basis.T
            coupling[np.concatenate(groups[number:])] = 0
            own_pull = basis @ pull[columns]
            own_mean = mean @ inverse
            fixed_mean = own_mean if free[columns[0]] else None
            blocks.append(
                _Block(columns, basis, inverse, spectrum, own_pull, coupling if number else None, fixed_mean)
            )
            pull = pull - coupling @ ((own_pull + own_mean) / (spectrum + 1))
            precision = precision - (coupling / (spectrum + 1)) @ coupling.T
        return blocks[::-1]

    def _conditionals(self, offsets: Floats, differenced: bool) -> tuple[Floats, Floats]:
        """Each latent column's prior mean and log sd less the centre's, as (shift, run, column)."""
        if all(block.prior_mean is not None for block in self.blocks):
            return offsets[None], offsets[None]
        count = 1 + len(self.hypers) * differenced
        points = np.repeat((self.centre + offsets)[None], count, axis=0)
        if differenced:
            points[np.arange(1, count), :, self.hypers] += _STEP
        mean, log_sd = self.density.priors.conditionals(points.reshape(-1, self.size))
        return mean.reshape(points.shape) - self.centre, log_sd.reshape(points.shape) - self.log_sd

    @staticmethod
    def _condition(block: _Block, offsets: Floats, factor: Floats, mean: Floats, log_sd: Floats) -> _Step:
        if block.prior_mean is None:
            prior_precision = np.exp(-2 * log_sd[:, block.columns])
            prior_mean = times(mean[:, block.columns], block.inverse)
        else:
            prior_precision = np.ones(1)
            prior_mean = block.prior_mean
        pull = block.pull if block.coupling is None else block.pull - times(offsets, block.coupling)
        variance = 1 / (factor * block.information + prior_precision)
        centre = (factor * pull + prior_precision * prior_mean) * variance
        return _Step(prior_precision, prior_mean, pull, variance, np.sqrt(variance), centre)

    def _first_offsets(self, positions: Floats) -> Floats:
        offsets = np.zeros(positions.shape)
        offsets[:, self.first] = positions[:, self.first] * self.first_sd
        return offsets

    def _fill(
        self, positions: Floats, offsets: Floats, factor: Floats, mean: Floats, log_sd: Floats
    ) -> tuple[Floats, list[_Step]]:
        """Completes the offsets. Gives the log of the Jacobian, up to a constant."""
        log_jacobian = np.zeros(len(positions))
        steps = []
        for block in self.blocks:
            step = self._condition(block, offsets, factor, mean, log_sd)
            offsets[:, block.columns] = times(step.mean + step.sd * positions[:, block.columns], block.basis)
            log_jacobian += np.log(step.sd).sum(axis=1)
            steps.append(step)
        return log_jacobian, steps

    @np.errstate(all="ignore")
    def _placed(self, positions: Floats) -> tuple[Floats, Floats]:
        offsets = self._first_offsets(positions)
        mean, log_sd = self._conditionals(offsets, False)
        log_jacobian, _ = self._fill(positions, offsets, self.dispersion(offsets)[0], mean[0], log_sd[0])
        return self.centre + offsets, log_jacobian

    def points(self, positions: Floats) -> Floats:
        return self._placed(positions)[0]

    @np.errstate(all="ignore")
    def positions(self, points: Floats) -> Floats:
        offsets = points - self.centre
        positions = np.empty(points.shape)
        positions[:, self.first] = offsets[:, self.first] / self.first_sd
        mean, log_sd = self._conditionals(offsets, False)
        for block in self.blocks:
            step = self._condition(block, offsets, self.dispersion(offsets)[0], mean[0], log_sd[0])
            positions[:, block.columns] = (offsets[:, block.columns] @ block.inverse - step.mean) / step.sd
        return positions

    def __call__(self, positions: Floats) -> Floats:
        points, log_jacobian = self._placed(positions)
        with np.errstate(all="ignore"):
            total = self.density(points) + log_jacobian
        return np.where(total < np.inf, total, -np.inf)

    @np.errstate(all="ignore")
    def with_gradient(self, positions: Floats) -> tuple[Floats, Floats]:
        offsets = self._first_offsets(positions)
        mean, log_sd = self._conditionals(offsets, True)
        factor, factor_change = self.dispersion(offsets)
        log_jacobian, steps = self._fill(positions, offsets, factor, mean[0], log_sd[0])
        log_density, in_points = self.density.with_gradient(self.centre + offsets)

        gradient = np.empty(positions.shape)
        in_mean, in_log_sd = np.zeros((2, *positions.shape))
        in_factor = np.zeros(len(positions))
        for block, step in zip(reversed(self.blocks), reversed(steps), strict=True):
            in_own = times(in_points[:, block.columns], block.basis.T)
            in_position = gradient[:, block.columns] = in_own * step.sd
            in_numerator = in_own * step.variance
            in_precision = -in_numerator * step.mean - 0.5 * step.variance * (
                in_position * positions[:, block.columns] + 1
            )
            in_factor += (in_precision * block.information + in_numerator * step.pull).sum(axis=1)
            if block.coupling is not None:
                in_points -= times(in_numerator * factor, block.coupling.T)
            if block.prior_mean is None:
                in_mean[:, block.columns] = times(in_numerator * step.prior_precision, block.inverse.T)
                in_log_sd[:, block.columns] = (
                    -2 * step.prior_precision * (in_precision + in_numerator * step.prior_mean)
                )
        in_points[:, self.dispersion.columns] += in_factor[:, None] * factor * factor_change
        if len(self.hypers):
            changes = (mean[1:] - mean[0]) * in_mean + (log_sd[1:] - log_sd[0]) * in_log_sd
            in_points[:, self.hypers] += changes.sum(axis=2).T / _STEP
        gradient[:, self.first] = in_points[:, self.first] * self.first_sd
        total = log_density + log_jacobian
        return np.where(total < np.inf, total, -np.inf), np.where(np.isfinite(gradient), gradient, 0.0)
