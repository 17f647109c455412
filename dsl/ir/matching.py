"""Decides which gains come out of which losses, among terms that depend on the state in the same way."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from .algebra import element, mul, num, parts, replacing
from .arrays import stored
from .dependencies import read_by_rates
from .expr import TIME, Expr, Num, Ref
from .inlining import inliner
from .polynomials import Expander, Polynomial, divides, plus
from .terms import Splitter, Term


@dataclass
class Loss:
    """All that one compartment loses in proportion to one kernel."""

    terms: list[Term] = field(default_factory=list)
    left: Polynomial = field(default_factory=dict)  # the coefficient that no gain has taken yet
    gains: list[Term] = field(default_factory=list)


class Matcher:
    """Matches gains to losses by comparing their coefficients as polynomials in the params."""

    def __init__(self, splitter: Splitter) -> None:
        self.model = model = splitter.model
        self.coefficients = Expander(splitter.definition)
        self._in_full = Expander(lambda use: splitter.definition(use) or self._derived(use))
        self._inline = inliner(model.quantities, lambda quantity: quantity.name not in splitter.on_state)
        self._at_most = replacing(self._largest)
        self.read = read_by_rates(model)

    def _derived(self, use: Ref) -> Expr | None:
        """Return the definition of a param that follows others, such as `k = sigma + mu`."""
        param = self.model.quantities.get(use.name)
        if param and param.kind == "param" and param.expr.names & self.model.quantities.keys():
            return element(param.indices, param.expr, use.subs)
        return None

    def _largest(self, use: Ref) -> Expr:
        if use.name in self.model.tables:
            return num(stored(self.model.tables[use.name].values).max(initial=0.0))
        return num(self.model.clock.start) if use is TIME else use

    def _default(self, polynomial: Polynomial) -> float:
        """Return the value at the params' defaults and the start, or NaN if that is not one number."""
        value = self._at_most(self._inline(self.coefficients.expression(polynomial)))
        return value.value if isinstance(value, Num) else math.nan

    def _is_related(self, gain: Term, loss: Loss) -> bool:
        """Return whether the gain is a multiple of the loss's terms, as `p * sigma` is of `sigma + mu`."""
        for expander in (self.coefficients, self._in_full):
            lost = [monomial for term in loss.terms for monomial in expander.expand(term.coefficient)]
            if all(any(divides(part, whole) for part in lost) for whole in expander.expand(gain.coefficient)):
                return True
        return False

    def _after(self, loss: Loss, gains: Iterable[Term]) -> Polynomial:
        """Return what is left of the loss's coefficient once these gains are taken from it."""
        left = loss.left
        for gain in gains:
            left = plus(left, self.coefficients.expand(gain.coefficient), -1)
        return left

    def _takes_whole_terms(self, loss: Loss, gains: Sequence[Term]) -> bool:
        return self._after(loss, gains).items() <= loss.left.items()

    def _surely_fits(self, loss: Loss, gains: Sequence[Term]) -> bool:
        return all(weight > 0 for weight in self._after(loss, gains).values())

    def _fits_as_a_share(self, loss: Loss, gains: Sequence[Term]) -> bool:
        """Return whether the gains are shares of the loss, at the params' defaults.

        A factor above 1, such as a burst size, makes new individuals and is no share.
        """
        left = self._default(self._after(loss, gains))
        return all(self._is_related(gain, loss) for gain in gains) and left >= -1e-12 * self._default(
            loss.left
        )

    def netted(self, group: Sequence[Term]) -> list[list[Term]]:
        """Group the terms of one kernel, joining those that are a share multiplied out: `x - p * x`."""
        by_place = defaultdict(list)
        for term in group:
            by_place[term.place].append(term)
        bundles = []
        for place, own in by_place.items():
            head = own[0]
            is_per_person = place in parts(head.kernel)[0]
            net = self._net(own)
            # With its compartment as a factor, a gain may be births: only an equal gain elsewhere says not.
            elsewhere = (self._net(others) for other, others in by_place.items() if other is not place)
            is_share = not is_per_person or any(not plus(net, other) for other in elsewhere)
            has_both = len({term.is_gain for term in own}) == 2
            bundles += [own] if has_both and is_share and self._sign(net) else [[term] for term in own]
        return bundles

    def _net(self, terms: Iterable[Term]) -> Polynomial:
        net: Polynomial = {}
        for term in terms:
            net = plus(net, self.coefficients.expand(term.coefficient), 1 if term.is_gain else -1)
        return net

    def _sign(self, net: Polynomial) -> int:
        """Return the sign of the terms of which the others are shares, or 0 if there are no such terms."""
        for sign in (1, -1):
            wholes = [monomial for monomial, weight in net.items() if sign * weight > 0]
            shares = [monomial for monomial, weight in net.items() if sign * weight < 0]
            if wholes and all(any(divides(whole, share) for whole in wholes) for share in shares):
                return sign
        return 0

    def merged(self, bundle: Sequence[Term]) -> Term:
        """Return one term that is the net of a group from `netted`."""
        if len(bundle) == 1:
            return bundle[0]
        net = self._net(bundle)
        sign = self._sign(net)
        coefficient = self.coefficients.expression(plus({}, net, sign))
        head = bundle[0]
        return head._replace(is_gain=sign > 0, coefficient=coefficient, rate=mul(coefficient, head.kernel))

    def match(self, group: Sequence[Term]) -> tuple[list[Loss], list[Term]]:
        """Pair terms that differ only in coefficient. Return each loss with its gains, and the gains left."""
        by_place: dict[Ref, Loss] = defaultdict(Loss)
        for term in group:
            if not term.is_gain:
                loss = by_place[term.place]
                loss.terms.append(term)
                loss.left = plus(loss.left, self.coefficients.expand(term.coefficient))
        losses = sorted(
            by_place.values(), key=lambda loss: loss.terms[0].place not in parts(loss.terms[0].rate)[0]
        )
        # A compartment that no rate reads may only be counting, so it is served last.
        gains = sorted(
            (term for term in group if term.is_gain), key=lambda gain: gain.place.name not in self.read
        )

        def candidates() -> Iterator[tuple[Loss, list[Term]]]:
            """Yield the gains that each loss could take, the surest match first."""
            for fits in (self._takes_whole_terms, self._surely_fits, self._fits_as_a_share):
                for loss in losses:
                    others = [gain for gain in gains if gain.place is not loss.terms[0].place and loss.left]
                    related = [gain for gain in others if self._is_related(gain, loss)]
                    choices = [*([gain] for gain in others), related]
                    yield from ((loss, chosen) for chosen in choices if chosen and fits(loss, chosen))

        for loss, chosen in iter(lambda: next(candidates(), None), None):
            loss.left = self._after(loss, chosen)
            loss.gains += chosen
            for gain in chosen:
                gains.remove(gain)
        return losses, gains

    def counts(self, term: Term, gain: Term) -> bool:
        """Return whether a term only counts what another gains, as `dC/dt = beta * S * I` does."""
        is_counter = (
            term.is_gain and term.place.name not in self.read and term.place.free == set(term.indices)
        )
        expand = self.coefficients.expand
        return is_counter and expand(term.coefficient) == expand(gain.coefficient)
