"""`cumulative`, `incidence` and `delay`, each by a tally: a hidden state that integrates its argument."""

from __future__ import annotations

from dataclasses import replace

from ...grammar.errors import ModelError
from ..ir.algebra import add, call, mul, num, subtract, where
from ..ir.dependencies import CircleError, definitions
from ..ir.expr import ONE, TIME, ZERO, Call, Expr, Ref, own_indices, ref
from ..ir.functions import DISTRIBUTED_DELAYS
from ..ir.model import Delay, Model, Quantity, hidden
from .extension import Extension, refuse_changes

INTEGRAL = "integral"  # a function for other passes to use: as `cumulative`, but a warm-up counts too
HISTORY = "history"
_SEEN = "seen#"  # 0 until the first output time has passed


class _Integrals:
    def __init__(self, model: Model, steady: bool) -> None:
        self.extension = Extension(replace(model, events=()) if steady else model)
        self.clock = model.clock
        self.steady = steady
        self.tallies: dict[tuple[str | Expr, ...], Quantity] = {}
        self.delays: list[Delay] = []
        self.holders: dict[str, Ref] = {}
        self.inputs = dict(model.inputs)
        self.memories: dict[str, Expr] = {}

    def _tally(self, stem: str, rate: Expr, *others: Expr) -> Quantity:
        """Return the tally that integrates a rate. There is one for each distinct use."""
        key: tuple[str | Expr, ...] = (stem, rate, *others)
        if key not in self.tallies:
            extension = self.extension
            name = f"{stem}#{1 + sum(earlier[0] == stem for earlier in self.tallies)}"
            tally = Quantity("tally", name, extension.indices(rate, *others), ZERO, extension.span)
            self.tallies[key] = extension.quantities[name] = tally
            extension.integrate(tally.ref, rate)
        return self.tallies[key]

    def lower(self, node: Expr) -> Expr:
        """Return a `cumulative`, an `incidence` or a `delay` in terms of hidden states."""
        match node:
            case Call("cumulative", (rate,)):
                return self._tally("cumulative", self._after_warmup(rate)).ref
            case Call(function, (rate,)) if function == INTEGRAL:
                return self._tally("cumulative", rate).ref
            case Call("incidence", (rate, *_)):
                return self._incidence(rate)
            case Call(function, (value, *_)) if self.steady and function in ("delay", *DISTRIBUTED_DELAYS):
                return value
            case Call("delay", (value, lag, before, *holder)):
                return self._delay(value, lag, before, holder)
        return node

    def _after_warmup(self, rate: Expr) -> Expr:
        """Return the rate, made 0 during any warm-up."""
        clock = self.clock
        if not clock.warmed:
            return rate
        # A discrete step counts from its beginning. A pulse at the very start belongs to the warm-up.
        margin = -clock.every / 2 if clock.discrete else 1e-13 * max(clock.warmed, abs(clock.start))
        return where(call(">", TIME, num(clock.first_output + margin)), rate)

    def _incidence(self, rate: Expr) -> Expr:
        """Return a tally's growth since the last output time.

        Nothing else reads this tally, so a solver may shift it and its memory alike, to keep digits.
        """
        tally = self._tally("incidence", rate)
        last = tally.name + "#last"
        dims = tuple(index.dim for index in tally.indices)
        self.inputs |= {_SEEN: (), last: dims}
        # An input is set over its own indices, whatever the spec has named those of the rate.
        self.memories |= {_SEEN: ONE, last: ref(tally.name, own_indices(dims))}
        return mul(ref(_SEEN), subtract(tally.ref, ref(last, tally.indices)))

    def _delay(self, value: Expr, lag: Expr, before: Expr, holder: list[Expr]) -> Expr:
        """Return a delayed value, which the solver supplies as the past rate of growth of a tally."""
        tally = self._tally(HISTORY, value, lag, *holder)
        past = ref(tally.name + "#past", tally.indices)
        if past.name not in self.inputs:
            self.inputs[past.name] = tuple(index.dim for index in tally.indices)
            self.delays.append(Delay(past.name, tally.name, lag, self.extension.span))
            self._require_lag(lag)
        if holder and isinstance(holder[0], Ref):
            self.holders[tally.name] = holder[0]
        if before is ZERO:
            return past
        start = num(self.clock.start - 1e-9 * self.clock.discrete)
        return where(call("<", TIME, add(start, lag)), before, past)

    def _require_lag(self, lag: Expr) -> None:
        self.extension.require(call(">", lag, ZERO), "a delay must be longer than 0")
        if self.clock.discrete:
            step = self.clock.every
            remainder = call("mod", add(lag, num(1e-9 * step)), num(step))
            message = "in discrete time, a delay must be a whole number of steps"
            self.extension.require(call("<", remainder, num(2e-9 * step)), message)


def lower_integrals(model: Model, steady: bool) -> tuple[Model, dict[str, Ref]]:
    """Return the model with tallies for its integrals and delays.

    It also returns, for each tally of the entrants to a fixed stay, the compartment that holds them.
    """
    integrals = _Integrals(model, steady)
    integrals.extension.rewrite(integrals.lower)
    lowered = integrals.extension.finish()
    # The tallies of delays come last and in their order, so that a solver finds them side by side.
    quantities = dict(lowered.quantities)
    for delay in integrals.delays:
        quantities[delay.tally] = quantities.pop(delay.tally)
    lowered = replace(
        lowered,
        quantities=quantities,
        delays=tuple(integrals.delays),
        inputs=integrals.inputs,
        memories=integrals.memories,
    )
    _refuse_circles(lowered, steady)
    for delay in lowered.delays:
        refuse_changes(lowered, [delay.lag], delay.span)
    return lowered, integrals.holders


def _refuse_circles(model: Model, steady: bool) -> None:
    """Refuse a circle that the checker cannot see: through a stay's share, or a delay left out."""
    try:
        definitions(model, model.quantities)
    except CircleError as circle:
        names = [name for name in circle.names if not hidden(name)] or circle.names
        message = f"'{names[0]}' depends on itself"
        hint = "a share cannot read the flows that it divides: let it read compartments, such as free beds"
        if steady:
            message += " when its past is taken to be its present, as for R0 and equilibria"
            hint = "let the people pass through a compartment with 'after', in place of the delay"
        raise ModelError(message, model.quantities[names[0]].span, hint, code="unsupported") from None
