"""What a user can say about a file that the file cannot say itself."""

from __future__ import annotations

from dataclasses import dataclass

from ...grammar.decoding import check_encoding
from ...grammar.errors import DataError


@dataclass(frozen=True)
class ReadOptions:
    decimal: str | None = None
    dates: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not isinstance(value, str):
                raise DataError(f"the option {name} takes text, not {value!r}")
        if self.decimal not in (None, ".", ","):
            raise DataError(f'the option decimal is "." or ",", not {self.decimal!r}')
        if self.dates not in (None, "dmy", "mdy"):
            raise DataError(f'the option dates is "dmy" or "mdy", not {self.dates!r}')
        if self.encoding is not None:
            check_encoding(self.encoding)


def option(name: str, value: str) -> str:
    """An option as it is written in a model or in Python, and on the command line."""
    return f'{name}="{value}" (--{name} {value})'
