"""What a user can say about a file that the file cannot say itself."""

from __future__ import annotations

import shlex
from dataclasses import dataclass

from ...grammar.decoding import check_encoding
from ...grammar.errors import DataError

_CHOICES = {
    "decimal": (".", ","),
    "dates": ("dmy", "mdy"),
    "weeks": ("iso", "mmwr"),
    "thousands": (",",),
    "header": ("yes", "no"),
}
LISTS = ("missing", "zero")  # the options that take several texts


@dataclass(frozen=True)
class ReadOptions:
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    weeks: str | None = None
    missing: tuple[str, ...] = ()  # cells that stand for no value
    zero: tuple[str, ...] = ()  # cells that stand for 0
    thousands: str | None = None  # a comma that groups digits, even outside quotation marks
    header: str | None = None  # whether a list of labels has one

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in LISTS and value is not None and not isinstance(value, str):
                raise DataError(f"the option {name} takes text, not {value!r}")
            if name in _CHOICES and value not in (None, *_CHOICES[name]):
                choices = " or ".join(f'"{choice}"' for choice in _CHOICES[name])
                raise DataError(f"the option {name} is {choices}, not {value!r}")
        if self.encoding is not None:
            check_encoding(self.encoding)


def option(name: str, value: str) -> str:
    """Spell an option as it is written in a model or in Python, and on the command line."""
    return f'{name}="{value}" (--{name} {shlex.quote(value)})'
