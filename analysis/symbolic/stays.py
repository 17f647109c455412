"""Replaces each stay by the rate that has the same mean and the same chance of each way out.

That leaves R0 and the equilibria as they are, and sums the stages of an Erlang stay in closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.algebra import add, call, div, element, mul, neg, num, parts, ratio, subtract
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ONE, ZERO, Expr, Index, Ref, ref
from ...dsl.ir.model import Flow, Model, Quantity, Stay
from ...dsl.ir.strata import gather
from ...dsl.lowering.stays import timed_exits
from ...dsl.setting import Setting
from ...grammar.errors import Span
from ..numeric.infection import source_of, target_of
from .budget import TooLarge
from .formulas import unused_name


class SummedStays(NamedTuple):
    """A model whose stays have been replaced by rates."""

    setting: Setting
    means: dict[str, Expr]  # the mean time in each compartment that has a stay, over its own indices
    added: list[str]  # the names that this gave to means and to chances of getting through


class _StaySummer:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.model = model = setting.model
        self.quantities = dict(model.quantities)
        self.changing = followers(model, ["t", *model.offsets, *(q.name for q in model.of_kind("flow"))])
        self.means: dict[str, Expr] = {}
        self.added: list[str] = []

    @np.errstate(all="ignore")
    def _equals(self, expr: Expr, number: float) -> bool:
        """Return whether an expression is constant, and has this value in every stratum."""
        if not self.changing.isdisjoint(expr.names):
            return False
        values = Constants(self.model).evaluate(self.setting.overrides, expr.names)
        return bool(np.allclose(values.over(expr), number, rtol=1e-9, atol=0))

    def _named(self, stem: str, indices: tuple[Index, ...], expr: Expr, span: Span) -> Expr:
        """Return a new param or let that stands for an expression, unless that is already simple."""
        if not expr.children:
            return expr
        name = unused_name(stem, {*self.quantities, *self.model.tables, *self.model.dims})
        constant = self.changing.isdisjoint(expr.names)
        self.quantities[name] = Quantity("param" if constant else "let", name, indices, expr, span)
        if constant:
            self.added.append(name)
        else:
            self.changing.add(name)
        return ref(name, indices)

    def _out_of(self, flow: Flow, amount: Expr) -> Expr:
        """Return an amount per flow, added up for each stratum of the flow's source."""
        assert flow.source
        return gather(
            flow.source, flow.indices, amount, self.model.indices_of(flow.source.name), self.model.dims
        )

    def _attrition(self, name: str) -> Expr:
        """Return the rate per person at which people leave a compartment before their stay ends."""
        rates = []
        for flow in self.model.flows:
            if flow.source and flow.source.name == name and not flow.stay:
                factors, divisors = parts(flow.rate)
                if target_of(flow) == name or not (flow.per_person or flow.source in factors):
                    raise TooLarge(f"the stages of the stay in {name} cannot be summed")
                others = list(factors)
                if not flow.per_person:
                    others.remove(flow.source)
                rates.append(self._out_of(flow, flow.per_person or ratio(others, divisors)))
        attrition = add(*rates)
        return ZERO if self._equals(attrition, 0) else attrition

    def _survival(self, stay: Stay, attrition: Expr) -> Expr:
        """Return the chance of reaching the end of a stay."""
        if attrition is ZERO:
            return ONE
        loss = mul(attrition, stay.duration)
        if stay.stages is not None:
            return div(ONE, call("pow", add(ONE, div(loss, stay.stages)), stay.stages))
        if self.model.clock.discrete:
            step = num(self.model.clock.every)
            return call("pow", subtract(ONE, mul(attrition, step)), div(stay.duration, step))
        return call("exp", neg(loss))

    def sum_up(self, name: str, flows: list[Flow]) -> None:
        """Replace the stays that end a compartment's time by rates."""
        own = self.model.indices_of(name)
        attrition = self._attrition(name)
        ways = [(flow, flow.stay, flow.source) for flow in flows if flow.stay and flow.source]
        lengths = {(stay.duration, stay.stages if attrition is not ZERO else None) for _, stay, _ in ways}
        shares = add(*(self._out_of(flow, stay.share) for flow, stay, _ in ways))
        whole = all(source == ref(name, own) and stay.duration.free <= set(own) for _, stay, source in ways)
        alike = len(lengths) == 1 and whole and self._equals(shares, 1)

        def at(expr: Expr, place: Ref) -> Expr:
            return element(own, expr, place.subs)

        survivals = [self._survival(stay, at(attrition, source)) for _, stay, source in ways]
        if attrition is ZERO:
            spent = (self._out_of(flow, mul(stay.share, stay.duration)) for flow, stay, _ in ways)
            mean = ways[0][1].duration if alike else add(*spent)
        else:
            through = (
                self._out_of(f, mul(stay.share, s)) for (f, stay, _), s in zip(ways, survivals, strict=True)
            )
            mean = div(subtract(ONE, survivals[0] if alike else add(*through)), attrition)
        self.means[name] = mean = self._named(f"D_{name}", own, mean, flows[0].span)
        for number, (flow, stay, source) in enumerate(ways):
            if not (alike and number):
                stem = f"p_{name}" if alike else f"p_{name}_{target_of(flow) or 'out'}"
                survival = self._named(stem, own if alike else flow.indices, survivals[number], flow.span)
            rate = ratio([stay.share, survival, source], [at(mean, source)])
            self.quantities[stay.outflow] = Quantity("let", stay.outflow, flow.indices, rate, flow.span)


def summed(setting: Setting) -> SummedStays:
    """Return the setting with every stay replaced by a rate, or raise TooLarge."""
    summing = _StaySummer(setting)
    for name, exits in timed_exits(setting.model).items():
        summing.sum_up(name, [each.flow for each in exits])
    flows_without = tuple(replace(flow, stay=None) if flow.stay else flow for flow in setting.model.flows)
    model = replace(setting.model, quantities=summing.quantities, flows=flows_without)
    return SummedStays(replace(setting, model=model), summing.means, summing.added)


def with_one_exit(model: Model, flows: Sequence[Flow], means: dict[str, Expr]) -> list[Flow]:
    """Return flows with the same net rates, where each compartment of `means` has one exit, at 1 / mean."""
    kept = [replace(flow, source=None) if source_of(flow) in means else flow for flow in flows]
    exits = [
        Flow(state.ref, None, state.indices, div(state.ref, means[state.name]), state.span)
        for state in model.states
        if state.name in means
    ]
    return [*kept, *exits]
