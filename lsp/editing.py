"""Changes that the editor offers: quick fixes and renaming."""

from __future__ import annotations

import ast
import re

from ..grammar import syntax as s
from ..grammar.errors import Diagnostic, ModelError, Span
from ..grammar.tokens import RESERVED, line_tokens
from .checking import Checked
from .occurrences import Occurrence

# For these, the span is the misspelled word itself.
_MISSPELLED = {"syntax", "arguments", "distribution", "observation", "country"}
_MISSPELLED |= {"unknown-name", "unknown-function", "unknown-label"}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")


def as_text(value: str) -> str:
    """Return a value escaped for use between double quotes."""
    return value.replace("\\", "\\\\").replace('"', '\\"')


def fixes(diagnostic: Diagnostic) -> list[str]:
    """Return the texts that could replace the span of a diagnostic."""
    span = diagnostic.span
    if span is None or diagnostic.code not in (*_MISSPELLED, "stray-index"):
        return []
    written = span.text[span.column - 1 : span.column - 1 + span.length]
    if "in double quotes: " in diagnostic.hint or diagnostic.hint.endswith(" in quotes"):
        return [f'"{written}"'] if written.isidentifier() else []
    if not diagnostic.hint.startswith("did you mean "):
        return []
    meant = [ast.literal_eval(word) for word in _QUOTED.findall(diagnostic.hint.rpartition("?")[0])]
    if written.startswith(('"', "“", "„")):
        return [f'"{as_text(word)}"' for word in meant]
    return meant


def same_name(checked: Checked, use: Occurrence) -> list[Span]:
    """Return every place where this name occurs."""
    return [other.span for other in checked.occurrences if (other.name, other.role) == (use.name, use.role)]


def check_renamable(checked: Checked) -> None:
    """Raise ModelError if a syntax error could hide a use of a name."""
    if any(isinstance(statement, s.Unreadable) for statement in checked.source.statements):
        raise ModelError("mend the syntax errors first, or a use of the name could be missed")


def renamed(checked: Checked, use: Occurrence, name: str) -> list[Span]:
    """Return the places at which to write a new name, or raise ModelError if it would change the model."""
    check_renamable(checked)
    tokens = list(line_tokens(name, 1, ""))
    if len(tokens) != 1 or tokens[0].type != "NAME" or tokens[0].span.length != len(name):
        raise ModelError(f"{name!r} is not a name", hint="use letters, digits and _")
    plain = tokens[0].value
    if plain in (*RESERVED, "t", "pi") or (plain, use.role) == ("baseline", "scenario"):
        raise ModelError(f"'{plain}' is taken by the language")
    is_scenario = use.role == "scenario"
    others = {other.name for other in checked.occurrences if (other.role == "scenario") == is_scenario}
    if not is_scenario:  # the variable of a `for` is in no statement once that is written out
        texts = checked.source.texts.values()
        others.update(*(re.findall(r"\bfor\s+(\w+)\s+in\b", text) for text in texts))
    if plain in others - {use.name}:
        raise ModelError(f"'{plain}' is already used in this model")
    return same_name(checked, use)
