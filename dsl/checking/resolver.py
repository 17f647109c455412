"""The state in which one statement's expressions are resolved, and the limits on what they may depend on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ...grammar import syntax as s
from ...grammar.errors import ModelError, Span
from ..ir.expr import Expr, Index, Num, Ref, own_indices, ref
from .indices import Indices, by_position
from .scope import AlreadyReported, Scope, Stage
from .sizes import check_rank
from .verbatim import keep_typed

_DEPENDS = {Stage.PARAM: "a param", Stage.TIME: "time", Stage.STATE: "the state", Stage.OUTPUT: "incidence"}
_ALLOWED = {
    Stage.CONSTANT: "write a plain number",
    Stage.PARAM: "only numbers, params and lets of params may be used here",
    Stage.STATE: "incidence is only for outputs and observations; use the flow's rate or cumulative(...)",
}
FAULTY = Ref("faulty#", ())


class BaseResolver(ABC):
    """What is known while one statement is checked. expressions.py says what each kind of node means."""

    def __init__(self, scope: Scope, *nodes: s.Node | None) -> None:
        self.scope = scope
        self.indices = Indices(scope, nodes)
        self.axes: tuple[Index, ...] = ()  # what a list or a file ranges over
        self.stage = Stage.CONSTANT  # the most that anything resolved so far depends on
        self.instants: list[Span] = []  # tests such as t == 5
        self.owner = ""  # the name that the statement defines
        self.columns: dict[str, str] | None = None  # in an observation: the column behind each hidden name
        self.random_calls: dict[int, Expr] = {}  # each walk and noise, by the id of its node
        self.sums_up_runs = False  # whether `final` and `peak` may stand here
        self.limit = Stage.OUTPUT
        self._what = ""
        self._failed = False
        self._verbatim: dict[int, Expr] = {}  # with `scope.verbatim`: each resolved node, by its id

    @contextmanager
    def within(self, limit: Stage, what: str) -> Iterator[None]:
        """Limit what the expressions resolved inside may depend on. `what` names them in an error."""
        outer = self.limit, self._what
        if limit <= self.limit:
            self.limit = limit
            self._what = what
        try:
            yield
        finally:
            self.limit, self._what = outer

    def depends(self, stage: Stage, span: Span, culprit: str = "") -> None:
        """Note that the expression depends on so much, and refuse it if its place does not allow that."""
        self.stage = max(self.stage, stage)
        if stage > self.limit:
            cause = f", as {culprit} does" if culprit else ""
            raise self.too_variable(_DEPENDS[stage] + cause, span)

    def too_variable(self, culprit: str, span: Span) -> ModelError:
        message = f"{self._what} cannot depend on {culprit}"
        return ModelError(message, span, _ALLOWED[self.limit], code="dependence")

    def value(self, node: s.Node, limit: Stage, what: str, over: Iterable[Index] | None = None) -> Expr:
        """Resolve a whole expression, in which only the indices `over` may be free."""
        with self.within(limit, what):
            expr = self.part(node)
        if FAULTY.name in expr.names or self._failed:
            self._failed = False
            raise AlreadyReported
        if over is not None:
            self.indices.check_leftovers(expr, over, what, node.span)
        return expr

    def constant(self, node: s.Node, what: str) -> float:
        """Resolve an expression that must be a plain number."""
        expr = self.value(node, Stage.CONSTANT, what, ())
        if not isinstance(expr, Num):
            raise ModelError(
                f"{what} is not a finite number", node.span, "write a plain number", code="bad-value"
            )
        return expr.value

    def part(self, node: s.Node) -> Expr:
        """Resolve a subexpression. Its errors are noted, so that the rest of the line is checked too."""
        with self.scope.collecting():
            expr = self._resolve(node)
            check_rank(expr.free, node.span)
            if self.scope.verbatim and self.limit > Stage.CONSTANT:
                expr = self._verbatim[id(node)] = keep_typed(node, expr, self._verbatim)
            return expr
        self._failed = True
        return FAULTY

    def sound_part(self, node: s.Node) -> Expr:
        """Resolve a subexpression whose indices are needed, and give up the statement if it is faulty."""
        expr = self.part(node)
        if FAULTY.name in expr.names:
            raise AlreadyReported
        return expr

    def subscripts_of(self, node: s.Name, *kinds: str) -> list[tuple[s.Node, str]]:
        """Return each subscript of a name with its dimension, whose own name stands for one left out."""
        symbol = self.scope.lookup(node, *kinds)
        if symbol.kind in ("function", "dimension", "observation") and not self.scope.has_errors():
            self.scope.lookup(node, "param", "let")
        if symbol.dims is None:
            raise AlreadyReported
        return list(zip(by_position(node, symbol.dims), symbol.dims, strict=True))

    def place(self, node: s.Name, *kinds: str) -> Ref:
        """Resolve a name with its subscripts, written or implied."""
        subscripts = self.subscripts_of(node, *kinds)
        if node.subscripts:
            return Ref(node.name, tuple(self.indices.subscript(*pair) for pair in subscripts))
        own = own_indices(tuple(dim for _, dim in subscripts))
        for index in own:
            self.indices.first_use.setdefault(index, node.span)
        return ref(node.name, own)

    @abstractmethod
    def _resolve(self, node: s.Node) -> Expr: ...
