"""Makes names and text safe for the other format."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

# Of the annotation that keeps what SBML has no place for, such as the time span.
NAMESPACE = "urn:epigen:sbml:1"
_JOINERS = "\u200c\u200d"  # unprintable, but part of the spelling in some scripts


class Names:
    """Hands out names, none of them twice."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)
        self._last: dict[str, int] = {}

    def new(self, wish: str) -> str:
        """Return `wish`, with a number added if it is taken, and mark the result as taken."""
        name = wish
        while name in self.taken:
            self._last[wish] = self._last.get(wish, 1) + 1
            name = f"{wish}_{self._last[wish]}"
        self.taken.add(name)
        return name


def _in_ascii(letter: str) -> str:
    """Return a letter in ASCII: a Greek one by its name, and any other by its code point."""
    if letter.isascii() or not letter.isalnum():
        return "" if unicodedata.combining(letter) else letter
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        return word if greek[1] == "SMALL" else word.capitalize()
    return f"u{ord(letter):04x}"


def identifier(text: str) -> str:
    """Return the nearest valid SBML id, which is ASCII: `β[0-19]` gives `beta_0_19`."""
    spelled = "".join(map(_in_ascii, unicodedata.normalize("NFKD", text)))
    joined = "_".join(re.findall(r"[A-Za-z0-9_]+", spelled))
    return joined if re.match(r"[A-Za-z_]", joined) else "_" + joined


def one_line(text: str) -> str:
    """Return the text without line ends or control codes, which would end a comment or break the XML."""
    if not text.isprintable():
        text = "".join(letter if letter.isprintable() or letter in _JOINERS else " " for letter in text)
    return " ".join(text.split())
