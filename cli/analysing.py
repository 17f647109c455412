"""The commands that print what follows from a model: its equations, R0, and how much each param matters."""

import json
import math
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any

import typer

from ..dsl.param_values import as_floats
from ..dsl.setting import Setting
from ..model import Model
from . import options as o
from . import outputs

Latex = Annotated[bool, typer.Option("--latex", help="Print a LaTeX document, ready for pdflatex.")]


def _deferred(module: str) -> Any:
    """Other commands should not pay for importing sympy."""
    return import_module(f"..{module}", __package__)


def _one_format(latex: bool, as_json: bool) -> None:
    if latex and as_json:
        raise typer.BadParameter("choose it or --json, not both", param_hint="--latex")


def equations(
    model: o.ModelName,
    jacobian: Annotated[bool, typer.Option("--jacobian", help="Also print the Jacobian.")] = False,
    flows: Annotated[
        bool,
        typer.Option("--flows", help="Print the flows, with gains and losses paired, and not the equations."),
    ] = False,
    latex: Latex = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Print the system of equations.

    \b
    Example:
      epigen equations seir --jacobian
    """
    derive = _deferred("analysis.symbolic.equations")
    text = _deferred("report.text.formulas")
    loaded, params = o.opened(model, sets, fitted, scenario)
    setting = Setting.of(loaded._model, scenario, params)
    if latex:
        documents = _deferred("report.latex.documents")
        matrix = derive.jacobian(setting) if jacobian else None
        if flows:
            print(documents.flows_latex(setting.model, *derive.flows(setting), matrix))
        else:
            print(documents.equations_latex(setting.model, derive.system(setting), matrix))
        return
    print(text.flows_text(*derive.flows(setting)) if flows else text.system_text(derive.system(setting)))
    if jacobian:
        print("\nJacobian, without its zeros: J[X, Y] is the derivative of X's rate in Y")
        print(text.matrix_text("J", *derive.jacobian(setting)))


def _solved(model: Model, result: Any, solve: str | None) -> dict[str, float]:
    solved = {}
    for name, text in o.pairs([solve] if solve is not None else None, "--solve").items():
        target = as_floats(model._model, text, "--solve")
        if target.ndim:
            raise typer.BadParameter("expected one number for R0", param_hint="--solve")
        solved[name] = result.solve(name, float(target))
    return solved


def r0(
    model: o.ModelName,
    as_json: o.Json = False,
    latex: Latex = False,
    solve: Annotated[
        str | None,
        typer.Option("--solve", metavar="PARAM=R0", help="Find the value of a param that gives this R0."),
    ] = None,
    types: Annotated[
        list[str] | None,
        typer.Option(
            "--type", metavar="NAME", help="Give the type reproduction number of a compartment or stratum."
        ),
    ] = None,
    invaders: Annotated[
        list[str] | None,
        typer.Option(
            "--invasion", metavar="NAME", help="Give the invasion number of this compartment's strain."
        ),
    ] = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Derive the basic reproduction number, and what follows from it.

    \b
    Example:
      epigen r0 seair --solve beta=2.5
    """
    _one_format(latex, as_json)
    o.pairs([solve] if solve is not None else None, "--solve")
    loaded, params = o.opened(model, sets, fitted, scenario)
    result = loaded.r0(params, scenario)
    solved = _solved(loaded, result, solve)
    numbers = {
        "type_numbers": {name: result.type_number(name) for name in types or ()},
        "invasion_numbers": {name: result.invasion_number(name) for name in invaders or ()},
    }
    asked = _deferred("report.text.r0_sentences").asked_numbers(**numbers)
    if as_json:
        report = _deferred("report.text.reproduction").r0_json(result)
        for key, values in {"solved": solved, **numbers}.items():
            if values:
                report[key] = {
                    name: value if math.isfinite(value) else None for name, value in values.items()
                }
        print(json.dumps(report, indent=2, ensure_ascii=False))
    elif latex:
        print(_deferred("report.latex.documents").r0_latex(result, solved, asked))
    elif solved or asked:
        print(_deferred("report.text.reproduction").answers_text(result, solved, asked))
    else:
        print(result)


def sensitivity(
    model: o.ModelName,
    outcome: Annotated[str, typer.Argument(metavar="OUTCOME", help="R0, a compartment or an output.")] = "R0",
    of: Annotated[
        str | None,
        typer.Option("--of", metavar="WHAT", help="Of a series: peak (the default), time or final."),
    ] = None,
    n: Annotated[
        int, typer.Option("-n", metavar="N", min=1, help="The base sample: d params take N (d + 2) draws.")
    ] = 1024,
    seed: o.Seed = None,
    plot: o.Plot = None,
    as_json: o.Json = False,
    latex: Latex = False,
    until: o.Until = None,
    threads: o.Threads = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
) -> None:
    """Give Sobol indices and partial rank correlations for the params with a ~.

    \b
    Example:
      epigen sensitivity seir R0 -n 4096 --seed 1 --plot sobol.png
    """
    _one_format(latex, as_json)
    outputs.check(None, plot=plot)
    loaded, params = o.opened(model, sets, None, scenario)
    outputs.guard(loaded, params, [plot])
    study = loaded._sensitivity(params, scenario, outcome, of, n, seed, until, threads)
    report = _deferred("report.text.sensitivity")
    if latex:
        print(_deferred("report.latex.documents").sensitivity_latex(loaded._model, study))
    elif as_json:
        print(json.dumps(report.sensitivity_json(study), indent=2, ensure_ascii=False))
    else:
        print(report.sensitivity_text(study))
    if plot is not None:
        _deferred("report.plots").save_plot(
            _deferred("report.plots.sensitivities").plot_sensitivity(study), plot
        )


COMMANDS: dict[str, Callable[..., None]] = {"equations": equations, "r0": r0, "sensitivity": sensitivity}
