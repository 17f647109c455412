"""The command that fits a model to data."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as o
from . import outputs
from .data_options import DataFiles, Matches, matches, with_data_options

_ITEM = re.compile(r"(?:\[[^\]]*\]|\([^)]*\)|[^,])+")  # a comma in brackets does not end one


def _option(name: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(name, metavar=metavar, help=text, **more)


@with_data_options
def fit(
    model: o.ModelName,
    data: DataFiles,
    match: Matches = None,
    free: Annotated[
        list[str] | None, _option("--free", "a,b", "What to estimate. By default, each param with a ~.")
    ] = None,
    loss: Annotated[
        str | None,
        _option(
            "--loss",
            "L",
            "squares, relative, log, poisson or negbin. By default, the observe lines or squares.",
        ),
    ] = None,
    until: o.HoldOut = None,
    start: o.Start = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    seed: o.Seed = None,
    starts: Annotated[
        int | None,
        _option("--starts", "N", "How many searches. By default 16, and more if they disagree.", min=1),
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Find confidence intervals by profile likelihood.")
    ] = False,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Fit the stochastic model, by iterated filtering.")
    ] = False,
    particles: o.Particles = None,
    method: o.StochasticMethod = None,
    threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="FIT.json", help="Save the fit; - prints the JSON."),
    ] = None,
    plot: o.Plot = None,
    log: o.Log = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Estimate params from observations.

    \b
    Example:
      epigen fit seird deaths.csv --match D=deaths --seed 1 -o fit.json
    """
    from ..report.plots.fits import fit_sheet

    if particles is not None and not stochastic:
        raise typer.BadParameter("it goes with --stochastic", param_hint="--particles")
    if output and Path(output).suffix.lower() in (".csv", ".parquet", ".nc", ".xlsx", ".epi"):
        raise typer.BadParameter("a fit is saved as JSON, so end its name in .json", param_hint="-o")
    outputs.check(None, plot=plot, log=log)
    loaded, params = o.opened(model, sets, None)
    outputs.guard(loaded, params, [output, plot], *data, fitted)
    items = free and [item for item in _ITEM.findall(",".join(free)) if item.strip()]
    result = loaded.fit(
        data,
        matches(match),
        items,
        seed,
        loss=loss,
        until=until,
        start=start,
        params=params,
        scenario=scenario,
        earlier=fitted,
        starts=starts,
        profile=profile,
        stochastic=o.stochastic_choice(stochastic, method),
        particles=particles,
        threads=threads,
        cluster=cluster,
        **reading,
    )
    if output is not None:
        result.save(output)
    outputs.save_sheet(lambda: fit_sheet(result, log, None), plot)
    outputs.show(result, output)
