"""What a solver reports beside its results, and what a failure means for the user."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...codegen.numpy.kernel import views
from ...codegen.program.kernel import Failure
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats, stored
from ...dsl.ir.dependencies import definitions
from ...dsl.ir.model import Flow, hidden
from ...grammar import limits
from ...grammar.errors import Diagnostic
from .firings import triggers
from .plan import Plan

if TYPE_CHECKING:
    from ...dsl.evaluation.linear import Linearisation


class Breakdown(NamedTuple):
    """Why a run failed, with its time and its arrays there."""

    reason: Failure
    t: float
    y: Floats
    p: Floats
    w: Floats


class Outcome(NamedTuple):
    """What a solver reports on one run, beside its results."""

    log: Floats  # see firings.py
    negative: tuple[int, float] | None  # the first state to go below zero, and when
    breakdown: Breakdown | None
    troughs: Floats | None = None  # a row of troughs.py
    method: str = ""


class Explanation(NamedTuple):
    error: Diagnostic
    may_be_stiff: bool = False  # so that an implicit method might yet finish the run


def linearisation(plan: Plan, constants: Evaluator, t: float, y: Floats) -> Linearisation:
    from ...dsl.evaluation.linear import Linearisation  # which imports scipy.sparse

    return Linearisation(plan.model, constants, t, y)


def negative_warning(plan: Plan, position: int, t: float) -> Diagnostic:
    """Return the warning that a state went below zero, placed at the flow most likely to blame."""
    model = plan.model
    state, at = model.state_at(position)
    exits = [flow for flow in model.flows if flow.source and flow.source.name == state.name]
    suspect = next((flow for flow in exits if flow.per_person is None), exits[0] if exits else None)
    if t <= model.clock.start or suspect is None:
        suspect = None
        hint = "check its starting size, and what flows into it"
    elif suspect.per_person is None:
        hint = "a flow given in total (:) goes on when its source is empty"
    else:
        hint = "a step takes more than there is" if model.clock.discrete else "check the signs of its rates"
    name = model.element_name(state.name, at).replace("#stages", "")
    span = suspect.span if suspect else state.span
    return Diagnostic(f"{name} is negative at {model.clock.show(t)}", span, hint, "warning", code="negative")


def constants_after_events(plan: Plan, constants: Evaluator, p: Floats, w: Floats) -> Evaluator:
    """Return the constants as a solver holds them now, with the inputs that it supplies."""
    known = {*plan.model.inputs, *constants.values}
    held = {name: value for name, value in views(plan.program, p=p, w=w).items() if name in known}
    return Evaluator(plan.model.dims, {**constants.values, **held})


def _faulty_flow(plan: Plan, constants: Evaluator, breakdown: Breakdown) -> Diagnostic | None:
    """Return an error for a rate that is not finite where the run stopped or just ahead, if any is."""
    derivative = linearisation(plan, constants, breakdown.t, breakdown.y).rates()
    for ahead in (0, 1e-10, 1e-8, 1e-6, 1e-4):
        step = ahead * max(1.0, abs(breakdown.t))
        y = breakdown.y + step * derivative if step else breakdown.y
        there = linearisation(plan, constants, breakdown.t + step, y)
        for flow in plan.model.flows:
            rates = there.rates([flow])
            if not np.isfinite(rates).all():
                return _blame(plan, there.evaluator, flow, rates, breakdown.t)
    return None


def _blame(plan: Plan, evaluator: Evaluator, flow: Flow, rates: Floats, t: float) -> Diagnostic:
    """Return an error that names the first let behind a flow's rate which is not finite, or else the flow."""
    model = plan.model
    when = model.clock.show(t)
    is_bad, word = (np.isnan, "not a number") if np.isnan(rates).any() else (np.isinf, "infinite")
    hint = "look for a division by 0, or a log, root or power of a negative number"
    for name in definitions(model, flow.rate.names):
        quantity = model.quantities[name]
        if name not in evaluator.values or not is_bad(stored(evaluator.values[name])).any():
            continue
        if not hidden(name):
            message = f"'{name}' is {word} at {when}, and so is the rate at {flow.span}"
            return Diagnostic(message, quantity.span, hint, code="not-finite")
        if quantity.kind == "let" and quantity.description:  # a check that lowering wrote
            return Diagnostic(f"{quantity.description} at {when}", quantity.span, code="not-finite")
    state, at = model.state_at(int(np.argmax(is_bad(rates))))
    stratum = f" for {model.element_name(state.name, at)}" if state.indices and not hidden(state.name) else ""
    return Diagnostic(f"this rate is {word}{stratum} at {when}", flow.span, hint, code="not-finite")


def _chatter(plan: Plan, log: Floats, when: str) -> Diagnostic:
    """Return an error that names the events which fired last, as they set each other off."""
    last_fired = {triggers(plan)[int(entry[1])].jump.span for entry in log[-20:]}
    spans = sorted(last_fired, key=lambda span: span.line)
    message = f"the events at {' and '.join(map(str, spans))} set each other off without end near {when}"
    hint = "leave a gap between the thresholds that switch on and off"
    return Diagnostic(message, spans[0], hint, code="event")


@np.errstate(all="ignore")
def explain(plan: Plan, constants: Evaluator, outcome: Outcome) -> Explanation:
    """Return why a run failed, and whether an implicit method might yet finish it."""
    breakdown = outcome.breakdown
    assert breakdown
    model = plan.model
    when = model.clock.show(breakdown.t)
    if breakdown.reason == Failure.NO_MEMORY:
        return Explanation(Diagnostic(f"memory ran out at {when}", code="limit"))
    if breakdown.reason == Failure.CHATTER:
        return Explanation(_chatter(plan, outcome.log, when))
    constants = constants_after_events(plan, constants, breakdown.p, breakdown.w)
    if breakdown.reason == Failure.STUCK:
        if fault := _faulty_flow(plan, constants, breakdown):
            return Explanation(fault)
        why = "its steps shrank to nothing"
    else:
        why = f"it needs more than the limit of {limits.SOLVER_STEPS:,} steps"
    largest, _ = model.state_at(int(np.argmax(np.abs(np.nan_to_num(breakdown.y)))))
    there = linearisation(plan, constants, breakdown.t, breakdown.y)
    fastest = max(
        model.flows, key=lambda flow: np.abs(np.nan_to_num(there.rates([flow]))).max(), default=largest
    )
    hint = "this is the fastest flow there: a rate may grow without bound, or switch back and forth"
    error = Diagnostic(f"the solver stopped at {when}: {why}", fastest.span, hint, code="solver")
    return Explanation(error, may_be_stiff=not model.clock.discrete)
