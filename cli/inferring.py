"""The commands that sample a posterior, that compare posteriors, and that run one particle filter."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as o
from . import outputs
from .data_options import DataFiles, Matches, matches, with_data_options


@with_data_options
def infer(
    model: o.ModelName,
    data: DataFiles,
    match: Matches = None,
    draws: o.Draws = 4000,
    seed: o.Seed = None,
    start: o.Start = None,
    until: o.HoldOut = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    prior: Annotated[
        bool, typer.Option("--prior", help="Draw from the priors alone, and predict the data.")
    ] = False,
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Treat the model as stochastic: particle MCMC.")
    ] = False,
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            metavar="laplace|exact|leap",
            help="A quick approximation; or with --stochastic, how to simulate the model.",
        ),
    ] = None,
    particles: o.Particles = None,
    checkpoint: Annotated[
        str | None,
        typer.Option(
            "--checkpoint", metavar="FILE", help="Save the sampler's state here, and go on from it."
        ),
    ] = None,
    time_limit: Annotated[
        str | None,
        typer.Option(
            "--time-limit", metavar="TIME", help="Stop after a time such as 10m, with the draws so far."
        ),
    ] = None,
    threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE.nc", help="Save the posterior as NetCDF.")
    ] = None,
    plot: o.Plot = None,
    log: o.Log = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Draw the params from their posterior, given data.

    \b
    Example:
      epigen infer school.epi ill.csv --seed 1 -o posterior.nc
    """
    from ..inference.sampling.saved import check_path
    from ..report.plots.posteriors import posterior_sheet

    if output is not None:
        check_path(output)
    outputs.check(None, plot=plot, log=log)
    loaded, params = o.opened(model, sets, None)
    outputs.guard(loaded, params, [output, plot, checkpoint], *data)
    if checkpoint and any(
        Path(checkpoint).resolve() == Path(other).resolve() for other in (output, plot) if other
    ):
        raise typer.BadParameter("it needs a file of its own", param_hint="--checkpoint")
    simulation = method if method in ("exact", "leap") or (stochastic and method != "laplace") else None
    posterior = loaded.infer(
        data,
        matches(match),
        draws=draws,
        seed=seed,
        until=until,
        start=start,
        params=params,
        scenario=scenario,
        prior=prior,
        method=None if simulation else method,
        stochastic=o.stochastic_choice(stochastic, simulation),
        particles=particles,
        checkpoint=checkpoint,
        time_limit=time_limit,
        threads=threads,
        cluster=cluster,
        **reading,
    )
    if output is not None:
        posterior.save(output)
    outputs.show(posterior, output)
    outputs.save_sheet(lambda: posterior_sheet(posterior._sampled, log=log), plot)


def loo(
    posteriors: Annotated[
        list[Path], typer.Argument(metavar="FILE.nc...", help="Posteriors of the same data.")
    ],
) -> None:
    """Compare models by how well they predict left-out data.

    \b
    Example:
      epigen loo poisson.nc negbin.nc
    """
    from .. import comparing
    from ..report.summary.comparing import loo_summary

    stems = [path.stem for path in posteriors]
    names = stems if len(set(stems)) == len(stems) else list(map(str, posteriors))
    outputs.show(loo_summary(comparing.loo(dict(zip(names, posteriors, strict=True)))), None)


@with_data_options
def filter_(
    model: o.ModelName,
    data: DataFiles,
    match: Matches = None,
    particles: o.Particles = 10_000,
    method: o.StochasticMethod = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    until: o.Until = None,
    start: o.Start = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    output: o.Output = None,
    plot: o.Plot = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Show how well a particle filter follows the data.

    \b
    Example:
      epigen filter school.epi ill.csv --seed 1 --plot filter.png
    """
    from ..report.plots.filtering import filter_sheet

    outputs.check(output, plot=plot)
    loaded, params = o.opened(model, sets, fitted)
    outputs.guard(loaded, params, [output, plot], fitted, *data)
    run = loaded.filter(
        data,
        matches(match),
        particles=particles or 10_000,
        stochastic=method or True,
        params=params,
        scenario=scenario,
        until=until,
        start=start,
        seed=seed,
        threads=threads,
        **reading,
    )
    if output is not None:
        run.save(output)
    outputs.save_sheet(lambda: filter_sheet(run), plot)
    outputs.show(run, output)
    if run.collapse:
        raise typer.Exit(1)
