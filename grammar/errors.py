"""The errors and warnings that a user sees, and how they point at a place in a file."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

_SHOWN_WIDTH = 160
_SHOWN_CALLS = 4


@dataclass(frozen=True)
class Span:
    """A stretch of one line of a file. Lines and columns count from 1."""

    file: str
    line: int
    column: int
    length: int
    text: str = field(repr=False)

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


@dataclass(frozen=True)
class SpanInCall(Span):
    """A stretch of a function's body, as it is written out for one call."""

    call: Span = field(repr=False)


def calls_behind(span: Span) -> list[Span]:
    """Return the calls of functions that lead to a place, the innermost first."""
    calls = []
    while isinstance(span, SpanInCall):
        span = span.call
        calls.append(span)
    return calls


@dataclass(frozen=True)
class Diagnostic:
    """An error or a warning: a headline, where it is, what to do about it, and its code in codes.py."""

    message: str
    span: Span | None = None
    hint: str = ""
    severity: Literal["error", "warning"] = "error"
    code: str = ""

    def __str__(self) -> str:
        if self.span is None:
            return f"{self.message}; {self.hint}" if self.hint else self.message
        calls = calls_behind(self.span)[-_SHOWN_CALLS:]
        places = [_excerpt(self.span, self.hint), *(_excerpt(call, "in this call") for call in calls)]
        return "\n".join([self.message, *places])


def _excerpt(span: Span, remark: str) -> str:
    """Return the line of a span, with carets and a remark beneath it."""
    skipped = max(0, span.column - _SHOWN_WIDTH + 40)
    shown = span.text[skipped : skipped + _SHOWN_WIDTH]
    shown = "".join(letter if letter.isprintable() else " " for letter in shown)
    start = span.column - 1 - skipped
    carets = "^" * max(1, width(shown[start : start + span.length]))
    gutter = " " * len(str(span.line))
    pointer = f"{gutter} | {' ' * width(shown[:start])}{carets} {remark}".rstrip()
    return f"{gutter}--> {span}\n{span.line} | {shown}\n{pointer}"


def width(text: str) -> int:
    """Return how many terminal cells the text takes."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c))


class EpigenError(Exception):
    """A fault in the model, the data or the run. `diagnostics` holds each finding."""

    default_code = "usage"

    def __init__(
        self, problem: str | Iterable[Diagnostic], span: Span | None = None, hint: str = "", *, code: str = ""
    ) -> None:
        given = [Diagnostic(problem, span, hint)] if isinstance(problem, str) else problem
        self.diagnostics = tuple(_coded(diagnostic, code or self.default_code) for diagnostic in given)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n\n".join(str(error) for error in self.diagnostics if error.severity == "error")


def _coded(diagnostic: Diagnostic, code: str) -> Diagnostic:
    if diagnostic.code:
        return diagnostic
    return replace(diagnostic, code=code if diagnostic.severity == "error" else "caution")


class ModelError(EpigenError):
    """The model's text, or a value given for it, is wrong."""

    default_code = "model"


class DataError(EpigenError):
    """A data file is missing or cannot be read as asked."""

    default_code = "data"


class RunError(EpigenError):
    """A computation on a valid model could not be finished."""

    default_code = "run"


class EpigenWarning(UserWarning):
    """Something that is allowed but may well be a mistake."""

    code = "caution"


def warn(message: str, span: Span | None = None, hint: str = "", *, code: str = "") -> None:
    """Issue an `EpigenWarning` that points at a place in a file."""
    warning = EpigenWarning(str(Diagnostic(message, span, hint)))
    warning.code = code or warning.code
    warnings.warn(warning, stacklevel=3)


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a "did you mean" hint, or `otherwise` where no known name is near."""
    import difflib

    folded: dict[str, list[str]] = {}
    for candidate in known:
        folded.setdefault(candidate.casefold(), []).append(candidate)
    wanted = name.casefold()[:200]  # comparing is quadratic in the length, and slow for each candidate
    near = difflib.get_close_matches(wanted, [wanted] if wanted in folded else list(folded)[:3000], n=1)
    return f"did you mean {' or '.join(map(repr, folded[near[0]]))}?" if near else otherwise


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the items as text for a message, cut short where there are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


@contextmanager
def optional(extra: str, purpose: str) -> Iterator[None]:
    """Surround the import of an optional library, so that its absence is an error that says what to do."""
    try:
        yield
    except ImportError as error:
        raise EpigenError(
            f"{purpose} needs {(error.name or 'a library').partition('.')[0]}, which is not installed",
            hint=f"run: pip install '.[{extra}]' in epigen's folder (the extra is epigen-dsl[{extra}])",
            code="missing-package",
        ) from error
