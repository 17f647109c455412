"""The symbols and units that a model's notes give to its names, as results keep them for their plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .ir.model import Model, hidden

Captions = Mapping[str, Sequence[str]]  # for each name that has either: its symbol and its unit


def captions_of(model: Model) -> dict[str, list[str]]:
    named = (quantity for quantity in model.quantities.values() if not hidden(quantity.name))
    return {q.name: [q.symbol, q.unit] for q in named if q.symbol or q.unit}


def captioned(label: str, captions: Captions | None, *, with_unit: bool = True) -> str:
    """Return a label such as `beta[old]` with its symbol and its unit, as in "β[old] (per day)"."""
    name, bracket, strata = label.partition("[")
    symbol, unit = (captions or {}).get(name, ("", ""))
    return (symbol or name) + bracket + strata + f" ({unit})" * bool(unit and with_unit)
