"""The search for equilibria.

It goes face by face, where a face is the set of states that can hold people when only some strains do.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError, RunError
from .branches import Branches
from .continuation import LENGTH, Member
from .disease_free import uninfected_start
from .dynamics import Dynamics
from .infection import Infection
from .states import Mask, positions, reached
from .steady_form import SteadyForm
from .strains import cycles_of_transmission, links
from .switches import holding
from .tolerances import FAINTER_TRACE, NEGLIGIBLE
from .vector_field import DENSE_STATES

_STARTS = 24  # of Newton's method on each face,
_WORK = 4e8  # but no more in all than this over the cube of the states
_MOST_FACES = 32
_WIDEST_FACTOR = 1e3  # on new infections, up and down, over which branches are followed


class SteadyState(NamedTuple):
    kind: Literal["disease-free", "endemic", "steady"]
    x: Floats  # over the states of `Dynamics`


class Stability(NamedTuple):
    eigenvalues: Floats  # the fastest growth first
    stable: bool
    neutral: bool


def stability(dynamics: Dynamics, x: Floats, among: Mask | None = None) -> Stability | None:
    """Judge an equilibrium by its eigenvalues, or return None where a rate has no finite slope."""
    # With a trace in every state, a guard such as `I > 0` is as a disturbance would find it.
    jacobian = dynamics.linearised(x + FAINTER_TRACE * dynamics.scale * dynamics.has_switches)[1]
    if not np.isfinite(jacobian).all():
        return None
    values = dynamics.eigenvalues(x, jacobian, among)
    noise = 1e-11 * np.abs(jacobian).max(initial=0)
    real, imaginary = (np.where(np.abs(part) > noise, part, 0) for part in (values.real, values.imag))
    cleaned: Any = real + 1j * imaginary
    growth = dynamics.growth_of(cleaned)
    order = np.argsort(-growth, kind="stable")
    return Stability(cleaned[order], bool((growth <= noise).all()), bool((np.abs(growth) <= noise).any()))


def disease_free_is_stable(search: EquilibriumSearch, x: Floats) -> bool:
    """Tell whether no strain can invade a disease-free state.

    The lengths of delays have no bearing on that.
    """
    dynamics = search.dynamics
    jacobian = np.nan_to_num(
        dynamics.linearised(x + FAINTER_TRACE * dynamics.scale * dynamics.has_switches)[1]
    )
    growth = dynamics.eigenvalues(x, jacobian).real.max(initial=0)
    return bool(growth <= NEGLIGIBLE * np.abs(jacobian).max())


class EquilibriumSearch:
    """Finds the equilibria of a setting, within counts of steps. `cut_short` says if one ran out."""

    def __init__(self, setting: Setting) -> None:
        self.form = form = SteadyForm(setting)
        self.model = form.model
        self._check_size()
        self.infection: Infection | None = None
        with contextlib.suppress(ModelError):
            self.infection = form.candidate_infections()[0]
        self.dynamics = Dynamics(self.model, form.values, form.constants.start(form.values)[:, 0])
        self.infected = self.marks(self.infection.infected if self.infection else ())
        self.absent = self.marks(self.infection.absent if self.infection else ())
        self.cut_short = False

    def _check_size(self) -> None:
        """Raise an error if the model is too large."""
        model = self.model
        if model.state_size > limits.EQUILIBRIUM_STATES:
            raise RunError(
                f"equilibria are sought in models of up to {limits.EQUILIBRIUM_STATES} states, "
                f"and this has {model.state_size:,}",
                hint="'epigen r0' gives the disease-free state, and whether infection can invade it",
                code="limit",
            )

    def marks(self, names: Iterable[str]) -> Mask:
        """Mark the states of these compartments."""
        return np.isin(self.dynamics.free, positions(self.model, names))

    def with_values(self, values: Evaluator) -> EquilibriumSearch:
        """Return the search for other values of the params, with the same strains."""
        changed = copy.copy(self)
        changed.strains = self.strains
        changed.dynamics = self.dynamics.with_values(values)
        vars(changed).pop("disease_free", None)
        return changed

    @property
    def start(self) -> Floats:
        """The starting state, which gives the conserved totals."""
        dynamics = self.dynamics
        return dynamics.normalised(self.form.constants.start(dynamics.values)[dynamics.free, 0])

    @property
    def uninfected(self) -> Floats:
        """The starting state, with all who were ever infected susceptible again."""
        if self.infection is None:
            return self.start
        dynamics = self.dynamics
        return dynamics.normalised(
            uninfected_start(self.model, self.infection, dynamics.values)[dynamics.free, 0]
        )

    @cached_property
    def disease_free(self) -> Floats | None:
        """The equilibrium that the model reaches without infection, or None."""
        if self.infection is None:
            return None
        dynamics = self.dynamics
        rest = self.uninfected
        return dynamics.solve(rest, dynamics.laws @ rest, ~self.absent, follow=True)

    @cached_property
    def strains(self) -> list[Mask]:
        """The infected states of each infection that passes itself on, with those that lead to it."""
        if self.infection is None:
            return []
        dynamics = self.dynamics
        occupied = dynamics.filled_from(self.uninfected > 0) & ~self.absent
        x = (
            np.where(occupied, self.uninfected + 1e-3 * dynamics.sample(), 0)
            + 1e-40 * dynamics.scale * self.infected
        )
        there = dynamics.at(x)
        places = dynamics.free[self.infected]
        jacobians = there.jacobians([self.infection.infections, self.model.flows], self.infection.infected)
        new, whole = (matrix[places][:, places] for matrix in jacobians)
        new, whole = links(new, whole), links(whole, whole)
        strains = []
        for core in cycles_of_transmission(new, whole).toarray().T:
            strains.append(np.zeros(len(x), dtype=bool))
            strains[-1][self.infected] = reached(whole.T, np.flatnonzero(core))
        return sorted(strains, key=lambda strain: np.flatnonzero(strain).tolist())

    def face(self, present: Sequence[Mask]) -> Mask:
        """Mark the states that can hold people if these strains do, and no other."""
        others = np.any(
            [np.zeros_like(self.absent), *(s for s in self.strains if not any(s is p for p in present))],
            axis=0,
        )
        seeds = np.any([~self.absent, *(strain & ~others for strain in present)], axis=0)
        return self.dynamics.filled_from(seeds)

    def _faces(self) -> list[Mask]:
        """Return the faces to search: one for each choice of the strains and the predators."""
        count = len(self.strains)
        sizes = range(1, count)
        if 2**count > _MOST_FACES:
            self.cut_short = True
            sizes = range(1, 2)
        faces = [np.ones(len(self.absent), dtype=bool)]
        chosen = [some for size in sizes for some in combinations(self.strains, size)]
        faces += [self.face(some) for some in chosen[:_MOST_FACES]]
        for name in self.infection.consumers if self.infection else ():
            faces += [face & ~self.marks([name]) for face in faces[:_MOST_FACES]]
        return list({face.tobytes(): face for face in faces}.values())

    def on_face(self, live: Mask, starts: int) -> Iterator[Floats]:
        """Yield equilibria of one face: where an outbreak leads, then those from random starts."""
        dynamics = self.dynamics
        totals = dynamics.laws @ self.start
        rest = self.uninfected if self.disease_free is None else self.disease_free
        guesses = [(0.99 * rest + 0.01 * dynamics.sample(), True)]
        for number in range(starts):
            x = np.exp(dynamics.random.uniform(-9 if number % 2 else -2, 0, len(rest)))
            guesses.append(
                (x * max(dynamics.scale, rest.sum()) / x.sum(), dynamics.has_switches and number % 4 < 2)
            )
        for guess, follow in guesses:
            solved = dynamics.solve(dynamics.normalised(guess * live), totals, live, follow=follow)
            if solved is not None:
                yield solved

    def by_newton(self, starts: int = _STARTS) -> list[Floats]:
        """Return the distinct equilibria that Newton's method finds on all the faces."""
        faces = self._faces()
        affordable = int(_WORK / len(self.absent) ** 3 / len(faces))
        self.cut_short |= affordable < starts
        starts = min(starts if len(faces) < 3 else starts // 2, affordable)
        return self.distinct(x for face in faces for x in self.on_face(face, starts))

    def _by_continuation(self, known: Sequence[Floats]) -> Iterator[Floats]:
        """Yield the equilibria on the branches through the known ones.

        The branches are followed as new infections are scaled up and down, and may bend back to the model as
        it is.
        """
        if self.infection is None or len(self.absent) > DENSE_STATES:
            return
        infections = self.infection.infections
        totals = self.dynamics.laws @ self.start
        middle = LENGTH / 2

        def family(coordinate: float) -> Member:
            return Member(
                self.dynamics.with_scaled(infections, _WIDEST_FACTOR ** (coordinate / middle - 1)), totals
            )

        branches = Branches(family, self.strains, self.dynamics.scale, rough=True)
        dynamics = self.dynamics
        for x in known:
            judged = stability(self.dynamics, x, x > 0)
            at_a_corner = holding(dynamics.model, dynamics.values, self.model.clock.start, dynamics.whole(x))
            if not at_a_corner and (not self.is_endemic(x) or (judged and not judged.neutral)):
                branches.add(x, middle)
        self.cut_short |= branches.cut_short
        for branch in branches.branches:
            for guess in branches.continuation(branch.live).crossings(branch, middle):
                solved = self.dynamics.solve(guess, totals, branch.live)
                if solved is not None:
                    yield solved

    def is_endemic(self, x: Floats) -> bool:
        """Tell whether a state has more infected than rounding could leave."""
        return bool(x[self.infected].sum() > 1e-11 * self.dynamics.scale)

    def distinct(self, states: Iterable[Floats]) -> list[Floats]:
        """Return the states without repeats."""
        kept: list[Floats] = []
        for x in states:
            if not any(np.allclose(x, other, rtol=1e-4, atol=1e-10 * self.dynamics.scale) for other in kept):
                kept.append(x)
        return kept

    @np.errstate(all="ignore")
    def states(self) -> list[SteadyState]:
        """Return the disease-free state, then the endemic ones by their strains and their cases."""
        if self.infection is None:
            return [SteadyState("steady", x) for x in self.by_newton()]
        clear = [] if self.disease_free is None else [self.disease_free]
        endemic = list(filter(self.is_endemic, self.by_newton()))
        endemic = self.distinct(
            [*endemic, *filter(self.is_endemic, self._by_continuation([*clear, *endemic]))]
        )

        def order(x: Floats) -> tuple[int, list[bool], float]:
            missing = [not x[strain].any() for strain in self.strains]
            return -sum(missing), missing, float(x[self.infected].sum())

        ranked = [SteadyState("endemic", x) for x in sorted(endemic, key=order)]
        return [*(SteadyState("disease-free", x) for x in clear), *ranked]
