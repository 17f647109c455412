"""A digest of what a model computes.

Layout, comments, descriptions and notes do not count. Nor do the scenarios, the end, or what is optimised.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from typing import Any

import numpy as np

from ...grammar.errors import Span
from .expr import Expr
from .model import Model, Quantity

_NOTES = ("description", "symbol", "unit", "source")


def _digest(text: str | bytes) -> str:
    return hashlib.sha256(text.encode() if isinstance(text, str) else text).hexdigest()[:32]


def fingerprint(model: Model) -> str:
    """Return a digest that changes with what a model computes, and not with its descriptions."""

    @functools.cache
    def of_expr(node: Expr) -> str:
        return _digest(type(node).__name__ + of_fields(node))

    def of_fields(item: Any) -> str:
        """Return a record's fields as text. Defaults are left out, so a new field changes no digest."""
        texts = _NOTES if isinstance(item, Quantity) else ("description",)
        fields = [(f, getattr(item, f.name)) for f in dataclasses.fields(item) if f.name not in texts]
        return of([(f.name, value) for f, value in fields if value != f.default])

    def of(item: Any) -> str:
        if isinstance(item, Expr):
            return of_expr(item)
        if isinstance(item, np.ndarray):
            return _digest(item.astype("<f8").tobytes())
        if isinstance(item, tuple | list):
            return f"({','.join(map(of, item))})"
        if isinstance(item, Span):
            return ""
        return of_fields(item) if dataclasses.is_dataclass(item) else repr(item)

    clock = model.clock
    walk_steps = {model.dims_of(walk.name)[-1] for walk in model.walks}  # their number follows the end
    parts: list[object] = [
        (float(clock.start), str(clock.origin), clock.discrete and float(clock.every)),
        sorted(item for item in model.dims.items() if item[0] not in walk_steps),
        sorted(map(of, model.quantities.values())),
        [model.tables[name].values for name in sorted(model.tables)],
        sorted(map(of, model.flows)),
        model.events,
    ]
    # Each of these counts only where it is used, so that a model without it keeps its digest.
    optional = {
        "warmup": clock.warmup,
        "equilibrium": model.equilibrium_start is not None,
        "observations": sorted(map(of, model.observations)),
        "walks": model.walks,
        "noises": model.noises,
        "continuous": sorted(model.continuous),
    }
    parts += [(name, value) for name, value in optional.items() if value]
    return _digest(of(parts))
