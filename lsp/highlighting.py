"""A Pygments lexer for .epi files, which Sphinx, MkDocs and `pygmentize` find by its entry point."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import ClassVar

from pygments.lexer import RegexLexer, bygroups
from pygments.token import Comment, Keyword, Literal, Name, Number, Operator, Punctuation, String, Text

from ..grammar.tokens import OPENERS, RESERVED, UNITS
from .vocabulary import FUNCTIONS, OBSERVED, PRIORS

_by_groups: Callable[..., object] = bygroups  # its stubs give it no types


def _any_of(words: Iterable[str]) -> str:
    return rf"(?:{'|'.join(sorted(words))})\b"


_NUMBER = r"(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AFTER_A_VALUE = r"(?<=[\w)\]\"])([ \t]+)"
_SOFT = ("to", "every", "until", "warmup", "discrete", "extends")


class EpiLexer(RegexLexer):
    """Most keywords are free as names, so each is known by where it stands, as in the parser."""

    name = "epigen"
    aliases: ClassVar = ["epi", "epigen"]
    filenames: ClassVar = ["*.epi"]
    tokens: ClassVar = {
        "root": [
            (r"#.*", Comment.Single),
            (r'"(?:[^"\\\n]|\\.)*"?|[“„][^“”"\n]*[“”"]?', String),
            (
                r"^([ \t]*)(init)([ \t]+)(equilibrium)(?=[ \t]*(?:#|$))",
                _by_groups(Text, Keyword, Text, Keyword),
            ),
            (
                rf"^([ \t]*)(override)([ \t]+)({_any_of(OPENERS)})(?=[ \t]+\w)",
                _by_groups(Text, Keyword, Text, Keyword),
            ),
            (rf"^([ \t]*)({_any_of(OPENERS)})(?![ \t]*(?:->|→|[,\[=*/]))", _by_groups(Text, Keyword)),
            (rf"(:)([ \t]*)({_any_of(OPENERS)})(?=[ \t]+\w)", _by_groups(Operator, Text, Keyword)),
            (rf"{_AFTER_A_VALUE}({_any_of(_SOFT)})(?![ \t]*(?:[-+*/]\s|[,\[=)]))", _by_groups(Text, Keyword)),
            (_any_of(RESERVED), Keyword),
            (r"\d{4}-\d\d?-\d\d?(?![\d.])", Literal.Date),
            (rf"({_NUMBER})([ \t]*)({_any_of(UNITS)})", _by_groups(Number, Text, Keyword.Type)),
            (_NUMBER, Number),
            (rf"{_any_of({*FUNCTIONS, *PRIORS, *OBSERVED})}(?=[ \t]*\()", Name.Builtin),
            (r"(?:t|pi)\b", Name.Builtin.Pseudo),
            (r"[^\W\d]\w*", Name),
            (r"->|\*\*|[<>=!]=|[-+*/^<>=@:~→−×·÷≤≥≠]", Operator),
            (r"[()\[\]{},]", Punctuation),
            (r"\n|.", Text),
        ]
    }
