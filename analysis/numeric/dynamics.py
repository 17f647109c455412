"""The equations of a model's equilibria, with its conserved totals."""

from __future__ import annotations

import copy

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import followers
from ...dsl.ir.model import Flow, Model
from .constant_folding import with_constant_lets
from .delay_chains import TRANSIT
from .states import Mask, active_moves, graph_of, influential, positions
from .steady_state import Conserved, Settings, growth_rates, in_shares, steady_states
from .switches import switches_of, with_ramps
from .tolerances import NEGLIGIBLE, ROUNDING, TINY
from .vector_field import DENSE_STATES, VectorField

_TOLERANCE = 1e-11  # on the net rates; least squares with conserved totals can do little better
_NOBODY = 1e-15  # as a share of everybody


class Dynamics:
    """The rates of the compartments that matter to some rate, at the starting time.

    Where the population has no steady size, `groups` has a row for each population, and the rates are
    those of its shares. `laws` has a row for each total that never changes.
    """

    def __init__(self, model: Model, values: Evaluator, start: Floats) -> None:
        self._sharp_flows = model.flows
        self.model = model = with_ramps(model)
        self.values = values = with_constant_lets(model, values)
        self.has_switches = bool(switches_of(model))
        in_transit = followers(model, [name for name in model.offsets if name.startswith(TRANSIT)])
        waiting = {flow.source.name for flow in model.flows if flow.source and in_transit & flow.rate.names}
        needed = {*influential(model), *waiting} or model.offsets
        self.names = [state.name for state in model.of_kind("compartment") if state.name in needed]
        self.free: Ints = positions(model, self.names)
        self.random = np.random.default_rng(0)
        self.scale = max(float(start[self.free].sum()), TINY) if start[self.free].any() else 1.0
        self._field = (
            VectorField(model, values, model.flows, self.names) if len(self.free) <= DENSE_STATES else None
        )
        self._incidence = self._field.incidence.toarray() if self._field else np.zeros((0, 0))
        self.groups: Floats | None = None
        self.laws = self._laws()
        groups = self._growing(start[self.free])
        if groups is not None:
            self.scale = 1.0
            self.laws = _reduced(np.vstack([groups, self.laws[self._kept_in_shares(groups)]]))
            self.groups = groups

    def with_values(self, values: Evaluator) -> Dynamics:
        """Return the same equations for other values of the params."""
        changed = copy.copy(self)
        changed.values = with_constant_lets(self.model, values) if self.has_switches else values
        return changed

    def with_scaled(self, flows: tuple[Flow, ...], factor: float) -> Dynamics:
        """Return a small model's equations with some flows multiplied by a factor."""
        assert self._field
        scaled = np.array([flow in flows for flow in self._sharp_flows])[self._field.flow_numbers]
        changed = copy.copy(self)
        changed._incidence = self._incidence * np.where(scaled, factor, 1.0)
        return changed

    def whole(self, x: Floats) -> Floats:
        """Return the whole state vector for the states `x`, with all others empty."""
        y = np.zeros(self.model.state_size)
        y[self.free] = x
        return y

    def at(self, x: Floats) -> Linearisation:
        """Return the model linearised at the states `x`."""
        return Linearisation(self.model, self.values, self.model.clock.start, self.whole(x))

    def sample(self) -> Floats:
        """Return a random state of about the model's size, with people everywhere."""
        return self.scale / len(self.free) * self.random.uniform(0.2, 1.8, len(self.free))

    def _rates(self, x: Floats) -> Floats:
        """Return the net rates in people, before any conversion to shares."""
        if self._field is None:
            return self.at(x).rates()[self.free]
        point = self._field.at(self.values, self.model.clock.start, self.whole(x))
        return np.asarray(self._incidence @ point.amounts()[:, 0])

    def _rates_and_jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the net rates in people, and their Jacobian."""
        if self._field is None:
            there = self.at(x)
            jacobian = there.jacobians([self.model.flows], self.names)[0]
            return there.rates()[self.free], jacobian[self.free][:, self.free].toarray()
        point = self._field.at(self.values, self.model.clock.start, self.whole(x))
        return self._incidence @ point.amounts()[:, 0], self._incidence @ point.gradients()

    def _laws(self) -> Floats:
        """Return the weights of the totals that the flows conserve at every state."""
        states = [self.sample() for _ in range(3)]
        if self.has_switches:  # each side of a switch must be seen
            states += [self.sample() * 10 ** self.random.uniform(-8, 1, len(self.free)) for _ in range(30)]
        samples = list(map(self._rates_and_jacobian, states))
        columns = np.hstack([np.column_stack([rates / self.scale, jacobian]) for rates, jacobian in samples])
        return _reduced(linalg.null_space(np.nan_to_num(columns, posinf=0, neginf=0).T, rcond=ROUNDING).T)

    def _kept_in_shares(self, groups: Floats) -> Mask:
        """Mark the conserved totals that hold for shares too, as their population keeps its size."""
        growing = np.abs(groups @ self._rates(self.sample())) > ROUNDING
        return np.asarray(~(np.abs(self.laws) @ groups[growing].sum(axis=0) > 0))

    def _populations(self) -> Ints:
        """Return a label for each state, shared by those between which people move."""
        evaluator = self.at(self.sample()).evaluator
        moves = [active_moves(self.model, evaluator, flow) for flow in self.model.flows]
        links = graph_of(moves, self.model.state_size)[self.free][:, self.free]
        return np.asarray(connected_components(links, directed=False)[1])

    def _growing(self, start: Floats) -> Floats | None:
        """Return a row for each population if they have no steady size, and otherwise None.

        Rates in proportion to the people fix no size, so an excess of births or deaths never ends.
        """
        labels = self._populations()
        x = self.sample()
        each = (labels == np.arange(labels.max() + 1)[:, None]).astype(float)
        people = each[(each.sum(axis=1) > 1) | (each @ start > 0)]
        rates = self._rates(x)
        # Births alone must differ from deaths: an epidemic that kills in a closed population just ends.
        births = any(not f.source and f.target and f.target.name in self.names for f in self.model.flows)
        if not births or np.abs(people @ rates).max(initial=0) <= 1e-12 * np.abs(rates).sum():
            return None
        apart = each, self.random.uniform(1, 3, len(each))[labels]
        together = people.sum(axis=0)[None], 2.0
        for groups, factors in (apart, together):
            scaled = self._rates(factors * x)
            if (groups @ start > 0).all() and np.allclose(
                scaled, factors * rates, NEGLIGIBLE, 1e-14 * self.scale
            ):
                return np.asarray(groups)
        return None

    def _totals(self) -> Floats:
        """Return the matrix that gives each state its population's total."""
        assert self.groups is not None
        spread = self.groups.T if len(self.groups) > 1 else np.ones((len(self.free), 1))
        return spread @ self.groups

    def sizes(self, x: Floats) -> Floats:
        """Return what divides each state to give its share, or 1 where the states are not in shares."""
        return np.ones(len(x)) if self.groups is None else self._totals() @ x

    def normalised(self, x: Floats) -> Floats:
        """Return the states as shares if the equations are in shares, and otherwise as they are."""
        return x / self.sizes(x)

    def growth(self, x: Floats) -> Floats:
        """Return the rate at which each state's population grows."""
        return np.zeros(len(x)) if self.groups is None else self._totals() @ self._rates(x)

    def rates(self, x: Floats) -> Floats:
        """Return the net rate of each state, or of its share."""
        rates = self._rates(x)
        return rates if self.groups is None else rates - x * (self._totals() @ rates)

    def linearised(self, x: Floats) -> tuple[Floats, Floats]:
        """Return `rates` and their Jacobian."""
        rates, jacobian = self._rates_and_jacobian(x)
        if self.groups is None:
            return rates, jacobian
        return in_shares(x, rates, jacobian, self._totals())

    def filled_from(self, seeds: Mask) -> Mask:
        """Mark the states that hold people in the end, if only the seeds do at first."""
        live = seeds.copy()
        x = self.scale / len(self.free) * np.linspace(0.4, 0.6, len(self.free))
        while True:
            filled = ~live & (self.rates(x * live) > 0)
            if not filled.any():
                return live
            live |= filled

    def eigenvalues(self, x: Floats, jacobian: Floats, among: Mask | None = None) -> Floats:
        """Return the eigenvalues of the Jacobian `among` some states, less those of conserved totals."""
        among = np.ones(len(x), dtype=bool) if among is None else among
        clock = self.model.clock
        if clock.discrete:
            jacobian = jacobian / (1 + clock.every * self.growth(x))[:, None]
        laws = self.laws[:, among]
        basis = linalg.null_space(laws) if laws.any() else np.eye(among.sum())
        return np.asarray(np.linalg.eigvals(basis.T @ jacobian[np.ix_(among, among)] @ basis))

    def growth_of(self, eigenvalues: Floats) -> Floats:
        """Return, for each eigenvalue, a rate that is above 0 if its disturbance grows."""
        return growth_rates(eigenvalues, self.model.clock)

    def solve(self, guess: Floats, totals: Floats, live: Mask, *, follow: bool = False) -> Floats | None:
        """Return an equilibrium in which only the `live` states hold people, or None if none is found.

        It is by Newton's method, or with `follow` by steps that follow the model from the guess.
        """
        x = np.zeros(len(guess))

        def equations(runs: Ints, states: Floats) -> tuple[Floats, Floats]:
            x[live] = states[0]
            rates, jacobian = self.linearised(x)
            return rates[None, live], jacobian[np.ix_(live, live)][None]

        if live.any():
            conserved = Conserved(self.laws[:, live], totals)
            settings = Settings(tolerance=_TOLERANCE, conserved=conserved, has_switches=self.has_switches)
            settings = settings if follow else settings._replace(first_step=np.inf)
            x[live] = steady_states(equations, guess[None, live], settings)[0]
        x[x < _NOBODY * self.scale] = 0
        is_closed = np.abs(self.rates(x)[~live]).sum() <= _NOBODY * self.scale
        return x if is_closed and np.isfinite(x).all() else None


def _reduced(rows: Floats) -> Floats:
    """Return the rows in reduced echelon form, from the right, so that each law reads as a plain total."""
    rows = rows.copy()
    done = 0
    for column in reversed(range(rows.shape[1])):
        if done == len(rows):
            break
        best = done + int(np.abs(rows[done:, column]).argmax())
        if abs(rows[best, column]) > 1e-7:
            pivot = rows[best] / rows[best, column]
            rows[best] = rows[done]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            done += 1
    return np.where(np.abs(rows - rows.round()) < 1e-7, rows.round() + 0.0, rows)[:done]
