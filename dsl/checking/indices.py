"""Works out the dimension of each index in a statement, and turns subscripts into positions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span, listing, suggest
from ..ir.expr import Expr, Index, Sub
from .scope import AlreadyReported, Scope


class _Shifted(NamedTuple):
    """`k`, `k + 1` or `k - 1`."""

    base: s.Name
    offset: float


def _shifted(node: s.Node) -> _Shifted | None:
    match node:
        case s.Name(subscripts=()):
            return _Shifted(node, 0)
        case s.Binding():
            return _Shifted(s.Name(node.name, node.span), 0)
        case s.Operation(("+",) | ("-",) as sign, _, (s.Name(subscripts=()) as name, s.Number(offset))):
            return _Shifted(name, offset if sign == ("+",) else -offset)
        case s.Operation(("+",), _, (s.Number(offset), s.Name(subscripts=()) as name)):
            return _Shifted(name, offset)
    return None


def by_position(use: s.Name, dims: Sequence[str]) -> Sequence[s.Node]:
    """Return a subscript for each dimension of a name, from those given in order or by name."""
    named = [subscript for subscript in use.subscripts if isinstance(subscript, s.Option)]
    over = f"it is over {', '.join(dims)}" if dims else "it has no dimensions"
    if use.subscripts and not named:
        if len(use.subscripts) != len(dims):
            message = f"'{use.name}' takes {len(dims)} subscripts, not {len(use.subscripts)}"
            raise ModelError(message, use.span, over, code="subscript")
        return use.subscripts
    given: dict[str, s.Node] = {}
    for dim, span, value in named:
        if dim not in dims:
            raise ModelError(
                f"'{use.name}' has no dimension '{dim}'", span, suggest(dim, dims, over), code="subscript"
            )
        if dims.count(dim) > 1:
            hint = f"give all its subscripts in order: {use.name}[{', '.join('ijkl'[: len(dims)])}]"
            raise ModelError(f"'{use.name}' has {dim} twice", span, hint, code="subscript")
        if dim in given:
            raise ModelError(f"'{dim}' is given twice", span, "remove one", code="duplicate")
        given[dim] = value
    others = [dim for dim in dims if dim not in given]
    unnamed = [subscript for subscript in use.subscripts if not isinstance(subscript, s.Option)]
    if (unnamed and len(unnamed) != len(others)) or (
        named and len(set(others)) < len(others) != len(unnamed)
    ):
        hint = f"name each subscript, or give one for each of the others: {over}"
        raise ModelError("it is not clear which dimensions these are for", use.span, hint, code="subscript")
    rest = iter(unnamed or [s.Name(dim, use.span) for dim in others])
    return [given[dim] if dim in given else next(rest) for dim in dims]


class Indices:
    """The indices of one statement, each with the dimension that it ranges over."""

    def __init__(self, scope: Scope, nodes: Iterable[s.Node | None]) -> None:
        self.scope = scope
        self.known: dict[str, Index] = {}
        self.uncertain: set[str] = set()  # used only on names whose own definitions are faulty
        self.first_use: dict[Index, Span] = {}
        uses = list(s.walk(*nodes))
        for node in uses:
            if isinstance(node, s.Binding):
                self.uncertain.add(node.name)
                with scope.collecting():
                    self._bind(s.Name(node.name, node.span), scope.dimension(node.dimension), "it")
        for node in uses:
            if isinstance(node, s.Name) and node.subscripts:
                self._learn_from(node)
            elif isinstance(node, s.Indexed):
                self._learn_from_argument(node)
        self._warn_of_stray_names(uses)

    def _warn_of_stray_names(self, uses: list[s.Node]) -> None:
        """Warn of a label without its quotes, or a param as a subscript: each means all strata."""
        names = [node for node in uses if isinstance(node, s.Name) and node.name in self.known]
        counts = Counter(node.name for node in names)
        bound = {node.name for node in uses if isinstance(node, s.Binding)}
        for node in {node.name: node for node in reversed(names) if node.name not in bound}.values():
            dim = self.known[node.name].dim
            alone = counts[node.name] == 1
            if node.name in self.scope.positions(dim) and (alone or len(node.name) > 1):
                hint = f'for the label, write "{node.name}" in quotes'
            elif alone and node.name in self.scope.symbols:
                hint = "a subscript is an index, a \"label\" or a number; to compute one, use 'where'"
            else:
                continue
            self.scope.warning(
                f"'{node.name}' is an index here, over all of {dim}", node.span, hint, code="stray-index"
            )

    def _learn_from(self, use: s.Name) -> None:
        """Give each index in a name's subscripts the dimension that the name has there."""
        dims = self.scope.symbols[use.name].dims if use.name in self.scope.symbols else None
        subscripts = None
        with suppress(ModelError):  # it is reported when the name is resolved
            subscripts = None if dims is None else by_position(use, dims)
        if subscripts and dims:
            self._bind_each(subscripts, dims, f"{use.name}[{', '.join(dims)}]")
        elif use.span != getattr(self.scope.symbols.get(use.name), "span", None):
            self.uncertain.update(node.name for node in s.walk(*use.subscripts) if isinstance(node, s.Name))

    def _learn_from_argument(self, use: s.Indexed) -> None:
        """Give the indices on a function's argument the dimensions of the bare names in it."""
        bare = [x.name for x in s.walk(use.value) if isinstance(x, s.Name) and not x.subscripts]
        dims = {
            dim for name in bare if name in self.scope.symbols for dim in self.scope.symbols[name].dims or ()
        }
        if len(dims) == len(use.subscripts):
            self._bind_each(use.subscripts, [dim for dim in self.scope.dims if dim in dims], "the argument")

    def _bind_each(self, subscripts: Sequence[s.Node], dims: Sequence[str], user: str) -> None:
        for shifted, dim in zip(map(_shifted, subscripts), dims, strict=True):
            if shifted:
                with self.scope.collecting():
                    self._bind(shifted.base, dim, user)

    def _bind(self, name: s.Name, dim: str, user: str) -> None:
        """Record that an index runs over a dimension, or refuse it if it already runs over another."""
        if name.name in ("t", "pi"):
            raise ModelError(
                f"'{name.name}' cannot be an index",
                name.span,
                "for an earlier value, use delay(...)",
                code="subscript",
            )
        index = self.find(name.name) or self.known.setdefault(name.name, Index(name.name, dim))
        if index.dim != dim:
            hint = f"here {user} needs an index over {dim}; are the subscripts in the right order?"
            raise ModelError(
                f"index '{name.name}' is used for both {index.dim} and {dim}",
                name.span,
                hint,
                code="subscript",
            )

    def find(self, name: str) -> Index | None:
        return Index(name, name) if name in self.scope.dims else self.known.get(name)

    def require(self, node: s.Node) -> Index:
        """Return the index that a `sum` or a declaration introduces."""
        shifted = _shifted(node)
        if shifted is None or shifted.offset:
            raise ModelError(
                "expected an index here",
                node.span,
                "write a dimension's name, or 'k in age'",
                code="subscript",
            )
        name = shifted.base.name
        index = self.find(name)
        if index:
            return index
        symbol = self.scope.symbols.get(name)
        if name in self.uncertain or name in self.scope.excused or (symbol and symbol.kind == "dimension"):
            raise AlreadyReported
        dims = [dim for dim in self.scope.dims if dim in self.scope.symbols]
        hint = f"write '{name} in DIMENSION'; the dimensions are: {listing(dims) or 'none'}"
        hint = (
            "the indices come first, and then one term: sum(j, x[j])" if symbol else suggest(name, dims, hint)
        )
        raise ModelError(
            f"'{name}' is not a dimension, and nothing shows which it ranges over",
            node.span,
            hint,
            code="unknown-name",
        )

    def subscript(self, node: s.Node, dim: str) -> Sub:
        """Return a subscript over a dimension: a label, a position, or an index with any shift."""
        size = len(self.scope.dims[dim])
        if isinstance(node, s.Text):
            return Sub(None, self.scope.label(dim, node))
        if isinstance(node, s.Number):
            if not (node.value.is_integer() and 1 <= node.value <= size):
                hint = f"positions run from 1 to {size}; a label goes in double quotes"
                raise ModelError(f"{dim} has no position {node.value:g}", node.span, hint, code="subscript")
            return Sub(None, int(node.value) - 1)
        shifted = _shifted(node)
        if shifted is None or not float(shifted.offset).is_integer() or abs(shifted.offset) > 1e6:
            hint = 'write an index, an index plus or minus a whole number, a "label" or a position'
            raise ModelError("this cannot be a subscript", node.span, hint, code="subscript")
        index = self.find(shifted.base.name)
        if index is None or index.dim != dim:
            raise AlreadyReported
        self.first_use.setdefault(index, node.span)
        return Sub(index, int(shifted.offset))

    def check_leftovers(self, expr: Expr, allowed: Iterable[Index], what: str, fallback: Span) -> None:
        """Refuse an expression with a free index that is not allowed, so nothing is summed in silence."""
        leftover = self.scope.in_order(expr.free - set(allowed))
        if leftover:
            name = leftover[0].name.partition("#")[0].rstrip("'")
            hint = f'write sum({name}, ...) to add over it, or pick one stratum with a "label"'
            span = self.first_use.get(leftover[0], fallback)
            raise ModelError(f"index '{name}' is left over in {what}", span, hint, code="leftover-index")
