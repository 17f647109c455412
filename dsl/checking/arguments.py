"""Matches the arguments of a call to those that its function takes."""

from __future__ import annotations

from collections.abc import Sequence

from ...grammar import syntax as s
from ...grammar.errors import ModelError, suggest


def _miscounted(node: s.Apply, wanted: str, given: int, usage: str) -> ModelError:
    message = f"{node.name} takes {wanted} argument{'s' * (wanted != '1')}, not {given}"
    return ModelError(message, node.span, f"write {node.name}({usage})", code="arguments")


def positional(node: s.Apply, count: int, usage: str) -> tuple[s.Node, ...]:
    """Return the arguments of a call, of which there must be exactly `count`."""
    if len(node.arguments) != count:
        raise _miscounted(node, str(count), len(node.arguments), usage)
    return node.arguments


def by_name(
    node: s.Apply, required: Sequence[str], optional: Sequence[str] = (), options: Sequence[str] = ()
) -> dict[str, s.Node]:
    """Return each given argument under its name. Any may be written `name=value`, and `options` must be."""
    names = [*required, *optional]
    usage = ", ".join(name.strip() for name in names)
    plain = [argument for argument in node.arguments if not isinstance(argument, s.Option)]
    wanted = f"{len(required)} or {len(names)}" if optional else str(len(required))
    if len(plain) > len(names):
        raise _miscounted(node, wanted, len(plain), usage)
    given: dict[str, s.Node] = dict(zip(names, plain, strict=False))
    for option in node.arguments:
        if not isinstance(option, s.Option):
            continue
        if option.name in given:
            raise ModelError(f"'{option.name}' is given twice", option.span, "remove one", code="arguments")
        if option.name not in (*names, *options):
            hint = suggest(option.name, [*names, *options], f"it takes {', '.join([*names, *options])}")
            raise ModelError(f"{node.name} has no '{option.name}'", option.span, hint, code="arguments")
        given[option.name] = option.value
    if any(name not in given for name in required):
        raise _miscounted(node, wanted, sum(name in given for name in names), usage)
    return given
