"""The result of `Model.compare`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..report.summary.blocks import Summary
from ..runtime.ensemble.comparison import Scenarios
from .ensemble import Ensemble
from .time_series import TimeSeries

if TYPE_CHECKING:
    pass


class Comparison(Scenarios, TimeSeries):
    """Scenarios side by side. `compared["I"]` has shape (scenario, time, *dimensions).

    With draws it is (scenario, run, time, *dimensions), and `averted` compares the scenarios run by run.
    """

    def ensemble(self, scenario: str = "baseline") -> Ensemble:
        """With draws, the runs of one scenario, with their bands, peaks and failures.

        >>> compared.ensemble("vaccinate").band("deaths")
        """
        return Ensemble(**vars(super().ensemble(scenario)))

    def _state(self) -> Any:
        ensembles = [Ensemble(**vars(replace(members))) for members in self._ensembles]
        return {**vars(self), "_ensembles": ensembles}

    def _summary(self) -> Summary:
        from ..report.summary.scenarios import comparison_summary

        return comparison_summary(self)
