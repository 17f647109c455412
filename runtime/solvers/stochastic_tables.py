"""Where each channel of a stochastic run takes people from and to, as arrays for the compiled module."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ...codegen.program.program import Program
from ...codegen.program.stochastic_reactions import Reaction
from ...codegen.program.stochastic_scheme import Scheme
from ...dsl.evaluation.evaluate import Evaluator, Grid
from ...dsl.ir.algebra import add
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.expr import Expr, Index, Ref, Sub, ref
from ...dsl.ir.model import Flow


class Infection(NamedTuple):
    compartments: Collection[str]
    ends: Collection[tuple[str | None, str | None]]  # the source and target of each flow that makes cases


class Tables(NamedTuple):
    """The arrays that tell the compiled module about a model's channels.

    A table of channels holds five rows end to end, and an index. The rows are each channel's source, target
    and counter in the state (or -1), the new cases of each event, and the channels in the order of their
    sources. The index says where each source begins in that order.
    """

    flows: Ints
    moves: dict[int, Ints]  # by the number of their jump
    flow_edges: Ints  # where each flow's channels begin
    infected: Ints  # 1 for each such state
    terms: Ints  # (term, 3): a sparse channel, and the two sides that a weight multiplies
    weights: Floats  # (run, term), with one row if runs agree
    parts: Ints  # (part, 4) of the reactions' channels, as `Part` in stochastic.c.j2
    first_part: Ints  # where each of those channels' parts begin
    changeable: Ints  # where in p the params that events set lie

    def channel(self, number: int) -> tuple[int, int]:
        """Return the number of a channel's flow, and its source in the state, or else its target."""
        flow = int(np.searchsorted(self.flow_edges, number, "right")) - 1
        source, target = self.flows[[number, self.flow_edges[-1] + number]].tolist()
        if source < 0 and number + 1 < len(self.first_part):
            return flow, int(self.parts[self.first_part[number], 0])
        return flow, target if source < 0 else source


def ends(flow: Flow) -> tuple[str | None, str | None]:
    return flow.source.name if flow.source else None, flow.target.name if flow.target else None


def _channels(scheme: Scheme, flows: Sequence[Flow], grids: Sequence[Grid], cases: Sequence[int]) -> Ints:
    """Return the table of these flows' channels, as `Tables` describes it."""
    model = scheme.model
    rows = [np.empty((4, 0), dtype=np.int64)]
    for flow, grid, new_cases in zip(flows, grids, cases, strict=True):
        places = scheme.places(flow, grid)
        rows.append(np.concatenate([places, np.full_like(places[:1], new_cases)]))
    table = np.concatenate(rows, axis=1)
    order = np.argsort(table[0], kind="stable")
    size = sum(model.size(compartment.name) for compartment in model.of_kind("compartment"))
    return np.concatenate([table.ravel(), order, np.searchsorted(table[0, order], np.arange(size + 1))])


def _at_first(use: Ref, stage: Index | None) -> Ref:
    return Ref(use.name, tuple(Sub(None) if stage and sub.base is stage else sub for sub in use.subs))


def _side(scheme: Scheme, program: Program, expr: Expr, grid: Grid, stage: Index | None = None) -> Ints:
    """Return where among the sides an expression lies, for each point of the grid."""
    statement = scheme.sides[expr]
    use = _at_first(ref(statement.name, statement.indices), stage)
    return program.slots[use.name].offset + grid.flat(use, scheme.model.extent(statement.indices))


def _parts(scheme: Scheme, program: Program, reaction: Reaction, grid: Grid) -> list[list[list[int]]]:
    """Return what each of a reaction's channels takes and adds."""
    channels: list[list[list[int]]] = [[] for _ in range(math.prod(grid.shape))]
    for source, people in reaction.takes.items():
        for parts, state in zip(channels, scheme.positions(source, grid).tolist(), strict=True):
            same = [part for part in parts if part[0] == state]  # as A[i] and A[j] where i is j
            if same:
                same[0][1] -= people
            else:
                parts.append([state, -people, 1, 0])
    for target, people, stage, weight in reaction.arrivals:
        states = scheme.positions(_at_first(target, stage), grid).tolist()
        stages = len(scheme.model.dims[stage.dim]) if stage else 1
        weights = np.broadcast_to(_side(scheme, program, weight, grid, stage) if stage else 0, len(states))
        for parts, state, first_weight in zip(channels, states, weights.tolist(), strict=True):
            parts.append([state, people, stages, first_weight])
    return channels


def _sparse_terms(
    scheme: Scheme, program: Program, evaluator: Evaluator, grids: Sequence[Grid], edges: Ints
) -> tuple[Ints, Floats]:
    """Return the arrays `terms` and `weights` of the flows over sparse tables."""
    terms = [np.empty((0, 3), dtype=np.int64)]
    weights = [np.empty((0, 1))]
    for at, (_, factored) in enumerate(scheme.sparse, len(scheme.dense)):
        channels = np.arange(edges[at], edges[at + 1])
        for weight, left, right in factored.terms:
            sides = [_side(scheme, program, side, grids[at]) for side in (left, right)]
            terms.append(np.column_stack([channels, *sides]))
            values = evaluator.on(weight, grids[at])
            weights.append(values.reshape(len(channels), values.shape[-1]))
    runs = max(weight.shape[1] for weight in weights)
    by_term = np.concatenate([np.broadcast_to(weight, (len(weight), runs)) for weight in weights])
    return np.concatenate(terms), np.ascontiguousarray(by_term.T)


@np.errstate(all="ignore")
def tables(scheme: Scheme, program: Program, evaluator: Evaluator, infection: Infection) -> Tables:
    """Return the tables of a model's channels under these params."""
    model = program.model
    grids = [evaluator.grid(flow.indices) for flow in scheme.dense]
    grids += [evaluator.grid(flow.indices, add(*factored.tables)) for flow, factored in scheme.sparse]
    edges = np.cumsum([0, *(math.prod(grid.shape) for grid in grids)])
    terms, weights = _sparse_terms(scheme, program, evaluator, grids, edges)

    groups = [reaction.flows for reaction in scheme.reactions]
    groups += [[flow] for flow in scheme.flows[len(groups) :]]
    cases = [sum(int(flow.count) for flow in group if ends(flow) in infection.ends) for group in groups]
    infected = np.zeros(model.state_size, dtype=np.int64)
    for name in infection.compartments:
        infected[model.offsets[name]] = 1

    reactions = zip(scheme.reactions, grids, strict=False)
    parts = [channel for reaction, grid in reactions for channel in _parts(scheme, program, reaction, grid)]
    spans = map(program.span, scheme.changeable)
    return Tables(
        flows=_channels(scheme, scheme.flows, grids, cases),
        moves={
            number: _channels(scheme, [move], [evaluator.grid(move.indices)], [0])
            for number, move in scheme.moves.items()
        },
        flow_edges=edges,
        infected=infected,
        terms=terms,
        weights=weights,
        parts=np.array([part for channel in parts for part in channel], dtype=np.int64),
        first_part=np.cumsum([0, *map(len, parts)]),
        changeable=np.array(
            [slot for span in spans for slot in range(span.start, span.stop)], dtype=np.int64
        ),
    )
