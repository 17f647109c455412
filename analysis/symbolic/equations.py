"""A model's equations and its Jacobian in sympy, with lets written out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import sympy as sp

from ...dsl.ir.expr import ZERO
from ...dsl.ir.model import Model, shown_name
from ...dsl.ir.strata import net_flows
from ...dsl.lowering.stages import lower_stages
from ...dsl.lowering.stays import lower_stays
from ...dsl.setting import Setting
from ...grammar.errors import RunError
from .budget import STEPS, TooLarge, bounded
from .symbols import Symbolic

UNROLLED_STATES = 200
_T = TypeVar("_T")


def in_stages(setting: Setting) -> Model:
    """Return the model with the stages of its stays written out, but `delay` and `cumulative` kept."""
    return lower_stages(lower_stays(setting.model, steady=False), setting.stages())


def or_refuse(work: Callable[[], _T], what: str) -> _T:
    """Return the result of some algebra, or raise RunError to say that `what` is too large."""
    try:
        return bounded(work, 6 * STEPS)
    except TooLarge as why:
        hint = "the model still runs, and R0 still has a value"
        raise RunError(f"{what} cannot be written out: {why}", hint=hint, code="limit") from None


def _unrolled(model: Model) -> dict[Any, Any]:
    """Return the net rate of each element of the state, by its symbol."""
    if model.state_size > UNROLLED_STATES:
        raise TooLarge(
            f"the model has {model.state_size:,} states, and {UNROLLED_STATES} is the most that are unrolled"
        )
    convert = Symbolic(model)
    states = convert.state_symbols()
    return dict(zip(states, convert.net_rates(model.flows, states), strict=True))


def equations(setting: Setting, unrolled: bool) -> dict[str, Any]:
    """Return each compartment's net rate with lets written out, or if `unrolled` each stratum's."""
    model = in_stages(setting)
    if unrolled:
        rates = or_refuse(lambda: _unrolled(model), "the equations")
        return {symbol.name: rate for symbol, rate in rates.items()}
    nets = net_flows(model, model.flows)
    convert = Symbolic(model, indexed=True)
    return or_refuse(
        lambda: {shown_name(state.name): convert(nets.get(state.name, ZERO)) for state in model.states},
        "the equations",
    )


def jacobian(setting: Setting) -> tuple[list[Any], Any]:
    """Return the states, and the derivatives of their rates. What is delayed or accumulated is held fixed."""

    def work() -> tuple[list[Any], Any]:
        rates = _unrolled(in_stages(setting))
        column = sp.Matrix(list(rates.values()))
        past = {call: sp.Dummy(real=True) for call in column.atoms(sp.core.function.AppliedUndef)}
        # Only for real symbols does sympy know the derivative of abs, and floor has none but 0.
        real = {symbol: sp.Dummy(symbol.name, real=True) for symbol in column.free_symbols | set(rates)}
        flat = {call: sp.Dummy(real=True) for call in column.atoms(sp.floor, sp.ceiling)}
        column = column.xreplace(past | flat).replace(
            sp.Mod, lambda a, b: a - b * flat.setdefault(sp.floor(a / b), sp.Dummy(real=True))
        )
        matrix = column.xreplace(real).jacobian([real[state] for state in rates])
        back = {dummy: original for original, dummy in (past | flat | real).items()}
        return list(rates), matrix.xreplace(back).xreplace(back)

    return or_refuse(work, "the Jacobian")
