"""The command that finds the best values of a model's controls."""

from pathlib import Path
from typing import Annotated

import typer

from . import options as o
from . import outputs


def optimize(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    n: Annotated[
        int | None,
        typer.Option("-n", "--runs", metavar="N", min=1, help="Optimise the mean over so many draws."),
    ] = None,
    seed: o.Seed = None,
    starts: Annotated[
        int | None, typer.Option("--starts", metavar="N", min=1, help="How many searches. By default 4.")
    ] = None,
    threads: o.Threads = None,
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="PLAN.json",
            help="Save the plan, or its controls as .csv; - prints the JSON.",
        ),
    ] = None,
    plot: o.Plot = None,
    latex: Annotated[
        bool,
        typer.Option("--latex", help="Print Pontryagin's conditions as a LaTeX document, and do not search."),
    ] = False,
) -> None:
    """Find the best values of the controls.

    \b
    Example:
      epigen optimize lockdown.epi -o plan.json --plot plan.png
    """
    from ..runtime.results.writing import text_file

    suffix = Path(output or "").suffix.lower()
    if suffix in (".parquet", ".nc", ".xlsx", ".epi"):
        raise typer.BadParameter("end its name in .json, or in .csv for the controls alone", param_hint="-o")
    outputs.check(None, plot=plot)
    loaded, params = o.opened(model, sets, fitted)
    if latex:
        from ..analysis.symbolic.pontryagin import conditions_of
        from ..report.latex.documents import optimality_latex

        if any(option is not None for option in (n, starts, output, plot)):
            raise typer.BadParameter(
                "it searches for no plan, so leave out -n, --starts, -o and --plot", param_hint="--latex"
            )
        if params.estimates.made_by == "plan":
            raise typer.BadParameter("the conditions hold for any plan, so give none", param_hint="--params")
        print(optimality_latex(conditions_of(loaded._setting(params, scenario))))
        return
    outputs.guard(loaded, params, [output, plot], fitted)
    plan = loaded.optimize(params, scenario, n=n, seed=seed, starts=starts, threads=threads)
    if output is not None and suffix == ".csv":
        with text_file(output) as file:
            plan.to_pandas().to_csv(file, index=False, lineterminator="\n")
    elif output is not None:
        plan.save(output)
    outputs.save_sheet(plan._sheet, plot)
    outputs.show(plan, output)
