"""The result of `Model.simulate`."""

from __future__ import annotations

from ..report.summary.blocks import Summary
from ..runtime.results.trajectory import Trajectory
from .time_series import TimeSeries


class Run(Trajectory, TimeSeries):
    """One simulation. `run["I"]` is an array of shape (time, *dimensions), and `run.time` its times."""

    def _summary(self) -> Summary:
        from ..report.summary.runs import run_summary

        return run_summary(self)
