"""The result of `Model.ensemble`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..runtime.results.members import Members
from .time_series import TimeSeries

if TYPE_CHECKING:
    pass


class Ensemble(Members, TimeSeries):
    """Many runs. `runs["I"]` has shape (run, time, *dimensions), and `runs.params` says how they differ."""

    def __repr__(self) -> str:
        from ..report.text.runs import ensemble_summary

        return ensemble_summary(self)

    def _state(self) -> Any:
        return {**vars(self), "_firings": self.events}
