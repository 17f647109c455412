"""`override`, which puts a statement in the place of another, usually one from an included file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import syntax as s
from .errors import Diagnostic, Span, suggest

Includes = Callable[[str, str], bool]  # whether one file includes another, directly or through others


class _Key(NamedTuple):
    """What a statement defines. Params, lets, outputs and functions are one kind, and replace one another."""

    kind: str
    name: str


class _Definition(NamedTuple):
    """One line that defines something. A `for` makes it several statements."""

    span: Span
    overrides: bool


def _defined(statement: s.Statement) -> tuple[_Key, Span] | None:
    """Return what a statement defines and where it says so, or None if it cannot be overridden."""
    match statement:
        case s.Definition(target=name) | s.Function(name=name):
            return _Key("param, let or output", name.name), name.span
        case s.Observation(target=name):
            return _Key("observation", name.name), name.span
        case s.Dimension(name=name):
            return _Key("dimension", name.name), name.span
        case s.Flow(name=s.Name() as name):
            return _Key("flow", name.name), name.span
        case s.Time():
            return _Key("time line", ""), statement.span
    return None


def _winner(key: _Key, lines: Sequence[_Definition], includes: Includes) -> _Definition | Diagnostic:
    """Return the line that counts among those that define one thing, of which some are overrides."""
    overriding = [line for line in lines if line.overrides]
    originals = [line for line in lines if not line.overrides]
    if len(originals) > 1:
        hint = f"the first is at {originals[0].span}; write 'override' before this one"
        return Diagnostic("this is declared twice", originals[1].span, hint, code="duplicate")
    outermost = [a for a in lines if not any(includes(b.span.file, a.span.file) for b in lines)]
    first, *others = [line for line in outermost if line.overrides] or outermost or overriding
    if others:
        hint = f"the other is at {first.span}; override both in the file that includes them, or remove one"
        return Diagnostic(f"this {key.kind} is overridden twice", others[0].span, hint, code="override")
    return first


def _nothing_to_replace(key: _Key, span: Span, known: Sequence[_Key]) -> Diagnostic:
    hint = suggest(
        key.name, [other.name for other in known if other.kind == key.kind], "leave out 'override'"
    )
    for other in known:
        if other.name == key.name:
            hint = f"'{key.name}' is the name of a {other.kind}, which this cannot replace"
    named = f" '{key.name}'" if key.name else ""
    return Diagnostic(f"there is no {key.kind}{named} to override", span, hint, code="override")


def _with_arrivals(statements: Sequence[s.Statement]) -> Sequence[s.Statement]:
    """Read `override -> S : rate as NAME` as an override of arrivals, unless a compartment has that name."""
    compartments = {name.name for x in statements if isinstance(x, s.Compartments) for name, _ in x.members}
    compartments |= {x.target.name for x in statements if isinstance(x, s.Equation)}

    def read(flow: s.Flow) -> s.Statement:
        sources = [term.place for term in flow.reaction.reactants] if flow.reaction else flow.sources
        if [source.name for source in sources] != ["override"]:
            return flow
        arrivals = flow._replace(sources=(), reaction=flow.reaction and flow.reaction._replace(reactants=()))
        return s.Override(arrivals, sources[0].span)

    return (
        statements
        if "override" in compartments
        else [read(x) if isinstance(x, s.Flow) else x for x in statements]
    )


def apply_overrides(
    statements: Sequence[s.Statement], includes: Includes, diagnostics: list[Diagnostic]
) -> list[s.Statement]:
    """Return the statements with each override in the place of what it replaces, which becomes `Replaced`."""
    statements = _with_arrivals(statements)
    if not any(isinstance(statement, s.Override) for statement in statements):
        return list(statements)
    groups: dict[_Key, dict[_Definition, list[int]]] = {}
    plain = [
        statement.statement if isinstance(statement, s.Override) else statement for statement in statements
    ]
    for at, (written, statement) in enumerate(zip(statements, plain, strict=True)):
        defined = _defined(statement)
        if defined:
            line = _Definition(defined[1], isinstance(written, s.Override))
            groups.setdefault(defined[0], {}).setdefault(line, []).append(at)
        elif isinstance(written, s.Override):
            hint = "it goes before a param, let, output, observe, dim, time, or a flow with 'as NAME'"
            diagnostics.append(Diagnostic("this cannot be overridden", written.span, hint, code="override"))

    originals = [key for key, lines in groups.items() if not all(line.overrides for line in lines)]
    unreadable = {name for line in plain if isinstance(line, s.Unreadable) for name in line.names}
    in_place = [[statement] for statement in plain]
    for key, lines in groups.items():
        overriding = [line for line in lines if line.overrides]
        if not overriding:
            continue
        if len(overriding) == len(lines) and key.name not in unreadable:
            diagnostics.append(_nothing_to_replace(key, overriding[0].span, originals))
        winner = _winner(key, list(lines), includes)
        if isinstance(winner, Diagnostic):
            diagnostics.append(winner)
            winner = overriding[0]
        if not winner.overrides:
            hint = f"the file that includes it has its own, at {winner.span}"
            diagnostics.append(
                Diagnostic("this override has no effect", overriding[0].span, hint, "warning", "override")
            )
        for line, positions in lines.items():
            for at in positions:
                in_place[at] = [] if line == winner else [s.Replaced(plain[at])]
        # The original's place keeps the order of the dimensions and of the results.
        original = min(lines, key=lambda line: line.overrides)
        in_place[lines[original][0]] += [plain[at] for at in lines[winner]]
    return [statement for some in in_place for statement in some]
