"""Follows the dimension of time through expressions, to warn where a duration stands for a rate.

A number with a unit has a known power of time. A plain number may be a rate, a share or a duration, so each
expression has a range of powers, and a warning needs every power in it to be wrong.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ...grammar import syntax as s
from ..ir.functions import COMPARISONS
from .scope import Scope


class Powers(NamedTuple):
    """The least and the greatest power of time that an expression may have."""

    low: float
    high: float
    stated: bool = False  # whether a unit is written anywhere in the expression

    def times(self, other: Powers) -> Powers:
        return Powers(self.low + other.low, self.high + other.high, self.stated or other.stated)

    def raised(self, exponent: float) -> Powers:
        low, high = sorted((self.low * exponent, self.high * exponent)) if exponent else (0, 0)
        return Powers(low, high, self.stated)


_ANY = Powers(-math.inf, math.inf)
_PLAIN = Powers(-1, 1)
_PURE = Powers(0, 0)
_DURATION = Powers(1, 1, stated=True)
_PURE_FUNCTIONS = ("exp", "log", "log10", "sin", "cos", "tan", "tanh", "weekday", "population", "noise")
_AS_RATE = "a rate is 1 over a duration, as in 1 / (5 days); for a fixed stay, write 'after'"


class _Checker:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.names = dict.fromkeys(scope.compartments(), _PURE) | {"pi": _PURE}

    def powers(self, node: s.Node) -> Powers:
        """Return the powers of time that an expression can have as its dimension."""
        match node:
            case s.Duration():
                return _DURATION
            case s.Number():
                return _PLAIN
            case s.Name():
                return self.names.get(node.name, _ANY)
            case s.Expanded() | s.Indexed():
                return self.powers(s.children(node)[0])
            case s.Items():
                return self._either(node.items)
            case s.Operation():
                return self._operation(node)
            case s.Apply():
                return self._call(node)
        return _ANY

    def _either(self, nodes: Iterable[s.Node]) -> Powers:
        """Return the powers of a list or of branches. A plain number may have those of the others."""
        options = [self.powers(node) for node in nodes]
        options = [option for option in options if option.stated] or options or [_ANY]
        lows, highs, stated = zip(*options, strict=True)
        return Powers(min(lows), max(highs), any(stated))

    def _alike(self, nodes: Sequence[s.Node], verb: str) -> Powers:
        """Return the powers of terms that must have one dimension, and warn if they cannot."""
        each = [self.powers(node) for node in nodes]
        stated = [powers for powers in each if powers.stated]
        if not stated:
            is_share = any(isinstance(node, s.Number) and node.value == 1 for node in nodes)
            if is_share or all(powers == _PURE for powers in each):
                return _PURE
            return Powers(min(powers.low for powers in each), max(powers.high for powers in each))
        low, high = max(powers.low for powers in stated), min(powers.high for powers in stated)
        if low <= high:
            return Powers(low, high, stated=True)
        hint = "1 over a duration is a rate, and a rate times a duration is a plain number"
        message = f"these cannot be {verb}: they differ in their dimension of time"
        self.scope.warning(message, nodes[0].span, hint, "dimension-of-time")
        return _ANY

    def _operation(self, node: s.Operation) -> Powers:
        """Return the powers of time of an operation, and warn if its operands do not agree."""
        operator = node.operators[0]
        operands = node.operands
        if operator in COMPARISONS:
            self._alike(operands, "compared")
            return _PURE
        if operator in ("and", "or", "not", "if"):
            self._either(operands[:1] if operator == "if" else operands)
            return self._either(operands[1:]) if operator == "if" else _PURE
        if operator == "^":
            base, exponent = operands
            return self.powers(base).raised(exponent.value) if isinstance(exponent, s.Number) else _ANY
        if operator in "+-":
            return self._alike(operands, "added") if len(operands) > 1 else self.powers(operands[0])
        product = _PURE
        for sign, operand in zip(("*", *node.operators), operands, strict=True):
            is_one = isinstance(operand, s.Number) and operand.value == 1
            product = product.times(
                (_PURE if is_one else self.powers(operand)).raised(1 if sign == "*" else -1)
            )
        return product

    def _call(self, node: s.Apply) -> Powers:
        """Return the powers of time that a function's result can have."""
        arguments = [argument for argument in node.arguments if not isinstance(argument, s.Option)]
        if node.name in ("min", "max") and arguments:
            return self._alike(arguments, "compared")
        each = [self.powers(argument) for argument in arguments]
        match node.name, each:
            case "abs" | "sum" | "steps" | "linear" | "erlang", [*_, last]:
                return last
            case "sqrt", [only]:
                return only.raised(0.5)
            case "delay", [first, *_]:
                self.expect_duration(arguments[1:2], "a delay")
                return first
        if node.name in ("table", "matrix", "series"):
            return _PLAIN
        return _PURE if node.name in _PURE_FUNCTIONS else _ANY

    def expect_rate(self, node: s.Node) -> None:
        powers = self.powers(node)
        if powers.stated and powers.low >= 0 and powers.high >= 1:
            self.scope.warning(
                "this is a duration, where a rate belongs", node.span, _AS_RATE, "dimension-of-time"
            )

    def expect_duration(self, nodes: Iterable[s.Node | None], what: str) -> None:
        for node in filter(None, nodes):
            powers = self.powers(node)
            if powers.stated and powers.high <= 0 and powers.low <= -1:
                hint = "a duration is 1 over a rate"
                self.scope.warning(
                    f"this is a rate, and {what} is a duration", node.span, hint, "dimension-of-time"
                )

    def assignment(self, line: s.Assignment) -> None:
        self._alike([line.target, line.value], "set equal")

    def statement(self, statement: s.Statement) -> None:
        """Warn where a statement has a duration for a rate, or a rate for a duration."""
        match statement:
            case s.Flow(kind="after"):
                self.expect_duration([statement.value], "a stay")
            case s.Flow() | s.Equation():
                self.expect_rate(statement.value)
            case s.Event():
                self.expect_duration(
                    [statement.trigger, statement.every, statement.until, statement.lag], "a time"
                )
                if isinstance(statement.action, s.Assignment):
                    self.assignment(statement.action)
            case s.Scenario():
                for setting in statement.settings:
                    self.assignment(setting)


def note_units(scope: Scope, statements: Sequence[s.Statement], order: Sequence[str]) -> None:
    """Warn where durations and rates are mixed up. `order` has each name after those that it uses."""
    if not scope.has_units:
        return
    checker = _Checker(scope)
    definitions = {line.target.name: line for line in statements if isinstance(line, s.Definition)}
    for name in order:
        if name in definitions:
            checker.names[name] = checker.powers(definitions[name].value)
    for statement in statements:
        checker.statement(statement)
