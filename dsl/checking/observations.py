"""`observe` lines: their arguments as readings that a run can give, and their means as series."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Literal

from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span, listing, suggest
from ..ir.algebra import add, div, every, ratio, rebuild, replacing, total, where
from ..ir.distributions import DENSITIES
from ..ir.expr import ONE, Add, Call, Expr, Index, Mul, Num, Ref, ref
from ..ir.inlining import inliner
from ..ir.model import Observation, Quantity, Reading
from ..ir.observations import MULTINOMIALS, TOTAL, mean
from .arguments import by_name
from .definitions import check_indices, declared_indices
from .expressions import Resolver
from .ranges import unguarded_shifts
from .scope import Scope, Stage

_NOT_A_NUMBER = Call("sqrt", (Num(-1.0),))
_OTHER_NAMES = {
    **dict.fromkeys(("nbinom", "negbinom", "negative_binomial", "neg_binomial_2"), "write negbin(mean, k)"),
    **dict.fromkeys(("dirichlet_multinomial", "dirmult"), "write dirichletmultinomial(weight, k)"),
    "gaussian": "write normal(mean, sd)",
}


class _Readings:
    """Splits an observation's arguments into the parts that a run gives and those that need the row."""

    def __init__(self, scope: Scope, name: str, columns: Mapping[str, str], span: Span) -> None:
        self.scope = scope
        self.name = name
        self.columns = columns
        self.span = span
        self.readings: dict[Expr, Reading] = {}
        self.on_the_row = functools.cache(self._on_the_row)
        self.rewrite = functools.cache(self._rewrite)

    def _on_the_row(self, expr: Expr) -> bool:
        """Return whether a value depends on the row of data, through a column or the span of an incidence."""
        if isinstance(expr, Ref):
            return expr.name in self.columns
        is_incidence = isinstance(expr, Call) and expr.function == "incidence"
        return is_incidence or any(map(self.on_the_row, expr.children))

    def _rewrite(self, expr: Expr) -> Expr:
        """Return the expression in terms of readings, and add each reading that it needs."""
        if not expr.names and not self.on_the_row(expr):
            return expr
        if not self.on_the_row(expr):
            return self._output("value", expr, expr)
        match expr:
            case Ref():
                indices = tuple(sub.base for sub in expr.subs if sub.base)
                return self._add(expr, "column", indices, self.columns[expr.name])
            case Call("incidence", (rate, *window)):
                length = next((number.value for number in window if isinstance(number, Num)), None)
                return self._output("incidence", expr, rate, length)
            case Add():
                plain, varying = self._apart(expr.terms)
                return add(self.rewrite(add(*plain)), *varying)
            case Mul():
                plain_factors, factors = self._apart(expr.factors)
                plain_divisors, divisors = self._apart(expr.divisors)
                # Apart, the divisors keep 0 / 0 at 0 where the incidence is the factor that vanishes.
                above, below = (self.rewrite(ratio(plain)) for plain in (plain_factors, plain_divisors))
                return ratio([above, *factors], [below, *divisors])
        return rebuild(expr, self.rewrite)

    def _apart(self, parts: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """Return the parts that a run gives, and the others rewritten."""
        plain = [part for part in parts if not self.on_the_row(part)]
        return plain, [self.rewrite(part) for part in parts if self.on_the_row(part)]

    def _output(
        self, kind: Literal["value", "incidence"], expr: Expr, value: Expr, window: float | None = None
    ) -> Ref:
        """Add a hidden output of the run, and return a reading of it."""
        scope = self.scope
        indices = scope.in_order(value.free)
        # A subscript such as k + 1 has left the condition that guarded it.
        value = where(every(*(exists for _, exists in unguarded_shifts(scope, value, ONE))), value)
        source = f"{self.name}#source{len(self.readings) + 1}"
        kept = value if kind == "value" else Call("cumulative", (value,))
        scope.quantities[source] = Quantity("output", source, indices, kept, self.span)
        return self._add(expr, kind, indices, source, window)

    def _add(
        self,
        expr: Expr,
        kind: Literal["value", "incidence", "column"],
        indices: tuple[Index, ...],
        source: str,
        window: float | None = None,
    ) -> Ref:
        name = f"{self.name}#reading{len(self.readings) + 1}"
        self.readings[expr] = Reading(kind, name, indices, source, window)
        return ref(name, indices)


def _density_arguments(node: s.Apply) -> list[s.Node]:
    if node.name not in DENSITIES:
        hint = _OTHER_NAMES.get(node.name) or suggest(
            node.name, DENSITIES, f"write one of {listing(DENSITIES)}"
        )
        raise ModelError(f"unknown density '{node.name}'", node.span, hint, code="observation")
    given = by_name(node, DENSITIES[node.name])
    return [given[name] for name in DENSITIES[node.name]]


def _shares(density: s.Apply, written: Sequence[Expr], indices: tuple[Index, ...]) -> list[Expr]:
    """Return a multinomial's arguments with its weights scaled to add up to 1 over the last dimension."""
    if not indices:
        hint = f"give the observation a dimension: observe typed[strain] ~ {density.name}(...)"
        raise ModelError("a multinomial needs categories to count", density.span, hint, code="observation")
    weight, *others = written
    if any(indices[-1] in other.free for other in others):
        message = f"k is for a whole sample, so it cannot differ by {indices[-1].dim}"
        raise ModelError(message, density.span, "the categories are the last dimension", code="observation")
    return [div(weight, total(indices[-1:], weight)), *others]


def check_observation(scope: Scope, statement: s.Observation) -> Observation:
    """Check an `observe` line, and return it with the values that each row of data needs."""
    target, density, description = statement
    resolver = Resolver(scope, target, density)
    resolver.owner = target.name
    columns: dict[str, str] = {}
    resolver.columns = columns
    resolver.axes = declared_indices(resolver, target)
    what = f"observation '{target.name}'"
    written = [resolver.value(argument, Stage.OUTPUT, what) for argument in _density_arguments(density)]
    indices = check_indices(resolver, target, written)

    arguments = written
    expected: Expr = _NOT_A_NUMBER
    if density.name in MULTINOMIALS:
        arguments = _shares(density, written, indices)
        expected = expected if columns else arguments[0]  # a run has no total, so it gives the shares
        columns["column#" + TOTAL] = TOTAL
        arguments = [ref("column#" + TOTAL), *arguments]
    elif not columns:
        expected = mean(density.name, written)

    def may_hold_incidence(quantity: Quantity) -> bool:
        symbol = scope.symbols.get(quantity.name)
        return symbol.stage == Stage.OUTPUT if symbol else quantity.name.startswith("list#")

    inline = inliner(scope.quantities, may_hold_incidence)
    by_stratum = replacing(lambda use: ref(use.name, indices) if use.name in columns else use)
    cut = _Readings(scope, target.name, columns, target.span)
    args = tuple(cut.rewrite(by_stratum(inline(argument))) for argument in arguments)

    symbol = scope.symbols.get(target.name)
    if symbol and symbol.kind == "observation":
        symbol.dims = tuple(index.dim for index in indices)
        scope.quantities[target.name] = Quantity(
            "output", target.name, indices, expected, target.span, description
        )
    return Observation(
        name=target.name,
        indices=indices,
        density=density.name,
        args=args,
        readings=tuple(cut.readings.values()),
        span=target.span,
        description=description,
        written=tuple(written),
    )
