"""The one way to list, or to rewrite, all the expressions that a run of a model evaluates."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

from ...grammar.errors import Span
from .expr import Call, Expr, Rewrite, walk
from .model import Change, Event, Flow, Jump, Model, Quantity, Repeat


def map_expressions(
    model: Model, rewrite: Rewrite, on_statement: Callable[[Span], object] = lambda _: None
) -> Model:
    """Return the model with `rewrite` applied to each expression of its definitions, flows, events and jumps.

    `on_statement` is called with the place of each statement, just before that statement is rewritten.
    """

    def optional(expr: Expr | None) -> Expr | None:
        return None if expr is None else rewrite(expr)

    def of_quantity(quantity: Quantity) -> Quantity:
        on_statement(quantity.span)
        expr = rewrite(quantity.expr)
        return quantity if expr is quantity.expr else replace(quantity, expr=expr)

    def of_flow(flow: Flow) -> Flow:
        on_statement(flow.span)
        stay = flow.stay and flow.stay._replace(
            duration=rewrite(flow.stay.duration),
            share=rewrite(flow.stay.share),
            stages=optional(flow.stay.stages),
        )
        return replace(flow, rate=rewrite(flow.rate), per_person=optional(flow.per_person), stay=stay)

    def of_change(change: Change) -> Change:
        return change._replace(value=rewrite(change.value), guard=rewrite(change.guard))

    def of_event(event: Event) -> Event:
        on_statement(event.span)
        return replace(
            event,
            action=of_change(event.action) if isinstance(event.action, Change) else of_flow(event.action),
            trigger=rewrite(event.trigger),
            every=optional(event.every),
            until=optional(event.until),
            lag=optional(event.lag),
        )

    def of_jump(jump: Jump) -> Jump:
        on_statement(jump.span)
        return replace(
            jump,
            trigger=rewrite(jump.trigger),
            updates={name: rewrite(value) for name, value in jump.updates.items()},
            shortfall=optional(jump.shortfall),
            repeat=jump.repeat and Repeat(*map(rewrite, jump.repeat)),
        )

    return replace(
        model,
        quantities={name: of_quantity(quantity) for name, quantity in model.quantities.items()},
        flows=tuple(map(of_flow, model.flows)),
        events=tuple(map(of_event, model.events)),
        jumps=tuple(map(of_jump, model.jumps)),
    )


def expressions(model: Model, *, definitions: bool = True) -> list[Expr]:
    """Return the expressions that `map_expressions` visits, with or without those that define quantities."""
    found: list[Expr] = []

    def collect(expr: Expr) -> Expr:
        found.append(expr)
        return expr

    map_expressions(model if definitions else replace(model, quantities={}), collect)
    return found


def calls(model: Model, functions: Collection[str]) -> list[Call]:
    """Return each distinct call of one of these functions in the model."""
    nodes = walk(*expressions(model))
    return [node for node in nodes if isinstance(node, Call) and node.function in functions]
