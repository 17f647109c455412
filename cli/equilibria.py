"""The commands that find equilibria: at the params' values, and over a range of one."""

from typing import Annotated

import typer

from . import options as o
from . import outputs


def equilibria(
    model: o.ModelName,
    as_json: o.Json = False,
    latex: o.Latex = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Find the disease-free and endemic states, and their stability.

    \b
    Example:
      epigen equilibria seir_vital
    """
    from ..report.text import equilibria as report

    o.one_format(latex, as_json)
    loaded, params = o.opened(model, sets, fitted)
    _, _, scenario = loaded._resolve(params, scenario)
    states = loaded.equilibria(params, scenario)
    if latex:
        from ..report.latex.documents import equilibria_latex

        print(equilibria_latex(loaded._model, states))
    elif as_json:
        print(outputs.as_json(report.equilibria_json(states)))
    else:
        print(report.equilibria_text(states, scenario))


def bifurcation(
    model: o.ModelName,
    param: Annotated[str, typer.Argument(metavar="PARAM", help="The param to vary, or an element of one.")],
    low: Annotated[str, typer.Option("--from", metavar="X", help="One end of the param's range.")],
    high: Annotated[str, typer.Option("--to", metavar="X", help="The other end.")],
    plot: o.Plot = None,
    shown: Annotated[
        str | None,
        typer.Option("--show", metavar="NAME", help="With --plot: a compartment, not the infected."),
    ] = None,
    against: Annotated[
        str | None,
        typer.Option("--against", metavar="R0", help="With --plot: R0 on the axis, not the param."),
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE", help="Write the branches as CSV.")
    ] = None,
    as_json: o.Json = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Follow the equilibria as a param changes, and find where they bifurcate.

    \b
    Example:
      epigen bifurcation sirs beta --from 1e-7 --to 1e-6 --plot diagram.png
    """
    if (shown or against) and plot is None:
        raise typer.BadParameter("it goes with --plot", param_hint="--show" if shown else "--against")
    if output not in (None, "-") and not str(output).lower().endswith(".csv"):
        raise typer.BadParameter("end its name in .csv", param_hint="--output")
    outputs.check(None, plot=plot)
    loaded, params = o.opened(model, sets, fitted)
    outputs.guard(loaded, params, [output, plot], fitted)
    ends = o.one_number(loaded, low, "--from"), o.one_number(loaded, high, "--to")
    diagram = loaded.bifurcation(param, *ends, params, scenario)
    from ..report.summary import bifurcation as report

    outputs.show(outputs.as_json(report.bifurcation_json(diagram)) if as_json else diagram, output)
    if output is not None:
        from ..runtime.results.writing import write_rows

        write_rows(output, *report.diagram_rows(diagram))
    if plot is not None:
        from ..report.plots import save_plot

        save_plot(diagram.plot(compartment=shown, against=against), plot)
