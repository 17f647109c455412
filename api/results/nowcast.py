"""`epigen.nowcast`, and its result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from ..inference.forecasting import nowcast as completing
from ..inference.forecasting.hubverse import stratum_labels
from ..inference.forecasting.prediction import HUB_LEVELS, predictive_quantiles
from ..inference.observations.options import DataKeywords, data_options
from ..report.plots.curves import Chosen
from ..report.plots.fans import fan_sheet
from ..report.plots.sheets import Sheet
from ..report.summary.blocks import Summary
from ..report.summary.predictions import nowcast_summary
from ..runtime.results.writing import write_rows
from .predictive_forecast import PredictiveForecast

if TYPE_CHECKING:
    import pandas as pd


class Nowcast(PredictiveForecast):
    """Draws of the complete value of each recent row. `completed["cases"]` is (draw, time, *dimensions).

    >>> completed = epigen.nowcast("versions.csv", as_of="2021-03-24", seed=1)
    >>> low, high = completed.band("ill", 0.9)
    """

    def _summary(self) -> Summary:
        return nowcast_summary(self)

    def _sheet(self, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
        return fan_sheet(self, series, log, "nowcast")

    def to_pandas(self, long: bool = False, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """Return a row for each recent value, with what was reported and a column for each quantile.

        If `long`, there is a row for each quantile, with the columns `quantile` and `value`.

        >>> completed.to_pandas()[["date", "reported", "0.05", "0.5", "0.95"]]
        """
        import pandas as pd

        self.quantiles(self.observations[0], levels)  # which refuses a wrong level
        origin = self._catalogue.clock.origin
        titles = [f"{level:g}" for level in levels]
        parts = []
        for rows in self._rows:
            when = (
                {"date": np.datetime64(origin) + rows.end.astype("timedelta64[D]")}
                if origin
                else {"time": rows.end}
            )
            keys = {
                "series": rows.name,
                **stratum_labels(self._catalogue, rows),
                **when,
                "reported": rows.values,
            }
            quantiles = predictive_quantiles(self._draws_of(rows), levels)
            parts.append(pd.DataFrame(keys | dict(zip(titles, quantiles, strict=True))))
        wide = pd.concat(parts, ignore_index=True)
        if not long:
            return wide
        keys_of_rows = [column for column in wide.columns if column not in titles]
        tidy = wide.melt(keys_of_rows, titles, "quantile", ignore_index=False).astype({"quantile": float})
        return tidy.sort_index(kind="stable").reset_index(drop=True)

    def save(self, path: str | os.PathLike[str], long: bool = False) -> None:
        """Write the table of `to_pandas` as .csv, .parquet or .nc.

        >>> completed.save("nowcast.csv")
        """
        frame = self.to_pandas(long)
        frame = frame.astype({"date": str}) if self._catalogue.clock.origin else frame
        write_rows(path, list(frame.columns), frame.itertuples(index=False))


def nowcast(
    data: Any,
    match: Mapping[str, str] | None = None,
    *,
    draws: int = 4000,
    seed: int | None = None,
    **reading: Unpack[DataKeywords],
) -> Nowcast:
    """Complete the recent counts of a file of versions, or of a line list with dates of report.

    It learns from the earlier versions how much each count will still grow, and needs no model. `match` gives
    a name and a column for each series, and by default each column of numbers is one. `as_of` reads the file
    as it stood on that day. The other keywords, such as `where`, are those of `Model.fit`.

    >>> epigen.nowcast("versions.csv", as_of="2021-03-24", seed=1).median("ill")
    """
    return Nowcast(**vars(completing.nowcast(data, match, data_options(reading), draws, seed)))
