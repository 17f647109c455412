"""The values of quantities. The last axis of each counts runs, and has length 1 where all runs agree."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]


class Sparse(NamedTuple):
    """A matrix that is 0 outside `keys`, which are row * columns + column in rising order."""

    size: tuple[int, int]
    keys: Ints
    values: Floats  # (key, run)

    @staticmethod
    def of(dense: Floats) -> Sparse:
        flat = dense.reshape(-1, dense.shape[-1])
        keys = np.flatnonzero(flat.any(axis=1))
        return Sparse((dense.shape[0], dense.shape[1]), keys, flat[keys])

    def at(self, rows: Ints, columns: Ints) -> Floats:
        """Return the entries at these rows and columns, with a last axis for the runs."""
        wanted = rows * self.size[1] + columns
        if not len(self.keys):
            return np.zeros((*wanted.shape, 1))
        nearest = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where((self.keys[nearest] == wanted)[..., None], self.values[nearest], 0.0)


Value: TypeAlias = Floats | Sparse


def stored(value: Value) -> Floats:
    """Return the numbers that a value holds, as (element, run). A sparse one omits its zeros."""
    return value.values if isinstance(value, Sparse) else value.reshape(-1, value.shape[-1])


def dense(value: Value) -> Floats:
    if not isinstance(value, Sparse):
        return value
    result = np.zeros((value.size[0] * value.size[1], value.values.shape[1]))
    result[value.keys] = value.values
    return result.reshape(*value.size, -1)
