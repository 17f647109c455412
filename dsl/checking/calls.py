"""The functions of the language: which there are, and those that are neither curves nor of the past."""

from __future__ import annotations

from collections.abc import Callable

from ...grammar import limits
from ...grammar import syntax as s
from ...grammar.errors import ModelError, suggest
from ..ir.algebra import balanced, call, reduce
from ..ir.distributions import DENSITIES, DISTRIBUTIONS
from ..ir.expr import Call, Expr, Num, own_indices, ref
from ..ir.functions import FINAL, HIGHEST, NAMED
from . import data
from .arguments import positional
from .calendar import resolve_weekday
from .countries import resolve_contacts, resolve_population
from .curves import resolve_curve, resolve_noise, resolve_series, resolve_walk
from .past import resolve_cumulative, resolve_delay, resolve_incidence
from .resolver import BaseResolver
from .scope import AlreadyReported, Stage
from .sizes import check_rank


def _elementwise(resolver: BaseResolver, node: s.Apply) -> Expr:
    arity = NAMED[node.name].arity
    if arity is not None:
        return call(node.name, *map(resolver.part, positional(node, arity, ", ".join("ab"[:arity]))))
    if len(node.arguments) < 2:
        hint = f"write {node.name}(a, b)"
        if node.name == "max":
            hint += "; for the largest value over time, write peak(x) in 'minimize' or 'require'"
            hint += ", or make x an output, whose peak every run reports"
        raise ModelError(f"{node.name} takes 2 or more arguments", node.span, hint, code="arguments")
    return balanced(node.name, [resolver.part(argument) for argument in node.arguments])


def _sum_or_product(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `sum(...)` or `prod(...)`."""
    if not node.arguments:
        positional(node, 2, "j, x[j]")
    indices = [resolver.indices.require(argument) for argument in node.arguments[:-1]]
    body = resolver.sound_part(node.arguments[-1])
    check_rank(body.free | set(indices), node.span)
    for index, argument in zip(indices, node.arguments, strict=False):
        if indices.count(index) > 1:
            raise ModelError(
                f"index '{index.name}' is listed twice",
                argument.span,
                "use two names: i, j",
                code="duplicate",
            )
        if index not in body.free and not isinstance(body, Num):
            hint = f"the result counts it once for each label of {index.dim}"
            resolver.scope.warning(
                f"the term does not depend on '{index.name}'", argument.span, hint, code="stray-index"
            )
    for index in reversed(indices or resolver.scope.named(body.free)):
        body = reduce(node.name, (index,), body)
    return body


def _radius(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `radius(K)` or `radius(k, j, e)`, the spectral radius of a matrix of params."""
    with resolver.within(Stage.PARAM, "the matrix of radius"):
        match node.arguments:
            case (s.Name(subscripts=()) as name,):
                body: Expr = resolver.place(name)
                resolver.depends(max(resolver.scope.symbols[name.name].stage, Stage.PARAM), name.span)
                bound = own_indices(resolver.scope.symbols[name.name].dims or ())
            case _:
                *indices, matrix = positional(node, 3, "K) or radius(k, j, K[k, j]")
                body = resolver.part(matrix)
                bound = tuple(map(resolver.indices.require, indices))
    if len(set(bound)) != 2 or len({len(resolver.scope.dims[index.dim]) for index in bound}) != 1:
        hint = "write radius(k, j, ...) with two indices over one dimension"
        raise ModelError("radius needs a square matrix", node.span, hint, code="shape")
    if len(resolver.scope.dims[bound[0].dim]) > limits.RADIUS_ROWS:
        message = f"this matrix passes the limit of {limits.RADIUS_ROWS:,} rows for radius"
        raise ModelError(message, node.span, "'epigen r0' has no such limit", code="limit")
    return reduce("radius", bound, body)


def _column(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `column("name")`, which reads the data's row in an observation."""
    (header,) = positional(node, 1, '"tested"')
    if resolver.columns is None:
        hint = 'elsewhere, read a file with series("file.csv", "column")'
        raise ModelError("column(...) is only for 'observe' lines", node.span, hint, code="observation")
    column = data.text_argument(header)
    resolver.depends(Stage.OUTPUT, node.span, "a column of data")
    name = f"column#{column}"
    resolver.columns[name] = column
    return ref(name)


def _over_the_run(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `final(e)` or `peak(e)`."""
    (argument,) = positional(node, 1, "x")
    if not resolver.sums_up_runs or resolver.limit < Stage.OUTPUT:
        hint = "it goes in 'minimize', 'maximize' or 'require', outside any other function of time"
        raise ModelError(f"{node.name}(...) cannot stand here", node.span, hint, code="control")
    resolver.sums_up_runs = False
    value = resolver.part(argument)
    resolver.sums_up_runs = True
    return Call(FINAL if node.name == "final" else HIGHEST, (value,))


FUNCTIONS: dict[str, Callable[[BaseResolver, s.Apply], Expr]] = {
    **dict.fromkeys(NAMED, _elementwise),
    **dict.fromkeys(("sum", "prod"), _sum_or_product),
    **dict.fromkeys(("steps", "linear"), resolve_curve),
    **dict.fromkeys(("table", "matrix"), data.resolve_file),
    **dict.fromkeys(("final", "peak"), _over_the_run),
    "radius": _radius,
    "series": resolve_series,
    "population": resolve_population,
    "contacts": resolve_contacts,
    "walk": resolve_walk,
    "noise": resolve_noise,
    "weekday": resolve_weekday,
    "cumulative": resolve_cumulative,
    "incidence": resolve_incidence,
    "delay": resolve_delay,
    "column": _column,
}
_MISPLACED = {
    "ln": "write log, which is the natural logarithm",
    "pow": "write a^b",
    "labels": "labels(...) goes in a 'dim' statement",
    "erlang": "erlang(...) goes right after 'after'",
    **dict.fromkeys(("ifelse", "where"), "write: if CONDITION then A else B"),
    **{name: f"a density goes in an observation: observe cases ~ {name}(...)" for name in DENSITIES},
    **{name: f"a distribution follows a param's value: = 0.5 ~ {name}(...)" for name in DISTRIBUTIONS},
}


def resolve_call(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve a call of any function, or raise an error with a hint if there is no such function."""
    if node.name in FUNCTIONS:
        return FUNCTIONS[node.name](resolver, node)
    if node.name in resolver.scope.excused:
        raise AlreadyReported
    own = [name for name, symbol in resolver.scope.symbols.items() if symbol.kind == "function"]
    hint = _MISPLACED.get(node.name) or suggest(node.name, [*FUNCTIONS, *own], "see the language reference")
    if node.name in resolver.scope.symbols:
        hint = f"write {node.name} * (...) to multiply, or {node.name}[...] for a subscript"
    raise ModelError(f"unknown function '{node.name}'", node.span, hint, code="unknown-function")
