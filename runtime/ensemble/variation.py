"""What differs between the runs of an ensemble: given values, a posterior's draws, and new draws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...dsl.evaluation.overrides import Override, selected_positions, selected_shape
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.model import Model, hidden
from ...dsl.layers import Draws, Estimates, Layers, Params
from ...dsl.lowering.scenarios import BASE
from ...dsl.param_values import as_floats, locate, walk_named
from ...dsl.setting import Setting, Source
from ...grammar import limits
from ...grammar.errors import ModelError, listing, warn
from .draws import Draw, draw_params, open_priors, parse_vary
from .walks import draw_walks

_CROSSED_RUNS = (
    20_000  # unless `n` says otherwise, given values meet as many draws as make about so many runs
)
_LEAST_DRAWS = 20  # and at least so many, however many the values are


class Variation(NamedTuple):
    runs: int
    setting: Setting  # with every value in its place; the last axis of each counts the runs
    varied: list[Override]  # those that differ between runs, under the model's own names
    notes: tuple[str, ...] = ()

    def by_element(self) -> dict[str, Floats]:
        """Return each varied number by its name, such as `rho[0-4]`, unless another value hides it."""
        model = self.setting.model
        columns = {}
        for override in self.varied:
            if hidden(override.name):
                continue
            name = override.name
            covered = {
                at
                for other in self._above(override)
                for at in selected_positions(model, name, other.selection)
            }
            values = dense(override.value)
            rows = values.reshape(-1, values.shape[-1])
            for at, column in zip(selected_positions(model, name, override.selection), rows, strict=True):
                if at not in covered:
                    columns[model.element_name(name, at)] = column
        return columns

    def _above(self, override: Override) -> list[Override]:
        """Return the values for the same param that apply after this one."""
        same = [other for other in self.setting.overrides if other.name.removesuffix(BASE) == override.name]
        at = max(at for at, other in enumerate(same) if other.value is override.value)
        return same[at + 1 :]


def has_draws(setting: Setting) -> bool:
    """Return whether an ensemble has anything to draw, without being told what to vary."""
    return bool(open_priors(setting) or setting.model.walks)


def by_run(model: Model, key: str, values: Any) -> Override:
    """Return a param's values, one for each run, as an override whose last axis counts the runs."""
    name, selection = locate(model, key)
    shape = selected_shape(model, name, selection)
    array = as_floats(model, np.asarray(values) if hasattr(values, "dtype") else values, key)
    if array.ndim == 0 or not len(array) or array.shape[1:] not in ((), shape):
        each = f"a number or an array of shape {shape}" if shape else "a number"
        raise ModelError(f"the values of {key} have shape {array.shape}", hint=f"give {each} for each run")
    return Override(name, selection, np.broadcast_to(np.moveaxis(array, 0, -1), (*shape, len(array))))


def check_count(n: Any) -> None:
    """Refuse a number of runs that is not None or a whole number within the limit."""
    whole = isinstance(n, int | np.integer) and not isinstance(n, bool)
    if n is not None and not (whole and 0 < n <= limits.RUNS):
        raise ModelError(
            f"the number of runs must be a whole number from 1 to the limit of {limits.RUNS:,}, not {n!r}"
        )


def _count(given: Sequence[Override], n: Any, inherited: Draws) -> int:
    """Return the number of runs, on which the values, `n` and the draws must agree."""
    check_count(n)
    counts = {dense(override.value).shape[-1] for override in given} | ({int(n)} if n else set())
    counts = counts or {len(values) for values in inherited.values()}
    hint = "give one value of each param for each run, or n to draw them"
    if not counts:
        raise ModelError("an ensemble needs values or a number of runs", hint=hint)
    if len(counts) > 1:
        raise ModelError(f"the numbers of runs differ: {listing(sorted(counts))}", hint=hint)
    return counts.pop()


def evenly_spaced(available: int, count: int) -> Any:
    """Return the positions of `count` draws, spread evenly over them all and so over a posterior's chains."""
    return np.arange(count) * available // count


def _check_varied(setting: Setting, given: Sequence[Override], draws: Sequence[Draw]) -> None:
    """Refuse a param that is both set and varied, and warn of one that the scenario replaces."""
    taken = [(override.name, override.selection) for override in setting.given]
    parts: list[Override | Draw] = [*given, *draws]
    for part in parts:
        if (part.name, part.selection) in taken:
            raise ModelError(f"'{part.name}' is both set and varied", hint="do one or the other")
        taken.append((part.name, part.selection))
    for draw in draws:
        if setting.holder(draw.name, draw.selection) is None:
            warn(
                f"the scenario '{setting.scenario}' replaces '{draw.name}', so varying it has no effect",
                setting.model.quantities[draw.name].span,
                f"let the scenario act on it, as in {draw.name} = 0.5 * {draw.name}",
                code="overridden",
            )


def _estimated_levels(model: Model, estimates: Estimates, draws: Draws) -> dict[str, Floats]:
    """Return each walk's levels so far, from a fit or a posterior, as (*strata, step, run)."""
    single = {
        key: np.asarray(value)[None] for key, value in estimates.point.items() if walk_named(model, key)
    }
    levels = {}
    for key, array in {**single, **draws}.items():
        walk = walk_named(model, key)
        if walk and array.ndim > 1:
            levels[walk.name] = np.moveaxis(array, 0, -1)
    return levels


def by_run_without_walks(model: Model, draws: Draws) -> list[Override]:
    return [by_run(model, key, array) for key, array in draws.items() if not walk_named(model, key)]


def _not_replaced(setting: Setting, given: Sequence[Override], draws: Draws) -> Draws:
    """Return the draws of those params for which no whole value is given or set."""
    whole = {override.name for override in [*given, *setting.given] if not override.selection}
    return {key: array for key, array in draws.items() if locate(setting.model, key)[0] not in whole}


def _crossed(
    setting: Setting,
    given: Sequence[Override],
    estimates: Estimates,
    vary: Sequence[Draw],
    n: Any,
    end: float,
    seed: int,
) -> Variation:
    """Return runs in which each given value meets the same draws, so that only the values tell them apart.

    The runs of the first value come first. `n` is the number of draws for each value.
    """
    model = setting.model
    check_count(n)
    values = _count(given, None, {})
    each = int(n or min(estimates.size, max(_CROSSED_RUNS // values, _LEAST_DRAWS)))
    check_count(values * each)
    chosen = np.tile(evenly_spaced(estimates.size, each), values)
    inherited = {key: array[chosen] for key, array in estimates.draws.items()}
    estimated = by_run_without_walks(model, inherited)
    given = [part._replace(value=np.repeat(dense(part.value), each, axis=-1)) for part in given]
    drawn = [
        part._replace(value=np.tile(dense(part.value), values))
        for part in draw_params(setting, [], vary, each, seed)[1]
    ]
    setting = setting.adding(Source.FIT, estimated).adding(Source.SET, given).adding(Source.VARIED, drawn)
    walks = draw_walks(setting, _estimated_levels(model, estimates, inherited), end, each, seed, values)
    varied = [part for part in [*estimated, *drawn] if setting.holder(part.name, part.selection)]
    note = f"Each of the {values:,} given values is run in turn with the same {each:,} draws."
    return Variation(values * each, setting.adding(Source.FIT, walks), [*varied, *walks, *given], (note,))


class VariationRequest(NamedTuple):
    """What was asked to vary."""

    values: Any
    n: Any
    vary: Mapping[str, str] | None
    priors: bool = True  # whether to draw the params with a ~ that have no value


def vary_runs(setting: Setting, params: Params, wanted: VariationRequest, end: float, seed: int) -> Variation:
    """Return the setting with a value of each varied param for each run.

    Given values are set run by run, and only `vary` is drawn beside them. Without any, every param with a
    `~` is drawn too. `params` made the setting, and may hold draws. Walks are drawn up to `end`.
    """
    values, n, vary, _ = wanted
    if not all(argument is None or hasattr(argument, "items") for argument in (values, vary)):
        raise ModelError(
            "an ensemble's values and 'vary' are dicts by the names of params", hint="for draws, write n=200"
        )
    model = setting.model
    estimates = Layers.of(params).estimates
    given = [] if values is None else [by_run(model, key, column) for key, column in values.items()]
    draws = [parse_vary(model, key, text) for key, text in (vary or {}).items()]
    _check_varied(setting, given, draws)
    if given and (left := _not_replaced(setting, given, estimates.draws)):
        return _crossed(setting, given, replace(estimates, draws=left), draws, n, end, seed)

    count = _count(given, n, estimates.draws)
    inherited = {key: array[evenly_spaced(len(array), count)] for key, array in estimates.draws.items()}
    estimated = by_run_without_walks(model, inherited)
    setting = setting.adding(Source.FIT, estimated).adding(Source.SET, given)

    replaced = {draw.name for draw in draws if not draw.selection}
    priors = open_priors(setting) if wanted.priors and not given else []
    priors = [param for param in priors if param.name not in replaced]
    setting, drawn = draw_params(setting, priors, draws, count, seed)
    varied = [part for part in [*estimated, *drawn] if setting.holder(part.name, part.selection)]
    if model.walks and not given:
        walks = draw_walks(setting, _estimated_levels(model, estimates, inherited), end, count, seed)
        setting = setting.adding(Source.FIT, walks)
        varied += walks
    return Variation(count, setting, [*varied, *given])
