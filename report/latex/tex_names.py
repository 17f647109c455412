"""Writes a modeler's names, symbols and text in LaTeX, where they must stay text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from itertools import groupby

_SMALL = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_LARGE = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = {
    spelling: rf"\{name}"
    for size, names in (("SMALL", _SMALL), ("CAPITAL", _LARGE))
    for name in names.split()
    for spelling in (name, unicodedata.lookup(f"GREEK {size} LETTER {name.upper().replace('MBD', 'MD')}"))
}
_GREEK |= {
    "ϕ": r"\phi",
    "φ": r"\varphi",
    "ϵ": r"\epsilon",
    "ε": r"\varepsilon",
    "ϑ": r"\vartheta",
    "µ": r"\mu",
}
_GREEK |= {name: rf"\{name}" for name in ("varphi", "varepsilon", "vartheta")}
# A letter whose subscript follows it with no underscore: beta1p, betaH, k2 or Ih.
_JOINED_SUBSCRIPT = re.compile(rf"((?:{'|'.join(_GREEK)})(?=[A-Z\d])|[^\W\d](?=\d)|[A-Z](?=[a-z]$))\w+")
_PRIMES = {"'": 1, "’": 1, "′": 1, "″": 2}
_MATH_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_SCRIPT_CAPITALS = {"ℛ": "R", "ℱ": "F", "ℋ": "H", "ℒ": "L"}
_SCRIPT = r"([_^])(\{[^{}]+\}|[^_^{}]+)"
_SYMBOL = re.compile(
    r"(?:\\(?P<style>hat|bar|tilde|dot|mathcal)\{(?P<styled>[^\W_]+)\}|(?P<plain>[^_^{}\\]+))"
    rf"(?P<scripts>(?:{_SCRIPT})*)"
)
_SPECIAL = {
    **{letter: rf"\{letter}" for letter in "#%&_{}"},
    "$": r"\symbol{36}",  # \$ needs a font that a small TeX installation has to build
    **{
        letter: rf"\text{name}{{}}"
        for letter, name in zip("\\~^", ("backslash", "asciitilde", "asciicircum"), strict=True)
    },
    **{letter: rf"\text{name}{{}}" for letter, name in zip("<>|", ("less", "greater", "bar"), strict=True)},
    # These would join their neighbours in a ligature, or open an option of what comes before.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "`": "{}`",
    '"': r'\texttt{"}',
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_SIGNS = {
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "×": r"\times",
    "·": r"\cdot",
    "±": r"\pm",
}
_SIGNS |= {"→": r"\to", "−": "-", "°": r"^\circ", "′": "'", "″": "''", "∞": r"\infty", "ℛ": r"\mathcal{R}"}
_LIGATURES = ("ss", "ae", "AE", "oe", "OE", "o", "O", "l", "L", "i")
_OTHERS = {
    **{letter: rf"\{name}" for letter, name in zip("ßæÆœŒøØłŁı", _LIGATURES, strict=True)},
    **dict(zip("–—‘’“”…\xa0", ("--", "---", "`", "'", "``", "''", r"\ldots", "~"), strict=True)),
    **{letter: rf"\ensuremath{{{command}}}" for letter, command in (_SIGNS | _GREEK).items()},
}


def escaped(text: str) -> str:
    """Return a user's text so that LaTeX prints it, and obeys none of it."""
    letters = (letter if letter.isprintable() else " " for letter in unicodedata.normalize("NFC", text))
    return re.sub("-(?=-)", "-{}", "".join(_SPECIAL.get(letter, letter) for letter in letters))


def _stand_in(letter: str) -> str:
    """Return the LaTeX that draws a letter which is not ASCII."""
    script = {"<sub>": "sub", "<super>": "super"}.get(unicodedata.decomposition(letter).partition(" ")[0])
    if script:
        small = (
            part if part.isascii() else _stand_in(part) for part in unicodedata.normalize("NFKC", letter)
        )
        return rf"\text{script}script{{{''.join(small)}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if letter in _OTHERS or not base.isascii() or not set(marks) <= _ACCENTS.keys():
        return _OTHERS.get(letter, rf"\mbox{{\scriptsize[U+{ord(letter):04X}]}}")
    for mark in marks:
        base = rf"\{_ACCENTS[mark]}{{{base}}}"
    return base


def declarations(document: str) -> list[str]:
    """Return a definition of each letter that is not ASCII, because pdflatex stops at one that it lacks.

    A letter that cannot be built from others shows as its code point.
    """
    return [
        rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{{_stand_in(letter)}}}"
        for letter in sorted(set(document))
        if not letter.isascii()
    ]


def _word(word: str, text: Callable[[str], str]) -> str:
    """Return a letter or a word in a formula. A word is upright, or it would read as a product of letters."""
    if word in _GREEK:
        return _GREEK[word]
    if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha())):
        return word
    if re.fullmatch(r"\w+", word, re.ASCII) and text(word) == escaped(word):
        return rf"\mathrm{{{escaped(word)}}}"
    return rf"\text{{{text(word)}}}"


def as_word(name: str, text: Callable[[str], str] = escaped) -> str:
    """Return a name just as it is spelled, in upright letters."""
    return _word(name, text) if name not in _GREEK or not name.isascii() else rf"\mathrm{{{name}}}"


def split_name(name: str, text: Callable[[str], str] = escaped) -> tuple[str, list[str]]:
    """Return a name's letter and its subscripts: `mu_eq` and `beta1p` have some, but `new_cases` has none."""
    head, *tail = name.split("_")
    joined = _JOINED_SUBSCRIPT.fullmatch(head)
    if joined:
        head, tail = joined[1], [head[len(joined[1]) :], *tail]
    is_letter = len(head) == 1 or head in _GREEK
    if not (head and all(tail) and (is_letter or all(len(part) <= 2 for part in tail))):
        return _word(name, text), []
    return _word(head, text), [_word(part, text) for part in tail]


def _in_script_notation(symbol: str) -> str:
    """Return a symbol with its small letters written after _ or ^, so that β₁ is β_{1}."""
    parts = []
    for kind, letters in groupby(symbol, lambda letter: unicodedata.decomposition(letter).partition(" ")[0]):
        run = "".join(letters)
        mark = {"<sub>": "_", "<super>": "^"}.get(kind)
        parts.append(f"{mark}{{{unicodedata.normalize('NFKC', run)}}}" if mark else run)
    return "".join(parts)


def _script(script: str, text: Callable[[str], str]) -> str:
    """Return the text of a subscript or a superscript, with its words upright and its signs as signs."""
    tokens = re.findall(r"[^\W_]+|\S", script.replace("−", "-"))
    return " ".join(token if token in "+-*/,()" else _word(token, text) for token in tokens)


def split_symbol(symbol: str, text: Callable[[str], str] = escaped) -> tuple[str, list[str], str]:
    """Return the letter, the subscripts and the superscript of a `symbol` note, such as β₁′ or R_0^*.

    Greek letters and accents may be spelled as in LaTeX. Anything else that is in the note stays text.
    """
    spelled = re.sub(rf"\\(?=(?:{'|'.join(_GREEK)})(?![a-zA-Z]))", "", symbol.strip().strip("$"))
    spelled = re.sub(r"\\(?:mathrm|text)\{([^{}]*)\}", r"\1", _in_script_notation(spelled))
    primes = sum(spelled.count(mark) * count for mark, count in _PRIMES.items())
    spelled = re.sub(r"(?<=[^^{])\*$", "^*", re.sub(f"[{''.join(_PRIMES)}]", "", spelled))
    match = _SYMBOL.fullmatch(spelled)
    if match is None:
        return rf"\text{{{text(symbol)}}}", [], ""
    style = match["style"]
    base, *marks = list(unicodedata.normalize("NFD", match["styled"] or match["plain"]))
    if len(marks) == 1 and marks[0] in _MATH_ACCENTS:
        style = _MATH_ACCENTS[marks[0]]
    elif base in _SCRIPT_CAPITALS and not marks:
        style, base = "mathcal", _SCRIPT_CAPITALS[base]
    else:
        base = match["styled"] or match["plain"]
    letter, below = split_name(base, text)
    above: list[str] = []
    for mark, script in re.findall(_SCRIPT, match["scripts"]):
        (below if mark == "_" else above).append(_script(script.strip("{}"), text))
    return (rf"\{style}{{{letter}}}" if style else letter) + "'" * primes, below, ",".join(above)
