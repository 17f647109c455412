"""The constructs of the language that each analysis handles. It refuses any other, by name.

A new construct is safe by default. A new function that lowering writes out, or a new field of the model or of
one of its parts, is found here under its own name, and no analysis lists that name. To admit it, add it to
the set of each analysis that gives the right answer with it. A field that changes no run goes into
`_PLAIN_FIELDS`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...dsl.ir.dependencies import names_in, sources
from ...dsl.ir.expr import Call, Expr, walk
from ...dsl.ir.functions import DISTRIBUTED_DELAYS, FUNCTIONS
from ...dsl.ir.model import Change, Event, Model
from ...grammar.errors import RunError, Span

# Fields that every analysis handles, or that `_statements` names, by the class that has them.
_PLAIN_FIELDS = {
    "Model": "events scenarios requirements coverage infected infections disease_free files observations "
    "walks equilibrium_start source controls objective constraints given_dims noises continuous",
    "Clock": "start end every discrete origin unit warmup",
    "Quantity": "description prior symbol unit source",
    "Flow": "per_person name description stay reaction count",
    "Event": "every until lag",
    "Walk": "decay",
}

_STAYS = {"an Erlang stay", "a fixed stay"}
_DELAYS = {"a fixed delay", "a delay with a distribution"}
_EVENTS = {"a timed event", "a repeating event", "a trigger"}
_STARTS = {"a warm-up", "an equilibrium start"}
_NOT_BRANCHING = {"noise", "a continuous compartment"}  # with these, cases do not spread independently
_USUAL = {
    *_NOT_BRANCHING,
    *_STAYS,
    *_DELAYS,
    *_EVENTS,
    *_STARTS,
    "discrete time",
    "a reaction",
    "a random walk",
}
_RUNNING_TOTAL = "a rate that reads cumulative()"


class Analysis(NamedTuple):
    """An analysis, by the name that messages use, with the constructs that it handles."""

    name: str
    handles: set[str]

    def refusal(self, construct: str, span: Span | None, hint: str = "") -> RunError:
        """Return the error by which this analysis refuses a construct."""
        return RunError(f"{self.name} cannot be worked out with {construct}", span, hint, code="unsupported")

    def unhandled(self, model: Model) -> tuple[str, Span | None] | None:
        """Return the first construct of a checked model that this analysis does not list, with its place."""
        return next(((name, span) for name, span in constructs(model) if name not in self.handles), None)

    def admit(self, model: Model) -> None:
        """Raise an error if a checked model has a construct that this analysis does not list."""
        if found := self.unhandled(model):
            raise self.refusal(*found, _HINTS.get(found[0], "run the model, or analyse a version without it"))


R0 = Analysis("R0", {*_USUAL, _RUNNING_TOTAL})
RT = Analysis("Rt", {*_USUAL, _RUNNING_TOTAL})
EQUILIBRIA = Analysis("equilibria", _USUAL)
BIFURCATIONS = Analysis("a bifurcation diagram", _USUAL)
FINAL_SIZE = Analysis("the final size", _USUAL)
OUTBREAK = Analysis("the chance of an outbreak", {*_USUAL, _RUNNING_TOTAL} - _NOT_BRANCHING)
IDENTIFIABILITY = Analysis("identifiability", {*_USUAL, _RUNNING_TOTAL} - {"a random walk"})
# With any other construct, identifiability is tested by runs.
POWER_SERIES = Analysis(
    "a power series",
    {*_NOT_BRANCHING, _RUNNING_TOTAL, "an Erlang stay", "a reaction", "a warm-up", "discrete time"},
)

_HINTS = {
    "a random walk": "its steps are unknown too; test the model with a param in its place",
    _RUNNING_TOTAL: "a running total never comes to rest; use a compartment with a way out",
}
_CALLS = {
    "cumulative": _RUNNING_TOTAL,
    "delay": "a fixed delay",
    **dict.fromkeys(DISTRIBUTED_DELAYS, "a delay with a distribution"),
}


def constructs(model: Model) -> Iterator[tuple[str, Span | None]]:
    """Yield each construct that acts on the course of a checked model, with its place if it has one."""
    yield from _statements(model)
    yield from _calls(model)
    for part in (model, model.clock, *model.quantities.values(), *model.flows, *model.events, *model.walks):
        yield from _new_fields(part)


def _statements(model: Model) -> Iterator[tuple[str, Span | None]]:
    """Yield the constructs that are whole statements, or options of one."""
    if model.clock.discrete:
        yield "discrete time", None
    for noise in model.noises:
        yield "noise", noise.span
    for name in model.continuous:
        yield "a continuous compartment", model.quantities[name].span
    if model.clock.warmup:
        yield "a warm-up", None
    if model.equilibrium_start:
        yield "an equilibrium start", model.equilibrium_start
    for flow in model.flows:
        if flow.stay:
            yield "a fixed stay" if flow.stay.stages is None else "an Erlang stay", flow.span
        if flow.reaction:
            yield "a reaction", flow.span
    for event in model.events:
        kinds = {"at": "a repeating event" if event.every else "a timed event", "when": "a trigger"}
        yield kinds.get(event.kind, f"'{event.kind}'"), event.span
    for random_walk in model.walks:
        yield "a random walk", random_walk.span


def action_of(event: Event) -> list[Expr]:
    """Return the expressions that say what an event does."""
    action = event.action
    return [action.value, action.guard] if isinstance(action, Change) else [action.rate]


def _calls(model: Model) -> Iterator[tuple[str, Span]]:
    """Yield the functions that are not elementwise, where a flow depends on them."""
    places = [(flow.rate, flow.span) for flow in model.flows]
    places += [(flow.stay.share, flow.span) for flow in model.flows if flow.stay]
    read = sources(model, names_in(expr for expr, _ in places))
    places += [(q.expr, q.span) for q in model.quantities.values() if q.name in read and not q.is_state]
    for expr, span in places:
        for node in walk(expr):
            if isinstance(node, Call) and node.function not in FUNCTIONS:
                yield _CALLS.get(node.function, f"{node.function}()"), span


def _new_fields(part: Any) -> Iterator[tuple[str, Span | None]]:
    """Yield each field of a part of a model that is not at its default, unless it is a plain one."""
    if dataclasses.is_dataclass(part):
        defaults = {field.name: field.default for field in dataclasses.fields(part)}
    else:
        defaults = part._field_defaults
    required = {"name", "title", "clock", "dims", "quantities", "tables", "flows"}
    plain = {*_PLAIN_FIELDS[type(part).__name__].split(), *required}
    for name, default in defaults.items():
        is_optional = default is not dataclasses.MISSING or isinstance(part, Model)
        value = getattr(part, name)
        if is_optional and name not in plain and value and value != default:
            yield f"'{name}'", getattr(part, "span", None)
