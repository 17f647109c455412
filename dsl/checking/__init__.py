"""Statements to a checked model, by a plain list of passes that each note their errors and go on."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ...grammar import syntax as s
from ...grammar.errors import Diagnostic, Span, listing, suggest
from ...grammar.source import Source
from ..ir.dependencies import CircleError, needed
from ..ir.expr import ZERO
from ..ir.model import Change, Event, Flow, GivenDims, Model
from ..ir.strata import overlay
from .controls import check_optimisation
from .declarations import check_compartments, check_dimension, check_time, move_start
from .definitions import check_change, check_definition
from .equations import as_flows, check_equation, implied_compartments, note_conflicts
from .events import check_event
from .expressions import Resolver
from .flows import check_flow, flow_dims
from .functions import expand_functions
from .names import needs, note_unknown_names
from .observations import check_observation
from .scenarios import check_scenarios
from .scope import Scope, Stage
from .units import note_units
from .warnings import note_warnings

_T = TypeVar("_T")
_R = TypeVar("_R")


def _only(kind: type[_T], statements: list[s.Statement]) -> list[_T]:
    return [statement for statement in statements if isinstance(statement, kind)]


def _declare(scope: Scope, statements: list[s.Statement]) -> list[s.Statement]:
    """Enter every name in the scope, and return the statements without those that repeat a name."""
    kept = []
    once: dict[type, Span] = {}
    for statement in statements:
        match statement:
            case s.Header() | s.Time() | s.EquilibriumStart() | s.Objective() if type(statement) in once:
                scope.error(
                    "this is given twice",
                    statement.span,
                    f"the first is at {once[type(statement)]}",
                    code="duplicate",
                )
                continue
            case s.Header() | s.Time() | s.EquilibriumStart() | s.Objective():
                once[type(statement)] = statement.span
            case s.Dimension(name) if not scope.declare(name, "dimension"):
                continue
            case s.Definition(kind, target) if not scope.declare(target, kind):
                continue
            case s.Function(name) if not scope.declare(name, "function"):
                continue
            case s.Compartments():
                for name, _ in statement.members:
                    scope.declare(name, "compartment")
            case s.Flow(name=s.Name() as name):
                if name.name not in scope.symbols or scope.symbols[name.name].span != name.span:
                    scope.declare(name, "flow")
            case s.Unreadable():
                scope.excused.update(statement.names)
        kept.append(statement)
    return kept


def _in_order(scope: Scope, uses: dict[str, set[str]]) -> list[str]:
    """Return each name after those that it uses. Names in a circle are reported and left out."""
    done: dict[str, bool] = {}

    def open_uses(name: str) -> list[str]:
        return [used for used in uses.get(name, ()) if used not in done]

    for root in uses:
        while root not in done:
            try:
                done |= dict.fromkeys(needed([root], open_uses), True)
            except CircleError as circle:
                first = circle.names[0]
                path = " -> ".join([*circle.names[:20], circle.names[0]])
                scope.error(
                    f"'{first}' is defined in terms of itself",
                    scope.symbols[first].span,
                    path,
                    code="circular",
                )
                done |= dict.fromkeys(circle.names, False)
    return [name for name, sound in done.items() if sound]


def _define(scope: Scope, statements: list[s.Statement]) -> list[str]:
    """Check params, lets and outputs, each after those that it uses, and return that order."""
    definitions = {statement.target.name: statement for statement in _only(s.Definition, statements)}
    uses = {name: needs(scope, statement.value) for name, statement in definitions.items()}
    for flow in _only(s.Flow, statements):
        symbol = scope.symbols.get(flow.name.name) if flow.name else None
        if flow.name and symbol and symbol.kind == "flow":
            symbol.dims = flow_dims(scope, flow)
            symbol.stage = Stage.STATE
            uses.setdefault(flow.name.name, set()).update(needs(scope, flow.value, flow.share))
    for name, statement in definitions.items():
        uses[name] |= needs(scope, statement.prior) - {name}
    order = _in_order(scope, uses)
    for name in order:
        if name in definitions:
            with scope.collecting():
                check_definition(scope, definitions[name])
    return order


def _start_values(scope: Scope, statements: list[s.Statement], kind: str) -> list[tuple[Change, Span]]:
    """Check the `init` or the `disease_free` lines, and return their changes."""
    changes = []
    for keyword, line in _only(s.StartValue, statements):
        if keyword == kind:
            with scope.collecting():
                change = check_change(Resolver(scope, *line), line, Stage.PARAM, f"'{kind}'", "compartment")
                changes.append((change, line.target.span))
    return changes


def _annotated(scope: Scope, statements: list[s.Statement], kind: str, wanted: str) -> tuple[str, ...]:
    """Return the names that lines such as `infected` list, each of which must be of the wanted kind."""
    names = [name for keyword, names in _only(s.Annotation, statements) if keyword == kind for name in names]
    for name in names:
        with scope.collecting():
            scope.lookup(name, wanted)
    return tuple(dict.fromkeys(name.name for name in names))


def _declare_observations(scope: Scope, statements: list[s.Statement]) -> None:
    """Enter the observations' names. They come last, as one may share the name of a series."""
    first: dict[str, Span] = {}
    for target, *_ in _only(s.Observation, statements):
        symbol = scope.symbols.get(target.name)
        if first.setdefault(target.name, target.span) != target.span:
            scope.error(
                f"'{target.name}' is observed twice",
                target.span,
                f"the first is at {first[target.name]}",
                code="duplicate",
            )
        elif symbol is None:
            scope.declare(target, "observation")
        elif symbol.kind not in ("output", "compartment"):
            hint = f"rename the {symbol.kind}: only an output or a compartment may share the name"
            scope.error(f"'{target.name}' is declared twice", target.span, hint, code="duplicate")


def _each(scope: Scope, statements: list[_T], check_one: Callable[[Scope, _T], _R]) -> list[_R]:
    """Check each statement, and return the results for those that pass."""
    results = []
    for statement in statements:
        with scope.collecting():
            results.append(check_one(scope, statement))
    return results


def _flows_and_events(scope: Scope, statements: list[s.Statement]) -> tuple[list[Flow], list[Event]]:
    flows: list[Flow] = []
    events: list[Event] = []
    for statement in statements:
        with scope.collecting():
            if isinstance(statement, s.Flow):
                flows += check_flow(scope, statement)
            elif isinstance(statement, s.Event):
                events += check_event(scope, statement)
    return flows, events


def _set_initial_conditions(scope: Scope, statements: list[s.Statement]) -> None:
    starts: dict[str, list[Change]] = {}
    for change, _ in _start_values(scope, statements, "init"):
        starts.setdefault(change.target.name, []).append(change)
    for name, changes in starts.items():
        compartment = scope.quantities[name]
        scope.quantities[name] = replace(
            compartment, expr=overlay(changes, compartment.indices, ZERO, scope.dims)
        )


def _note_unknown_dims(scope: Scope) -> None:
    declared = [name for name, symbol in scope.symbols.items() if symbol.kind == "dimension"]
    for name in scope.given_dims:
        if name not in declared:
            hint = suggest(name, declared, f"it has {listing(declared) or 'none'}")
            message = f"the model has no dimension '{name}'"
            scope.diagnostics.append(Diagnostic(message, None, hint, "error", "unknown-name"))


def check(
    source: Source,
    file: str,
    start: datetime.date | None = None,
    dims: GivenDims | None = None,
    *,
    verbatim: bool = False,
) -> tuple[Model | None, Scope]:
    """Return the model, or None if there is any error, and the scope, which holds every error and warning.

    With a `start`, the span begins on that date. `dims` replaces the labels of some dimensions.
    A `verbatim` model is only for printing: see verbatim.py.
    """
    scope = Scope(list(source.diagnostics), list(source.files), given_dims=dims or {}, verbatim=verbatim)
    statements = _declare(scope, [*source.statements, *implied_compartments(source.statements)])
    _declare_observations(scope, statements)
    statements = expand_functions(scope, statements)
    _each(scope, _only(s.Time, statements), check_time)
    if start:
        _each(scope, [start], move_start)
    _each(scope, _only(s.Dimension, statements), check_dimension)
    _note_unknown_dims(scope)
    _each(scope, _only(s.Compartments, statements), check_compartments)
    order = _define(scope, statements)
    flows, events = _flows_and_events(scope, statements)
    equations = _each(scope, _only(s.Equation, statements), check_equation)
    note_conflicts(scope, equations, flows)
    _set_initial_conditions(scope, statements)
    observations = _each(scope, _only(s.Observation, statements), check_observation)
    if not scope.diagnostics and not scope.compartments():
        scope.error(
            "the model has no compartments",
            Span(file, 1, 1, 1, ""),
            "declare them: compartments S, I, R",
            code="model",
        )

    headers = _only(s.Header, statements)
    in_order = {name: scope.quantities[name] for name in scope.symbols if name in scope.quantities}
    model = Model(
        name=headers[0].name if headers else Path(file).stem.strip("<>"),
        title=headers[0].title if headers else "",
        clock=scope.clock,
        dims=scope.dims,
        quantities={**in_order, **scope.quantities},
        tables=scope.tables,
        flows=(*equations, *flows),
        events=tuple(events),
        scenarios=check_scenarios(scope, _only(s.Scenario, statements)),
        infected=_annotated(scope, statements, "infected", "compartment"),
        infections=_annotated(scope, statements, "infections", "flow"),
        disease_free=tuple(_start_values(scope, statements, "disease_free")),
        requirements=tuple(scope.requirements),
        coverage=tuple(scope.coverage),
        files=tuple(dict.fromkeys(scope.files)),
        observations=tuple(observations),
        walks=tuple(scope.walks),
        noises=tuple(scope.noises),
        continuous=_annotated(scope, statements, "continuous", "compartment"),
        given_dims=dims,
        equilibrium_start=next((line.span for line in _only(s.EquilibriumStart, statements)), None),
    )
    if verbatim:  # only to be printed, so the equations stay whole
        return None if scope.has_errors() else model, scope
    model = check_optimisation(scope, statements, model)
    failed = scope.has_errors()
    if failed:
        note_unknown_names(scope, statements)
    note_warnings(scope, statements, model)
    note_units(scope, statements, order)
    if failed:
        return None, scope
    return as_flows(model, equations), scope
