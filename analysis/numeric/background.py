"""What goes on in a model with nobody infected, and where those flows come to rest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Flow, Model
from .constant_folding import with_constant_lets
from .infection import Infection, source_of, target_of
from .states import (
    OUTSIDE,
    Mask,
    Matrix,
    Moves,
    active_moves,
    graph_of,
    influential,
    positions,
    reached,
    stratum_totals,
)
from .steady_state import Equations, Settings, in_shares, steady_states
from .switches import switches_of, with_ramps
from .tolerances import AGREEMENT, NEGLIGIBLE, ROUNDING, TINY
from .vector_field import DENSE_STATES, VectorField

_LARGE = 2000  # states, past which no dense matrix is formed, and each factorisation counts
_DIED_OUT = 1e-9  # as a share of the people that there were
# For a large linear model: a step long enough to settle in few, and short enough for accurate factors.
_LINEAR_STEP = 1e5


def _filled(y: Floats, places: Ints) -> Floats:
    """Return the state with a few people added everywhere, as an empty compartment could hide a move."""
    filled = y.copy()
    filled[places] += 1e-3 * max(y.sum(), 1.0) / max(len(places), 1)
    return filled


class Background:
    """The flows that act with nobody infected, on the compartments `names`, from the state `start`.

    In a closed population, moves between strata count only where there is a way back. The others, such as
    ageing, are `left_out`. Each of `hosts` has the places of a susceptible compartment that must keep people.
    """

    def __init__(
        self,
        model: Model,
        infection: Infection,
        values: Evaluator,
        start: Floats,
        pulses: Sequence[Flow] = (),
        times: Sequence[float] = (),
    ) -> None:
        """Under forcing, `pulses` are the moves of events, and `times` a sample of the period."""
        self.model = model
        self.values = values
        self.start = start
        self._times = times or [model.clock.start]
        self.names = [name for name in influential(model, pulses) if name not in infection.absent]
        self.places = positions(model, self.names)
        homes = sorted(set(infection.homes.values()) & set(self.names))
        self.hosts = [positions(model, [name]) for name in homes if start[model.offsets[name]].any()]
        self._filled = _filled(start, self.places)
        flows = [
            flow
            for flow in (*model.flows, *pulses)
            if _ends(flow).isdisjoint(infection.absent)
            and not _ends(flow).isdisjoint(self.names)
            and flow not in infection.temporary
        ]
        self.left_out = self._one_way_moves(flows)
        self.flows = [flow for flow in flows if flow not in self.left_out]

    def _at(self, y: Floats, flows: Sequence[Flow] | None = None) -> list[Linearisation]:
        """Return the flows linearised at the state `y`, for each sampled time."""
        flows = self.flows if flows is None else flows
        return [Linearisation(self.model, self.values, t, y, flows) for t in self._times]

    def _one_way_moves(self, flows: list[Flow]) -> list[Flow]:
        """Return the moves between strata that nobody can reverse, if nobody is born or dies."""
        within = [flow for flow in flows if len(_ends(flow)) == 1]
        vital = [flow for flow in flows if not _ends(flow) <= set(self.names)]
        if not within or any(there.rates([f]).any() for there in self._at(self.start, vital) for f in vital):
            return []
        samples = self._at(self._filled, flows)
        moves = {flow: [active_moves(self.model, s.evaluator, flow) for s in samples] for flow in flows}
        graph = graph_of([sample for each in moves.values() for sample in each], self.model.state_size)
        circuits = connected_components(graph, connection="strong")[1]
        return [
            flow
            for flow in within
            if not any(((circuits[a] == circuits[b]) & (a != b)).any() for a, b in moves[flow])
        ]

    def rates(self, y: Floats) -> Floats:
        """Return the net rates of the states at `places`, as the mean over the sampled times."""
        return np.asarray(np.mean([there.rates()[self.places] for there in self._at(y)], axis=0))

    def _jacobian(self, y: Floats) -> Matrix:
        """Return the sparse Jacobian of `rates`."""
        first, *others = (there.jacobians([self.flows], self.names)[0] for there in self._at(y))
        return sum(others, first)[self.places][:, self.places] / len(self._times)

    @cached_property
    def _scaled_rates(self) -> tuple[Floats, Floats]:
        """The rates for each person, in a population of the usual size and in a vast one."""
        usual, vast = (self.rates(factor * self._filled) / factor for factor in (1, 1e6))
        return usual, vast

    @cached_property
    def proportional(self) -> Mask:
        """For each state, whether its rate is in proportion to the people, and so fixes no size."""
        usual, vast = self._scaled_rates
        return np.isclose(usual, vast, rtol=AGREEMENT, atol=1e-12 * np.abs(usual).max())

    @cached_property
    def _links(self) -> Matrix:
        """A sparse matrix with an entry wherever one state acts on another."""
        links = abs(self._jacobian(self._filled))
        links.eliminate_zeros()
        return links

    @cached_property
    def _moves(self) -> list[Moves]:
        """The elements of the flows that can move somebody."""
        samples = self._at(self._filled)
        return [active_moves(self.model, there.evaluator, flow) for there in samples for flow in self.flows]

    @cached_property
    def _born(self) -> Mask:
        """The states that people enter from outside."""
        return np.isin(self.places, np.concatenate([m.targets[m.sources == OUTSIDE] for m in self._moves]))

    @cached_property
    def unbounded(self) -> Floats:
        """A row that marks each population whose rates are all in proportion to it, and so set no size."""
        count, labels = connected_components(self._links, directed=False)
        populations = labels == np.arange(count)[:, None]
        free_size = np.array([self.proportional[row].all() for row in populations])
        hosts = populations @ np.isin(self.places, np.concatenate([[], *self.hosts])) > 0
        kept = free_size & (populations @ self.start[self.places] > 0)
        if (hosts & ~free_size).any():  # beside hosts of a set size, a remnant with no births dies out
            kept &= hosts | (populations @ self._born > 0)
        return np.asarray(populations[kept], dtype=float)

    def _never_rests(self) -> bool:
        """Tell whether a total or a mode changes in proportion to itself, for ever."""
        if len(self.places) > _LARGE:
            usual, vast = self._scaled_rates
            rates = self.rates(self.start)
            changing = abs(rates.sum()) > NEGLIGIBLE * np.abs(rates).sum() + 1e-14 * self.start.sum()
            return bool(changing and np.isclose(usual.sum(), vast.sum(), rtol=AGREEMENT, atol=0))
        if not self.proportional.all():
            return bool(self.hosts) and self._totals_never_rest()
        jacobian = self._jacobian(self.start).toarray()
        gross = np.abs(jacobian) @ self.start[self.places]
        if not np.abs(self.rates(self.start)).sum() > 1e-14 * gross.sum():
            return False
        return bool(np.linalg.eigvals(jacobian).real.max() > 1e-7 * np.abs(jacobian).max())

    def _totals_never_rest(self) -> bool:
        """Tell whether the totals of the groups that people move within grow for ever, or all die out."""
        moves = graph_of(self._moves, self.model.state_size)[self.places][:, self.places]
        count, labels = connected_components(moves, directed=False)
        groups = (labels == np.arange(count)[:, None]).astype(float)
        effects = groups @ self._jacobian(self._filled)
        between = effects @ groups.T / groups.sum(axis=1)
        size = np.abs(between).max()
        totals = between @ groups @ self._filled[self.places]
        linear = np.allclose(effects, between @ groups, rtol=AGREEMENT, atol=1e-7 * size) and all(
            np.allclose(groups @ rates, totals, rtol=AGREEMENT, atol=1e-7 * np.abs(totals).max())
            for rates in self._scaled_rates
        )
        return bool(linear and abs(np.linalg.eigvals(between).real.max()) > 1e-5 * size > 0)

    def loses_a_stratum(self, y: Floats, share: float = _DIED_OUT) -> bool:
        """Tell whether a stratum has emptied, as when all are born into one age group and nobody ages."""
        return any(
            (stratum_totals(self.model, y, name) < share * stratum_totals(self.model, self.start, name)).any()
            for name in self.names
        )

    @cached_property
    def ramped(self) -> Model:
        """The model of these flows alone, with a ramp for each switch that can hold itself."""
        return with_ramps(replace(self.model, flows=tuple(self.flows)))

    @property
    def has_switches(self) -> bool:
        """Whether one of the flows has a switch that can hold itself."""
        return bool(switches_of(self.ramped))

    def equations(self, values: Evaluator, y: Floats, *, dense: bool = False) -> Equations:
        """Return the equations for the solver.

        `values` and `y`, which is (state, run), may have many runs.
        """
        model = self.ramped
        values = with_constant_lets(model, values)

        def whole(runs: Ints, x: Floats) -> Floats:
            states = y.copy()
            states[np.ix_(self.places, runs)] = x.T
            return states

        def sparse(runs: Ints, x: Floats) -> tuple[Floats, Matrix]:
            there = Linearisation(model, values, model.clock.start, whole(runs, x)[:, 0])
            jacobian = there.jacobians([model.flows], self.names)[0]
            return there.rates()[None, self.places], jacobian[self.places][:, self.places]

        if not dense and y.shape[1] == 1 and len(self.places) > DENSE_STATES:
            return sparse
        field = VectorField(model, with_constant_lets(model, self.values), model.flows, self.names)

        def batched(runs: Ints, x: Floats) -> tuple[Floats, Matrix]:
            point = field.at(values, model.clock.start, whole(runs, x))
            return point.rates()[runs], point.jacobians()[runs]

        return batched

    def settled(self, values: Evaluator, y: Floats, *, as_shares: bool = False) -> Floats:
        """Return where each run of `y`, which is (state, run), comes to rest. It is NaN where one does not.

        With `as_shares`, each population that has no steady size keeps the one that it starts with.
        """
        equations = self.equations(values, y, dense=as_shares)
        start = y[self.places].T
        hosts = [np.isin(self.places, places) for places in self.hosts]
        people = max(float(y.sum(axis=0).min()), TINY)

        def has_lost_its_hosts(x: Floats) -> Mask:
            least = _DIED_OUT * np.maximum(x.sum(axis=1), people)
            gone = [
                x[:, host].sum(axis=1) < np.minimum(least, start[:, host].sum(axis=1).min()) for host in hosts
            ]
            return np.asarray(np.any([np.zeros(len(x), dtype=bool), *gone], axis=0))

        settings = Settings(has_switches=self.has_switches, is_lost=has_lost_its_hosts)
        if as_shares:
            equations = _at_fixed_sizes(equations, self.unbounded.T @ self.unbounded)
        elif len(self.places) > _LARGE:
            linear = self._if_linear(equations)
            long_steps = settings._replace(first_step=_LINEAR_STEP, longest_step=_LINEAR_STEP, most_steps=200)
            if linear and not np.isnan(rest := steady_states(linear, start, long_steps)).any():
                return self._with(y, rest)
            settings = settings._replace(most_steps=40)
        return self._with(y, steady_states(equations, start, settings))

    def _with(self, y: Floats, x: Floats) -> Floats:
        """Return `y` with the states at `places` replaced by `x`."""
        y = y.copy()
        y[self.places] = x.T
        return y

    def _if_linear(self, equations: Equations) -> Equations | None:
        """Return equations with a fixed Jacobian, if the flows are linear, as those of travel are."""
        start = self.start[self.places]
        rates, jacobian = equations(np.arange(1), start[None])

        def linear(runs: Ints, x: Floats) -> tuple[Floats, Matrix]:
            return rates + jacobian @ (x[0] - start), jacobian

        expected = linear(np.arange(1), self._filled[None, self.places])[0]
        rounding = ROUNDING * abs(jacobian).max() * start.max()
        return linear if np.allclose(self.rates(self._filled), expected, rtol=0, atol=rounding) else None

    def equilibrium(self) -> Floats | None:
        """Return the state at which the flows come to rest, or None if they do not."""
        if self._never_rests():
            return None
        y = self.settled(self.values, self.start[:, None])[:, 0]
        return None if np.isnan(y).any() else y

    def stable_shares(self) -> tuple[Floats, Floats] | None:
        """Return the state that growing or shrinking populations settle to, at their starting sizes.

        The rate of growth of each comes with it. The result is None unless every stratum keeps some people.
        """
        if len(self.places) > _LARGE:
            return None
        born = self._born
        populations = self.unbounded
        is_open = any((m.sources == OUTSIDE).any() or (m.targets == OUTSIDE).any() for m in self._moves)
        never_left = (born & ~populations.any(axis=0) & (self._links.diagonal() == 0)).any()
        if not is_open or not len(populations) or never_left:
            return None
        with_births = populations[populations @ born > 0].any(axis=0)
        descendants = np.where(with_births, reached(self._links, np.flatnonzero(born)), 1)
        if self.loses_a_stratum(self._with(self.start, descendants * self.start.sum())):
            return None
        y = self.settled(self.values, self.start[:, None], as_shares=True)[:, 0]
        if np.isnan(y).any() or self.loses_a_stratum(y):
            return None
        return y, populations @ self.rates(y) / (populations @ y[self.places])


def _ends(flow: Flow) -> set[str]:
    return {source_of(flow), target_of(flow)}


def _at_fixed_sizes(equations: Equations, together: Floats) -> Equations:
    """Return the equations without growth. `together` marks the pairs of states in one growing population."""

    def fixed(runs: Ints, x: Floats) -> tuple[Floats, Matrix]:
        rates, jacobians = equations(runs, x)
        totals = together / np.maximum(x @ together, TINY)[..., None]
        # This term only acts on a change of size, which no step makes. It keeps the matrix regular.
        pull = np.abs(jacobians).max(axis=(1, 2), keepdims=True) * x[..., None] * totals
        rates, jacobians = in_shares(x, rates, jacobians, totals)
        return rates, jacobians - pull

    return fixed
