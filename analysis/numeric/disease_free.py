"""The disease-free state, with time frozen at the start."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.algebra import add, call, div, mul, total, where
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.expr import ONE, ZERO, Expr
from ...dsl.ir.model import Flow, Model
from ...dsl.ir.strata import overlay
from ...grammar.errors import ModelError
from .infection import Infection, source_of, target_of
from .settling import Settling
from .states import active_moves, graph_of, influential, positions

# "given" by the model; the "start" with the infection undone; the same, "unsettled" as it reaches no
# equilibrium; the "equilibrium" that it reaches; the stable "shares" of a population that grows or shrinks;
# the mean of a periodic "orbit" under forcing; or that of a limit "cycle" of its own.
Origin = Literal["given", "start", "unsettled", "equilibrium", "shares", "orbit", "cycle"]


class DiseaseFree(NamedTuple):
    y: Floats
    origin: Origin
    flows: Sequence[Flow] = ()  # those under which it settled
    filling: Sequence[str] = ()  # where it is unsettled, what gains people beside the susceptible
    left_out: Sequence[Flow] = ()  # one-way flows between strata, which would go on changing it
    growth: float | None = None  # that of a population with no steady size, if all have the same


class Background(NamedTuple):
    """What goes on with nobody infected."""

    names: list[str]  # the compartments that matter
    flows: list[Flow]
    left_out: list[Flow]
    held: list[Ints]  # of several susceptible compartments, those that start with people must keep some

    def settling(
        self, model: Model, values: Evaluator, y: Floats, times: Sequence[float] | Floats = ()
    ) -> Settling:
        return Settling(model, values, self.flows, self.names, y, self.held, times)


def uninfected_sizes(model: Model, infection: Infection) -> dict[str, Expr]:
    """The starting state with the infection undone. In these expressions a compartment means its start."""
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
    """The same in numbers: (state, run)."""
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


def background(
    model: Model,
    infection: Infection,
    values: Evaluator,
    y: Floats,
    pulses: Sequence[Flow] = (),
    times: Sequence[float] = (),
) -> Background:
    """In a closed population, moves between strata count only where there is a way back.

    Under forcing, `pulses` are the moves of events, and `times` a sample of the period.
    """
    names = [name for name in influential(model, pulses) if name not in infection.absent]
    homes = sorted(set(infection.homes.values()))
    held = [positions(model, [name]) for name in homes if y[model.offsets[name]].any() and name in names]
    ends = {flow: {source_of(flow), target_of(flow)} for flow in (*model.flows, *pulses)}
    flows = [
        flow
        for flow, both in ends.items()
        if both.isdisjoint(infection.absent) and not both.isdisjoint(names)
    ]
    times = times or [model.clock.start]
    vital = [flow for flow in flows if not ends[flow] <= set(names)]
    for t in times:
        there = Linearisation(model, values, t, y, vital)
        if any(there.rates([flow]).any() for flow in vital):
            return Background(names, flows, [], held)
    one_way = [flow for flow in flows if len(ends[flow]) == 1]
    if one_way:
        filled = y.copy()
        filled[positions(model, names)] += 1e-3 * max(y.sum(), 1.0) / len(y)
        evaluators = [Linearisation(model, values, t, filled, flows).evaluator for t in times]
        moves = {flow: [active_moves(model, there, flow) for there in evaluators] for flow in flows}
        graph = graph_of([sample for samples in moves.values() for sample in samples], model.state_size)
        circuits = connected_components(graph, connection="strong")[1]
        one_way = [
            flow
            for flow in one_way
            if not any(((circuits[a] == circuits[b]) & (a != b)).any() for a, b in moves[flow])
        ]
    return Background(names, [flow for flow in flows if flow not in one_way], one_way, held)


def _settled(
    model: Model, infection: Infection, values: Evaluator, y: Floats, going_on: Background
) -> DiseaseFree:
    if not going_on.flows:
        return DiseaseFree(y, "start")
    settling = going_on.settling(model, values, y)
    equilibrium = settling.equilibrium()
    if equilibrium is not None:
        return DiseaseFree(equilibrium, "equilibrium", going_on.flows)
    shares = settling.shares()
    growth = None
    if shares is not None:
        if np.ptp(shares.growth) <= 1e-9 * np.abs(shares.growth).max():
            growth = float(shares.growth[0])
        if not np.allclose(shares.y, y, rtol=1e-9, atol=1e-12 * y.sum()):
            return DiseaseFree(shares.y, "shares", going_on.flows, growth=growth)
    rates = Linearisation(model, values, model.clock.start, y, going_on.flows).rates()
    others = [q.name for q in model.of_kind("compartment") if q.name not in infection.homes.values()]
    filling = [name for name in others if rates[model.offsets[name]].sum() > 0]
    return DiseaseFree(y, "unsettled", filling=filling, growth=growth)


@np.errstate(all="ignore")
def disease_free(
    model: Model, infection: Infection, values: Evaluator, *, settle: bool = True
) -> DiseaseFree:
    y = uninfected_start(model, infection, values)[:, 0]
    if model.disease_free:
        return DiseaseFree(y, "given")
    state = DiseaseFree(y, "start")
    if settle:
        going_on = background(model, infection, values, y)
        state = _settled(model, infection, values, y, going_on)
        there = Linearisation(model, values, model.clock.start, state.y, going_on.left_out)
        if np.abs(there.rates()).sum() > 1e-12 * state.y.sum():
            state = state._replace(left_out=[flow for flow in going_on.left_out if there.rates([flow]).any()])
    if infection.homes and not state.y.any():
        home = min(infection.homes.values())
        raise ModelError(
            "nobody is there in the disease-free state, so R0 is not defined",
            model.quantities[home].span,
            f"give its size with 'init {home} = ...' or 'disease_free {home} = ...'",
            code="threshold",
        )
    return state
