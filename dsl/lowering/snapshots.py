"""The past for stochastic runs, which keep no history: snapshots, taken one lag before each output time.

That serves the delays that do not act on the state, and windows. It is exact at the multiples of a spacing
that divides that of the outputs, and linear in between.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import add, call, div, every, mul, num, reduce, replacing, subtract, where
from ..ir.dependencies import followers, influences
from ..ir.expr import ONE, TIME, ZERO, Call, Expr, Index, Num, Ref, ref
from ..ir.model import Change, Clock, Delay, Jump, Model, Quantity, Repeat
from ..ir.rewriting import calls
from .extension import Extension, values_of
from .integrals import INTEGRAL
from .schedules import NEVER, latest_time, occurrence

_SNAPSHOT = "fires#snapshot"
_COUNTED = "#counted"  # marks the form of a let that tallies read
_ROOM = 4  # a lag that is a param may grow so many times


def windows_as_differences(model: Model) -> Model:
    """Write `incidence` over a window as the difference of two totals, exact for counts."""

    def lower(node: Expr) -> Expr:
        if not (isinstance(node, Call) and node.function == "incidence" and len(node.args) > 1):
            return node
        rate, length = node.args
        so_far = Call(INTEGRAL, (rate,))
        return subtract(so_far, Call("delay", (so_far, length, ZERO)))

    if not calls(model, ["incidence"]):
        return model
    extension = Extension(model)
    extension.rewrite(lower)
    return extension.finish()


def snapshot_spacings(model: Model) -> set[float]:
    """Return the spacings, from the first output, at which a lowered model's past is exact."""
    periods = [jump.repeat.period for jump in model.jumps if jump.repeat and jump.fires.startswith(_SNAPSHOT)]
    return {period.value for period in periods if isinstance(period, Num)}


def _acting(model: Model) -> set[str]:
    """Return the names on which the compartments depend."""
    roots = {compartment.name for compartment in model.of_kind("compartment")}
    for event in model.events:
        roots |= event.trigger.names
        roots |= (event.action.value if isinstance(event.action, Change) else event.action.rate).names
    return influences(model, roots)


def _spacing(clock: Clock, shortest_lag: float) -> float:
    """Return the time between snapshots: whole units if possible, as data may be closer than the outputs."""
    if clock.discrete:
        return clock.every
    spacing = clock.every / math.ceil(clock.every - 1e-9)
    return spacing / max(1, math.ceil(spacing / shortest_lag - 1e-9))


class _Ring:
    """The snapshots for one delay. Number k is taken one lag before `first_output + k * spacing`."""

    def __init__(self, extension: Extension, delay: Delay) -> None:
        self.extension = extension
        clock = extension.model.clock
        lags = np.nan_to_num(values_of(extension.model, delay.lag)).clip(1e-3 * clock.every)
        room = 1 if isinstance(delay.lag, Num) else _ROOM
        self.spacing = _spacing(clock, float(lags.min()) / room)
        size = math.ceil(room * float(lags.max()) / self.spacing) + 3
        if size > limits.STAGES * 100:
            message = "this delay spans too many output times for a stochastic run"
            raise ModelError(message, delay.span, "use a larger 'every' on the time line", code="limit")
        longest = (size - 2) * self.spacing
        extension.require(
            every(call(">=", delay.lag, num(self.spacing * (1 - 1e-9))), call("<=", delay.lag, num(longest))),
            f"with its default as it is, a stochastic run takes a delay from {self.spacing:g} to {longest:g}",
        )
        self.size = size
        self.slot: Index = extension.counter("slot", size)
        # Numbers count from before any warm-up.
        self.origin = clock.first_output - math.ceil(clock.warmed / self.spacing) * self.spacing
        self.repeat = Repeat(subtract(num(self.origin), delay.lag), num(self.spacing), NEVER)
        self.indices = extension.model.indices_of(delay.tally)

    def _record(self, value: Expr) -> Ref:
        """Add a ring of snapshots of a value and the jump that takes them, and return the ring."""
        extension = self.extension
        ring = extension.define("param", "snapshots", ZERO, (*self.indices, self.slot))
        indices = extension.indices(self.repeat.first)
        fires = ref(extension.name(_SNAPSHOT), indices)
        is_due = every(call("!=", fires, ZERO), call("==", self.slot, self._slot_of(occurrence(self.repeat))))
        updates = {ring.name: where(is_due, value, ring)}
        trigger = latest_time(self.repeat)
        extension.jumps.append(
            Jump("pulse", trigger, indices, fires.name, updates, extension.span, repeat=self.repeat)
        )
        return ring

    def _slot_of(self, number: Expr) -> Expr:
        return add(call("mod", number, num(self.size)), ONE)

    def _around(self, ring: Ref, number: Expr) -> tuple[Expr, Expr]:
        """Return the snapshot with that number, and the next."""
        keys = (call("<=", self.slot, self._slot_of(at)) for at in (number, add(number, ONE)))
        earlier, later = (reduce("pick", (self.slot,), ring, key) for key in keys)
        return earlier, later

    def _position(self) -> Expr:
        return div(subtract(TIME, num(self.origin)), num(self.spacing))

    def value(self, now: Expr) -> Expr:
        """Return the delayed value, interpolated between two snapshots."""
        number = call("floor", add(self._position(), num(1e-6)))
        earlier, later = self._around(self._record(now), number)
        share = subtract(self._position(), number)
        return add(earlier, where(call(">", share, num(1e-6)), mul(share, subtract(later, earlier))))

    def mean_rate(self, tally: Ref) -> Expr:
        """Return a tally's mean rate between two snapshots, so that its integral counts whole events."""
        slack = num(1e-6 * self.extension.model.clock.discrete)
        earlier, later = self._around(self._record(tally), call("floor", add(self._position(), slack)))
        return div(subtract(later, earlier), num(self.spacing))


def lower_output_delays(model: Model) -> Model:
    """After `lower_integrals`, use snapshots for each delay that does not act on the state."""
    acting = _acting(model) if model.delays else set()
    passive = [delay for delay in model.delays if delay.name not in acting]
    if not passive:
        return model
    extension = Extension(model)
    readers = followers(model, [delay.name for delay in passive])
    counted = replacing(lambda use: Ref(use.name + _COUNTED, use.subs) if use.name in readers else use)
    flows = tuple(replace(flow, rate=counted(flow.rate)) for flow in model.flows)
    gains = {flow.target.name: flow for flow in model.flows if flow.target}
    for name in sorted(readers & model.quantities.keys()):
        let = model.quantities[name]
        extension.quantities[name + _COUNTED] = replace(
            let, kind="let", name=name + _COUNTED, expr=counted(let.expr)
        )
    for delay in passive:
        extension.span = delay.span
        ring = _Ring(extension, delay)
        tally = model.quantities[delay.tally]
        forms = {
            delay.name: ring.value(gains[tally.name].rate),
            delay.name + _COUNTED: ring.mean_rate(tally.ref),
        }
        for name, expr in forms.items():
            extension.quantities[name] = Quantity("let", name, tally.indices, expr, delay.span)
    inputs = {name: dims for name, dims in model.inputs.items() if name not in extension.quantities}
    delays = tuple(delay for delay in model.delays if delay not in passive)
    return replace(extension.finish(), flows=flows, inputs=inputs, delays=delays)
