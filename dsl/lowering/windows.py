"""What entered over the last so long: the people in a fixed stay, and `incidence` over a window.

Such an amount obeys x' = u(t) - u(t - lag), which never forgets an error, so that what is left of a large
wave would seed the next. Beside it, a second tally therefore counts only what enters, from 0. One lag later
that is all there is inside, and takes the amount's place. Every error is gone within two lags.
"""

from __future__ import annotations

import functools

from ..ir.algebra import add, call, element, every, mul, neg, num, ratio, subtract, total, where
from ..ir.dependencies import followers, reachable, read_by_rates
from ..ir.expr import ONE, TIME, ZERO, Add, Call, Expr, Mul, Reduce, Ref, Sub, fresh, ref
from ..ir.model import Jump, Model, Repeat
from ..ir.rewriting import calls
from .extension import Extension
from .schedules import NEVER, latest_time
from .stays import FixedStay, beyond_rounding, fixed_stays, is_anybody, untimed_share

_RESIDUE = 1e-6  # of an amount at its last renewal: no more than the error of integration


class _Windows(Extension):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._renewals: dict[Expr, tuple[Ref, dict[str, Expr]]] = {}  # by lag: what fires, and the updates
        self.at_each_stop: dict[str, Expr] = {}

    def window(self, entering: Expr, leaving: Expr, lag: Expr, attrition: Expr = ZERO) -> tuple[Ref, Ref]:
        """Add and return two tallies: all that is inside, and what has entered since the last renewal."""
        indices = self.indices(entering, leaving, lag, attrition)
        held = self.define("tally", "held", ZERO, indices)
        young = self.define("tally", "young", ZERO, indices)
        renewed = self.define("param", "renewed", ZERO, indices)
        self.integrate(held, add(entering, neg(leaving), neg(mul(attrition, held))))
        self.integrate(young, subtract(entering, mul(attrition, young)))
        if lag not in self._renewals:
            self._renewals[lag] = ref(self.name("fires"), self.indices(lag)), {}
        fires, updates = self._renewals[lag]
        updates[held.name] = where(fires, young, held)
        updates[young.name] = where(fires, ZERO, young)
        updates[renewed.name] = where(fires, call("abs", young), renewed)
        # Where entries ceased altogether, the last has left before the next renewal can tell.
        is_residue = call("<", call("abs", held), mul(num(_RESIDUE), renewed))
        self.at_each_stop[held.name] = where(every(call("==", young, ZERO), is_residue), ZERO, held)
        return held, young

    def finish(self) -> Model:
        for lag, (fires, updates) in self._renewals.items():
            repeat = Repeat(num(self.model.clock.start), lag, NEVER)
            indices = self.indices(lag)
            self.jumps.append(
                Jump("pulse", latest_time(repeat), indices, fires.name, updates, self.span, repeat=repeat)
            )
        if self.at_each_stop:
            self.jumps.append(Jump("pulse", TIME, (), self.name("fires"), self.at_each_stop, self.span))
        return super().finish()


def _can_recur(model: Model) -> bool:
    """Return whether anything could start a second wave: time, an event, arrivals, or a way back."""
    on_time = followers(model, ["t"])
    if model.events or any(flow.source is None or flow.rate.names & on_time for flow in model.flows):
        return True
    onward: dict[str, set[str]] = {}
    for flow in model.flows:
        if flow.source and flow.target:
            onward.setdefault(flow.source.name, set()).add(flow.target.name)
    return any(name in reachable(targets, lambda at: onward.get(at, ())) for name, targets in onward.items())


def _track(windows: _Windows, fixed: FixedStay, counters: dict[str, Ref]) -> Expr:
    """Add tallies of who is in a compartment with a fixed stay, and return its size as their sum."""
    model = fixed.model
    compartment = fixed.compartment

    def lasting(stem: str, entering: Expr) -> Ref:
        tally = windows.define("tally", stem, ZERO, compartment.indices)
        windows.integrate(tally, subtract(entering, mul(fixed.attrition, tally)))
        return tally

    inside: dict[Expr, Expr] = {}  # by the rate of finishing, which ways out of one length have in common
    for way in fixed.exits:
        finishing = fixed.finishing(way)
        if finishing not in inside:
            entering = way.of_source(model, fixed.entering)
            attrition = way.of_source(model, fixed.attrition)
            held, young = windows.window(entering, finishing, way.stay.duration, attrition)
            counters[held.name] = counters[young.name] = way.source
            inside[finishing] = windows.at_each_stop[held.name]
    untimed = untimed_share(model, fixed.exits)
    if fixed.shares_change:
        leaders = {way.strata: way for way in fixed.exits}.values()
        finished = add(*(way.placed(model, fixed.finishing(way)) for way in leaders))
        parts = [way.placed(model, inside[fixed.finishing(way)]) for way in leaders]
        parts.append(lasting("held", mul(beyond_rounding(untimed), finished)))
        untimed = subtract(ONE, add(*(way.placed(model, ONE) for way in leaders)))
    else:
        parts = [
            way.gathered(model, mul(way.stay.share, inside[fixed.finishing(way)])) for way in fixed.exits
        ]
    if untimed is not ZERO:
        everyone = lasting("held", fixed.entering)
        counters[everyone.name] = compartment.ref
        parts.append(where(is_anybody(untimed), mul(untimed, everyone)))
    return add(*parts)


def track_fixed_stays(model: Model, with_stays: Model) -> tuple[Model, dict[str, Ref]]:
    """Recount each compartment with a fixed stay at every stop of the solver.

    `with_stays` is the model before `lower_stays`. This also returns the tallies that must count those who
    enter all at once, each with the place that it counts.
    """
    stays = fixed_stays(with_stays)
    if stays and not _can_recur(model):  # renewals cost a stop each, and an error that nothing reads is small
        read = read_by_rates(with_stays)
        stays = [fixed for fixed in stays if fixed.compartment.name in read]
    if not stays:
        return model, {}
    windows = _Windows(model)
    counters: dict[str, Ref] = {}
    for fixed in stays:
        windows.span = fixed.exits[0].flow.span
        size = _track(windows, fixed, counters)
        windows.at_each_stop[fixed.compartment.name] = size
    return windows.finish(), counters


def lower_windows(model: Model) -> Model:
    """Write out each `incidence(e, length)`, whose length may here be any expression of params."""
    if not any(len(node.args) > 1 for node in calls(model, ["incidence"])):
        return model
    windows = _Windows(model)
    # Pulses that strata emit at different times can be followed only while the strata are kept apart.
    staggered = [q.name for q in model.of_kind("let") if _has_staggered_pulses(q.expr)]
    pulsed = followers(model, staggered)

    @functools.cache
    def window(rate: Expr, length: Expr) -> Expr:
        if not pulsed.isdisjoint(rate.names):
            match rate:
                case Ref(name, subs) if name not in staggered:
                    return window(element(model.indices_of(name), model.quantities[name].expr, subs), length)
                case Add(terms):
                    return add(*(window(term, length) for term in terms))
                case Reduce("sum", bound, body):
                    return total(bound, window(body, length))
                case Mul() if (opened := _sum_outside(model, rate, pulsed, staggered)) is not rate:
                    return window(opened, length)
        return windows.window(rate, Call("delay", (rate, length, ZERO)), length)[0]

    def lower(node: Expr) -> Expr:
        is_window = isinstance(node, Call) and node.function == "incidence" and len(node.args) > 1
        return window(*node.children) if is_window else node

    windows.rewrite(lower)
    return windows.finish()


def _has_staggered_pulses(expr: Expr) -> bool:
    """Return whether this is the rate out of a fixed stay whose length differs between strata."""
    factors = expr.factors if isinstance(expr, Mul) else (expr,)
    delays = [x for x in factors if isinstance(x, Call) and x.function == "delay"]
    return any(len(delay.args) > 3 and delay.args[1].free for delay in delays)


def _sum_outside(model: Model, product: Mul, pulsed: set[str], staggered: list[str]) -> Expr:
    """Return the product with its pulsed factor multiplied out once, or as it is if it cannot be."""
    for position, factor in enumerate(product.factors):
        others = (*product.factors[:position], *product.factors[position + 1 :])
        if pulsed.isdisjoint(factor.names):
            continue
        match factor:
            case Ref(name, subs) if name not in staggered:
                written = element(model.indices_of(name), model.quantities[name].expr, subs)
                return ratio([written, *others], product.divisors)
            case Add(terms):
                return add(*(ratio([term, *others], product.divisors) for term in terms))
            case Reduce("sum", (index,), body):
                apart = fresh(index, product.free | (body.free - {index}))
                term = element((index,), body, (Sub(apart),))
                return total([apart], ratio([term, *others], product.divisors))
    return product
