"""A model's equations and flows as the modeler typed them: the same terms, lets, calls and numbers."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from ...dsl.checking.verbatim import NUMBER, TYPED, fold_numbers
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import (
    add,
    bottom_up,
    mul,
    neg,
    parts,
    ratio,
    reduce,
    rename,
    replacing,
    terms,
    unsigned,
)
from ...dsl.ir.dependencies import names_in, reachable, sources
from ...dsl.ir.expr import ZERO, Add, Call, Expr, Index, Mul, Num, Reduce, Ref, Rewrite, Sub, walk
from ...dsl.ir.model import Flow, Model, Quantity, hidden
from ...dsl.ir.pairing import pair_flows, rate_per_person
from ...dsl.ir.polynomials import Expander, plus
from ...dsl.ir.rewriting import expressions, map_expressions
from ...dsl.ir.strata import net_flows
from ...dsl.ir.terms import Splitter
from ...dsl.loading import as_typed
from ...dsl.lowering.stays import lower_stays
from ...dsl.unparsing import apply
from ...grammar import syntax as s
from ...grammar.errors import Span
from .formulas import unused_name


def _with_named_stays(checked: Model) -> Model:
    """Return the model with a let, such as E_to_I, for each stay's flow. Its stages would be unreadable."""
    model = lower_stays(checked, steady=False)
    quantities = dict(model.quantities)
    names: dict[str, str] = {}
    for flow in checked.flows:
        if flow.stay and flow.source:
            stay = flow.stay
            if stay.stages is not None:
                rate = mul(stay.share, Call("erlang", (flow.source, stay.stages, stay.duration)))
                quantities[stay.outflow] = Quantity("let", stay.outflow, flow.indices, rate, flow.span)
            own = quantities.get(flow.name)
            if own and own.expr is flow.rate and own.indices == flow.indices and isinstance(own.expr, Ref):
                names[stay.outflow] = flow.name
                del quantities[flow.name]
            else:
                way = f"to_{flow.target.name}" if flow.target else "out"
                names[stay.outflow] = unused_name(
                    f"{flow.source.name}_{way}", {*model.quantities, *names.values()}
                )
    renamed = replacing(lambda use: Ref(names.get(use.name, use.name), use.subs))
    each = [replace(q, name=names.get(q.name, q.name)) for q in quantities.values()]
    return map_expressions(replace(model, quantities={quantity.name: quantity for quantity in each}), renamed)


def _is_number(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function in (NUMBER, TYPED) and not (expr.names or expr.free)


def _rounded(number: Num) -> float:
    """Return a number without the last digits, which depend on the order of the arithmetic."""
    return float(f"{number.value:.12g}")


def _spellings(exprs: Iterable[Expr]) -> dict[float, Expr]:
    """Return how each number was typed, such as 1 / 70 or a date, by its rounded value.

    The numbers in a product count as one too, because `0.035 / 365 * I` is 0.035 / 365 per person.
    """
    spellings: dict[float, Expr] = {}
    for node in walk(*exprs):
        if isinstance(node, Mul):
            node = Call(NUMBER, (ratio(*(filter(_is_number, side) for side in parts(node))),))
        negative, value = unsigned(fold_numbers(node)) if _is_number(node) else (False, node)
        if _is_number(node) and isinstance(value, Num):
            is_plain = node.children == (value,)
            if is_plain or _rounded(value) not in spellings:
                spellings[_rounded(value)] = value if is_plain else neg(node) if negative else node
    return spellings


def _respelling(spellings: dict[float, Expr]) -> Rewrite:
    """Return a rewrite that puts these spellings in place of numbers."""

    def respell(node: Expr) -> Expr:
        negative, size = unsigned(node)
        spelled = spellings.get(_rounded(size)) if isinstance(size, Num) else None
        return node if spelled is None else neg(spelled) if negative else spelled

    return bottom_up(respell)


def _with_distinct_indices(expr: Expr) -> Expr:
    """Return a sum of terms from several statements, in which no name is an index over two dimensions."""
    dims = {index.name: index.dim for index in expr.free}

    def renamed(node: Expr) -> Expr:
        if not isinstance(node, Reduce):
            return node
        new: list[Index] = []
        for index in node.bound:
            while dims.setdefault(index.name, index.dim) != index.dim or index in {*node.free, *new}:
                index = Index(index.name + "'", index.dim)
            new.append(index)
        renaming = dict(zip(node.bound, map(Sub, new), strict=True))
        return reduce(node.op, tuple(new), *(rename(child, renaming) for child in node.children))

    return bottom_up(renamed)(expr)


def _rejoined(model: Model, paired: Sequence[Flow]) -> list[Flow]:
    """Return the paired flows, with those that together make one typed gain as one flow again.

    To match a gain such as `delta * lambda_H * I` with a loss, pairing may write out `lambda_H`.
    """
    expander = Expander(Splitter(model, ()).definition)
    flows = list(paired)
    for arrival in (flow for flow in model.flows if not flow.source):
        for gain in terms(arrival.rate):
            whole = expander.expand(gain)
            transfers = [flow for flow in flows if flow.source and flow.span == arrival.span]
            pieces = [flow for flow in transfers if expander.expand(flow.rate).keys() <= whole.keys()]
            ends = {(piece.source, piece.target, piece.indices, piece.reaction) for piece in pieces}
            total = expander.expand(add(*(piece.rate for piece in pieces)))
            if len(pieces) > 1 and len(ends) == 1 and not plus(total, whole, -1):
                first, *rest = pieces
                flows[flows.index(first)] = replace(
                    first, rate=gain, per_person=rate_per_person(gain, first.source)
                )
                flows = [flow for flow in flows if flow not in rest]
    return flows


class TypedModel:
    """`model` has each stay as a let. `with_stays` has the stays, and `statements` is the parsed text."""

    def __init__(self, checked: Model) -> None:
        self.with_stays, self.statements = as_typed(checked)
        self.model = _with_named_stays(self.with_stays)

    @cached_property
    def rates(self) -> list[tuple[Ref, Expr]]:
        """Each compartment's net rate. Gains come first, unless the modeler typed the equation."""
        nets = net_flows(self.model, self.model.flows)
        typed = {line.target.name for line in self.statements if isinstance(line, s.Equation)}
        rates = []
        for state in self.model.states:
            net = bottom_up(self._unguarded)(nets.get(state.name, ZERO))
            if state.name not in typed:
                net = add(*sorted(terms(net), key=lambda term: unsigned(term)[0]))
            rates.append((state.ref, _with_distinct_indices(net)))
        return rates

    def _unguarded(self, node: Expr) -> Expr:
        """Return a flow between neighbouring strata without a test of its range that every stratum passes."""
        match node:
            case Call("if", (Call(_, (Add(), Num())) as test, value, _)) if not test.names:
                return value if Evaluator(self.model.dims, {}).over(test).all() else node
        return node

    def lets(self, exprs: Iterable[Expr]) -> list[Quantity]:
        """Return the lets, named flows and outputs that these expressions read, in the order of the text."""
        used = sources(self.model, names_in(exprs))
        each = self.model.of_kind("let", "flow", "output")
        return [let for let in each if let.name in used and not hidden(let.name)]

    def functions(self, names: Collection[str]) -> list[tuple[s.Apply, s.Node]]:
        """Return the head and the body of these functions of the model, and of those that they call."""
        defined = {line.name.name: line for line in self.statements if isinstance(line, s.Function)}

        def calls(name: str) -> list[str]:
            body = s.walk(defined[name].body) if name in defined else ()
            return [node.name for node in body if isinstance(node, s.Apply)]

        used = reachable(names, calls)
        return [(apply(name, *line.parameters), line.body) for name, line in defined.items() if name in used]

    def paired(self, stays: bool) -> list[Flow]:
        """Return the flows, with separate gains and losses paired. Without `stays`, each stay is its let.

        Pairing compares numbers, so they are folded for it and spelled again afterwards.
        """
        model = self.with_stays if stays else self.model
        folded = map_expressions(model, fold_numbers)
        originals = dict(zip(map(id, folded.flows), model.flows, strict=True))
        typed: dict[Span, list[Expr]] = {}
        for flow in model.flows:
            typed.setdefault(flow.span, []).append(flow.rate)
        flows = []
        for flow in _rejoined(folded, pair_flows(folded).flows):
            respell = _respelling(self._long_numbers | _spellings(typed[flow.span]))
            per_person = flow.per_person and respell(flow.per_person)
            flows.append(
                originals.get(id(flow)) or replace(flow, rate=respell(flow.rate), per_person=per_person)
            )
        return flows

    @cached_property
    def _long_numbers(self) -> dict[float, Expr]:
        spellings = _spellings(expressions(self.model)).items()
        return {
            key: typed for key, typed in spellings if float(f"{key:.7g}") != key and _is_arithmetic(typed)
        }

    def spelled(self, number: Num) -> Expr:
        """Return a number as it was typed if it has no short decimal form, and otherwise as it is."""
        return self._long_numbers.get(_rounded(number), number)


def _is_arithmetic(typed: Expr) -> bool:
    return not any(isinstance(node, Call) and node.function == TYPED for node in walk(typed))
