"""The result of `Model.log_density`."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..dsl.ir.arrays import Floats
from ..grammar.errors import ModelError, listing
from ..inference.density.modes import candidates
from ..inference.density.problem import InferenceProblem, refuse_impossible

_CANDIDATES = 256  # starts that are tried where the model's own values cannot explain the data


class LogDensity:
    """The compiled log posterior and its gradient, on an unconstrained scale, for any other sampler.

    A point has one number for each of `names`, and every point is allowed. `start` is one with a finite
    density. The density includes the Jacobian of the change of scale, and `params` undoes that change.

    >>> density = model.log_density("ill.csv")
    >>> value, gradient = density(density.start)
    >>> density.names, gradient.shape
    (['beta'], (1,))
    """

    def __init__(self, problem: InferenceProblem) -> None:
        self._problem = problem
        self._density = problem.log_density()
        self._lock = threading.Lock()  # a sampler may call from several threads, and the buffers are shared
        self.names: list[str] = list(self._density.priors.labels)
        self.start: Floats = self._finite_point()

    def _finite_point(self) -> Floats:
        priors = self._density.priors
        if np.isfinite(self._density(priors.guess[None])[0]):
            return priors.guess.copy()
        points = candidates(self._density, np.random.default_rng(0), _CANDIDATES)
        values = np.nan_to_num(self._density(points), nan=-np.inf, neginf=-np.inf)
        if values.max() == -np.inf:
            refuse_impossible(self._problem.likelihood(priors.unknowns), priors.values(points))
        return np.array(points[values.argmax()])

    def _points(self, x: ArrayLike) -> Floats:
        try:
            points = np.array(x, dtype=float)
        except (TypeError, ValueError):
            points = np.empty(())
        if points.shape[-1:] != (len(self.names),):
            message = f"a point has one number for each of {listing(self.names)}, and this is {x!r:.60}"
            raise ModelError(message, hint="in a batch, the last axis counts those numbers", code="shape")
        return points

    def __call__(self, x: ArrayLike) -> tuple[Any, Floats]:
        """Return the log density and its gradient, at one point or at each of a batch (..., name).

        Where the model cannot be run or cannot explain the data, they are -inf and zeros.
        """
        points = self._points(x)
        flat = points.reshape(-1, len(self.names))
        values, gradients = np.full(len(flat), -np.inf), np.zeros(flat.shape)
        usable = np.isfinite(flat).all(axis=1)
        if usable.any():
            with self._lock:
                values[usable], gradients[usable] = self._density.with_gradient(flat[usable])
        undefined = ~np.isfinite(values)
        values[undefined], gradients[undefined] = -np.inf, 0
        value = float(values[0]) if points.ndim == 1 else values.reshape(points.shape[:-1])
        return value, gradients.reshape(points.shape)

    def params(self, x: ArrayLike) -> dict[str, Any]:
        """Return the values of the params and walks at a point, as every method's `params` takes them.

        For a batch of points, each value has the batch's axes in front.

        >>> density = model.log_density("ill.csv")
        >>> model.simulate(params=density.params(density.start))
        """
        points = self._points(x)
        priors = self._density.priors
        with self._lock:
            arrays = priors.by_key(priors.values(points.reshape(-1, len(self.names))))
        shaped = {key: array.reshape(points.shape[:-1] + array.shape[1:]) for key, array in arrays.items()}
        return {key: array.copy() if array.ndim else float(array) for key, array in shaped.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return LogDensity, (self._problem,)  # for a sampler's other processes, and not for keeping

    def __repr__(self) -> str:
        return f"<log density of {self._problem.plans.model.name}: {listing(self.names)}>"
