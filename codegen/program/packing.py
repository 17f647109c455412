"""The values of params as the flat arrays that a program reads."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats, Ints, Sparse, dense, stored
from .program import Program


class Packed(NamedTuple):
    """The array `p` of the first run, and how the others differ: `p[slots] = values[run]`.

    For sparse table n, `index[3 * n :]` says where its row starts and its columns lie in `index`, and where
    its values lie in p.
    """

    p: Floats
    index: Ints  # type: ignore[assignment]
    slots: Ints
    values: Floats  # (run, slot)

    def of_run(self, run: int) -> Floats:
        p = self.p.copy()
        p[self.slots] = self.values[run % len(self.values)]
        return p


def pack(program: Program, evaluator: Evaluator) -> Packed:
    """Return the evaluated params, constants and starting state, laid out as the program reads them."""
    values = evaluator.values
    homes = {state.name: state.name + "#first" for state in program.model.states}
    homes |= {name: name for name in program.given}
    # Each piece is an offset in p, and its values as (element, run).
    pieces = [(program.slots[home].offset, stored(dense(values[name]))) for name, home in homes.items()]
    size = program.sizes["p"]
    header: list[int] = []
    structure: list[Ints] = []
    for name in program.sparse:
        value = values[name]
        table = value if isinstance(value, Sparse) else Sparse.of(value)
        rows, columns = np.divmod(table.keys, table.size[1])
        start = 3 * len(program.sparse) + sum(map(len, structure))
        header += [start, start + table.size[0] + 1, size]
        structure += [np.searchsorted(rows, np.arange(table.size[0] + 1)), columns]
        pieces.append((size, table.values))
        size += len(columns)
    p = np.zeros(size)
    for offset, piece in pieces:
        p[offset : offset + len(piece)] = piece[:, 0]
    differing = [(offset, piece) for offset, piece in pieces if piece.shape[1] > 1]
    slots = [np.arange(offset, offset + len(piece)) for offset, piece in differing]
    by_run = np.concatenate([piece for _, piece in differing]).T if differing else np.empty((1, 0))
    none = np.empty(0, dtype=np.int64)
    return Packed(
        p=p,
        index=np.concatenate([np.array(header, dtype=np.int64), *structure, none]),
        slots=np.concatenate([*slots, none]),
        values=np.ascontiguousarray(by_run),
    )
