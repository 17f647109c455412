"""Translates starting values. SBML takes them from anything at time 0, and a .epi model only from params."""

from __future__ import annotations

from collections.abc import Collection

from ...dsl.ir.algebra import bottom_up, num, replacing
from ...dsl.ir.expr import TIME, Call, Expr, Ref, ref
from .network import Network, Variable


def _undelayed(expr: Expr) -> Expr:
    """Return the expression with each delay replaced by its history, which is its value at the start."""
    return bottom_up(
        lambda node: node.args[2] if isinstance(node, Call) and node.function == "delay" else node
    )(expr)


def make_starts_constant(network: Network, changed: Collection[str]) -> dict[str, str]:
    """Rewrite every starting value as a formula of params. `changed` are what events assign to.

    A param is recomputed when one that it follows changes, and an initial assignment is not. So events must
    change a copy of any param that others start from. Return the name of each such copy.
    """
    variables = network.variables
    moving = network.moving(changed)
    pending = [variable for variable in variables.values() if variable.start]

    def at_start(use: Ref) -> Expr:
        if use is TIME:
            return num(network.start)
        variable = variables.get(use.name)
        if not variable or not (variable.is_state or (variable.rule and moving & network.reads(use))):
            return use
        formula = variable.rule or variable.start
        first = Variable("parameter", f"{use.name} at the start", formula and _undelayed(formula))
        pending.append(first)
        name = network.new(f"{use.name}_start", first)
        variable.start = name if variable.is_state else None
        return name

    rewrite = replacing(at_start)
    for variable in pending:
        variable.start = variable.start and rewrite(variable.start)
    followed = {name for v in variables.values() if v.start and not v.is_state for name in v.start.names}
    return {
        name: network.new(
            f"{name}_now", Variable("parameter", f"{name}, as events change it", ref(name))
        ).name
        for name in list(variables)
        if name in changed and name in followed
    }
