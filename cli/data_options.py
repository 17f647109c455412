"""The flags that say how data are read, for every command that reads them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..inference.observations.options import DataOptions
from .options import pairs, with_parameters


def _flag(option: dataclasses.Field[Any]) -> inspect.Parameter:
    """Return the parameter by which typer makes a flag of one field of `DataOptions`."""
    about = option.metadata
    flag = typer.Option(
        f"--{option.name.replace('_', '-')}", metavar=about["metavar"] or None, help=about["help"]
    )
    if option.default is False:
        return inspect.Parameter(
            option.name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, flag]
        )
    annotation = Annotated[list[str] | None, flag] if about["repeated"] else Annotated[str | None, flag]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


DataFiles = Annotated[
    list[Path], typer.Argument(metavar="DATA...", help="One table or more, with dates or times.")
]
Matches = Annotated[
    list[str] | None,
    typer.Option(
        "--match",
        metavar="SERIES=COLUMN",
        help="The column of a series: COLUMN, diff(COLUMN), sum(COLUMN), or count() for a line list.",
    ),
]
_FLAGS = [_flag(option) for option in dataclasses.fields(DataOptions)]


def _once_each(given: Iterable[str], kept: dict[str, str], option: str) -> dict[str, str]:
    if len(kept) < len(set(given)):
        raise typer.BadParameter("a name is given twice", param_hint=option)
    return kept


def matches(given: list[str] | None) -> dict[str, str] | None:
    return _once_each(given, pairs(given, "--match"), "--match") if given else None


def _conditions(given: list[str]) -> dict[str, str]:
    """Return --where as a dict. A value may be empty, as the province is in a country's own row."""
    empty = [item for item in given if item.count("=") == 1 and item.endswith("=") and len(item) > 1]
    kept = pairs([item for item in given if item not in empty], "--where")
    return _once_each(given, kept | {item[:-1].strip(): "" for item in empty}, "--where")


def _by_column(given: list[str], option: str) -> dict[str, str]:
    """Return [COLUMN=]VALUE arguments as a dict, with "" as the key of a value for all other columns."""
    parts = [item.rpartition("=") for item in given]
    return _once_each(given, {column.strip(): value.strip() for column, _, value in parts}, option)


def with_data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the flags in the place of a command's argument `reading`, which gets their Python keywords."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {flag.name: arguments.pop(flag.name) for flag in _FLAGS}
        reading = {name: value for name, value in given.items() if value not in (None, False, [], ())}
        if "where" in reading:
            reading["where"] = _conditions(reading["where"])
        for name in reading.keys() & {"span", "baseline"}:
            reading[name] = _by_column(reading[name], f"--{name}")
        command(**arguments, reading=reading)

    signature = inspect.signature(command, eval_str=True)
    parameters = [*(own for own in signature.parameters.values() if own.name != "reading"), *_FLAGS]
    return with_parameters(run, parameters)
