"""Converts a model's expressions to sympy, in the modeler's own names: unrolled, or with indices kept."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import element, position, rename
from ...dsl.ir.arrays import dense
from ...dsl.ir.dependencies import definitions
from ...dsl.ir.expr import TIME, ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref, Sub
from ...dsl.ir.functions import DISTRIBUTED_DELAYS
from ...dsl.ir.model import Flow, Model, Quantity, hidden, shown_name
from ...dsl.ir.strata import net_flows
from ...dsl.ir.walks import NOW
from ...grammar import limits
from .budget import TooLarge

T = sp.Symbol("t")
_SMALLEST_FRACTION = (
    1 / 8
)  # down to this, 1 / n is exact in a formula for a reader too, so that it can cancel
RADIUS = sp.Function("radius")
DELAY = sp.Function("delay")
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_LOGIC = {"and": sp.And, "or": sp.Or, "not": sp.Not}


def _spread_delay(distribution: str, value: Any, before: Any, *args: Any) -> Any:
    return DELAY(value, sp.Function(distribution)(*args), before)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor")},
    **{"abs": sp.Abs, "ceil": sp.ceiling, "min": sp.Min, "max": sp.Max, "peak": sp.Max},
    **dict.fromkeys(("finite", "frozen"), lambda x: x),
    "log10": lambda x: sp.log(x, 10),
    "neg": lambda x: -x,
    "mod": lambda a, b: sp.Mod(a, b) if b != 0 else sp.nan,
    "pow": lambda base, exponent: _power(base, exponent),
    "delay": lambda value, lag, before, *_: DELAY(value, lag, before),
    **{name: functools.partial(_spread_delay, kind) for name, kind in DISTRIBUTED_DELAYS.items()},
    **{name: sp.Function(name) for name in ("cumulative", "incidence")},
}


def _power(base: Any, exponent: Any) -> Any:
    """Return a power. Between two numbers it is in floating point, as 9^9^9 has too many digits."""
    if base.is_number and exponent.is_number:
        return number(float(np.power(_as_float(base), _as_float(exponent))))
    return base ** (sp.Float(exponent) if exponent.is_Rational and abs(exponent) > 100 else exponent)


def _as_float(value: Any) -> float:
    return float(value) if value.is_extended_real else math.nan


def number(value: float) -> Any:
    """Return a number in sympy. A whole number or a simple fraction is exact, so that terms cancel."""
    if not math.isfinite(value):
        return sp.nan if math.isnan(value) else sp.oo * int(math.copysign(1, value))
    simple = Fraction(value).limit_denominator(10_000)
    if abs(value) < 1e15 and float(simple) == value:
        return sp.Rational(simple.numerator, simple.denominator)
    return sp.pi if value == math.pi else sp.Float(value)


def _rounded(expr: Any) -> Any:
    """Return a formula without the rounding error left when a tiny seed is taken off and added again."""
    return expr.xreplace({value: number(float(f"{float(value):.14g}")) for value in expr.atoms(sp.Float)})


def in_numbers(expr: Any) -> Any:
    """Return a formula with true numbers in place of those that were kept as written."""
    return expr.xreplace({digits: number(float(digits.name)) for digits in expr.atoms(Decimal)})


class Decimal(sp.Symbol):  # type: ignore[misc]
    """A positive number that the algebra leaves alone. Its name is its digits."""


class Stratum(sp.Symbol):  # type: ignore[misc]
    """A label in a subscript. Its name is the user's text."""


class Symbolic:
    """Converts expressions. It writes out the compiler's own definitions, and those that `inline` picks.

    Unless `indexed`, sums are unrolled and each element is a symbol, such as `I[0-19]`. `states` replaces
    compartments' elements. Conditions, and the pieces of `steps`, are decided by `deciding` if it is given.
    With `spelled`, which says how a number such as 1 / 70 was typed, the algebra leaves decimals alone.
    """

    def __init__(
        self,
        model: Model,
        *,
        indexed: bool = False,
        inline: Callable[[Quantity], bool] = lambda quantity: quantity.kind != "param",
        time: Any = T,
        states: Mapping[Any, Any] | None = None,
        deciding: Evaluator | None = None,
        spelled: Callable[[Num], Expr] | None = None,
    ) -> None:
        self.model = model
        self.indexed = indexed
        self.time = time
        self.states = states or {}
        self.deciding = deciding
        self._walks = {walk.name + NOW: walk for walk in model.walks}
        self._spelled = spelled
        self.inlined = {
            q.name for q in model.quantities.values() if not q.is_state and (hidden(q.name) or inline(q))
        } - self._walks.keys()
        self.elements: dict[Any, tuple[str, tuple[int, ...]]] = {}  # what each unrolled symbol stands for
        self._convert = functools.cache(self._node)
        self._sizes: dict[Any, int] = {}

    def __call__(self, expr: Expr, indices: Iterable[Index] = (), at: Iterable[int] = ()) -> Any:
        """Return an expression in sympy, with these indices at these positions from 0."""
        self._check_size(expr)
        with np.errstate(all="ignore"):
            return self._convert(
                rename(expr, {index: Sub(None, k) for index, k in zip(indices, at, strict=True)})
            )

    def each(self, expr: Expr, indices: tuple[Index, ...]) -> list[Any]:
        """Return every element of an expression, in storage order."""
        return [self(expr, indices, at) for at in np.ndindex(*self.model.extent(indices))]

    def state_symbols(self) -> list[Any]:
        """Return a symbol for each element of the state vector."""
        return [symbol for state in self.model.states for symbol in self.each(state.ref, state.indices)]

    def formulas_of(self, names: Iterable[str]) -> dict[Any, Any]:
        """Return the definition of each element of these params, by its symbol."""
        formulas: dict[Any, Any] = {}
        for param in map(self.model.quantities.__getitem__, names):
            symbols = self.each(param.ref, param.indices)
            formulas |= zip(symbols, self.each(param.expr, param.indices), strict=True)
        return formulas

    def net_rates(self, flows: Iterable[Flow], states: Iterable[Any]) -> Any:
        """Return the net rates of these states under these flows, as a column."""
        nets = net_flows(self.model, flows)
        places = map(self.elements.__getitem__, states)
        return sp.Matrix([self(nets.get(name, ZERO), self.model.indices_of(name), at) for name, at in places])

    def starts(self, values: Evaluator, chosen: Collection[str], made: Mapping[str, Expr]) -> dict[Any, Any]:
        """Return each state's size at the start: as the model writes it, or as a number if it is `chosen`.

        `made` gives other sizes for some, in which a compartment stands for its start.
        """
        written: dict[Any, Any] = {}
        for state in self.model.states:
            numbers = map(number, dense(values.values[state.name]).ravel().tolist())
            sizes = numbers if state.name in chosen else self.each(state.expr, state.indices)
            written |= zip(self.each(state.ref, state.indices), sizes, strict=True)
        changed = (size for q in self.model.states for size in self.each(made.get(q.name, q.ref), q.indices))
        return {
            symbol: _rounded(size.xreplace(written)) for symbol, size in zip(written, changed, strict=True)
        }

    def value(self, expr: Any, values: Evaluator, states: Mapping[Any, float]) -> float:
        """Return the number that an unrolled expression stands for, or NaN."""
        numbers = dict(states)
        for symbol in expr.free_symbols - numbers.keys():
            name, at = self.elements[symbol]
            numbers[symbol] = float(dense(values.values[name])[at][0])
        try:
            return float(
                expr.xreplace(
                    {symbol: sp.Float(size) if size else sp.S.Zero for symbol, size in numbers.items()}
                )
            )
        except (TypeError, ZeroDivisionError):
            return math.nan

    def _check_size(self, root: Expr) -> None:
        """Raise TooLarge if an expression would have too many terms with its lets and sums written out."""

        def size(node: Expr) -> int:
            if node not in self._sizes:
                repeats = (
                    1
                    if self.indexed or not isinstance(node, Reduce)
                    else math.prod(self.model.extent(node.bound))
                )
                own = self._sizes.get(node.name, 1) if isinstance(node, Ref) else 1
                self._sizes[node] = min(
                    own + repeats * sum(map(size, node.children)), limits.SYMBOLIC_SIZE + 1
                )
            return self._sizes[node]

        for name in definitions(
            self.model, root.names, lambda name: name not in self.inlined or name in self._sizes
        ):
            self._sizes[name] = min(size(self.model.quantities[name].expr), limits.SYMBOLIC_SIZE + 1)
        if size(root) > limits.SYMBOLIC_SIZE:
            raise TooLarge(f"written out, it has more than {limits.SYMBOLIC_SIZE:,} terms")

    def _subscript(self, sub: Sub, dim: str) -> Any:
        labels = self.model.dims[dim]
        return (
            self._convert(position(sub))
            if sub.base or hidden(dim)
            else Stratum(labels[min(max(sub.offset, 0), len(labels) - 1)])
        )

    def _name(self, use: Ref) -> Any:
        """Return what stands for a name: its symbol, its definition, or its number if it is in a table."""
        model = self.model
        if use is TIME:
            return self.time
        if use.name in self._walks:
            return self._walk(use)
        if use.name in self.inlined:
            return self._convert(
                element(model.indices_of(use.name), model.quantities[use.name].expr, use.subs)
            )
        at = tuple(
            min(max(sub.offset, 0), size - 1)
            for sub, size in zip(use.subs, model.shape(use.name), strict=True)
        )
        if use.name in model.tables and not use.free:
            return number(float(dense(model.tables[use.name].values)[at][0]))
        if self.indexed and use.subs:
            return sp.IndexedBase(sp.Symbol(shown_name(use.name)))[
                tuple(map(self._subscript, use.subs, model.dims_of(use.name)))
            ]
        flat = int(np.ravel_multi_index(at, model.shape(use.name))) if at else 0
        labels = model.element_name(use.name, flat)[len(use.name) :]
        symbol = sp.Symbol(shown_name(use.name) + labels)
        self.elements[symbol] = use.name, at
        return self.states.get(symbol, symbol)

    def _walk(self, use: Ref) -> Any:
        """Return a walk's level if `deciding` gives it, and otherwise the call that the modeler wrote."""
        if self.deciding is not None:
            return number(self._decided(use) or 0.0)
        walk = self._walks[use.name]
        given = [Num(walk.step), walk.sd, walk.momentum, walk.decay]
        while len(given) > 2 and given[-1] is ZERO:
            given.pop()
        return sp.Function("walk")(*(self._convert(element(walk.indices, arg, use.subs)) for arg in given))

    def _decided(self, node: Expr) -> float | None:
        """Return an expression's value according to `deciding`, or None if that does not know it."""
        known = self.deciding is not None and not node.free and node.names <= self.deciding.values.keys()
        return float(self.deciding.over(node)[0]) if known and self.deciding else None

    def _condition(self, node: Expr) -> Any:
        """Return an expression as a sympy condition, in which any number but 0 is true."""
        value = self._decided(node)
        if value is not None:
            return sp.true if value else sp.false
        if isinstance(node, Call) and node.function in _LOGIC:
            return _LOGIC[node.function](*map(self._condition, node.args))
        relation = (
            node if isinstance(node, Call) and node.function in _RELATIONS else Call("!=", (node, ZERO))
        )
        sides = [self._side(side, relation) for side in relation.args]
        try:
            return _RELATIONS[relation.function](*sides)
        except TypeError:
            raise TooLarge("a condition compares something that is not a real number") from None

    def _number(self, node: Num) -> Any:
        value = node.value
        if self._spelled is None or value.is_integer() or value == math.pi or not math.isfinite(value):
            return number(value)
        if value < 0:
            return -self._number(Num(-value))
        spelled = self._spelled(node)
        if (1 / value).is_integer() and value >= _SMALLEST_FRACTION:
            return number(value)
        return Decimal(f"{value:.15g}") if isinstance(spelled, Num) else self._convert(spelled)

    def _side(self, side: Expr, relation: Call) -> Any:
        """Return one side of a comparison. For a reader, a number beside an index is its label."""
        if self._spelled is not None and isinstance(side, Num):
            for index in relation.args:
                labels = self.model.dims[index.dim] if isinstance(index, Index) else ()
                if side.value in range(1, len(labels) + 1) and not labels[int(side.value) - 1].isdigit():
                    return Stratum(labels[int(side.value) - 1])
        return self._convert(side)

    def _cases(self, cases: Iterable[tuple[Expr, Expr]], otherwise: Expr) -> Any:
        """Return the first value whose test holds. Tests that are decided are left out."""
        pieces = []
        for value, test in cases:
            condition = self._condition(test)
            if condition is sp.true:
                otherwise = value
                break
            if condition is not sp.false:
                pieces.append((self._convert(value), condition))
        return sp.Piecewise(*pieces, (self._convert(otherwise), True))

    def _node(self, node: Expr) -> Any:
        """Return one node of an expression in sympy."""
        match node:
            case Num():
                return self._number(node)
            case Index():
                return sp.Symbol(shown_name(node.name), integer=True)
            case Ref():
                return self._name(node)
            case Add():
                return sp.Add(*map(self._convert, node.terms))
            case Mul():
                factors = list(map(self._convert, node.factors))
                return (
                    sp.S.Zero
                    if any(f == 0 for f in factors)
                    else sp.Mul(*factors, *(1 / self._convert(d) for d in node.divisors))
                )
            case Reduce():
                return self._reduction(node)
            case Call("if", (test, yes, no)):
                return self._cases([(yes, test)], no)
            case Call("choose", (at, *items)):
                return self._cases(
                    [(item, Call("==", (at, Num(float(k))))) for k, item in enumerate(items[:-1], 1)],
                    items[-1],
                )
            case Call(function) if function in _RELATIONS or function in _LOGIC:
                return self._cases([(Num(1.0), node)], ZERO)
            case Call("min" | "max" | "abs" as function, (first, *rest)) if self._on_state(node):
                other = rest[0] if rest else Call("neg", (first,))
                return self._cases(
                    [(first, Call("<=" if function == "min" else ">=", (first, other)))], other
                )
        assert isinstance(node, Call)
        try:
            return _FUNCTIONS[node.function](*map(self._convert, node.args))
        except ValueError:
            raise TooLarge(f"{node.function} is given something that is not a real number") from None

    def _on_state(self, node: Expr) -> bool:
        """Return whether an expression depends on the state, and `deciding` can pick its branch."""
        lets = definitions(self.model, node.names)
        names = node.names.union(*(self.model.quantities[name].expr.names for name in lets))
        return self.deciding is not None and not names.isdisjoint(self.model.offsets)

    def _reduction(self, node: Reduce) -> Any:
        """Return a sum, a product, a spectral radius, or the cases of a `steps`."""

        def at(expr: Expr, *positions: int) -> Expr:
            return element(node.bound, expr, [Sub(None, k) for k in positions])

        sizes = self.model.extent(node.bound)
        if node.key is not None:
            return self._cases(
                [(at(node.body, k), at(node.key, k)) for k in reversed(range(1, sizes[0]))], at(node.body, 0)
            )
        if self.indexed:
            bound = list(map(self._convert, node.bound))
            body = self._convert(node.body)
            if node.op == "radius":
                return RADIUS(*bound, body)
            return (sp.Sum if node.op == "sum" else sp.Product)(body, (bound[0], 1, sizes[0]))
        items = [self._convert(at(node.body, *positions)) for positions in product(*map(range, sizes))]
        if node.op == "radius":
            return sp.Abs(items[0]) if len(items) == 1 else RADIUS(*items)
        return (sp.Add if node.op == "sum" else sp.Mul)(*items)
