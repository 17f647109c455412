"""The structure of a model's Jacobian, and a plan for its sparse LU factors, made once at compile time."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.calculus import partials
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import Expr, Index, Reduce, Ref, walk
from ...dsl.ir.model import Model

# Past these sizes the tables take long to compile, and scipy's sparse solver is the better way.
_MOST_STATES = 5_000
_MOST_ENTRIES = 100_000


class Elimination(NamedTuple):
    """A plan for sparse LU factors. Entries lie row by row, with rows and columns in order of elimination."""

    columns_in_order: list[int]
    row_starts: list[int]  # by rank in that order
    row_ends: list[int]  # by state
    diagonals: list[int]  # by state
    rows: list[int]  # of each entry
    columns: list[int]
    lower: list[int]  # the entries of L, in the order of a forward substitution
    upper: list[int]  # those of U, in the order of a backward one
    seed_starts: list[int]  # where each colour begins in seed_columns
    seed_columns: list[int]
    colour_starts: list[int]  # where each colour begins in colour_entries
    colour_entries: list[int]


def _members(bits: int) -> Iterator[int]:
    """Yield the members of a set of states, which is held as an integer with a bit for each."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def jacobian_pattern(model: Model, constants: Evaluator) -> list[int]:
    """Return for each state the set of states that its rate may depend on, whatever the params."""
    reads = {name: [1 << at for at in range(part.start, part.stop)] for name, part in model.offsets.items()}
    everything = (1 << model.state_size) - 1

    def note(indices: tuple[Index, ...], expr: Expr, place: Ref, target: list[int]) -> None:
        if any(isinstance(node, Reduce) and node.op == "radius" for node in walk(expr)):
            target[:] = [everything] * len(target)
            return
        for use, bound, derivative in partials(expr, reads, frozenset(indices)):
            grid = constants.grid(indices + bound, derivative)
            rows = grid.flat(place, model.shape(place.name)).tolist()
            columns = grid.flat(use, model.shape(use.name)).tolist()
            for row, column in zip(rows, columns, strict=True):
                target[row] |= reads[use.name][column]

    moving = followers(model, model.offsets)
    read = {name for flow in model.flows for name in flow.rate.names}
    for name in definitions(model, read, lambda name: name not in moving):
        let = model.quantities[name]
        elements = [0] * model.size(name)
        note(let.indices, let.expr, let.ref, elements)
        reads[name] = elements
    rates = {name: [0] * model.size(name) for name in model.offsets}
    for flow in model.flows:
        for place in filter(None, (flow.source, flow.target)):
            note(flow.indices, flow.rate, place, rates[place.name])
    return [row for name in model.offsets for row in rates[name]]


def _transposed(pattern: Sequence[int]) -> list[int]:
    columns = [0] * len(pattern)
    for row, bits in enumerate(pattern):
        for column in _members(bits):
            columns[column] |= 1 << row
    return columns


def _markowitz(pattern: Sequence[int]) -> tuple[list[int], list[int]] | None:
    """Return an order of diagonal pivots by Markowitz's rule, and the pattern with its fill.

    It returns None if the factors would have too many entries.
    """
    rows = [bits | 1 << at for at, bits in enumerate(pattern)]
    columns = _transposed(rows)
    left = (1 << len(rows)) - 1
    order: list[int] = []
    entries = 0

    def cost(at: int) -> int:
        return ((rows[at] & left).bit_count() - 1) * ((columns[at] & left).bit_count() - 1)

    queue = sorted((cost(at), at) for at in range(len(rows)))
    while left:
        queued_cost, pivot = heapq.heappop(queue)
        if not left >> pivot & 1 or queued_cost != cost(pivot):
            continue
        order.append(pivot)
        left ^= 1 << pivot
        below = columns[pivot] & left
        right = rows[pivot] & left
        entries += 1 + below.bit_count() + right.bit_count()
        if entries > _MOST_ENTRIES:
            return None
        for row in _members(below):
            rows[row] |= right
        for column in _members(right):
            columns[column] |= below
        for at in _members(below | right):
            heapq.heappush(queue, (cost(at), at))
    return order, rows


def _colours(pattern: Sequence[int]) -> list[list[int]]:
    """Return groups of columns that share no row, by the method of Curtis, Powell and Reid."""
    columns = _transposed(pattern)
    groups: list[list[int]] = []
    taken: list[int] = []
    for column in sorted(range(len(columns)), key=lambda at: -columns[at].bit_count()):
        if not columns[column]:
            break
        colour = next((at for at, rows in enumerate(taken) if not rows & columns[column]), len(groups))
        if colour == len(groups):
            groups.append([])
            taken.append(0)
        groups[colour].append(column)
        taken[colour] |= columns[column]
    return groups


def plan_elimination(model: Model, constants: Evaluator) -> Elimination | None:
    """Return the plan for a model's LU factors, or None if they would be too large.

    `constants` says which entries the sparse tables have.
    """
    if model.state_size > _MOST_STATES:
        return None
    pattern = jacobian_pattern(model, constants)
    pivots = _markowitz(pattern) if sum(row.bit_count() for row in pattern) <= _MOST_ENTRIES else None
    if pivots is None:
        return None
    order, filled = pivots
    rank = {state: at for at, state in enumerate(order)}
    entries = [
        (row, column) for row in order for column in sorted(_members(filled[row]), key=rank.__getitem__)
    ]
    rows, columns = (list(side) for side in zip(*entries, strict=True))
    position = {entry: at for at, entry in enumerate(entries)}
    row_starts = list(accumulate((filled[row].bit_count() for row in order), initial=0))
    by_column = sorted(range(len(entries)), key=lambda at: rank[columns[at]])

    structural = defaultdict(list)
    for at, (row, column) in enumerate(entries):
        if pattern[row] >> column & 1:
            structural[column].append(at)
    colours = _colours(pattern)
    colour_entries = [[at for column in colour for at in structural[column]] for colour in colours]
    return Elimination(
        columns_in_order=order,
        row_starts=row_starts,
        row_ends=[row_starts[rank[state] + 1] for state in range(len(order))],
        diagonals=[position[state, state] for state in range(len(order))],
        rows=rows,
        columns=columns,
        lower=[at for at in by_column if rank[columns[at]] < rank[rows[at]]],
        upper=[at for at in reversed(by_column) if rank[columns[at]] > rank[rows[at]]],
        seed_starts=list(accumulate(map(len, colours), initial=0)),
        seed_columns=[column for colour in colours for column in colour],
        colour_starts=list(accumulate(map(len, colour_entries), initial=0)),
        colour_entries=[at for colour in colour_entries for at in colour],
    )
