"""Puts statements into loops. Loops over one dimension are fused, so that what they share stays in cache."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ...dsl.ir.algebra import parts
from ...dsl.ir.expr import Index, Reduce, Ref, Sub, walk
from .statements import Statement


class Loop(NamedTuple):
    counter: Index
    body: list[Loop | Statement]


def reads(statement: Statement) -> list[Ref]:
    return [node for node in walk(statement.expr) if isinstance(node, Ref)]


def sparse_factor(node: Reduce, sparse: Collection[str]) -> Ref | None:
    """Return the sparse table whose stored entries a sum loops over, if there is one."""
    first = next(iter(parts(node.body)[0]), None)
    return first if isinstance(first, Ref) and first.name in sparse else None


def sums_rows(statement: Statement) -> bool:
    """Return whether a sum is best done for a whole row of results at a time, with their index innermost."""
    if not (isinstance(statement.expr, Reduce) and statement.expr.op == "sum" and statement.indices):
        return False
    return not any(sub.base is statement.indices[-1] for use in reads(statement) for sub in use.subs[:-1])


def _fuse(statements: Sequence[Statement], depth: int) -> list[Loop | Statement]:
    """Return the statements in loops over their index at this depth, with as few loops as they allow.

    Reductions and what they read join the first loop that has computed all that they need. The rest join the
    last, so that they need not be stored while the reductions run.
    """
    early = {statement.name for statement in statements if isinstance(statement.expr, Reduce)}
    for statement in reversed(statements):
        early |= statement.expr.names if statement.name in early else set()
    first: list[Loop | Statement] = []  # those that wait for no loop
    groups: list[tuple[Index | None, list[Statement]]] = []
    homes: dict[str, int] = {}
    for statement in sorted(statements, key=lambda statement: statement.name not in early):
        counter = statement.indices[depth] if len(statement.indices) - sums_rows(statement) > depth else None
        earliest = 0
        for use in reads(statement):
            home = homes.get(use.name)
            if home is not None:
                in_step = counter and groups[home][0] is counter and use.subs[depth] == Sub(counter)
                earliest = max(earliest, home + (not in_step))
        if counter is None and earliest == 0:
            first.append(statement)
            continue
        open_loops = [at for at in range(earliest, len(groups)) if counter and groups[at][0] is counter]
        home = open_loops[0 if statement.name in early else -1] if open_loops else len(groups)
        if home == len(groups):
            groups.append((counter, []))
        groups[home][1].append(statement)
        homes[statement.name] = home
    return first + [
        Loop(counter, _fuse(members, depth + 1)) if counter else members[0] for counter, members in groups
    ]


def nest(statements: Sequence[Statement]) -> list[Loop | Statement]:
    """Return a routine's statements in fused loops, with those that overwrite inputs last."""
    return [item for late in (False, True) for item in _fuse([s for s in statements if s.late == late], 0)]


def _paths(
    items: list[Loop | Statement], path: tuple[int, ...]
) -> Iterator[tuple[Statement, tuple[int, ...]]]:
    """Yield each statement with the positions of the loops that hold it."""
    for at, item in enumerate(items):
        yield from _paths(item.body, (*path, at)) if isinstance(item, Loop) else [(item, path)]


def lifetimes(items: list[Loop | Statement]) -> dict[str, tuple[Statement, tuple[int, ...]]]:
    """Return each statement with the loops that hold it and all its readers, over which it needs no array."""
    homes: dict[str, tuple[Statement, tuple[int, ...]]] = {}
    for statement, path in _paths(items, ()):
        for use in reads(statement):
            if use.name in homes:
                writer, home = homes[use.name]
                levels = enumerate(zip(home, path, strict=False))
                shared = next((level for level, (ours, theirs) in levels if ours != theirs), len(path))
                homes[use.name] = writer, home[:shared]
        homes[statement.name] = statement, path
    return homes
