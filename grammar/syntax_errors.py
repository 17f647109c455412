"""The usual mistakes of syntax, recognised by the shape of the statement around the place where it fails."""

from __future__ import annotations

import re

from .tokens import KEYWORDS, UNITS, Token

_USAGE = {
    "model": 'model NAME "Title", where the name is one word',
    "include": 'include "file.epi"',
    "time": "time START to END, and optionally a unit, 'every SPACING', 'discrete' or 'warmup LENGTH'",
    "observe": "observe NAME ~ DENSITY(...), as in: observe cases ~ poisson(incidence(infection))",
    "dim": 'dim age = ["young", "old"], or dim patch = 5',
    "compartments": "compartments S, I, R, and for strata add: over age",
    "control": "control NAME = VALUE in [LOW, HIGH], and optionally 'every PERIOD'",
    "for": "for X in S, I, R: X -> @ mu",
    "scenario": 'scenario NAME "Title" { ... }, with one setting a line',
}
_ORDER = 'the order is: A -> B @ rate where ... as NAME "description"'
_COUNT = "a plain number stands before the compartment, as in: -> 5 X : rate"
_NOTES = 'notes are texts, as in: {symbol = "β", unit = "per day", source = "..."}'
_POINT = "numbers take a decimal point and no thousands separator: 1234.5"

# In a shape, x is any name, 0 any number or date, " any text, and ‸ stands before the token that fails.
_MISTAKES = {
    r"^x ‸ (' ?|\( [x0] \)( / x)?|x / x) =": "equations are written dS/dt = ..., and a start is: init S = 1",
    r"^x ‸ ~": "for data, write: observe NAME ~ ...; for a prior: param NAME = VALUE ~ ...",
    r"\} ‸ \"": "the description comes before the notes in braces",
    r"^(param|let|output|control|compartments) .*\{ .*‸": _NOTES,
    r"^override ‸ scenario": "a scenario cannot be overridden; write another that extends it",
    r"^override .*‸ = ": "keep the keyword: override param NAME = ...",
    r"^param x ‸ \(": "a function is defined with 'let': let hill(x, k) = x / (x + k)",
    r"\( x( in x)?( , x( in x)?)* ‸ :": "the indices and the term are parted by commas: sum(b, v, x)",
    r"0 ‸ \[": 'for a rate, write 0.3 / (1 day); to note a unit, end the line with {unit = "per day"}',
    r"^every ‸": "an event that repeats has a first time: at 7 every 7: ...",
    r"^warmup ‸": "it goes on the time line: time 0 to 365 warmup 1000",
    r"^observe .*‸ where": 'for one stratum, write its label: observe old ~ poisson(I["old"])',
    r"^init x ‸ \(": "write: init S = 1",
    r"^x ‸ (- ->|= >|< -|< ->|- x|>)": "a flow is written with ->, from its source to its target",
    r"^[^@:]*-> x ‸ (,|->)": "a flow has one target; give each flow a line of its own",
    r"^(‸ 0 \* x .*->|[^@:]*-> (x \+ )*(‸ 0 \*|x ‸ \*|‸ \(|x ‸ x [@:]))": _COUNT,
    r"^(?!time).*[x)\]] ‸ unit": "a unit follows a plain number: write x * 1 day",
    r"^[^@:]*-> ‸ 0": "for departures, leave the target out: I -> @ rate",
    r"-> (x )?‸ (as|where)|as x ‸ where|->.*\" ‸ (as|where)": _ORDER,
    r"\( x ‸ ->": "name the flow with 'as', and use that name here",
    r"^param x ‸ ~": "give a value too: param x = 0.5 ~ uniform(0, 1)",
    r'" ‸ ~': "the description comes last, after the distribution",
    r"^output x ‸$": "compartments are always reported; for anything else, write: output NAME = ...",
    r"^at (x ‸ =|‸ \[|\[.*‸ :|0 ‸ ,)": "an event has one time: at 30: beta = 0.2",
    r"^(at|when) [^:]*‸ x (=|->)": "put ':' between the trigger and what happens",
    r"^(at|when) .*: x ‸ [-+*/] =": "write it out: x = x + 1",
    r"(^|[{;] |: )(param|let|init) ‸ x =": "leave the keyword out here: NAME = value",
    r"^(at|when) ‸ [x0]": "a scenario only sets params; let an event outside it use one: at day: ...",
    r"^‸ if": "for an event, write: when CONDITION: ...",
    r"^‸ [-+*/^]": "to go on from the line above, end that line with the operator",
    r"^‸ }": "there is no open '{' to close",
    r"‸ , x (\[.*\] )?=": "put each on a line of its own",
    r"if \( [^)]*‸ ,|if [^:]*‸ :|‸ \?": "write: if CONDITION then A else B",
    r"(= |, |\[ )(\( 0 ‸ , 0 [,)]|‸ \{)": "a list goes in square brackets: [1, 2, 3]",
    r'\[ (["0] , )*["0] ‸ ["0]': "put a comma between the items",
    r"\] ‸ \[": "subscripts share one pair of brackets: C[i, j]",
    r"[\[,] ‸ : [,\]]": "for all of a dimension, write its name",
    r"x ‸ in \[": 'compare with each label: age == "a" or age == "b"',
    r"‸ = <": "write <=",
    r"‸ = >": "write >=",
    r"< ‸ >": "write != for 'differs from'",
    r"/ ‸ [/*]": "a comment starts with #",
    r"^(?!time|dim).*0 ‸ (, )?0": _POINT,
}


def _word(token: Token) -> str:
    if token.type == "NAME":
        return token.value if token.value in KEYWORDS else "x"
    return {"NUMBER": "0", "DATE": "0", "STRING": '"', "_NEWLINE": ";"}.get(token.type, token.value)


def likely_cause(tokens: list[Token], at: int) -> str:
    """Return a hint for the failure at that token, or "" if it is none of the usual mistakes."""
    before = tokens[:at] if at < 40 else tokens[:10] + tokens[at - 30 : at]
    shape = " ".join([*map(_word, before), "‸", *map(_word, tokens[at : at + 10])])
    if at < len(tokens) and tokens[at].value in UNITS:
        shape = shape.replace("‸ x", "‸ unit")
    for pattern, hint in _MISTAKES.items():
        if re.search(pattern, shape):
            return hint
    usage = _USAGE.get(_word(tokens[0]))
    in_head = not re.search(r"[\[({:].*‸", shape) and "->" not in shape[: shape.index("‸")]
    return f"write: {usage}" if usage and in_head else ""
