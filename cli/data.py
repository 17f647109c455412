"""The command that shows how a data file is understood."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as o
from . import outputs
from .data_options import Matches, matches, with_data_options


@with_data_options
def data(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="[MODEL] DATA...", help="Tables. After a model, as 'fit' reads them."),
    ],
    match: Matches = None,
    until: Annotated[
        str | None, typer.Option("--until", metavar="T", help="Leave out what is later.")
    ] = None,
    loss: Annotated[
        str | None, typer.Option("--loss", metavar="L", help="With a model: as in 'fit'.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE.csv", help="Write each value with its span.")
    ] = None,
    plot: o.Plot = None,
    log: o.Log = False,
    dim: o.Dim = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how data are understood, and what looks wrong in them.

    \b
    Example:
      epigen data cases.csv --where state=SP --plot cases.png
    """
    from . import _data

    if output not in (None, "-") and Path(str(output)).suffix.lower() != ".csv":
        raise typer.BadParameter("the values are written as CSV, so end its name in .csv", param_hint="-o")
    outputs.check(None, plot=plot, log=log)
    model = None
    if len(files) > 1 and (files[0].suffix == ".epi" or not (files[0].suffix or files[0].exists())):
        model, _ = o.opened(o.model_argument(str(files.pop(0)), dim), None, None)
        outputs.guard(model, {}, [output, plot], *files)
    elif dim:
        raise typer.BadParameter("it goes with a model", param_hint="--dim")
    _data.protect([output, plot], files)
    dataset, clock, _ = _data.read(model, files, matches(match), reading, until, loss)
    _data.write(dataset, clock, output, plot, log)
