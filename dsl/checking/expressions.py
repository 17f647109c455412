"""Syntax to indexed expressions, for one statement."""

from __future__ import annotations

import math
from itertools import pairwise

from ...grammar import syntax as s
from ...grammar.errors import ModelError, listing
from ..ir.algebra import add, balanced, call, element, every, neg, num, ratio
from ..ir.expr import TIME, Call, Expr, Num
from ..ir.functions import COMPARISONS, NAMED
from .calendar import by_weekday, resolve_date, resolve_duration
from .calls import resolve_call
from .data import resolve_list
from .instants import moves
from .resolver import FAULTY, BaseResolver
from .scope import AlreadyReported, Stage


class Resolver(BaseResolver):
    """Turns the syntax of one statement's expressions into indexed expressions."""

    def _resolve(self, node: s.Node) -> Expr:
        """Return the checked expression for one node of the syntax tree."""
        match node:
            case s.Number():
                return num(node.value)
            case s.Date():
                return resolve_date(self.scope, node)
            case s.Duration():
                return resolve_duration(self.scope, node)
            case s.Name():
                return self._name(node)
            case s.Operation():
                return self._operation(node)
            case s.Apply():
                return self._call(node)
            case s.Expanded():
                return self.part(node.body)
            case s.Indexed():
                return self._indexed(node)
            case s.Items():
                return resolve_list(self, node, self.axes)
            case s.Text():
                hint = "a label goes in a subscript, or is compared with an index"
                raise ModelError("text cannot be used as a number", node.span, hint, code="wrong-kind")
        raise ModelError(
            "expected a value here", node.span, "write a number or an expression", code="wrong-kind"
        )

    def _call(self, node: s.Apply) -> Expr:
        if node.name not in ("walk", "noise"):
            return resolve_call(self, node)
        # One call in a function's argument stays one random process, however often the body uses it.
        self.depends(Stage.TIME, node.span, f"{node.name}(...)")
        if id(node) not in self.random_calls:
            self.random_calls[id(node)] = resolve_call(self, node)
        return self.random_calls[id(node)]

    def _indexed(self, node: s.Indexed) -> Expr:
        """Resolve subscripts on a function's argument, which are for the dimensions that it has by name."""
        value = self.sound_part(node.value)
        own = self.scope.named(value.free)
        unknown = [
            x for x in s.walk(*node.subscripts) if isinstance(x, s.Name) and not self.indices.find(x.name)
        ]
        if not own:
            return value
        if len(own) != len(node.subscripts) or unknown:
            hint = f"the argument is over {listing(index.dim for index in own)}; give it a name with 'let'"
            raise ModelError("these subscripts do not fit the argument", node.span, hint, code="subscript")
        return element(
            own, value, [self.indices.subscript(x, i.dim) for x, i in zip(node.subscripts, own, strict=True)]
        )

    def _name(self, node: s.Name) -> Expr:
        """Return what a name means here: time, an index, or a quantity with its subscripts."""
        symbol = self.scope.symbols.get(node.name)
        if not node.subscripts:
            if node.name == "pi":
                return num(math.pi)
            if node.name == "t":
                self.depends(Stage.TIME, node.span)
                return TIME
            index = self.indices.find(node.name)
            if index:
                if symbol and symbol.kind != "dimension":
                    message = f"'{node.name}' is both an index and a {symbol.kind} here"
                    raise ModelError(message, node.span, "give the index another name", code="duplicate")
                self.indices.first_use.setdefault(index, node.span)
                return index
            if symbol is None and node.name in self.indices.uncertain:
                raise AlreadyReported
            if symbol is None and node.name in NAMED and node.name not in self.scope.excused:
                raise ModelError(
                    f"unknown name '{node.name}'",
                    node.span,
                    f"the function is {node.name}(...)",
                    code="unknown-name",
                )
        if symbol and symbol.kind == "function":
            hint = f"give its arguments: {node.name}(...)"
            raise ModelError(f"'{node.name}' is a function", node.span, hint, code="wrong-kind")
        if symbol and self.limit == Stage.CONSTANT:  # time and dimensions come before any definition
            raise self.too_variable(f"'{node.name}'", node.span)
        if symbol and symbol.kind == "observation":
            hint = f"give its mean a name too: output {node.name} = ..."
            message = f"'{node.name}' is an observation, which an expression cannot use"
            raise ModelError(message, node.span, hint, code="wrong-kind")
        if symbol and symbol.kind == "dimension" and node.name in self.scope.dims:
            raise ModelError(
                f"'{node.name}' is a dimension", node.span, "it takes no subscripts", code="wrong-kind"
            )
        if any(isinstance(sub, s.Apply) and sub.name == "weekday" for sub in s.walk(*node.subscripts)):
            return by_weekday(self, node)
        place = self.place(node)
        symbol = self.scope.symbols[node.name]
        if not node.subscripts and len(set(symbol.dims or ())) < len(place.subs):
            hint = f"say which is which: {node.name}[{', '.join('ijkl'[: len(place.subs)])}]"
            raise ModelError(
                f"'{node.name}' has a repeated dimension, so it needs subscripts",
                node.span,
                hint,
                code="subscript",
            )
        self.depends(max(symbol.stage, Stage.PARAM), node.span, f"'{node.name}'")
        return place

    def _operation(self, node: s.Operation) -> Expr:
        """Return the checked expression for an operator and its operands."""
        first = node.operators[0]
        if first in COMPARISONS:
            return self._comparison(node)
        head, *rest = operands = [self.part(operand) for operand in node.operands]
        if not rest:
            return {"+": head, "-": neg(head)}.get(first) or call("not", head)
        if first == "if":
            return call("if", *operands)
        if first == "^":
            power = call("pow", *operands)
            if isinstance(power, Call) and all(isinstance(x, Num) and x.value > 0 for x in power.args):
                raise ModelError(
                    "this power is too large", node.span, "the largest number is about 1e308", code="limit"
                )
            return power
        if first in ("and", "or"):
            return balanced(first, operands)
        tail = list(zip(node.operators, rest, strict=True))
        if first in "+-":
            return add(head, *(neg(term) if sign == "-" else term for sign, term in tail))
        return ratio([head, *(x for sign, x in tail if sign == "*")], [x for sign, x in tail if sign == "/"])

    def _comparison(self, node: s.Operation) -> Expr:
        sides = [side if isinstance(side, s.Text) else self.part(side) for side in node.operands]
        tests = []
        for test, (left, right) in zip(node.operators, pairwise(sides), strict=True):
            pair = self._side(left, right), self._side(right, left)
            tests.append(call(test, *pair))
            if test == "==" and not self.scope.clock.discrete and moves(add(*pair), self.scope.moving):
                self.instants.append(node.span)
        return every(*tests)

    def _side(self, side: Expr | s.Text, other: Expr | s.Text) -> Expr:
        """Return one side of a comparison, in which a label stands for its position."""
        if not isinstance(side, s.Text):
            return side
        if isinstance(other, Expr) and FAULTY.name in other.names:
            return other
        if isinstance(other, s.Text) or other.names or len(other.free) != 1:
            raise ModelError(
                "a label can only be compared with an index",
                side.span,
                'as in: age >= "60+"',
                code="wrong-kind",
            )
        return num(self.scope.label(next(iter(other.free)).dim, side) + 1)
