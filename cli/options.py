"""The arguments that commands share, and how they become those of the API."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..loading import load
from ..model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A .epi file, or the name of a bundled model.")
]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a param, an element of one or a starting size to a number, a [list] or a file.",
    ),
]
Scenario = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="Apply a scenario of the model.")
]
Fitted = Annotated[
    Path | None, typer.Option("--params", metavar="FIT.json", help="Take params from a saved fit.")
]
Until = Annotated[str | None, typer.Option("--until", metavar="T", help="Stop at this time or date.")]
Keep = Annotated[list[str] | None, typer.Option("--keep", metavar="A,B", help="Store only these series.")]
Rtol = Annotated[float | None, typer.Option("--rtol", metavar="X", help="Relative tolerance.")]
Atol = Annotated[float | None, typer.Option("--atol", metavar="X", help="Absolute tolerance.")]
Output = Annotated[
    str | None,
    typer.Option(
        "-o", "--output", metavar="FILE", help="Write .csv, .parquet or .nc; - is CSV on standard output."
    ),
]
Long = Annotated[
    bool, typer.Option("--long", help="Write a row for each value, not a column for each series.")
]
Plot = Annotated[str | None, typer.Option("--plot", metavar="FILE", help="Draw a plot: .png, .svg or .pdf.")]
Log = Annotated[bool, typer.Option("--log", help="With --plot: use a log scale.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", min=0, help="Make the result repeatable.")]
Threads = Annotated[
    int | None, typer.Option("--threads", metavar="N", min=1, help="By default, one for each core.")
]
ClusterAddress = Annotated[
    str | None,
    typer.Option("--cluster", metavar="ADDRESS", help="A Dask scheduler's address, or 'local' to start one."),
]


def pairs(items: Iterable[str] | None, option: str) -> dict[str, str]:
    """NAME=VALUE arguments. A label in brackets may hold an equals sign of its own."""
    found = {}
    for item in items or ():
        bracket = item.find("]") if "[" in item.partition("=")[0] else 0
        cut = item.find("=", max(bracket, 0))
        if cut < 1 or not item[cut + 1 :].strip():
            raise typer.BadParameter(f"expected NAME=VALUE, not {item!r}", param_hint=option)
        if option == "--set" and re.fullmatch(r'[^"]*,\s*\w+\s*=[^="]*', item[cut + 1 :]):
            raise typer.BadParameter(f"repeat it for each value in {item!r}", param_hint=option)
        found[item[:cut].strip()] = item[cut + 1 :].strip()
    return found


def names(listed: list[str] | None) -> list[str] | None:
    return [name.strip() for name in ",".join(listed).split(",") if name.strip()] if listed else None


def opened(
    name: str, sets: list[str] | None, fitted: Path | None, scenario: str | None = None
) -> tuple[Model, dict[str, Any]]:
    """The model, and its `params` argument."""
    given = pairs(sets, "--set")
    model = load(name)
    if fitted is None:
        return model, given
    from ..fitting import over_fit

    return model, over_fit(model, fitted, given, scenario)
