"""Finds what repeats in a model: periodic rates and repeating events. All other change in time is frozen."""

from __future__ import annotations

import functools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import (
    add,
    call,
    div,
    element,
    every,
    mul,
    neg,
    num,
    ordered,
    ratio,
    rebuild,
    subtract,
    where,
)
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import ONE, TIME, ZERO, Add, Call, Expr, Index, Mul, Ref, ref, walk
from ...dsl.ir.model import Change, Event, Flow, Model
from .constant_folding import Folding, with_constant_lets
from .tolerances import NEGLIGIBLE

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0, "ceil": 1.0}
_MOST_REPEATS = 60  # of the longest period, within a common one
FIRES = "fires#"


class Pulse(NamedTuple):
    """A repeating event. `fires` is 1 for the strata in which it acts, at the moment that it does."""

    event: Event
    fires: Ref
    indices: tuple[Index, ...]  # those of `fires`
    periods: tuple[Expr, ...]
    move: Flow | None = None  # what it adds to and takes from the compartments,
    change: Change | None = None  # or the param that it sets


class Period(NamedTuple):
    """The time after which all of a model's cycles repeat together."""

    length: float
    shortest: float  # of the cycles within it
    exact: bool  # whether each of those fits it a whole number of times


class _Drift:
    """Finds how fast an expression of time grows in the long run: 1 for t or floor(t), and 0 for sin(t)."""

    def __init__(self, model: Model, values: Evaluator) -> None:
        self._model = model
        self._values = values
        self.on_time = followers(model, ["t"])
        self.on_state = followers(model, [*model.inputs, *model.offsets])
        self.of = functools.cache(self._of)
        self._lets: dict[str, Expr | None] = {}
        for name in definitions(model, model.quantities):
            if name in self.on_time - self.on_state:
                self._lets[name] = self.of(model.quantities[name].expr)

    def _of(self, node: Expr) -> Expr | None:
        """Return the drift, or None where time acts in another way, as in a change that happens once."""
        if node is TIME:
            return ONE
        if not self.on_state.isdisjoint(node.names):
            return None
        if self.on_time.isdisjoint(node.names):
            return ZERO
        if isinstance(node, Ref):
            drift = self._lets[node.name]
            return drift and element(self._model.indices_of(node.name), drift, node.subs)
        drifts = [drift for drift in map(self.of, node.children) if drift is not None]
        if len(drifts) < len(node.children):
            return None
        if all(drift is ZERO for drift in drifts):
            return ZERO
        timed = [child for child in node.children if not self.on_time.isdisjoint(child.names)]
        match node:
            case Add():
                return self._sum(drifts)
            case Mul() if len(timed) == 1 and timed[0] not in node.divisors:
                constants = [factor for factor in node.factors if factor is not timed[0]]
                if len(constants) == len(node.factors) - 1:
                    return ratio([*constants, drifts[node.factors.index(timed[0])]], node.divisors)
            case Call("neg"):
                return neg(drifts[0])
            case Call("floor" | "ceil"):
                return drifts[0]
            case Call("sin" | "cos" | "tan"):
                return ZERO
            case Call("mod", (dividend, _)) if timed == [dividend]:
                return ZERO
        return None

    @np.errstate(all="ignore")
    def _sum(self, drifts: list[Expr]) -> Expr:
        """Add up drifts, which may cancel, as in t - 365 * floor(t / 365)."""
        total = add(*drifts)
        sizes = max(np.abs(self._values.over(drift)).max() for drift in drifts)
        return ZERO if np.abs(self._values.over(total)).max() <= 1e-12 * sizes else total

    def period(self, node: Expr) -> Expr | None:
        """Return the period of a call such as cos(w * t), or None for any other node."""
        if not isinstance(node, Call) or node.function not in ("mod", *_TURNS):
            return None
        drift = self.of(node.args[0])
        if drift is None or drift is ZERO:
            return None
        return div(node.args[1] if node.function == "mod" else num(_TURNS[node.function]), drift)


def may_repeat(model: Model, events: Sequence[Event]) -> bool:
    """Tell quickly, from the form of the model alone, whether a rate or an event could repeat."""
    on_time = followers(model, ["t"])
    exprs = [
        *(flow.rate for flow in model.flows),
        *(event.trigger for event in events),
        *(model.quantities[name].expr for name in on_time - {"t"}),
    ]
    return any(event.every for event in events) or any(
        isinstance(node, Call) and node.function in ("mod", *_TURNS) and not on_time.isdisjoint(node.names)
        for node in walk(*exprs)
    )


class Forcing:
    """What repeats in a model.

    `model` has time frozen at the start wherever it does not repeat, and `pulses` lists the repeating events.
    """

    def __init__(self, model: Model, values: Evaluator, events: Sequence[Event], cycles: bool = True) -> None:
        """Without `cycles`, all time is frozen and no event fires."""
        self._written = model
        self._values = values
        self._cycles = cycles
        self._drift = _Drift(model, values)
        self.changes_once = functools.cache(self._changes_once)
        self._kept = functools.cache(self._with_cycles_kept)
        self._opened = functools.cache(self._with_drifting_lets_opened)
        # Just after the start, so that `t > 0 and ...` counts as true from the first.
        self._start = num(model.clock.start + (NEGLIGIBLE * model.clock.every if cycles else 0))
        quantities = dict(model.quantities)
        for name in definitions(model, model.quantities):
            if name in self._drift.on_time:
                quantities[name] = replace(quantities[name], expr=self._kept(quantities[name].expr))
        self.model = replace(model, quantities=quantities, flows=tuple(map(self._flow, model.flows)))

        self.folding = Folding(self.model, values)
        repeating = [event for event in events if cycles and (event.kind == "when" or event.every)]
        candidates = [self._pulse(event, f"{FIRES}{number}") for number, event in enumerate(repeating)]
        pulses = list(filter(None, candidates))
        self.changed = {pulse.change.target.name for pulse in pulses if pulse.change}
        if self.changed:
            self.folding = Folding(self.model, values, self.changed)
        self.pulses = [pulse for pulse in pulses if not (pulse.move and self.folding.is_idle(pulse.move))]
        fires = {pulse.fires.name: tuple(index.dim for index in pulse.indices) for pulse in self.pulses}
        self.model = replace(self.model, inputs={**model.inputs, **fires})

    @property
    def moves(self) -> list[Flow]:
        """The moves of people that the repeating events make."""
        return [pulse.move for pulse in self.pulses if pulse.move]

    def is_idle(self, number: int) -> bool:
        """Tell whether the model's flow of this number is 0 in every state, and throughout any cycle."""
        return self.folding.is_idle(self.model.flows[number])

    def _changes_once(self, node: Expr) -> bool:
        """Tell whether an expression reads the time outside a cycle."""
        if self._drift.on_time.isdisjoint(node.names) or self._drift.of(node) is ZERO:
            return False
        if isinstance(node, Ref):
            return node is TIME or self.changes_once(self._written.quantities[node.name].expr)
        return any(map(self.changes_once, node.children))

    def completed(self, values: Evaluator) -> Evaluator:
        """Return the values, with the lets that freezing has made constant, and every pulse firing."""
        model = self.model
        completed = with_constant_lets(model, values)
        for pulse in self.pulses:
            completed.values[pulse.fires.name] = np.ones((*model.shape(pulse.fires.name), 1))
        return completed

    def _flow(self, flow: Flow) -> Flow:
        """Return the flow with time frozen in its rate, except within cycles."""
        rate = self._kept(flow.rate)
        if rate is flow.rate:
            return flow
        return replace(flow, rate=rate, per_person=flow.per_person and self._kept(flow.per_person))

    def _with_cycles_kept(self, node: Expr) -> Expr:
        """Return the expression with time frozen, except within cycles."""
        if self._drift.on_time.isdisjoint(node.names):
            return node
        if self._cycles and self._drift.of(node) is ZERO:
            return self._opened(node)
        return self._start if node is TIME else rebuild(node, self._kept)

    def _with_drifting_lets_opened(self, node: Expr) -> Expr:
        """Write out lets such as `phase = 2 * pi * t`, which must run within cos(phase)."""
        if isinstance(node, Ref) and node is not TIME and self._drift.of(node) is not ZERO:
            let = self._written.quantities[node.name]
            return self._opened(element(let.indices, let.expr, node.subs))
        return rebuild(node, self._opened)

    def periods(self, exprs: Iterable[Expr]) -> list[Expr]:
        """Return the lengths of the cycles that act on these expressions, at the params' values."""
        folded = [self.folding.fold(expr) for expr in exprs]
        pending = [name for expr in folded for name in sorted(expr.names)]
        seen = set()
        while pending:
            name = pending.pop()
            if name not in seen and name in self.folding.lets:
                seen.add(name)
                folded.append(self.folding.lets[name])
                pending += sorted(folded[-1].names)
        periods = map(self._drift.period, walk(*folded))
        return list(dict.fromkeys(period for period in periods if period is not None))

    def _pulse(self, event: Event, name: str) -> Pulse | None:
        """Return the event as a pulse, or None if it does not repeat with a fixed period."""
        if not self._drift.on_state.isdisjoint(event.trigger.names):
            return None
        if event.every:
            periods = [event.every] if self._is_a_cycle(event, event.every) else []
        else:
            event = replace(event, trigger=self._kept(event.trigger))
            periods = self.periods([event.trigger])
        if not periods:
            return None
        indices = ordered(event.trigger.free, self.model.dims)
        fires = ref(name, indices)
        pulse = Pulse(event, fires, indices, tuple(periods))
        action = event.action
        if isinstance(action, Flow):
            action = self._flow(action)
            number = action.rate
            if action.source and not action.per_person:
                number = call("min", number, action.source)  # no more move than there are
            move = replace(action, rate=mul(fires, number), per_person=None)
            return pulse._replace(event=replace(event, action=action), move=move)
        change = action._replace(value=self._kept(action.value))
        pulse = pulse._replace(event=replace(event, action=change))
        if self.model.quantities[change.target.name].is_state:
            gain = mul(fires, where(change.guard, subtract(change.value, change.target)))
            over = ordered(gain.free | change.target.free)
            return pulse._replace(move=Flow(None, change.target, over, gain, event.span))
        if not self._drift.on_state.isdisjoint(change.value.names):
            return None
        return pulse._replace(change=change._replace(guard=every(call("!=", fires, ZERO), change.guard)))

    @np.errstate(all="ignore")
    def _is_a_cycle(self, event: Event, interval: Expr) -> bool:
        """Tell whether an event first fires within one interval of the start, and repeats to the end."""
        clock = self.model.clock
        counts = self._values.over(div(subtract(event.trigger, num(clock.start)), interval)) <= 1 + NEGLIGIBLE
        if event.until is None or not counts.any():
            return bool(counts.any())
        repeats = call(">=", event.until, add(event.trigger, mul(num(1 - NEGLIGIBLE), interval)))
        lasts = call(">", add(event.until, interval), num(clock.end))
        return bool(self._values.over(every(repeats, lasts)).any())


@np.errstate(all="ignore")
def common_period(values: Evaluator, periods: Collection[Expr], step: float | None = None) -> Period | None:
    """Return the least common multiple of some periods, and in discrete time of the `step` too."""
    numbers = np.abs(np.concatenate([[], *(values.over(period).ravel() for period in periods)]))
    lengths = np.unique(numbers[np.isfinite(numbers) & (numbers > 0)])
    if not len(lengths):
        return None
    ratios = [lengths[-1] / length for length in (*lengths, *([step] if step else []))]
    repeats = math.lcm(*(Fraction(ratio).limit_denominator(_MOST_REPEATS).denominator for ratio in ratios))
    repeats = min(repeats, _MOST_REPEATS)
    exact = all(
        abs(repeats * ratio - round(repeats * ratio)) <= NEGLIGIBLE * repeats * ratio for ratio in ratios
    )
    length = repeats * lengths[-1]
    return Period(float(round(length / step) * step if step else length), float(lengths[0]), exact)
