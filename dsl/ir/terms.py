"""The gains and losses of compartments, split into terms as far as is needed to see which belong together."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from .algebra import element, parts, ratio, rename, terms, unsigned
from .dependencies import followers
from .expr import ONE, ZERO, Add, Expr, Index, Reduce, Ref, Sub, own_indices
from .model import Flow, Model
from .polynomials import Expander

_MOST_LEAVES = 300  # of one term: past that, its brackets stay closed
_MOST_ROUNDS = 40


class Term(NamedTuple):
    """A gain or a loss of `place`, at `coefficient * kernel`. Only the kernel depends on the state."""

    place: Ref
    indices: tuple[Index, ...]
    is_gain: bool
    rate: Expr  # as written, without its sign
    coefficient: Expr
    kernel: Expr
    key: Hashable  # equal for terms whose kernels and indices are the same but for their order
    origin: int  # the position of its flow


class Splitter:
    """Splits the rates of arrivals and departures into terms, multiplying out only where it helps."""

    def __init__(self, model: Model, flows: Sequence[Flow]) -> None:
        self.model = model
        self.flows = flows
        self.on_state = followers(model, [quantity.name for quantity in model.of_kind("compartment", "flow")])
        self._shares: set[Expr] = set()
        self._plain = Expander(lambda _: None)
        self._through_lets = Expander(self.definition)
        self._leaves: dict[Term, frozenset[Hashable]] = {}

    def definition(self, use: Ref) -> Expr | None:
        let = self.model.quantities.get(use.name)
        return element(let.indices, let.expr, use.subs) if let and let.kind in ("let", "output") else None

    def is_variable(self, expr: Expr) -> bool:
        """Return whether a factor belongs to the kernel: it depends on the state, and is no share."""
        return expr not in self._shares and not self.on_state.isdisjoint(expr.names)

    def _terms(self, like: Term, rate: Expr) -> Iterator[Term]:
        """Yield a `Term` for each term of a sum, with the sign that it has within `like`."""
        for signed in terms(rate):
            negative, size = unsigned(signed)
            if size is ZERO:
                continue
            factors, divisors = parts(size)
            above = [factor for factor in factors if self.is_variable(factor)]
            below = [divisor for divisor in divisors if self.is_variable(divisor)]
            coefficient = ratio(
                (x for x in factors if x not in above), (x for x in divisors if x not in below)
            )
            shapes = [(1, frozenset(self._plain.expand(factor).items())) for factor in above]
            shapes += [(-1, frozenset(self._through_lets.expand(divisor).items())) for divisor in below]
            key = frozenset(like.indices), frozenset(Counter(shapes).items())
            term = Term(
                like.place,
                like.indices,
                like.is_gain != negative,
                size,
                coefficient,
                ratio(above, below),
                key,
                like.origin,
            )
            bracket = self._bracket_of_rates(term)
            pieces = self._opened(term, bracket) if bracket else []
            yield from pieces or [term]

    def _bracket_of_rates(self, term: Term) -> Add | None:
        """Return a factor that sums several processes, as in `I * (b * S - g)`, but not `1 - N / K`."""
        for factor in parts(term.kernel)[0]:
            if not isinstance(factor, Add):
                continue
            if factor is term.kernel and not self._is_birth(term, factor):
                return factor
            taken = [size for negative, size in map(unsigned, factor.terms) if negative]
            given = [size for negative, size in map(unsigned, factor.terms) if not negative]
            is_remainder = len(given) == 1 and not given[0].children and all(map(self.is_variable, taken))
            # With no other coefficient, the bracket in `X * (a - b * Y)` is itself a rate.
            is_rate = ONE not in given and Counter(parts(term.rate)[0]) == Counter([term.place, factor])
            if taken and (is_rate or not is_remainder) and factor not in self._shares:
                return factor
        return None

    def _is_birth(self, term: Term, factor: Expr) -> bool:
        """Return whether a gain is in proportion to a total with its own compartment, as `mu * N` is."""
        if not (term.is_gain and factor is term.kernel):
            return False
        counted = self._through_lets.expand(factor)
        own = [
            weight
            for monomial, weight in counted.items()
            if any(term.place.name in part.names for part, _ in monomial)
        ]
        # Where the total is a param, it is the only positive term.
        head, *rest = terms(factor)
        from_total = not self.is_variable(head) and all(unsigned(part)[0] for part in rest)
        return len(counted) > 1 and (min(own) > 0 if own else from_total)

    def _opened(self, term: Term, factor: Expr) -> list[Term]:
        """Return the term with that factor multiplied out, or no terms if it cannot be."""
        factors, divisors = parts(term.rate)
        at = factors.index(factor)
        inside: Expr | None = None
        if isinstance(factor, Add):
            inside = factor
        elif isinstance(factor, Ref):
            inside = self.definition(factor)
        elif isinstance(factor, Reduce) and factor.op == "sum" and factor is term.kernel and term.is_gain:
            index = Index(factor.bound[0].dim, factor.bound[0].dim)
            if index not in term.indices:  # strata that feed one compartment
                inside = rename(factor.body, {factor.bound[0]: Sub(index)})
                term = term._replace(indices=(*term.indices, index))
        if inside is None or self._is_birth(term, factor):
            return []
        products = (ratio([*factors[:at], part, *factors[at + 1 :]], divisors) for part in terms(inside))
        return [piece for product in products for piece in self._terms(term, product)]

    def _openings(self, term: Term) -> Iterator[list[Term]]:
        """Yield each way to multiply out one factor, brackets before names."""
        factors = sorted(parts(term.kernel)[0], key=lambda factor: not isinstance(factor, Add))
        return filter(None, (self._opened(term, factor) for factor in factors if factor is not ONE))

    def leaves(self, term: Term) -> frozenset[Hashable]:
        """Return the keys of the term's pieces once everything is multiplied out."""
        if term not in self._leaves:
            pending = [term]
            keys = set()
            for _ in range(_MOST_LEAVES):
                piece = pending.pop()
                pieces = next(self._openings(piece), [])
                pending += pieces
                if not pieces:
                    keys.add(piece.key)
                if not pending:
                    break
            self._leaves[term] = frozenset({term.key} if pending else keys)
        return self._leaves[term]

    def _written(self) -> list[Term]:
        """Return the terms of all the flows as the modeler wrote them."""
        written: list[Term] = []
        for origin, flow in enumerate(self.flows):
            place = flow.target or flow.source
            assert place
            whole = Term(place, flow.indices, flow.source is None, flow.rate, ONE, ONE, None, origin)
            own = own_indices(tuple(index.dim for index in flow.indices))
            if place.subs == tuple(map(Sub, flow.indices)):  # each line may name its indices differently
                rate = element(flow.indices, flow.rate, tuple(map(Sub, own)))
                whole = whole._replace(place=Ref(place.name, tuple(map(Sub, own))), indices=own, rate=rate)
            written += self._terms(whole, whole.rate)
        return written

    def split(self) -> list[Term]:
        """Return the terms of all the flows, multiplied out until those that belong together have one key."""
        current = self._written()
        compartments = self.model.offsets  # in s * (1 - s), s is no share
        self._shares = _complements((term.kernel for term in current), compartments)
        if self._shares:
            current = self._written()
        for _ in range(_MOST_ROUNDS):
            opened = self._refined(current)
            if opened is None:
                break
            current = opened
        return current

    def _refined(self, current: list[Term]) -> list[Term] | None:
        """Multiply out the terms that overlap another compartment's without matching, or return None."""
        signs = defaultdict(set)
        by_leaf = defaultdict(list)
        for term in current:
            signs[term.key].add(term.is_gain)
            for leaf in self.leaves(term) if term.kernel is not ONE else ():
                by_leaf[leaf].append(term)

        def needs_opening(term: Term) -> bool:
            others = [other for leaf in self.leaves(term) for other in by_leaf.get(leaf, ())]
            for other in others:
                both_matched = len(signs[term.key]) == len(signs[other.key]) == 2
                if other.place.name != term.place.name and other.key != term.key and not both_matched:
                    is_opposite = other.is_gain != term.is_gain
                    is_inside = self.leaves(term) < self.leaves(other)
                    if is_opposite and not is_inside:
                        return True
            return False

        keys = {term.key for term in current if any(self._openings(term)) and needs_opening(term)}
        refined: list[Term] = []
        for term in current:
            ways = list(self._openings(term)) if term.key in keys else []
            matching = (way for way in ways if any(piece.key in signs for piece in way))
            refined += next(matching, ways[0] if ways else [term])
        return refined if keys else None


def _complements(kernels: Iterable[Expr], compartments: Container[str]) -> set[Expr]:
    """Return each `p` and `1 - p` that are both factors. They are shares even if they read the state."""
    factors = {factor for kernel in kernels for factor in parts(kernel)[0]}
    shares: set[Expr] = set()
    for factor in factors:
        if isinstance(factor, Add) and len(factor.terms) == 2 and factor.terms[0] is ONE:
            negative, share = unsigned(factor.terms[1])
            is_compartment = isinstance(share, Ref) and share.name in compartments
            if negative and share in factors and not is_compartment:
                shares |= {factor, share}
    return shares
