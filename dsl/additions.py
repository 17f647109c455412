"""Adds to a checked model what a caller writes outside its file: scenarios, and conditions to watch."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..grammar import syntax as s
from ..grammar.errors import EpigenError, ModelError
from ..grammar.parser import parse_expression
from .evaluation.overrides import Override
from .ir.arrays import Sparse, dense
from .ir.expr import Ref, Sub, ref
from .ir.model import Change, Model, Scenario, Table
from .layers import Layers
from .loading import with_lines
from .param_values import as_numbers, locate, merged, names_a_file, parse_overrides, walk_named

_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "and", "or", "not"}
_START = "#initial"  # marks the param that stands for a compartment's starting size


def _unused(stem: str, taken: Collection[str]) -> str:
    return next(name for number in itertools.count(1) if (name := f"{stem}_{number}") not in taken)


def _with_lines(model: Model, lines: str, what: str) -> Model:
    """Return `with_lines`, whose errors name `what` in place of a line that the user's file lacks."""
    try:
        return with_lines(model, lines)
    except ModelError as error:
        first = error.diagnostics[0]
        raise ModelError(f"{what}: {first.message}", hint=first.hint, code=first.code) from None


def with_conditions(model: Model, conditions: Sequence[str]) -> tuple[Model, list[str]]:
    """Return the model with an output for each condition, which is 1 where it holds, and their names."""
    names: list[str] = []
    for condition in conditions:
        node = parse_expression(condition, "a condition") if isinstance(condition, str) else None
        if not isinstance(node, s.Operation) or node.operators[0] not in _CONDITIONS:
            raise ModelError(
                f"{condition!r:.60} is not a condition", hint="compare two things, as in H > beds"
            )
        names.append(_unused("condition", {*model.quantities, *model.dims}))
        model = _with_lines(
            model, f"output {names[-1]} = {condition.strip()}", f"in the condition {condition}"
        )
    return model, names


def _formula(value: Any) -> s.Node | None:
    """Return the expression in a value that is text with a name in it, such as "0.5 * beta"."""
    if not isinstance(value, str) or names_a_file(value):
        return None
    try:
        node = parse_expression(value, "a value")
    except EpigenError:
        return None  # reading it as a number gives the error
    return node if any(isinstance(part, s.Name) for part in s.walk(node)) else None


def _line(model: Model, key: str, formula: str) -> str:
    """Return the line of a scenario that gives this key's strata a formula."""
    name, selection = locate(model, key)
    dims = model.dims_of(name)
    subscripts = [
        str(part + 1) if isinstance(part, int) else dim for dim, part in zip(dims, selection, strict=False)
    ]
    return f"{name}[{', '.join(subscripts)}] = {formula}" if subscripts else f"{name} = {formula}"


def _as_change(model: Model, override: Override) -> tuple[Model, Change]:
    """Return a change that gives these numbers, and the model with the table that holds them."""
    quantity = model.quantities[override.name]
    quantities = dict(model.quantities)
    name = quantity.name
    if quantity.kind == "compartment":  # a scenario changes only params, so its start becomes one
        name += _START
        if name not in quantities:
            quantities[name] = replace(quantity, kind="param", name=name)
            quantities[quantity.name] = replace(quantity, expr=quantities[name].ref)
    parts = list(zip(quantity.indices, override.selection or itertools.repeat(slice(None)), strict=False))
    free = tuple(index for index, part in parts if isinstance(part, slice))
    target = Ref(
        name, tuple(Sub(None, part) if isinstance(part, int) else Sub(index) for index, part in parts)
    )
    table = _unused("given#scenario", model.tables)
    values = override.value if isinstance(override.value, Sparse) else dense(override.value).copy()
    tables = {**model.tables, table: Table(tuple(index.dim for index in free), values, None)}
    return replace(model, quantities=quantities, tables=tables), Change(target, ref(table, free))


def with_scenarios(model: Model, scenarios: Mapping[str, Mapping[str, Any]]) -> Model:
    """Return the model with more scenarios, each a dict of values as `params` takes them, or of formulas."""
    formulas = {}
    for name, values in scenarios.items():
        if not isinstance(name, str) or not name.strip() or not isinstance(values, Mapping):
            hint = 'write them as in {"masks": {"beta": 0.2}}'
            raise ModelError(
                f"the scenario {name!r} needs a name and a dict of values", hint=hint, code="usage"
            )
        for key in values:
            if walk_named(model, key):
                raise ModelError(f"the scenario '{name}' cannot set the walk {key}", code="unsupported")
        lines = [_line(model, key, value.strip()) for key, value in values.items() if _formula(value)]
        if lines:
            formulas[name] = _unused("added", model.scenarios)
            text = "\n".join([f"scenario {formulas[name]} {{", *lines, "}"])
            model = _with_lines(model, text, f"in the scenario '{name}'")
    known = dict(model.scenarios)
    written = {name: known.pop(placeholder).changes for name, placeholder in formulas.items()}
    span = model.states[0].span
    for name, values in scenarios.items():
        numbers = parse_overrides(model, {key: value for key, value in values.items() if not _formula(value)})
        changes = []
        for override in numbers:
            model, change = _as_change(model, override)
            changes.append((bool(override.selection), change, model.quantities[override.name].span))
        # Whole values come first and elements last, so that an element wins as it does in `params`.
        whole = [(change, at) for is_part, change, at in changes if not is_part]
        parts = [(change, at) for is_part, change, at in changes if is_part]
        known[name] = Scenario(name, "", (*whole, *written.get(name, ()), *parts), span)
    return replace(model, scenarios=known, source=None)


def beneath_scenarios(model: Model, layers: Layers, scenarios: Mapping[str, Mapping[str, Any]]) -> Layers:
    """Return the layers with the set values of the params that these scenarios change moved beneath them.

    Whoever writes both in one call means the set value for the baseline, and not to cancel the scenario.
    """
    changed = {locate(model, key)[0] for values in scenarios.values() for key in values}
    moved = {key: value for key, value in layers.given.items() if locate(model, key)[0] in changed}
    estimates = layers.estimates
    # A draw would win over a plain value, so where there are draws the value takes their form.
    drawn = {locate(model, key)[0] for key in estimates.draws}
    constant = {
        key: np.broadcast_to(value, (estimates.size, *np.shape(value)))
        for key, value in as_numbers(model, moved).items()
        if locate(model, key)[0] in drawn
    }
    point, draws = merged(model, estimates.point, moved), merged(model, estimates.draws, constant)
    given = {key: value for key, value in layers.given.items() if key not in moved}
    return Layers(given, replace(estimates, point=point, draws=draws))
