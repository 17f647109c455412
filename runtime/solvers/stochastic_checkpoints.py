"""Stochastic runs put aside at one time, for runs of the same model to go on from, under any scenario."""

from __future__ import annotations

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import ModelError
from .stochastic_plan import StochasticPlan


class Checkpoint(NamedTuple):
    """The states of some runs at one time, after the events of that time."""

    time: float
    names: tuple[str, ...]  # as `snapshot_names` gives them
    states: Floats  # (run, name)

    def take(self, runs: Ints | slice) -> Checkpoint:
        return self._replace(states=self.states[runs])

    def snapshots(self, plan: StochasticPlan) -> Floats:
        """Return the states as the plan's module lays them out, or refuse a model that they do not fit."""
        wanted = snapshot_names(plan)
        columns = {name: at for at, name in enumerate(self.names)}
        quantities = {name.rpartition(":")[0] for name in wanted}
        extra = {name for name in self.names if name.rpartition(":")[0] in quantities} - set(wanted)
        for name in sorted(extra | (set(wanted) - set(columns)))[:1]:
            quantity = name.split(":")[0].split("#")[0]
            message = f"the filtered states do not fit this model: they differ in {quantity}"
            hint = "keep the model and its numbers of stages as they were inferred, or infer again"
            raise ModelError(message, hint=hint, code="shape")
        return np.ascontiguousarray(self.states[:, [columns[name] for name in wanted]], dtype=float)


def snapshot_names(plan: StochasticPlan) -> tuple[str, ...]:
    """Return a name for each number that stochastic_resuming.c.j2 saves."""
    model = plan.model
    sizes = {name: model.size(name) for name in [*model.offsets, *plan.scheme.changeable]}
    sizes |= {jump.fires: 2 * math.prod(model.extent(jump.indices)) for jump in model.jumps}
    names = []
    seen = Counter[str]()
    for name, size in sizes.items():
        stem = re.sub(r"#\d+", "#", name)  # the compiler's serial numbers move with the scenario
        seen[stem] += 1
        label = f"{stem}{seen[stem]}" if stem != name else name
        names += [f"{label}:{at}" for at in range(size)]
    return tuple(names)
