"""What an optimisation gives: the values of the controls, and what they achieve."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.provenance import Provenance


class ControlValues(NamedTuple):
    """The values that were chosen for one control."""

    values: Floats  # as (period, *dimensions), or without the first axis if it has no `every`
    every: float | None
    dims: list[str]
    description: str
    is_date: bool = False  # whether the model gives its value or its bounds as dates


class Slack(NamedTuple):
    """How a plan stands against one requirement."""

    text: str
    slack: float  # the room that is left, where and when it is least; negative if the limit is passed
    where: str  # the stratum and the time at which that is, if there are any
    share: float | None  # of the draws in which it must hold, if it has `with`
    chance: float | None  # the share of the search's draws in which it holds
    fresh_chance: float | None  # the same in draws that the search did not see


class Course(NamedTuple):
    """How something that the goals read runs over time. Under draws, it is the median."""

    title: str
    time: Floats
    planned: Floats  # as (time, element)
    default: Floats
    limit: Floats | None


@dataclass(eq=False, repr=False)
class Planned:
    """The best plan that a search found."""

    controls: dict[str, ControlValues]
    goal: str  # as the modeler wrote it, such as "minimize final(deaths)"
    objective: float  # under draws, its mean
    default_objective: float  # with each control at its value in the model
    defaults_feasible: bool  # whether those values meet the requirements
    fresh_objective: float | None
    requirements: list[Slack]
    courses: list[Course]
    converged: bool
    notes: list[str]
    draws: int  # that the search used, and 0 for none
    fresh_draws: int
    seed: int
    starts: int
    gradients: str  # "adjoint" or "differences"
    params: dict[str, Any]  # the other params that were set, or taken from a fit or a posterior
    given: list[str]  # the keys of those that were set
    param_draws: dict[str, Floats]  # of that fit or posterior, as (draw, *dimensions)
    scenario: str | None
    name: str  # the model's
    clock: Clock
    fingerprint: str
    provenance: Provenance

    def period_starts(self, name: str) -> Floats:
        """Return the time from which each of a control's values holds."""
        values, every, *_ = self.controls[name]
        return self.clock.first_output + (every * np.arange(len(values)) if every else np.zeros(1))

    def by_stratum(self, name: str) -> dict[str, Floats]:
        """Return a control's value in each period, under the name of each stratum, such as `share[0-4]`."""
        values, _, dims, *_ = self.controls[name]
        strata = itertools.product(*(self.provenance.labels[dim] for dim in dims))
        names = [f"{name}[{','.join(stratum)}]" if dims else name for stratum in strata]
        return dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
