"""The commands that make reports and diagrams."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from .._estimates import SetOver
from ..grammar.errors import EpigenError
from . import options as o


def report(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    output: Annotated[
        str,
        typer.Option("-o", "--output", metavar="FILE", help="An .html or a .tex file; - is standard output."),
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
    """Write an HTML page of outcomes and methods, or a paper's methods in LaTeX.

    \b
    Example:
      epigen report seair -o seair.html
      epigen report seair -o paper.tex
    """
    if Path(output).suffix.lower() not in ("", ".html", ".htm", ".tex"):
        raise EpigenError(
            f"a report is HTML or LaTeX, so it cannot be {output}",
            hint="end its name in .html or .tex; a browser or pdflatex makes a PDF of it",
        )
    loaded, params = o.opened(model, sets, None)
    loaded.report(
        output, params, scenario, fitted, keep=o.names(keep), n=n, seed=seed, days=days, threads=threads
    )
    if output != "-":
        print(f"wrote {output}", file=sys.stderr)


def explore(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE", help="An .html file; - is standard output.")
    ] = "explore.html",
    vary: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            metavar="NAME[=DISTRIBUTION]",
            help="Give these params sliders, in place of the usual ones. A distribution gives the range.",
        ),
    ] = None,
    keep: Annotated[
        list[str] | None,
        typer.Option("--keep", metavar="A,B", help="Chart these series; by default, the outputs."),
    ] = None,
    until: o.Until = None,
    n: Annotated[
        int, typer.Option("-n", metavar="N", min=0, help="With --params: draws for the bands.")
    ] = 200,
    seed: o.Seed = 1,
) -> None:
    """Write a page on which anyone can move the params, offline.

    \b
    Example:
      epigen explore hospital -o hospital.html
    """
    if Path(output).suffix.lower() not in ("", ".html", ".htm"):
        raise EpigenError(f"the page is HTML, so it cannot be {output}", hint="end its name in .html")
    loaded, values = o.opened(model, sets, None)
    params = values if fitted is None else SetOver(fitted, values.given)
    ranges = o.pairs([item for item in vary or () if "=" in item], "--vary")
    # A comma parts names, but not the labels between brackets.
    names = [
        name.strip() for item in vary or () if "=" not in item for name in re.split(r",(?![^\[]*\])", item)
    ]
    sliders = dict.fromkeys(names, "") | ranges
    loaded.explore(output, params, scenario, vary=sliders, keep=o.names(keep), until=until, n=n, seed=seed)
    if output != "-":
        print(f"wrote {output}", file=sys.stderr)


def diagram(
    model: o.ModelName,
    output: Annotated[
        str,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE",
            help="An .svg, .pdf or .png, .dot for Graphviz, or .tikz or .tex for TikZ; - prints SVG.",
        ),
    ] = "flows.svg",
) -> None:
    """Draw the flows between the compartments.

    \b
    Example:
      epigen diagram seair -o flows.pdf
    """
    loaded, _ = o.opened(model, None, None)
    loaded.diagram(output)
    if output != "-":
        print(f"wrote {output}", file=sys.stderr)
