"""Coordinates that follow a thin, curved ridge, as where the data fix a product of params and not each one.

The first coordinates move along the directions that the data leave loose. From there, Gauss-Newton steps in
the stiff directions go back to the predictions of the mode, and the other coordinates are offsets from that
point, in units of its curvature. The change of variables is exact, wherever those steps end.
"""

from __future__ import annotations

import numpy as np

from ...dsl.ir.arrays import Floats
from ..density.density import LogDensity
from ..density.modes import Mode
from ..density.scoring import linked, noise_terms, scored

_STIFF = 25.0  # a precision, in coordinates that are logs, logits or the priors' own sds
_STEP = 1e-4  # of a forward difference
_LONGEST_STEP = 1.0
_ITERATIONS = 15
_SETTLED = 0.1  # the square of a step, in sds across the ridge


class Ridge:
    """The log posterior as a function of positions along and across a ridge."""

    def __init__(self, density: LogDensity, mode: Mode) -> None:
        self.density = density
        self.size = density.size
        self.centre = mode.point
        spectrum, directions = np.linalg.eigh(mode.precision.corner[0])
        loose = spectrum < _STIFF
        self.along = (directions[:, loose] / np.sqrt(spectrum[loose].clip(0.1))).T
        self.across = directions[:, ~loose].T
        near = scored(density.binding, density.arguments(mode.point[None]))
        self.weights = np.sqrt(near.information[0]) * ~noise_terms(density.binding)
        self.predictions = linked(density.binding, near.args)[0]

    @property
    def exists(self) -> bool:
        return bool(len(self.along) and len(self.across))

    def _quadratic(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and precision, across the ridge, of the misfit to the mode's predictions."""
        shifts = _STEP * np.concatenate([np.zeros((1, self.size)), self.across])
        args = self.density.arguments((points[:, None] + shifts).reshape(-1, self.size))
        misses = (linked(self.density.binding, args) - self.predictions) * self.weights
        misses = (
            np.where(np.isfinite(misses), misses, 0).clip(-1e12, 1e12).reshape(len(points), len(shifts), -1)
        )
        jacobian = (misses[:, 1:] - misses[:, :1]) / _STEP
        precision = jacobian @ jacobian.transpose(0, 2, 1)
        precision += np.eye(len(self.across)) * (
            1 + 1e-12 * np.abs(precision).max(axis=(1, 2), keepdims=True)
        )
        return (jacobian * misses[:, :1]).sum(axis=2), precision

    @np.errstate(all="ignore")
    def _transformed(self, positions: Floats) -> tuple[Floats, Floats]:
        """Return the points at some positions, and the log of the Jacobian."""
        loose, stiff = np.split(positions, [len(self.along)], axis=1)
        points = self.centre + loose @ self.along
        precision = np.empty((len(points), len(self.across), len(self.across)))
        moving = np.arange(len(points))
        for _ in range(_ITERATIONS):
            gradient, precision[moving] = self._quadratic(points[moving])
            steps = np.linalg.solve(precision[moving], -gradient[..., None])[..., 0]
            length = np.linalg.norm(steps, axis=1, keepdims=True)
            points[moving] += steps / np.maximum(length / _LONGEST_STEP, 1) @ self.across
            moving = moving[-(steps * gradient).sum(axis=1) > _SETTLED]
            if not len(moving):
                break
        root = np.linalg.cholesky(precision).transpose(0, 2, 1)
        points += np.linalg.solve(root, stiff[..., None])[..., 0] @ self.across
        return points, -np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)

    def points(self, positions: Floats) -> Floats:
        return self._transformed(positions)[0]

    def __call__(self, positions: Floats) -> Floats:
        points, log_jacobian = self._transformed(positions)
        return self.density(points) + log_jacobian
