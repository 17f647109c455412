"""Reads the values that a user gives for params: `params={...}` and `--set`."""

from __future__ import annotations

import csv
import datetime
import os
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..grammar import limits
from ..grammar import syntax as s
from ..grammar.errors import DataError, EpigenError, ModelError, listing, suggest, warn
from ..grammar.parser import parse_expression
from .checking.definitions import check_prior
from .checking.expressions import Resolver
from .checking.scope import AlreadyReported, Scope
from .evaluation.files import read_replacement
from .evaluation.overrides import (
    GIVEN,
    Override,
    Selection,
    covers,
    selected_dims,
    selected_shape,
    specificity,
)
from .ir.arrays import Floats, Value, dense
from .ir.distributions import DISTRIBUTIONS
from .ir.expr import Ref
from .ir.model import Model, Prior, Walk, hidden
from .lowering.controls import PERIODS
from .lowering.walks import padded

_BY_NAME = r'\s*(\w+)\s*=\s*("[^"]*"|[^\s,"\]]+)\s*'


def locate(model: Model, key: str) -> tuple[str, Selection]:
    """Return the name and the strata that a key selects, such as `beta`, `rho["0-4"]` or `C[1, age]`."""
    if not isinstance(key, str):
        raise ModelError(f"a param's name must be text, not {key!r}")
    walk = walk_named(model, key)
    if walk:
        return walk.name, ()
    head, bracket, inside = key.partition("[")
    name = unicodedata.normalize("NFKC", head.strip())
    settable = [q.name for q in model.of_kind("param", "compartment") if not hidden(q.name)]
    # A plan gives a control a value for each period, and it and its followers are then lets that can be set.
    is_planned = name + GIVEN in model.quantities or (name.endswith(PERIODS) and name in model.quantities)
    if name not in settable and not is_planned:
        if name in model.quantities and not hidden(name):
            raise ModelError(
                f"'{name}' is not a param, so it cannot be set",
                model.quantities[name].span,
                "declare it with 'param'",
            )
        raise ModelError(
            f"unknown param '{name}'", hint=suggest(name, settable, f"the model has: {listing(settable, 20)}")
        )
    if not bracket:
        return name, ()
    dims = model.dims_of(name)
    inside = inside.strip().translate(str.maketrans("“”", '""'))
    inside = _in_order(model, dims, inside)
    words = next(csv.reader([inside[:-1].replace("\n", " ").replace("\r", " ")], skipinitialspace=True), [])
    if not inside.endswith("]") or len(words) != len(dims):
        usage = f"{name}[{', '.join(dims)}], with a label for each" if dims else f"{name} alone"
        raise ModelError(f"{key} does not fit the dimensions of '{name}'", hint=f"write {usage}")
    return name, tuple(
        _position(model, dim, word.strip(), f'"{word.strip()}"' in inside)
        for dim, word in zip(dims, words, strict=True)
    )


def _in_order(model: Model, dims: Sequence[str], inside: str) -> str:
    """Return subscripts by name, as in `age="old"]`, with one for each dimension. Others stay as they are."""
    if not re.fullmatch(rf"(?:{_BY_NAME},)*{_BY_NAME}]", inside):
        return inside
    pairs = re.findall(_BY_NAME, inside)
    given = dict(pairs)
    is_label = any(f"{name}={value}" in model.dims[dim] for name, value in pairs for dim in dims)
    if is_label or len(given) < len(pairs) or any(dims.count(name) != 1 for name in given):
        return inside
    return ", ".join(given.get(dim, dim) for dim in dims) + "]"


def _position(model: Model, dim: str, word: str, quoted: bool) -> int | slice:
    """Return the position that a label or a number means, or every position for the dimension's own name."""
    labels = model.dims[dim]
    word = unicodedata.normalize("NFC", word)
    if not quoted and word.isdecimal() and len(word) < 9 and 1 <= int(word) <= len(labels):
        if word in labels and labels.index(word) != int(word) - 1:
            raise ModelError(
                f"{word} is both a position and a label of {dim}",
                hint='put the label of the stratum in "quotes"',
            )
        return int(word) - 1
    for label in (word, word.strip("'")):
        if label in labels:
            return labels.index(label)
    if word == dim:
        return slice(None)
    raise ModelError(
        f'"{word}" is not a label of {dim}', hint=suggest(word, labels, f"its labels are {listing(labels)}")
    )


def _constant(model: Model, node: s.Node) -> Any:
    if isinstance(node, s.Items):
        return [_constant(model, item) for item in node.items]
    scope = Scope([], [], model.clock)
    try:
        return Resolver(scope).constant(node, "a value")
    except AlreadyReported:
        raise ModelError(scope.diagnostics) from None


def parse_distribution(model: Model, key: str, text: Any) -> Prior:
    """Return the distribution that text such as `normal(0.3, 0.1, low=0)` describes."""
    problem = f"cannot vary {key} by {text!r}"
    node = parse_expression(text, f"the distribution of {key}") if isinstance(text, str) else None
    if not isinstance(node, s.Apply) or node.name not in DISTRIBUTIONS:
        usages = listing((f"{name}({known.usage})" for name, known in DISTRIBUTIONS.items()), 20)
        near = suggest(node.name, DISTRIBUTIONS) if isinstance(node, s.Apply) else ""
        raise ModelError(problem, hint=near or f"write one of {usages}", code="distribution")
    known = DISTRIBUTIONS[node.name]
    scope = Scope([], [], model.clock)
    prior = None
    with scope.collecting():
        prior = check_prior(Resolver(scope), node, ())
    if prior is None or scope.diagnostics:
        count = ("one number", "two numbers", "three numbers")[known.arity - 1]
        hint = f"it needs {count}, with {known.rule}, and may end in low= and high="
        raise ModelError(problem, hint=hint, code="distribution")
    return prior


def as_number(model: Model, value: Any, what: str) -> Any:
    """Return text or a date as the number, or nested list of numbers, that it means in the model."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]").item()
    if isinstance(value, datetime.date):
        if model.clock.origin is None:
            raise ModelError(
                f"{what}: a date needs calendar time", hint="the model's 'time' is in plain numbers"
            )
        seconds = (
            value.hour * 3600 + value.minute * 60 + value.second
            if isinstance(value, datetime.datetime)
            else 0
        )
        return value.toordinal() - model.clock.origin.toordinal() + seconds / 86400
    if isinstance(value, s.Node):
        return _constant(model, value)
    if isinstance(value, str):
        try:
            return _constant(model, parse_expression(value, what))
        except EpigenError as error:
            first = error.diagnostics[0]
            hint = "write a number, a [list], a date or a file" if "unknown" in first.message else first.hint
            raise ModelError(f"{what}: cannot read {value!r}: {first.message}", hint=hint) from None
    return [as_number(model, item, what) for item in value] if isinstance(value, list | tuple) else value


def as_floats(model: Model, value: Any, what: str) -> Floats:
    """Return any value that a user may give as an array. `what` names it in an error."""
    try:
        if isinstance(value, np.ndarray) and value.dtype.kind in "MOU":
            value = list(value) if value.ndim else value[()]
        numbers = as_number(model, value, what)
        if np.iscomplexobj(numbers):
            raise TypeError
        return np.array(numbers, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{what} must be a number or an evenly nested list of numbers, not {value!r:.60}"
        ) from None


def _has_labels(value: Any) -> bool:
    return hasattr(value, "items") and type(getattr(value, "index", None)).__name__ != "RangeIndex"


def _by_label(value: Any, model: Model, dims: list[str], key: str) -> Any:
    """Return a dict, or a pandas object with labels, as nested lists in the model's order."""
    if not _has_labels(value):
        return value
    is_frame = hasattr(value, "columns") and hasattr(value, "iterrows")
    pairs = [(str(label), item) for label, item in (value.iterrows() if is_frame else value.items())]
    if not dims or sorted(label for label, _ in pairs) != sorted(model.dims[dims[0]]):
        wanted = f"each label of {dims[0]} once: {listing(model.dims[dims[0]])}" if dims else "a plain number"
        raise ModelError(f"the labels given for {key} do not match", hint=f"give {wanted}")
    items = dict(pairs)
    return [_by_label(items[label], model, dims[1:], key) for label in model.dims[dims[0]]]


def _from_file(model: Model, name: str, path: Path, dims: list[str]) -> Value:
    param = model.quantities[name]
    table = model.tables.get(param.expr.name) if isinstance(param.expr, Ref) else None
    source = table.source if table and len(dims) == len(param.indices) else None
    if not dims:
        raise ModelError(f"'{name}' is a single number, so it cannot come from {path}")
    try:
        return read_replacement(path, dims, model.dims, source, name)
    except DataError as error:
        first = error.diagnostics[0]
        raise DataError(first.message, param.span, first.hint or "the file is read for this param") from None


def names_a_file(given: object) -> bool:
    if not isinstance(given, str):
        return isinstance(given, os.PathLike)
    return re.search(r"\.[A-Za-z]+$", given) is not None


def walk_named(model: Model, key: object) -> Walk | None:
    """Return the walk that a key means: by its hidden name, or by its label unless a param has that."""
    named = [walk for walk in model.walks if key in (walk.name, walk.label)]
    return named[0] if named and (key == named[0].name or key not in model.quantities) else None


def _walk_override(model: Model, walk: Walk, given: Any) -> Override:
    """Return a walk's levels from one number, or from its first levels, of which the last then holds."""
    levels = as_floats(model, given, walk.label)
    *strata, room = model.shape(walk.name)
    levels = levels if levels.ndim else np.full((*strata, 1), levels)
    if list(levels.shape[:-1]) != strata or not np.isfinite(levels).all():
        each = f" for each of {' by '.join(map(str, strata))} strata" if strata else ""
        raise ModelError(f"{walk.label} takes one finite number, or a list of its levels{each}", walk.span)
    if levels.shape[-1] > room:
        raise ModelError(
            f"{walk.label} has more levels than the model's time holds", walk.span, "end it later"
        )
    return padded(model, walk, levels[..., None])


def _override(model: Model, key: str, given: Any) -> Override:
    """Return the override for one item of `params`, whose value is a number, an array or a file."""
    walk = walk_named(model, key)
    if walk:
        return _walk_override(model, walk, given)
    name, selection = locate(model, key)
    dims = selected_dims(model, name, selection)
    if (selection or not names_a_file(given)) and model.size(name) > limits.ARRAY_CELLS:
        message = f"'{name}' passes the limit of {limits.ARRAY_CELLS:,} cells when it is set like this"
        raise ModelError(message, hint="give all of it in a file", code="limit")
    if names_a_file(given):
        return Override(name, selection, _from_file(model, name, Path(given), dims), Path(given))
    value = as_floats(model, _by_label(given, model, dims, key), key)
    shape = selected_shape(model, name, selection)
    if value.ndim and value.shape != shape:
        each = f", or {' by '.join(map(str, shape))} for {' by '.join(dims)}" if dims else ""
        raise ModelError(f"{key} takes one number{each}, not {' by '.join(map(str, value.shape))}")
    if not np.isfinite(value).all():
        raise ModelError(f"{key} must be finite, not {given!r:.60}")
    return Override(name, selection, np.broadcast_to(value, shape)[..., None])


def parse_overrides(model: Model, params: Mapping[str, Any] | None) -> list[Override]:
    """Return params as checked overrides, with whole values first, so that an element always wins."""
    if params is None:
        return []
    if not isinstance(params, Mapping):
        raise ModelError(f"params must be a dict from names to values, not {type(params).__name__}")
    overrides = []
    keys: dict[tuple[str, str], str] = {}
    for key, given in params.items():
        override = _override(model, key, given)
        earlier = keys.setdefault((override.name, repr(override.selection)), key)
        if earlier != key:
            warn(f"{earlier} and {key} are the same, so only the last counts", code="overridden")
        overrides.append(override)
    return sorted(overrides, key=specificity)


def as_numbers(model: Model, params: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return params with files, dates and text as numbers, so that a saved fit needs none of them."""
    if not isinstance(params, Mapping):
        parse_overrides(model, params)  # refuses all but None
        return {}
    values = {key: dense(parse_overrides(model, {key: params[key]})[0].value)[..., 0] for key in params}
    return {key: value.copy() if value.ndim else float(value) for key, value in values.items()}


def merged(model: Model, *layers: Mapping[str, Any]) -> dict[str, Any]:
    """Return the params of all layers in one dict, in which a later layer wins.

    An element would win over a later value for its whole param, so it is dropped.
    """
    params: dict[str, Any] = {}
    for layer in layers:
        parts = [locate(model, key) for key in layer] if params else []
        for key in list(params):
            name, selection = locate(model, key)
            if any(other == name and covers(part, selection) for other, part in parts):
                del params[key]
        params |= layer
    return params
