"""The commands that simulate."""

from collections.abc import Callable
from typing import Annotated

import typer

from ..grammar.errors import warn
from ..results.time_series import TimeSeries
from . import options as o
from . import outputs

Method = Annotated[
    str | None, typer.Option("--method", metavar="M", help="native, LSODA, RK45, DOP853, BDF or Radau.")
]


def _plot(results: TimeSeries, plot: str | None, log: bool) -> None:
    if plot is not None:
        from ..report.plots.sheets import draw, save_plot

        save_plot(draw(results._sheet(log=log), managed=False), plot)


def run(
    model: o.ModelName,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    until: o.Until = None,
    method: Method = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    keep: o.Keep = None,
    rt: Annotated[bool, typer.Option("--rt", help="Add the effective reproduction number.")] = False,
    threads: o.Threads = None,
    output: o.Output = None,
    long: o.Long = False,
    plot: o.Plot = None,
    log: o.Log = False,
) -> None:
    """Simulate, and print each series' peak and final value.

    \b
    Example:
      epigen run seir --set beta=0.5 -o seir.csv --plot seir.png
    """
    outputs.check(output, long, plot, log)
    loaded, params = o.opened(model, sets, fitted, scenario)
    outputs.guard(loaded, params, [output, plot], fitted)
    if params.estimates.draws:
        warn(
            "this one run takes the median of each param", hint="'epigen ensemble' runs the posterior's draws"
        )
    result = loaded.simulate(
        params=params,
        scenario=scenario,
        method=method,
        rtol=rtol,
        atol=atol,
        keep=o.names(keep),
        until=until,
        threads=threads,
        rt=rt,
    )
    if output is not None:
        result.save(output, long)
    outputs.show(result, output)
    _plot(result, plot, log)


def compare(
    model: o.ModelName,
    scenarios: Annotated[
        list[str] | None, typer.Argument(metavar="[SCENARIO]...", help="By default, all.")
    ] = None,
    sets: o.Sets = None,
    scenario: Annotated[
        list[str] | None, typer.Option("--scenario", metavar="NAME", help="One more scenario.")
    ] = None,
    fitted: o.Fitted = None,
    n: Annotated[
        int | None,
        typer.Option("-n", "--runs", metavar="N", min=1, help="Run so many draws under every scenario."),
    ] = None,
    vary: o.Vary = None,
    seed: o.Seed = None,
    stochastic: o.Stochastic = False,
    until: o.Until = None,
    method: Annotated[
        str | None,
        typer.Option("--method", metavar="M", help="As for run; with --stochastic, exact or leap."),
    ] = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    keep: o.Keep = None,
    threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    output: o.Output = None,
    long: o.Long = False,
    plot: o.Plot = None,
    log: o.Log = False,
) -> None:
    """Run scenarios side by side with the baseline. With draws, give what each averts.

    \b
    Example:
      epigen compare seair_age schools_closed lockdown --keep I
      epigen compare seair_age lockdown -n 200 --vary 'R0=uniform(1.6,3)' --keep R
    """
    outputs.check(output, long, plot, log)
    loaded, params = o.opened(model, sets, fitted)
    outputs.guard(loaded, params, [output, plot], fitted)
    chosen = [*(scenarios or ()), *(scenario or ())]
    result = loaded.compare(
        chosen,
        params,
        until=until,
        method=None if stochastic else method,
        rtol=rtol,
        atol=atol,
        keep=o.names(keep),
        n=n,
        seed=seed,
        vary=o.pairs(vary, "--vary"),
        stochastic=stochastic and (method or True),
        threads=threads,
        cluster=cluster,
    )
    if output is not None:
        result.save(output, long)
    outputs.show(result, output)
    _plot(result, plot, log)


def ensemble(
    model: o.ModelName,
    n: o.Runs = None,
    vary: o.Vary = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    seed: o.Seed = None,
    stochastic: o.Stochastic = False,
    method: Annotated[
        str | None,
        typer.Option(
            "--method", metavar="M", help="With --stochastic: exact or leap. By default, chosen by size."
        ),
    ] = None,
    until: o.Until = None,
    rtol: o.Rtol = None,
    atol: o.Atol = None,
    keep: o.Keep = None,
    threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    output: o.Output = None,
    long: o.Long = False,
    plot: o.Plot = None,
    log: o.Log = False,
    bands: Annotated[
        str | None, typer.Option("--bands", metavar="FILE", help="Write the median and bands over time.")
    ] = None,
) -> None:
    """Run many times with drawn params: median, bands and PRCC.

    \b
    Example:
      epigen ensemble seair_age -n 200 --vary 'R0=uniform(1.6,3)' --seed 1
    """
    outputs.check(output, long, plot, log)
    outputs.check(bands)
    if method and not stochastic:
        raise typer.BadParameter("it goes with --stochastic", param_hint="--method")
    varied = o.pairs(vary, "--vary")
    loaded, params = o.opened(model, sets, fitted, scenario)
    outputs.guard(loaded, params, [output, bands, plot], fitted)
    result = loaded.ensemble(
        params=params,
        scenario=scenario,
        keep=o.names(keep),
        rtol=rtol,
        atol=atol,
        n=n or (None if params.estimates.draws else 200),
        seed=seed,
        vary=varied,
        stochastic=method or stochastic,
        threads=threads,
        cluster=cluster,
        until=until,
        output=output,
        long=long,
    )
    if bands is not None:
        result._bands().save(bands)
    outputs.show(result, "-" if bands == "-" else output)
    _plot(result, plot, log)


COMMANDS: dict[str, Callable[..., None]] = {"run": run, "compare": compare, "ensemble": ensemble}
