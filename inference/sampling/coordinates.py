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
from ..density.arrow import Arrow
from ..density.density import LogDensity, PriorShape
from ..density.expansion import dispersion_columns, prior_residuals
from ..density.scoring import information, noise_terms

GROUP = 4  # chains that always stay together, on whichever worker
_STEP = 1e-6  # of a forward difference in a hyperparameter


def times(rows: Floats, blocks: Floats) -> Floats:
    """Multiply rows by a block-diagonal matrix, given as (block, row, column).

    Chains are multiplied group by group, so that their rounding does not depend on which others run.
    """
    together = GROUP if len(rows) % GROUP == 0 and len(rows) <= 16 * GROUP else len(rows)
    parts = rows.reshape(-1, together, *blocks.shape[:2]).swapaxes(1, 2)
    return np.asarray((parts @ blocks).swapaxes(1, 2).reshape(len(rows), -1))


class _Block(NamedTuple):
    """Columns whose prior sds change together. Each matrix has a part for each stratum, or just one."""

    columns: Ints
    basis: Floats  # takes the block's coordinates to offsets from the centre
    inverse: Floats
    information: Floats  # the likelihood's, in each coordinate, where the prior's is 1
    pull: Floats  # the likelihood's gradient at the centre
    couplings: list[tuple[Ints, Floats]]  # columns of earlier blocks, and how their offsets change that
    prior_mean: Floats | None  # None where it follows the hyperparameters


class _Normal(NamedTuple):
    """The conditional distribution of one block's coordinates, with the parts that its gradient needs."""

    prior_precision: Floats
    prior_mean: Floats
    pull: Floats
    variance: Floats
    sd: Floats
    mean: Floats


def _slot_groups(density: LogDensity, shape: PriorShape, columns: Ints) -> list[Ints]:
    """Sort the slots of columns that are (stratum, slot) into blocks: pooled params, walks, and the rest."""
    priors = density.priors
    kinds = np.full(density.size, 2)
    kinds[priors.columns_of(priors.pooled)] = 0
    kinds[priors.param_size :] = 1
    # Only which hyperparameters matter is compared, so that strata of differing sds stay together.
    depends = (np.abs(shape.log_sd_change[0][:, columns]) > 1e-6).any(axis=1)
    groups = np.unique(np.vstack([kinds[columns[0]], depends]), axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


class _Elimination:
    """Makes the blocks from the last to the first, and integrates each out of the likelihood of the earlier.

    Each stratum's own columns come after the shared ones, so no two strata are ever coupled.
    """

    def __init__(self, density: LogDensity, centre: Floats, shape: PriorShape) -> None:
        priors = density.priors
        self.density = density
        self.shape = shape
        self.latent = priors.columns_of([*priors.pooled, *priors.walks])
        self.prior_means = shape.gradient[0] / shape.curvature[0]
        self.prior_means[self.latent] = (shape.mean[0] - centre)[self.latent]

    def blocks(self, likelihood: Arrow, pull: Floats, prior: tuple[Floats, Floats]) -> list[_Block]:
        """Return the blocks in order, given the likelihood's curvature and gradient and `prior_residuals`."""
        shared, own = likelihood.partition
        first = len(shared)
        border = likelihood.border[0]
        precision = np.block(
            [[np.zeros((len(own), first, first)), border.mT], [border, likelihood.blocks[0]]]
        )
        pulls = np.hstack([np.zeros((len(own), first)), pull[own]])
        later = self._eliminated(shared, own, precision, pulls, prior[0][0, :, first:].mT)
        corner = likelihood.corner + precision[:, :first, :first].sum(axis=0)
        pulls = pull[None, shared] + pulls[:, :first].sum(axis=0)
        return self._eliminated(shared[:0], shared[None], corner, pulls, prior[1].mT) + later

    def _eliminated(
        self, before: Ints, columns: Ints, precision: Floats, pulls: Floats, roots: Floats
    ) -> list[_Block]:
        """Return the blocks of columns that are (stratum, slot), and update `precision` and `pulls`.

        Those two are over the columns `before` and then the slots. `roots` whiten the slots' prior.
        """
        first = len(before)
        groups = _slot_groups(self.density, self.shape, columns) if columns.size else []
        blocks = []
        while groups:
            slots = groups.pop()
            root = roots[:, slots[:, None], slots]
            whitening = np.linalg.inv(root)
            of_slots = precision[:, :, first + slots]
            spectrum, rotation = np.linalg.eigh(whitening.mT @ of_slots[:, first + slots] @ whitening)
            spectrum = spectrum.clip(0)
            basis = (whitening @ rotation).mT
            inverse = root.mT @ rotation
            coupling = of_slots @ basis.mT
            pull = (basis @ pulls[:, first + slots, None])[..., 0]
            mean = (self.prior_means[columns[:, None, slots]] @ inverse)[:, 0]
            pulls -= (coupling @ ((pull + mean) / (spectrum + 1))[..., None])[..., 0]
            precision -= (coupling / (spectrum[:, None] + 1)) @ coupling.mT

            couplings = []
            if first:
                couplings.append((before, coupling[:, :first].swapaxes(0, 1).reshape(1, first, -1)))
            if groups:
                earlier = np.concatenate(groups)
                couplings.append((columns[:, earlier].ravel(), coupling[:, first + earlier].copy()))
            fixed_mean = None if columns[0, slots[0]] in self.latent else mean.ravel()
            flat = columns[:, slots].ravel()
            blocks.append(_Block(flat, basis, inverse, spectrum.ravel(), pull.ravel(), couplings, fixed_mean))
        return blocks[::-1]


class _Dispersion:
    """The share of its information at the centre that the likelihood has, as dispersions change.

    In each one's coordinate x the variance is taken to be 1 - share + share * exp(power * x). That is exact
    for an sd, and has the Poisson floor of a negative binomial.
    """

    @np.errstate(all="ignore")
    def __init__(self, density: LogDensity, centre: Floats, columns: Ints) -> None:
        self.columns = columns
        shifts = (np.arange(density.size) == columns[:, None]).astype(float)
        args = density.arguments(centre + np.concatenate([np.zeros((1, density.size)), shifts, -shifts]))
        each = information(density.binding, args)[:, ~noise_terms(density.binding)]
        variance = np.exp(np.nan_to_num(np.log(each[0] / each[1:]), posinf=0, neginf=0).mean(axis=1))
        above, below = variance.reshape(2, -1)
        self.power = np.nan_to_num(np.log((above - 1) / (1 - below))).clip(-2, 2)
        self.share = np.nan_to_num((above - 1) / np.expm1(self.power)).clip(0, 1)

    def __call__(self, offsets: Floats) -> tuple[Floats, Floats]:
        """Return the factor as (run, 1), and the derivative of its log in each column."""
        growing = self.share * np.exp(self.power * offsets[:, self.columns])
        variance = growing + (1 - self.share)
        return 1 / variance.prod(axis=1, keepdims=True), -self.power * growing / variance


class Standardised:
    """The log posterior as a function of *positions*, which are standardised about a centre."""

    @np.errstate(all="ignore")
    def __init__(self, density: LogDensity, centre: Floats) -> None:
        self.density = density
        self.centre = centre
        self.size = density.size
        self.hypers = density.priors.hyper_columns
        whole = density.strata.partition
        shape = density.prior_shape(centre[None], self.hypers)
        self.log_sd = shape.log_sd[0]
        near, sensitivity = density.sensitivity(centre[None], whole)
        latent = density.priors.columns_of(density.priors.pooled)
        dispersions = np.intersect1d(dispersion_columns(density, sensitivity), whole.shared)
        dispersions = np.setdiff1d(dispersions, [*self.hypers, *latent])
        self.dispersion = _Dispersion(density, centre, dispersions)
        self.first = np.concatenate([self.hypers, dispersions])

        weighted = sensitivity.jacobian * np.sqrt(density.strata.gather(near.information[:, None]))
        first_slots = np.searchsorted(whole.shared, self.first)
        # The joint curvature in a hyperparameter says little of its marginal, which the warm-up finds.
        curvature = (weighted[0][:, first_slots] ** 2).sum(axis=(0, 2)) + shape.curvature[0, self.first].clip(
            max=10
        )
        self.first_sd = 1 / np.sqrt(curvature)
        rest = whole.without(self.first)
        no_others = np.empty((1, len(rest.shared), 0))
        likelihood = Arrow.of_squares(rest, np.delete(weighted, first_slots, axis=2), no_others)
        pull = sensitivity.pull(density.strata.gather(near.score[:, None]))[0, 0]
        prior = prior_residuals(density, rest, centre[None], shape)
        self.blocks = _Elimination(density, centre, shape).blocks(likelihood, pull, prior)

    def _prior_normals(self, offsets: Floats, differenced: bool) -> tuple[Floats, Floats]:
        """Return each latent column's prior mean and log sd less the centre's, as (shift, run, column)."""
        if all(block.prior_mean is not None for block in self.blocks):
            return offsets[None], offsets[None]
        count = 1 + len(self.hypers) * differenced
        points = np.repeat((self.centre + offsets)[None], count, axis=0)
        if differenced:
            points[np.arange(1, count), :, self.hypers] += _STEP
        mean, log_sd = self.density.priors.conditionals(points.reshape(-1, self.size))
        return mean.reshape(points.shape) - self.centre, log_sd.reshape(points.shape) - self.log_sd

    @staticmethod
    def _condition(block: _Block, offsets: Floats, factor: Floats, mean: Floats, log_sd: Floats) -> _Normal:
        """Return the normal approximation to a block's posterior, given its prior's mean and sd."""
        if block.prior_mean is None:
            prior_precision = np.exp(-2 * log_sd[:, block.columns])
            prior_mean = times(mean[:, block.columns], block.inverse)
        else:
            prior_precision = np.ones(1)
            prior_mean = block.prior_mean
        pull = block.pull
        for columns, coupling in block.couplings:
            pull = pull - times(offsets[:, columns], coupling)
        variance = 1 / (factor * block.information + prior_precision)
        centre = (factor * pull + prior_precision * prior_mean) * variance
        return _Normal(prior_precision, prior_mean, pull, variance, np.sqrt(variance), centre)

    def _first_offsets(self, positions: Floats) -> Floats:
        offsets = np.zeros(positions.shape)
        offsets[:, self.first] = positions[:, self.first] * self.first_sd
        return offsets

    def _fill(
        self, positions: Floats, offsets: Floats, factor: Floats, mean: Floats, log_sd: Floats
    ) -> tuple[Floats, list[_Normal]]:
        """Complete the offsets, block by block. Return the log of the Jacobian, up to a constant."""
        log_jacobian = np.zeros(len(positions))
        normals = []
        for block in self.blocks:
            normal = self._condition(block, offsets, factor, mean, log_sd)
            offsets[:, block.columns] = times(
                normal.mean + normal.sd * positions[:, block.columns], block.basis
            )
            log_jacobian += np.log(normal.sd).sum(axis=1)
            normals.append(normal)
        return log_jacobian, normals

    @np.errstate(all="ignore")
    def _transformed(self, positions: Floats) -> tuple[Floats, Floats]:
        offsets = self._first_offsets(positions)
        mean, log_sd = self._prior_normals(offsets, False)
        log_jacobian, _ = self._fill(positions, offsets, self.dispersion(offsets)[0], mean[0], log_sd[0])
        return self.centre + offsets, log_jacobian

    def points(self, positions: Floats) -> Floats:
        return self._transformed(positions)[0]

    @np.errstate(all="ignore")
    def positions(self, points: Floats) -> Floats:
        offsets = points - self.centre
        positions = np.empty(points.shape)
        positions[:, self.first] = offsets[:, self.first] / self.first_sd
        mean, log_sd = self._prior_normals(offsets, False)
        for block in self.blocks:
            normal = self._condition(block, offsets, self.dispersion(offsets)[0], mean[0], log_sd[0])
            positions[:, block.columns] = (
                times(offsets[:, block.columns], block.inverse) - normal.mean
            ) / normal.sd
        return positions

    def __call__(self, positions: Floats) -> Floats:
        points, log_jacobian = self._transformed(positions)
        with np.errstate(all="ignore"):
            total = self.density(points) + log_jacobian
        return np.where(total < np.inf, total, -np.inf)

    @np.errstate(all="ignore")
    def with_gradient(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the log density and its gradient. Each `in_x` below is the derivative with respect to x."""
        offsets = self._first_offsets(positions)
        mean, log_sd = self._prior_normals(offsets, True)
        factor, factor_change = self.dispersion(offsets)
        log_jacobian, normals = self._fill(positions, offsets, factor, mean[0], log_sd[0])
        log_density, in_points = self.density.with_gradient(self.centre + offsets)

        gradient = np.empty(positions.shape)
        in_mean, in_log_sd = np.zeros((2, *positions.shape))
        in_factor = np.zeros(len(positions))
        for block, normal in zip(reversed(self.blocks), reversed(normals), strict=True):
            in_own = times(in_points[:, block.columns], block.basis.mT)
            in_position = gradient[:, block.columns] = in_own * normal.sd
            in_numerator = in_own * normal.variance
            in_precision = -in_numerator * normal.mean - 0.5 * normal.variance * (
                in_position * positions[:, block.columns] + 1
            )
            in_factor += (in_precision * block.information + in_numerator * normal.pull).sum(axis=1)
            for columns, coupling in block.couplings:
                in_points[:, columns] -= times(in_numerator * factor, coupling.mT)
            if block.prior_mean is None:
                in_mean[:, block.columns] = times(in_numerator * normal.prior_precision, block.inverse.mT)
                in_log_sd[:, block.columns] = (
                    -2 * normal.prior_precision * (in_precision + in_numerator * normal.prior_mean)
                )
        in_points[:, self.dispersion.columns] += in_factor[:, None] * factor * factor_change
        if len(self.hypers):
            changes = (mean[1:] - mean[0]) * in_mean + (log_sd[1:] - log_sd[0]) * in_log_sd
            in_points[:, self.hypers] += changes.sum(axis=2).T / _STEP
        gradient[:, self.first] = in_points[:, self.first] * self.first_sd
        total = log_density + log_jacobian
        return np.where(total < np.inf, total, -np.inf), np.where(np.isfinite(gradient), gradient, 0.0)
