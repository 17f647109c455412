"""Finds the flows behind differential equations, by pairing each loss with the gains that match it.

Whatever is paired, the equations stay the same: a transfer has its gain's rate, and what the transfers leave
of a loss is a departure.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from .algebra import mul, parts, ratio, terms, total, unsigned
from .expr import ONE, Add, Expr, Ref
from .matching import Loss, Matcher
from .model import Flow, Model
from .terms import Splitter, Term


def rate_per_person(rate: Expr, source: Ref | None) -> Expr | None:
    """Return a rate without the factor `source`, or None if it has no such factor."""
    factors, divisors = parts(rate)
    if source not in factors:
        return None
    at = factors.index(source)
    return ratio(factors[:at] + factors[at + 1 :], divisors)


def _flow(term: Term, source: Ref | None, target: Ref | None, like: Flow) -> Flow:
    indices = term.indices
    rate = term.rate
    if source is None:  # no stratum is left for a sum to come from
        indices = tuple(index for index in term.indices if index in term.place.free)
        rate = total([index for index in term.indices if index not in indices], rate)
    per_person = rate_per_person(rate, source)
    return Flow(source, target, indices, rate, like.span, per_person, description=like.description)


def _unpaired(term: Term, like: Flow) -> Iterator[Flow]:
    """Yield a term as an arrival or a departure. Net growth, as in `(b - d) * X`, is both."""
    net = term.coefficient
    is_net = term.kernel is term.place and isinstance(net, Add) and ONE not in net.terms
    signed = list(map(unsigned, terms(net)))
    pieces = [term]
    if is_net and any(negative for negative, _ in signed):
        pieces = [
            term._replace(is_gain=term.is_gain != negative, rate=mul(size, term.kernel))
            for negative, size in signed
        ]
    for piece in pieces:
        yield (
            _flow(piece, None, piece.place, like) if piece.is_gain else _flow(piece, piece.place, None, like)
        )


class _Pairing:
    """Collects, for each arrival and departure, the flows that take its place."""

    def __init__(self, splitter: Splitter) -> None:
        self.flows = splitter.flows
        self.matcher = Matcher(splitter)
        self.replacements: list[list[Flow]] = [[] for _ in self.flows]
        self.changed: set[int] = set()
        self._serial = itertools.count(1)

    def _add(self, term: Term, source: Ref | None, target: Ref | None, reaction: str = "") -> None:
        flow = _flow(term, source, target, self.flows[term.origin])
        self.replacements[term.origin].append(replace(flow, reaction=reaction))
        self.changed.add(term.origin)

    def _add_transfers(self, loss: Loss, unpaired: list[Term]) -> None:
        """Add a transfer for each gain of a loss, and a departure for what is left of it.

        A gain that only counts a transfer is taken from `unpaired`, and shares that transfer's events.
        """
        first = loss.terms[0]
        self.changed |= {term.origin for term in loss.terms}
        for gain in loss.gains:
            counters = [term for term in unpaired if self.matcher.counts(term, gain)]
            reaction = f"counted#{next(self._serial)}" if counters else ""
            self._add(gain, first.place, gain.place, reaction)
            for counter in counters:
                unpaired.remove(counter)
                self._add(counter, None, counter.place, reaction)
        if loss.left:
            rest = mul(self.matcher.coefficients.expression(loss.left), first.kernel)
            self._add(first._replace(rate=rest), first.place, None)

    def pair(self, group: Sequence[Term]) -> None:
        """Turn the terms of one kernel into flows."""
        bundles = self.matcher.netted(group)
        self.changed |= {term.origin for bundle in bundles if len(bundle) > 1 for term in bundle}
        losses, unpaired = self.matcher.match([self.matcher.merged(bundle) for bundle in bundles])
        for loss in losses:
            if loss.gains:
                self._add_transfers(loss, unpaired)
            else:
                unpaired += loss.terms
        for term in unpaired:
            self.replacements[term.origin] += _unpaired(term, self.flows[term.origin])

    def in_place_of(self, at: int) -> list[Flow]:
        """Return the flows that replace one. A flow that was only split into its own kind stays whole."""
        flow = self.flows[at]
        same_way = all((new.source is None) == (flow.source is None) for new in self.replacements[at])
        return [flow] if same_way and at not in self.changed else self.replacements[at]


def _paired(model: Model, flows: Sequence[Flow]) -> list[list[Flow]]:
    splitter = Splitter(model, flows)
    groups = defaultdict(list)
    for term in splitter.split():
        groups[term.key].append(term)
    pairing = _Pairing(splitter)
    for group in groups.values():
        pairing.pair(group)
    return [pairing.in_place_of(at) for at in range(len(flows))]


def pair_flows(model: Model, among: Iterable[Flow] | None = None) -> Model:
    """Return the checked model with its arrivals and departures paired into transfers, where they match.

    Flows with a name, a stay or a reaction stay as they are, and so do any that are not `among` those given.
    """
    allowed = {id(flow) for flow in (model.flows if among is None else among)}
    loose = [
        flow
        for flow in model.flows
        if id(flow) in allowed
        and not (flow.source and flow.target)
        and not (flow.name or flow.stay or flow.reaction)
    ]
    if all(flow.source and not isinstance(flow.rate, Add) and not unsigned(flow.rate)[0] for flow in loose):
        return model
    replacements = dict(zip(map(id, loose), _paired(model, loose), strict=True))
    flows = tuple(new for flow in model.flows for new in replacements.get(id(flow), [flow]))
    return model if flows == model.flows else replace(model, flows=flows)
