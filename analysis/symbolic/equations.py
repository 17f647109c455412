"""A model's system of equations, its flows and its Jacobian, in sympy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import sympy as sp

from ...dsl.ir.algebra import mul, replacing
from ...dsl.ir.dependencies import names_in, sources
from ...dsl.ir.expr import ZERO, Call, Expr, Ref
from ...dsl.ir.model import Flow, Model, Quantity, hidden
from ...dsl.ir.pairing import pair_flows
from ...dsl.ir.rewriting import map_expressions
from ...dsl.ir.strata import net_flows
from ...dsl.lowering.stages import lower_stages
from ...dsl.lowering.stays import lower_stays
from ...dsl.setting import Setting
from ...grammar.errors import RunError
from .budget import STEPS, TooLarge, bounded
from .formulas import unused_name
from .symbols import Symbolic, shown_name

_UNROLLED_STATES = 200
_T = TypeVar("_T")


class System(NamedTuple):
    """For showing: pairs of a left and a right side, with indices, sums and the modeler's lets kept."""

    rates: list[tuple[Any, Any]]
    lets: list[tuple[Any, Any]]
    step: float | None  # in discrete time


class ShownFlow(NamedTuple):
    source: Any  # None for an arrival
    target: Any  # None for a departure
    rate: Any
    per_person: bool
    line: int


def _in_stages(setting: Setting) -> Model:
    """Return the model with the stages of its stays written out, but `delay` and `cumulative` kept."""
    return lower_stages(lower_stays(setting.model, steady=False), setting.stages())


def _as_written(checked: Model) -> Model:
    """Each stay's flow is a let, such as E_to_I: written out, its stages or delays cannot be read."""
    model = lower_stays(checked, steady=False)
    quantities = dict(model.quantities)
    names: dict[str, str] = {}
    for flow in checked.flows:
        if flow.stay and flow.source:
            stay = flow.stay
            if stay.stages is not None:
                rate = mul(stay.share, Call("erlang", (flow.source, stay.stages, stay.duration)))
                quantities[stay.outflow] = Quantity("let", stay.outflow, flow.indices, rate, flow.span)
            own = quantities.get(flow.name)
            if own and own.expr is flow.rate and own.indices == flow.indices and isinstance(own.expr, Ref):
                names[stay.outflow] = flow.name
                del quantities[flow.name]
            else:
                stem = (
                    f"{flow.source.name}_to_{flow.target.name}" if flow.target else f"{flow.source.name}_out"
                )
                names[stay.outflow] = unused_name(stem, {*model.quantities, *names.values()})
    renamed = replacing(lambda use: Ref(names.get(use.name, use.name), use.subs))
    each = [replace(q, name=names.get(q.name, q.name)) for q in quantities.values()]
    return map_expressions(replace(model, quantities={quantity.name: quantity for quantity in each}), renamed)


def _or_refuse(work: Callable[[], _T], what: str) -> _T:
    """Return the result of some algebra, or raise RunError to say that `what` is too large."""
    try:
        return bounded(work, 6 * STEPS)
    except TooLarge as why:
        hint = "the model still runs, and R0 still has a value"
        raise RunError(f"{what} cannot be written out: {why}", hint=hint, code="limit") from None


def _lets(model: Model, convert: Symbolic, roots: list[Expr]) -> list[tuple[Any, Any]]:
    lets = {q.name: q for q in model.of_kind("let", "flow", "output")}
    used = sources(model, names_in(roots))
    shown = [let for let in lets.values() if let.name in used and not hidden(let.name)]
    return [(convert(let.ref), convert.briefly(let.expr)) for let in shown]


def system(setting: Setting) -> System:
    model = _as_written(setting.model)
    nets = net_flows(model, model.flows)
    convert = Symbolic(model, indexed=True, inline=lambda _: False)

    def work() -> System:
        rates = [(convert(state.ref), convert.briefly(nets.get(state.name, ZERO))) for state in model.states]
        step = model.clock.every if model.clock.discrete else None
        return System(rates, _lets(model, convert, list(nets.values())), step)

    return _or_refuse(work, "the equations")


def flows(setting: Setting) -> tuple[list[ShownFlow], list[tuple[Any, Any]]]:
    """The flows, with separate gains and losses paired, and the lets that they use."""
    model = _as_written(pair_flows(setting.model))
    convert = Symbolic(model, indexed=True, inline=lambda _: False)

    def rate_of(flow: Flow) -> Expr:
        return flow.per_person or flow.rate

    def shown(flow: Flow) -> ShownFlow:
        source, target = (end and convert(end) for end in (flow.source, flow.target))
        return ShownFlow(
            source, target, convert.briefly(rate_of(flow)), bool(flow.per_person), flow.span.line
        )

    def work() -> tuple[list[ShownFlow], list[tuple[Any, Any]]]:
        return list(map(shown, model.flows)), _lets(model, convert, list(map(rate_of, model.flows)))

    return _or_refuse(work, "the flows")


def _unrolled(model: Model) -> dict[Any, Any]:
    """Return the net rate of each element of the state, by its symbol."""
    if model.state_size > _UNROLLED_STATES:
        raise TooLarge(
            f"the model has {model.state_size:,} states, and {_UNROLLED_STATES} is the most that are unrolled"
        )
    convert = Symbolic(model)
    states = convert.state_symbols()
    return dict(zip(states, convert.net_rates(model.flows, states), strict=True))


def equations(setting: Setting, unrolled: bool) -> dict[str, Any]:
    """Return each compartment's net rate with lets written out, or if `unrolled` each stratum's."""
    model = _in_stages(setting)
    if unrolled:
        rates = _or_refuse(lambda: _unrolled(model), "the equations")
        return {symbol.name: rate for symbol, rate in rates.items()}
    nets = net_flows(model, model.flows)
    convert = Symbolic(model, indexed=True)
    return _or_refuse(
        lambda: {shown_name(state.name): convert(nets.get(state.name, ZERO)) for state in model.states},
        "the equations",
    )


def jacobian(setting: Setting) -> tuple[list[Any], Any]:
    """Return the states, and the derivatives of their rates. What is delayed or accumulated is held fixed."""

    def work() -> tuple[list[Any], Any]:
        rates = _unrolled(_in_stages(setting))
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

    return _or_refuse(work, "the Jacobian")
