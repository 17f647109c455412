"""Draws of params from distributions, by the inverse transform of scrambled Sobol points."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override, Selection, selected_shape
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import definitions
from ...dsl.ir.distributions import DISTRIBUTIONS, Frozen, is_valid
from ...dsl.ir.model import Model, Quantity
from ...dsl.lowering.scenarios import BASE, renaming
from ...dsl.param_values import locate, parse_distribution
from ...dsl.setting import Setting, Source
from ...grammar import limits
from ...grammar.errors import ModelError, listing, warn

_SOBOL_DIMENSIONS = 21_201  # the most that scipy's sampler has


class Draw(NamedTuple):
    """A distribution for each element of the selected part of a param."""

    name: str
    selection: Selection
    distribution: str
    args: tuple[Floats, ...]  # as those of a `Prior`, each with the shape of the selected part

    def part(self, at: Any) -> Draw:
        """Return the distributions of the elements that a NumPy index picks."""
        return self._replace(args=tuple(arg[at] for arg in self.args))

    def frozen(self) -> Frozen:
        """Return the distribution with its arguments filled in."""
        return Frozen(self.distribution, self.args)


@np.errstate(all="ignore")
def _prior_arguments(setting: Setting, param: Quantity) -> list[Floats]:
    """Return the arguments of a param's `~`, each as (*dimensions, run).

    Where they name the param itself, that means its value outside the scenario.
    """
    assert param.prior
    args = param.prior.args
    if param.name + BASE in setting.model.quantities:
        outside = renaming(param.name, param.name + BASE)
        args = tuple(map(outside, args))
    used = {name for arg in args for name in arg.names}
    evaluator = Constants(setting.model).evaluate(setting.overrides, used)
    values = np.broadcast_arrays(*(evaluator.over(arg, param.indices) for arg in args))
    distribution = param.prior.distribution
    valid = is_valid(distribution, values)
    if not valid.reshape(-1, valid.shape[-1]).all(axis=0).any():
        rule = DISTRIBUTIONS[distribution].rule
        if len(args) > len(param.prior.parameters):
            rule += ", and low < high"
        raise ModelError(
            f"{distribution} needs {rule}", param.prior.span, "check the values in it", code="distribution"
        )
    # A run whose drawn arguments are not allowed fails, and the others go on.
    return [np.where(valid, value, np.nan) for value in values]


def prior_of(setting: Setting, param: Quantity) -> Draw:
    """Return a param's `~` distribution, with its arguments worked out."""
    assert param.prior
    args = [value[..., 0] for value in _prior_arguments(setting, param)]
    return Draw(param.name, (), param.prior.distribution, tuple(args))


def parse_vary(model: Model, key: str, text: Any) -> Draw:
    """Return the distribution that is written in `--vary key=text`."""
    name, selection = locate(model, key)
    prior = parse_distribution(model, key, text)
    shape = selected_shape(model, name, selection)
    evaluator = Evaluator({}, {})
    with np.errstate(all="ignore"):
        args = [np.full(shape, evaluator.over(arg)[0]) for arg in prior.args]
    return Draw(name, selection, prior.distribution, tuple(args))


def unit_sample(count: int, dimensions: int, seed: int) -> Floats:
    """Return scrambled Sobol points in the unit cube, as (point, dimension). A longer list begins alike."""
    from scipy.stats import qmc

    generator = np.random.default_rng(seed)
    if dimensions > _SOBOL_DIMENSIONS:
        return generator.random((count, dimensions))
    points: Floats = qmc.Sobol(dimensions, rng=generator).random_base2(math.ceil(math.log2(count)))[:count]
    return points + 2.0**-31  # the middle of each cell, so never 0


def _quantile_levels(shapes: Sequence[tuple[int, ...]], count: int, seed: int) -> list[Floats]:
    """Return, for each shape, an array (*shape, run) of Sobol numbers between 0 and 1."""
    sizes = [math.prod(shape) for shape in shapes]
    if count * sum(sizes) > limits.ARRAY_CELLS:
        message = f"{count:,} draws of {sum(sizes):,} values pass the limit of {limits.ARRAY_CELLS:,} cells"
        raise ModelError(message, code="limit")
    rows = np.split(unit_sample(count, sum(sizes), seed).T, np.cumsum(sizes)[:-1])
    return [row.reshape(*shape, count) for row, shape in zip(rows, shapes, strict=True)]


def _arguments_first(model: Model, params: Sequence[Quantity]) -> list[Quantity]:
    """Return the params in order, each after those that its distribution depends on."""
    waiting = {param.name: param for param in params}
    needs = {}
    for param in params:
        assert param.prior
        used = definitions(model, {name for arg in param.prior.args for name in arg.names})
        needs[param.name] = set(used) - {param.name}
    order: list[Quantity] = []
    while waiting:
        ready = [name for name in waiting if needs[name].isdisjoint(waiting)]
        if not ready:
            ready = list(waiting)[:1]
            warn(
                f"the distributions of {listing(waiting)} depend on one another in a circle",
                waiting[ready[0]].span,
                "this one is drawn with the others at their own values",
                code="distribution",
            )
        order += [waiting.pop(name) for name in ready]
    return order


def open_priors(setting: Setting) -> list[Quantity]:
    """Return the params with a `~` to which nothing gives a value."""
    fixed = {override.name.removesuffix(BASE) for override in setting.overrides if not override.selection}
    return [param for param in setting.model.of_kind("param") if param.prior and param.name not in fixed]


@np.errstate(all="ignore")
def draw_priors(
    setting: Setting, priors: Sequence[Quantity], levels: Mapping[str, Floats]
) -> tuple[Setting, list[Override]]:
    """Return the setting with each param at the given quantiles of its `~`, and the values so drawn.

    `levels` holds the quantiles of each param as (*shape, run).
    """
    drawn = {}
    for param in _arguments_first(setting.model, priors):
        assert param.prior
        if setting.holder(param.name):
            distribution = Frozen(param.prior.distribution, _prior_arguments(setting, param))
            drawn[param.name] = Override(param.name, (), distribution.ppf(levels[param.name]))
            setting = setting.adding(Source.PRIOR, [drawn[param.name]])
    return setting, [drawn[param.name] for param in priors if param.name in drawn]


@np.errstate(all="ignore")
def draw_params(
    setting: Setting, priors: Sequence[Quantity], vary: Sequence[Draw], count: int, seed: int
) -> tuple[Setting, list[Override]]:
    """Return the setting with `count` draws of the params in it, and those draws.

    A param has the same quantiles under every scenario, also where a scenario discards another's draws.
    """
    if not priors and not vary:
        return setting, []
    shapes = [setting.model.shape(param.name) for param in priors] + [draw.args[0].shape for draw in vary]
    levels = _quantile_levels(shapes, count, seed)
    varied = [
        Override(draw.name, draw.selection, draw.part((..., None)).frozen().ppf(level))
        for draw, level in zip(vary, levels[len(priors) :], strict=True)
    ]
    setting = setting.adding(Source.VARIED, varied)
    by_name = {param.name: level for param, level in zip(priors, levels, strict=False)}
    setting, drawn = draw_priors(setting, priors, by_name)
    return setting, [*drawn, *varied]
