"""Which names a statement mentions, by its syntax alone, so that it need not be free of errors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ...grammar import syntax as s
from .scope import Scope

_BINDERS = ("sum", "prod", "radius")
_PAST = ("cumulative", "incidence", "delay")


def mentions(tree: object, *, targets: bool = True) -> Iterator[tuple[s.Name, bool]]:
    """Yield each name outside subscripts and lists of indices, and whether only its past is read."""
    pending = [(tree, False)]
    while pending:
        node, past = pending.pop()
        inner: Iterable[object] = node if isinstance(node, tuple | list) else ()
        match node:
            case s.Name():
                yield node, past
                inner = [part for part in s.walk(*node.subscripts) if isinstance(part, s.Apply)]
            case s.Expanded() | s.Indexed():
                inner = s.children(node)[:1]
            case s.Function():
                own = {parameter.name for parameter in node.parameters}
                yield from (use for use in mentions(node.body) if use[0].name not in own)
                continue
            case s.Apply(name, _, arguments):
                inner = arguments[-1:] if name in _BINDERS else arguments
                past = past or name in _PAST
            case s.Scenario():
                inner = node.settings
            case s.Assignment() if not targets:
                inner = node[1:]
            case s.Dimension(labels=s.Items()) | s.Unreadable():
                continue
        pending += [(part, past) for part in inner]


def needs(scope: Scope, *nodes: s.Node | None) -> set[str]:
    """Return the names whose present values a definition needs. A flow's past, as in a delay, is not one."""
    return {
        use.name
        for use, past in mentions(nodes)
        if use.name in scope.symbols and not (past and scope.symbols[use.name].kind == "flow")
    }


def note_unknown_names(scope: Scope, statements: list[s.Statement]) -> None:
    """Report the unknown names in statements that the checker gave up at an earlier error."""
    reported = {diagnostic.span for diagnostic in scope.diagnostics}
    for statement in statements:
        if isinstance(statement, s.Replaced | s.Function):
            continue
        uses = [use for use, _ in mentions(statement)]
        unknown = [use for use in uses if use.name not in scope.symbols and use.span not in reported]
        inside = s.walk(*(subscript for use in uses for subscript in use.subscripts)) if unknown else ()
        indices = {node.name for node in inside if isinstance(node, s.Name)} | bound_indices(statement)
        for use in unknown:
            if use.name not in indices and use.name not in ("t", "pi"):
                with scope.collecting():
                    scope.lookup(use)


def bound_indices(tree: object) -> set[str]:
    """Return the names of the indices that a statement introduces."""
    if isinstance(tree, s.Binding):
        return {tree.name}
    if isinstance(tree, s.Expanded):
        return bound_indices(tree.body)
    indices = set[str]().union(*map(bound_indices, tree)) if isinstance(tree, tuple) else set()
    if isinstance(tree, s.Apply) and tree.name in _BINDERS:
        indices.update(index.name for index in tree.arguments[:-1] if isinstance(index, s.Name))
    return indices
