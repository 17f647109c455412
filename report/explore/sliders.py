"""Which params get a slider on the page, and over what range."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import selected_positions
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import names_in
from ...dsl.ir.model import Model, hidden
from ...dsl.param_values import locate
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError
from ...runtime.ensemble.variation import VariationRequest, vary_runs
from ..page.values import is_date

_MOST_STRATA = 24  # of one param that get sliders unless they are asked for
_RANGE_DRAWS = 128
_POSITIONS = 50  # a slider has at least so many
_LOGARITHMIC_FROM = 200  # a range that spans this factor gets a logarithmic slider


class Element(NamedTuple):
    """One number of a param."""

    name: str
    position: int


class Slider(NamedTuple):
    """A slider, with the fields that script/types.d.ts explains."""

    key: str
    label: str
    stratum: str
    unit: str
    value: float
    low: float
    high: float
    step: float
    logarithmic: bool
    isDate: bool


def values_of(setting: Setting, names: Sequence[str]) -> dict[str, Floats]:
    """Return the value of each of these params as (element, run)."""
    model = setting.model
    values = Constants(model).evaluate(setting.overrides, set(names)).values
    arrays = {name: dense(values[name]) for name in names}
    return {
        name: np.broadcast_to(array, (*model.shape(name), array.shape[-1])).reshape(model.size(name), -1)
        for name, array in arrays.items()
    }


def scenario_targets(model: Model) -> list[str]:
    """Return the names of the params that any scenario sets."""
    changes = [change for scenario in model.scenarios.values() for change, _ in scenario.changes]
    return list(dict.fromkeys(change.target.name for change in changes))


def _usual_elements(model: Model, settings: Sequence[Setting]) -> list[Element]:
    """Return the elements of the params with a `~` and the controls, and those that a scenario changes."""
    whole = [param.name for param in model.of_kind("param") if param.prior]
    # A control that follows a plan from period to period is no longer one number, and keeps to that plan.
    whole += [control.name for control in model.controls if model.quantities[control.name].kind == "param"]
    targets = scenario_targets(model)
    baseline, *scenarios = (values_of(setting, targets) for setting in settings)
    elements = []
    for name in dict.fromkeys([*targets, *whole]):
        positions = list(range(model.size(name)))
        if name not in whole:
            changed = np.any([values[name] != baseline[name] for values in scenarios], axis=(0, 2))
            positions = np.flatnonzero(changed).tolist()
        if len(positions) <= _MOST_STRATA and not hidden(name):
            elements += [Element(name, position) for position in positions]
    return elements


def _named_elements(model: Model, keys: Sequence[str]) -> list[Element]:
    elements = []
    for key in keys:
        name, selection = locate(model, key)
        if model.quantities[name].kind != "param" or hidden(name):
            hint = "give its value a name with 'param', and vary that"
            raise ModelError(f"a slider moves a param, and '{key}' is none", hint=hint)
        elements += [Element(name, position) for position in selected_positions(model, name, selection)]
    return list(dict.fromkeys(elements))


def _stated_ranges(model: Model, vary: Mapping[str, str]) -> dict[str, Floats]:
    """Return values that span each element's distribution or bounds, by its name, where it has any."""
    setting = Setting.of(model)
    wanted = VariationRequest(None, _RANGE_DRAWS, vary)
    ranges = vary_runs(setting, None, wanted, model.clock.start, seed=1).by_element()
    for control in model.controls:
        evaluator = Constants(model).evaluate((), names_in([control.low, control.high]))
        indices = model.indices_of(control.name)
        ends = [np.ravel(dense(evaluator.over(end, indices))) for end in (control.low, control.high)]
        for position, bounds in enumerate(
            np.column_stack(np.broadcast_arrays(*ends, range(model.size(control.name)))[:2])
        ):
            if np.isfinite(bounds).all():
                ranges.setdefault(model.element_name(control.name, position), bounds)
    return ranges


def _guessed_range(values: Floats) -> tuple[float, float]:
    """Return a range for a param that states none: that of a share, or else twice its largest value."""
    if 0 <= values.min() <= values.max() <= 1 and not 0 < values.max() < 0.25:
        return 0, 1
    return min(0, 2 * values.min()), max(0, 2 * values.max())


def _round_step(width: float) -> float:
    """Return the largest step of 1, 2 or 5 times a power of ten that gives a range enough positions."""
    power = 10.0 ** math.floor(math.log10(width / _POSITIONS))
    return next(
        float(f"{size * power:.1g}") for size in (5, 2, 1) if size * power <= 1.05 * width / _POSITIONS
    )


def _slider(model: Model, element: Element, values: Floats, stated: Floats | None) -> Slider:
    """Return an element's slider, whose range holds its `values` in every scenario."""
    param = model.quantities[element.name]
    key = model.element_name(*element)
    dated = is_date(model, element.name)
    if stated is not None:
        low, high = min(stated.min(), values.min()), max(stated.max(), values.max())
    elif dated:
        low, high = model.clock.start, model.clock.end
    else:
        low, high = _guessed_range(values)
    high = high if high > low else low + 1
    # A bounded range that merely begins near 0 is spread evenly, and keeps a plain slider.
    logarithmic = (
        stated is not None
        and not dated
        and 0 < _LOGARITHMIC_FROM * low < high
        and np.median(stated) < high / 10
    )
    step = 1.0 if dated else _round_step(high - low)
    if not logarithmic:
        low = float(f"{round(low / step) * step:.12g}")
        high = float(f"{round(high / step) * step:.12g}")
    stratum = key.partition("[")[2].removesuffix("]")
    label = param.description or param.name
    return Slider(
        key,
        label,
        stratum,
        param.unit,
        float(values[0]),
        float(low),
        float(high),
        step,
        bool(logarithmic),
        dated,
    )


def sliders_for(model: Model, settings: Sequence[Setting], vary: Mapping[str, str] | None) -> list[Slider]:
    """Return the page's sliders. `settings` has the baseline and then each scenario.

    `vary` names the params that get one in place of the usual, each with a distribution or "".
    """
    elements = _named_elements(model, list(vary)) if vary else _usual_elements(model, settings)
    if len(elements) > limits.SLIDERS:
        message = f"{len(elements):,} sliders pass the limit of {limits.SLIDERS}"
        raise ModelError(message, hint="name fewer params with --vary", code="limit")
    stated = _stated_ranges(model, {key: text for key, text in (vary or {}).items() if text})
    names = list(dict.fromkeys(element.name for element in elements))
    by_scenario = [values_of(setting, names) for setting in settings]
    return [
        _slider(
            model,
            element,
            np.array([values[element.name][element.position, 0] for values in by_scenario]),
            stated.get(model.element_name(*element)),
        )
        for element in elements
    ]
