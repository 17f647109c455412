"""Puts the definitions of names in place of their uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from .algebra import element, replacing
from .dependencies import needed
from .expr import Expr, Ref, Rewrite
from .model import Quantity


def inliner(quantities: Mapping[str, Quantity], wanted: Callable[[Quantity], bool]) -> Rewrite:
    """Return a rewrite that replaces each wanted quantity by its definition, and so on in turn.

    States are never written out. It remembers its work, and loops over a chain of lets, which may be long.
    """
    written: dict[str, Expr] = {}

    def pending(expr: Expr) -> list[str]:
        known = [quantities[name] for name in expr.names if name in quantities and name not in written]
        return sorted(quantity.name for quantity in known if not quantity.is_state and wanted(quantity))

    def definition(use: Ref) -> Expr:
        return (
            element(quantities[use.name].indices, written[use.name], use.subs) if use.name in written else use
        )

    substitute = replacing(definition)

    def inline(expr: Expr) -> Expr:
        for name in needed(pending(expr), lambda name: pending(quantities[name].expr)):
            written[name] = substitute(quantities[name].expr)
        return substitute(expr)

    return inline
