"""The message for a syntax error: what was found, and what the writer most likely meant."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import replace

from .errors import ModelError, suggest
from .syntax_errors import likely_cause
from .tokens import OPENERS, RESERVED, Token

_CHARACTERS = {
    '"': 'close the text with another "',
    **dict.fromkeys("“”„", 'close the text with another "'),
    **dict.fromkeys("'‘’`", 'text goes in double quotes: "like this"'),
    **dict.fromkeys("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "write a power with ^, as in x^2"),
    "%": "write 5% as 0.05, and a remainder as mod(a, b)",
    ";": "put each statement on a line of its own",
    "&": "write 'and'",
    "|": "write 'or'",
    "!": "write 'not', or != for 'differs from'",
    **dict.fromkeys("—―‒", "write - for minus, and -> for a flow"),
    **dict.fromkeys("⇒⟹↦←⟵↔⇄⇌", "write -> for a flow, from its source to its target"),
    **dict.fromkeys("≈≡≔", "write ="),
    **dict.fromkeys("′″.", "a name is made of letters, digits and _"),
    **dict.fromkeys("…⋯", "write out every item"),
    "∅": "leave the source or the target out: -> S : rate, or I -> @ rate",
    "∞": "write a large number, such as 1e9",
    "∂": "write dS/dt",
    "∈": "write 'in'",
    "±": "write one value, and its spread as in: ~ normal(mean, sd)",
    "∏": "write prod(j, ...)",
    "√": "write sqrt(x)",
    "∑": "write sum(j, ...)",
    "\\": "a statement goes on by itself inside brackets, or after a trailing operator or comma",
}
_OTHER_KEYWORDS = {
    **dict.fromkeys(("import", "use", "source", "extends"), 'write: include "file.epi"'),
    **dict.fromkeys(("strata", "stratify", "dimension", "groups"), 'write: dim age = ["young", "old"]'),
    **dict.fromkeys(("def", "function", "fn"), "write: let hill(x, k) = x / (x + k)"),
}
_NOT_UNITS = ("per", "h", "d", "wk", "y", "yr", "yrs", "min", "minutes", "seconds")
_EXPECTED = {
    "_RPAR": "')'",
    "_RSQB": "']'",
    "_THEN": "'then'",
    "_ELSE": "'else'",
    "_EQUALS": "'='",
    "ARROW": "'->'",
    "_COLON": "':'",
    "_TO": "'to'",
    "_IN": "'in'",
    "_LBRACE": "'{'",
    "_RBRACE": "'}'",
    "$END": "the end of the statement",
}


def _expectation(expected: Collection[str]) -> str:
    if "NUMBER" in expected:
        return "expected a number, a name or '('"
    if "PER_PERSON" in expected:
        return "expected '@ rate' (per person), ': rate' (in total) or 'after'"
    words = [word for terminal, word in _EXPECTED.items() if terminal in expected]
    words += ["a name"] * ("NAME" in expected)
    return "expected " + " or ".join(words or ['a "text" in double quotes'])


def _bad_character(token: Token, likely: str, follows_name: bool) -> ModelError:
    """Return the error for a character that the language lacks, with what to write instead."""
    if len(token.value) > 1:
        hint = "write a date as year-month-day, or put spaces around / to divide"
        return ModelError(f"{token.value} could be a date or a division", token.span, hint, code="character")
    name = unicodedata.name(token.value, f"U+{ord(token.value):04X}").lower()
    shown = repr(token.value) if token.value.isascii() else f"{token.value!r} ({name})"
    plain = unicodedata.normalize("NFKC", token.value).replace("⁄", "/")
    hint = f"write {plain}" if plain != token.value and plain.isascii() else "remove it"
    known = _CHARACTERS.get(token.value)
    if token.value in "'′’" and follows_name:
        known = 'a name has no primes: write beta1p, and end its line with {symbol = "β₁′"} to print one'
    is_derivative = token.value == "'" and likely.startswith("equations")
    return ModelError(
        f"unexpected character {shown}",
        token.span,
        likely if is_derivative else known or likely or hint,
        code="character",
    )


def _bad_opening(tokens: list[Token]) -> ModelError | None:
    """Return the error for a statement that begins with no keyword and is no flow, if this is one."""
    first = tokens[0]
    following = tokens[1].type if len(tokens) > 1 else ""
    if following == "_EQUALS":
        hint = f"write 'param {first.value} = ...' for a setting, or 'let {first.value} = ...'"
        return ModelError("a definition needs a keyword", first.span, hint, code="syntax")
    if following in ("NAME", "NUMBER", "DATE", "STRING", ""):
        hint = suggest(first.value, OPENERS, "a statement opens with a keyword or is a flow: A -> B @ rate")
        hint = _OTHER_KEYWORDS.get(first.value, hint)
        return ModelError(f"unknown statement '{first.value}'", first.span, hint, code="syntax")
    return None


def syntax_error(tokens: list[Token], at: int, expected: Collection[str]) -> ModelError:
    """Return the error for the token at a position, or for the statement's end."""
    first = tokens[0]
    likely = likely_cause(tokens, at)
    hint = _expectation(expected)
    unopened = at == 1 and "ARROW" in expected and first.type == "NAME" and first.value not in OPENERS
    error = _bad_opening(tokens) if unopened and not likely else None
    if error:
        return error
    if at == len(tokens):
        last = tokens[-1].span
        end = replace(last, column=last.column + last.length, length=1)
        return ModelError("this statement ends too soon", end, likely or hint, code="syntax")
    token = tokens[at]
    if token.type == "BAD":
        before = tokens[at - 1].span
        follows_name = tokens[at - 1].type == "NAME" and before.column + before.length == token.span.column
        return _bad_character(token, likely, follows_name)
    is_reserved = token.type == "NAME" and token.value in RESERVED
    if is_reserved and "NAME" in expected:
        inside = token.value == "if" and "NUMBER" in expected
        hint = "put the 'if ... then ... else ...' in brackets" if inside else "it cannot be used as a name"
        return ModelError(
            f"'{token.value}' is a keyword",
            token.span,
            hint if inside or at else likely or hint,
            code="syntax",
        )
    if token.type == "_EQUALS" and "COMPARE" in expected:
        hint = "write == to compare"
    elif token.type in ("NAME", "NUMBER", "_LPAR") and not is_reserved and "TIMES" in expected:
        hint = "an operator is missing before this: write * to multiply"
        if token.value in _NOT_UNITS and tokens[at - 1].type == "NUMBER":
            hint += "; the units are hours, days, weeks, months and years, and a rate is 0.3 / (1 day)"
    shown = "end of line" if token.type == "_NEWLINE" else repr(token.value[:40])
    return ModelError(f"unexpected {shown}", token.span, likely or hint, code="syntax")
