"""Text to statements, with `include` and `for` expanded and every syntax error collected."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from lark import Lark
from lark.exceptions import UnexpectedToken
from lark.lexer import Lexer

from . import limits
from . import syntax as s
from .builder import Builder
from .decoding import read_text
from .errors import Diagnostic, EpigenError, ModelError, Span
from .hints import syntax_error
from .tokens import KEYWORDS, RESERVED, Token, opens_statement, statements


class Source(NamedTuple):
    statements: list[s.Statement]
    diagnostics: list[Diagnostic]
    files: list[Path]


class _FedByHand(Lexer):
    def __init__(self, _: object) -> None: ...

    def lex(self, *_: Any) -> Iterator[Any]:
        return iter(())


@functools.cache
def _lark() -> Lark:
    grammar = Path(__file__).with_name("epi.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer=_FedByHand, transformer=Builder(), start=["start", "expr"])


def _terminal(tokens: list[Token], at: int, accepted: Any) -> str:
    """A word is a keyword only where the grammar can take that keyword."""
    token = tokens[at]
    if token.type == "_LSQB" and "LIST" in accepted:
        return "LIST"
    if token.type != "NAME" or token.value not in KEYWORDS:
        return token.type
    if "ARROW" in accepted and "NAME" in accepted and not opens_statement(tokens, at):
        return "RESERVED" if token.value in RESERVED else "NAME"
    keyword = token.value.upper()
    otherwise = "RESERVED" if token.value in RESERVED else "NAME"
    return next((word for word in (keyword, f"_{keyword}") if word in accepted), otherwise)


def _parse(tokens: list[Token], start: str) -> Any:
    def after(count: int) -> Any:
        parser = _lark().parse_interactive("", start=start)
        for at, token in enumerate(tokens[:count]):
            try:
                parser.feed_token(token._replace(type=_terminal(tokens, at, parser.choices())))  # type: ignore[arg-type]
            except UnexpectedToken:
                raise syntax_error(tokens, at, _accepted(after(at))) from None
        return parser

    try:
        tree = after(len(tokens)).feed_eof()
    except UnexpectedToken:
        raise syntax_error(tokens, len(tokens), _accepted(after(len(tokens)))) from None
    _check_depth(tree, tokens[0].span)
    return tree


def _accepted(parser: Any) -> set[str]:
    """The terminals that could really come next; an LALR table lists more than that."""
    table, found = parser.parser_state.parse_conf.states, set()
    for terminal in filter(str.isupper, parser.choices()):
        stack = list(parser.parser_state.state_stack)
        while terminal in table[stack[-1]] and hasattr(rule := table[stack[-1]][terminal][1], "expansion"):
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
        if terminal in table[stack[-1]] or stack[-1] == parser.parser_state.parse_conf.end_state:
            found.add(terminal)
    return found


def _check_depth(tree: tuple[object, ...], span: Span) -> None:
    level = [tree]
    for _ in range(2 * limits.NESTING + 4):  # a node and its tuple of children make one level
        if not (level := [part for node in level for part in node if isinstance(part, tuple)]):
            return
    raise ModelError(f"this is nested more than {limits.NESTING} deep", span, "name its parts with 'let'")


def parse_expression(text: str, origin: str) -> s.Node:
    """One expression, such as the value of a command-line option."""
    tokens = [token for statement in statements(text, origin) for token in statement]
    if not tokens:
        raise ModelError(f"{origin}: a value is missing")
    node: s.Node = _parse(tokens, "expr")
    return node


def _renamed(tree: Any, variable: str, member: s.Name) -> Any:
    if not isinstance(tree, tuple):
        return tree
    parts = [_renamed(part, variable, member) for part in tree]
    if isinstance(tree, s.Name) and tree.name == variable:
        parts[:2] = member[:2]
    return tuple(parts) if type(tree) is tuple else type(tree)(*parts)


def _unrolled(statement: s.Statement) -> Iterator[s.Statement]:
    if isinstance(statement, s.Loop):
        for member in statement.members:
            yield from _unrolled(_renamed(statement.body, statement.variable.name, member))
    elif isinstance(statement, s.Event):
        yield from (statement._replace(action=action) for action in _unrolled(statement.action))  # type: ignore[arg-type]
    else:
        yield statement


def _declared(tokens: list[Token]) -> tuple[str, ...]:
    """What a statement that does not parse was probably meant to declare."""
    names = [token.value for token in tokens if token.type == "NAME"]
    if names and names[0].casefold().startswith("compart"):
        return tuple(names)
    return (*names[:2], *names[-1:])


def _read(text: str, file: str, source: Source, including: tuple[Path, ...]) -> None:
    for tokens in statements(text, file):
        try:
            for statement in _unrolled(_parse(tokens, "start")):
                if len(source.statements) >= limits.STATEMENTS:
                    raise ModelError(
                        f"a model may have at most {limits.STATEMENTS:,} statements", tokens[0].span
                    )
                if isinstance(statement, s.Include):
                    _include(statement.path, source, including)
                elif len(including) < 2 or not isinstance(statement, s.Header):
                    source.statements.append(statement)
        except ModelError as error:
            source.diagnostics.extend(error.diagnostics)
            if len(source.statements) >= limits.STATEMENTS:
                return
            source.statements.append(s.Unreadable(_declared(tokens)))


def beside(name: s.Text) -> Path:
    """The file that a text names: paths are relative to the file that holds them."""
    if "\0" in name.value:
        raise ModelError("this is not a file name", name.span, "it holds a null character")
    return Path(name.span.file).parent / name.value


def _include(name: s.Text, source: Source, including: tuple[Path, ...]) -> None:
    path = beside(name)
    try:
        text = read_text(path, limits.MODEL_BYTES)
    except EpigenError as error:
        raise ModelError(str(error), name.span, "paths are relative to this file") from None
    if path.resolve() in including:
        raise ModelError(f"'{name.value}' includes itself", name.span, "remove this line")
    if len(source.files) >= limits.INCLUDES:
        raise ModelError(f"a model may include at most {limits.INCLUDES} files", name.span, "merge some")
    if path.resolve() not in source.files:  # two includes may share a third
        source.files.append(path.resolve())
        _read(text, str(path), source, (*including, path.resolve()))


def parse(text: str, file: str) -> Source:
    """The statements of a model. `file` names it in messages and anchors its relative paths."""
    if len(text) > limits.MODEL_BYTES:
        raise ModelError(f"{file} is larger than the limit of {limits.MODEL_BYTES:,} bytes")
    source = Source([], [], [Path(file).resolve()])
    _read(text, file, source, (Path(file).resolve(),))
    return source
