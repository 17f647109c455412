"""What a stochastic run's notes mean: why it failed, what to warn of, and whether its outbreak died out."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...codegen.c.stochastic import NOTES
from ...codegen.program.kernel import Failure
from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic
from .outcome import Breakdown, Outcome, explain
from .stochastic_plan import StochasticPlan
from .stochastic_tables import Infection, Tables

_RECORD = np.dtype([(name, np.float64) for name in NOTES])


def by_name(notes: Floats) -> Any:
    """Return a view of the array (run, note) as a record for each run."""
    return notes.view(_RECORD)[:, 0]


def died_out(infection: Infection, notes: Any) -> NDArray[np.bool_] | None:
    """Return which runs died out early, or None if the model has no infection.

    Minor and major outbreaks part at N^(2/3) cases, the size of an outbreak at the threshold.
    """
    if not infection.compartments:
        return None
    depletes = any(source for source, _ in infection.ends)
    minor = notes["cases"] < (np.cbrt(notes["uninfected"]) ** 2 if depletes else math.inf)
    extinct: NDArray[np.bool_] = (notes["infected"] == 0) & (minor | (notes["cases"] == 0))
    return extinct


def failure_of(plan: StochasticPlan, tables: Tables, note: Any, status: Floats, log: Floats) -> Diagnostic:
    """Return why one run failed. `log` has that run's events."""
    reason = Failure(int(status[0]))
    value = note["bad_value"]
    when = plan.model.clock.show(status[1])
    if note["bad_channel"]:
        flow, state = tables.channel(int(note["bad_channel"]) - 1)
        span = plan.scheme.flows[flow].span
        place = f" for {plan.state_name(state)}" if state >= 0 else ""
        if -math.inf < value < 0:
            hint = "a stochastic run needs each direction as a flow of its own, with a rate of at least 0"
            return Diagnostic(f"this rate is negative{place} at {when}", span, hint, code="negative")
        fault = "not a number" if math.isnan(value) else "infinite"
        return Diagnostic(f"this rate is {fault}{place} at {when}", span, code="not-finite")
    if note["bad_state"]:
        state = int(note["bad_state"]) - 1
        message = (
            f"{plan.state_name(state)} is {value:.6g} at {when}, which cannot be counted in whole people"
        )
        return Diagnostic(message, plan.model.state_at(state)[0].span, code="bad-value")
    if reason == Failure.TOO_MANY_STEPS:
        why = "it needs too many leaps; a rate may be very fast" if note["leaped"] else "too many events"
        return Diagnostic(f"the run stopped at {when}: {why}", code="limit")
    nothing = np.empty(0)
    breakdown = Breakdown(reason, status[1], nothing, nothing, nothing)
    return explain(plan, plan.defaults, Outcome(log, None, breakdown)).error


def warnings_of(plan: StochasticPlan, tables: Tables, notes: Any) -> list[Diagnostic]:
    """Return warnings for flows that found too few people, and for spikes that were missed."""
    warnings = []
    for run in np.flatnonzero(notes["short_channel"])[:1]:
        number, state = tables.channel(int(notes["short_channel"][run]) - 1)
        flow = plan.scheme.flows[number]
        when = plan.model.clock.show(notes["short_time"][run])
        message = f"this flow found too few people in {plan.state_name(state)} at {when}"
        hint = (
            "it waits until there are enough for an event"
            if flow.reaction
            else "it moved all that there were"
        )
        warnings.append(Diagnostic(message, flow.span, hint, "warning", code="shortfall"))
    if notes["spiked"].any():
        message = "a rate has a spike too brief to follow, so some of its events were missed"
        hint = "a smaller 'every' on the time line looks more closely"
        warnings.append(Diagnostic(message, None, hint, "warning", code="solver"))
    return warnings
