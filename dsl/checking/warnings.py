"""Warnings: things that are allowed, but are more often mistakes."""

from __future__ import annotations

import math

from ...grammar import syntax as s
from ..ir.algebra import element, parts, unsigned
from ..ir.dependencies import names_in, with_dependencies
from ..ir.expr import Call, Expr, Ref
from ..ir.model import Model
from ..lowering.extension import values_of
from .names import mentions
from .scope import Scope

RATES = "rates#"  # stands for the flows' own rates in `Scope.instants`
_NARROWED = 0.25  # the share of a stay's variance that discrete steps may lose without a warning
_MOST_FACTORS = 200  # a long chain of lets is not followed to its end for every flow


def _has_factor(rate: Expr, source: Ref, model: Model) -> bool:
    """Return whether a rate has the source as a factor, directly or through lets."""
    seen: set[Expr] = set()
    pending = [rate]
    while pending and len(seen) < _MOST_FACTORS:
        factors, divisors = parts(unsigned(pending.pop())[1])
        if any(source.name in divisor.names and isinstance(divisor, Ref) for divisor in divisors):
            continue
        for factor in [factor for factor in dict.fromkeys(factors) if factor not in seen]:
            seen.add(factor)
            if factor is source:
                return True
            if isinstance(factor, Call) and factor.function == "if":
                pending += factor.args[1:]
            elif isinstance(factor, Ref):
                let = model.quantities.get(factor.name)
                if let and let.kind == "let":
                    pending.append(element(let.indices, let.expr, factor.subs))
    return False


def _note_idle(scope: Scope, statements: list[s.Statement]) -> None:
    """Warn of each param that nothing uses, and each compartment that nothing changes."""
    symbols = scope.symbols
    used = {
        use.name
        for use, _ in mentions(statements, targets=False)  # setting a param is no use of it
        if use.name in symbols and use.span != symbols[use.name].span
    }
    touched: set[str] = set()
    for statement in statements:
        match statement.action if isinstance(statement, s.Event) else statement:
            case s.Flow() as flow:
                touched.update(place.name for place in flow.places)
            case s.Assignment(target) | s.Equation(target):
                touched.add(target.name)
            case s.Unreadable(_, mentioned):
                used.update(mentioned)
                touched.update(mentioned)
    hints = {diagnostic.hint for diagnostic in scope.diagnostics}
    meant = " ".join(hint for hint in hints if hint.startswith("did you mean"))
    for name, symbol in symbols.items():
        if symbol.kind == "param" and name not in used and repr(name) not in meant:
            scope.warning(
                f"param '{name}' is never used", symbol.span, "setting it changes nothing", code="unused"
            )
        if symbol.kind == "compartment" and name not in touched and repr(name) not in meant:
            scope.warning(
                f"no flow touches compartment '{name}'", symbol.span, "it stays as it starts", code="unused"
            )


def _note_instants(scope: Scope, model: Model) -> None:
    """Warn of each test such as `t == 5` that a rate or a trigger depends on."""
    watched = [*(flow.rate for flow in model.flows), *(event.trigger for event in model.events)]
    for name in [RATES, *with_dependencies(model, names_in(watched))]:
        for span in scope.instants.get(name, ()):
            hint = "write a range, as in 5 <= t < 6, or an event: at 5: ..."
            scope.warning("this holds only for an instant, so it has no effect", span, hint, code="instant")


def _note_coarse_stays(scope: Scope, model: Model) -> None:
    """Warn of each Erlang stay that discrete steps make much narrower than it is in continuous time."""
    for flow in model.flows:
        if flow.stay is None or flow.stay.stages is None:
            continue
        stages = float(values_of(model, flow.stay.stages).max())
        mean = float(values_of(model, flow.stay.duration).min())
        passing = (
            stages * model.clock.every / mean if mean > 0 else 0
        )  # the share that leaves a stage each step
        if stages > 1 and _NARROWED < passing <= 1:
            sd = mean / math.sqrt(stages)
            message = (
                f"in these steps, this stay has an sd of {sd * math.sqrt(1 - passing):.3g}, not {sd:.3g}"
            )
            scope.warning(message, flow.span, "its mean is right; take shorter steps or fewer stages", "stay")


def note_warnings(scope: Scope, statements: list[s.Statement], model: Model) -> None:
    """Note all the warnings. The model may be partial, as warnings are given beside errors."""
    _note_idle(scope, statements)
    _note_instants(scope, model)
    if model.clock.discrete and not scope.has_errors():
        _note_coarse_stays(scope, model)
    for flow in model.flows:
        if flow.source and flow.per_person and _has_factor(flow.per_person, flow.source, model):
            name = flow.source.name
            hint = f"'@' already multiplies by {name}: drop the factor, or write ':' for a total"
            scope.warning(
                f"this per-person rate holds its source '{name}' as a factor",
                flow.span,
                hint,
                code="source-factor",
            )
