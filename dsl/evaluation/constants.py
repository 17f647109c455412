"""The values that are known before a run starts: params, the lets of params alone, and initial conditions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ...grammar.errors import Diagnostic, ModelError
from ..ir.algebra import ordered
from ..ir.arrays import Floats, Sparse, Value, dense
from ..ir.dependencies import definitions, followers, varying
from ..ir.model import Model, hidden
from ..ir.sparsity import support
from .evaluate import Evaluator
from .overrides import GIVEN, PINNED, Override


def _overridden(value: Value, override: Override, shape: tuple[int, ...]) -> Value:
    if not override.selection:
        sparse = isinstance(value, Sparse) and not isinstance(override.value, Sparse)
        return Sparse.of(dense(override.value)) if sparse else override.value
    old = dense(value)
    new = dense(override.value)
    merged = np.broadcast_to(old, (*shape, max(old.shape[-1], new.shape[-1]))).copy()
    merged[override.selection] = new
    return Sparse.of(merged) if isinstance(value, Sparse) else merged


class Constants:
    """Evaluates the params, the lets of params alone and the initial conditions of a model."""

    def __init__(self, model: Model, live: Iterable[str] = ()) -> None:
        """Sort the model's names. `live` has params that compiled code must be able to change."""
        self.model = model
        self.varying = varying(model)
        updated = {name for jump in model.jumps for name in jump.updates}
        self.live = followers(model, {*live, *updated} - self.varying) - self.varying
        self.order = [name for name in definitions(model, model.quantities) if name not in self.varying]
        self.sparse = {name for name, table in model.tables.items() if isinstance(table.values, Sparse)}
        for name in self.order:
            quantity = model.quantities[name]
            if (
                len(quantity.indices) == 2
                and name not in self.live
                and support(quantity.expr, self.sparse.__contains__)
            ):
                self.sparse.add(name)

    def _routed(self, overrides: Sequence[Override]) -> dict[str, list[Override]]:
        """Return each override under the name that holds its value in the lowered model."""
        routed: dict[str, list[Override]] = {}
        for override in overrides:
            name = override.name
            if name + "#start" in self.model.quantities:
                name += "#start"
            if name + GIVEN in self.model.quantities:
                ones = np.ones((*dense(override.value).shape[:-1], 1))
                routed.setdefault(name + PINNED, []).append(override._replace(value=ones))
                name += GIVEN
            routed.setdefault(name, []).append(override)
        return routed

    @np.errstate(all="ignore")
    def evaluate(
        self,
        overrides: Sequence[Override],
        only: Iterable[str] | None = None,
        base: Evaluator | None = None,
        *,
        starts: bool = False,
        since: Iterable[str] | None = None,
    ) -> Evaluator:
        """Evaluate every constant, or `only` some names and, with `starts`, the initial conditions.

        Values that `base` has right are reused. It lacks all the overrides, or only those named in `since`.
        """
        model = self.model
        routed = self._routed(overrides)
        known = base.values if base else {name: table.values for name, table in model.tables.items()}
        evaluator = Evaluator(model.dims, known)
        names = self.order if only is None else definitions(model, only)
        names = [*names, *model.offsets] if only is None or starts else names
        changed = set(routed) if since is None else {name + mark for name in since for mark in ("", "#start")}
        for name in names:
            quantity = model.quantities[name]
            if base is None or not changed.isdisjoint(quantity.expr.names):
                changed.add(name)
                try:
                    evaluator.define(name, quantity.indices, quantity.expr)
                except ModelError as error:
                    raise ModelError(
                        error.diagnostics[0].message, quantity.span, "use fewer strata"
                    ) from None
            for override in routed.get(name, ()) if name in changed else ():
                evaluator.values[name] = _overridden(evaluator.values[name], override, model.shape(name))
        return evaluator

    def start(self, evaluator: Evaluator) -> Floats:
        """Return the starting state vector, as (state, run)."""
        parts = [dense(evaluator.values[state.name]) for state in self.model.states]
        runs = max(part.shape[-1] for part in parts)
        return np.concatenate(
            [np.broadcast_to(part.reshape(-1, part.shape[-1]), (part[..., 0].size, runs)) for part in parts]
        )

    def faults(self, evaluator: Evaluator) -> Iterator[tuple[Any, Diagnostic]]:
        """Yield each thing that is wrong with the values: which runs it holds for, and the error."""
        model = self.model
        for state in model.states:
            name = state.name
            bad = ~np.isfinite(dense(evaluator.values[name])).reshape(model.size(name), -1)
            if bad.any():
                element = model.element_name(name, int(np.argwhere(bad)[0, 0])).replace("#stages", "")
                message = f"the starting size of {element} is not a finite number"
                yield (
                    bad.any(axis=0),
                    Diagnostic(message, state.span, "check its 'init' and the params in it"),
                )
        for condition, message, span in model.requirements:
            with np.errstate(all="ignore"):
                bad = evaluator.over(condition) != 1
            if bad.any():
                at = zip(ordered(condition.free), np.argwhere(bad)[0], strict=False)
                strata = ", ".join(f'{i.dim} "{model.dims[i.dim][k]}"' for i, k in at if not hidden(i.dim))
                yield (
                    bad.reshape(-1, bad.shape[-1]).any(axis=0),
                    Diagnostic(message, span, f"for {strata}" if strata else "check the values here"),
                )
