"""Describes the disease-free and endemic states: their sizes, their stability, and any formulas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Quantity, hidden
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError
from ..numeric.constructs import EQUILIBRIA
from ..numeric.delay_chains import has_delays
from ..numeric.disease_free import uninfected_sizes
from ..numeric.equilibria import EquilibriumSearch, SteadyState, disease_free_is_stable, stability
from ..numeric.long_run import long_run
from ..numeric.states import by_compartment, written_name
from ..numeric.subsystem import Solver
from ..numeric.switches import holding
from .budget import STEPS, OutOfSteps, TooLarge, attempted
from .stays import summed
from .steady_forms import MOST_UNKNOWNS, EquilibriumAlgebra, hurwitz

_MOST_COEFFICIENTS = 6
_MOST_DERIVED = 6  # states, for which formulas are sought
_T = TypeVar("_T")


class Condition(NamedTuple):
    """A Routh-Hurwitz condition: `expression`, in the coefficients a1, a2..., must be above 0."""

    expression: Any
    value: float


@dataclass
class Equilibrium:
    """One steady state. `state` leaves out compartments that never stop filling, such as the dead."""

    kind: str  # "disease-free", "endemic", or for a model with no infection "steady"
    state: dict[str, Any]  # a number, or an array over the compartment's dimensions
    stable: bool | None  # whether no disturbance grows; None where that cannot be told
    shares: bool = False  # whether `state` is in shares of a population that has no steady size
    growth: float | None = None  # that population's rate of growth, if there is just one
    eigenvalues: list[complex] = field(default_factory=list)  # with conserved totals left out
    neutral: bool = False  # whether some disturbance neither grows nor fades
    formulas: dict[str, Any] = field(default_factory=dict)  # `state` in sympy
    coefficients: list[float] = field(default_factory=list)  # a1... of x^n + a1 x^(n-1) + ...
    coefficient_formulas: list[Any] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class _Describer:
    def __init__(self, search: EquilibriumSearch, steps: int, is_delayed: bool) -> None:
        self.is_delayed = is_delayed
        self.search = search
        self.dynamics = search.dynamics
        self.checked = search.form.setting.model
        self.steps = steps
        self._exhausted: dict[str, TooLarge] = {}

    def describe(self, state: SteadyState) -> Equilibrium:
        """Return a steady state with its sizes, its stability and any notes, but no formulas yet."""
        dynamics = self.dynamics
        model = self.search.model
        rates = dynamics.at(state.x).rates()
        collecting = [q.name for q in model.of_kind("compartment") if q.name not in dynamics.names]
        filling = [written_name(name) for name in collecting if rates[model.offsets[name]].any()]
        sizes = by_compartment(model, dynamics.whole(state.x))
        kept = {name: size for name, size in sizes.items() if name not in filling}
        equilibrium = Equilibrium(state.kind, kept, None, shares=dynamics.groups is not None)
        if dynamics.groups is not None and len(dynamics.groups) == 1:
            equilibrium.growth = float(dynamics.growth(state.x)[0])
        notes = equilibrium.notes
        if filling:
            notes.append(f"Left out, as they never stop filling: {', '.join(filling)}.")
        if self.is_delayed:
            if state.kind == "disease-free":
                equilibrium.stable = disease_free_is_stable(self.search, state.x)
            notes.append("Delays have no finite list of eigenvalues; only the disease-free state is judged.")
        else:
            self._judge(equilibrium, state.x)
        for switch in self._holding(state.x):
            if model.clock.discrete:
                hint = "a run alternates around its threshold; use continuous time, or a gentle ramp"
                raise EQUILIBRIA.refusal("a switch that holds itself in discrete time", switch.span, hint)
            notes.append(f"This state lies at the threshold of the switch of line {switch.span.line}.")
            # The eigenvalues depend on the steepness of the ramp that stands for the switch.
            equilibrium.eigenvalues, equilibrium.coefficients, equilibrium.conditions = [], [], []
        return equilibrium

    def _holding(self, x: Floats) -> list[Quantity]:
        """Return the switches that are at their threshold in a state."""
        dynamics = self.dynamics
        return holding(dynamics.model, dynamics.values, dynamics.model.clock.start, dynamics.whole(x))

    def _judge(self, equilibrium: Equilibrium, x: Floats) -> None:
        """Set an equilibrium's stability, its eigenvalues and its Routh-Hurwitz conditions."""
        clock = self.search.model.clock
        judged = stability(self.dynamics, x)
        if judged is None:
            equilibrium.notes.append("A rate has no finite derivative here, so there are no eigenvalues.")
            return
        values = judged.eigenvalues
        equilibrium.stable = judged.stable
        equilibrium.neutral = judged.neutral
        equilibrium.eigenvalues = (1 + clock.every * values if clock.discrete else values).tolist()
        if clock.discrete:
            equilibrium.notes.append(
                "The eigenvalues are those of one step: a state is stable if none is above 1 in size."
            )
        elif 0 < len(values) <= _MOST_COEFFICIENTS:
            equilibrium.coefficients = (np.poly(values).real[1:] + 0.0).tolist()
            symbols, positive = hurwitz(len(values))
            numbers = dict(zip(symbols, equilibrium.coefficients, strict=True))
            equilibrium.conditions = [Condition(expr, float(expr.xreplace(numbers))) for expr in positive]

    def _attempt(self, work: Callable[[], _T], equilibrium: Equilibrium, what: str) -> _T | None:
        """Return the result of some algebra, or note on the equilibrium why there is none.

        Endemic states come from the simplest up, so what ran out of steps for one is not tried for the next.
        """
        try:
            if what in self._exhausted:
                raise self._exhausted[what]
            return attempted(work, self.steps)
        except TooLarge as why:
            if isinstance(why, OutOfSteps) and equilibrium.kind == "endemic":
                self._exhausted[what] = why
            equilibrium.notes.append(f"No formula for {what}: {why}.")
            return None

    @cached_property
    def _without_stages(self) -> tuple[EquilibriumSearch, list[str]] | None:
        """The search with stays replaced by rates, and the params that this adds, or None if that fails."""
        if any(map(hidden, self.checked.offsets)):
            return None
        if not any(flow.stay for flow in self.checked.flows):
            return self.search, []
        try:
            stays = summed(self.search.form.setting)
            return EquilibriumSearch(stays.setting), stays.added
        except (TooLarge, EpigenError):
            return None

    def derive(self, equilibrium: Equilibrium, x: Floats) -> None:
        """Add formulas for an equilibrium's sizes and its polynomial, where they can be found."""
        if self._without_stages is None or self._holding(x):
            return
        search, added = self._without_stages
        dynamics = search.dynamics
        if len(dynamics.free) > MOST_UNKNOWNS:
            return
        sizes = by_compartment(self.search.model, self.dynamics.whole(x))
        x = np.concatenate([np.ravel(sizes[name]) for name in dynamics.names])
        written = search.form.written
        start = (
            uninfected_sizes(written, search.infection)
            if search.infection and equilibrium.kind == "disease-free"
            else {}
        )
        forms = self._attempt(
            lambda: EquilibriumAlgebra(search.form.setting, written, dynamics, x, start),
            equilibrium,
            "this state",
        )
        if forms is None:
            return
        formulas = self._attempt(forms.state, equilibrium, "this state") or {}
        definitions = forms.convert.formulas_of(added)
        equilibrium.formulas = {symbol.name: size.xreplace(definitions) for symbol, size in formulas.items()}
        if equilibrium.coefficients and search is self.search:
            known = formulas if equilibrium.kind == "disease-free" else {}
            derived = self._attempt(lambda: forms.coefficients(known), equilibrium, "the polynomial") or []
            noise = 1e-9 * max(map(abs, equilibrium.eigenvalues)) ** np.arange(1, len(derived) + 1)
            numbers = list(map(forms.value, derived))
            if len(derived) == len(equilibrium.coefficients) and np.allclose(
                numbers, equilibrium.coefficients, rtol=1e-5, atol=noise
            ):
                equilibrium.coefficient_formulas = derived


@np.errstate(all="ignore")
def equilibria(setting: Setting, solver: Solver, *, steps: int = STEPS) -> list[Equilibrium]:
    """Return the model's equilibria, the disease-free one first. `steps` limits each piece of algebra."""
    lasting = long_run(EQUILIBRIA, setting, solver)
    search = EquilibriumSearch(lasting.setting)
    describer = _Describer(search, steps, has_delays(setting.model))
    states = search.states()
    described = list(map(describer.describe, states))
    for equilibrium in described:
        equilibrium.notes += lasting.notes
    neutral = [place for place, each in enumerate(described) if place and each.neutral]
    if len(neutral) > 1:
        described[neutral[0]].notes.append(
            "This is one of a continuum of such states: where the model ends depends on where it starts."
        )
    kept = [place for place in range(len(states)) if place not in neutral[1:]]
    for place in kept[:_MOST_DERIVED]:
        describer.derive(described[place], states[place].x)
    if search.cut_short and described:
        described[kept[-1]].notes.append(
            "The search was cut short by its limit of steps, so there may be more."
        )
    return [described[place] for place in kept]
