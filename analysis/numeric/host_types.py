"""The type reproduction number (Roberts and Heesterbeek), and how a name picks out infected states."""

from __future__ import annotations

import numpy as np

from ...dsl.ir.model import Model
from ...grammar.errors import ModelError, listing, suggest
from .states import Mask, reached, written_dims, written_name
from .threshold import Threshold


def named_states(model: Model, infected: tuple[str, ...], key: str) -> Mask:
    """Mark the infected states of a compartment (`I`), a stratum (`child`) or both (`I["child"]`)."""
    whole, bracket, inside = key.partition("[")
    names = {written_name(name): name for name in infected}
    labels = inside.removesuffix("]") if bracket else "" if key in names else key
    compartment = whole.strip() if bracket or key in names else ""
    known = {label for name in infected for dim in written_dims(model, name) for label in model.dims[dim]}
    wanted = (
        [labels] if labels in known else [part.strip().strip("\"'") for part in labels.split(",") if part]
    )
    marks = np.zeros(model.state_size, dtype=bool)
    for written, name in names.items():
        if compartment in ("", written):
            chosen = np.ones(model.shape(name), dtype=bool)
            dims = dict(enumerate(written_dims(model, name)))
            for label in wanted:
                axis = next((axis for axis, dim in dims.items() if label in model.dims[dim]), None)
                if axis is None:
                    chosen[...] = False
                else:
                    np.moveaxis(chosen, axis, -1)[..., np.array(model.dims[dims.pop(axis)]) != label] = False
            marks[model.offsets[name]] = chosen.ravel()
    if not marks.any() or not key:
        choices = [*names, *sorted(known)]
        hint = suggest(key, choices, f"choose from {listing(choices)}")
        raise ModelError(
            f"'{key}' is no infected compartment, and no stratum of one", hint=hint, code="unknown-name"
        )
    return marks


def type_number(threshold: Threshold, key: str) -> float:
    """Return the cases of a type that one of them causes, by every chain through the other types.

    A case's type is where it begins. So a later stage, such as I after E, stands for the cases that reach it.
    """
    named_states(threshold.model, threshold.infection.infected, key)

    def measure(chained: Threshold) -> float:
        generation = chained.generation
        counted = named_states(chained.model, chained.infection.infected, key)[generation.kept]
        if not counted[generation.entries].any():
            counted = reached(generation.V.T, np.flatnonzero(counted))
        return chained.invasion.linear.radius(counted)

    return float(threshold.with_exact_delays(measure) if threshold.periodic else measure(threshold))
