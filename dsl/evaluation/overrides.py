"""A value that replaces a param's own for one run."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..ir.arrays import Value
from ..ir.model import Model

# A param that follows one which events change is held as these two; see lowering/events.py.
GIVEN = "#given"
PINNED = "#pinned"
Selection = tuple[int | slice, ...]


class Override(NamedTuple):
    """`value` for the selected part of a param or of a compartment's starting size; () selects all."""

    name: str
    selection: Selection
    value: Value
    file: Path | None = None


def selected_dims(model: Model, name: str, selection: Selection) -> list[str]:
    dims = model.dims_of(name)
    return [
        dim
        for dim, part in zip(dims, selection or (slice(None),) * len(dims), strict=True)
        if isinstance(part, slice)
    ]


def selected_shape(model: Model, name: str, selection: Selection) -> tuple[int, ...]:
    return tuple(len(model.dims[dim]) for dim in selected_dims(model, name, selection))


def selected_positions(model: Model, name: str, selection: Selection) -> list[int]:
    """Return where the selected elements are in storage."""
    positions: list[int] = np.ravel(
        np.arange(model.size(name)).reshape(model.shape(name))[selection]
    ).tolist()
    return positions


def specificity(override: Override) -> int:
    """Return how many subscripts are fixed. Sorted by this, an element comes after its row and its whole."""
    return sum(not isinstance(part, slice) for part in override.selection)


def covers(outer: Selection, inner: Selection) -> bool:
    """Return whether one part of a param holds all of another."""
    if not inner:
        return all(isinstance(part, slice) for part in outer)
    return all(isinstance(part, slice) or part == other for part, other in zip(outer, inner, strict=False))
