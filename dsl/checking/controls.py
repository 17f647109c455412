"""The statements of an optimisation problem: `control`, `minimize` or `maximize`, and `require`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ...grammar import limits
from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span
from ..ir.algebra import bottom_up, call
from ..ir.dependencies import followers, names_in, set_by_events, sources
from ..ir.expr import ONE, Call, Expr, Ref, walk
from ..ir.functions import DISTRIBUTED_DELAYS, FINAL, HIGHEST, OF_THE_PAST
from ..ir.model import Constraint, Control, Model, Objective, Requirement
from ..ir.rewriting import expressions
from .definitions import declared_indices
from .expressions import Resolver
from .ranges import check_shifts
from .scope import AlreadyReported, Scope, Stage

_RUNNING_TOTAL = "write final(x) for its value at the end, peak(x) for its largest, or final(cumulative(x))"


def check_optimisation(scope: Scope, statements: Sequence[s.Statement], model: Model) -> Model:
    """Return the model with its controls, its objective and its constraints."""
    controls = []
    for statement in statements:
        if isinstance(statement, s.Definition) and statement.control:
            with scope.collecting():
                controls.append(_control(scope, statement, statement.control))
    goals = [statement for statement in statements if isinstance(statement, s.Objective | s.Constraint)]
    if not controls and not goals:
        return model
    _note_misuses(scope, model, controls)

    periodic = [control.name for control in controls if control.every]
    objective = None
    constraints: list[Constraint] = []
    for goal in goals:
        with scope.collecting():
            if isinstance(goal, s.Objective):
                objective = _objective(scope, goal, model, periodic)
            else:
                constraints += _constraints(scope, goal, model, periodic)
    return replace(
        _with_hidden_names(scope, model),
        requirements=tuple(scope.requirements),
        coverage=tuple(scope.coverage),
        files=tuple(dict.fromkeys(scope.files)),
        walks=tuple(scope.walks),
        noises=tuple(scope.noises),
        controls=tuple(controls),
        objective=objective,
        constraints=tuple(constraints),
    )


def _with_hidden_names(scope: Scope, model: Model) -> Model:
    """Return the model with the lists and walks that have been declared since it was put together."""
    return replace(model, quantities={**model.quantities, **scope.quantities})


def _control(scope: Scope, statement: s.Definition, allowed: s.ControlRange) -> Control:
    """Check a `control` line, and return its bounds and its period."""
    target = statement.target
    if target.name not in scope.quantities:
        raise AlreadyReported
    resolver = Resolver(scope, target, *allowed)
    resolver.axes = scope.quantities[target.name].indices
    if target.subscripts:
        resolver.axes = declared_indices(resolver, target)
    low, high = (resolver.value(node, Stage.PARAM, "a bound", resolver.axes) for node in allowed[:2])
    for bound in (low, high):
        check_shifts(scope, bound, ONE, target.span)
    ordered = Requirement(
        call("<=", low, high), "a control's low bound is above its high one", allowed.low.span
    )
    scope.requirements.append(ordered)
    every = _period(resolver, allowed.every) if allowed.every else None
    return Control(target.name, low, high, every, target.span)


def _period(resolver: Resolver, node: s.Node) -> float:
    """Return the length of a control's periods, after checking that the run can have them."""
    every = resolver.constant(node, "a control's period")
    clock = resolver.scope.clock
    if every <= 0:
        raise ModelError("a control's period must be above 0", node.span, "as in: every 7", code="control")
    if not (clock.end - clock.start) / every <= limits.LABELS:
        message = f"this control passes the limit of {limits.LABELS:,} periods"
        raise ModelError(message, node.span, "take longer periods", code="limit")
    steps = every / clock.every
    if clock.discrete and not abs(steps - round(steps, 0)) < 1e-9 < steps:
        message = "in discrete time, a control's period must be a whole number of steps"
        raise ModelError(message, node.span, f"a step is {clock.every:g}", code="control")
    return every


def _needed_before_the_run(model: Model) -> Iterator[tuple[str, Sequence[Expr | None], Span]]:
    """Yield the places where a value must stay the same throughout a run, each with a name for messages."""
    for state in model.states:
        yield f"the initial condition of '{state.name}'", [state.expr], state.span
    for flow in model.flows:
        if flow.stay:
            yield "the length of a stay", [flow.stay.duration, flow.stay.stages], flow.span
    for event in model.events:
        times = [event.trigger if event.kind == "at" else None, event.every, event.until, event.lag]
        yield "the time of an event", times, event.span
    for random_walk in model.walks:
        yield "a walk", random_walk.arguments, random_walk.span
    for param in model.of_kind("param"):
        if param.prior:
            yield "a distribution", param.prior.args, param.prior.span
    for requirement in model.requirements:
        yield "this", [requirement.condition], requirement.span


def _note_misuses(scope: Scope, model: Model, controls: Sequence[Control]) -> None:
    """Note each control that an event sets, that bounds another, or that cannot change where it is used."""
    by_events = set_by_events(model)
    on_controls = followers(model, [control.name for control in controls])
    fixed_uses = list(_needed_before_the_run(model))
    for node in walk(*expressions(model)):
        if isinstance(node, Call) and node.function in ("delay", *DISTRIBUTED_DELAYS):
            fixed_uses += [("a delay's lag or history", node.args[1:], control.span) for control in controls]
    for control in controls:
        if control.name in by_events:
            hint = "let the event set another param, and use both"
            scope.error(f"an event cannot set the control '{control.name}'", control.span, hint, "control")
        if on_controls & names_in([control.low, control.high]):
            hint = "give it fixed bounds, and write the rest as: require a <= b"
            scope.error("a control's bounds cannot depend on a control", control.span, hint, "control")
        changing = followers(model, [control.name]) if control.every else set()
        for what, exprs, span in fixed_uses:
            if changing & names_in(exprs):
                message = f"{what} cannot depend on '{control.name}', which changes from period to period"
                scope.error(message, span, "leave out the control's 'every', or use it in a rate", "control")
                break


def _sums_up_the_run(node: Expr) -> bool:
    return isinstance(node, Call) and node.function in (FINAL, HIGHEST)


def _changes_in_a_run(expr: Expr, model: Model, periodic: Sequence[str]) -> bool:
    """Return whether the expression, apart from its `final` and `peak` parts, can change during a run."""
    outside = bottom_up(lambda node: Ref("#summary", ()) if _sums_up_the_run(node) else node)(expr)
    read = sources(model, outside.names)
    moving = {"t", *periodic, *set_by_events(model), *(q.name for q in model.of_kind("compartment", "flow"))}
    definitions = [model.quantities[name].expr for name in read if name in model.quantities]
    reads_past = any(isinstance(x, Call) and x.function in OF_THE_PAST for x in walk(outside, *definitions))
    return reads_past or not moving.isdisjoint(read)


def _objective(scope: Scope, statement: s.Objective, model: Model, periodic: Sequence[str]) -> Objective:
    resolver = Resolver(scope, statement.value)
    resolver.sums_up_runs = True
    expr = resolver.value(statement.value, Stage.OUTPUT, "the objective", ())
    check_shifts(scope, expr, ONE, statement.value.span)
    if _changes_in_a_run(expr, _with_hidden_names(scope, model), periodic):
        message = "the objective must be one number for a run, and this changes with time"
        raise ModelError(message, statement.value.span, _RUNNING_TOTAL, code="control")
    return Objective(statement.maximize, expr, statement.span, statement.description)


def _comparisons(node: s.Node) -> Iterator[s.Operation]:
    """Yield the single comparisons in a condition, which may chain them and join them with `and`."""
    operators = node.operators if isinstance(node, s.Operation) else ()
    if isinstance(node, s.Operation) and operators[0] == "and":
        for operand in node.operands:
            yield from _comparisons(operand)
    elif isinstance(node, s.Operation) and set(operators) <= {"<", "<=", ">", ">=", "=="}:
        for at, operator in enumerate(operators):
            yield s.Operation((operator,), node.span, node.operands[at : at + 2])
    else:
        hint = "write a <= b, a >= b or a == b, or several joined by 'and'"
        raise ModelError("a requirement must compare two values", node.span, hint, code="control")


def _constraints(
    scope: Scope, statement: s.Constraint, model: Model, periodic: Sequence[str]
) -> list[Constraint]:
    """Return a constraint for each comparison in a `require` line."""
    share = None
    if statement.share:
        share = Resolver(scope).constant(statement.share, "the share of draws")
        if not 0 < share <= 1:
            message = "the share of draws must be above 0 and at most 1"
            raise ModelError(message, statement.share.span, "write 90% as: with 0.9", code="control")
    comparisons = list(_comparisons(statement.condition))
    resolver = Resolver(scope, statement.condition)
    resolver.sums_up_runs = True
    constraints = []
    for comparison in comparisons:
        (operator,) = comparison.operators
        sides = [resolver.value(side, Stage.OUTPUT, "a requirement") for side in comparison.operands]
        for side in sides:
            check_shifts(scope, side, ONE, comparison.span)
        left, right = reversed(sides) if operator in (">", ">=") else sides
        known = _with_hidden_names(scope, model)
        at_all_times = any(_changes_in_a_run(side, known, periodic) for side in sides)
        if at_all_times and any(map(_sums_up_the_run, walk(*sides))):
            message = "this compares a value at every time with one that sums up the whole run"
            raise ModelError(message, comparison.span, _RUNNING_TOTAL, code="control")
        constraints.append(
            Constraint(
                left=left,
                right=right,
                indices=scope.in_order(left.free | right.free),
                is_equality=operator == "==",
                at_all_times=at_all_times,
                share=share,
                text=s.text_of(comparison),
                span=statement.span,
                description=statement.description,
            )
        )
    return constraints
