"""A model's text to its statements, with `include`, `for` and `override` written out."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path

from . import limits
from . import syntax as s
from .decoding import read_text
from .errors import Diagnostic, EpigenError, ModelError, Span
from .loops import copies, unrolled
from .overriding import apply_overrides
from .parser import parse_statement
from .tokens import Token, statements


@dataclass
class Source:
    """The statements of a model and its included files, with the errors met in reading them."""

    statements: list[s.Statement] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    size: int = 0
    texts: dict[str, str] = field(default_factory=dict)  # by the name that spans give the file
    includes: dict[str, Span] = field(default_factory=dict)  # where each of the others is named
    unsaved: Mapping[Path, str] = field(default_factory=dict)
    included: dict[Path, set[Path]] = field(default_factory=dict)  # by each file, at any depth


class _PastLimit(Exception):
    """Ends the reading, which an error in one statement does not."""

    def __init__(self, message: str, span: Span | None, hint: str) -> None:
        self.diagnostic = Diagnostic(message, span, hint, code="limit")


def _grow(source: Source, count: int, size: int, span: Span | None) -> None:
    """Count more statements and bytes towards the limits on a model's size."""
    source.size += size
    hint = "dimensions and data files say the same in far less text"
    if len(source.statements) + count > limits.STATEMENTS:
        raise _PastLimit(f"the model passes the limit of {limits.STATEMENTS:,} statements", span, hint)
    if source.size > limits.MODEL_BYTES:
        raise _PastLimit(f"the model passes the limit of {limits.MODEL_BYTES:,} bytes", span, hint)


def _unreadable(tokens: list[Token]) -> s.Unreadable:
    """Return a placeholder for a faulty statement, with the names that it probably declares."""
    names = tuple(token.value for token in tokens if token.type == "NAME")
    names = names[1:] if names[:1] == ("override",) else names
    if names and names[0].casefold().startswith("compart"):
        return s.Unreadable(names, names)
    pairs = list(pairwise(tokens)) if tokens[0].value != "scenario" else []
    later = [a.value for a, b in pairs if b.type == "_EQUALS"] + [
        b.value for a, b in pairs if a.value == "as"
    ]
    derived = [names[0][1:]] if "dt" in names and names[0].startswith("d") else []
    return s.Unreadable((*names[:2], *later, *derived), (*names, *derived))


def _read(text: str, file: str, source: Source, including: tuple[Path, ...]) -> None:
    """Add the statements of one file to the source. `including` has the files that lead to it."""
    source.texts[file] = text
    lines = list(islice(statements(text, file), limits.STATEMENTS + 1))
    _grow(source, len(lines), 0, lines[-1][0].span if lines else None)
    for tokens in lines:
        known = len(source.diagnostics)
        try:
            whole = parse_statement(tokens, source.diagnostics)
            _grow(source, copies(whole), (copies(whole) - 1) * 2 * len(tokens), tokens[0].span)
            for statement in list(unrolled(whole)):
                if isinstance(statement, s.Include):
                    _include(statement.path, source, including)
                elif len(including) < 2 or not isinstance(statement, s.Header):
                    source.statements.append(statement)
        except ModelError as error:
            source.diagnostics.extend(error.diagnostics)
        if len(source.diagnostics) > known:
            source.statements.append(_unreadable(tokens))
        if len(source.diagnostics) > limits.ERRORS:
            raise _PastLimit("the rest is not read", tokens[0].span, "is this a model?")


def beside(name: s.Text) -> Path:
    """Return the file that a text names. A path is relative to the file that holds it."""
    try:
        if b"\0" in os.fsencode(name.value) or not name.value:
            raise ValueError
    except ValueError:
        raise ModelError(
            "this is not a file name", name.span, 'write one such as "people.csv"', code="file"
        ) from None
    return Path(name.span.file).parent / name.value


def real(path: Path | str) -> Path:
    """Return the path without links.

    Unlike `Path.resolve`, it leaves a loop of links for the reader to report.
    """
    return Path(os.path.realpath(path))


def _include(name: s.Text, source: Source, including: tuple[Path, ...]) -> None:
    """Add the statements of an included file to the source, unless it has them already."""
    path = beside(name)
    key = real(path)
    if key in including:
        raise ModelError(f"'{name.value}' includes itself", name.span, "remove this line", code="include")
    for outer in including:
        source.included.setdefault(outer, set()).update({key, *source.included.get(key, ())})
    if key in source.files:  # two includes may share a third
        return
    if len(source.files) > limits.INCLUDES:
        message = f"the model passes the limit of {limits.INCLUDES} included files"
        raise _PastLimit(message, name.span, "merge some")
    try:
        text = source.unsaved[key] if key in source.unsaved else read_text(path, limits.MODEL_BYTES)
    except EpigenError as error:
        first = error.diagnostics[0]
        raise ModelError(
            first.message, name.span, first.hint or "paths are relative to this file", code="include"
        ) from None
    source.files.append(key)
    source.includes[str(path)] = name.span
    _grow(source, 0, len(text), name.span)
    _read(text, str(path), source, (*including, key))


def read_source(text: str, file: str, unsaved: Mapping[Path, str] | None = None) -> Source:
    """Return the statements of a model. `file` names it in messages and anchors its relative paths.

    `unsaved` has an editor's texts, by real path, to include in place of those on disk.
    """
    source = Source(files=[real(file)], unsaved=unsaved or {})
    try:
        _grow(source, 0, len(text), None)
        _read(text, file, source, (real(file),))
    except _PastLimit as past:
        return Source(diagnostics=[*source.diagnostics, past.diagnostic], texts=source.texts)

    paths = {name: real(name) for name in source.texts}

    def includes(outer: str, inner: str) -> bool:
        return paths[inner] in source.included.get(paths[outer], ())

    source.statements = apply_overrides(source.statements, includes, source.diagnostics)
    return source
