"""Text to tokens, grouped by statement."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from . import limits
from .errors import Span

OBJECTIVES = frozenset({"minimize", "minimise", "maximize", "maximise"})
OPENERS = frozenset(
    {"model", "include", "time", "dim", "compartments", "param", "let", "output", "init"}
    | {"disease_free", "infected", "infections", "at", "when", "for", "scenario", "observe"}
    | {"override", "continuous", "control", "require", *OBJECTIVES}
)
RESERVED = frozenset(
    {"if", "then", "else", "and", "or", "not", "in", "where", "as", "after", "with", "over", "for"}
)
KEYWORDS = OPENERS | RESERVED | {"to", "every", "discrete", "extends", "warmup", "until"}
UNITS = {word: f"{unit}s" for unit in ("hour", "day", "week", "month", "year") for word in (unit, f"{unit}s")}

# What a PDF or a word processor puts in place of the plain character.
_PASTED = {
    **dict.fromkeys("−–‐‑", "-"),
    **dict.fromkeys("×·⋅∙∗", "*"),
    **dict.fromkeys("÷∕⁄", "/"),
    **dict.fromkeys("→⟶➝➞➔", "->"),
    **{"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "≠": "!=", "∼": "~", "˜": "~", "ˆ": "^"},
}
_SYMBOLS = {
    **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], "COMPARE"),
    **{"+": "SIGN", "-": "SIGN", "*": "TIMES", "/": "TIMES", "^": "POWER", "**": "POWER"},
    **{"->": "ARROW", "@": "PER_PERSON", ":": "_COLON", "=": "_EQUALS", "~": "_TILDE", ",": "_COMMA"},
    **{"(": "_LPAR", ")": "_RPAR", "[": "_LSQB", "]": "_RSQB", "{": "_LBRACE", "}": "_RBRACE"},
}
_INVISIBLE = "\u00ad\u200b\u2060\ufeff"
_FOREIGN = rf"[^\x00-\x7f\s{''.join(_PASTED)}{_INVISIBLE}“”„‘’⁰¹²³⁴⁵⁶⁷⁸⁹⁻]"
_TOKEN = re.compile(
    rf"""(?P<SPACE>[\s{_INVISIBLE}]+|\#.*)
      | (?P<DATE>[0-9]{{4}}[-−–‐‑][0-9]{{1,2}}[-−–‐‑][0-9]{{1,2}}(?![0-9.]))
      | (?P<SLASHED>[0-3]?[0-9]/[0-3]?[0-9]/(?:19|20)[0-9][0-9](?![0-9.]))
      | (?P<NUMBER>(?:[0-9]+(?:_[0-9]{{3}})*\.?[0-9]*|\.[0-9]+)(?:[eE][-−–+]?[0-9]+)?)
      | (?P<STRING>"(?:[^"\\]|\\.)*+"|["“”„][^“”"]*+[“”"])
      | (?P<UNCLOSED>["“”„].*)
      | (?P<NAME>(?:[A-Za-z_]|{_FOREIGN})(?:[A-Za-z0-9_]|{_FOREIGN})*)
      | (?P<SYMBOL>[-−–]>|\*\*|[<>=!]=|.)""",
    re.VERBOSE,
)
LINE_END = re.compile("\r\n|[\r\n\x85\u2028\u2029]")
_PLAIN = str.maketrans(_PASTED)
_GOES_ON = {"COMPARE", "SIGN", "TIMES", "POWER", "ARROW", "PER_PERSON"}
_GOES_ON |= {"_COLON", "_EQUALS", "_TILDE", "_COMMA"}
_HANGING = {"then", "else", "where", "as", "after", "with", "over", "@", "~", "{"}  # these open no statement
DEPTH = {"_LPAR": 1, "_LSQB": 1, "_RPAR": -1, "_RSQB": -1}


class Token(NamedTuple):
    """`type` is a terminal of epi.lark, or "BAD" for text that is none."""

    type: str
    value: str
    span: Span


def line_tokens(line: str, number: int, file: str) -> Iterator[Token]:
    """Yield the tokens of one line of a file."""
    depth = 0
    for match in _TOKEN.finditer(line):
        kind = str(match.lastgroup)
        value = match.group()
        start = match.start()
        length = len(value)
        if kind == "SPACE":
            continue
        if kind == "STRING":
            value = unicodedata.normalize("NFC", re.sub(r'\\(["\\])', r"\1", value[1:-1]))
            value = value.replace("\u00a0", " ")
        elif kind == "UNCLOSED":
            kind = "BAD"
            value = value[0]
            length = 1
        elif kind == "NAME":
            name = unicodedata.normalize("NFKC", value)
            if name.isidentifier():
                value = name
            else:
                odd = next((i for i, c in enumerate(value) if not f"a{c}".isidentifier()), 0)
                kind = "BAD"
                value = value[odd]
                start += odd
                length = 1
        else:
            value = value.translate(_PLAIN)
            if kind in ("SYMBOL", "SLASHED"):
                kind = _SYMBOLS.get(value, "BAD")
        yield Token(kind, value, Span(file, number, start + 1, length, line))
        depth += DEPTH.get(kind, 0)
        if depth > limits.NESTING or (kind, value) == ("BAD", "\\"):
            return  # the parser refuses it here, and the rest could be slow to read


def opens_statement(tokens: list[Token], at: int = 0) -> bool:
    """Return whether the word there opens a statement, and is not a name spelled like a keyword."""
    following = tokens[at + 1].type if at + 1 < len(tokens) else ""
    if tokens[at].type != "NAME" or tokens[at].value not in OPENERS:
        return False
    if following == "SIGN":
        is_negated = tokens[at + 1].value == "-" and tokens[at].value in ("require", *OBJECTIVES)
        return is_negated or tokens[at].value in ("time", "at", "when")
    return following not in ("ARROW", "_COMMA", "_LSQB", "_EQUALS", "TIMES")


def _cannot_continue(line: list[Token]) -> bool:
    """Return whether a line is plainly a new statement, even after an unclosed bracket."""
    declares = opens_statement(line) and len(line) > 1 and line[1].type == "NAME"
    if declares and line[1].value not in (*RESERVED, "every", "until"):
        return True
    is_equation = [token.value for token in line[1:4]] == ["/", "dt", "="]
    return is_equation or any(token.type == "ARROW" for token in line)


def _is_closed(lines: list[str], after: int) -> bool:
    """Return whether the next brace below that line is a closing one."""
    braces = (re.search("[{}]", lines[at].partition("#")[0]) for at in range(after, len(lines)))
    return next((brace.group() == "}" for brace in braces if brace), False)


def statements(text: str, file: str) -> Iterator[list[Token]]:
    """Yield the tokens of each statement. One goes on inside brackets and after a trailing operator."""
    current: list[Token] = []
    brackets = braces = 0
    closed = awaits_flow = False
    lines = LINE_END.split(text)
    for number, source in enumerate(lines, 1):
        line = list(line_tokens(source, number, file))
        if not line:
            continue
        if current:
            last = current[-1]
            trailing = last.type in _GOES_ON or (last.type == "NAME" and last.value in RESERVED)
            going_on = brackets > 0 or trailing or (line[0].type != "STRING" and line[0].value in _HANGING)
            in_block = braces > 0 and closed
            if not (awaits_flow or in_block) and (_cannot_continue(line) or not (going_on or braces > 0)):
                yield current
                current = []
                brackets = braces = 0
            elif not going_on:
                current.append(Token("_NEWLINE", "", last.span))
        current += line
        types = [token.type for token in line]
        awaits_flow = types[-1] == "_COLON" and "ARROW" not in types
        brackets += sum(DEPTH.get(kind, 0) for kind in types)
        braces += types.count("_LBRACE") - types.count("_RBRACE")
        if "_LBRACE" in types:
            closed = braces > 0 and _is_closed(lines, number)
    if current:
        yield current
