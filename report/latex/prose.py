"""Builds sentences that have formulas in them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from .tex import R0, Printer, typeset_number
from .writer import Math, Text, pieces_of

_SIGNS = {"R0": R0, "F V^-1": "F V^{-1}", "F": "F", "V": "V", "K": "K", "->": r"\to", "t": "t"}
_TOKEN = re.compile(r"(F V\^-1|->|-?\d[\d.]*e[-+]\d+|(?<![\w'])\w+(?![\w']))")


def series(items: Iterable[Text]) -> list[str]:
    """Return the pieces of "a, b and c"."""
    parts = [part for item in items for part in (", ", item)][1:]
    if len(parts) > 1:
        parts[-2] = " and "
    return [piece for part in parts for piece in pieces_of(part)]


def names(tex: Printer, each: Iterable[str]) -> list[str]:
    """Return the pieces of a list of a model's names, each as its symbol."""
    return series(Math(tex.name(name)) for name in each)


def typeset(tex: Printer, sentences: str, known: Collection[str] = ()) -> list[str]:
    """Return plain sentences with R0, F, V, powers of ten and the `known` names as formulas."""
    pieces: list[str] = []
    for token in filter(None, _TOKEN.split(sentences)):
        is_article = token in ("A", "a") and (token == "a" or not pieces or pieces[-1].endswith(". "))
        if token in known and not is_article:
            pieces.append(Math(tex.name(token)))
        elif token in _SIGNS:
            pieces.append(Math(_SIGNS[token]))
        else:
            pieces.append(Math(typeset_number(token)) if re.fullmatch(r"[-\d.]+e[-+]\d+", token) else token)
    return pieces
