"""Collects the branches of equilibria over a parameter's range, and the points where they meet or turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import brentq

from ...dsl.ir.arrays import Floats
from .continuation import Branch, Continuation, Family, Member
from .states import Mask
from .tolerances import ROUNDING, TINY

_SEED = 1e-6  # of everybody: where a branch that leaves another is picked up
_MOST_BRANCHES = 60
Kind = Literal["transcritical", "fold", "hopf", "flip"]


class Crossing(NamedTuple):
    """A point of a branch at which an eigenvalue changes between decay and growth."""

    kind: Kind
    coordinate: float
    x: Floats
    eigenvalue: complex
    branch: int
    after: int  # the point of the branch that comes before it
    forward: bool | None = None  # whether the branch that leaves here lies where its strain can invade


class Branches:
    """The branches found so far. Where a strain can first invade a branch, another leads off from it.

    Each of `strains` marks the infected states of one strain. `scale` is the number of people.
    """

    def __init__(self, family: Family, strains: Sequence[Mask], scale: float, *, rough: bool = False) -> None:
        self._rough = rough
        self.family = family
        self.strains = strains
        self.scale = scale
        self.branches: list[Branch] = []
        self.crossings: list[Crossing] = []
        self.cut_short = False
        self._searched = 0

    def continuation(self, live: Mask) -> Continuation:
        """Return the continuation of the equilibria in which only the `live` states hold people."""
        present = [strain & live for strain in self.strains if (strain & live).any()]

        def ended(x: Floats) -> bool:
            vanishing = any(x[strain].sum() < 1e-8 * self.scale for strain in present)
            return vanishing or x[live].min() < 1e-40 * self.scale or x.max() > 1e15 * self.scale

        return Continuation(self.family, live, ended, self._rough)

    def add(self, x: Floats, coordinate: float) -> None:
        """Follow the branch through an equilibrium, and all the branches that lead off from it."""
        live = x > 0
        if live.any():
            self._add(live, np.append(np.log(x[live]), coordinate), np.eye(live.sum() + 1)[-1])
        while self._searched < len(self.branches):
            self._searched += 1
            self._invasions(self._searched - 1)

    def _add(self, live: Mask, point: Floats, normal: Floats) -> None:
        """Follow the branch through a point, unless it is known already."""
        if any(branch.passes(live, point) for branch in self.branches):
            return
        if len(self.branches) >= _MOST_BRANCHES:
            self.cut_short = True
            return
        branch = self.continuation(live).through(point, normal)
        if branch is not None:
            self.branches.append(branch)
            self.cut_short |= branch.cut_short

    def member(self, coordinate: float) -> Member:
        """Return the equations at a coordinate that lies on a branch."""
        member = self.family(coordinate)
        assert member, "a point of a branch is valid"
        return member

    def jacobian(self, branch: Branch, point: Floats) -> Floats:
        """Return the Jacobian at a point of a branch."""
        return np.nan_to_num(self.member(point[-1]).dynamics.linearised(branch.states(point))[1])

    def _located(self, branch: Branch, after: int, test: Callable[[Floats], float]) -> Floats:
        """Return the point at which a test function is 0, between two points where its signs differ."""
        continuation = self.continuation(branch.live)
        first, second = branch.path[after : after + 2]

        def on_the_way(share: float) -> Floats:
            return (
                (first, second)[int(share)] if share in (0, 1) else continuation.between(first, second, share)
            )

        return on_the_way(
            brentq(
                lambda share: test(on_the_way(share)), 0, 1, xtol=1e-5 if self._rough else 1e-10, disp=False
            )
        )

    def _invasions(self, number: int) -> None:
        """Record each point of a branch at which an absent strain starts to be able to invade."""
        branch = self.branches[number]
        absent = [strain for strain in self.strains if not (strain & branch.live).any()]
        jacobians = [self.jacobian(branch, point) for point in branch.path] if absent else []
        for strain in absent:
            rates = [_leading(jacobian, strain) for jacobian in jacobians]

            def growth(point: Floats, strain: Mask = strain) -> float:
                return _leading(self.jacobian(branch, point), strain)

            for after, (first, second) in enumerate(pairwise(rates)):
                if (first > 0) != (second > 0):
                    point = self._located(branch, after, growth)
                    leaving = self._leave(branch, point, strain)
                    forward = None
                    if leaving is not None and abs(leaving - point[-1]) > 1e-12:
                        rising = (second - first) * (branch.path[after + 1, -1] - branch.path[after, -1])
                        forward = bool(rising * (leaving - point[-1]) > 0)
                    x = branch.states(point)
                    self.crossings.append(Crossing("transcritical", point[-1], x, 0j, number, after, forward))

    def _leave(self, branch: Branch, point: Floats, strain: Mask) -> float | None:
        """Follow the branch on which a strain has just invaded, and return a coordinate on it."""
        dynamics = self.member(point[-1]).dynamics
        jacobian = self.jacobian(branch, point)
        values, vectors = linalg.eig(jacobian[np.ix_(strain, strain)])
        mode = np.abs(vectors[:, values.real.argmax()])
        x = branch.states(point)
        x[strain] = _SEED * self.scale * np.where(mode > 1e-12 * mode.max(), mode, 0) / mode.sum()
        live = dynamics.filled_from(x > 0)
        following = live & ~(x > 0)
        for _ in range(int(following.sum())):  # each fills in turn to where its gains and losses balance
            rates, jacobian = dynamics.linearised(x)
            x[following] += (rates / np.maximum(-jacobian.diagonal(), TINY))[following]
        if not (x[live] > 0).all() or x.max() > 1e6 * self.scale:
            return None
        guess = np.append(np.log(x[live]), point[-1])
        normal = np.eye(len(guess))[np.where(strain, x, 0)[live].argmax()]
        start = self.continuation(live).corrected(guess, normal, 30)
        if start is None:
            return None
        self._add(live, start, normal)
        return float(start[-1])

    def _own_eigenvalues(self, branch: Branch, point: Floats, neutral: int | None = None) -> Floats:
        """Return the eigenvalues among the occupied states, the fastest growth first.

        The `neutral` smallest are left out, or by default all that are 0.
        """
        dynamics = self.member(point[-1]).dynamics
        values = dynamics.eigenvalues(branch.states(point), self.jacobian(branch, point), branch.live)
        values = values[np.argsort(np.abs(values), kind="stable")]
        if neutral is None:
            neutral = int((np.abs(values) <= ROUNDING * np.abs(values).max(initial=0)).sum())
        values = values[neutral:]
        return values[np.argsort(-dynamics.growth_of(values), kind="stable")]

    def turns(self, number: int) -> list[Crossing]:
        """Return the folds and Hopf points of a branch."""
        branch = self.branches[number]
        dynamics = self.member(branch.path[0, -1]).dynamics
        spectra = [self._own_eigenvalues(branch, point) for point in branch.path]
        size = len(self._own_eigenvalues(branch, branch.path[0], 0))
        crossings: list[Crossing] = []
        for after, (first, second) in enumerate(pairwise(spectra)):
            if len(first) != len(second):
                continue
            growths = np.array([dynamics.growth_of(first), dynamics.growth_of(second)])
            noise = ROUNDING * np.abs(first).max(initial=0)
            for rank in np.flatnonzero((growths.max(axis=0) > noise) & (growths.min(axis=0) < -noise)):

                def eigenvalue(
                    point: Floats, rank: int = int(rank), neutral: int = size - len(first)
                ) -> Floats:
                    return self._own_eigenvalues(branch, point, neutral)[rank : rank + 1]

                point = self._located(
                    branch, after, lambda point: float(dynamics.growth_of(eigenvalue(point))[0])
                )
                value = complex(eigenvalue(point)[0])
                kind = _kind(
                    value, float(np.abs(first).max()), branch.path[max(after - 1, 0) : after + 3, -1]
                )
                crossing = Crossing(kind, point[-1], branch.states(point), value, number, after)
                if not any(c.kind == kind and abs(c.coordinate - point[-1]) < 1e-7 for c in crossings[-1:]):
                    crossings.append(crossing)
        return crossings


def _leading(jacobian: Floats, among: Mask) -> float:
    """Return the rate at which a trace grows in the marked states."""
    return float(np.linalg.eigvals(jacobian[np.ix_(among, among)]).real.max())


def _kind(eigenvalue: complex, size: float, coordinates: Floats) -> Kind:
    """Name the kind of a bifurcation. `coordinates` are those of the branch's points on both sides."""
    if abs(eigenvalue.imag) > 1e-10 * size:
        return "hopf"
    if eigenvalue.real < -1e-3 * size:  # in discrete time, a multiplier of -1
        return "flip"
    steps = np.diff(coordinates)
    return "fold" if steps.min() < 0 < steps.max() or len(steps) < 3 else "transcritical"
