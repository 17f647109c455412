"""Prints equations, flows and derived formulas as text, in the notation of the .epi language."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from ...analysis.symbolic.syntax_trees import from_sympy
from ...analysis.symbolic.typed_model import TypedModel
from ...dsl import unparsing
from ...dsl.ir.expr import Expr
from ...dsl.unparsing import Unparser
from ...grammar import syntax as s
from .layout import COLUMNS, paragraph, printable

_LEGENDS = {
    "delay": "delay(x, d, b) is x at time t - d, or b if that is before the start.",
    "erlang": "erlang(X, k, m) is the rate at which people end a stay in X whose length has an Erlang "
    "distribution, with shape k and mean m.",
}
_LABEL_OR_POWER = re.compile(r'"(?:[^"\\]|\\.)*"|\^')


def called(formulas: Iterable[s.Node]) -> set[str]:
    """Return the functions that these formulas call."""
    return {node.name for node in s.walk(*formulas) if isinstance(node, s.Apply)}


def _text(node: s.Node) -> str:
    return s.text_of(node, tight=True)


def plain(expr: Any) -> str:
    """Return a sympy expression on one line, with ** for powers, which both .epi and Python read."""
    return _LABEL_OR_POWER.sub(lambda match: "**" if match[0] == "^" else match[0], _text(from_sympy(expr)))


def _kind_of_break(text: str, place: int) -> int | None:
    """Return how poor a place it is to break a line, from 0 before a term, or None if it cannot be."""
    if text.startswith((" + ", " - ", " else "), place):
        return 0
    return 1 if text[place] in "*/" else 2 if text[place] == " " else None


def _best_break(text: str, room: int) -> int:
    """Return where to break a line: the last place that fits, among those in the fewest brackets."""
    depth = 0
    places = [(-math.inf, 0)]
    for place, letter in enumerate(text[: room + 1]):
        depth += (letter in "([") - (letter in ")]")
        kind = _kind_of_break(text, place)
        if kind is not None and place > room // 4 and (kind < 2 or depth):
            places.append((-3 * depth - kind, place))
    return max(places)[1]


def _wrapped(lead: str, right: Any, indent: int) -> str:
    """Return a formula after `lead`, in lines that end with an operator, so that the statement goes on."""
    lead = printable(lead)
    text = printable(right if isinstance(right, str) else _text(from_sympy(right)))
    hanging = " " * (len(lead) if len(lead) <= 16 else indent + 4)
    lines = []
    while len(lead) + len(text) > COLUMNS:
        cut = _best_break(text, COLUMNS - len(lead) - 2)
        if not cut:
            break
        cut += 2 if text.startswith((" + ", " - "), cut) else text[cut] in "*/"
        lines.append(lead + text[:cut].rstrip())
        lead = hanging
        text = text[cut:].lstrip()
    return "\n".join([*lines, lead + text])


def assignment(left: str, right: Any, indent: int = 2, width: int = 0) -> str:
    """Return `left = right` in lines that fit. `right` is text, or a sympy expression."""
    return _wrapped(f"{' ' * indent}{left.ljust(width)} = ", right, indent)


def assignments(pairs: list[tuple[str, Any]], indent: int = 2) -> str:
    width = min(max((len(left) for left, _ in pairs), default=0), 24)
    return "\n".join(assignment(left, right, indent, width) for left, right in pairs)


def _definitions(typed: TypedModel, exprs: Sequence[Expr]) -> list[str]:
    """Return the paragraphs that define the lets, functions and symbols in these expressions."""
    unparse = Unparser(typed.model)
    pairs = [(unparse.target(let.ref, let.expr), unparse(let.expr)) for let in typed.lets(exprs)]
    used = called([*map(unparse, exprs), *(value for _, value in pairs)])
    pairs += typed.functions(used)
    blocks = (
        ["where\n" + assignments([(_text(left), _text(right)) for left, right in pairs])] if pairs else []
    )
    blocks += [paragraph(legend) for function, legend in _LEGENDS.items() if function in used]
    symbols = [f"# {q.name} is written {q.symbol}" for q in typed.model.quantities.values() if q.symbol]
    return blocks + ["\n".join(map(printable, symbols))] * bool(symbols)


def equations_text(typed: TypedModel) -> str:
    """Return the equations as they were typed, or as the flows add up, in a form that reads back."""
    unparse = Unparser(typed.model)
    clock = typed.model.clock
    pairs = []
    for state, rate in typed.rates:
        name = _text(unparse(state))
        if clock.discrete:
            change = unparsing.quotient([unparsing.number(clock.every), unparse(rate)], [])
            shown = _text(change) if clock.every != 1 else f"({_text(change)})"
            pairs.append((f"{name}(t + {s.digits(clock.every)})", f"{name} + {shown}"))
        else:
            pairs.append((f"d{name}/dt", _text(unparse(rate))))
    return "\n\n".join([assignments(pairs, 0), *_definitions(typed, [rate for _, rate in typed.rates])])


def flows_text(typed: TypedModel) -> str:
    """Return the flows in the language's own notation: `@` gives a rate per person, and `:` one in total."""
    unparse = Unparser(typed.model)
    flows = typed.paired(stays=False)
    ends = [[_text(unparse(end)) if end else "" for end in (flow.source, flow.target)] for flow in flows]
    arrows = [" -> ".join(pair).strip() for pair in ends]
    width = min(max(map(len, arrows), default=0), 24)
    rates = [flow.per_person or flow.rate for flow in flows]
    lines = [
        _wrapped(f"{arrow.ljust(width)} {'@' if flow.per_person else ':'} ", _text(unparse(rate)), 0)
        for arrow, flow, rate in zip(arrows, flows, rates, strict=True)
    ]
    return "\n\n".join(["\n".join(lines), *_definitions(typed, rates)])


def matrix_text(name: str, states: list[Any], matrix: Any, indent: int = 2) -> str:
    """Return the entries that are not 0, each as name[row, column]. A grid would not fit a terminal."""
    labels = [plain(getattr(state, "base", state)) for state in states]
    pairs = [(f"{name}[{labels[i]}, {labels[j]}]", entry) for (i, j), entry in sorted(matrix.todok().items())]
    return assignments(pairs, indent) or f"{' ' * indent}{name} = 0"
