"""Scenarios, with what each inherits."""

from __future__ import annotations

from ...grammar import limits
from ...grammar import syntax as s
from ...grammar.errors import suggest
from ..ir.dependencies import CircleError, needed
from ..ir.model import Scenario
from .definitions import check_change
from .expressions import Resolver
from .scope import Scope, Stage


def check_scenarios(scope: Scope, statements: list[s.Scenario]) -> dict[str, Scenario]:
    """Check the scenarios, and return each with the changes of those that it extends."""
    declared: dict[str, s.Scenario] = {}
    for statement in statements:
        earlier = declared.setdefault(statement.name.name, statement)
        if earlier is not statement:
            hint = f"the first is at {earlier.name.span}"
            scope.error(
                f"scenario '{statement.name.name}' is declared twice",
                statement.name.span,
                hint,
                code="duplicate",
            )
    parents = {}
    for name, statement in declared.items():
        parent = statement.parent
        if parent and parent.name in declared:
            parents[name] = parent.name
        elif parent and parent.name != "baseline" and parent.name not in scope.excused:
            scope.error(
                f"unknown scenario '{parent.name}'",
                parent.span,
                suggest(parent.name, declared, "declare it"),
                code="unknown-name",
            )
    try:
        order = needed(declared, lambda name: [parents[name]] if name in parents else [])
    except CircleError as circle:
        path = " -> ".join([*circle.names, circle.names[0]])
        scope.error(
            "these scenarios extend each other", declared[circle.names[0]].name.span, path, code="circular"
        )
        order = list(declared)
        parents = {}
    scenarios: dict[str, Scenario] = {}
    depths: dict[str, int] = {}
    for name in order:
        statement = declared[name]
        depths[name] = depths[parents[name]] + 1 if name in parents else 0
        if depths[name] == limits.NESTING + 1:
            message = f"these scenarios are nested past the limit of {limits.NESTING}"
            scope.error(message, statement.name.span, "extend an earlier one", code="limit")
        changes = list(scenarios[parents[name]].changes) if 0 < depths[name] <= limits.NESTING else []
        for setting in statement.settings:
            with scope.collecting():
                change = check_change(Resolver(scope, *setting), setting, Stage.PARAM, "a scenario", "param")
                changes.append((change, setting.target.span))
        scenarios[name] = Scenario(name, statement.title, tuple(changes), statement.name.span)
    return {name: scenarios[name] for name in declared}
