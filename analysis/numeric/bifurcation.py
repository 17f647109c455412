"""A bifurcation diagram: the equilibria over a range of one param, with their stability."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...dsl.captions import Captions, captions_of
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import hidden
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, ModelError, listing
from .branches import Branches, Crossing
from .constructs import BIFURCATIONS
from .continuation import LENGTH, Member
from .delay_chains import has_delays
from .elasticity import Parameter
from .equilibria import EquilibriumSearch, stability
from .infection import target_of
from .long_run import LongRun, long_run
from .r0_draws import r0_of_each
from .states import by_compartment, populations, written_name
from .steady_form import SteadyForm
from .subsystem import Solver

_SEARCHES = 5  # values of the param at which branches that meet no other are sought
_STARTS = 8
_SAME_TOTALS = 1e-3  # a change in a conserved total that is smaller, as by a few seeds, does not show


class BifurcationPoint(NamedTuple):
    """A value of the param at which equilibria meet, turn or change their stability."""

    kind: str  # "transcritical", "fold" or "hopf"; in discrete time also "flip"
    value: float  # of the param
    r0: float  # there; NaN where it is not defined
    period: float | None  # of the cycle that begins at a Hopf point
    state: dict[str, Any]
    infected: float


class BranchCurve(NamedTuple):
    """A branch of equilibria, point by point. `stable` is for the stretch from each point to the next."""

    kind: str  # "disease-free", "endemic", or for a model with no infection "steady"
    values: Floats
    sizes: dict[str, Floats]  # each compartment's total
    infected: Floats
    stable: list[bool | None]
    r0: Floats | None = None  # at each point; NaN where it is not defined


@dataclass
class Diagram:
    """The branches of equilibria over a param's range, and their bifurcation points."""

    name: str
    scenario: str | None
    param: str
    low: float
    high: float
    direction: str | None  # at R0 = 1: "forward" or "backward"; None if the range does not cross it
    points: list[BifurcationPoint]  # by rising value
    branches: list[BranchCurve]
    shares: bool  # whether sizes are shares of a population that has no steady size
    notes: list[str]
    captions: Captions | None = None
    counted: tuple[
        str, ...
    ] = ()  # the compartments in `infected`, if other hosts or a reservoir are left out

    @property
    def logarithmic(self) -> bool:
        return _is_logarithmic(self.low, self.high)


def _is_logarithmic(low: float, high: float) -> bool:
    """Tell whether a range is wide enough to be followed and drawn on a log scale."""
    return low > 0 and high > 30 * low


class _Sweep:
    """The model over a param's range, which is mapped onto a coordinate from 0 to `LENGTH`."""

    def __init__(self, setting: Setting, key: str, low: float, high: float, solver: Solver) -> None:
        self._setting = setting
        self._solver = solver
        self._low = low
        self._high = high
        self.delayed = has_delays(setting.model)
        self._parameter = Parameter(SteadyForm(setting), key)
        # The form of the model is read off the middle of the range, where no rate is 0 by chance.
        middle = self._long_run(0.53 * LENGTH)
        self.notes = middle.notes
        if len(middle.totals) and not all(
            len(totals := self._long_run(end).totals)
            and np.allclose(totals, middle.totals, rtol=_SAME_TOTALS)
            for end in (0.02 * LENGTH, 0.98 * LENGTH)
        ):
            hint = "'epigen equilibria' gives the states at each value"
            raise BIFURCATIONS.refusal(
                f"events or changes in time whose effect on a conserved total depends on {key}", None, hint
            )
        self.search = EquilibriumSearch(middle.setting)
        self.counted, self.uncounted = self._of_one_host()
        self._at = functools.lru_cache(256)(self._search_at)
        self.branches = Branches(self._member, self.search.strains, self.search.dynamics.scale)

    def value(self, coordinate: float) -> float:
        """Return the param's value at a coordinate."""
        share = coordinate / LENGTH
        if _is_logarithmic(self._low, self._high):
            return float(self._low * (self._high / self._low) ** share)
        return float(self._low + (self._high - self._low) * share)

    def _of_one_host(self) -> tuple[list[str], list[str]]:
        """Return the infected compartments of the first kind of host, and the others, such as vectors."""
        infection = self.search.infection
        if infection is None:
            return [], []
        infected = [name for name in infection.infected if not hidden(written_name(name))]
        entries = [target_of(flow) for flow in infection.infections]
        first = next((name for name in infected if name in entries), infected[0])
        hosts = next(group for group in populations(self.search.model) if first in group)
        return [name for name in infected if name in hosts], [name for name in infected if name not in hosts]

    def _long_run(self, coordinate: float) -> LongRun:
        """Return the model at a coordinate, as it is once its events are over."""
        setting = self._setting.plus(*self._parameter.set_to(self.value(coordinate)))
        return long_run(BIFURCATIONS, setting, self._solver, triggers=False, tolerance=_SAME_TOTALS)

    def _search_at(self, coordinate: float) -> EquilibriumSearch | None:
        """Return the search for equilibria at a coordinate, or None if the model is not valid there."""
        try:
            return self.search.with_values(
                self.search.form.values_with(self._parameter.set_to(self.value(coordinate)))
            )
        except ModelError as error:
            if error.diagnostics[0].code == "stay" and not error.diagnostics[0].span:
                raise
            return None

    def _member(self, coordinate: float) -> Member | None:
        """Return the equations and their conserved totals at a coordinate."""
        search = self._at(coordinate)
        return Member(search.dynamics, search.dynamics.laws @ search.start) if search else None

    def follow(self) -> None:
        """Follow every branch through the equilibria that are found at a few values of the param."""
        searches = [(c, self._at(c)) for c in np.linspace(0.02, 0.98, _SEARCHES) * LENGTH]
        valid = [(coordinate, search) for coordinate, search in searches if search]
        for coordinate, search in valid:
            if search.disease_free is not None:
                self.branches.add(search.disease_free, coordinate)
        for coordinate, search in valid:
            for x in search.by_newton(_STARTS):
                judged = stability(search.dynamics, x, x > 0)
                if (search.is_endemic(x) or search.infection is None) and judged and not judged.neutral:
                    self.branches.add(x, coordinate)
            self.branches.cut_short |= search.cut_short

    def r0(self, values: Floats) -> Floats:
        """Return R0 at some values of the param, or NaN where it is not defined."""
        # The long run has its past in its start already, so R0 gets no solver to run that again.
        setting, solver = (self.search.form.setting, None) if self.notes else (self._setting, self._solver)
        try:
            return r0_of_each(setting.plus(*self._parameter.set_to(values)), solver)
        except EpigenError:
            return np.full(len(values), math.nan)

    def _sizes(self, x: Floats) -> dict[str, Any]:
        """Return a state by the modeler's names for the compartments."""
        dynamics = self.search.dynamics
        kept = set(map(written_name, dynamics.names))
        return {
            name: size
            for name, size in by_compartment(dynamics.model, dynamics.whole(x)).items()
            if name in kept
        }

    def _infected(self, x: Floats) -> float:
        return float(x[self.search.marks(self.counted)].sum())

    def point(self, crossing: Crossing) -> BifurcationPoint:
        """Describe a crossing in the modeler's terms."""
        clock = self.search.model.clock
        period = None
        if crossing.kind == "hopf":
            turn = np.angle(1 + clock.every * crossing.eigenvalue) / clock.every
            period = 2 * math.pi / abs(float(turn) if clock.discrete else crossing.eigenvalue.imag)
        return BifurcationPoint(
            kind=crossing.kind,
            value=self.value(crossing.coordinate),
            r0=float(self.r0(np.array([self.value(crossing.coordinate)]))[0]),
            period=period,
            state=self._sizes(crossing.x),
            infected=self._infected(crossing.x),
        )

    def _is_stable(self, coordinate: float, x: Floats) -> bool | None:
        """Tell whether an equilibrium is stable, or return None if that cannot be told."""
        dynamics = self.branches.member(coordinate).dynamics
        judged = stability(dynamics, x)
        if judged is None or not self.delayed or not self.search.is_endemic(x):
            return judged and judged.stable
        # Without its delays a model has the same determinant in sign, but not the same cycles.
        growing = dynamics.growth_of(judged.eigenvalues[judged.eigenvalues.imag == 0]) > 0
        return False if growing.sum() % 2 else None

    def curve(self, number: int, crossings: list[Crossing]) -> BranchCurve:
        """Describe a branch in the modeler's terms, with its bifurcation points among its own."""
        branch = self.branches.branches[number]
        rows = [
            (float(after), point[-1], x, True)
            for after, (point, x) in enumerate(zip(branch.path, branch.states(branch.path), strict=True))
        ]
        for crossing in crossings:
            if crossing.branch == number:
                first, second = branch.path[crossing.after : crossing.after + 2]
                here = np.append(np.log(crossing.x[branch.live]), crossing.coordinate)
                share = np.abs(here - first).max() / np.abs(second - first).max()
                rows.append((crossing.after + min(share, 0.999), crossing.coordinate, crossing.x, False))
        rows.sort(key=lambda row: row[0])
        if rows[0][1] > rows[-1][1]:
            rows.reverse()
        _, coordinates, states, regular = zip(*rows, strict=True)
        stable = []
        for place in range(len(rows)):
            following = min(place + 1, len(rows) - 1)
            if regular[place] or regular[following]:
                judged = place if regular[place] else following
                stable.append(self._is_stable(coordinates[judged], states[judged]))
            else:
                middle = (coordinates[place] + coordinates[following]) / 2
                stable.append(self._is_stable(middle, (states[place] + states[following]) / 2))
        sizes = list(map(self._sizes, states))
        endemic = branch.live[self.search.infected].any()
        values = np.array([self.value(round(coordinate, 14)) for coordinate in coordinates])
        return BranchCurve(
            kind="steady" if self.search.infection is None else "endemic" if endemic else "disease-free",
            values=values,
            sizes={name: np.array([np.sum(size[name]) for size in sizes]) for name in sizes[0]},
            infected=np.array(list(map(self._infected, states))),
            stable=stable,
            r0=self.r0(values),
        )


@np.errstate(all="ignore")
def bifurcation(setting: Setting, key: str, low: float, high: float, solver: Solver) -> Diagram:
    """Return the diagram of the equilibria as the param `key` goes from `low` to `high`."""
    if not (math.isfinite(low) and math.isfinite(high) and low != high):
        message = f"cannot vary {key} from {low:g} to {high:g}"
        raise ModelError(message, hint="give two different finite numbers", code="bad-value")
    low, high = sorted((low, high))
    sweep = _Sweep(setting, key, low, high, solver)
    sweep.follow()
    branches = sweep.branches
    turns = [turn for number in range(len(branches.branches)) for turn in branches.turns(number)]
    notes = list(sweep.notes)
    if sweep.delayed:
        turns = [turn for turn in turns if turn.kind != "hopf"]
        notes.append(
            "With fixed delays, Hopf points are not sought, and an endemic state is only judged where it is "
            "sure to be unstable. An Erlang stay of many stages has neither limit."
        )
    crossings = sorted([*branches.crossings, *turns], key=lambda crossing: crossing.coordinate)
    points = list(map(sweep.point, crossings))
    at_one = [
        c
        for c, point in zip(crossings, points, strict=True)
        if not sweep.search.is_endemic(c.x) and abs(point.r0 - 1) < 1e-4
    ]
    direction = None
    if at_one:
        direction = "backward" if at_one[0].forward is False else "forward"
        if at_one[0].forward is None:
            notes.append("No endemic state leaves the threshold, as none does where the susceptible run out.")
    if sweep.search.dynamics.groups is not None:
        notes.append(
            "The population has no steady size, so these are shares, and the threshold is the share's."
        )
        shared = [c for c in crossings if c.kind == "transcritical" and not sweep.search.is_endemic(c.x)]
        direction = ("backward" if shared[0].forward is False else "forward") if shared else None
    counted = tuple(map(written_name, sweep.counted))
    if sweep.uncounted:
        others = listing(map(written_name, sweep.uncounted))
        notes.append(
            f"The infected are those in {listing(counted)}. Of another kind, and not added: {others}."
        )
    if branches.cut_short:
        notes.append(
            "The search was cut short by its limit of steps, so a branch may be missing or incomplete."
        )
    return Diagram(
        name=setting.model.name,
        scenario=setting.scenario,
        param=key,
        low=low,
        high=high,
        direction=direction,
        points=points,
        branches=[sweep.curve(number, crossings) for number in range(len(branches.branches))],
        shares=sweep.search.dynamics.groups is not None,
        notes=notes,
        captions=captions_of(setting.model),
        counted=counted if sweep.uncounted else (),
    )
