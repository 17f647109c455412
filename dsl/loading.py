"""From text to a checked model, with every error and warning."""

from __future__ import annotations

import datetime
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple

from ..grammar import limits
from ..grammar.errors import Diagnostic, ModelError
from ..grammar.source import Source, read_source
from ..grammar.syntax import Statement
from .checking import check
from .checking.scope import Scope
from .checking.sizes import check_cells, check_states
from .evaluation.constants import Constants
from .ir.dependencies import names_in
from .ir.model import GivenDims, Model, hidden
from .lowering import apply_scenario
from .lowering.controls import PERIODS, with_periods
from .lowering.walks import covering
from .setting import Setting

# Expressions are walked recursively, and a derivative is several times as deep as its expression.
_RECURSION = 10_000


class Examined(NamedTuple):
    model: Model | None  # None if there are errors
    diagnostics: list[Diagnostic]  # in the order of the text
    scope: Scope  # what each name means, as far as the checker got


def examine_source(
    source: Source, file: str, start: datetime.date | None = None, dims: GivenDims | None = None
) -> Examined:
    """Check a model's statements, and return the model with all the errors and warnings."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION))
    model, scope = check(source, file, start, dims)
    errors = _lowering_errors(model) if model else []
    return Examined(None if errors else model, _in_order(scope.diagnostics + errors, file), scope)


def examine(
    text: str, file: str, start: datetime.date | None = None, dims: GivenDims | None = None
) -> tuple[Model | None, list[Diagnostic]]:
    """Return the model, or None if it has errors, and all diagnostics in the order of the text."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION))
    model, diagnostics, _ = examine_source(read_source(text, file), file, start, dims)
    return model and replace(model, source=(text, file)), diagnostics


def _checked_again(
    model: Model, start: datetime.date | None, dims: GivenDims | None, otherwise: str
) -> Model:
    if model.source is None:
        raise ModelError(f"this model has lost its text, so {otherwise}", hint="load its file again")
    again, diagnostics = examine(*model.source, start, dims)
    if again is None:
        raise ModelError(diagnostics)
    return again


def with_labels(model: Model, dims: GivenDims) -> Model:
    """Return the model as it would be if it had been loaded with these dimensions replaced too."""
    return _checked_again(model, None, {**(model.given_dims or {}), **dims}, "its labels cannot change")


def with_lines(model: Model, lines: str) -> Model:
    """Return the model with more statements after its text. It keeps its span and its labels."""
    source = model.source and (f"{model.source[0]}\n{lines}\n", model.source[1])
    longer = _checked_again(replace(model, source=source), None, model.given_dims, "nothing can be added")
    clock = model.clock
    if clock.origin and (longer.clock.origin, longer.clock.start) != (clock.origin, clock.start):
        longer = retimed(longer, clock.origin + datetime.timedelta(clock.start))
    walk_steps = {dim: model.dims[dim] for dim in (model.dims_of(walk.name)[-1] for walk in model.walks)}
    planned = [control.name for control in model.controls if control.name + PERIODS in model.quantities]
    return with_periods(replace(longer, clock=clock, dims={**longer.dims, **walk_steps}), planned)


def retimed(model: Model, start: datetime.date | None = None, end: float | None = None) -> Model:
    """Return the checked model with its span beginning on another date, or ending at another time.

    A date in the model stays that date, and a plain number stays that long after the start.
    """
    clock = model.clock
    if start and not (clock.origin and (start - clock.origin).days == clock.start):
        model = _checked_again(model, start, model.given_dims, "its start cannot move")
    if end is None:
        return model
    if not end > model.clock.start:
        message = (
            f"{model.clock.show(end)} is not after the model's start, {model.clock.show(model.clock.start)}"
        )
        raise ModelError(message, hint="start earlier", code="time-span")
    return covering(replace(model, clock=model.clock._replace(end=float(end))), end)


def as_typed(model: Model) -> tuple[Model, list[Statement]]:
    """Return the model with its expressions as they were typed, and its statements. Both are for printing.

    If the model's files can no longer be read or have been edited, return the model as it is.
    """
    if model.source is None:
        return model, []
    source = read_source(*model.source)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the readers of tables have warned already
        typed, _ = check(source, model.source[1], dims=model.given_dims, verbatim=True)
    if typed is None or not _lines(model) <= _lines(typed):
        return model, []
    return typed, list(source.statements)


def _lines(model: Model) -> set[str]:
    """Return the first line of each flow and each let of a model."""
    lets = [let for let in model.of_kind("let") if not hidden(let.name)]
    return {flow.span.text for flow in model.flows} | {let.span.text for let in lets}


def _in_order(diagnostics: list[Diagnostic], file: str) -> list[Diagnostic]:
    """Return the distinct diagnostics in the order of the text, up to the limit on their number."""

    def place(diagnostic: Diagnostic) -> tuple[bool, str, int, int]:
        span = diagnostic.span
        return (span.file != file, span.file, span.line, span.column) if span else (True, "", 0, 0)

    distinct = list(dict.fromkeys(diagnostics))
    shown = sorted(distinct, key=lambda diagnostic: diagnostic.severity)[: limits.ERRORS]  # errors first
    if len(shown) == len(distinct):
        return sorted(shown, key=place)
    message = f"and more, past the limit of {limits.ERRORS:,} findings"
    return [*sorted(shown, key=place), Diagnostic(message, severity=shown[-1].severity, code="limit")]


def _lowering_errors(model: Model) -> list[Diagnostic]:
    """Return the mistakes that show only once the model is lowered, or with the params' values."""
    errors: list[Diagnostic] = []
    for scenario in model.scenarios.values():
        try:  # only one that defines a param by another can close a circle
            if any(
                (value.names | guard.names) - {target.name} for (target, value, guard), _ in scenario.changes
            ):
                apply_scenario(model, scenario.name)
        except ModelError as error:
            errors += error.diagnostics
    try:
        lowered = Setting.of(model).lowered()
        check_states(lowered)
        constants = Constants(lowered)
        check_cells(constants)
        needed = names_in([*(r.condition for r in lowered.requirements), *(s.expr for s in lowered.states)])
        errors += [fault for _, fault in constants.faults(constants.evaluate((), needed, starts=True))]
    except ModelError as error:
        errors += error.diagnostics
    return list(ModelError(errors).diagnostics)  # which gives a code to any that has none
