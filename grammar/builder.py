"""Builds the syntax tree as the parser reduces each rule of epi.lark."""

from __future__ import annotations

import datetime
import math
from dataclasses import replace
from typing import Any, NamedTuple

from lark import Transformer, v_args

from . import syntax as s
from .errors import ModelError, suggest
from .tokens import UNITS, Token


def _name(token: Token) -> s.Name:
    return s.Name(token.value, token.span)


def _text(token: Token | None) -> str:
    return token.value if token else ""


def _merged(own: s.Notes, shared: s.Notes) -> s.Notes:
    """Return a compartment's own notes, with those of its line where it has none."""
    return s.Notes(*(first or second for first, second in zip(own, shared, strict=True)))


def _parameters(head: s.Apply) -> tuple[s.Name, ...]:
    """Return the names of a function's arguments, from the left side of its definition."""
    names: dict[str, s.Name] = {}
    for argument in head.arguments:
        if not isinstance(argument, s.Name) or argument.subscripts:
            hint = "as in: let hill(x, k) = x / (x + k)"
            raise ModelError("a function's arguments are plain names", argument.span, hint, code="syntax")
        if names.setdefault(argument.name, argument) is not argument:
            raise ModelError(
                f"'{argument.name}' is listed twice", argument.span, "rename one", code="duplicate"
            )
    return tuple(names.values())


class _Side(NamedTuple):
    """One side of an arrow. `plus` is its first '+'."""

    terms: tuple[s.Term, ...]
    plus: Token | None

    @property
    def is_plain(self) -> bool:
        return len(self.terms) == 1 and self.terms[0].coefficient == 1


def _reaction(sources: tuple[_Side, ...], target: _Side | None, kind: str, arrow: Token) -> s.Reaction:
    if len(sources) > 1:
        hint = "give each source a line of its own, or use: for X in S, I: ..."
        raise ModelError("a reaction cannot have a list of sources", arrow.span, hint, code="flow")
    if kind == "after":
        hint = "give its rate in events with ':', or let a plain flow have the stay"
        raise ModelError("a reaction cannot have 'after'", arrow.span, hint, code="flow")
    if kind == "@" and sources and not sources[0].is_plain:
        hint = "a rate per person needs one source; give the rate of events with ':' instead"
        span = (sources[0].plus or arrow).span
        raise ModelError("it is not clear whom this rate is per", span, hint, code="flow")
    return s.Reaction(sources[0].terms if sources else (), target.terms if target else ())


@v_args(inline=True)
class Builder(Transformer[Token, Any]):
    """Has one method for each rule of epi.lark, which returns that rule's node."""

    def commas(self, *items: object) -> tuple[object, ...]:
        return items

    settings = described = commas

    def header(self, keyword: Token, name: Token, title: Token | None) -> s.Header:
        return s.Header(name.value, _text(title), keyword.span)

    def include(self, _: Token, path: Token) -> s.Include:
        return s.Include(self.text(path))

    def time(
        self, keyword: Token, start: s.Node, end: s.Node, unit: Token | None, *clauses: tuple[Token, s.Node]
    ) -> s.Time:
        """Build the `time` statement, and refuse a clause that is given twice."""
        given: dict[str, s.Node] = {}
        for word, value in clauses:
            if word.value in given:
                raise ModelError(f"'{word.value}' is given twice", word.span, "remove one", code="duplicate")
            given[word.value] = value
        return s.Time(
            start,
            end,
            every=given.get("every"),
            discrete="discrete" in given,
            span=keyword.span,
            unit=s.Text(UNITS[unit.value], unit.span) if unit else None,
            warmup=given.get("warmup"),
        )

    def clause(self, word: Token, value: s.Node | None = None) -> tuple[Token, s.Node | None]:
        return word, value

    def dimension(self, name: Token, labels: s.Node, _: Token | None) -> s.Dimension:
        return s.Dimension(_name(name), labels)

    def compartments(
        self,
        members: tuple[tuple[Token, Token | None, s.Notes | None], ...],
        over: tuple[Token, ...] | None,
        text: Token | None,
        notes: s.Notes | None,
    ) -> s.Compartments:
        """Build the `compartments` statement, with each member's description and notes."""
        if notes and notes.symbol and len(members) > 1:
            hint = 'put it after the compartment\'s name: compartments S {symbol = "S_h"}, I over age'
            raise ModelError(
                "one symbol cannot stand for several compartments", members[0][0].span, hint, code="duplicate"
            )
        described = tuple((_name(name), _text(own or text)) for name, own, _ in members)
        each = tuple(_merged(own or s.Notes(), notes or s.Notes()) for *_, own in members)
        return s.Compartments(described, tuple(map(_name, over or ())), each)

    def note(self, key: Token, text: Token) -> tuple[Token, Token]:
        return key, text

    def notes(self, *pairs: tuple[Token, Token]) -> s.Notes:
        given: dict[str, str] = {}
        for key, text in pairs:
            if key.value not in s.Notes._fields:
                hint = suggest(key.value, s.Notes._fields, "write symbol, unit or source")
                raise ModelError(f"a name cannot have a '{key.value}'", key.span, hint, code="syntax")
            if key.value in given:
                raise ModelError(f"'{key.value}' is given twice", key.span, "remove one", code="duplicate")
            given[key.value] = text.value
        return s.Notes(**given)

    def param(
        self,
        keyword: Token,
        target: s.Name,
        value: s.Node,
        prior: s.Apply | None,
        text: Token | None,
        notes: s.Notes | None,
    ) -> s.Definition:
        return s.Definition(keyword.value, target, value, prior, _text(text), notes or s.Notes())

    def control(
        self,
        target: s.Name,
        value: s.Node,
        bounds: s.Node,
        every: s.Node | None,
        text: Token | None,
        notes: s.Notes | None,
    ) -> s.Definition:
        """Build a `control` statement, which is a param with bounds."""
        if not (isinstance(bounds, s.Items) and len(bounds.items) == 2):
            hint = "write the least and the greatest value: in [0, 1]"
            raise ModelError("a control needs two bounds", bounds.span, hint, code="control")
        allowed = s.ControlRange(bounds.items[0], bounds.items[1], every)
        return s.Definition("param", target, value, None, _text(text), notes or s.Notes(), allowed)

    def let(
        self,
        keyword: Token,
        target: s.Name | s.Apply,
        value: s.Node,
        text: Token | None,
        notes: s.Notes | None,
    ) -> s.Definition | s.Function:
        """Build a `let` or an `output`, or a function if the `let` has arguments."""
        if isinstance(target, s.Name):
            return s.Definition(keyword.value, target, value, None, _text(text), notes or s.Notes())
        if keyword.value != "let":
            hint = "define the function with 'let', and give an output one of its values"
            raise ModelError("an output cannot be a function", target.span, hint, code="syntax")
        name = s.Name(target.name, target.span)
        return s.Function(name, _parameters(target), value, _text(text), notes or s.Notes())

    def override(self, keyword: Token, statement: s.Statement) -> s.Override:
        return s.Override(statement, keyword.span)

    def objective(self, keyword: Token, value: s.Node, text: Token | None) -> s.Objective:
        return s.Objective(keyword.value.startswith("max"), value, _text(text), keyword.span)

    def constraint(
        self, keyword: Token, condition: s.Node, share: s.Node | None, text: Token | None
    ) -> s.Constraint:
        return s.Constraint(condition, share, _text(text), keyword.span)

    def start_value(self, keyword: Token, assignment: s.Assignment) -> s.StartValue:
        return s.StartValue(keyword.value, assignment)

    def equilibrium(self, _: Token, word: Token) -> s.EquilibriumStart:
        return s.EquilibriumStart(word.span)

    def observation(self, target: s.Name, density: s.Apply, text: Token | None) -> s.Observation:
        return s.Observation(target, density, _text(text))

    def annotation(self, keyword: Token, names: tuple[Token, ...]) -> s.Annotation:
        return s.Annotation(keyword.value, tuple(map(_name, names)))

    def event(
        self,
        keyword: Token,
        trigger: s.Node,
        every: s.Node | None,
        until: s.Node | None,
        lag: s.Node | None,
        action: s.Flow | s.Assignment | s.Loop,
    ) -> s.Event:
        return s.Event(keyword.value, trigger, action, keyword.span, every, until, lag)

    def loop(self, variable: Token, members: tuple[Token, ...], body: s.Statement) -> s.Loop:
        return s.Loop(_name(variable), tuple(map(_name, members)), body)

    def scenario(
        self, name: Token, title: Token | None, parent: Token | None, settings: tuple[s.Assignment, ...]
    ) -> s.Scenario:
        return s.Scenario(_name(name), _text(title), _name(parent) if parent else None, settings)

    def scenario_titled_last(
        self, name: Token, parent: Token, title: Token, settings: tuple[s.Assignment, ...]
    ) -> s.Scenario:
        return s.Scenario(_name(name), title.value, _name(parent), settings)

    def flow(
        self,
        sources: tuple[_Side, ...] | None,
        arrow: Token,
        target: _Side | None,
        motion: tuple[str, s.Node, s.Node | None],
        where: s.Node | None,
        name: Token | None,
        text: Token | None,
    ) -> s.Flow:
        """Build a flow, or a reaction if a side has several terms or a count."""
        named = _name(name) if name else None
        sources = sources or ()
        flow = s.Flow((), None, *motion, where, named, _text(text), arrow.span)
        if not all(side.is_plain for side in (*sources, target) if side):
            return flow._replace(reaction=_reaction(sources, target, flow.kind, arrow))
        places = tuple(side.terms[0].place for side in sources)
        return flow._replace(sources=places, target=target.terms[0].place if target else None)

    def equation(self, place: s.Name, variable: Token, value: s.Node, text: Token | None) -> s.Equation:
        hint = "write: dS/dt = ..."
        if not place.name.startswith("d") or not place.name[1:].isidentifier():
            raise ModelError("expected 'd' and the name of a compartment", place.span, hint, code="equation")
        if variable.value != "dt":
            raise ModelError("an equation is a derivative by time", variable.span, hint, code="equation")
        span = replace(place.span, column=place.span.column + 1, length=place.span.length - 1)
        return s.Equation(s.Name(place.name[1:], span, place.subscripts), value, _text(text))

    def side(self, *parts: Any) -> _Side:
        return _Side(parts[::2], parts[1] if len(parts) > 1 else None)

    def term(self, count: Token | None, place: s.Name) -> s.Term:
        coefficient = self.number(count).value if count else 1.0
        if count and coefficient == 0:
            raise ModelError(
                "a reaction cannot move 0 people", count.span, "leave this term out", code="flow"
            )
        return s.Term(coefficient, place)

    def motion(self, *parts: s.Node) -> tuple[str, s.Node, None]:
        return "@" if len(parts) == 2 else ":", parts[-1], None

    def stay(self, duration: s.Node, share: s.Node | None) -> tuple[str, s.Node, s.Node | None]:
        return "after", duration, share

    def assignment(
        self, target: s.Name, value: s.Node, where: s.Node | None, _: Token | None
    ) -> s.Assignment:
        return s.Assignment(target, value, where)

    def place(self, name: Token, subscripts: tuple[s.Node, ...] | None) -> s.Name:
        return s.Name(name.value, name.span, subscripts or ())

    def conditional(self, keyword: Token, *operands: s.Node) -> s.Operation:
        return s.Operation(("if",), keyword.span, operands)

    def prefix(self, operator: Token, operand: s.Node) -> s.Operation:
        return s.Operation((operator.value,), operator.span, (operand,))

    def power(self, base: s.Node, _: Token, exponent: s.Node) -> s.Operation:
        return s.Operation(("^",), base.span, (base, exponent))

    def sum(self, *parts: Any) -> s.Operation:
        return s.Operation(tuple(token.value for token in parts[1::2]), parts[0].span, parts[::2])

    any = all = comparison = product = sum

    def number(self, token: Token) -> s.Number:
        value = float(token.value)
        if math.isinf(value):
            raise ModelError(
                "this number is too large", token.span, "the largest is about 1e308", code="limit"
            )
        return s.Number(value, token.span)

    def duration(self, number: Token, unit: Token) -> s.Duration:
        return s.Duration(self.number(number).value, UNITS[unit.value], number.span)

    def date(self, token: Token) -> s.Date:
        try:
            return s.Date(datetime.date(*map(int, token.value.split("-"))), token.span)
        except ValueError:
            raise ModelError(
                f"{token.value} is not a date", token.span, "write year-month-day", code="bad-value"
            ) from None

    def text(self, token: Token) -> s.Text:
        return s.Text(token.value, token.span)

    def items(self, bracket: Token, *items: s.Node) -> s.Items:
        return s.Items(items, bracket.span)

    def call(self, name: Token, arguments: tuple[s.Node, ...] | None) -> s.Apply:
        return s.Apply(name.value, name.span, arguments or ())

    def binding(self, name: Token, dimension: Token) -> s.Binding:
        return s.Binding(name.value, name.span, _name(dimension))

    def option(self, name: Token, value: s.Node) -> s.Option:
        return s.Option(name.value, name.span, value)
