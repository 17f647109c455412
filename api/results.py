"""Results as users get them: the runtime's, with the ways to show them."""

from __future__ import annotations

from .runtime.compare import Scenarios
from .runtime.members import Members
from .runtime.results import Trajectory


class Run(Trajectory):
    """One simulation. `run["I"]` is an array of shape (time, *dimensions), and `run.time` its times."""

    def __repr__(self) -> str:
        from .report.text import run_summary

        return run_summary(self)


class Comparison(Scenarios):
    """Scenarios side by side. `compared["I"]` has shape (scenario, time, *dimensions)."""

    def __repr__(self) -> str:
        from .report.text import comparison_summary

        return comparison_summary(self)


class Ensemble(Members):
    """Many runs. `runs["I"]` has shape (run, time, *dimensions), and `runs.params` says how they differ."""

    def __repr__(self) -> str:
        from .report.text import ensemble_summary

        return ensemble_summary(self)
