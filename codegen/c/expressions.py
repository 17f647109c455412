"""Prints expressions as C. The functions that the text calls are in templates/functions.h and lanes.h."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Collection

from ...dsl.ir.algebra import unsigned
from ...dsl.ir.expr import Add, Call, Expr, Index, Mul, Num, Ref, Sub
from ..program.sums import unbounded

_SPELLED = {
    "<": "below",
    "<=": "at_most",
    ">": "above",
    ">=": "at_least",
    "==": "equal",
    "!=": "unequal",
    "peak": "max",
}
# On a single double, the C library's function of the same name does what the model's does.
_IN_C_LIBRARY = {"exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "floor", "ceil", "pow"}


class Identifiers:
    """Gives each of the modeler's names a safe, distinct C identifier that still recalls it."""

    def __init__(self, reserved: Collection[str] = ()) -> None:
        self._given: dict[tuple[str, str], str] = {}
        self._taken = set(reserved)

    def __call__(self, prefix: str, name: str) -> str:
        if (prefix, name) not in self._given:
            plain = unicodedata.normalize("NFKD", name[:40])
            spelled = re.sub(
                "[Α-ω]", lambda greek: unicodedata.name(greek[0], "x").split()[-1].lower(), plain
            )
            identifier = f"{prefix}_{re.sub('[^A-Za-z0-9_]', '', spelled.replace('#', '_'))}"
            if identifier in self._taken:
                identifier += f"_{len(self._taken)}_"
            while identifier in self._taken:
                identifier += "_"
            self._taken.add(self._given.setdefault((prefix, name), identifier))
        return self._given[prefix, name]


def c_number(value: float) -> str:
    """Return a C literal that is exactly this double."""
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else f"{'-' * (value < 0)}INFINITY"


def counter(index: Index) -> str:
    """Return the loop variable of an index: i0, i1... for a statement's loops, and j for a reduction."""
    return f"i{index.name[1:]}" if re.fullmatch(r"#\d+", index.name) else "j"


def subscript(sub: Sub, size: str) -> str:
    """Return the position that a subscript names, clamped to a dimension of this size."""
    if sub.base is None:
        return f"within({sub.offset}, {size})" if sub.offset else "0"
    return f"within({counter(sub.base)} {sub.offset:+}, {size})" if sub.offset else counter(sub.base)


def _is_same_in_all_lanes(node: Expr) -> bool:
    if isinstance(node, Call):
        return node.function == "neg" and _is_same_in_all_lanes(node.args[0])
    if isinstance(node, Mul) and (unbounded(node, set()) or len(node.divisors) > 1):
        return False
    return not isinstance(node, Ref) and all(map(_is_same_in_all_lanes, node.children))


class ExprPrinter:
    """Prints expressions on the type `real`, which is a double, or a vector if there are several lanes.

    `place` prints a reference, and `may_be_infinite` names the values that need the rule 0 * inf = 0.
    """

    def __init__(self, place: Callable[[Ref], str], may_be_infinite: Collection[str], lanes: int) -> None:
        self.place = place
        self.may_be_infinite = set(may_be_infinite)
        self.lanes = lanes

    def real(self, node: Expr) -> str:
        """Return the expression as a `real`, even if it is made of plain numbers."""
        return self.spread(self._text(node)) if _is_same_in_all_lanes(node) else self._text(node)

    def spread(self, number: str) -> str:
        """Return a double as a `real` that holds it in every lane."""
        return f"splat({number})" if self.lanes > 1 else number

    def _text(self, node: Expr) -> str:
        """Return the expression as C, which is a plain double where it is made of numbers alone."""
        match node:
            case Num():
                text = c_number(node.value)
                return f"({text})" if text.startswith("-") else text
            case Index():
                return f"({counter(node)} + 1.0)"
            case Ref():
                return self.place(node)
            case Add():
                signed = [
                    f"{'-' if minus else '+'} {self._operand(term)}"
                    for minus, term in map(unsigned, node.terms)
                ]
                return " ".join(signed).removeprefix("+ ")
            case Mul() if not node.divisors:
                return self._product(node.factors)
            case Mul():
                top, bottom = (
                    side[0] if len(side) == 1 else Mul(side, ()) for side in (node.factors, node.divisors)
                )
                if isinstance(bottom, Num) and bottom.value:
                    divisor = self._text(bottom) if _is_same_in_all_lanes(top) else self.real(bottom)
                    return f"({self._operand(top)} / {divisor})"
                return f"over({self.real(top)}, {self.real(bottom)})"
            case Call("neg", (inner,)):
                return f"(-{self._operand(inner)})"
            case Call("frozen", (inner,)):
                return f"({self.real(inner)})"
            case Call("pow", (base, Num(2.0))):
                return f"square({self.real(base)})"
            case Call("choose", (position, *items)):
                return self._choice(self.real(position), items, 1)
        assert isinstance(node, Call)
        prefix = "" if self.lanes == 1 and node.function in _IN_C_LIBRARY else "fn_"
        arguments = ", ".join(map(self.real, node.args))
        return f"{prefix}{_SPELLED.get(node.function, node.function)}({arguments})"

    def _operand(self, node: Expr) -> str:
        return f"({self._text(node)})" if isinstance(node, Add) else self._text(node)

    def _product(self, factors: tuple[Expr, ...]) -> str:
        """Return a product that is 0 if a factor is 0, even where another factor is infinite."""
        risky = [x for x in factors if unbounded(x, self.may_be_infinite)] if len(factors) > 1 else []
        safe = tuple(factor for factor in factors if factor not in risky)
        if not risky:
            return " * ".join(map(self._operand, factors)) or "1.0"
        text = self.real(Mul(safe, ()) if safe else risky.pop())
        for at, factor in enumerate(risky):
            function = "times_safe" if safe and not at else "times_either"
            text = f"{function}({self.real(factor)}, {text})"
        return text

    def _choice(self, position: str, items: list[Expr], first: int) -> str:
        """Return the item at `position` by bisection, where the items are numbered from `first`."""
        if len(items) == 1:
            return self.real(items[0])
        half = len(items) // 2
        early = self._choice(position, items[:half], first)
        late = self._choice(position, items[half:], first + half)
        return f"fn_if(fn_below({position}, {self.spread(f'{first + half}.0')}), {early}, {late})"
