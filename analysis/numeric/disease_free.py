"""The disease-free state, with time frozen at the start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.algebra import add, call, div, mul, total, where
from ...dsl.ir.arrays import Floats
from ...dsl.ir.expr import ONE, ZERO, Expr
from ...dsl.ir.model import Flow, Model
from ...dsl.ir.strata import overlay
from ...grammar.errors import ModelError
from .background import Background
from .infection import Infection
from .tolerances import NEGLIGIBLE

# "given" by the model; the "start" with the infection undone; the same, "unsettled" as it reaches no
# equilibrium; the "equilibrium" that it reaches; the stable "shares" of a population that grows or shrinks;
# the mean of a periodic "orbit" under forcing; or that of a limit "cycle" of its own.
Origin = Literal["given", "start", "unsettled", "equilibrium", "shares", "orbit", "cycle"]


class DiseaseFree(NamedTuple):
    """The state with nobody infected, and how it was found."""

    y: Floats
    origin: Origin
    flows: Sequence[Flow] = ()  # those under which it settled
    filling: Sequence[str] = ()  # where it is unsettled, what gains people beside the susceptible
    left_out: Sequence[Flow] = ()  # one-way flows between strata, which would go on changing it
    growth: float | None = None  # that of a population with no steady size, if all have the same


def uninfected_sizes(model: Model, infection: Infection) -> dict[str, Expr]:
    """Return formulas for the starting state, with all who were ever infected susceptible again.

    In these expressions, a compartment's name stands for its starting size.
    """
    sizes: dict[str, Expr] = {q.name: ZERO if q.name in infection.absent else q.ref for q in model.states}
    for name, home_name in infection.homes.items():
        away = model.quantities[name]
        home = model.quantities[home_name]
        people = total([index for index in away.indices if index not in home.indices], away.ref)
        unknown = [index for index in home.indices if index not in away.indices]
        if unknown:
            alike = total(unknown, home.ref)
            share = where(call(">", alike, ZERO), div(home.ref, alike), div(ONE, total(unknown, ONE)))
            people = mul(people, share)
        sizes[home_name] = add(sizes[home_name], people)
    for change, _ in model.disease_free:
        name = change.target.name
        sizes[name] = overlay([change], model.indices_of(name), sizes[name], model.dims)
    return sizes


@np.errstate(all="ignore")
def uninfected_start(model: Model, infection: Infection, values: Evaluator) -> Floats:
    """Return the values of `uninfected_sizes`, as (state, run)."""
    sizes = uninfected_sizes(model, infection)
    parts = [values.over(sizes[state.name], state.indices) for state in model.states]
    runs = max(part.shape[-1] for part in parts)
    flat = [part.reshape(-1, part.shape[-1]) for part in parts]
    y = np.concatenate([np.broadcast_to(part, (len(part), runs)) for part in flat])
    for change, span in model.disease_free:
        if change.target.name in infection.infected and y[model.offsets[change.target.name]].any():
            message = "an infected compartment must be empty in the disease-free state"
            raise ModelError(message, span, "remove this line", code="threshold")
    return y


def _settled(background: Background, infection: Infection) -> DiseaseFree:
    """Return the state that the background flows lead to, or their start if they never settle."""
    model = background.model
    y = background.start
    if not background.flows:
        return DiseaseFree(y, "start")
    equilibrium = background.equilibrium()
    if equilibrium is not None:
        return DiseaseFree(equilibrium, "equilibrium", background.flows)
    growth = None
    if stable := background.stable_shares():
        shares, growths = stable
        if np.ptp(growths) <= NEGLIGIBLE * np.abs(growths).max():
            growth = float(growths[0])
        if not np.allclose(shares, y, rtol=NEGLIGIBLE, atol=1e-12 * y.sum()):
            return DiseaseFree(shares, "shares", background.flows, growth=growth)
    rates = Linearisation(model, background.values, model.clock.start, y, background.flows).rates()
    others = [q.name for q in model.of_kind("compartment") if q.name not in infection.homes.values()]
    filling = [name for name in others if rates[model.offsets[name]].sum() > 0]
    return DiseaseFree(y, "unsettled", filling=filling, growth=growth)


@np.errstate(all="ignore")
def disease_free(
    model: Model, infection: Infection, values: Evaluator, *, settle: bool = True
) -> DiseaseFree:
    """Return the state that the model reaches without infection, or unless `settle` its start."""
    y = uninfected_start(model, infection, values)[:, 0]
    if model.disease_free:
        return DiseaseFree(y, "given")
    state = DiseaseFree(y, "start")
    if settle:
        background = Background(model, infection, values, y)
        state = _settled(background, infection)
        there = Linearisation(model, values, model.clock.start, state.y, background.left_out)
        if np.abs(there.rates()).sum() > 1e-12 * state.y.sum():
            state = state._replace(
                left_out=[flow for flow in background.left_out if there.rates([flow]).any()]
            )
    if infection.homes and not state.y.any():
        home = min(infection.homes.values())
        raise ModelError(
            "nobody is there in the disease-free state, so R0 is not defined",
            model.quantities[home].span,
            f"give its size with 'init {home} = ...' or 'disease_free {home} = ...'",
            code="threshold",
        )
    return state
