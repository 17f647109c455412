"""Makes a `Model` from a path, the name of a bundled model or text."""

from __future__ import annotations

import numbers
import os
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from . import specs
from .dsl.ir.model import GivenDims
from .dsl.loading import examine
from .grammar import limits
from .grammar.decoding import read_text
from .grammar.errors import ModelError, suggest, warn
from .model import Model

Dims: TypeAlias = Mapping[str, Iterable[str | int] | str | os.PathLike[str]]


def model_text(model: str | os.PathLike[str]) -> tuple[str, str]:
    """Return a model's text and its file's name. A file wins over a bundled model of the same name."""
    if not isinstance(model, str | os.PathLike):
        raise ModelError(
            f"expected a path or the name of a bundled model, not {type(model).__name__}", code="usage"
        )
    path = Path(model)
    if not os.path.isfile(path):
        path = specs.path(str(model)) or path
    if "\n" in str(model):
        raise ModelError("this is the text of a model, not a path", hint="use epigen.parse", code="usage")
    if not os.path.lexists(path):
        nearby = [*specs.names(), *map(str, path.parent.glob("*.epi") if os.path.isdir(path.parent) else ())]
        hint = suggest(str(model), nearby, "'epigen examples' lists the bundled ones")
        raise ModelError(f"there is no file or bundled model '{model}'", hint=hint, code="file")
    return read_text(path, limits.MODEL_BYTES), str(path)


def given_dims(dims: Dims | None) -> GivenDims | None:
    """Return the argument `dims` with each dimension's labels as text, or its file as a path."""
    if dims is None:
        return None
    if not isinstance(dims, Mapping):
        raise ModelError("dims must be a dict from a dimension to its labels", code="usage")
    return {str(dim): _labels(dim, labels) for dim, labels in dims.items()} or None


def _labels(dim: str, given: Any) -> tuple[str, ...] | Path:
    if isinstance(given, str | os.PathLike):
        return Path(os.path.abspath(given))
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, set | bytes) else []
    if not items or not all(isinstance(item, str | numbers.Integral) and str(item).strip() for item in items):
        message = f"the labels of {dim} must be a list of texts or the path of a file, not {given!r:.60}"
        raise ModelError(message, code="usage")
    return tuple(unicodedata.normalize("NFC", str(item)) for item in items)


def _checked(text: str, file: str, dims: Dims | None) -> Model:
    model, diagnostics = examine(text, file, dims=given_dims(dims))
    if model is None:
        raise ModelError(diagnostics)
    for warning in diagnostics:
        warn(warning.message, warning.span, warning.hint, code=warning.code)
    return Model(model)


def load(model: str | os.PathLike[str], dims: Dims | None = None) -> Model:
    """Return the model in a file, or the bundled one of that name.

    `dims` replaces the labels of some dimensions, each by a list or by a file with a column of that name.
    It raises `ModelError` with every error in the text, and gives each warning as an `EpigenWarning`.

    >>> epigen.load("sir_spatial", dims={"region": ["capital", "port"]})
    <epigen model sir_spatial: S, I, R; 6 states>
    """
    return _checked(*model_text(model), dims)


def parse(text: str, dims: Dims | None = None) -> Model:
    """Return the model in a string. The files that it names are relative to the working folder.

    >>> epigen.parse("compartments I, R \\n I -> R @ 0.2 \\n init I = 100")
    <epigen model model: I, R; 2 states>
    """
    if not isinstance(text, str):
        raise ModelError(
            f"expected the text of a model, not {type(text).__name__}",
            hint="use epigen.load for a file",
            code="usage",
        )
    if text.endswith(".epi") and not text.startswith("#") and "\n" not in text:
        raise ModelError("this is a path, not the text of a model", hint="use epigen.load", code="usage")
    return _checked(text, "<model>", dims)
