"""All that a user can say about the data of a fit, an inference or a backtest."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias, TypedDict

from ...dsl.tables import ReadOptions
from ...grammar.errors import DataError, suggest

UNITS = ("day", "week", "month", "quarter", "year")
PREVIOUS = "previous"  # a span that reaches back to the value before
REPEATS = "repeats"  # for `skip`: the rows that bring no new report

Several: TypeAlias = Any  # one value, or a list of them
ByColumn: TypeAlias = str | float | Mapping[str, str | float]  # one value for all columns, or a dict


class DataKeywords(TypedDict, total=False):
    """The fields of `DataOptions`, for an editor to offer as keywords. A test keeps the two alike."""

    where: Mapping[str, Any] | None
    time: str | None
    span: ByColumn | None
    dated: str | None
    per: str | float | None
    weeks: str | None
    skip: Several
    baseline: ByColumn | None
    latest: str | None
    missing: Several
    zero: Several
    thousands: str | None
    decimal: str | None
    dates: str | None
    encoding: str | None
    sheet: str | None
    as_of: object
    nowcast: bool
    reported: str | None


def _flag(metavar: str, text: str, repeated: bool = False) -> dict[str, object]:
    """Return the metadata of a field, from which the command line makes the option's flag."""
    return {"metavar": metavar, "help": text, "repeated": repeated}


@dataclass(frozen=True)
class DataOptions:
    """docs/observations.md explains each. Its name is also its keyword in Python, and its flag."""

    where: Mapping[str, Any] | None = field(
        default=None, metadata=_flag("COLUMN=VALUE", "Use only these rows.", repeated=True)
    )
    time: str | None = field(
        default=None, metadata=_flag("COLUMN", "The column of dates or times, or two as in YEAR,WEEK.")
    )
    span: ByColumn | None = field(
        default=None,
        metadata=_flag(
            "[COLUMN=]LENGTH", "What a count covers: a number, week, month, year or previous.", repeated=True
        ),
    )
    dated: str | None = field(
        default=None, metadata=_flag("start|end", "Which day of its span a row's date is.")
    )
    per: str | float | None = field(
        default=None, metadata=_flag("PERIOD", "Add counts up by week, month or year.")
    )
    weeks: str | None = field(
        default=None, metadata=_flag("iso|mmwr", "Whether weeks run from Monday or from Sunday.")
    )
    skip: Several = field(
        default=None,
        metadata=_flag(
            "T|T..T|repeats", "Leave out these rows, or those that repeat a total.", repeated=True
        ),
    )
    baseline: ByColumn | None = field(
        default=None, metadata=_flag("[COLUMN=]N", "Take this off a running total.", repeated=True)
    )
    latest: str | None = field(
        default=None, metadata=_flag("COLUMN", "Of several versions, take the last by this column.")
    )
    missing: Several = field(
        default=None, metadata=_flag("CODE", "A cell that stands for no value.", repeated=True)
    )
    zero: Several = field(default=None, metadata=_flag("CODE", "A cell that stands for 0.", repeated=True))
    thousands: str | None = field(
        default=None, metadata=_flag(",", "Commas group digits, even outside quotation marks.")
    )
    decimal: str | None = field(default=None, metadata=_flag("MARK", "The data's decimal mark: . or ,"))
    dates: str | None = field(default=None, metadata=_flag("ORDER", "The order in its dates: dmy or mdy."))
    encoding: str | None = field(default=None, metadata=_flag("NAME", "Its encoding, such as cp1250."))
    sheet: str | None = field(default=None, metadata=_flag("NAME", "Its sheet, in a workbook."))
    as_of: object = field(
        default=None, metadata=_flag("DATE", "Read a file of versions as it stood on that day.")
    )
    nowcast: bool = field(
        default=False,
        metadata=_flag("", "Allow for how much recent counts will still grow, by earlier versions."),
    )
    reported: str | None = field(
        default=None, metadata=_flag("COLUMN", "In a line list, the column with the date of report.")
    )

    def __post_init__(self) -> None:
        if self.dated not in (None, "start", "end"):
            raise DataError(f'the option dated is "start" or "end", not {self.dated!r:.60}')
        for name in ("time", "latest", "reported"):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(
                    f"the option {name} takes the name of a column, not {getattr(self, name)!r:.60}"
                )
        if not isinstance(self.nowcast, bool):
            raise DataError(f"the option nowcast is True or False, not {self.nowcast!r:.60}")
        for span in _each(self.span):
            _length("span", span, (*UNITS, PREVIOUS))
        for baseline in _each(self.baseline):
            _number("baseline", baseline, "a number")
        if self.per is not None:
            _length("per", self.per, UNITS)

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(
            decimal=self.decimal,
            dates=self.dates,
            encoding=self.encoding,
            sheet=self.sheet,
            weeks=self.weeks,
            missing=tuple(_code(code) for code in several(self.missing)),
            zero=tuple(_code(code) for code in several(self.zero)),
            thousands=self.thousands,
        )

    @property
    def conditions(self) -> dict[str, str]:
        """`where`, as text."""
        return {str(column): str(value) for column, value in (self.where or {}).items()}

    @property
    def period(self) -> str | float | None:
        """`per`, as one of UNITS or a number."""
        return None if self.per is None else _length("per", self.per, UNITS)

    def span_of(self, *names: str) -> str | float | None:
        span = _for_column(self.span, names)
        return None if span is None else _length("span", span, (*UNITS, PREVIOUS))

    def baseline_of(self, *names: str) -> float | None:
        baseline = _for_column(self.baseline, names)
        return None if baseline is None else _number("baseline", baseline, "a number")


def data_options(keywords: DataKeywords) -> DataOptions:
    """Return the options that a method's keywords give. An unknown keyword is a TypeError, as usual."""
    known = [option.name for option in fields(DataOptions)]
    for name in keywords:
        if name not in known:
            raise TypeError(f"unexpected keyword argument {name!r}; {suggest(name, known, 'see help()')}")
    return DataOptions(**keywords)


def several(value: Several) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def flag(name: str, value: object) -> str:
    """Return an option and its value as they are typed in a shell."""
    return f"--{name} {shlex.quote(f'{value:.10g}' if isinstance(value, float) else str(value))}"


def _code(code: object) -> str:
    return str(code).strip().removesuffix(".0")


def _each(value: ByColumn | None) -> list[Any]:
    if value is None:
        return []
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _for_column(value: ByColumn | None, names: Sequence[str]) -> str | float | None:
    if not isinstance(value, Mapping):
        return value
    return next((value[name] for name in (*names, "") if name in value), None)


def _number(name: str, value: Any, wanted: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = float("nan")
    if isinstance(value, bool) or not abs(number) < 1e300:
        raise DataError(f"the option {name} is {wanted}, not {value!r:.60}")
    return number


def _length(name: str, value: Any, words: Sequence[str]) -> str | float:
    if isinstance(value, str) and value in words:
        return value
    wanted = f"a number above 0 or one of {', '.join(words)}"
    length = _number(name, value, wanted)
    if not 1e-9 < length < 1e6:
        raise DataError(f"the option {name} is {wanted}, not {value!r:.60}")
    return length
