"""What all runs of an ensemble share, and how a batch of them is solved here or on a worker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...dsl.setting import Setting
from ..solvers.batch import Batch, Progress, Report, solve_batch
from ..solvers.plan import Plan
from ..solvers.request import Request
from ..solvers.stochastic import StochasticPlan, solve_replicates
from ..solvers.stochastic_checkpoints import Checkpoint
from ..solvers.tolerances import Tolerances


class Solved(NamedTuple):
    report: Report
    methods: set[str]
    extinct: NDArray[np.bool_] | None = None  # by run


class SolvedBatch(NamedTuple):
    first: int
    runs: int
    results: Floats
    solved: Solved


@dataclass
class Job:
    """Everything that a worker needs beside the params of a batch."""

    setting: Setting
    times: Floats
    keep: Sequence[str] | None
    also: Sequence[str]  # hidden outputs to keep
    tolerances: Tolerances
    seed: int
    stochastic: str = ""  # the method asked for, if the runs are stochastic
    checkpoint: Checkpoint | None = None  # where stochastic runs start, by run

    @cached_property
    def plan(self) -> Plan:
        if self.stochastic:
            return StochasticPlan(self.setting)
        return Plan(self.setting.model, self.setting.lowered())

    @cached_property
    def request(self) -> Request:
        return Request(self.plan, self.times, self.keep, self.also)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def solve(
        self, batch: Batch, results: Floats, threads: int, offset: int = 0, progress: Progress | None = None
    ) -> Solved:
        """Solve a batch into `results`, from row `offset` on."""
        plan = self.plan
        task = (batch, self.request, self.tolerances, results, threads, offset, progress)
        if isinstance(plan, StochasticPlan):
            return Solved(*solve_replicates(plan, self.stochastic, self.seed, *task, self.checkpoint))
        return Solved(solve_batch(plan, *task), {"native" if plan.stepper(plan.lanes) else "numpy"})

    def solve_apart(self, batch: Batch, threads: int = 1, progress: Progress | None = None) -> SolvedBatch:
        """Solve a batch into an array of its own, which can be sent back or written out."""
        results = self.request.allocate(batch.runs)
        return SolvedBatch(batch.first, batch.runs, results, self.solve(batch, results, threads, 0, progress))
