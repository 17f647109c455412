"""Writes and reads the versioned JSON files of fits and plans, with errors that name what is damaged."""

from __future__ import annotations

import datetime
import json
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.provenance import Provenance
from ...grammar import limits
from ...grammar.decoding import read_text
from ...grammar.errors import DataError, EpigenError
from ...runtime.results.writing import text_file


def _plain(item: Any) -> Any:
    """Return an item in JSON's own types. An open bound or an unknown error, which is infinite, is null."""
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, datetime.date):
        return item.isoformat()
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _laid_out(item: Any, indent: str = "") -> str:
    """Return what `json.dumps` would with an indent, but with each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(item, dict) and item:
        lines = [f"{inner}{_laid_out(key)}: {_laid_out(value, inner)}" for key, value in item.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(item, list) and item and isinstance(item[0], dict | list | str):
        return "[\n" + ",\n".join(inner + _laid_out(value, inner) for value in item) + f"\n{indent}]"
    return json.dumps(item)


def write_document(document: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a document that may hold arrays, named tuples and dates."""
    with text_file(path) as file:
        file.write(_laid_out(_plain(document)) + "\n")


class Node:
    """A part of the document, which knows its place for the error that it may have to give."""

    def __init__(self, value: Any, file: str, place: str = "") -> None:
        self.value = value
        self.file = file
        self.place = place

    def require(self, holds: Any, wanted: str) -> None:
        if not holds:
            raise DataError(
                f"{self.file} is damaged: {self.place or 'it'} must be {wanted}", hint="make it again"
            )

    def of(self, kind: type, wanted: str) -> Any:
        self.require(type(self.value) is kind, wanted)
        return self.value

    def __getitem__(self, key: str) -> Node:
        return Node(self.of(dict, "an object").get(key), self.file, f"{self.place}.{key}".lstrip("."))

    def each(self) -> list[Node]:
        return [
            Node(item, self.file, f"{self.place}[{at}]") for at, item in enumerate(self.of(list, "a list"))
        ]

    def by_key(self, read: Callable[[Node], Any]) -> dict[str, Any]:
        return {key: read(self[key]) for key in self.of(dict, "an object")}

    def text(self) -> str:
        return str(self.of(str, "text"))

    def texts(self) -> list[str]:
        return [item.text() for item in self.each()]

    def array(self, *shape: int | None) -> Floats:
        """Return an array of finite numbers, of this shape if one is given. None stands for any length."""
        try:
            array = np.array(self.value)
        except ValueError:
            array = np.array("")
        self.require(array.dtype.kind in "fi" and np.isfinite(array).all(), "made of finite numbers")
        fits = len(shape) == array.ndim and all(
            a in (None, b) for a, b in zip(shape, array.shape, strict=True)
        )
        self.require(fits or not shape, f"of shape {' by '.join(str(size or 'n') for size in shape)}")
        return array.astype(float)

    def number(self, null: float | None = None) -> float:
        if self.value is None and null is not None:
            return null
        self.require(type(self.value) in (int, float) and abs(self.value) < 1e308, "a number")
        return float(self.value)

    def times(self, least: int, start: float) -> Floats:
        array = self.array(None)
        self.require(
            len(array) >= least and (np.diff(array) > 0).all() and (array >= start).all(), "rising times"
        )
        return array


def read_clock(node: Node) -> Clock:
    """Return the model's span of time from a saved document."""
    origin = None
    if node["origin"].value is not None:
        try:
            origin = datetime.date.fromisoformat(node["origin"].text())
        except ValueError:
            node["origin"].require(False, "a date")
    return Clock(
        start=node["start"].number(),
        end=node["end"].number(),
        every=node["every"].number(),
        discrete=node["discrete"].of(bool, "true or false"),
        origin=origin,
        unit="" if node["unit"].value is None else node["unit"].text(),
        warmup=node["warmup"].number(0.0),
    )


def read_provenance(node: Node) -> Provenance:
    try:
        return Provenance.from_json(node.value)
    except ValueError as error:
        raise DataError(f"{node.file} is damaged: {error}", hint="make it again") from None


def read_param(node: Node) -> Floats | float:
    return node.array() if type(node.value) is list else node.number()


def read_document(path: Path, kind: str, newest: int, hint: str) -> Node:
    """Return the root of a saved fit or plan, as `kind` says, unless its version is past the `newest`."""
    try:
        document = json.loads(read_text(path, limits.TABLE_BYTES))
    except EpigenError as error:
        raise DataError(error.diagnostics) from None
    except (ValueError, RecursionError) as error:
        where = f" (line {error.lineno}: {error.msg})" if isinstance(error, json.JSONDecodeError) else ""
        raise DataError(f"{path} is not a saved {kind}, as it is not JSON{where}", hint=hint) from None
    if not isinstance(document, dict) or document.get("format") != f"epigen-{kind}":
        raise DataError(f"{path} is not a saved {kind}", hint=hint)
    node = Node(document, str(path))
    version = node["version"].of(int, "a whole number")
    if version > newest:
        message = f"{path} is a {kind} of version {version}, and this epigen reads up to version {newest}"
        raise DataError(message, hint="upgrade epigen")
    node["version"].require(version >= 1, "1 or more")
    return node
