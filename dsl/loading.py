"""From text to a checked model, with every error and warning."""

from __future__ import annotations

import sys

from ..grammar.errors import Diagnostic, ModelError
from ..grammar.parser import parse
from .checking import check
from .constants import Constants
from .lowering import apply_scenario
from .model import Model
from .setting import Setting

# Expressions are walked recursively, and a derivative is several times as deep as its expression.
_RECURSION = 10_000


def examine(text: str, file: str) -> tuple[Model | None, list[Diagnostic]]:
    """The model, or None if it has errors; and all findings, in the order of the text."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION))
    model, found = check(parse(text, file), file)
    if model:
        errors = _lowering_errors(model)
        model, found = None if errors else model, found + errors
    return model, sorted(
        dict.fromkeys(found),
        key=lambda d: (
            (d.span.file != file, d.span.file, d.span.line, d.span.column) if d.span else (True, "", 0, 0)
        ),
    )


def _lowering_errors(model: Model) -> list[Diagnostic]:
    """Mistakes that show only with the sugar written out, or with the params' values."""
    found: list[Diagnostic] = []
    for scenario in model.scenarios:
        try:
            apply_scenario(model, scenario)
        except ModelError as error:
            found += error.diagnostics
    try:
        lowered = Setting.of(model).lowered()
        constants = Constants(lowered)
        needed = {
            name
            for expr in [*(r.condition for r in lowered.requirements), *(s.expr for s in lowered.states)]
            for name in expr.names
        }
        found += [fault for _, fault in constants.faults(constants.evaluate((), needed, starts=True))]
    except ModelError as error:
        found += error.diagnostics
    return found
