"""Draws of a model's random walks, from their start or from where their estimates end."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import names_in
from ...dsl.ir.model import Model
from ...dsl.lowering import walks
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError
from ..solvers.plan import Plans

_STREAM = 1  # tells these random numbers from others of the same seed
_MOST_VARIANTS = 16  # of one model, as a loop over starts would otherwise keep them all
_variants: weakref.WeakKeyDictionary[Plans, dict[object, Plans]] = weakref.WeakKeyDictionary()


def variant(plans: Plans, key: object, make: Callable[[], Model]) -> Plans:
    """Return the plans of a model made from this one, such as with another span, and keep them."""
    known = _variants.setdefault(plans, {})
    found = known.get(key)
    if found is None:
        if len(known) >= _MOST_VARIANTS:
            known.clear()
        model = make()
        if model is plans.model:
            return plans
        found = known.setdefault(key, Plans(model))
    return found


def with_room(plans: Plans, end: float) -> Plans:
    """Return the plans of the model with its random walks extended to `end`."""
    model = walks.covering(plans.model, end)
    return variant(plans, tuple(model.shape(walk.name) for walk in model.walks), lambda: model)


def _normals(seed: int, walk: int, steps: range, strata: tuple[int, ...], count: int) -> Floats:
    """Return standard normal numbers as (*strata, step, run).

    Each step has a stream of its own, so more runs or a later end keep the earlier draws.
    """
    normals = np.empty((count, *strata, len(steps)))
    for at, step in enumerate(steps):
        normals[..., at] = np.random.default_rng([seed, _STREAM, walk, step]).standard_normal(
            (count, *strata)
        )
    return np.moveaxis(normals, 0, -1)


@np.errstate(all="ignore")
def draw_walks(
    setting: Setting, estimated: Mapping[str, Floats], end: float, count: int, seed: int, repeats: int = 1
) -> list[Override]:
    """Draw the levels of each walk that is not set, after any `estimated` ones: (*strata, step, run).

    There are `count` different runs, which follow one another `repeats` times.
    """
    model = setting.model
    fixed = {override.name for override in setting.given}
    drawn = []
    for number, walk in enumerate(model.walks):
        if walk.name in fixed:
            continue
        if count * repeats * model.size(walk.name) > limits.ARRAY_CELLS:
            message = f"{count * repeats:,} draws of this walk pass the limit of {limits.ARRAY_CELLS:,} cells"
            raise ModelError(message, walk.span, "take longer steps or fewer runs", code="limit")
        evaluator = Constants(model).evaluate(setting.overrides, names_in(walk.arguments))
        sd, momentum, decay = walks.spread(walk, evaluator)
        known = estimated.get(walk.name)
        steps = range(0 if known is None else known.shape[-2], walks.step_count(model, walk, end))
        normals = np.tile(_normals(seed, number, steps, model.extent(walk.indices), count), repeats)
        levels = walks.levels(normals, np.where(sd >= 0, sd, np.nan), momentum, decay, known)
        drawn.append(walks.padded(model, walk, levels))
    return drawn
