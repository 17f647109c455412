"""The command that makes reports."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from ..grammar.errors import EpigenError
from ..loading import load
from . import options as o


def report(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE", help="An .html file; - is standard output.")
    ] = "report.html",
) -> None:
    """Write one HTML page: diagram, equations, R0 and plots.

    \b
    Example:
      epigen report seair -o seair.html
    """
    if Path(output).suffix.lower() not in ("", ".html", ".htm"):
        raise EpigenError(
            f"a report is HTML, so it cannot be {output}",
            hint="end its name in .html; a browser prints it to PDF",
        )
    given = o.pairs(sets, "--set")
    load(model).report(output, given, scenario, fitted)
    if output != "-":
        print(f"wrote {output}", file=sys.stderr)


COMMANDS: dict[str, Callable[..., None]] = {"report": report}
