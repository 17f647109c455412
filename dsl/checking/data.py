"""Values that come as lists or from files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...grammar import syntax as s
from ...grammar.errors import DataError, EpigenError, ModelError, Span, listing, suggest
from ...grammar.source import beside, real
from .. import tables
from ..evaluation.files import read_values
from ..ir.algebra import call
from ..ir.arrays import Sparse, Value, dense
from ..ir.expr import Expr, Index, Num, Ref, ref
from ..ir.model import FileSource, Table, hidden
from ..tables.options import LISTS
from .resolver import BaseResolver
from .scope import Replaced, Scope

_READING = ("decimal", "dates", "encoding", "sheet", "missing", "zero", "thousands")


def counting_index(scope: Scope, count: int) -> Index:
    """Declare a hidden dimension with `count` labels, and return an index over it."""
    dim = scope.new_name("n")
    scope.dims[dim] = tuple(map(str, range(1, count + 1)))
    return Index(dim, dim)


def new_table(scope: Scope, axes: tuple[Index, ...], values: Value, source: FileSource | None = None) -> Ref:
    name = scope.new_name("data")
    scope.tables[name] = Table(tuple(index.dim for index in axes), values, source)
    return ref(name, axes)


def _kept(scope: Scope, dim: str) -> list[int] | None:
    """Return where a replaced dimension's labels stand among those of the text, or None if any is new."""
    if dim not in scope.replaced:
        return None
    positions = {label: at for at, label in enumerate(scope.replaced[dim].labels)}
    labels = scope.dims[dim]
    return [positions[label] for label in labels] if positions.keys() >= set(labels) else None


def resolve_list(resolver: BaseResolver, node: s.Items, axes: tuple[Index, ...]) -> Expr:
    """Resolve a list, nested once for each axis. A list of plain numbers becomes a table."""
    if not axes:
        raise ModelError(
            "a list needs a dimension to range over",
            node.span,
            "declare one, as in: param x[age]",
            code="shape",
        )
    scope = resolver.scope
    axis, *inner = axes
    size = len(scope.dims[axis.dim])
    kept = _kept(scope, axis.dim)
    if kept and len(node.items) == len(scope.replaced[axis.dim].labels):
        node = node._replace(items=tuple(node.items[at] for at in kept))
    if len(node.items) != size:
        hint = (
            "the times and the values must be equally long"
            if "#" in axis.dim
            else f"{axis.dim} has {size} labels"
        )
        raise ModelError(f"this list has {len(node.items)} items, not {size}", node.span, hint, code="shape")
    items = []
    for item in node.items:
        if isinstance(item, s.Items) != bool(inner):
            hint = f"nest one list for each of: {listing(index.dim for index in axes)}"
            raise ModelError("this list is not nested like its dimensions", item.span, hint, code="shape")
        items.append(
            resolve_list(resolver, item, tuple(inner)) if isinstance(item, s.Items) else resolver.part(item)
        )
    if all(isinstance(item, Num) for item in items) and not inner:
        return new_table(scope, axes, np.array([[item.value] for item in items if isinstance(item, Num)]))
    rows = [item.name for item in items if isinstance(item, Ref) and item.name in scope.tables]
    if inner and len(rows) == size:
        return new_table(scope, axes, np.stack([dense(scope.tables.pop(row).values) for row in rows]))
    return call("choose", axis, *items)


def text_argument(node: s.Node) -> str:
    if not isinstance(node, s.Text):
        raise ModelError("expected text here", node.span, "put it in double quotes", code="arguments")
    return node.value


@contextmanager
def pointing_at(span: Span) -> Iterator[None]:
    """Add the model's line to any fault in a file."""
    try:
        yield
    except EpigenError as error:
        first = error.diagnostics[0]
        raise ModelError(
            first.message, first.span or span, first.hint or "the file is named here", code=first.code
        ) from None


def _texts(node: s.Node) -> tuple[str, ...]:
    """Return the texts of an argument that is one text or a list of them."""
    return tuple(map(text_argument, node.items if isinstance(node, s.Items) else [node]))


class _FileCall(NamedTuple):
    path: Path
    column: str | None
    reading: tables.ReadOptions
    options: dict[str, s.Node]

    def text(self, name: str) -> str | None:
        return text_argument(self.options[name]) if name in self.options else None


def _file_call(
    scope: Scope, node: s.Apply, columns: range, usage: str, more: tuple[str, ...] = ()
) -> _FileCall:
    """Return the path, the column and the options of a call that reads a file.

    `columns` says how many columns may be named, and `more` which options it takes beside those of every
    file.
    """
    plain = [argument for argument in node.arguments if not isinstance(argument, s.Option)]
    if len(plain) - 1 not in columns:
        hint = f"write {node.name}({usage})"
        raise ModelError(f"wrong arguments for {node.name}", node.span, hint, code="arguments")
    known = more + _READING
    options: dict[str, s.Node] = {}
    for option in node.arguments:
        if isinstance(option, s.Option):
            if option.name not in known or option.name in options:
                hint = suggest(option.name, set(known) - set(options), f"it takes {listing(known, 12)}")
                raise ModelError(
                    f"unknown or repeated option '{option.name}'", option.span, hint, code="arguments"
                )
            options[option.name] = option.value
    path = beside(s.Text(text_argument(plain[0]), plain[0].span))
    scope.files.append(real(path))
    given: dict[str, Any] = {
        name: _texts(value) if name in LISTS else text_argument(value)
        for name, value in options.items()
        if hasattr(tables.ReadOptions, name)
    }
    with pointing_at(node.span):
        reading = tables.ReadOptions(**given)
    return _FileCall(path, text_argument(plain[1]) if plain[1:] else None, reading, options)


def resolve_labels(scope: Scope, node: s.Apply, dimension: str = "") -> tuple[str, ...]:
    file = _file_call(scope, node, range(2), '"file.csv", "column"', ("header",))
    with pointing_at(node.span):
        return tables.read_labels(file.path, file.column, file.reading, dimension)


def replace_labels(scope: Scope, dim: str, node: s.Node, own: tuple[str, ...]) -> tuple[str, ...]:
    """Return the labels that were given for a dimension in place of its `own`, which `node` declares.

    In a file they are the column named after the dimension, or else the one that the model itself reads.
    """
    given = scope.given_dims[dim]
    declared = None
    if isinstance(node, s.Apply) and node.name == "labels":
        declared = _file_call(scope, node, range(2), "", ("header",))
    scope.replaced[dim] = Replaced(
        own, declared.path if declared else None, given if isinstance(given, Path) else None
    )
    if not isinstance(given, Path):
        return given
    scope.files.append(real(given))
    with pointing_at(node.span):
        try:
            return tables.read_labels(given, dim, tables.ReadOptions(), dim)
        except DataError:
            if declared:
                with suppress(DataError):
                    return tables.read_labels(given, declared.column, tables.ReadOptions(), dim)
            raise


def _in_place_of(scope: Scope, path: Path, over: list[str]) -> Path | None:
    """Return the file that came with a dimension's new labels, and takes the place of one of the model's.

    The file of the labels replaces the model's file of labels, and a file beside it one of the same name.
    """
    for _, file, new_file in (scope.replaced[dim] for dim in over if dim in scope.replaced):
        if file and new_file and real(file) == real(path):
            return new_file
        if new_file and os.path.isfile(beside_it := new_file.with_name(path.name)):
            return beside_it if real(beside_it) != real(path) else None
    return None


def _selected(values: Value, kept: list[list[int]]) -> Value:
    """Return a table with only these positions along each axis. A sparse one stays sparse."""
    if not isinstance(values, Sparse):
        return values[np.ix_(*kept)]
    places = [np.full(size, -1) for size in values.size]
    for place, positions in zip(places, kept, strict=True):
        place[positions] = np.arange(len(positions))
    rows, columns = places[0][values.keys // values.size[1]], places[1][values.keys % values.size[1]]
    inside = (rows >= 0) & (columns >= 0)
    keys = (rows * len(kept[1]) + columns)[inside]
    order = np.argsort(keys)
    return Sparse((len(kept[0]), len(kept[1])), keys[order], values.values[inside][order])


def _read_for_new_labels(scope: Scope, path: Path, over: list[str], source: FileSource) -> Value:
    """Return a table over a replaced dimension, from a file that came with the labels or from the model's."""
    own = {dim: scope.replaced[dim].labels for dim in over if dim in scope.replaced}
    are_known = all(_kept(scope, dim) for dim in own)
    if new_path := _in_place_of(scope, path, over):
        try:
            scope.files.append(real(new_path))
            return read_values(new_path, over, scope.dims, source)
        except DataError as error:
            only_lists_labels = "has no column" in error.diagnostics[0].message
            if not (are_known and only_lists_labels):
                raise
    if are_known:
        with suppress(DataError):
            values = read_values(path, over, {**scope.dims, **own}, source)
            return _selected(values, [_kept(scope, dim) or list(range(len(scope.dims[dim]))) for dim in over])
    try:
        return read_values(path, over, scope.dims, source)
    except DataError as error:
        hint = f"give the new labels as a file, with its columns or with your own {path.name} beside it"
        raise DataError(error.diagnostics[0].message, hint=hint) from None


def resolve_file(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `table(...)` or `matrix(...)`, over the dimensions of what is being defined."""
    scope = resolver.scope
    if node.name == "matrix":
        file = _file_call(scope, node, range(1), '"file.csv"')
    else:
        usage = '"file.csv", "column", by=["key"], default=0'
        file = _file_call(scope, node, range(2), usage, ("by", "default", "regroup", "weights"))
    if not resolver.axes:
        hint = "declare them, as in: param x[age]"
        raise ModelError("a file needs dimensions to fill", node.span, hint, code="shape")
    by = _texts(file.options["by"]) if "by" in file.options else None
    default = (
        resolver.constant(file.options["default"], "a table's default") if "default" in file.options else None
    )
    regroup = file.text("regroup")
    weights = file.text("weights")
    if (weights and not regroup) or (regroup is not None and default is not None):
        hint = 'as in: regroup="mean", weights="count"'
        raise ModelError(
            "weights= goes with regroup=, and default= does not", node.span, hint, code="arguments"
        )
    source = FileSource(node.name, file.column, by, default, file.reading, regroup, weights)
    with pointing_at(node.span):
        over = [index.dim for index in resolver.axes]
        if scope.replaced.keys().isdisjoint(over):
            values = read_values(file.path, over, scope.dims, source)
        else:
            values = _read_for_new_labels(scope, file.path, over, source)
    return new_table(scope, resolver.axes, values, source)


def _conditions(node: s.Node) -> dict[str, str]:
    parts = [text.partition("=") for text in _texts(node)]
    if not all(column and sign for column, sign, _ in parts):
        raise ModelError(
            "expected a column and a label here", node.span, 'as in: where="state=SP"', code="arguments"
        )
    return {column.strip(): label for column, _, label in parts}


def resolve_series(scope: Scope, node: s.Apply) -> tuple[Index, Expr, Expr]:
    """Return an index over a file's times, those times, and the values, which may have strata."""
    file = _file_call(scope, node, range(1, 2), '"file.csv", "column"', ("where", "time", "weeks"))
    where = _conditions(file.options["where"]) if "where" in file.options else {}
    axes = [tables.Axis(dim, labels) for dim, labels in scope.dims.items() if not hidden(dim)]
    origin = scope.clock.origin
    with pointing_at(node.span):
        series = tables.read_series(
            file.path,
            str(file.column),
            file.reading,
            calendar=origin is not None,
            axes=axes,
            where=where,
            time=file.text("time"),
        )
        if series.dated and origin is None:
            hint = "give the span in dates: time 2020-03-01 to 2020-12-31"
            raise DataError(
                f"{file.path} has dates, but the model has no calendar", hint=hint, code="data-time"
            )
    zero = origin.toordinal() if origin and series.dated else 0
    first, last = series.covered
    scope.coverage.append((float(first - zero), float(last - zero), node.span))
    index = counting_index(scope, len(series.times))
    strata = tuple(Index(axis.name, axis.name) for axis in series.axes)
    times = new_table(scope, (index,), series.times[:, None] - zero)
    return index, times, new_table(scope, (*strata, index), series.values[..., None])
