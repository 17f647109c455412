"""A data file as the value of a param."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...grammar import limits
from ...grammar.errors import DataError
from .. import tables
from ..ir.arrays import Sparse, Value
from ..ir.model import FileSource
from ..ir.strata import Dims
from ..tables.regroup import read_regrouped


def read_values(path: Path, over: Sequence[str], dims: Dims, source: FileSource) -> Value:
    """Read a file as a value over these dimensions.

    With the function "any", the file's own form says whether it is a grid or has one row for each stratum.
    """
    axes = [tables.Axis(dim, dims[dim]) for dim in over]
    shape = tuple(len(axis.labels) for axis in axes)
    sparse = source.default == 0 and len(shape) == 2
    if not sparse and math.prod(shape) > limits.ARRAY_CELLS:
        raise DataError(f"{path}: the table would pass the limit of {limits.ARRAY_CELLS:,} cells")
    if source.regroup is not None:
        regrouped = read_regrouped(
            path, source.column, axes, source.by, source.options, how=source.regroup, weights=source.weights
        )
        return regrouped[..., None]
    if source.function == "any":
        cells = tables.read_any(path, axes, source.options, source.column)
    elif source.function == "matrix":
        return tables.read_matrix(path, axes, source.options)[..., None]
    else:
        cells = tables.read_strata(
            path, source.column, axes, source.by, source.default is None, source.options
        )
    keys = np.ravel_multi_index(tuple(cells.positions.T), shape)
    if sparse:
        order = np.argsort(keys)
        return Sparse((shape[0], shape[1]), keys[order], cells.values[order, None])
    values = np.full(math.prod(shape), source.default or 0.0)
    values[keys] = cells.values
    return values.reshape(*shape, 1)


def read_replacement(
    path: Path, over: Sequence[str], dims: Dims, source: FileSource | None, name: str
) -> Value:
    """Read a file in place of a param's own: in the same way, or by its form if its columns differ."""
    try:
        return read_values(path, over, dims, source or FileSource("any", name))
    except DataError as error:
        if source and (source.function == "matrix" or "has no column" in error.diagnostics[0].message):
            # Where `by` gave the direction, the order of other columns must not decide it instead.
            as_grid = source.function == "table" and len(set(over)) < len(over)
            with suppress(DataError):
                return read_values(
                    path, over, dims, FileSource("matrix" if as_grid else "any", options=source.options)
                )
        raise
