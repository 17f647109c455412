"""The syntax tree: what the file says, with positions, before any name means anything."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from .errors import Span


class Number(NamedTuple):
    value: float
    span: Span


class Duration(NamedTuple):
    """`5 days`. The unit is in the plural."""

    value: float
    unit: str
    span: Span


class Date(NamedTuple):
    value: datetime.date
    span: Span


class Text(NamedTuple):
    value: str
    span: Span


class Name(NamedTuple):
    name: str
    span: Span
    subscripts: tuple[Node, ...] = ()


class Apply(NamedTuple):
    """A call of a function by name."""

    name: str
    span: Span
    arguments: tuple[Node, ...]


class Operation(NamedTuple):
    """`if`, a prefix operator, or operands with an operator between each two."""

    operators: tuple[str, ...]
    span: Span
    operands: tuple[Node, ...]


class Items(NamedTuple):
    items: tuple[Node, ...]
    span: Span


class Binding(NamedTuple):
    """`k in age`."""

    name: str
    span: Span
    dimension: Name


class Option(NamedTuple):
    """`default=0`."""

    name: str
    span: Span
    value: Node


class Expanded(NamedTuple):
    """A call of the modeler's own function, with the function's body written out for its arguments."""

    call: Apply
    body: Node

    @property
    def span(self) -> Span:
        return self.call.span


class Indexed(NamedTuple):
    """`x[j]` in a function's body, where the argument `x` is an expression with strata."""

    value: Node
    span: Span
    subscripts: tuple[Node, ...]


Node: TypeAlias = (
    Number | Duration | Date | Text | Name | Apply | Operation | Items | Binding | Option | Expanded | Indexed
)


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Name(subscripts=inner) | Apply(arguments=inner) | Operation(operands=inner) | Items(items=inner):
            return inner
        case Option():
            return (node.value,)
        case Expanded():
            return (node.body,)
        case Indexed():
            return (node.value, *node.subscripts)
    return ()


def walk(*nodes: Node | None) -> Iterator[Node]:
    """Yield these nodes and every node under them, in reading order."""
    pending = [node for node in reversed(nodes) if node is not None]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(children(node)))


_BINDING = {"if": 0, "or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_SIGN = 7


def _tightness(node: Node) -> int:
    """Return how tightly a node's operator binds. Comparisons have 4, a sign 7, and an atom 9."""
    if not isinstance(node, Operation):
        return _BINDING["*"] if isinstance(node, Duration) else 9  # as in 1/(5 days)
    is_sign = len(node.operands) == 1 and node.operators[0] != "not"
    return _SIGN if is_sign else _BINDING.get(node.operators[0], 4)


def digits(value: float) -> str:
    """Return the shortest text that reads back as this number."""
    return re.sub(r"\.0$|(?<=e)\+0*|(?<=e-)0+", "", repr(float(value)))


def needs_brackets(operation: Operation, place: int) -> bool:
    """Return whether the operand at this place of an operation must stand in brackets."""
    inner = _tightness(operation.operands[place])
    outer = _tightness(operation)
    first = operation.operators[0]
    if len(operation.operands) == 1:
        return inner < (_BINDING["*"] if first != "not" else 9) or inner == outer
    groups_alike = place == 0 if first in "+-*/" else (first, place) == ("if", 2)
    is_signed = place > 0 and inner == _SIGN and first in "+-*/"
    return inner < outer or (inner == outer and not groups_alike) or is_signed


def text_of(node: Node, tight: bool = False) -> str:
    """Return an expression as text on one line. If `tight`, products have no spaces."""
    if isinstance(node, Expanded):
        return text_of(node.call, tight)
    parts = [text_of(child, tight) for child in children(node)]
    inner = ", ".join(parts)
    match node:
        case Number():
            return digits(node.value)
        case Duration():
            return f"{digits(node.value)} {node.unit[:-1] if node.value == 1 else node.unit}"
        case Date():
            return node.value.isoformat()
        case Text():
            return '"' + re.sub(r'(["\\])', r"\\\1", node.value) + '"'
        case Name():
            return f"{node.name}[{inner}]" if inner else node.name
        case Apply():
            return f"{node.name}({inner})"
        case Items():
            return f"[{inner}]"
        case Binding():
            return f"{node.name} in {node.dimension.name}"
        case Option():
            return f"{node.name}={inner}"
        case Indexed():
            return f"({parts[0]})[{', '.join(parts[1:])}]"
    first, *rest = (f"({part})" if needs_brackets(node, at) else part for at, part in enumerate(parts))
    if node.operators[0] == "if":
        return f"if {first} then {rest[0]} else {rest[1]}"
    if not rest:
        return f"not {first}" if node.operators[0] == "not" else node.operators[0] + first
    signs = (sign if sign == "^" or (tight and sign in "*/") else f" {sign} " for sign in node.operators)
    return first + "".join(sign + operand for sign, operand in zip(signs, rest, strict=True))


class Header(NamedTuple):
    name: str
    title: str
    span: Span


class Include(NamedTuple):
    path: Text


class Time(NamedTuple):
    start: Node
    end: Node
    every: Node | None
    discrete: bool
    span: Span
    unit: Text | None = None
    warmup: Node | None = None


class Dimension(NamedTuple):
    name: Name
    labels: Node


class Notes(NamedTuple):
    """What a paper says of a name: `{symbol = "...", unit = "...", source = "..."}`."""

    symbol: str = ""
    unit: str = ""
    source: str = ""


class Compartments(NamedTuple):
    members: tuple[tuple[Name, str], ...]
    over: tuple[Name, ...]
    notes: tuple[Notes, ...] = ()  # for each member, or empty


class ControlRange(NamedTuple):
    """The `in [low, high] every period` that makes a param a control."""

    low: Node
    high: Node
    every: Node | None


class Definition(NamedTuple):
    """A `param`, a `let` or an `output`. A `control` is a param that has a range."""

    kind: str
    target: Name
    value: Node
    prior: Apply | None
    description: str
    notes: Notes = Notes()
    control: ControlRange | None = None


class Function(NamedTuple):
    """`let hill(x, k) = x / (x + k)`."""

    name: Name
    parameters: tuple[Name, ...]
    body: Node
    description: str
    notes: Notes = Notes()


class Objective(NamedTuple):
    """A `minimize` or a `maximize`."""

    maximize: bool
    value: Node
    description: str
    span: Span


class Constraint(NamedTuple):
    """A `require`. `share` is the value after `with`."""

    condition: Node
    share: Node | None
    description: str
    span: Span


class Assignment(NamedTuple):
    target: Name
    value: Node
    where: Node | None


class StartValue(NamedTuple):
    """An `init` or a `disease_free`."""

    kind: str
    assignment: Assignment


class EquilibriumStart(NamedTuple):
    """`init equilibrium`."""

    span: Span


class Observation(NamedTuple):
    target: Name
    density: Apply
    description: str


class Annotation(NamedTuple):
    """An `infected`, an `infections` or a `continuous`."""

    kind: str
    names: tuple[Name, ...]


class Term(NamedTuple):
    """`2 A`, on one side of a reaction."""

    coefficient: float
    place: Name


class Reaction(NamedTuple):
    reactants: tuple[Term, ...]
    products: tuple[Term, ...]


class Flow(NamedTuple):
    """With a `reaction`, it has no `sources` and no `target`."""

    sources: tuple[Name, ...]
    target: Name | None
    kind: str  # "@", ":" or "after"
    value: Node
    share: Node | None
    where: Node | None
    name: Name | None
    description: str
    span: Span
    reaction: Reaction | None = None

    @property
    def places(self) -> tuple[Name, ...]:
        """Return all the compartments that the flow names, in the order of the text."""
        if self.reaction:
            return tuple(term.place for side in self.reaction for term in side)
        return (*self.sources, self.target) if self.target else self.sources


class Equation(NamedTuple):
    """`dS/dt = ...`. The target is `S`."""

    target: Name
    value: Node
    description: str


class Event(NamedTuple):
    kind: str  # "at" or "when"
    trigger: Node
    action: Flow | Assignment | Loop
    span: Span
    every: Node | None = None
    until: Node | None = None
    lag: Node | None = None


class Loop(NamedTuple):
    variable: Name
    members: tuple[Name, ...]
    body: Statement


class Scenario(NamedTuple):
    name: Name
    title: str
    parent: Name | None
    settings: tuple[Assignment, ...]


class Override(NamedTuple):
    """A statement after `override`. None is left once a model's source is read."""

    statement: Statement
    span: Span


class Replaced(NamedTuple):
    """A statement that an override has replaced. It means nothing, but its names still count as used."""

    statement: Statement


class Unreadable(NamedTuple):
    """A statement with bad syntax. The names that it may declare are spared further errors."""

    names: tuple[str, ...]
    mentioned: tuple[str, ...]


Statement: TypeAlias = (
    Header
    | Include
    | Time
    | Dimension
    | Compartments
    | Definition
    | Function
    | Override
    | Replaced
    | Objective
    | Constraint
    | Assignment
    | StartValue
    | EquilibriumStart
    | Observation
    | Annotation
    | Flow
    | Equation
    | Event
    | Loop
    | Scenario
    | Unreadable
)
