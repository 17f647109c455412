"""Warnings: things that are allowed, but are more often slips."""

from __future__ import annotations

from ...grammar import syntax as s
from ..algebra import element, parts, unsigned
from ..expr import Call, Expr, Ref
from ..model import Flow, Model
from .scope import Scope


def _mentioned(tree: object) -> list[s.Name]:
    found, pending = [], [tree]
    while pending:
        node = pending.pop()
        if isinstance(node, s.Name):
            found.append(node)
        if isinstance(node, s.Assignment):  # setting a param is no use of it
            pending += node[1:]
        elif isinstance(node, tuple | list):
            pending += node
    return found


def _has_factor(rate: Expr, source: Ref, model: Model) -> bool:
    seen, pending = set(), [rate]
    while pending:
        factors, divisors = parts(unsigned(pending.pop())[1])
        if any(source.name in divisor.names and isinstance(divisor, Ref) for divisor in divisors):
            continue
        for factor in set(factors) - seen:
            seen.add(factor)
            if factor is source:
                return True
            if isinstance(factor, Call) and factor.function == "if":
                pending += factor.args[1:]
            elif isinstance(factor, Ref) and (let := model.quantities.get(factor.name)) and let.kind == "let":
                pending.append(element(let.indices, let.expr, factor.subs))
    return False


def note_doubts(scope: Scope, statements: list[s.Statement], model: Model) -> None:
    symbols = scope.symbols
    used = {
        name.name
        for name in _mentioned(statements)
        if name.name in symbols and name.span != symbols[name.name].span
    }
    for name, symbol in symbols.items():
        if symbol.kind == "param" and name not in used:
            scope.doubt(f"param '{name}' is never used", symbol.span, "setting it changes nothing")
    actions = [*model.flows, *(event.action for event in model.events)]
    touched = {a.target.name for a in actions if a.target} | {
        a.source.name for a in actions if isinstance(a, Flow) and a.source
    }
    for compartment in model.of_kind("compartment"):
        if compartment.name not in touched:
            scope.doubt(
                f"no flow touches compartment '{compartment.name}'", compartment.span, "it stays as it starts"
            )
    for flow in model.flows:
        if flow.source and flow.per_person and _has_factor(flow.per_person, flow.source, model):
            name = flow.source.name
            hint = f"'@' already multiplies by {name}: drop the factor, or write ':' for a total"
            scope.doubt(f"this per-person rate holds its source '{name}' as a factor", flow.span, hint)
