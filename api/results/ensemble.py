"""The result of `Model.ensemble`."""

from __future__ import annotations

from typing import Any

from ..report.summary.blocks import Summary
from ..runtime.results.members import Members
from .time_series import TimeSeries


class Ensemble(Members, TimeSeries):
    """Many runs. `runs["I"]` has shape (run, time, *dimensions), and `runs.params` says how they differ."""

    def _summary(self) -> Summary:
        from ..report.summary.runs import ensemble_summary

        return ensemble_summary(self)

    def _state(self) -> Any:
        return {**vars(self), "_firings": self.events}
