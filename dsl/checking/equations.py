"""`dS/dt = ...` lines, which become flows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

from ...grammar import syntax as s
from ...grammar.errors import ModelError
from ..ir.expr import ONE, Ref
from ..ir.model import Flow, Model
from .definitions import indices_of
from .expressions import Resolver
from .ranges import check_shifts
from .scope import Scope, Stage
from .warnings import RATES


def implied_compartments(statements: Sequence[s.Statement]) -> list[s.Compartments]:
    """Return the compartments that the equations declare, if there is no `compartments` line."""
    if any(isinstance(statement, s.Compartments) for statement in statements):
        return []
    implied: dict[str, s.Compartments] = {}
    for statement in statements:
        if isinstance(statement, s.Equation):
            target = statement.target
            subscripts = [sub.dimension if isinstance(sub, s.Binding) else sub for sub in target.subscripts]
            over = tuple(subscript for subscript in subscripts if isinstance(subscript, s.Name))
            member = target._replace(subscripts=()), statement.description
            implied.setdefault(target.name, s.Compartments((member,), over))
    return list(implied.values())


def check_equation(scope: Scope, statement: s.Equation) -> Flow:
    """Return an equation's whole right side as one arrival, for `pair_flows` to take apart."""
    target = statement.target
    resolver = Resolver(scope, target, statement.value)
    place = resolver.place(target, "compartment")
    if any(sub.base and sub.offset for sub in place.subs):
        hint = "shift the subscripts on the right instead"
        raise ModelError(
            "an equation is for a stratum, not for its neighbour", target.span, hint, code="equation"
        )
    indices = indices_of(place)
    rate = resolver.value(statement.value, Stage.STATE, "the equation", indices)
    check_shifts(scope, rate, ONE, statement.value.span)
    scope.instants.setdefault(RATES, []).extend(resolver.instants)
    return Flow(None, place, indices, rate, target.span)


def as_flows(model: Model, equations: Sequence[Flow]) -> Model:
    """Return the model with the terms of its equations paired into flows."""
    if not equations:
        return model
    from ..ir.pairing import pair_flows  # kept from the start-up of models that have no equation

    # What is not people follows its own equation, and so takes no share of anybody's events.
    apart = [flow for flow in equations if flow.target and flow.target.name in model.continuous]
    model = pair_flows(model, [flow for flow in equations if flow not in apart])
    return pair_flows(model, apart) if apart else model


def _overlap(first: Ref, second: Ref) -> bool:
    return all(a.base or b.base or a.offset == b.offset for a, b in zip(first.subs, second.subs, strict=True))


def note_conflicts(scope: Scope, equations: Sequence[Flow], flows: Sequence[Flow]) -> None:
    """Report each compartment that has two equations, or both an equation and a flow."""
    by_name: dict[str, list[tuple[Ref, Flow]]] = {}
    for equation in equations:
        assert equation.target
        by_name.setdefault(equation.target.name, []).append((equation.target, equation))
    for name, lines in by_name.items():
        for (place, first), (other, second) in combinations(lines, 2):
            if _overlap(place, other):
                scope.error(
                    f"'{name}' has two equations", second.span, f"the first is at {first.span}", "duplicate"
                )
                break
    for flow in flows:
        for end in (flow.source, flow.target):
            if end and end.name in by_name:
                hint = "the flow adds to the equation; if that has the term already, it counts twice"
                scope.warning(f"'{end.name}' has both an equation and a flow", flow.span, hint, "equation")
                break
