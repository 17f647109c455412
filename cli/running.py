"""The commands that simulate."""

from typing import Annotated

import typer

from ..grammar.errors import warn
from . import options as o
from . import outputs

Method = Annotated[
    str | None,
    typer.Option("--method", metavar="M", help="The solver: native, LSODA, RK45, DOP853, BDF or Radau."),
]

Chance = Annotated[
    list[str] | None,
    typer.Option(
        "--chance", metavar="CONDITION", help="Give the chance that this, such as 'H > beds', is ever met."
    ),
]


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
    loaded, params = o.opened(model, sets, fitted)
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
    outputs.deliver(result, output, long, plot, log)


def compare(
    model: o.ModelName,
    scenarios: Annotated[
        list[str] | None, typer.Argument(metavar="[SCENARIO]...", help="The scenarios. By default, all.")
    ] = None,
    sets: o.Sets = None,
    scenario: Annotated[
        list[str] | None, typer.Option("--scenario", metavar="NAME", help="Compare this scenario too.")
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
    chance: Chance = None,
    cost: Annotated[
        str | None,
        typer.Option("--cost", metavar="NAME", help="With --effect: weigh this series against it."),
    ] = None,
    effect: Annotated[
        str | None,
        typer.Option("--effect", metavar="NAME", help="With --cost: the harm that is to be averted."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            "--threshold", metavar="X", min=0, help="What it is worth to avert one unit of --effect."
        ),
    ] = None,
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
    kept = o.names(keep)
    if cost is not None and effect is not None:
        kept = list(dict.fromkeys([*(kept or ()), *(name.partition("[")[0] for name in (cost, effect))]))
    elif (cost, effect, threshold) != (None, None, None):
        raise typer.BadParameter("give both --cost and --effect", param_hint="--cost")
    chosen = [*(scenarios or ()), *(scenario or ())]
    result = loaded.compare(
        chosen,
        params,
        until=until,
        method=None if stochastic else method,
        rtol=rtol,
        atol=atol,
        keep=kept,
        chance=chance,
        n=n,
        seed=seed,
        vary=o.pairs(vary, "--vary"),
        stochastic=stochastic and (method or True),
        threads=threads,
        cluster=cluster,
    )
    if cost is None or effect is None:
        outputs.deliver(result, output, long, plot, log)
        return
    from ..report.plots.cost_effectiveness import cost_effectiveness_sheet
    from ..report.summary.cost_effectiveness import cost_effectiveness_summary
    from ..runtime.ensemble.cost_effectiveness import cost_effectiveness

    if output is not None:
        result.save(output, long)
    analysis = cost_effectiveness(result, cost, effect, threshold)
    outputs.show(cost_effectiveness_summary(analysis), output)
    outputs.save_sheet(lambda: cost_effectiveness_sheet(analysis), plot)


def ensemble(
    model: o.ModelName,
    n: o.Runs = None,
    vary: o.Vary = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
    seed: o.Seed = None,
    stochastic: o.Stochastic = False,
    method: o.StochasticMethod = None,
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
    chance: Chance = None,
    bands: Annotated[
        str | None, typer.Option("--bands", metavar="FILE", help="Write the median and bands over time.")
    ] = None,
) -> None:
    """Run many times with drawn params, and print medians and intervals.

    \b
    Example:
      epigen ensemble seair_age -n 200 --vary 'R0=uniform(1.6,3)' --seed 1
    """
    outputs.check(output, long, plot, log)
    outputs.check(bands)
    varied = o.pairs(vary, "--vary")
    loaded, params = o.opened(model, sets, fitted)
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
        stochastic=o.stochastic_choice(stochastic, method),
        threads=threads,
        cluster=cluster,
        until=until,
        output=output,
        long=long,
        chance=chance,
    )
    if bands is not None:
        result._bands().save(bands)
    outputs.show(result, "-" if bands == "-" else output)
    outputs.save_sheet(lambda: result._sheet(log=log), plot)
