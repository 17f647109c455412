"""Markov chains that step together: running them here or on a cluster, and deciding how long they run.

Hamiltonian Monte Carlo and particle MCMC share this. The state of the chains is a named tuple of arrays, each
with the chain as its first axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ...runtime.ensemble.cluster import Cluster
from .convergence import Mixing

Chains = TypeVar("Chains", bound=tuple[Any, ...])

LEAST_DRAWS = 1600  # of all chains together; with fewer, R-hat is above 1.01 by chance alone
_LEAST_BEFORE_THINNING = 500  # draws of each chain
_LARGE = 3_000_000  # numbers in a trace
_CLUSTER_ITERATIONS = 200  # in one task, which is long enough to outweigh the cost of sending it
# Chains that are this far from agreeing, after a quarter of their iterations, will not come to agree.
_HOPELESS_R_HAT = 1.2
_HOPELESS_ESS = 40


class Kernel(Protocol[Chains]):
    """A Markov transition, with all its tuning."""

    def transition(self, chains: Chains, iteration: int, which: slice) -> Chains:
        """Return the chains after one iteration. `which` says which of all the chains these are."""


def select(chains: Chains, which: slice | np.ndarray) -> Chains:
    """Return some of the chains."""
    return type(chains)(*(field[which] for field in chains))


def joined(groups: Sequence[Chains]) -> Chains:
    """Return groups of chains as one."""
    return type(groups[0])(*map(np.concatenate, zip(*groups, strict=True)))


def stacked(draws: Sequence[Chains]) -> Chains:
    """Return successive states of the chains as one, whose arrays are (chain, draw, ...)."""
    return type(draws[0])(*(np.stack(field, axis=1) for field in zip(*draws, strict=True)))


@dataclass(frozen=True)
class ChainSegment(Generic[Chains]):
    """A stretch of iterations for some chains."""

    start: Chains
    iterations: range
    which: slice


def run_chains(
    kernel: Kernel[Chains], segment: ChainSegment[Chains], progress: Callable[[int], None]
) -> list[Chains]:
    """Return the state of the chains after each iteration of a segment."""
    states = [segment.start]
    for iteration in segment.iterations:
        states.append(kernel.transition(states[-1], iteration, segment.which))
        progress(iteration)
    return states[1:]


def advance(
    kernel: Kernel[Chains], chains: Chains, iterations: range, cluster: Cluster | None, group: int
) -> list[Chains]:
    """Run the first of some iterations, or on a cluster many of them, and return the state after each.

    On a cluster, each `group` of chains is a task. The states are the same either way.
    """
    if cluster is None:
        return [kernel.transition(chains, iterations[0], slice(None))]
    groups = [slice(first, first + group) for first in range(0, len(chains[0]), group)]
    segments = [ChainSegment(select(chains, own), iterations[:_CLUSTER_ITERATIONS], own) for own in groups]
    return [joined(states) for states in zip(*cluster.map(run_chains, kernel, segments), strict=True)]


@dataclass(frozen=True)
class Trace(Generic[Chains]):
    """The draws that have been kept, and how many there must be before convergence is next checked."""

    wanted: int
    draws: tuple[Chains, ...] = ()
    thinning: int = 1
    skipped: int = 0  # iterations since the last draw that was kept

    @property
    def iterations(self) -> int:
        return len(self.draws) * self.thinning + self.skipped

    @property
    def iterations_left(self) -> int:
        return self.wanted * self.thinning - self.iterations

    def status(self, chains: int) -> str:
        done, planned = chains * self.iterations, chains * self.wanted * self.thinning
        return f"sampling, at iteration {done:,} of {planned:,} before the next check of convergence"

    def adding(self, states: Sequence[Chains]) -> Trace[Chains]:
        """Return the trace after some more iterations."""
        kept = states[self.thinning - 1 - self.skipped :: self.thinning]
        return replace(self, draws=(*self.draws, *kept), skipped=(self.skipped + len(states)) % self.thinning)

    def extended(self, mixing: Mixing, least: int, limit: int) -> Trace[Chains] | None:
        """Return the trace with a later check, or None if the chains are hopeless or at their `limit`.

        A trace with twice the `least` draws of each chain drops every other one, which bounds its memory. A
        large one does so at once, and then grows back to the `least`.
        """
        promising = mixing.r_hat.max() < _HOPELESS_R_HAT and mixing.ess.min() > _HOPELESS_ESS
        if self.iterations >= limit or (self.iterations >= limit // 4 and not promising):
            return None
        draws = self.draws
        thinning = self.thinning
        is_large = len(draws) * sum(field.size for field in draws[0]) > _LARGE
        if len(draws) >= max(least if is_large else 2 * least, _LEAST_BEFORE_THINNING // (1 + is_large)):
            draws = draws[len(draws) % 2 + 1 :: 2]
            thinning *= 2
        # R-hat less 1 falls as one over the length, and 0.008 leaves a margin under the limit of 0.01.
        growth = float(np.clip(np.nan_to_num((mixing.r_hat.max() - 1) / 0.008 - 1, nan=1), 0.3, 1))
        wanted = min(math.ceil((1 + growth) * len(draws)), math.ceil(limit / thinning))
        return Trace(max(wanted, len(draws) + 1, least), draws, thinning)
