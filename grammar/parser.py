"""Tokens to a syntax tree, one statement at a time."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any

from lark import Lark
from lark.exceptions import UnexpectedToken
from lark.lexer import Lexer

from . import limits
from . import syntax as s
from .builder import Builder
from .errors import Diagnostic, ModelError, Span
from .hints import syntax_error
from .tokens import DEPTH, KEYWORDS, OBJECTIVES, RESERVED, UNITS, Token, opens_statement, statements


class _FedByHand(Lexer):
    """A lexer that does nothing, because `_parse` feeds the parser its tokens one at a time."""

    def __init__(self, _: object) -> None: ...

    def lex(self, *_: Any) -> Iterator[Any]:
        return iter(())


@functools.cache
def _lark() -> Lark:
    grammar = Path(__file__).with_name("epi.lark").read_text(encoding="utf-8")
    starts = ["start", "expr", "assignment"]
    # Building the parse table would slow every command. Its cache is a pickle, so it lies with the bytecode.
    folder = Path(__file__).with_name("__pycache__")
    cache = str(folder / "epi.lark.cache") if folder.is_dir() else False
    return Lark(grammar, parser="lalr", lexer=_FedByHand, transformer=Builder(), start=starts, cache=cache)


class _Accepted(Collection[str]):
    """The terminals that could really come next; an LALR table lists more than that."""

    def __init__(self, parser: Any) -> None:
        self.parser = parser

    def __contains__(self, terminal: object) -> bool:
        state = self.parser.parser_state
        table = state.parse_conf.states
        stack = list(state.state_stack)
        while terminal in table[stack[-1]]:
            rule = table[stack[-1]][terminal][1]
            if not hasattr(rule, "expansion"):  # a shift
                return True
            del stack[len(stack) - len(rule.expansion) :]
            stack.append(table[stack[-1]][rule.origin.name][1])
        return bool(stack[-1] == state.parse_conf.end_state)

    def __iter__(self) -> Iterator[str]:
        return (terminal for terminal in self.parser.choices() if terminal.isupper() and terminal in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _ends_the_span(tokens: list[Token], at: int) -> bool:
    """Return whether a unit stands just after the span of a `time` line, and so is the model's own."""
    clauses = ("every", "discrete", "warmup")
    is_last = at + 1 == len(tokens) or tokens[at + 1].value in clauses
    words = [token.value for token in tokens[:at]]
    return is_last and words[0] == "time" and "to" in words and not any(word in clauses for word in words)


def _by_its_place(tokens: list[Token], at: int, accepted: _Accepted) -> str | None:
    """Return the terminal of a token whose meaning depends on where it stands, or None for others."""
    token = tokens[at]
    following = tokens[at + 1] if at + 1 < len(tokens) else None
    match token.type, token.value:
        case "_LSQB", _ if "LIST" in accepted:
            return "LIST"
        case "SIGN", "+" if "PLUS" in accepted and following:
            return "PLUS" if following.type in ("NAME", "NUMBER") else None
        case "TIMES", "/" if "_BY" in accepted:
            return "_BY"
        case "NUMBER", _ if "COUNT" in accepted and following:
            return "COUNT" if following.type == "NAME" and following.value not in RESERVED else None
        case "NAME", "equilibrium" if "EQUILIBRIUM" in accepted and not following:
            return "EQUILIBRIUM"
        case "NAME", "where" if following and following.type == "_EQUALS" and at:
            return "NAME" if tokens[at - 1].type == "_COMMA" and "NUMBER" in accepted else None  # an option
        case "NAME", word if word in UNITS:
            if "TIME_UNIT" in accepted and _ends_the_span(tokens, at):
                return "TIME_UNIT"
            return "UNIT" if "UNIT" in accepted else None
    return None


def _terminal(tokens: list[Token], at: int, accepted: _Accepted) -> str:
    """Return a token's terminal. A word is a keyword only where the grammar can take that keyword."""
    token = tokens[at]
    special = _by_its_place(tokens, at, accepted)
    if special:
        return special
    if token.type != "NAME" or token.value not in KEYWORDS:
        return token.type
    if "ARROW" in accepted and "NAME" in accepted and not opens_statement(tokens, at):
        return "RESERVED" if token.value in RESERVED else "NAME"
    keyword = "OBJECTIVE" if token.value in OBJECTIVES else token.value.upper()
    otherwise = "RESERVED" if token.value in RESERVED else "NAME"
    return next((word for word in (keyword, f"_{keyword}") if word in accepted), otherwise)


def _parse(tokens: list[Token], start: str) -> Any:
    """Return the syntax tree of the tokens by the grammar's rule `start`, or raise a syntax error."""

    def after(count: int) -> Any:
        parser: Any = _lark().parse_interactive("", start=start)
        for at, token in enumerate(tokens[:count]):
            try:
                parser.feed_token(token._replace(type=_terminal(tokens, at, _Accepted(parser))))
            except UnexpectedToken:
                raise syntax_error(tokens, at, set(_Accepted(after(at)))) from None
        return parser

    for token, depth in zip(tokens, accumulate(DEPTH.get(token.type, 0) for token in tokens), strict=True):
        if depth > limits.NESTING:
            raise _too_deep(token.span)
    try:
        tree = after(len(tokens)).feed_eof()
    except UnexpectedToken:
        raise syntax_error(tokens, len(tokens), set(_Accepted(after(len(tokens))))) from None
    _check_depth(tree, tokens[0].span)
    return tree


def _check_depth(tree: tuple[object, ...], span: Span) -> None:
    level = [tree]
    for _ in range(2 * limits.NESTING + 4):  # a node and its tuple of children make one level
        level = [part for node in level for part in node if isinstance(part, tuple)]
        if not level:
            return
    raise _too_deep(span)


def _too_deep(span: Span) -> ModelError:
    return ModelError(
        f"this is nested past the limit of {limits.NESTING}", span, "name its parts with 'let'", code="limit"
    )


def parse_expression(text: str, origin: str) -> s.Node:
    """Parse one expression, such as the value of a command-line option."""
    expressions = list(statements(text, origin))
    if not expressions:
        raise ModelError(f"{origin}: a value is missing", code="syntax")
    if len(expressions) > 1:
        raise ModelError("expected one value", expressions[1][0].span, "this begins another", code="syntax")
    node: s.Node = _parse(expressions[0], "expr")
    return node


def parse_statement(tokens: list[Token], errors: list[Diagnostic]) -> s.Statement:
    """Parse one statement. A scenario's faulty lines go to `errors`, so the others are still read."""
    opening = next((at for at, token in enumerate(tokens) if token.type == "_LBRACE"), None)
    if opening is None or tokens[0].value != "scenario" or tokens[-1].type != "_RBRACE":
        statement: s.Statement = _parse(tokens, "start")
        return statement
    scenario: s.Scenario = _parse([*tokens[: opening + 1], tokens[-1]], "start")
    settings = []
    for is_break, line in groupby(tokens[opening + 1 : -1], lambda token: token.type == "_NEWLINE"):
        try:
            settings += [] if is_break else [_parse(list(line), "assignment")]
        except ModelError as error:
            errors += error.diagnostics
    return scenario._replace(settings=tuple(settings))
