"""What a fit or a posterior remembers of the model that it was made with, beside its fingerprint."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..grammar.errors import ModelError
from .captions import Captions, captions_of
from .ir.fingerprint import fingerprint
from .ir.model import Model, hidden
from .lowering import apply_scenario
from .param_values import locate, walk_named

Labels = Mapping[str, Sequence[str]]  # by dimension


@dataclass(frozen=True)
class Provenance:
    """Every field is empty in estimates that an earlier release made."""

    scenario_fingerprint: str = ""  # of the model with the estimates' scenario applied
    labels: Labels = field(default_factory=dict)  # of each dimension
    replaced: list[str] = field(
        default_factory=list
    )  # the dimensions whose labels were given when the model was loaded
    inherited: list[str] = field(default_factory=list)  # a posterior's held keys that were estimates
    captions: Captions = field(default_factory=dict)

    @staticmethod
    def of(model: Model, scenario: str | None, inherited: Sequence[str] = ()) -> Provenance:
        """Return the record for estimates that were just made with this model."""
        walk_steps = {model.dims_of(walk.name)[-1] for walk in model.walks}
        labels = {
            dim: list(own) for dim, own in model.dims.items() if not hidden(dim) and dim not in walk_steps
        }
        return Provenance(
            _scenario_fingerprint(model, scenario),
            labels,
            list(model.given_dims or ()),
            list(inherited),
            captions_of(model),
        )

    @staticmethod
    def from_json(entry: Any) -> Provenance:
        """Return the record that a saved file holds, which may be None. A damaged one is a ValueError."""

        def texts(items: Any) -> list[str]:
            if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
                raise ValueError("its provenance is not made of lists of text")
            return items

        if entry is None:
            return Provenance()
        if not isinstance(entry, dict) or not isinstance(entry.get("labels"), dict):
            raise ValueError("its provenance has no labels")
        labels = {dim: texts(own) for dim, own in entry["labels"].items()}
        replaced = [dim for dim in texts(entry.get("replaced", [])) if dim in labels]
        inherited = texts(entry.get("inherited", []))
        captions = entry.get("captions", {})
        if not isinstance(captions, dict) or any(len(texts(pair)) != 2 for pair in captions.values()):
            raise ValueError("its provenance does not give each name a symbol and a unit")
        return Provenance(str(entry.get("scenario_fingerprint", "")), labels, replaced, inherited, captions)

    def missing_dims(self, model: Model) -> dict[str, tuple[str, ...]]:
        """Return the labels that were given for the estimates, of each dimension that has none given now."""
        dims = [dim for dim in self.replaced if dim in model.dims and dim not in (model.given_dims or ())]
        return {dim: tuple(self.labels[dim]) for dim in dims if tuple(self.labels[dim]) != model.dims[dim]}

    def scenario_changed(self, model: Model, scenario: str | None) -> bool:
        """Return whether the scenario that the estimates were made under now does something else."""
        return self.scenario_fingerprint not in ("", _scenario_fingerprint(model, scenario))


def _scenario_fingerprint(model: Model, scenario: str | None) -> str:
    return fingerprint(apply_scenario(model, scenario)) if scenario in model.scenarios else ""


def relabelled(model: Model, labels: Labels, key: str, value: Any) -> tuple[str, Any]:
    """Return a key and its value, made when the dimensions had `labels`, in the model's present order.

    It raises `ModelError` if the value has nothing for a stratum of the model, or is for one that is gone.
    """
    changed = {
        dim: tuple(own) for dim, own in labels.items() if tuple(own) != model.dims.get(dim, tuple(own))
    }
    if not changed:
        return key, value
    name, selection = locate(replace(model, dims={**model.dims, **changed}), key)
    dims = model.dims_of(name)[:-1] if walk_named(model, key) else model.dims_of(name)
    if changed.keys().isdisjoint(dims):
        return key, value
    subscripts = []
    axis = 0
    for dim, part in zip(dims, selection or [slice(None)] * len(dims), strict=True):
        before = changed.get(dim, model.dims[dim])
        if isinstance(part, int):
            subscripts.append(f'"{before[part]}"')
            continue
        subscripts.append(dim)
        if np.ndim(value):
            if missing := [label for label in model.dims[dim] if label not in before]:
                raise ModelError(f'{key} has no estimate for "{missing[0]}"')
            value = np.take(value, [before.index(label) for label in model.dims[dim]], axis=axis)
        axis += 1
    return f"{name}[{', '.join(subscripts)}]" if selection else key, value
