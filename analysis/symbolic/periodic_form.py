"""Derives F and V of a small periodic model as formulas of time, and R0 if it is a ratio of their means."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp
from sympy.simplify.fu import TR8

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.dependencies import followers
from ...grammar.errors import EpigenError
from ..numeric.next_generation import with_trace
from ..numeric.threshold import Threshold
from .budget import TooLarge, attempted
from .closed_form import MOST_INFECTED, MOST_STATES
from .disease_free import DiseaseFreeAlgebra
from .formulas import Formulas, NamedFormulas
from .symbols import Symbolic, T
from .tidy import simplest_sum

_NO_FORMULA = "it is found from the Floquet multipliers over one period"


def _mean(expr: Any) -> Any:
    """Return the mean over one period of a polynomial in sines and cosines of time."""
    constant, varying = expr.as_independent(T, as_Add=False)
    terms = sp.Add.make_args(sp.expand(TR8(sp.expand(varying))))
    if any(not isinstance(t.as_independent(T, as_Add=False)[1], sp.sin | sp.cos) for t in terms if t.has(T)):
        raise TooLarge(_NO_FORMULA)
    return constant * simplest_sum(sp.Add(*(term for term in terms if not term.has(T))))


class _Derivation:
    def __init__(self, threshold: Threshold) -> None:
        assert threshold.periodic
        self.threshold = threshold
        self.periodic = periodic = threshold.periodic
        self.model = model = periodic.infected.model
        self.values = periodic.grid.values.one_run(0)
        forced = threshold.definition.forced
        changed = forced.forcing.changed if forced else set()
        on_time = followers(model, ["t", *changed])
        self._of_time_alone = on_time - followers(model, model.offsets)
        self._stepped = bool(changed)
        near = with_trace(model, threshold.infection, threshold.state.y)
        known = Linearisation(model, self.values, model.clock.start, near).evaluator.values
        self._deciding = Evaluator(model.dims, {name: v for name, v in known.items() if name not in on_time})
        self.convert = Symbolic(model, deciding=self._deciding)
        self.symbols = self.convert.state_symbols()
        self.infected = [self.symbols[position] for position in threshold.generation.kept]
        self.path = dict(zip(self.symbols, periodic.path.at_nodes, strict=True))
        self.sizes: dict[Any, Any] = {s: sp.S.Zero for s in self.symbols if not self.path[s].any()}
        self._frozen: dict[Any, Any] = {}
        with contextlib.suppress(EpigenError):
            self._read_frozen(DiseaseFreeAlgebra(threshold.like_this(threshold.given, cycles=False)))

    def _read_frozen(self, near: DiseaseFreeAlgebra) -> None:
        """Note the disease-free sizes with time frozen, which hold for what the cycle leaves constant."""
        sizes = near.disease_free()
        self._frozen = {**near.empty, **sizes} if sizes else {}
        self._frozen = {
            s: size.xreplace(dict.fromkeys(near.seeds, sp.S.Zero)) for s, size in self._frozen.items()
        }
        self._frozen_numbers = near.numbers
        self.convert.elements |= near.plain.elements

    def value(self, expr: Any) -> float:
        return self.convert.value(expr, self.values, {})

    def _on_orbit(self, expr: Any) -> Any:
        """Return a formula with its size put in for each state, or total of states, that stays constant."""

        def still(parts: Iterable[Any]) -> bool:
            numbers = sum(self.path[part] for part in parts)
            return bool(
                np.allclose(numbers, sum(self._frozen_numbers[part] for part in parts), rtol=1e-7, atol=0)
            )

        expr = expr.xreplace(self.sizes)
        if not self._frozen:
            return expr
        totals = [total for total in expr.atoms(sp.Add) if set(total.args) <= self._frozen.keys()]
        expr = expr.xreplace({total: total.xreplace(self._frozen) for total in totals if still(total.args)})
        return expr.xreplace(
            {s: self._frozen[s] for s in expr.free_symbols & self._frozen.keys() if still([s])}
        )

    def matrices(self, convert: Symbolic) -> tuple[Any, Any]:
        """Return F and V."""
        new, moves = (
            convert.net_rates(flows, self.infected).jacobian(self.infected).applyfunc(self._on_orbit)
            for flows in self.periodic.infected.groups
        )
        return new, (-moves).applyfunc(simplest_sum)

    def shown(self) -> tuple[Any, Any]:
        """Return F and V for a reader, with the lets that depend only on time kept as names."""
        kept = self._of_time_alone
        convert = Symbolic(
            self.model, inline=lambda q: q.kind != "param" and q.name not in kept, deciding=self._deciding
        )
        convert.elements = self.convert.elements
        return self.matrices(convert)

    def _mean_under_pulses(self, state: Any) -> Any:
        """Return the mean of a state that relaxes at a constant rate and loses a share each period.

        See Shulgin, Stone and Agur, "Pulse vaccination strategy in the SIR epidemic model".
        """
        forced = self.threshold.definition.forced
        firings = self.periodic.grid.firings
        if forced is None or len(firings) != 1 or len(set(forced.periods)) != 1:
            raise TooLarge(_NO_FORMULA)
        flows = [flow for flow in self.threshold.state.flows if flow not in forced.forcing.moves]
        rate = sp.expand(self._on_orbit(self.convert.net_rates(flows, [state])[0]))
        taken = self.convert.net_rates([firings[0].move], [state])[0]
        fires = {symbol: 1 for symbol in taken.free_symbols if symbol.name.startswith("fires_")}
        share = sp.cancel(-taken.xreplace(fires) / state)
        # The others of a constant total are that total less this state.
        others = sorted(rate.free_symbols & set(self.symbols) - {state}, key=str)
        if len(others) == 1 and self._frozen:
            rate = sp.expand(
                rate.xreplace({others[0]: self._frozen[others[0]] + self._frozen[state] - state})
            )
        speed = simplest_sum(-rate.coeff(state))
        level = sp.factor(rate.coeff(state, 0) / speed)
        if sp.Tuple(speed, level, share).has(T, *self.symbols):
            raise TooLarge(_NO_FORMULA)
        turn = speed * self.convert(forced.periods[0])
        return level * (1 - share * (sp.exp(turn) - 1) / (turn * (share - 1 + sp.exp(turn))))

    def radius(self, new: Any, transitions: Any) -> Any:
        """Return R0 as the mean of F over the mean of V, which holds where there is one infected state."""
        jumps = self.periodic.monodromy.has_jumps
        if new.rows > 1 or jumps or self._stepped or self.model.clock.discrete:
            raise TooLarge(_NO_FORMULA)
        gains = new[0]
        losses = transitions[0]
        moving = (gains + losses).free_symbols & set(self.symbols)
        if len(moving) == 1 and not sp.Tuple(gains, losses).has(T):
            (state,) = moving
            if not gains.diff(state).has(state) and not losses.has(state):
                gains = gains.xreplace({state: self._mean_under_pulses(state)})
        expression = _mean(gains) / _mean(losses)
        if expression.has(*self.symbols) or not math.isclose(
            self.value(expression), self.threshold.value, rel_tol=2e-5
        ):
            raise TooLarge(_NO_FORMULA)
        return expression


def periodic_form(threshold: Threshold) -> Formulas:
    """Return a periodic model's formulas. A compartment stands for its size on the disease-free orbit."""
    result = Formulas(reason=_NO_FORMULA)
    stays = any(flow.stay and flow.source for flow in threshold.setting.model.flows)
    if stays or len(threshold.generation.kept) > MOST_INFECTED or threshold.model.state_size > MOST_STATES:
        return result

    def derive() -> None:
        derivation = _Derivation(threshold)
        new, transitions = derivation.matrices(derivation.convert)
        result.named = NamedFormulas(*derivation.shown())
        result.states = derivation.infected
        result.F = new
        result.V = transitions
        result.expression = derivation.radius(new, transitions)
        result.named = result.named._replace(expression=result.expression)
        result.reason = ""

    with contextlib.suppress(TooLarge):
        attempted(derive)
    return result
