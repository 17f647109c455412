"""Makes a forecast into the file that a hub's configuration asks for, and checks it against that."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError, listing, suggest
from .hub_config import Allowed, HubConfig, Task, Value
from .hubverse import (
    HubOptions,
    HubSeries,
    Table,
    calendar,
    chosen_draws,
    hub_series,
    hub_table,
    reference_day,
    target_names,
    warn_of_uneven_horizons,
)
from .prediction import HUB_LEVELS, Prediction, predictive_quantiles

_END_COLUMNS = ("target_end_date", "target_date")
_DAYS_IN = {"day": 1, "week": 7}
# The hubs of the United States name each state by its FIPS code, and most data by its postal code.
_STATES = """
AL:01 AK:02 AZ:04 AR:05 CA:06 CO:08 CT:09 DE:10 DC:11 FL:12 GA:13 HI:15 ID:16 IL:17 IN:18 IA:19 KS:20 KY:21
LA:22 ME:23 MD:24 MA:25 MI:26 MN:27 MS:28 MO:29 MT:30 NE:31 NV:32 NH:33 NJ:34 NM:35 NY:36 NC:37 ND:38 OH:39
OK:40 OR:41 PA:42 RI:44 SC:45 SD:46 TN:47 TX:48 UT:49 VT:50 VA:51 WA:53 WV:54 WI:55 WY:56 PR:72
"""
_FIPS = dict(pair.split(":") for pair in _STATES.split())


def _refusal(config: HubConfig, problem: str, hint: str = "") -> EpigenError:
    return EpigenError(f"the forecast does not meet {config.name}: {problem}", hint=hint, code="hub")


def submission(prediction: Prediction, config: HubConfig, options: HubOptions) -> Table:
    """Return the table for one round of the hub, with its columns, horizons, quantiles and samples."""
    if tuple(options.quantiles) != HUB_LEVELS:
        raise EpigenError(
            "the hub's configuration gives the quantiles", hint="leave out quantiles=", code="hub"
        )
    table = Table(list(config.types), [], config.types)
    for observation, target in _targets(prediction, config, options).items():
        task, round_day = _round(prediction, config, observation, target, options)
        options = replace(options, reference_date=round_day)  # all targets go into one round
        rows = list(_rows(prediction, config, task, observation, options))
        _check(config, task, rows)
        table.rows.extend([row.get(column) for column in table.header] for row in rows)
    return table._replace(round=options.reference_date)


def _targets(prediction: Prediction, config: HubConfig, options: HubOptions) -> dict[str, str]:
    """Return the hub's target for each observation that goes into the file."""
    offered = list(dict.fromkeys(task.target for task in config.tasks if _can_serve(task)))
    names = target_names(prediction.observations, options.target)
    if options.target is None and len(offered) == 1 == len(names):
        return dict.fromkeys(names, offered[0])
    chosen = {name: target for name, target in names.items() if target in offered or target != name}
    for target in chosen.values() or names.values():
        if target not in offered:
            hint = suggest(target, offered, f"give --target, as one of {listing(map(repr, offered))}")
            raise _refusal(config, f"it has no target {target!r} that counts days or weeks ahead", hint)
    if len(set(chosen.values())) < len(chosen):
        raise _refusal(config, "two observations have the same target")
    return chosen


def _can_serve(task: Task) -> bool:
    return task.time_unit in _DAYS_IN and not task.outputs.keys().isdisjoint(
        ["quantile", "sample", "mean", "median"]
    )


def _round(
    prediction: Prediction, config: HubConfig, observation: str, target: str, options: HubOptions
) -> tuple[Task, datetime.date]:
    """Return the target's task and round: the reference date's, or that of the first forecast row."""
    zero = calendar(prediction._catalogue.clock)
    rounds = {
        datetime.date.fromisoformat(str(day)): task
        for task in config.tasks
        if task.target == target and _can_serve(task) and config.types.get(task.round_column or "") == "Date"
        for day in task.columns[str(task.round_column)].values
    }
    if not rounds:
        raise _refusal(config, "its rounds are not named by a column of dates, which epigen needs")
    if options.reference_date is not None:
        wanted = zero + datetime.timedelta(reference_day(prediction, options))
        found = [wanted] * (wanted in rounds)
    else:
        first = min(rows.end[0] for rows in prediction._rows if rows.name == observation)
        wanted = zero + datetime.timedelta(int(first))
        found = sorted(day for day in rounds if 0 <= (day - wanted).days < 7)
    if not found:
        closest = min(rounds, key=lambda day: abs(day - wanted))
        when = "on" if options.reference_date else "in the week from"
        raise _refusal(
            config,
            f"it has no round {when} {wanted}",
            f"the nearest is {closest}; choose with --reference-date",
        )
    return rounds[found[0]], found[0]


def _end_of_horizon_0(task: Task, round_day: datetime.date) -> datetime.date:
    """Return the last day that horizon 0 covers, which a configuration does not state.

    Where weeks end on the round's weekday, it is the round's date. Otherwise horizon 1 ends on the last such
    day at least three days before the round, as in RespiCast, or else on the next, as in rounds on Mondays.
    """
    ends = next((task.columns[column].values for column in _END_COLUMNS if column in task.columns), ())
    if task.time_unit != "week" or not ends:
        return round_day
    since = (round_day - datetime.date.fromisoformat(str(ends[0]))).days % 7
    return round_day - datetime.timedelta(since + 7 * (since >= 3))


def _rows(
    prediction: Prediction, config: HubConfig, task: Task, observation: str, options: HubOptions
) -> Iterator[dict[str, Any]]:
    """Yield the rows of one target, each by its columns."""
    zero = calendar(prediction._catalogue.clock)
    step = _DAYS_IN[str(task.time_unit)]
    reference = (_end_of_horizon_0(task, options.reference_date) - zero).days
    every = hub_series(prediction, replace(options, weekly=step == 7), reference)
    series = [one for one in every if one.name == observation]
    if any(one.spacing != step for one in series):
        raise _refusal(
            config, f"{task.target!r} goes by the {task.time_unit}, and the rows of {observation} do not"
        )
    horizon_column = next((column for column in task.columns if "horizon" in column), None)
    dated = [column for column in _END_COLUMNS if column in task.columns]
    given = {task.round_column, horizon_column, *dated, *task.keys}
    series = _with_nation(
        _in_hub_labels(series, config, task, [c for c in task.columns if c not in given]), task
    )
    samples = _sample_count(prediction, config, task, options)
    trajectories = chosen_draws(prediction, samples)

    kept = []
    for one in series:
        ends = []
        for end, draws in zip(one.ends, one.draws.T, strict=True):
            day = zero + datetime.timedelta(int(end))
            when: dict[str, Any] = dict.fromkeys(dated, day)
            if horizon_column:
                when[horizon_column] = round((end - reference) / step)
            if all(_spelled(value) in task.columns[column].values for column, value in when.items()):
                ends.append(end)
                lead = {str(task.round_column): options.reference_date, **task.keys, **one.labels, **when}
                for kind, identifier, value in _outputs(
                    task, draws, draws[trajectories] if samples else None
                ):
                    yield lead | {"output_type": kind, "output_type_id": identifier, "value": value}
        kept.append(one._replace(ends=np.array(ends)))
    warn_of_uneven_horizons(kept, zero)


def _spelled(value: Any) -> Any:
    """Return a value as the configuration writes it."""
    return str(value) if isinstance(value, datetime.date) else value


def _in_hub_labels(
    series: list[HubSeries], config: HubConfig, task: Task, columns: Sequence[str]
) -> list[HubSeries]:
    """Return the series with the hub's columns and labels in the place of the model's."""
    dims = list(series[0].labels)
    names = {dim: column for dim in dims for column in columns if column.lower() == dim.lower()}
    spare = [column for column in columns if column not in names.values()]
    fixed = {column: task.columns[column].values for column in spare if len(task.columns[column].values) < 2}
    spare = [column for column in spare if column not in fixed]
    unnamed = [dim for dim in dims if dim not in names]
    if len(spare) == 1 == len(unnamed):
        names[unnamed.pop()] = spare.pop()
    if unnamed:
        raise _refusal(
            config, f"it has no column for {listing(unnamed)}", f"its columns are {listing(config.types)}"
        )
    if spare:
        hint = "give --location" if spare[0] == "location" else f"give the observation a dimension {spare[0]}"
        raise _refusal(config, f"the forecast has nothing for its column {spare[0]!r}", hint)

    def label(column: str, text: str) -> Value:
        allowed = {str(value): value for value in task.columns[column].values}
        for spelling in (text, text.zfill(2), _FIPS.get(text) if "US" in allowed else None):
            if spelling in allowed:
                return allowed[spelling]
        hint = suggest(text, allowed, f"it takes {listing(allowed)}")
        raise _refusal(config, f"{text!r} is not among its values of {column}", hint)

    constant = {column: next(iter(values), None) for column, values in fixed.items()}
    return [
        one._replace(
            labels=constant | {names[dim]: label(names[dim], text) for dim, text in one.labels.items()}
        )
        for one in series
    ]


def _with_nation(series: list[HubSeries], task: Task) -> list[HubSeries]:
    """Give the nation as the sum of the places, draw by draw, if the forecast has every one of them."""
    codes = set(map(str, task.columns.get("location", Allowed((), ())).values))
    # A nation's code is letters among numbers, as US is, or begins those of its parts, as DE does DE-BY.
    nations = [
        code
        for code in codes
        if not code.isdigit()
        and all(part.isdigit() or part.startswith(f"{code}-") for part in codes - {code})
    ]
    places = [one for one in series if one.labels.get("location") not in nations]
    has_all = {str(one.labels.get("location")) for one in places} == codes - set(nations)
    if not (nations and places and has_all and all(one.is_count for one in series)):
        return series
    (nation,) = nations
    groups: dict[tuple[Any, ...], list[HubSeries]] = {}
    for one in places:
        groups.setdefault(tuple((one.labels | {"location": nation}).items()), []).append(one)
    totals = []
    for labels, parts in groups.items():
        ends = np.array(sorted(set.intersection(*(set(part.ends) for part in parts))))
        draws = np.sum([part.draws[:, np.isin(part.ends, ends)] for part in parts], axis=0)
        totals.append(parts[0]._replace(labels=dict(labels), ends=ends, draws=draws))
    return [*totals, *places]


def _sample_count(prediction: Prediction, config: HubConfig, task: Task, options: HubOptions) -> int | None:
    """Return how many trajectories to give: those asked for, or as many as the hub takes. None gives none."""
    output = task.outputs.get("sample")
    needed = bool(output and output.is_required)
    if options.samples == 0 and not needed:
        return None
    allowed = output.samples if output else range(0)
    count = min(allowed.stop - 1, prediction.draws) if options.samples is None else options.samples
    if count in allowed:
        return count
    if options.samples is None and not needed:
        return None
    takes = " to ".join(dict.fromkeys(map(str, (allowed[0], allowed[-1])))) if allowed else "no"
    raise _refusal(config, f"it takes {takes} samples of {task.target!r}, and not {count!r}")


def _outputs(task: Task, draws: Floats, samples: Floats | None) -> Iterator[tuple[str, Any, float]]:
    """Yield the type, the id and the value of each output of one target, place and horizon."""
    has_spread = not task.outputs.keys().isdisjoint(["quantile", "sample"])
    for kind, output in task.outputs.items():
        pairs: list[tuple[Any, float]] = []
        if kind == "quantile":
            levels = sorted(float(str(level)) for level in output.ids.values)
            pairs = list(zip(levels, predictive_quantiles(draws, levels), strict=True))
        elif kind == "sample" and samples is not None:
            pairs = list(enumerate(samples, 1))
        elif kind in ("mean", "median") and (output.is_required or not has_spread):
            centre = np.nanmean(draws) if kind == "mean" else predictive_quantiles(draws, [0.5])[0]
            pairs = [(None, float(centre))]
        for identifier, value in pairs:
            is_whole = output.type == "integer" or value.is_integer()
            yield kind, identifier, round(value) if is_whole and np.isfinite(value) else float(value)


def _check(config: HubConfig, task: Task, rows: Sequence[dict[str, Any]]) -> None:
    """Refuse rows that hubValidations would: a value out of range, a repeat, or a missing value."""
    if not rows:
        raise _refusal(
            config,
            "none of its horizons is forecast",
            "forecast more days, or choose the round with --reference-date",
        )
    for row in rows:
        output = task.outputs[row["output_type"]]
        if not output.least <= row["value"] <= output.most:
            problem = (
                f"{task.target!r} takes values from {output.least:g} to {output.most:g}, and one is"
                f" {row['value']:g}"
            )
            raise _refusal(config, problem, "check the target, and the density of the observation")
    columns = list(task.columns)
    keys = [tuple(_spelled(row.get(column)) for column in columns) for row in rows]
    if len(
        {(key, row["output_type"], row["output_type_id"]) for key, row in zip(keys, rows, strict=True)}
    ) < len(rows):
        raise _refusal(config, "two of the forecast's strata have the same label there")
    kinds = {row["output_type"] for row in rows}
    for kind, output in task.outputs.items():
        if output.is_required and kind not in kinds:
            raise _refusal(config, f"it requires the output type {kind}, which epigen does not give")
    # Each required value must come with every combination of the other columns that the file has.
    for index, column in enumerate(columns):
        if column in (task.round_column, *task.keys, *_END_COLUMNS):
            continue
        others = [at for at, other in enumerate(columns) if at != index and other not in _END_COLUMNS]
        present = {(tuple(key[at] for at in others), key[index]) for key in set(keys)}
        for rest, value in itertools.product({rest for rest, _ in present}, task.columns[column].required):
            if (rest, value) not in present:
                hint = "forecast more days" if "horizon" in column else ""
                raise _refusal(config, f"it requires the {column} {value}, which the forecast lacks", hint)


def table_for(prediction: Prediction, config: HubConfig | None, options: HubOptions) -> Table:
    """Return the forecast's table by a hub's configuration, or else in the hubverse's usual columns."""
    return hub_table(prediction, options) if config is None else submission(prediction, config, options)
