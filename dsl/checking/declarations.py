"""The statements that everything else rests on: time, dimensions and compartments."""

from __future__ import annotations

import datetime
from collections import Counter

from ...grammar import limits
from ...grammar import syntax as s
from ...grammar.errors import ModelError
from ..ir.expr import ZERO, own_indices
from ..ir.model import Clock, Quantity
from .data import replace_labels, resolve_labels
from .expressions import Resolver
from .scope import Scope, Stage
from .sizes import check_rank


def _unit(scope: Scope, statement: s.Time) -> str:
    if statement.unit is None:
        return ""
    if scope.clock.origin and statement.unit.value != "days":
        hint = "leave the unit out; for wider outputs, write: every 1 week"
        raise ModelError("calendar time is in days", statement.unit.span, hint, code="unit")
    return statement.unit.value


def _warmup(resolver: Resolver, node: s.Node, clock: Clock) -> float:
    warmup = resolver.constant(node, "the warmup")
    if warmup < 0:
        raise ModelError(
            "the warmup cannot be negative", node.span, "as in: warmup 80 years", code="time-span"
        )
    steps = warmup / clock.every
    if clock.discrete and steps > limits.SOLVER_STEPS:
        message = f"this warmup has more than the limit of {limits.SOLVER_STEPS:,} steps"
        raise ModelError(message, node.span, "widen the spacing with 'every'", code="limit")
    return warmup


def move_start(scope: Scope, start: datetime.date) -> None:
    """Make the span begin on that date, and keep its length."""
    clock = scope.clock
    if clock.unit not in ("", "days") or not clock.start.is_integer():
        message = f"a model whose time is in {clock.unit or 'parts of days'} cannot start on a date"
        raise ModelError(message, hint="calendar time is in days: write its span in dates", code="time-span")
    try:
        scope.clock = clock._replace(origin=start - datetime.timedelta(days=clock.start))
    except OverflowError:
        raise ModelError(
            f"the model's time cannot start on {start}", hint="start its span at 0", code="time-span"
        ) from None


def check_time(scope: Scope, statement: s.Time) -> None:
    """Check the `time` line, and set the scope's clock from it."""
    if isinstance(statement.start, s.Date):
        scope.clock = Clock(origin=statement.start.value)
    scope.clock = scope.clock._replace(unit=_unit(scope, statement))
    resolver = Resolver(scope)
    start, end = (resolver.constant(node, "the time span") for node in (statement.start, statement.end))
    every = resolver.constant(statement.every, "the spacing") if statement.every else 1.0
    if end <= start:
        raise ModelError(
            "the span ends before it starts", statement.end.span, "write: time START to END", code="time-span"
        )
    if every <= 0 or (statement.discrete and every > (end - start) * (1 + 1e-9)):
        place = (statement.every or statement).span
        raise ModelError(
            "the spacing must be above 0 and within the span", place, "as in: every 0.5", code="time-span"
        )
    if not (end - start) / every <= limits.OUTPUT_ROWS:
        message = f"this span has more than the limit of {limits.OUTPUT_ROWS:,} output times"
        raise ModelError(message, statement.span, "widen the spacing with 'every'", code="limit")
    if statement.discrete and (end - start) / every > limits.SOLVER_STEPS:
        message = f"this span has more than the limit of {limits.SOLVER_STEPS:,} steps"
        raise ModelError(message, statement.span, "widen the spacing with 'every'", code="limit")
    scope.clock = scope.clock._replace(start=start, end=end, every=every, discrete=statement.discrete)
    if statement.warmup:
        scope.clock = scope.clock._replace(warmup=_warmup(resolver, statement.warmup, scope.clock))


def _label(node: s.Node) -> str:
    if isinstance(node, s.Text):
        if not node.value.strip():
            raise ModelError(
                "a label cannot be empty", node.span, "give the stratum a name", code="bad-value"
            )
        return node.value
    if isinstance(node, s.Number):
        return node.span.text[node.span.column - 1 : node.span.column - 1 + node.span.length]
    raise ModelError("a label must be text", node.span, "put it in double quotes", code="wrong-kind")


def check_dimension(scope: Scope, statement: s.Dimension) -> None:
    """Check a `dim` line, and add its labels to the scope."""
    node = statement.labels
    room = limits.LABELS - scope.label_count
    if isinstance(node, s.Items):
        labels = tuple(map(_label, node.items))
    elif isinstance(node, s.Apply) and node.name == "labels":
        labels = resolve_labels(scope, node, statement.name.name)
    else:
        count = Resolver(scope).constant(node, "a dimension's size")
        if not (count.is_integer() and 1 <= count <= limits.LABELS):
            hint = f"write a whole number from 1 to the limit of {limits.LABELS:,}, or a list of labels"
            raise ModelError(f"a dimension cannot have {count:g} labels", node.span, hint, code="bad-value")
        labels = tuple(map(str, range(1, min(int(count), room + 1) + 1)))
    if statement.name.name in scope.given_dims:
        labels = replace_labels(scope, statement.name.name, node, labels)
    if len(labels) > room:
        message = f"the dimensions together pass the limit of {limits.LABELS:,} labels"
        raise ModelError(message, node.span, "use fewer strata", code="limit")
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ModelError(
            f'the label "{repeated[0]}" is repeated',
            node.span,
            "each label names one stratum",
            code="duplicate",
        )
    scope.dims[statement.name.name] = labels
    scope.label_count += len(labels)


def check_compartments(scope: Scope, statement: s.Compartments) -> None:
    """Check a `compartments` line, and add each compartment to the scope."""
    dims = tuple(map(scope.dimension, statement.over))
    if len(set(dims)) < len(dims):
        hint = "declare a second dimension with the same labels"
        raise ModelError(
            "a compartment cannot repeat a dimension", statement.over[-1].span, hint, code="duplicate"
        )
    check_rank(dims, statement.members[0][0].span)
    all_notes = statement.notes or [s.Notes()] * len(statement.members)
    for (name, description), notes in zip(statement.members, all_notes, strict=True):
        symbol = scope.symbols.get(name.name)
        if symbol and symbol.span == name.span:
            symbol.dims = dims
            symbol.stage = Stage.STATE
            quantity = Quantity(
                "compartment", name.name, own_indices(dims), ZERO, name.span, description, None, *notes
            )
            scope.quantities[name.name] = quantity
