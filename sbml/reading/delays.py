"""Translates SBML's `delay(x, lag)`, giving it the history that SBML defines for times before 0."""

from __future__ import annotations

import functools
from collections.abc import Collection
from typing import Any

from ...dsl.ir.algebra import add, bottom_up, call, num, rebuild, subtract, where
from ...dsl.ir.dependencies import reachable
from ...dsl.ir.expr import TIME, ZERO, Call, Expr, Ref
from .network import Network, Variable


class Delays:
    def __init__(self, network: Network, changed: Collection[str]) -> None:
        """`changed` are the variables that events assign to."""
        self._network = network
        self._moving = network.moving(changed)
        self._before: dict[str, Ref] = {}
        self._starts = {name: v.start for name, v in network.variables.items() if v.start}
        readers: dict[str, list[str]] = {}
        for name, variable in network.variables.items():
            for used in (variable.rule or variable.start or ZERO).names:
                readers.setdefault(used, []).append(name)
        # The variables whose rule or initial assignment depends on time.
        self._past_varies = reachable(["t"], lambda name: readers.get(name, ()))

    def during_run(self, expr: Expr, element: Any) -> Expr:
        """Return a formula of the run with each delay translated. An error points at `element`."""
        return bottom_up(lambda node: self._delay(node, element))(expr)

    def at_start(self, expr: Expr) -> Expr:
        """Return the formula of a starting value with each delay replaced by its history."""

        def earlier(node: Expr) -> Expr:
            if isinstance(node, Call) and node.function == "delay":
                return self._history(*node.args[:2])
            return node

        return bottom_up(earlier)(expr)

    def _delay(self, node: Expr, element: Any) -> Expr:
        """Return SBML's `delay` as epigen's, with the value that it has before the start."""
        if not (isinstance(node, Call) and node.function == "delay" and len(node.args) == 2):
            return node
        network = self._network
        value, lag = node.args
        if network.constant(lag, self._moving) == 0:
            return value
        history = self._history(value, lag)
        early = call("<", TIME, add(num(network.start), lag))
        if self._moving & network.reads(value) <= {"t"}:  # the value is a known function of time
            return where(early, history, self._history(value, lag, before_start=False))
        if self._moving & network.reads(lag):
            network.document.refuse(
                element, "this uses 'delay' with a lag that changes, which is not supported"
            )
        if "t" not in history.names:
            return Call("delay", (value, lag, history))
        return where(early, history, Call("delay", (value, lag, ZERO)))

    def _history(self, value: Expr, lag: Expr, *, before_start: bool = True) -> Expr:
        """Return what `value` was `lag` ago, for as long as that is before the start.

        Assignment rules hold at all times, and initial assignments at all times up to the start, so both are
        read at the earlier time. Without `before_start`, only the rules are.
        """
        network = self._network

        @functools.cache
        def earlier(node: Expr) -> Expr:
            """Return an expression as it was one lag earlier, at a time before the start."""
            if node is TIME:
                return subtract(TIME, lag)
            if isinstance(node, Call) and node.function == "delay":
                return earlier(self._history(*node.args[:2]))
            if not isinstance(node, Ref) or node.name not in network.variables:
                return rebuild(node, earlier)
            variable = network.variables[node.name]
            if before_start and node.name in self._past_varies:
                return earlier(variable.rule or self._starts[node.name])
            if self._moving.isdisjoint(network.reads(node)):
                return node
            return earlier(variable.rule) if variable.rule else self._start_of(node)

        return earlier(value)

    def _start_of(self, use: Ref) -> Ref:
        """Return a parameter that holds a variable's starting value."""
        if use.name not in self._before:
            variable = Variable("parameter", f"{use.name} before the start", use)
            self._before[use.name] = self._network.new(f"{use.name}_before", variable)
        return self._before[use.name]
