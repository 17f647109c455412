"""The commands that print what follows from a model: its equations, R0, and how much each param matters."""

import math
from typing import Annotated

import numpy as np
import typer

from ..dsl.ir.arrays import Floats
from . import options as o
from . import outputs


def equations(
    model: o.ModelName,
    jacobian: Annotated[bool, typer.Option("--jacobian", help="Also print the Jacobian.")] = False,
    flows: Annotated[
        bool,
        typer.Option("--flows", help="Print the flows, with gains and losses paired, and not the equations."),
    ] = False,
    latex: o.Latex = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Print the system of equations.

    \b
    Example:
      epigen equations seir --jacobian
    """
    from ..analysis.symbolic.equations import jacobian as derive_jacobian
    from ..analysis.symbolic.typed_model import TypedModel
    from ..report.latex.documents import equations_latex
    from ..report.text.formulas import equations_text, flows_text, matrix_text

    loaded, params = o.opened(model, sets, fitted)
    setting = loaded._setting(params, scenario)
    typed = TypedModel(setting.model)
    if latex:
        print(equations_latex(typed, flows, derive_jacobian(setting) if jacobian else None))
        return
    print(flows_text(typed) if flows else equations_text(typed))
    if jacobian:
        print("\nJacobian, without its zeros: J[X, Y] is the derivative of X's rate in Y")
        print(matrix_text("J", *derive_jacobian(setting)))


def _spread(values: Floats) -> dict[str, float]:
    """Return the median and the 95% interval of values that may be infinite."""
    quantiles = np.quantile(values, [0.5, 0.025, 0.975], method="inverted_cdf").tolist()
    return dict(zip(("median", "low", "high"), quantiles, strict=True))


def _about_draws(name: str, goal: float, spread: dict[str, float], certainty: float | None) -> str:
    """Return the sentences that go with a value that was solved for under a posterior."""
    median, low, high = (f"{value:.4g}" if math.isfinite(value) else "none" for value in spread.values())
    meaning = "That value is for the median of each other param."
    if certainty is not None:
        meaning = f"With that value, R0 is at most {goal:g} in {100 * certainty:g}% of the draws."
    return (
        f"{meaning} Over the draws, the {name} that gives an R0 of {goal:g} has the median {median},"
        f" and the 95% interval {low} to {high}."
    )


def r0(
    model: o.ModelName,
    as_json: o.Json = False,
    latex: o.Latex = False,
    solve: Annotated[
        str | None,
        typer.Option("--solve", metavar="PARAM=R0", help="Find the value of a param that gives this R0."),
    ] = None,
    certainty: Annotated[
        float | None,
        typer.Option(
            "--certainty", metavar="P", help="With --solve: the value that is enough in this share of draws."
        ),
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
    o.one_format(latex, as_json)
    targets = o.pairs([solve] if solve is not None else None, "--solve")
    loaded, params = o.opened(model, sets, fitted)
    if certainty is not None and not targets:
        raise typer.BadParameter("it goes with --solve", param_hint="--certainty")
    result = loaded.r0(params, scenario)
    goals = {name: o.one_number(loaded, text, "--solve") for name, text in targets.items()}
    solved = {name: result.solve(name, goal, certainty) for name, goal in goals.items()}
    spreads = {
        name: _spread(result.solutions(name, goal)) for name, goal in goals.items() if params.estimates.draws
    }
    numbers = {
        "type_numbers": {name: result.type_number(name) for name in types or ()},
        "invasion_numbers": {name: result.invasion_number(name) for name in invaders or ()},
    }
    from ..report.text.r0_sentences import asked_numbers

    asked = asked_numbers(**numbers)
    for name, spread in spreads.items():
        asked = [_about_draws(name, goals[name], spread, certainty), *asked]
    if as_json:
        from ..report.text.reproduction import r0_json

        report = r0_json(result)
        for key, values in {"solved": solved, **numbers}.items():
            if values:
                report[key] = {
                    name: value if math.isfinite(value) else None for name, value in values.items()
                }
        for name, spread in spreads.items():
            finite = {key: value if math.isfinite(value) else None for key, value in spread.items()}
            report["solved_in_draws"] = {name: {**finite, "certainty": certainty}}
        print(outputs.as_json(report))
    elif latex:
        from ..report.latex.documents import r0_latex

        print(r0_latex(result, solved, asked))
    elif solved or asked:
        from ..report.text.reproduction import answers_text

        print(answers_text(result, solved, asked))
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
    until: o.Until = None,
    threads: o.Threads = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Give Sobol indices and partial rank correlations for the params with a ~.

    \b
    Example:
      epigen sensitivity seir R0 -n 4096 --seed 1 --plot sobol.png
    """
    outputs.check(None, plot=plot)
    loaded, params = o.opened(model, sets, fitted)
    outputs.guard(loaded, params, [plot], fitted)
    study = loaded._sensitivity(params, scenario, outcome, of, n, seed, until, threads)
    from ..report.summary.sensitivity import sensitivity_json, sensitivity_summary

    outputs.show(outputs.as_json(sensitivity_json(study)) if as_json else sensitivity_summary(study), None)
    if plot is not None:
        from ..report.plots import save_plot
        from ..report.plots.sensitivities import plot_sensitivity

        save_plot(plot_sensitivity(study), plot)
