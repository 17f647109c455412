"""A model as a Markov jump process in whole people, and the routines that simulating it needs.

A channel is one flow in one stratum. The routine `flow_rates` gives first the sides: the factors of sparse
flows and the weights of reactions' arrivals. Then it gives the rate of every channel that is not sparse.
`drift` and `counted` give what each tally gains with time and with the events just counted, and `move_N` the
number of people that an `at` or `when` line moves.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Grid
from ...dsl.ir.algebra import mul, ordered
from ...dsl.ir.arrays import Ints
from ...dsl.ir.expr import ZERO, Expr, Index, Ref, ref
from ...dsl.ir.model import Flow, Model, Quantity
from ...dsl.lowering import lower_before_events
from ...dsl.lowering.events import lower_events
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, Span
from .statements import Statement
from .stochastic_reactions import gather_reactions
from .stochastic_sparse import Factored, Factoring
from .stochastic_tallies import COUNT, splitter


def _lowered_before_events(setting: Setting) -> Model:
    """Return the model lowered for whole people, or refuse what needs a past."""
    for flow in setting.model.flows:
        if flow.stay and flow.stay.stages is None:
            hint = "'after erlang(20, mean)' is close to it, and works in a stochastic run"
            message = "a stochastic run cannot have a stay of fixed length"
            raise ModelError(message, flow.span, hint, code="unsupported")
    model = lower_before_events(setting.model, setting.stages())
    for delay in model.delays:
        hint = "give the delay a distribution, as in delay(x, gamma(20, mean / 20), 0)"
        message = "a stochastic run cannot have a delay of fixed length that acts on the state"
        raise ModelError(message, delay.span, hint, code="unsupported")
    return model


def _moves_people(model: Model, move: Flow) -> bool:
    return all(model.quantities[end.name].kind == "compartment" for end in (move.source, move.target) if end)


class Scheme:
    """A model's channels, tallies and events in whole people, with the routines that compute them."""

    def __init__(self, setting: Setting) -> None:
        model = _lowered_before_events(setting)
        self.moves = {
            number: event.action
            for number, event in enumerate(model.events)
            if isinstance(event.action, Flow) and _moves_people(model, event.action)
        }
        model = lower_events(model)
        # The moves are drawn, so such a jump is left only to say whether it found too few people.
        jumps = [replace(jump, updates={}) if n in self.moves else jump for n, jump in enumerate(model.jumps)]
        self.model = replace(model, quantities=dict(model.quantities), jumps=tuple(jumps))
        self.routines: dict[str, list[Statement]] = {}
        self._results = 0

        tallies = [tally.name for tally in model.of_kind("tally")]
        gains = {
            flow.target.name: flow for flow in model.flows if flow.target and flow.target.name in tallies
        }
        self._plan_flows([flow for flow in model.flows if not (flow.target and flow.target.name in gains)])
        self._plan_tallies({name: gains[name] for name in tallies})
        if model.noises:
            self.routines["noise_variances"] = [
                self.result(mul(noise.sd, noise.sd), model.indices_of(noise.name), noise.span)
                for noise in model.noises
            ]
        for number, move in self.moves.items():
            moved = ref(model.jumps[number].fires + "#moved", move.indices)
            self.routines[f"move_{number}"] = [self.result(moved, move.indices, move.span)]

    def _declare(self, quantity: Quantity) -> None:
        self.model = replace(self.model, quantities={**self.model.quantities, quantity.name: quantity})

    def result(self, expr: Expr, indices: tuple[Index, ...], span: Span) -> Statement:
        """Return a statement for a routine's result. It goes through a let, which guards overflow."""
        name = f"stochastic#let{self._results}"
        self._results += 1
        self._declare(Quantity("let", name, indices, expr, span))
        return Statement(name + "#out", indices, ref(name, indices))

    def add_input(self, use: Ref, indices: tuple[Index, ...]) -> None:
        """Make room in w for a value that the driver supplies, as for a memory that never changes."""
        inputs = {**self.model.inputs, use.name: tuple(index.dim for index in indices)}
        model = replace(self.model, inputs=inputs)
        itself = ref(use.name, model.indices_of(use.name))
        self.model = replace(model, memories={**model.memories, use.name: itself})

    def _plan_flows(self, flows: list[Flow]) -> None:
        """Sort the flows into reactions, dense and sparse flows, and write the routine `flow_rates`."""
        self.reactions = gather_reactions(flows)
        self.dense = [reaction.event for reaction in self.reactions]
        self.sparse: list[tuple[Flow, Factored]] = []
        factoring = Factoring(Constants(self.model))
        for flow in flows:
            if flow.reaction:
                continue
            factored = factoring.of(flow)
            if factored:
                self.sparse.append((flow, factored))
            else:
                self.dense.append(flow)
        self.flows = [*self.dense, *(flow for flow, _ in self.sparse)]  # in the order of their channels

        self.sides: dict[Expr, Statement] = {}
        for flow, factored in self.sparse:
            for side in (side for term in factored.terms for side in (term.left, term.right)):
                self.sides[side] = self.result(side, ordered(side.free, self.model.dims), flow.span)
        for reaction in self.reactions:
            for _, _, stage, weight in reaction.arrivals:
                if stage:
                    indices = (*ordered(weight.free - {stage}), stage)
                    self.sides[weight] = self.result(weight, indices, reaction.event.span)
        rates = [self.result(flow.rate, flow.indices, flow.span) for flow in self.dense]
        self.routines["flow_rates"] = [*self.sides.values(), *rates]

    def _plan_tallies(self, gains: dict[str, Flow]) -> None:
        """Split each tally's gain into counted events and drift, and write a routine for each."""
        split = splitter(self.model)
        counts = {name: split(gain.rate)[0] for name, gain in gains.items()}
        self.drifts = {name: split(gain.rate)[1] for name, gain in gains.items()}
        read = {name for count in counts.values() for name in count.names}
        for flow in self.model.of_kind("flow"):
            if flow.name + COUNT in read:
                self._declare(replace(flow, kind="tally", name=flow.name + COUNT, expr=ZERO))
        for routine, exprs in (("counted", counts), ("drift", self.drifts)):
            if any(expr is not ZERO for expr in exprs.values()):
                results = (self.result(exprs[name], gain.indices, gain.span) for name, gain in gains.items())
                self.routines[routine] = list(results)

    @property
    def changeable(self) -> list[str]:
        """The params that events set."""
        names = (name for jump in self.model.jumps for name in jump.updates)
        return [name for name in dict.fromkeys(names) if name not in self.model.offsets]

    def cells(self, statements: Iterable[Statement | Flow]) -> int:
        """Return how many numbers these statements or flows have, over all their strata."""
        return sum(math.prod(self.model.extent(statement.indices)) for statement in statements)

    def positions(self, place: Ref, grid: Grid) -> Ints:
        """Return where in the state a reference lies, for each point of the grid."""
        flat = self.model.offsets[place.name].start + grid.flat(place, self.model.shape(place.name))
        return np.broadcast_to(flat, math.prod(grid.shape))

    def places(self, flow: Flow, grid: Grid) -> Ints:
        """Return where in the state each channel's source, target and counter lie, or -1, as (3, channel)."""
        counter = self.model.quantities.get(flow.name + COUNT)
        ends = flow.source, flow.target, counter.ref if counter else None
        table = np.full((3, math.prod(grid.shape)), -1)
        for row, place in zip(table, ends, strict=True):
            if place:
                row[:] = self.positions(place, grid)
        table[:2, table[0] == table[1]] = -1  # to stay where one is competes with no way out
        return table
