"""Lowers a model for export, or refuses it and says what SBML cannot express."""

from __future__ import annotations

from dataclasses import replace

from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import Call, Expr, Mul, walk
from ...dsl.ir.model import Model
from ...dsl.lowering import lower, prevent_overflow
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError, Span, listing, warn


def _refuse(message: str, span: Span | None, hint: str) -> None:
    raise ModelError(message, span, hint, code="sbml")


def exportable_model(setting: Setting) -> Model:
    """Return the lowered model to export, or raise ModelError for a construct that SBML lacks.

    Events are lowered as if none repeated or came late, because SBML has its own means for both.
    """
    checked = setting.model
    if checked.clock.discrete:
        _refuse("SBML has no discrete time", None, "remove 'discrete' to export differential equations")
    if checked.clock.warmup:
        _refuse("SBML has no warm-up", None, "remove 'warmup', and start the time line that much earlier")
    if checked.equilibrium_start:
        hint = "write the first row of a run as 'init' lines in its place"
        _refuse("SBML cannot start from an equilibrium that it must find", checked.equilibrium_start, hint)
    events = tuple(replace(event, every=None, until=None, lag=None) for event in checked.events)
    model = lower(replace(checked, events=events), setting.stages(), numerical=False)

    fixed_lags = [delay.span for delay in model.delays] + [jump.span for jump in model.jumps[len(events) :]]
    if fixed_lags:
        message = "a fixed stay, a delay of fixed length or incidence over a window cannot be written as SBML"
        hint = "'after erlang(k, mean)', a delay with a distribution and plain incidence(e) can be exported"
        _refuse(message, fixed_lags[0], hint)
    if model.state_size > limits.SBML_STATES:
        message = (
            f"the model has {model.state_size:,} states, and the limit for SBML is {limits.SBML_STATES:,}"
        )
        _refuse(message, None, "")
    _warn_of_what_stays_behind(checked)
    return prevent_overflow(model) if _overflows(model) else model


def _warn_of_what_stays_behind(model: Model) -> None:
    """Warn of each construct that SBML lacks, but that leaves the ODEs as they are."""
    differs = "the ODEs are the same, but a stochastic run is not"
    for noise in model.noises:
        warn("SBML has no 'noise', so it is written as 1", noise.span, differs, code="sbml")
    if model.continuous:
        message = f"SBML has no 'continuous', so it counts {listing(model.continuous)} like any other species"
        warn(message, hint=differs, code="sbml")
    if model.controls or model.objective or model.constraints:
        hint = "each control is written as a parameter, without its range, the objective or the requirements"
        warn("SBML has no 'control', 'minimize' or 'require'", hint=hint, code="sbml")


def _has_exp(*exprs: Expr) -> bool:
    return any(isinstance(node, Call) and node.function == "exp" for node in walk(*exprs))


def _overflows(model: Model) -> bool:
    """Return whether a fraction has exponentials above and below, which could give infinity over infinity."""
    growing = followers(model, [name for name, q in model.quantities.items() if _has_exp(q.expr)])
    growing &= followers(model, ["t", *model.offsets])
    return any(
        all(_has_exp(*side) or any(x.names & growing for x in side) for side in (node.factors, node.divisors))
        for node in walk(*(q.expr for q in model.quantities.values()), *(flow.rate for flow in model.flows))
        if isinstance(node, Mul)
    )
