"""The modeler's own functions, `let hill(x, k) = x / (x + k)`, which are written out at each call.

An argument takes the place of its name, so it may be an expression, a label or an index. The indices that a
function sums over are renamed where they would capture one of the caller's.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...grammar import limits
from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span, SpanInCall, calls_behind
from ..ir.distributions import DISTRIBUTIONS
from .arguments import by_name
from .calls import FUNCTIONS
from .names import bound_indices, mentions
from .scope import AlreadyReported, Scope

# Any other function of the language is older than the modeler's own, and keeps its name.
_REPLACEABLE = ("final", "peak", "noise")


class _Call(NamedTuple):
    """The call whose body is being written out."""

    functions: tuple[str, ...] = ()  # this one, after those that led to it
    span: Span | None = None
    arguments: Mapping[str, s.Node] = {}
    renamed: Mapping[str, str] = {}

    def place(self, span: Span) -> Span:
        """Return a place in the body, marked with this call, so that an error there can show both."""
        if self.span is None:
            return span
        return SpanInCall(span.file, span.line, span.column, span.length, span.text, self.span)


class _Expansion:
    def __init__(self, scope: Scope, functions: Mapping[str, s.Function]) -> None:
        self.scope = scope
        self.functions = functions
        self._own_indices = {name: bound_indices(function.body) for name, function in functions.items()}
        self.room = limits.EXPANSION
        self.called: set[str] = set()
        self._taken: set[str] = set()  # the names in the statement so far

    def statement(self, statement: s.Statement) -> s.Statement:
        """Return the statement with its calls written out, or a placeholder if one of them is faulty."""
        uses = [use for use, _ in mentions(statement)]
        self._taken = {node.name for node in s.walk(*uses) if isinstance(node, s.Name)} | bound_indices(
            statement
        )
        with self.scope.collecting():
            expanded: s.Statement = self._tree(statement, _Call(), 0)
            return expanded
        names = tuple(use.name for use in uses)
        return s.Unreadable(names, names)

    def _tree(self, tree: Any, call: _Call, depth: int) -> Any:
        """Return a copy of any part of the syntax tree, as it reads within that call."""
        if isinstance(tree, Span):
            return call.place(tree)
        if not isinstance(tree, tuple):
            return tree
        if call.span and isinstance(tree, s.Node):
            self._spend(1, depth, call.span)
        match tree:
            case s.Name(name) if name in call.arguments:
                return self._argument(tree, call, depth)
            case s.Name(name) | s.Binding(name) if name in call.renamed:
                tree = tree._replace(name=call.renamed[name])
            case s.Apply("delay", _, (_, s.Apply() as lags, _)) if _is_distribution(lags):
                return self._around_distribution(tree, lags, call, depth)
            case s.Apply(name) if name in self.functions:
                return self._call(tree, call, depth)
            case s.Definition(prior=s.Apply() as distribution) | s.Observation(density=distribution):
                return self._around_distribution(tree, distribution, call, depth)
        return _rebuilt(tree, [self._tree(part, call, depth + isinstance(tree, s.Node)) for part in tree])

    def _around_distribution(self, tree: Any, distribution: s.Apply, call: _Call, depth: int) -> Any:
        """Copy a tree in which one call is a distribution, even if a function is named `beta` too."""
        if tree is distribution:
            return _rebuilt(tree, [self._tree(part, call, depth + 1) for part in tree])
        holds = isinstance(tree, tuple) and any(
            part is distribution or (type(part) is tuple and any(x is distribution for x in part))
            for part in tree
        )
        if not holds:
            return self._tree(tree, call, depth + 1)
        return _rebuilt(tree, [self._around_distribution(part, distribution, call, depth) for part in tree])

    def _argument(self, use: s.Name, call: _Call, depth: int) -> s.Node:
        """Return the argument that stands for one use of a parameter in a function's body."""
        assert call.span
        argument = call.arguments[use.name]
        level = [argument]
        while level:
            self._spend(len(level), depth, call.span)
            depth += not all(isinstance(node, s.Expanded) for node in level)
            level = [child for node in level for child in s.children(node)]
        if not use.subscripts:
            return argument
        subscripts = self._tree(use.subscripts, call, 0)
        if isinstance(argument, s.Name) and not argument.subscripts:
            return argument._replace(subscripts=subscripts)
        return s.Indexed(argument, call.place(use.span), subscripts)

    def _call(self, written: s.Apply, outer: _Call, depth: int) -> s.Expanded:
        """Return a call of a modeler's function with its body written out."""
        function = self.functions[written.name]
        node = s.Apply(written.name, *self._tree(written[1:], outer, depth))
        if node.name in outer.functions:
            path = " -> ".join([*outer.functions[outer.functions.index(node.name) :], node.name])
            raise ModelError(f"the function '{node.name}' calls itself", node.span, path, code="circular")
        self.called.add(node.name)
        self._spend(0, len(outer.functions), node.span)
        arguments = by_name(node, [parameter.name for parameter in function.parameters])
        renamed = {}
        for index in sorted(self._own_indices[node.name] - arguments.keys()):
            symbol = self.scope.symbols.get(index)
            if not (symbol and symbol.kind == "dimension"):
                is_free = index not in self._taken and symbol is None
                renamed[index] = index if is_free else self.scope.new_name(index)
                self._taken.add(index)
        inner = _Call((*outer.functions, node.name), node.span, arguments, renamed)
        return s.Expanded(node, self._tree(function.body, inner, depth))

    def _spend(self, nodes: int, depth: int, span: Span) -> None:
        """Count what is written out towards the limits. Only the first call that passes one is reported."""
        if self.room < 0:
            raise AlreadyReported
        self.room -= nodes
        if self.room >= 0 and depth <= limits.NESTING:
            return
        span = [span, *calls_behind(span)][-1]
        limit = f"{limits.EXPANSION:,} terms" if self.room < 0 else f"{limits.NESTING} levels"
        hint = "name the value of an inner call with 'let', so that it is written out once"
        raise ModelError(f"written out, the functions pass the limit of {limit}", span, hint, code="limit")


def _rebuilt(tree: Any, parts: Sequence[object]) -> Any:
    return tuple(parts) if type(tree) is tuple else type(tree)(*parts)


def _is_distribution(node: s.Apply) -> bool:
    return node.name in DISTRIBUTIONS and DISTRIBUTIONS[node.name].arity == len(node.arguments)


def _note_unknown_names(scope: Scope, function: s.Function) -> None:
    """Report the names in a function's body that nothing declares. A call would find them itself."""
    known = {"t", "pi", *(name.name for name in function.parameters), *bound_indices(function.body)}
    for use, _ in mentions(function.body):
        if use.name not in known:
            with scope.collecting():
                scope.lookup(use)


def expand_functions(scope: Scope, statements: Sequence[s.Statement]) -> list[s.Statement]:
    """Return the statements with each call of the modeler's functions as an `Expanded` node."""
    functions = {}
    for function in statements:
        if not isinstance(function, s.Function):
            continue
        name = function.name
        if name.name in FUNCTIONS and name.name not in _REPLACEABLE:
            scope.error(f"'{name.name}' is a function already", name.span, "pick another name", "duplicate")
        else:
            functions[name.name] = function
    if not functions:
        return list(statements)
    expansion = _Expansion(scope, functions)
    expanded = [x if isinstance(x, s.Function | s.Replaced) else expansion.statement(x) for x in statements]
    for unused in sorted(functions.keys() - expansion.called):
        _note_unknown_names(scope, functions[unused])
    return expanded
