"""The result of `Model.backtest`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .._pickling import Stored
from ..inference.forecasting.backtest import Backtested
from ..inference.forecasting.hub_config import HubSource, read_config
from ..inference.forecasting.hubverse import HubOptions
from ..inference.forecasting.submission import table_for
from ..report.plots.fans import backtest_sheet
from ..report.plots.sheets import Sheet, draw
from ..report.summary.blocks import Summary
from ..report.summary.predictions import backtest_summary
from ..runtime.results.writing import write_rows
from .predictive_forecast import PredictiveForecast, hub_frame
from .shown import Shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Backtest(Shown, Backtested, Stored):
    """Forecasts from several origins, scored against what followed.

    >>> tested = model.backtest("ill.csv", origins=["2021-03-13", "2021-03-20"], days=7, seed=1)
    >>> tested.scores.groupby("horizon")["log_wis"].mean()
    """

    def _summary(self) -> Summary:
        return backtest_summary(self)

    @property
    def forecasts(self) -> list[PredictiveForecast]:
        """The forecast from each origin, with its observations alone."""
        return [PredictiveForecast(**fields) for fields in self._forecasts]

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each origin, series and time: the value, the median, and the scores."""
        import pandas as pd

        columns = dict(self._columns)
        if self.clock.origin:
            zero = np.datetime64(self.clock.origin)
            for name in ("origin", "time"):
                columns[name] = zero + np.floor(columns[name] + 1e-9).astype("timedelta64[D]")
        frame = pd.DataFrame(columns)
        return frame.rename(columns={"time": "date"}) if self.clock.origin else frame

    @property
    def against(self) -> pd.DataFrame | None:
        """The mean scores of each model in `against=`, and this one's own on the forecasts that both made."""
        import pandas as pd

        return None if self._against is None else pd.DataFrame(self._against).set_index("model")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `scores` as .csv, .parquet or .nc.

        >>> tested.save("scores.csv")
        """
        scores = self.scores
        if self.clock.origin:
            scores = scores.astype({"origin": str, "date": str})
        write_rows(path, list(scores.columns), scores.itertuples(index=False))

    def to_hub(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        weekly: bool = False,
        location: str | None = None,
        target: str | Mapping[str, str] | None = None,
        config: HubSource | None = None,
    ) -> pd.DataFrame:
        """Return all the forecasts' quantiles as one hubverse table, with each origin as a reference date.

        With a hub's `config`, each forecast is in the form of its round, as in `PredictiveForecast.to_hub`.

        >>> tested.to_hub("forecasts.csv", location="DE")
        """
        options = HubOptions(weekly=weekly, location=location, target=target)
        hub = None if config is None else read_config(config)
        tables = [table_for(prediction, hub, options) for prediction in self._predictions()]
        rows = [row for table in tables for row in table.rows]
        return hub_frame(
            tables[0]._replace(rows=rows, round=tables[0].round if len(tables) == 1 else None), path
        )

    def _sheet(self, log: bool = False) -> Sheet:
        return backtest_sheet(self, log)

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Plot the forecasts over the data, and the score at each origin. Return the first axes.

        >>> tested.plot(log=True).figure.savefig("scores.png")
        """
        return draw(self._sheet(log), ax)
