"""The form that every sampler has, an `init` and a `step` on a named state."""

from __future__ import annotations

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic

FEWEST_DRAWS = 4  # of each chain, for there to be an R-hat at all
State = TypeVar("State")


class Draws(NamedTuple):
    """What a sampler gives at the end."""

    points: Floats  # (chain, draw, coordinate)
    stats: dict[str, np.ndarray]  # each (chain, draw), by ArviZ's names
    method: str
    problems: list[Diagnostic]


class Sampler(Protocol[State]):
    """A state is never changed in place, and it alone decides every later state."""

    def init(self) -> State:
        """Return the first state."""

    def step(self, state: State) -> State:
        """Do a small piece of the work, and return the state after it."""

    def finished(self, state: State) -> bool:
        """Return whether the draws have converged, or the sampler has given up."""

    def stop(self, state: State) -> State:
        """Return a finished state with the draws so far, by as little more work as possible."""

    def status(self, state: State) -> tuple[float, str]:
        """Return a guess at the share of the work that is done, and some words on what is being done."""


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the random numbers for one purpose, such as one iteration.

    No generator outlives its iteration, so a state need not hold one, and any worker can make the same.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))
