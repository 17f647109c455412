"""Rt: the next-generation matrix at a state in the middle of an epidemic."""

from __future__ import annotations

from collections.abc import Mapping

from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.algebra import bottom_up, call
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ZERO, Expr, Mul
from ...dsl.ir.model import Change, Model
from ...dsl.ir.rewriting import map_expressions
from ...dsl.setting import Setting
from .infection import Infection
from .next_generation import Generation, other_flows, switches_with_infection, with_trace
from .rate_structure import WhenEmpty
from .steady_form import SteadyForm, Transmission


def _per_case(model: Model, infection: Infection) -> Model:
    """One more case meets the population as it is.

    So in beta S I / N only the factor I moves, and not the I within N: that gives the textbook
    Rt = R0 S / N at any prevalence.
    """
    empty = WhenEmpty(model, infection.infected)
    moving = followers(model, infection.infected)

    def frozen(node: Expr) -> Expr:
        return node if moving.isdisjoint(node.names) else call("frozen", node)

    def hold(node: Expr) -> Expr:
        if not isinstance(node, Mul) or moving.isdisjoint(node.names):
            return node
        vanishing = [factor for factor in node.factors if empty.value(factor) is ZERO]
        factors = [frozen(f) if vanishing and f not in vanishing else f for f in node.factors]
        return Mul(tuple(factors), tuple(map(frozen, node.divisors)))

    return map_expressions(model, bottom_up(hold))


class EffectiveNumber:
    def __init__(self, setting: Setting) -> None:
        self._form = SteadyForm(setting)
        changed = [e.action.target.name for e in setting.model.events if isinstance(e.action, Change)]
        transmission = Transmission(self._form, self._form.candidate_infections(changing=changed)[0])
        model = transmission.model
        self.model = _per_case(model, transmission.infection)
        self.infection = transmission.infection.renewed(dict(zip(model.flows, self.model.flows, strict=True)))
        self._flows = [*self.infection.infections, *other_flows(self.model, self.infection)]
        self._switches = switches_with_infection(model, transmission.infection)
        self._guess: Floats | None = None

    def at(self, t: float, y: Floats, params: Mapping[str, Floats]) -> tuple[float, Generation]:
        """`params` are those that events change, as they are at that time."""
        values = self._form.values
        if params:
            now = [Override(name, (), value[..., None]) for name, value in params.items()]
            values = self._form.constants.evaluate(now, base=values)
        near = with_trace(self.model, self.infection, y) if self._switches else y
        there = Linearisation(self.model, values, t, near, self._flows)
        generation = Generation(there, self.infection, y, tolerance=1e-5)
        radius, cases = generation.operator.dominant(guess=self._guess)
        self._guess = cases + 1e-3 * cases.mean() if len(cases) else None  # another stratum may take the lead
        return radius, generation

    def at_start(self) -> float:
        start = self._form.constants.start(self._form.values)[:, 0]
        return self.at(self.model.clock.start, start, {})[0]
