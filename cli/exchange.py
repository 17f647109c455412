"""The commands that exchange models with other tools."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from . import options as o
from . import outputs


def _write(output: str, text: str) -> None:
    """Write text in UTF-8, which both formats are in, whatever the locale."""
    from ..runtime.results.atomic import replacing

    if output == "-":
        sys.stdout.buffer.write(text.encode())
    else:
        with replacing(Path(output)) as draft:
            draft.write_bytes(text.encode())


def _check_suffix(output: str, *suffixes: str) -> None:
    if Path(output).suffix.lower() not in ("", *suffixes):
        raise typer.BadParameter(f"expected a {' or '.join(suffixes)} file, not {output!r}", param_hint="-o")


def export(
    model: o.ModelName,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE.xml", help="Where to write; - is standard output.")
    ] = "-",
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Write the model as SBML Level 3, with its strata unrolled.

    \b
    Example:
      epigen export seir --set beta=0.5 -o seir.xml
    """
    from ..sbml import to_sbml

    _check_suffix(output, ".xml", ".sbml")
    loaded, params = o.opened(model, sets, fitted)
    outputs.guard(loaded, params, [output], fitted)
    _write(output, to_sbml(loaded._setting(params, scenario)))


def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE.xml", help="An SBML file of any level.")],
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="FILE.epi", help="Where to write; - is standard output.")
    ] = "-",
) -> None:
    """Write an SBML model as a .epi file, with the same ids.

    \b
    Example:
      epigen import seir.xml -o mine.epi
    """
    from ..runtime.results.atomic import refuse_overwriting
    from ..sbml import from_sbml

    refuse_overwriting(Path(output), [file])
    _check_suffix(output, ".epi")
    _write(output, from_sbml(file))
