"""The result of `Model.forecast` from a posterior."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..inference.forecasting.hub_config import HubSource, read_config
from ..inference.forecasting.hubverse import HubOptions, Table, write_table
from ..inference.forecasting.prediction import HUB_LEVELS, Prediction
from ..inference.forecasting.submission import table_for
from ..report.plots.curves import Chosen
from ..report.plots.fans import fan_sheet
from ..report.plots.sheets import Sheet
from ..report.summary.blocks import Summary
from ..report.summary.predictions import prediction_summary
from .time_series import TimeSeries

if TYPE_CHECKING:
    import pandas as pd


def hub_frame(table: Table, path: str | os.PathLike[str] | None) -> pd.DataFrame:
    """Return a hub's table as a DataFrame, and write it to `path` if that is given."""
    if path is not None:
        write_table(table, path)
    return table.frame()


class PredictiveForecast(Prediction, TimeSeries):
    """Draws of what follows the data. `forecast["ill"]` has shape (draw, time, *dimensions).

    >>> forecast = model.forecast(posterior, days=28, seed=1)
    >>> low, high = forecast.band("ill", 0.9)
    """

    def _summary(self) -> Summary:
        return prediction_summary(self)

    def _sheet(self, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
        return fan_sheet(self, series, log)

    def to_hub(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        quantiles: Sequence[float] = HUB_LEVELS,
        samples: int | None = None,
        weekly: bool = False,
        reference_date: Any = None,
        location: str | None = None,
        target: str | Mapping[str, str] | None = None,
        config: HubSource | None = None,
    ) -> pd.DataFrame:
        """Return the observations as a hubverse table, and write it to any `path` (.csv or .parquet).

        `samples` gives so many trajectories in place of quantiles. `weekly` adds daily counts up to weeks
        that end on Saturday, or on the day of `reference_date`, which is by default that of the last data.
        `location` and `target` are the hub's own names, the latter by observation if there are several.
        `config` is the hub's tasks.json, which then gives the columns, the round, the horizons, the quantiles
        and the samples, and against which the table is checked.

        >>> forecast.to_hub("2024-11-23-team-model.csv", target="wk inc flu hosp", location="06")
        """
        options = HubOptions(
            quantiles=quantiles,
            samples=samples,
            weekly=weekly,
            reference_date=reference_date,
            location=location,
            target=target,
        )
        return hub_frame(table_for(self, None if config is None else read_config(config), options), path)
