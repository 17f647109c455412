"""The result of `Model.compare`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..runtime.ensemble.comparison import Scenarios
from .ensemble import Ensemble
from .time_series import TimeSeries

if TYPE_CHECKING:
    from ..report.plots.curves import Chosen
    from ..report.plots.sheets import Sheet


class Comparison(Scenarios, TimeSeries):
    """Scenarios side by side. `compared["I"]` has shape (scenario, time, *dimensions).

    With draws it is (scenario, run, time, *dimensions), and `averted` compares the scenarios run by run.
    """

    def _sheet(self, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
        if self.runs is None:
            return super()._sheet(series, log, alone)
        from ..report.plots.scenarios import drawn_comparison_sheet

        return drawn_comparison_sheet(self, series, log, alone)

    def ensemble(self, scenario: str = "baseline") -> Ensemble:
        """With draws, the runs of one scenario, with their bands, peaks and failures.

        >>> compared.ensemble("vaccinate").band("deaths")
        """
        return Ensemble(**vars(super().ensemble(scenario)))

    def _state(self) -> Any:
        ensembles = [Ensemble(**vars(replace(members))) for members in self._ensembles]
        return {**vars(self), "_ensembles": ensembles}

    def __repr__(self) -> str:
        from ..report.text.scenarios import comparison_summary

        return comparison_summary(self)
