"""What was derived of R0, and the names that a paper would give to its parts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp

_LONG = 14  # operations, from which a formula is the clearer for naming its sums


class NamedFormulas(NamedTuple):
    """F, V and R0 for a reader, in terms of `parts`. Each part is a symbol and what it stands for."""

    F: Any = None
    V: Any = None
    expression: Any = None
    parts: tuple[tuple[Any, Any], ...] = ()


@dataclass
class Formulas:
    """All that could be derived, in the model's own names. `states` label the rows and columns of F and V."""

    states: list[Any] = field(default_factory=list)
    F: Any = None
    V: Any = None
    expression: Any = None
    routes: dict[str, Any] = field(default_factory=dict)  # the terms of `expression`, by who transmits
    disease_free: dict[Any, Any] = field(default_factory=dict)
    reason: str = ""  # why there is no `expression`
    named: NamedFormulas | None = None
    seedless: bool = False  # whether the first cases, which the number counts as susceptible, are left out

    @property
    def shown(self) -> NamedFormulas:
        """The formulas as a report shows them."""
        return self.named or NamedFormulas(self.F, self.V, self.expression)


def unused_name(name: str, taken: Collection[str]) -> str:
    """Return the name, with underscores added until it is not one of those `taken`."""
    while name in taken:
        name += "_"
    return name


def replaced(expr: Any, names: dict[Any, Any]) -> Any:
    """Return a formula with some parts replaced by names, without letting sympy reorder a maximum."""
    if isinstance(expr, sp.Max):
        return sp.Max(*(arg.xreplace(names) for arg in expr.args), evaluate=False)
    return expr.xreplace(names)


def with_named_exits(shown: NamedFormulas, taken: Collection[str]) -> NamedFormulas:
    """Return the formulas with k1, k2... for the total rates of leaving, if those repeat or R0 is long."""
    formulas = [shown.expression, *(value for _, value in shown.parts)]
    nodes = [node for formula in formulas for node in sp.preorder_traversal(formula)]
    exits = [rate for rate in dict.fromkeys(shown.V.diagonal()) if rate.is_Add and rate in nodes]
    long = len(exits) > 1 and sum(map(sp.count_ops, formulas)) >= _LONG
    exits = [rate for rate in exits if long or nodes.count(rate) > 1]
    stem = next(
        s for s in ("k", "q", "kappa", "k_") if not any(f"{s}{n + 1}" in taken for n in range(len(exits)))
    )
    names = {rate: sp.Symbol(f"{stem}{number}") for number, rate in enumerate(exits, 1)}
    parts = [(symbol, replaced(value, names)) for symbol, value in shown.parts]
    parts += [(symbol, rate) for rate, symbol in names.items()]
    return shown._replace(expression=replaced(shown.expression, names), parts=tuple(parts))
