"""What the checker knows so far: names, dimensions, tables, and the diagnostics."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from ...grammar import syntax as s
from ...grammar.errors import Diagnostic, ModelError, Span, listing, suggest
from ...grammar.tokens import UNITS
from ..ir.algebra import ordered
from ..ir.expr import Index
from ..ir.model import Clock, GivenDims, Noise, Quantity, Requirement, Table, Walk

_KEYWORDS = {"dimension": "dim", "compartment": "compartments", "flow": "as", "param": "param"}
_FROM_ELSEWHERE = {
    "e": "write exp(x) for e^x",
    "π": "write pi",
    "time": "time is t",
    **{word: f"a unit follows a number: 1 {word}" for word in UNITS},
    **dict.fromkeys(("inf", "Inf", "infinity"), "write a large number, such as 1e9"),
    **dict.fromkeys(("true", "True", "false", "False"), "write 1 or 0"),
}


def _a(kind: str) -> str:
    return f"an {kind}" if kind[0] in "aeiou" else f"a {kind}"


class Stage(IntEnum):
    """The most that a value may depend on."""

    CONSTANT = 0
    PARAM = 1
    TIME = 2
    STATE = 3
    OUTPUT = 4


@dataclass
class Symbol:
    kind: str
    span: Span
    dims: tuple[str, ...] | None = None  # None until known, and for good if its definition is faulty
    stage: Stage = Stage.PARAM


class AlreadyReported(Exception):
    """Abandons a statement that rests on one whose error is already listed."""


class Replaced(NamedTuple):
    """A dimension whose labels were given when the model was loaded."""

    labels: tuple[str, ...]  # those of the text
    file: Path | None  # from which the text reads them
    new_file: Path | None  # from which the new ones were read


@dataclass
class Scope:
    """All that the checker has learnt so far. `excused` has the names that faulty statements may declare."""

    diagnostics: list[Diagnostic]
    files: list[Path]
    clock: Clock = field(default_factory=Clock)
    symbols: dict[str, Symbol] = field(default_factory=dict)
    excused: set[str] = field(default_factory=set)
    dims: dict[str, tuple[str, ...]] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    requirements: list[Requirement] = field(default_factory=list)
    coverage: list[tuple[float, float, Span]] = field(default_factory=list)
    moving: set[str] = field(default_factory=lambda: {"t"})  # names that change smoothly with time
    instants: dict[str, list[Span]] = field(default_factory=dict)  # each let's tests such as t == 5
    walks: list[Walk] = field(default_factory=list)
    noises: list[Noise] = field(default_factory=list)
    has_units: bool = False  # whether any number has a unit of time
    verbatim: bool = False  # whether expressions keep what was typed, to be printed (verbatim.py)
    label_count: int = 0
    given_dims: GivenDims = field(default_factory=dict)
    replaced: dict[str, Replaced] = field(default_factory=dict)  # by dimension
    _serial: int = 0
    _positions: dict[str, dict[str, int]] = field(default_factory=dict)

    def error(self, message: str, span: Span, hint: str, code: str = "model") -> None:
        self.diagnostics.append(Diagnostic(message, span, hint, "error", code))

    def warning(self, message: str, span: Span, hint: str, code: str = "caution") -> None:
        self.diagnostics.append(Diagnostic(message, span, hint, "warning", code))

    def has_errors(self) -> bool:
        return any(diagnostic.severity == "error" for diagnostic in self.diagnostics)

    def compartments(self) -> list[str]:
        return [name for name, symbol in self.symbols.items() if symbol.kind == "compartment"]

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an error and go on, so that one mistake does not hide the next."""
        try:
            yield
        except ModelError as error:
            self.diagnostics.extend(error.diagnostics)
        except AlreadyReported:
            if not self.has_errors():
                raise  # dropping a statement in silence would give a wrong model

    def in_order(self, indices: Iterable[Index]) -> tuple[Index, ...]:
        """Return the indices in the order in which their dimensions are declared."""
        indices = ordered(indices)
        return ordered(indices, self.dims) if len({index.dim for index in indices}) > 1 else indices

    def named(self, indices: Iterable[Index]) -> tuple[Index, ...]:
        """Return those of the indices that go by a dimension's name."""
        return self.in_order(index for index in indices if index.name == index.dim)

    def new_name(self, stem: str) -> str:
        """Return a hidden name that nothing has yet."""
        self._serial += 1
        return f"{stem}#{self._serial}"

    def declare(self, name: s.Name, kind: str) -> bool:
        """Enter a name, and return whether it was free. If it was not, an error is noted."""
        if name.name in ("t", "pi"):
            meaning = "time" if name.name == "t" else "3.14159..."
            self.error(
                f"'{name.name}' is taken",
                name.span,
                f"it means {meaning}; pick another name",
                code="duplicate",
            )
        elif name.name in self.symbols:
            earlier = self.symbols[name.name]
            hint = f"it is already {_a(earlier.kind)}, at {earlier.span}"
            if earlier.span.file != name.span.file and "compartment" not in (kind, earlier.kind):
                hint += "; to replace an included definition, write 'override' before yours"
            self.error(f"'{name.name}' is declared twice", name.span, hint, code="duplicate")
        else:
            self.symbols[name.name] = Symbol(kind, name.span)
            return True
        return False

    def lookup(self, name: s.Name, *kinds: str) -> Symbol:
        """Return the symbol for a name, which must be of one of these kinds if any are given."""
        symbol = self.symbols.get(name.name)
        wanted = " or ".join(kinds)
        if symbol is None:
            if name.name in self.excused:
                raise AlreadyReported
            hint = f"declare it with '{_KEYWORDS[kinds[0]]}'" if kinds else "declare it with 'param' or 'let'"
            if len(self.diagnostics) < 50:  # a search of all names for each of thousands would take minutes
                known = [known for known, other in self.symbols.items() if not kinds or other.kind in kinds]
                hint = suggest(name.name, known, hint if kinds else _FROM_ELSEWHERE.get(name.name, hint))
                if any(name.name in self.positions(dim) for dim in self.dims if dim in self.symbols):
                    hint = f'a label goes in double quotes: "{name.name}"'
            raise ModelError(
                f"unknown {wanted or 'name'} '{name.name}'", name.span, hint, code="unknown-name"
            )
        if kinds and symbol.kind not in kinds:
            hint = f"it is declared at {symbol.span}"
            raise ModelError(
                f"'{name.name}' is not a {wanted}: it is {_a(symbol.kind)}",
                name.span,
                hint,
                code="wrong-kind",
            )
        return symbol

    def dimension(self, name: s.Name) -> str:
        self.lookup(name, "dimension")
        if name.name not in self.dims:
            raise AlreadyReported
        return name.name

    def positions(self, dim: str) -> dict[str, int]:
        if dim not in self._positions:
            self._positions[dim] = {label: at for at, label in enumerate(self.dims[dim])}
        return self._positions[dim]

    def label(self, dim: str, text: s.Text) -> int:
        """Return the position of a label in its dimension, from 0."""
        at = self.positions(dim).get(text.value)
        if at is None:
            hint = "see where the dimension is declared"
            if len(self.diagnostics) < 50:
                hint = suggest(text.value, self.dims[dim], f"its labels are {listing(self.dims[dim])}")
            raise ModelError(f'"{text.value}" is not a label of {dim}', text.span, hint, code="unknown-label")
        return at
