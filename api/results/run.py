"""The result of `Model.simulate`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..runtime.results.trajectory import Trajectory
from .time_series import TimeSeries

if TYPE_CHECKING:
    pass


class Run(Trajectory, TimeSeries):
    """One simulation. `run["I"]` is an array of shape (time, *dimensions), and `run.time` its times."""

    def __repr__(self) -> str:
        from ..report.text.runs import run_summary

        return run_summary(self)
