"""The command that makes reports."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..grammar.errors import EpigenError
from . import options as o


def report(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE", help="An .html file; - is standard output.")
    ] = "report.html",
    keep: Annotated[
        list[str] | None,
        typer.Option("--keep", metavar="A,B", help="Lead with these series; by default, the outputs."),
    ] = None,
    n: Annotated[
        int | None, typer.Option("-n", metavar="N", min=0, help="Draws for the intervals; 0 for none.")
    ] = None,
    seed: o.Seed = 1,
    days: Annotated[
        float | None,
        typer.Option("--days", metavar="N", min=0, help="With --params: forecast so far (28); 0 for none."),
    ] = None,
    threads: o.Threads = None,
) -> None:
    """Write one HTML page: the outcomes, then the methods.

    \b
    Example:
      epigen report seair -o seair.html
    """
    if Path(output).suffix.lower() not in ("", ".html", ".htm"):
        raise EpigenError(
            f"a report is HTML, so it cannot be {output}",
            hint="end its name in .html; a browser prints it to PDF",
        )
    loaded, params = o.opened(model, sets, None)
    loaded.report(
        output, params, scenario, fitted, keep=o.names(keep), n=n, seed=seed, days=days, threads=threads
    )
    if output != "-":
        print(f"wrote {output}", file=sys.stderr)
