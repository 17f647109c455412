"""Follows a model's flows to rest, by pseudo-transient continuation (Kelley and Keyes).

Its implicit steps lengthen until nothing moves. They keep whatever total the flows conserve.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Flow, Model
from .states import OUTSIDE, Mask, Moves, active_moves, graph_of, positions, reached, stratum_totals

LARGE = 2000
_LONGEST_STEP = 1e13


class Shares(NamedTuple):
    y: Floats  # with each population at its starting size
    growth: Floats  # the rate of each population that has no steady size


class Settling:
    """`flows` move the states `names`, from the state `start`. Each of `held` must keep some people."""

    def __init__(
        self,
        model: Model,
        values: Evaluator,
        flows: Sequence[Flow],
        names: Sequence[str],
        start: Floats,
        held: Sequence[Ints] = (),
        times: Sequence[float] | Floats = (),
    ) -> None:
        """The rates are those at the start, or their mean over `times` if any are given."""
        self.times = times if len(times) else [model.clock.start]
        self.model = model
        self.values = values
        self.flows = flows
        self.names = names
        self.start = start
        self.held = held
        self.free = positions(model, names)
        self.size = max(float(start.sum()), 1.0)
        # An empty compartment could hide a cap or a move, so each is filled to tell the form of the rates.
        self.filled = start.copy()
        self.filled[self.free] += 1e-3 * self.size / len(self.free)

    def _at(self, y: Floats) -> list[Linearisation]:
        return [Linearisation(self.model, self.values, t, y, self.flows) for t in self.times]

    def _rates(self, y: Floats) -> Floats:
        return np.asarray(np.mean([there.rates()[self.free] for there in self._at(y)], axis=0))

    def linearised(self, y: Floats) -> tuple[Floats, Any]:
        samples = self._at(y)
        rates = np.mean([there.rates()[self.free] for there in samples], axis=0)
        jacobian, *others = (there.jacobians([self.flows], self.names)[0] for there in samples)
        return rates, sum(others, jacobian)[self.free][:, self.free] / len(samples)

    @cached_property
    def _scaled_rates(self) -> tuple[Floats, Floats]:
        """The rates for each person, in a population of the usual size and in a vast one."""
        usual, vast = (self._rates(factor * self.filled) / factor for factor in (1, 1e6))
        return usual, vast

    @cached_property
    def proportional(self) -> Any:
        """For each state, whether its rate is in proportion to the people, and so fixes no size."""
        usual, vast = self._scaled_rates
        return np.isclose(usual, vast, rtol=1e-6, atol=1e-12 * np.abs(usual).max())

    def _never_rests(self) -> bool:
        """A total or a mode that changes in proportion to itself grows or shrinks for ever."""
        if len(self.free) > LARGE:
            usual, vast = self._scaled_rates
            rates = self._rates(self.start)
            changing = abs(rates.sum()) > 1e-9 * np.abs(rates).sum() + 1e-14 * self.size
            return bool(changing and np.isclose(usual.sum(), vast.sum(), rtol=1e-6, atol=0))
        if not self.proportional.all():
            return bool(self.held) and self._totals_never_rest()
        rates, jacobian = self.linearised(self.start)
        if _at_rest(rates, jacobian, self.start[self.free]) or not np.isfinite(jacobian.data).all():
            return False
        return bool(np.linalg.eigvals(jacobian.toarray()).real.max() > 1e-7 * abs(jacobian).max())

    def _totals_never_rest(self) -> bool:
        """Whether the totals of the groups that people move within grow for ever, or all die out."""
        moves = graph_of(self._moves, self.model.state_size)[self.free][:, self.free]
        count, labels = connected_components(moves, directed=False)
        groups = (labels == np.arange(count)[:, None]).astype(float)
        effects = groups @ self.linearised(self.filled)[1]
        between = effects @ groups.T / groups.sum(axis=1)
        size = np.abs(between).max()
        totals = between @ groups @ self.filled[self.free]
        linear = np.allclose(effects, between @ groups, rtol=1e-6, atol=1e-7 * size) and all(
            np.allclose(groups @ rates, totals, rtol=1e-6, atol=1e-7 * np.abs(totals).max())
            for rates in self._scaled_rates
        )
        return bool(linear and abs(np.linalg.eigvals(between).real.max()) > 1e-5 * size > 0)

    def equilibrium(self) -> Floats | None:
        if self._never_rests():
            return None
        start = self._linear_rest() if len(self.free) > LARGE else self.start
        return self._follow(self.linearised, start)

    def _linear_rest(self) -> Floats:
        """Where linear flows, such as travel, come to rest; for others, the start.

        Their Jacobian is constant, so one factorisation serves many long steps.
        """
        rates, jacobian = self.linearised(self.start)
        x = self.start[self.free]
        expected = rates + jacobian @ (self.filled[self.free] - x)
        scale = float(abs(jacobian).max())
        is_linear = np.allclose(self._rates(self.filled), expected, rtol=0, atol=1e-13 * scale * x.max())
        if not is_linear or _at_rest(rates, jacobian, x):
            return self.start
        step = 1e5 / scale
        solve = _implicit(jacobian, step)
        for _ in range(200):
            change = solve(rates)
            x = x + change
            rates = change / step
            if _at_rest(100 * rates, jacobian, x):
                break
        y = self.start.copy()
        y[self.free] = np.maximum(x, 0)
        return y if (x >= -1e-14 * self.size).all() else self.start

    def _follow(self, linearised: Callable[[Floats], tuple[Floats, Any]], start: Floats) -> Floats | None:
        y = start.copy()
        step = 0.0
        stalled = 0  # steps that could be no longer than the last
        for _ in range(400 if len(self.free) <= LARGE else 40):
            rates, jacobian = linearised(y)
            if not np.isfinite(rates).all() or y.sum() > 1e15 * self.size:
                return None
            if step and any(y[home].sum() < 1e-9 * max(y.sum(), self.size) for home in self.held):
                return None
            if _at_rest(rates, jacobian, y[self.free]):
                return y
            step = step or 0.3 / max(float(abs(jacobian).max()), 1e-9)
            change, taken = self._implicit_step(rates, jacobian, y[self.free], step)
            stalled += taken < step or step == _LONGEST_STEP
            if stalled > (10 if step == _LONGEST_STEP else 150):
                return None
            y[self.free] = np.maximum(y[self.free] + change, 0)
            step = min(4 * taken, _LONGEST_STEP)
        return None

    def _implicit_step(self, rates: Floats, jacobian: Any, x: Floats, step: float) -> tuple[Floats, float]:
        """A long step would also converge on a state that repels, by way of negative people."""
        for _ in range(60):
            change = _implicit(jacobian, step)(rates)
            if (x + change >= -1e-6 * x - 1e-14 * self.size).all():
                break
            step /= 4
        return change, step

    @cached_property
    def _links(self) -> Any:
        links = abs(self.linearised(self.filled)[1])
        links.eliminate_zeros()
        return links

    @cached_property
    def unbounded(self) -> Floats:
        """A row that marks each population with rates in proportion to its people, and so no set size."""
        count, labels = connected_components(self._links, directed=False)
        populations = labels == np.arange(count)[:, None]
        free_size = np.array([self.proportional[row].all() for row in populations])
        hosts = populations @ np.isin(self.free, np.concatenate([[], *self.held])) > 0
        kept = free_size & (populations @ self.start[self.free] > 0)
        if (hosts & ~free_size).any():  # beside hosts of a set size, a remnant with no births dies out
            kept &= hosts | (populations @ self._born > 0)
        return np.asarray(populations[kept], dtype=float)

    @cached_property
    def _moves(self) -> list[Moves]:
        samples = self._at(self.filled)
        return [active_moves(self.model, there.evaluator, flow) for there in samples for flow in self.flows]

    @cached_property
    def _born(self) -> Mask:
        """The states that people enter from outside."""
        return np.isin(self.free, np.concatenate([m.targets[m.sources == OUTSIDE] for m in self._moves]))

    def loses_a_stratum(self, y: Floats, share: float = 1e-9) -> bool:
        """As when all are born into the first age group, and nobody ages."""
        for name in self.names:
            before, after = (stratum_totals(self.model, state, name) for state in (self.start, y))
            if (after < share * before).any():
                return True
        return False

    def shares(self) -> Shares | None:
        """The stable shares of growing or shrinking populations, where every stratum keeps some people."""
        if len(self.free) > LARGE:
            return None
        moves = self._moves
        born = self._born
        populations = self.unbounded
        open_ended = any((m.sources == OUTSIDE).any() or (m.targets == OUTSIDE).any() for m in moves)
        bounded = ~populations.any(axis=0)
        never_left = (born & bounded & (self._links.diagonal() == 0)).any()
        if not open_ended or not len(populations) or never_left:
            return None
        descendants = self.start.copy()
        with_births = populations[populations @ born > 0].any(axis=0)
        descendants[self.free] = (
            np.where(with_births, reached(self._links, np.flatnonzero(born)), 1) * self.size
        )
        if self.loses_a_stratum(descendants):
            return None
        sizes = populations @ self.start[self.free]
        spread = populations.T @ (populations / sizes[:, None])

        def in_shares(y: Floats) -> tuple[Floats, Any]:
            x = y[self.free]
            x *= np.where(spread.any(axis=1), 1 / np.maximum(spread @ x, 1e-300), 1)
            y[self.free] = x
            rates, jacobian = self.linearised(y)
            growth = spread @ rates
            # The last term only acts on a change of size, which no step makes. It keeps the matrix regular.
            pull = x[:, None] * (spread @ jacobian.toarray() + abs(jacobian).max() * spread)
            return rates - growth * x, sparse.csr_array(jacobian.toarray() - np.diag(growth) - pull)

        y = self._follow(in_shares, self.start)
        if y is None or self.loses_a_stratum(y):
            return None
        return Shares(y, populations @ self._rates(y) / sizes)


def _implicit(jacobian: Any, step: float) -> Callable[[Floats], Floats]:
    """From the rates to the change in a step of implicit Euler. It is NaN where that is singular."""
    matrix = sparse.csc_array(sparse.eye_array(jacobian.shape[0]) / step - jacobian)
    try:
        factors = splu(matrix, permc_spec="MMD_AT_PLUS_A")
    except RuntimeError:
        return lambda rates: np.full_like(rates, np.nan)
    return lambda rates: np.asarray(factors.solve(rates))


def _at_rest(rates: Floats, jacobian: Any, x: Floats) -> bool:
    return bool(np.abs(rates).sum() <= 1e-14 * (abs(jacobian) @ np.abs(x)).sum())
