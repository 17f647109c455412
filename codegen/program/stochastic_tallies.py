"""Splits what a tally integrates into whole events of named flows, and a drift between events."""

from __future__ import annotations

import functools
from collections.abc import Callable

from ...dsl.ir.algebra import add, element, neg, ratio, total, where
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ZERO, Add, Call, Expr, Mul, Reduce, Ref
from ...dsl.ir.model import Model

COUNT = "#count"  # marks the state that holds how many a named flow has just moved


def splitter(model: Model) -> Callable[[Expr], tuple[Expr, Expr]]:
    """Return a function that splits a rate into a part that is linear in named flows, and the rest.

    In the first part, each flow's count of events stands in its place.
    """
    flows = {flow.name for flow in model.flows if flow.name}
    on_flows = followers(model, flows)

    @functools.cache
    def split(node: Expr) -> tuple[Expr, Expr]:
        """Split a rate into the part that counts the events of flows, and the part to integrate over time."""

        def each(build: Callable[..., Expr], *operands: Expr) -> tuple[Expr, Expr]:
            counted, rest = zip(*map(split, operands), strict=True)
            return build(*counted), build(*rest)

        match node:
            case _ if on_flows.isdisjoint(node.names):
                pass
            case Ref(name, subs) if name in flows:
                return Ref(name + COUNT, subs), ZERO
            case Ref(name, subs):
                return split(element(model.indices_of(name), model.quantities[name].expr, subs))
            case Add(terms):
                return each(add, *terms)
            case Call("neg", (inner,)):
                return each(neg, inner)
            case Call("if", (test, yes, no)):
                return each(functools.partial(where, test), yes, no)
            case Reduce("sum", bound, body):
                return each(functools.partial(total, bound), body)
            case Mul(factors, divisors):
                flowing = [x for x in node.children if not on_flows.isdisjoint(x.names)]
                if len(flowing) == 1 and flowing[0] in factors:
                    others = [x for x in factors if x is not flowing[0]]
                    return each(lambda part: ratio([part, *others], divisors), flowing[0])
        return ZERO, node

    return split
