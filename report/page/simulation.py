"""The parts of a report that show one run, and its Rt."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from markupsafe import Markup

from ...dsl.layers import Params
from ...dsl.setting import Setting
from ...runtime.results.trajectory import Trajectory
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.rt import run_with_rt
from ...runtime.solvers.simulate import run_once
from ..plots.runs import run_sheet
from ..summary.runs import run_summary
from .markup import figure, join, paragraph
from .summaries import summary_html

_RT_POINTS = (15, 200), (300, 75), (3000, 40), (math.inf, 9)  # up to so many states, at most so many points


class Simulation:
    def __init__(self, plans: Plans, scenario: str | None, params: Params) -> None:
        self.plans = plans
        self.params = params
        self.setting = Setting.of(plans.model, scenario, params)

    @cached_property
    def trajectory(self) -> Trajectory:
        return run_once(Trajectory, self.plans, params=self.params, scenario=self.setting.scenario)

    def run(self) -> Markup:
        return summary_html(run_summary(self.trajectory), lambda: run_sheet(self.trajectory))

    def rt(self) -> Markup:
        """Return the plot of Rt. Each point costs an eigenvalue problem, so a large model gets few."""
        model = self.setting.model
        grid = self.trajectory.time
        most = next(points for states, points in _RT_POINTS if model.state_size <= states)
        times = np.append(grid[: -1 : math.ceil(len(grid) / most)], grid[-1])
        smallest = min(self.trajectory, key=model.size)
        run = run_with_rt(Trajectory, self.setting, times=times, keep=[smallest])
        about = "Rt is the number of cases that one case would cause if things stayed as they then are."
        if len(times) < len(grid):
            about += f" It is worked out at {len(times)} of the output times."
        return join([paragraph(about), figure(run_sheet(run, run.keys()[1]))])
