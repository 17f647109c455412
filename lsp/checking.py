"""Checks a model as an editor holds it: with unsaved texts, and as a part of any file that includes it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from ..dsl.checking.scope import Scope
from ..dsl.ir.model import Model
from ..dsl.loading import examine_source
from ..grammar import limits
from ..grammar import syntax as s
from ..grammar.decoding import read_text
from ..grammar.errors import Diagnostic, EpigenError, EpigenWarning, Span
from ..grammar.source import Source, read_source, real
from .occurrences import Occurrence, occurrences
from .positions import holds

_INCLUDE = re.compile(r'^\s*include\s+"([^"\0\n]+)"', re.MULTILINE)
_MOST_NEIGHBOURS = 200  # in one folder


@dataclass
class Checked:
    """The result of checking one file. `model` is None if it has errors."""

    file: str
    source: Source
    scope: Scope
    model: Model | None
    diagnostics: list[Diagnostic]

    @cached_property
    def occurrences(self) -> list[Occurrence]:
        return occurrences(self.source.statements, self.scope)

    def name_of(self, path: Path) -> str | None:
        """Return the name by which spans refer to a file of this model, or None if it is not one."""
        return next((file for file in self.source.texts if real(file) == path), None)

    def at(self, cursor: Span) -> Occurrence | None:
        """Return the name under the cursor, if there is one."""
        return next((use for use in self.occurrences if holds(use.span, cursor)), None)

    def declaration(self, name: str, role: str) -> Span | None:
        """Return where a name is declared, or None if it is not."""
        if role == "scenario":
            scenarios = [line.name for line in self.source.statements if isinstance(line, s.Scenario)]
            return next((scenario.span for scenario in scenarios if scenario.name == name), None)
        return self.scope.symbols[name].span if role == "symbol" and name in self.scope.symbols else None


def check(path: Path, text: str, unsaved: Mapping[Path, str]) -> Checked:
    """Check a file's text. Included files are read from `unsaved` if they are there."""
    file = str(path)
    with warnings.catch_warnings(record=True) as caught:  # the readers of tables warn in this way
        warnings.simplefilter("always")
        source = read_source(text, file, unsaved)
        model, diagnostics, scope = examine_source(source, file)
    for warning in caught:
        if isinstance(warning.message, EpigenWarning):
            diagnostics.append(
                Diagnostic(str(warning.message), severity="warning", code=warning.message.code)
            )
    return Checked(file, source, scope, model, list(dict.fromkeys(diagnostics)))


def _models_near(path: Path, unsaved: Mapping[Path, str]) -> Iterator[tuple[Path, str]]:
    """Yield the path and text of each open file, then of the models in this folder and the one above."""
    yield from unsaved.items()
    for folder in (path.parent, path.parent.parent):
        with suppress(OSError):
            for neighbour in sorted(islice(folder.glob("*.epi"), _MOST_NEIGHBOURS)):
                if real(neighbour) not in unsaved and neighbour.is_file():
                    with suppress(EpigenError):
                        yield real(neighbour), read_text(neighbour, limits.MODEL_BYTES)


def _includers(path: Path, unsaved: Mapping[Path, str]) -> Iterator[tuple[Path, str]]:
    """Yield the path and text of each nearby model that includes this file."""
    for other, text in _models_near(path, unsaved):
        with suppress(ValueError):  # a name that no file can have
            if other != path and any(real(other.parent / name) == path for name in _INCLUDE.findall(text)):
                yield other, text


def check_in_context(path: Path, unsaved: Mapping[Path, str]) -> Checked:
    """Check a file. If it lacks names by itself, check it as a part of a model that includes it."""
    checked = check(path, unsaved[path], unsaved)
    tried = {path}
    while any(diagnostic.code in ("unknown-name", "model") for diagnostic in checked.diagnostics):
        includers = (pair for pair in _includers(real(checked.file), unsaved) if pair[0] not in tried)
        includer = next(includers, None)
        if includer is None:
            break
        tried.add(includer[0])
        whole = check(*includer, unsaved)
        if whole.name_of(path) is None:
            break
        checked = whole
    return checked
