"""For stochastic runs: each `noise` becomes a state, which the run draws anew for each of its steps."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

from ...grammar.errors import ModelError
from ..ir.dependencies import definitions, followers
from ..ir.expr import ZERO, Add, Call, Expr, Mul, Reduce, Ref
from ..ir.model import Flow, Model
from ..ir.rewriting import expressions


def _refuse_other_uses(model: Model, noisy: set[str]) -> None:
    """Refuse white noise that is not a factor of a rate, as it has no value at an instant."""

    @functools.cache
    def degree(node: Expr) -> float:
        """Return the power of the noise in an expression, which is infinite if that is no polynomial."""
        match node:
            case _ if noisy.isdisjoint(node.names):
                return 0
            case Ref(name):
                return 1 if model.quantities[name].is_state else degree(model.quantities[name].expr)
            case Mul(factors, divisors) if not any(map(degree, divisors)):
                return sum(map(degree, factors))
            case Call("if", (test, *branches)) if not degree(test):
                return max(map(degree, branches))
            case Add() | Call("neg") | Reduce("sum" | "pick"):
                return max(map(degree, node.children))
        return math.inf

    for name in definitions(model, noisy):  # in order, so that a long chain of lets is no deep recursion
        degree(model.quantities[name].expr)
    hint = "multiply the whole rate by one noise(sd), outside any function, or use discrete time"
    for flow in model.flows:
        if degree(flow.rate) > 1:
            message = "in continuous time, noise can only be a factor of a rate"
            raise ModelError(message, flow.span, hint, code="unsupported")
    for event in model.events:
        if any(
            map(degree, expressions(replace(model, flows=(), jumps=(), events=(event,)), definitions=False))
        ):
            message = "in continuous time, an event cannot depend on noise, which has no value at an instant"
            raise ModelError(message, event.span, "let it read a value without the noise", code="unsupported")


def noises_as_states(model: Model) -> Model:
    """Return the model with each noise as a tally that starts at 1, and that no flow changes.

    These tallies lie side by side in the state, in the order of `model.noises`.
    """
    if not model.noises:
        return model
    noises = tuple(noise for noise in model.noises if noise.name in model.quantities)
    tallies = [replace(model.quantities[noise.name], kind="tally") for noise in noises]
    others = {name: q for name, q in model.quantities.items() if name not in {noise.name for noise in noises}}
    model = replace(
        model,
        noises=noises,
        quantities={**others, **{tally.name: tally for tally in tallies}},
        flows=(*model.flows, *(Flow(None, tally.ref, tally.indices, ZERO, tally.span) for tally in tallies)),
    )
    if not model.clock.discrete:
        _refuse_other_uses(model, followers(model, [noise.name for noise in noises]))
    return model
