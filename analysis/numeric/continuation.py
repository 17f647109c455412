"""Follows a branch of equilibria as a parameter changes, by Keller's pseudo-arclength continuation.

The unknowns are the logarithms of the occupied states. So a step is short where few are infected, and the
branch cannot slip onto one with no infection.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...dsl.ir.arrays import Floats
from .dynamics import Dynamics
from .states import Mask
from .tolerances import NEGLIGIBLE, ROUNDING, TINY

LENGTH = 12.0  # the parameter's coordinate runs from 0 to this
_LONGEST_STEP = 0.3
_SHORTEST_STEP = 1e-6
_MOST_STEPS = 1500
_CORNER = 2e-3  # a step that fails when it is this short has met a corner
_HOP = 0.05  # how far past a corner the branch is taken up again


class Member(NamedTuple):
    """The model at one value of the parameter."""

    dynamics: Dynamics
    totals: Floats  # of its conserved quantities


Family = Callable[[float], Member | None]  # by the parameter's coordinate; None where the model is not valid


class Branch(NamedTuple):
    """A curve of equilibria.

    `path` has a row for each point: the logarithms of the `live` states, then the parameter's coordinate.
    """

    live: Mask
    path: Floats
    cut_short: bool = False

    def states(self, points: Floats) -> Floats:
        """Return the states at points that are given as rows of `path`."""
        x = np.zeros((*points.shape[:-1], len(self.live)))
        x[..., self.live] = np.exp(points[..., :-1])
        return x

    def passes(self, live: Mask, point: Floats) -> bool:
        """Tell whether the branch passes through a point, to within about a step."""
        if not np.array_equal(live, self.live):
            return False
        chords = np.diff(self.path, axis=0, append=self.path[-1:])
        along = ((point - self.path) * chords).sum(axis=1) / ((chords**2).sum(axis=1) + TINY)
        nearest = self.path + along.clip(0, 1)[:, None] * chords
        return bool(np.abs(nearest - point).max(axis=1).min() < 0.02 + 0.07 * np.abs(chords).max())


class Continuation:
    """Follows equilibria in which only the `live` states hold people, until `ended` says to stop."""

    def __init__(self, family: Family, live: Mask, ended: Callable[[Floats], bool], rough: bool) -> None:
        """A `rough` branch takes longer steps, and only serves for guesses."""
        self._longest = _LONGEST_STEP * (4 if rough else 1)
        self._tolerance = 1e-2 if rough else 1e-4  # on Newton's last change, whose square is the error
        self._rough = rough
        self._family = family
        self._face = Branch(live, np.zeros((0, 0)))
        self._ended = ended
        self._last_jacobian = np.zeros((0, 0))

    def _linearised(self, point: Floats) -> tuple[Floats, Floats] | None:
        """Return the residual and its Jacobian, with each row scaled to the size of its terms."""
        live = self._face.live
        x = self._face.states(point)
        shift = 1e-7 if point[-1] < LENGTH / 2 else -1e-7
        member = self._family(point[-1])
        beside = self._family(point[-1] + shift)
        if member is None or beside is None:
            return None
        dynamics = member.dynamics
        rates, jacobian = dynamics.linearised(x)
        residual = np.concatenate([rates[live], dynamics.laws @ x - member.totals])
        shifted = np.concatenate([beside.dynamics.rates(x)[live], dynamics.laws @ x - beside.totals])
        in_logarithms = np.vstack([jacobian[live], dynamics.laws])[:, live] * x[live]
        whole = np.column_stack([in_logarithms, (shifted - residual) / shift])
        sizes = np.abs(whole).sum(axis=1) + np.abs(residual) + TINY
        if not np.isfinite(sizes).all():
            return None
        return residual / sizes, whole / sizes[:, None]

    def corrected(
        self, point: Floats, normal: Floats, iterations: int = 8, tolerance: float = 1e-7
    ) -> Floats | None:
        """Return the equilibrium in the plane through `point` that is at right angles to `normal`."""
        for _ in range(iterations):
            linearised = self._linearised(point)
            if linearised is None:
                return None
            residual, self._last_jacobian = linearised
            system = np.vstack([self._last_jacobian, normal])
            change = linalg.lstsq(system, np.append(-residual, 0), cond=ROUNDING)[0]
            size = float(np.abs(change).max())
            point = point + change / max(size, 1.0)
            if not -NEGLIGIBLE <= point[-1] <= LENGTH + NEGLIGIBLE:
                return None
            point[-1] = np.clip(point[-1], 0, LENGTH)
            if size <= tolerance and np.abs(residual).max() <= 10 * tolerance:
                return np.asarray(point)
        return None

    def _tangent(self, near: Floats) -> Floats:
        """Return the branch's direction, closest to `near`, at the point that was last corrected."""
        system = np.vstack([self._last_jacobian, near])
        tangent = linalg.lstsq(system, np.eye(len(system))[-1], cond=ROUNDING)[0]
        return np.asarray(tangent / np.abs(tangent).max())

    def _past_a_corner(self, point: Floats, edge: float) -> Floats | None:
        """Return a point a little farther towards `edge`, where a switch has put a corner in the branch."""
        coordinate = point[-1] + np.clip(edge - point[-1], -_HOP, _HOP)
        member = self._family(coordinate)
        if member is None or not member.dynamics.has_switches:
            return None
        live = self._face.live
        x = member.dynamics.solve(self._face.states(point), member.totals, live, follow=True)
        if x is None or not x[live].all():
            return None
        beyond = np.append(np.log(x[live]), coordinate)
        linearised = self._linearised(beyond)
        if linearised is None or np.abs(beyond - point).max() > 2 * _LONGEST_STEP:
            return None
        self._last_jacobian = linearised[1]
        return beyond

    def _one_way(self, start: Floats, tangent: Floats) -> tuple[list[Floats], bool]:
        """Follow the branch in one direction, and return its points and whether it was cut short."""
        points = [start]
        step = self._longest / 4
        along_the_parameter = np.eye(len(start))[-1]
        for _ in range(_MOST_STEPS):
            last = points[-1]
            edge = LENGTH if tangent[-1] > 0 else 0.0
            to_edge = (edge - last[-1]) / tangent[-1] if abs(tangent[-1]) > 1e-12 else np.inf
            if to_edge <= NEGLIGIBLE:
                return points, False
            landing = to_edge <= step
            guess = last + min(step, to_edge) * tangent
            point = self.corrected(
                guess, along_the_parameter if landing else tangent, tolerance=self._tolerance
            )
            if point is None or np.abs(point - guess).max() > 0.15 * step:
                step = min(step, to_edge) / 2
                point = self._past_a_corner(last, edge) if step < _CORNER and not self._rough else None
                if point is not None:
                    tangent = np.sign(edge - last[-1]) * along_the_parameter
                elif step < _SHORTEST_STEP:
                    return points, bool(1e-3 < last[-1] < LENGTH - 1e-3)
                else:
                    continue
            points.append(point)
            tangent = self._tangent(tangent)
            step = min(1.6 * step, self._longest)
            closed = len(points) > 12 and Branch(self._face.live, np.array(points[-2:])).passes(
                self._face.live, start
            )
            if closed or self._ended(self._face.states(point)):
                return points, False
        return points, True

    def through(self, point: Floats, normal: Floats) -> Branch | None:
        """Return the branch that crosses a plane near `point`, followed both ways."""
        start = self.corrected(point, normal, 30)
        if start is None:
            return None
        tangent = self._tangent(normal)
        ahead, cut_ahead = self._one_way(start, tangent)
        behind, cut_behind = self._one_way(start, -tangent)
        return Branch(self._face.live, np.array([*behind[:0:-1], *ahead]), cut_ahead or cut_behind)

    def between(self, first: Floats, second: Floats, share: float) -> Floats:
        """Return the point of a branch that lies a share of the way from one point to the next."""
        chord = second - first
        guess = first + share * chord
        point = self.corrected(guess, chord / np.abs(chord).max())
        return guess if point is None else point

    def crossings(self, branch: Branch, coordinate: float) -> list[Floats]:
        """Return the states, roughly, at which a branch has this value of the coordinate."""
        states = []
        for first, second in pairwise(branch.path):
            if (first[-1] - coordinate) * (second[-1] - coordinate) <= 0 and first[-1] != second[-1]:
                share = (coordinate - first[-1]) / (second[-1] - first[-1])
                states.append(branch.states(self.between(first, second, share)))
        return states
