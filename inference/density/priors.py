"""The joint prior over a parameter space.

*Values* hold each unknown number in its own units, and *points* hold the same on the whole real line. Both
come in batches, as (run, column). A *hyperparameter* is a param on which another's prior depends.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import CircleError, definitions, followers, names_in, needed
from ...dsl.ir.distributions import DISTRIBUTIONS, LOG_ROOT_TWO_PI, Frozen, is_valid
from ...dsl.ir.expr import Expr, Ref
from ...dsl.ir.model import Model
from ...dsl.lowering.walks import innovations
from ...dsl.lowering.walks import levels as walk_levels
from ...dsl.setting import Setting, Source
from ...grammar.errors import ModelError
from .space import ParameterSpace
from .transforms import Transform
from .unknowns import Unknown, open_params, set_parts, unknown_params, unknown_walks

_STEP = 1e-7  # of a forward difference: about the root of a double's precision


class Linearised(NamedTuple):
    """The prior at some points, with the derivatives that carry a gradient from values to points."""

    values: Floats
    log_density: Floats
    gradient: Floats
    derivative: Floats  # of each value in its own coordinate
    hyper_derivative: Floats | None  # (column, hyperparameter, run), where bounds depend on other params


def _parents_first(model: Model, names: list[str]) -> list[str]:
    """Return the params in an order in which each follows those that its prior depends on."""

    def parents(name: str) -> list[str]:
        prior = model.quantities[name].prior
        return [used for used in definitions(model, names_in(prior.args if prior else ())) if used in names]

    try:
        return needed(names, parents)
    except CircleError as circle:
        prior = model.quantities[circle.names[0]].prior
        path = " -> ".join([*circle.names, circle.names[0]])
        raise ModelError(
            "a prior depends on itself", prior and prior.span, path, code="distribution"
        ) from None


class _Scope:
    """The values that priors' arguments read, as the hyperparameters are given theirs in turn."""

    def __init__(self, priors: Priors) -> None:
        self.priors = priors
        self.evaluator = Evaluator(priors.setting.model.dims, priors.fixed_values)
        self.overrides: list[Override] = []
        self.is_stale = False  # whether the definitions that follow the hyperparameters are out of date

    def give(self, unknown: Unknown, values: Floats) -> None:
        """Record the values of a param, if other priors depend on it."""
        priors = self.priors
        if unknown.name not in priors.hyper_names:
            return
        self.evaluator.values[unknown.holder] = unknown.whole(values)
        if priors.indirect:
            self.overrides.append(Override(unknown.name, (), unknown.whole(values)))
            self.is_stale = True

    def args(self, unknown: Unknown) -> list[Any]:
        """Return the arguments of a prior, each as (element or 1, run or 1). A walk's are by stratum."""
        return [
            self.argument(unknown, arg) if fixed is None else fixed
            for arg, fixed in zip(unknown.args, self.priors.fixed_args[unknown.name], strict=True)
        ]

    def argument(self, unknown: Unknown, arg: Expr) -> Any:
        """Evaluate one argument of a prior for the unknown elements."""
        if self.is_stale:
            overrides = self.priors.setting.adding(Source.VARIED, self.overrides).overrides
            self.evaluator = self.priors.constants.evaluate(overrides, self.priors.read)
            self.is_stale = False
        if isinstance(arg, Ref) and not arg.subs:
            return np.asarray(self.evaluator.values[arg.name])[None]
        if not arg.free:
            return self.evaluator.over(arg)[None]
        value = self.evaluator.over(arg, unknown.indices)
        places = unknown.places[:: unknown.steps] // unknown.steps if unknown.walk else unknown.places
        return value.reshape(-1, value.shape[-1])[places]

    def frozen(self, unknown: Unknown) -> Frozen:
        """Return a param's prior, given the hyperparameters so far."""
        fixed = self.priors.fixed_priors.get(unknown.name)
        return fixed or Frozen(self.priors.distribution_of(unknown), self.args(unknown))


class Priors(ParameterSpace):
    """The space of every param with a `~` that is not set, and of every walk, with its prior density."""

    @np.errstate(all="ignore")
    def __init__(self, setting: Setting, end: float, walks: bool = True) -> None:
        """`end` is the last time that matters. Without `walks`, their levels are left out."""
        model = setting.model
        params = unknown_params(setting, _parents_first(model, open_params(setting)), set_parts(setting))
        super().__init__(setting, params, unknown_walks(setting, end, params) if walks else ())

        holders = {param.holder for param in self.params}
        self.read = {name for unknown in self.unknowns for arg in unknown.args for name in arg.names}
        self.constants = Constants(model)
        self.fixed_values = self.constants.evaluate(setting.overrides, self.read).values
        moving = followers(model, holders)
        on_the_way = {*self.read, *definitions(model, self.read, holders.__contains__)} & moving
        self.indirect = not on_the_way <= holders
        reached = on_the_way.union(*(model.quantities[name].expr.names for name in on_the_way - holders))
        self.hyper_names = {param.name for param in self.params if param.holder in reached}
        self.hyper_columns = self.columns_of([p for p in self.params if p.name in self.hyper_names])

        scope = _Scope(self)
        self.fixed_args = {
            unknown.name: [
                None if arg.names & moving else scope.argument(unknown, arg) for arg in unknown.args
            ]
            for unknown in self.unknowns
        }
        self.fixed_priors: dict[str, Frozen] = {}
        self.transforms: dict[str, Transform] = {}
        self.pooled: list[Unknown] = []  # whose prior depends on other params, and none on them
        self.guess = np.zeros(self.size)
        for param in self.params:
            self._add(param, scope)
        self._bounds_move = any(map(self._has_moving_bounds, self.params))
        for walk in self.walks:
            if not (scope.args(walk)[0] > 0).all():
                hint = "give it a value above 0, and if it has a prior, one such as normal(0, 0.2, low=0)"
                raise ModelError("the sd of a walk must be above 0", walk.span, hint, code="distribution")

    def _add(self, param: Unknown, scope: _Scope) -> None:
        """Check a param's prior, and choose its transform and its first point."""
        args = scope.args(param)
        prior = Frozen(self.distribution_of(param), args)
        if not (np.all(is_valid(prior.distribution, args)) and np.isfinite(prior.constant).all()):
            rule = DISTRIBUTIONS[prior.distribution].rule
            hint = f"{prior.distribution} needs {rule}, and some chance between low and high"
            raise ModelError(
                f"the prior of '{param.name}' is not valid", param.span, hint, code="distribution"
            )
        value = param.held.reshape(-1, 1)[param.places]
        for at in np.flatnonzero(~((prior.low <= value) & (value <= prior.high)))[:1]:
            label = self.labels[param.columns][at]
            message = f"the prior of {label} excludes its value, {value[at, 0]:.6g}"
            raise ModelError(message, param.span, "change the value or the prior", code="distribution")
        if any(np.isfinite(bound).any() != np.isfinite(bound).all() for bound in (prior.low, prior.high)):
            message = "a prior's bound must be finite for all strata or for none"
            raise ModelError(message, param.span, code="distribution")

        depends = any(fixed is None for fixed in self.fixed_args[param.name])
        if not depends:
            self.fixed_priors[param.name] = prior
        elif param.name not in self.hyper_names:
            self.pooled.append(param)
        transform = self.transforms[param.name] = Transform.for_prior(prior, depends)
        point = transform.point(value, prior)
        point = np.where(np.isfinite(point), point, transform.point(prior.ppf(0.5), prior))
        self.guess[param.columns] = point[:, 0]
        scope.give(param, transform.value(point, prior)[0])

    def _has_moving_bounds(self, param: Unknown) -> bool:
        distribution = self.distribution_of(param)
        first_bound = 0 if distribution.endswith("uniform") else DISTRIBUTIONS[distribution].arity
        return any(fixed is None for fixed in self.fixed_args[param.name][first_bound:])

    def distribution_of(self, param: Unknown) -> str:
        """Return the name of the distribution in a param's prior."""
        prior = self.setting.model.quantities[param.name].prior
        assert prior
        return prior.distribution

    def columns_of(self, unknowns: list[Unknown]) -> Ints:
        """Return the columns that these unknowns take up."""
        columns = [np.arange(unknown.columns.start, unknown.columns.stop) for unknown in unknowns]
        return np.concatenate([np.empty(0, dtype=np.int64), *columns])

    def _params(self, points: Floats, scope: _Scope) -> tuple[Floats, Floats]:
        """Return the values and each param's term of the log density, for points as (column, run)."""
        values = points.copy()
        terms = np.empty((self.param_size, points.shape[1]))
        for param in self.params:
            prior = scope.frozen(param)
            value, log_derivative = self.transforms[param.name].value(points[param.columns], prior)
            values[param.columns] = value
            terms[param.columns] = prior.logpdf(value) + log_derivative
            scope.give(param, value)
        return values, terms

    @staticmethod
    def _walk(walk: Unknown, levels: Floats, scope: _Scope) -> tuple[Floats, Floats]:
        """Return the log density of a walk's levels, given as (column, run), and its gradient."""
        scale, momentum, decay = scope.args(walk)
        sd = scale[:, None]
        standard = innovations(levels.reshape(-1, walk.steps, levels.shape[1]), momentum, decay) / sd
        terms = -0.5 * standard**2 - (np.log(sd) + LOG_ROOT_TWO_PI)
        gradient = innovations((-standard / sd)[:, ::-1], momentum, decay)[:, ::-1]
        return terms.sum(axis=(0, 1)), gradient.reshape(levels.shape)

    @np.errstate(all="ignore")
    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values at these points, and their log density with the Jacobian of the transforms."""
        scope = _Scope(self)
        values, terms = self._params(np.ascontiguousarray(points.T), scope)
        total = terms.sum(axis=0) + sum(
            self._walk(walk, values[walk.columns], scope)[0] for walk in self.walks
        )
        return np.ascontiguousarray(values.T), np.where(total < np.inf, total, -np.inf)

    def values(self, points: Floats) -> Floats:
        """Return the values at these points."""
        values = points.copy()
        with np.errstate(all="ignore"):
            values[:, : self.param_size] = self._params(points.T[: self.param_size].copy(), _Scope(self))[0].T
        return values

    def log_density(self, points: Floats) -> Floats:
        """Return the log prior density of these points."""
        return self.evaluate(points)[1]

    @np.errstate(all="ignore")
    def linearised(self, points: Floats, hypers: Ints | None = None) -> Linearised:
        """Return the prior at these points with its gradient, by forward differences.

        Given the hyperparameters, each other param has a term of its own, so one shift serves them all.
        Each hyperparameter needs a shift of its own, which `hypers` may limit to some of them.
        """
        runs = len(points)
        hypers = self.hyper_columns if hypers is None else hypers
        size = self.param_size
        shifted = np.repeat(points.T[:, None], 2 + len(hypers), axis=1)
        shifted[:size, 1] += _STEP
        shifted[self.hyper_columns, 1] = shifted[self.hyper_columns, 0]
        shifted[hypers, np.arange(2, 2 + len(hypers))] += _STEP
        scope = _Scope(self)
        values, terms = self._params(shifted.reshape(self.size, -1), scope)

        totals = terms.sum(axis=0)
        gradient = np.empty((self.size, runs))
        gradient[:size] = (terms[:, runs : 2 * runs] - terms[:, :runs]) / _STEP
        for walk in self.walks:
            log_density, in_levels = self._walk(walk, values[walk.columns], scope)
            totals += log_density
            gradient[walk.columns] = in_levels[:, :runs]
        totals = totals.reshape(-1, runs)
        gradient[hypers] = (totals[2:] - totals[0]) / _STEP

        values = values.reshape(shifted.shape)
        changes = (values[:size, 1:] - values[:size, :1]) / _STEP
        derivative = np.ones((self.size, runs))
        derivative[:size] = changes[:, 0]
        derivative[hypers] = changes[hypers, np.arange(1, 1 + len(hypers))]
        return Linearised(
            values=np.ascontiguousarray(values[:, 0].T),
            log_density=np.where(totals[0] < np.inf, totals[0], -np.inf),
            gradient=gradient.T,
            derivative=derivative.T,
            hyper_derivative=changes[:, 1:] if self._bounds_move else None,
        )

    def pull_back(self, at: Linearised, in_values: Floats) -> Floats:
        """Turn a gradient with respect to the values into one with respect to the points."""
        gradient = in_values * at.derivative
        if at.hyper_derivative is not None:
            through_bounds = at.hyper_derivative * in_values[:, : self.param_size].T[:, None]
            gradient[:, self.hyper_columns] = through_bounds.sum(axis=0).T
        return gradient

    @np.errstate(all="ignore")
    def conditionals(self, points: Floats) -> tuple[Floats, Floats]:
        """Return a normal approximation of each pooled param's or step's prior, given the hyperparameters.

        It is the mean and the log of the sd, as (run, column), and is exact for a normal or a lognormal.
        """
        scope = self._scope_at(points)
        mean, log_sd = np.zeros((2, self.size, len(points)))
        for param in self.pooled:
            prior = scope.frozen(param)
            shares = np.array([0.158655, 0.5, 0.841345]).reshape(3, 1, 1)
            first, mean[param.columns], last = self.transforms[param.name].point(prior.ppf(shares), prior)
            log_sd[param.columns] = np.log((last - first) / 2)
        for walk in self.walks:
            log_sd[walk.columns].reshape(-1, walk.steps, len(points))[:] = np.log(scope.args(walk)[0])[
                :, None
            ]
        return mean.T, log_sd.T

    def _scope_at(self, points: Floats) -> _Scope:
        scope = _Scope(self)
        for param in self.params:
            if param.name in self.hyper_names:
                transform = self.transforms[param.name]
                scope.give(param, transform.value(points[:, param.columns].T, scope.frozen(param))[0])
        return scope

    @np.errstate(all="ignore")
    def shocks(self, points: Floats, directions: Floats) -> Floats:
        """Return directions as (point, direction, column), with each walk's levels replaced by its shocks.

        The shocks are the independent normal numbers of its steps, given each point's momentum and decay.
        """
        scope = self._scope_at(points)
        shocks = np.repeat(directions[None], len(points), axis=0)
        for walk in self.walks:
            moving = np.flatnonzero(directions[:, walk.columns].any(axis=1))
            levels = directions[moving, walk.columns].reshape(len(moving), -1, walk.steps, 1)
            own = innovations(levels, *scope.args(walk)[1:]).reshape(len(moving), len(walk.places), -1)
            shocks[:, moving, walk.columns] = np.moveaxis(own, 2, 0)
        return shocks

    @np.errstate(all="ignore")
    def _in_turn(self, points: Floats, value_of: Callable[[Unknown, Frozen], Floats]) -> _Scope:
        """Fill in the params' columns of points as (column, run), each given those before it."""
        scope = _Scope(self)
        for param in self.params:
            prior = scope.frozen(param)
            value = value_of(param, prior)
            points[param.columns] = self.transforms[param.name].point(value, prior)
            scope.give(param, value)
        return scope

    def points(self, values: Floats) -> Floats:
        """Return the points that have these values."""
        points = values.T.copy()
        self._in_turn(points, lambda param, _: values[:, param.columns].T)
        return np.ascontiguousarray(points.T)

    def draw(self, rng: Generator, count: int) -> Floats:
        """Return points that are drawn from the prior."""
        points = np.empty((self.size, count))
        scope = self._in_turn(points, lambda param, prior: prior.ppf(rng.random((len(param.places), count))))
        for walk in self.walks:
            normals = rng.standard_normal((len(walk.places) // walk.steps, walk.steps, count))
            sd, momentum, decay = scope.args(walk)
            points[walk.columns] = walk_levels(normals, sd, momentum, decay).reshape(-1, count)
        return np.ascontiguousarray(points.T)
