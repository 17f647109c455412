"""Sets a backtest's scores beside those that other models had for the same forecasts."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...dsl.ir.model import Clock
from ...dsl.tables import Table
from ...dsl.tables.labels import fold
from ...dsl.tables.table import has_column
from ...grammar.errors import DataError, listing

if TYPE_CHECKING:
    import pandas as pd

SCORES = ("wis", "log_wis")
_MODEL_TITLES = ("model", "model_id")
_ORIGIN_TITLES = ("origin", "forecast_date")
_END_TITLES = ("target_end_date", "date", "time")
_NEEDS = (
    "give a row for each forecast, with the columns model, origin, horizon, any strata, and wis or log_wis"
)


class Rivals(NamedTuple):
    """Other models' scores, with a row for each forecast. Times are on the model's clock."""

    table: Table
    frame: pd.DataFrame
    is_dated_later: bool  # whether `origin` is the day of the forecast, and so some days after its last data


def read_rivals(source: Any, clock: Clock, where: Mapping[str, str]) -> Rivals:
    """Read a file or a DataFrame of scores, and keep the rows that the backtest's `where` picks."""
    import pandas as pd

    is_frame = isinstance(source, pd.DataFrame)
    table = Table.from_frame(source, "the table of scores") if is_frame else Table.read(Path(source))
    for column, value in where.items():
        table = table.where(column, value) if has_column(table, column) else table

    def first_of(titles: tuple[str, ...]) -> str | None:
        return next((title for title in titles if has_column(table, title)), None)

    def times(column: str) -> np.ndarray:
        values, dated = table.times(column)
        return values - clock.origin.toordinal() if dated and clock.origin else values

    model, origin, end = map(first_of, (_MODEL_TITLES, _ORIGIN_TITLES, _END_TITLES))
    if not (origin and first_of(SCORES) and (end or has_column(table, "horizon"))):
        raise DataError(
            f"{table.name} is not a table of scores: it has {listing(table.columns)}", hint=_NEEDS
        )
    columns: dict[str, Any] = {
        "model": table.labels(model) if model else Path(table.name).stem,
        "origin": times(origin),
    }
    columns |= {"time": times(end)} if end else {"horizon": table.numbers("horizon")}
    columns |= {
        name: table.numbers(name, gaps=True) if has_column(table, name) else np.nan for name in SCORES
    }
    return Rivals(table, pd.DataFrame(columns), origin != "origin")


def compared(
    rivals: Rivals, own: Mapping[str, Any], strata: list[str], columns: Mapping[str, str]
) -> dict[str, Any]:
    """Return, for each other model, its mean scores and the backtest's on the forecasts that both made.

    `own` has the backtest's columns, of which `strata` hold labels. `columns` has each observation's match.
    """
    import pandas as pd

    table = rivals.table
    theirs = rivals.frame.copy()
    ours = pd.DataFrame(own)
    if rivals.is_dated_later:
        origins = np.unique(ours["origin"])
        latest = origins[np.searchsorted(origins, theirs["origin"], side="right") - 1]
        theirs["origin"] = np.where(theirs["origin"] - latest < 7, latest, np.nan)
    keys = ["origin", "time" if "time" in theirs else "horizon"]
    for column in strata:
        if has_column(table, column):
            keys.append(column)
            theirs[column] = list(map(fold, table.labels(column)))
            ours[column] = ours[column].map(fold)
    if has_column(table, "target"):  # which may be a label, an observation, or its column in the data
        theirs["target"] = table.labels("target")
        names = ours["target"].str.partition("[")[0]
        spellings = (ours["target"], names, names.map(columns))
        if (
            known := next((texts for texts in spellings if texts.isin(theirs["target"]).any()), None)
        ) is not None:
            keys.append("target")
            ours["target"] = known
    both = theirs.round({"origin": 6, "time": 6}).merge(
        ours.round({"origin": 6, "time": 6}), on=keys, suffixes=("", "_own")
    )
    if both.empty:
        raise DataError(f"{table.name} has none of the backtest's forecasts, by {listing(keys)}", hint=_NEEDS)
    if both.duplicated(["model", *keys]).any():
        hint = (
            "pick one place or target with --where, or give the file a column for each of the model's"
            " dimensions"
        )
        raise DataError(
            f"{table.name} has several scores of one model for the same {listing(keys)}", hint=hint
        )
    by_model = both.groupby("model")
    means = {"forecasts": by_model.size()}
    for name in SCORES:
        scored = both.dropna(subset=[name, f"{name}_own"]).groupby("model")
        means |= {name: scored[name].mean(), f"own_{name}": scored[f"{name}_own"].mean()}
    frame = pd.DataFrame(means).rename_axis("model").reset_index()
    return {name: frame[name].to_numpy() for name in frame.columns}
