"""The commands that look past the end of the data."""

from pathlib import Path
from typing import Annotated, Any

import typer

from . import options as o
from . import outputs
from .data_options import DataFiles, Matches, matches, with_data_options

_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")

Days = Annotated[float, typer.Option("--days", metavar="N", help="How many days to forecast past the data.")]
Hub = Annotated[
    str | None, typer.Option("--hub", metavar="FILE", help="Write the hubverse's table: .csv or .parquet.")
]
HubConfig = Annotated[
    Path | None,
    typer.Option(
        "--hub-config", metavar="tasks.json", help="With --hub: follow the hub's own configuration."
    ),
]
Method = Annotated[
    str | None,
    typer.Option("--method", metavar="laplace", help="Approximate the posterior, which is much quicker."),
]
Weekly = Annotated[bool, typer.Option("--weekly", help="With --hub: add daily counts up to weeks.")]
Location = Annotated[str | None, typer.Option("--location", metavar="CODE", help="With --hub: the place.")]
Targets = Annotated[
    list[str] | None,
    typer.Option(
        "--target", metavar="[OBSERVATION=]NAME", help="With --hub: what the hub calls an observation."
    ),
]


def _hub_options(
    hub: str | None, config: Path | None, targets: list[str] | None, **options: Any
) -> dict[str, Any]:
    """Return those of the hub's options that were given, as `to_hub` takes them."""
    if targets:
        alone = len(targets) == 1 and "=" not in targets[0]
        options["target"] = targets[0] if alone else o.pairs(targets, "--target")
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    if hub is not None:
        from ..inference.forecasting.hubverse import check_hub_path

        check_hub_path(hub)
    elif given or config:
        flag = "--" + next(iter(given), "hub_config").replace("_", "-")
        raise typer.BadParameter("it goes with --hub", param_hint=flag)
    if config is not None:
        from ..inference.forecasting.hub_config import read_config

        read_config(config)  # so that a wrong file is refused before the work
        given["config"] = config
    return given


def _deliver(result: Any, output: str | None, hub: str | None, plot: str | None, log: bool) -> None:
    outputs.show(result, "-" if hub == "-" else output)
    outputs.save_sheet(lambda: result._sheet(log=log), plot)


@with_data_options
def forecast(
    model: o.ModelName,
    fitted: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="What 'epigen infer' or 'epigen fit' saved, or a table of data to infer from first.",
        ),
    ],
    days: Days,
    periods: Annotated[
        int | None,
        typer.Option(
            "--periods", metavar="J", min=1, help="How many periods give a fit's cases. By default, 3."
        ),
    ] = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    earlier: Annotated[
        Path | None,
        typer.Option("--params", metavar="FIT.json", help="Another fit, for the params that a fit lacks."),
    ] = None,
    keep: o.Keep = None,
    seed: o.Seed = None,
    threads: o.Threads = None,
    output: o.Output = None,
    long: o.Long = False,
    hub: Hub = None,
    hub_config: HubConfig = None,
    samples: Annotated[
        int | None,
        typer.Option("--samples", metavar="N", min=0, help="With --hub: trajectories, not quantiles."),
    ] = None,
    weekly: Weekly = False,
    reference_date: Annotated[
        str | None,
        typer.Option(
            "--reference-date", metavar="DATE", help="With --hub: horizon 0. By default, the last data."
        ),
    ] = None,
    location: Location = None,
    targets: Targets = None,
    plot: o.Plot = None,
    log: o.Log = False,
    match: Matches = None,
    start: o.Start = None,
    method: Method = None,
    draws: Annotated[
        int | None, typer.Option("--draws", metavar="N", min=1, help="With data: as in 'infer'.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Forecast from a posterior or from data, or give three cases from a fit.

    \b
    Example:
      epigen forecast flu.epi posterior.nc --days 28 --hub forecast.csv
      epigen forecast seird fit.json --days 30 --plot forecast.png
    """
    from .._estimates import Estimated
    from .._saved import load_estimates
    from ..dsl.layers import Layers
    from ..inference.sampling.saved import is_posterior_file
    from ..results.fit import Fit

    outputs.check(output, long, plot, log)
    for_hub = _hub_options(
        hub,
        hub_config,
        targets,
        samples=samples,
        weekly=weekly,
        reference_date=reference_date,
        location=location,
    )
    loaded, params = o.opened(model, sets, None)
    outputs.guard(loaded, params, [output, hub, plot], fitted, earlier, hub_config)
    given = {"match": matches(match), "start": start, "method": method, "draws": draws}
    inferring: dict[str, Any] = {name: value for name, value in given.items() if value is not None} | reading
    is_saved = is_posterior_file(fitted) or fitted.suffix.lower() == ".json"
    if is_saved and inferring:
        flag = "--" + next(iter(inferring)).replace("_", "-")
        raise typer.BadParameter(
            "it goes with a table of data, and not with saved estimates", param_hint=flag
        )
    if inferring or fitted.suffix.lower() in _TABLES:
        estimates: Estimated = loaded.infer(
            fitted, params=params, scenario=scenario, seed=seed, threads=threads, **inferring
        )
        params = Layers({})  # the posterior holds them now
    else:
        estimates = load_estimates(fitted)
    if hub is not None and isinstance(estimates, Fit):
        raise typer.BadParameter("it needs a posterior from 'epigen infer', not a fit", param_hint="--hub")
    result = loaded.forecast(
        estimates,
        days,
        periods,
        params=params,
        scenario=scenario,
        earlier=earlier,
        keep=o.names(keep),
        seed=seed,
        threads=threads,
    )
    if output is not None:
        result.save(output, long)
    if hub is not None:
        result.to_hub(hub, **for_hub)
    _deliver(result, output, hub, plot, log)


@with_data_options
def backtest(
    model: o.ModelName,
    data: DataFiles,
    origins: Annotated[
        list[str],
        typer.Option("--origins", metavar="A,B|A..B", help="The last dates of data to forecast from."),
    ],
    days: Days,
    match: Matches = None,
    draws: o.Draws = 4000,
    seed: o.Seed = None,
    start: o.Start = None,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    threads: o.Threads = None,
    cluster: o.ClusterAddress = None,
    method: Method = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE", help="Write each forecast's scores.")
    ] = None,
    hub: Hub = None,
    hub_config: HubConfig = None,
    weekly: Weekly = False,
    location: Location = None,
    targets: Targets = None,
    against: Annotated[
        Path | None,
        typer.Option(
            "--against", metavar="SCORES.csv", help="Show other models' scores on the same forecasts."
        ),
    ] = None,
    plot: o.Plot = None,
    log: o.Log = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Infer and forecast from past dates, and score the forecasts against what followed.

    \b
    Example:
      epigen backtest flu.epi flu.csv --origins 2025-01-04,2025-01-11 --days 21
    """
    outputs.check(output, plot=plot, log=log)
    for_hub = _hub_options(hub, hub_config, targets, weekly=weekly, location=location)
    loaded, params = o.opened(model, sets, None)
    outputs.guard(loaded, params, [output, hub, plot], *data, against, hub_config)
    result = loaded.backtest(
        data,
        matches(match),
        origins=o.names(origins) or [],
        days=days,
        draws=draws,
        seed=seed,
        start=start,
        params=params,
        scenario=scenario,
        threads=threads,
        cluster=cluster,
        method=method,
        against=against,
        **reading,
    )
    if output is not None:
        result.save(output)
    _deliver(result, output, hub, plot, log)
    if hub is not None:
        result.to_hub(hub, **for_hub)


@with_data_options
def nowcast(
    data: DataFiles,
    match: Matches = None,
    draws: Annotated[
        int, typer.Option("--draws", metavar="N", min=1, help="How many values to draw.")
    ] = 4000,
    seed: o.Seed = None,
    output: Annotated[
        str | None,
        typer.Option("-o", "--output", metavar="FILE", help="Write each recent value's quantiles."),
    ] = None,
    long: o.Long = False,
    plot: o.Plot = None,
    log: o.Log = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Complete recent counts from a file's earlier versions.

    \b
    Example:
      epigen nowcast versions.csv --as-of 2025-01-09 --plot nowcast.png
    """
    from ..results.nowcast import nowcast as completed
    from ._data import protect

    outputs.check(output, long, plot, log)
    protect([output, plot], data)
    outputs.deliver(
        completed(data, matches(match), draws=draws, seed=seed, **reading), output, long, plot, log
    )
