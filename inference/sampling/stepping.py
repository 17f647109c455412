"""The form that every sampler has, an `init` and a `step` on a named state, and the loop that runs one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic

Progress = Callable[[int, int], None]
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

    def share_done(self, state: State) -> float:
        """Return a guess at the share of the work that is done, for a progress bar."""


def random_stream(seed: int, *purpose: int) -> np.random.Generator:
    """Return the random numbers for one purpose, such as one iteration.

    No generator outlives its iteration, so a state need not hold one, and any worker can make the same.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=purpose))


def run_sampler(sampler: Sampler[State], draws: int, progress: Progress | None) -> State:
    """Step a sampler from its first state until it has finished, and return its last state."""
    state = sampler.init()
    while not sampler.finished(state):
        state = sampler.step(state)
        if progress:
            progress(min(int(sampler.share_done(state) * draws), draws - 1), draws)
    return state
