"""Describes the name under the cursor. The answer is plain text, so a description is never read as markup."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..dsl.checking.scope import Scope
from ..dsl.evaluation.constants import Constants
from ..dsl.ir.arrays import dense
from ..dsl.ir.dependencies import CircleError, definitions
from ..dsl.ir.model import Model
from ..grammar import syntax as s
from ..grammar.errors import EpigenError, Span, listing
from ..grammar.tokens import Token, line_tokens
from .checking import Checked
from .positions import holds
from .vocabulary import FUNCTIONS, OBSERVED, PRIORS

_MOST_CELLS = 1_000_000  # the value of a larger array is not worked out for a glance


def signature(scope: Scope, name: str) -> str:
    """Return a name with its kind and dimensions, such as `param beta[age]`."""
    symbol = scope.symbols[name]
    return f"{symbol.kind} {name}" + (f"[{', '.join(symbol.dims)}]" if symbol.dims else "")


def _value(scope: Scope, name: str) -> str | None:
    """Return the value of a param, a let of params or a compartment at the start, or None if it has none.

    The model may have errors elsewhere.
    """
    partial = Model("", "", scope.clock, scope.dims, scope.quantities, scope.tables, ())
    with suppress(EpigenError, CircleError, KeyError):
        constants = Constants(partial)
        quantity = scope.quantities[name]
        needed = definitions(partial, quantity.expr.names)
        used = [quantity, *(scope.quantities[other] for other in needed)]
        if any(partial.size(other.name) > _MOST_CELLS for other in used):
            return None
        if constants.varying.isdisjoint(quantity.expr.names):
            with np.errstate(all="ignore"):
                evaluator = constants.evaluate((), quantity.expr.names)
                values = dense(evaluator.over(quantity.expr, quantity.indices)).ravel()
            if values.min() == values.max():
                return f"{values[0]:.8g}"
            if len(values) <= 9:
                return ", ".join(f"{value:.8g}" for value in values)
            return f"{len(values):,} values from {values.min():.6g} to {values.max():.6g}"
    return None


def _declared(line: s.Statement, name: str) -> Iterator[str]:
    """Yield what a statement says of a name: its prior, its range as a control, its density or its body."""
    match line:
        case s.Definition(target=target, prior=prior, control=control) if target.name == name:
            if prior:
                yield f"prior: {s.text_of(prior)}"
            if control:
                every = f", every {s.text_of(control.every)}" if control.every else ""
                yield f"a control from {s.text_of(control.low)} to {s.text_of(control.high)}{every}"
        case s.Observation(target, density) if target.name == name:
            yield f"observed as: {s.text_of(density)}"
        case s.Function(function, parameters, body, description) if function.name == name:
            yield from filter(None, [description])
            yield f"{name}({', '.join(each.name for each in parameters)}) = {s.text_of(body)}"
        case s.Replaced(s.Definition(target=target) | s.Function(name=target)) if target.name == name:
            yield f"overrides the definition at {target.span}"


def describe(checked: Checked, name: str) -> str:
    """Return a name's signature, description, labels, value, notes and prior, a line each."""
    scope = checked.scope
    symbol = scope.symbols[name]
    lines = [signature(scope, name)]
    quantity = scope.quantities.get(name)
    if quantity and quantity.description:
        lines.append(quantity.description)
    for dim in dict.fromkeys([name] if name in scope.dims else symbol.dims or ()):
        lines.append(f"{dim}: {listing(scope.dims[dim])}")
    value = _value(scope, name) if symbol.kind in ("param", "let", "output", "compartment") else None
    if value:
        lines.append(f"{'starts at' if symbol.kind == 'compartment' else 'value:'} {value}")
    notes = {note: getattr(quantity, note, "") for note in s.Notes._fields}
    lines += [f"{note}: {text}" for note, text in notes.items() if text]
    lines += [text for line in checked.source.statements for text in _declared(line, name)]
    return "\n".join(lines)


def word_at(cursor: Span) -> tuple[Token, bool] | None:
    """Return the name under the cursor, and whether it is called. The line need not parse."""
    tokens = list(line_tokens(cursor.text, cursor.line, cursor.file))
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.type == "NAME" and holds(token.span, cursor):
            return token, following is not None and following.type == "_LPAR"
    return None


def hover(checked: Checked, cursor: Span) -> tuple[str, Span] | None:
    """Return the text to show at the cursor and the span that it is about, or None."""
    use = checked.at(cursor)
    if use and use.role == "symbol":
        return describe(checked, use.name), use.span
    if use and use.role == "scenario":
        scenarios = [line for line in checked.source.statements if isinstance(line, s.Scenario)]
        titles = [line.title for line in scenarios if line.name.name == use.name and line.title]
        return "\n".join([f"scenario {use.name}", *titles[:1]]), use.span
    word = None if use else word_at(cursor)
    if word is None:
        return None
    token, is_called = word
    if is_called:
        distributions = PRIORS | OBSERVED if cursor.text.lstrip().startswith("observe") else OBSERVED | PRIORS
        usage = FUNCTIONS.get(token.value) or distributions.get(token.value)
        return (usage, token.span) if usage else None
    return (describe(checked, token.value), token.span) if token.value in checked.scope.symbols else None
