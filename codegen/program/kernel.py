"""What a solver that steps from Python needs of a back end, and the conventions that all solvers share."""

from __future__ import annotations

from enum import IntEnum
from typing import Protocol

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Model

RTOL = 1e-8
FIRST_STEP = 0.25  # in output steps
DENSE_STATES = 500  # up to here an implicit method with a dense Jacobian is cheap
SAME_TIME = 1e-11  # times that differ by less than this share of the run's latest count as the same
PROBES = 8  # places in each step where conditions are tested
CHATTER_GAP = 1e-3  # in output steps: a trigger that fires again so soon counts as rapid
RAPID_FIRINGS = 100  # after so many rapid firings, or so many in all, events are taken to chatter
MOST_FIRINGS = 200_000
# A compartment that falls until atol is this share of it is followed in relative terms, down to SMALLEST.
SMALL_RTOL = 1e-6
SMALLEST = 1e-200
UNFOLLOWED = SMALLEST / SMALL_RTOL  # below this, a compartment is no longer accurate in relative terms


def atol_share(model: Model) -> float:
    """Return the default atol as a share of the population, small enough to follow far less than one person.

    A delay equation's states are differences, whose rounding errors rule out so small a one.
    """
    return 1e-14 if model.delays else 1e-18


def stiff_steps(model: Model) -> float:
    """Return how many steps must be left, at a size that stability holds down, for a run to count as stiff.

    Stability holds down the steps in the tail of any epidemic, and the other methods cost more a step.
    """
    return 5e4 if model.delays or model.state_size > DENSE_STATES else 5e3


class Failure(IntEnum):
    """The reasons why a solver gives up on a run."""

    STUCK = 1  # the step has shrunk to nothing, most often because a rate is not finite
    STIFF = 2
    TOO_MANY_STEPS = 3
    CHATTER = 4
    NO_MEMORY = 5


class Kernel(Protocol):
    """One run's routines, on the arrays that program.py describes."""

    p: Floats
    w: Floats
    earliest: float  # rates see a time clipped to this stretch
    latest: float
    fault: tuple[float, Floats] | None  # the first time and state at which a rate was not finite

    def rhs(self, t: float, y: Floats, /) -> Floats:
        """Return the rates, in an array that the next call overwrites."""

    def jacobian(self, t: float, y: Floats, columns: Floats, /) -> None:
        """Fill `columns` with the transposed Jacobian."""

    def observe(self, times: Floats, states: Floats, outputs: Floats, /) -> None: ...

    def triggers(self, t: float, y: Floats, /) -> None: ...

    def jump(self, number: int, t: float, y: Floats, /) -> None: ...
