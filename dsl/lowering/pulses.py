"""People who enter a fixed stay together, at the start or by an event, also leave it together.

A delay replays only the smooth growth of its tally. So each sudden entry is stored, and a jump one lag
later gives every flow its part of it. Where that feeds another delay, the same happens again.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import add, call, element, mul, num, total, where
from ..ir.calculus import tangent_lets
from ..ir.dependencies import followers
from ..ir.expr import ONE, ZERO, Expr, Reduce, Ref, ref, walk
from ..ir.inlining import inliner
from ..ir.model import Delay, Flow, Jump, Model, Repeat
from ..ir.strata import gather, net_flows
from .extension import Extension
from .schedules import latest_time, occurrence, shifted
from .stages import START

_USE_ERLANG = "use 'after erlang(k, mean)' for one of the stays"
_GROUPS = 64  # how many groups of one repeating event can be in a stay at once
Timing = Expr | Repeat


class Pulses(Extension):
    """Adds the jumps by which groups that entered a fixed stay together leave it."""

    def __init__(self, model: Model, holders: Mapping[str, Ref]) -> None:
        super().__init__(model)
        self.holders = holders
        self._delays = {delay.tally: delay for delay in model.delays}
        for tally, place in holders.items():
            inside = Ref(self._initial_condition(place.name), place.subs)
            if tally in self._delays:
                self._schedule(self._delays[tally], num(model.clock.start), inside, ())
            else:
                self.quantities[tally] = replace(model.quantities[tally], expr=inside)

    def _initial_condition(self, name: str) -> str:
        """Make an initial condition a param, so that a value that is set is the one that leaves."""
        compartment = self.model.quantities[name]
        start = replace(compartment, kind="param", name=name + START)
        self.quantities |= {start.name: start, name: replace(compartment, expr=start.ref)}
        return start.name

    def after_move(self, jump: Jump, moved: Flow, changing: Collection[str]) -> Jump:
        """Return the event's jump, extended to record those whom it brings into a fixed stay."""
        updates = dict(jump.updates)
        for tally, place in self.holders.items():
            if moved.target is None or moved.target.name != place.name:
                continue
            own = self.model.indices_of(place.name)
            arrived = gather(moved.target, moved.indices, moved.rate, own, self.model.dims)
            entered = element(own, arrived, place.subs)
            if tally not in self._delays:
                updates[tally] = add(self.model.quantities[tally].ref, entered)
                continue
            is_set = jump.kind != "when" and jump.trigger.names.isdisjoint(changing)
            if not (is_set and self._aligned(jump, moved, place)):
                message = f"only an event at a set time can move people into the fixed stay in '{place.name}'"
                raise ModelError(message, jump.span, "use 'after erlang(k, mean)' for the stay", code="stay")
            updates |= self._store(self._delays[tally], jump.repeat or jump.trigger, entered, ())
        return replace(jump, updates=updates)

    @staticmethod
    def _aligned(jump: Jump, moved: Flow, place: Ref) -> bool:
        """Return whether each stratum of the stay has one time of entry."""
        return not jump.indices or (moved.target is place and place.free >= set(jump.indices))

    def _store(self, delay: Delay, entry: Timing, amount: Expr, path: tuple[str, ...]) -> dict[str, Expr]:
        """Schedule a group's exit, and return the update by which the jump that brings it in records its
        size.
        """
        self.span = delay.span
        indices = self.model.indices_of(delay.tally)
        if isinstance(entry, Expr):
            stored = self.define("param", "pulse", ZERO, indices)
            self._schedule(delay, entry, stored, path)
            return {stored.name: add(stored, amount)}
        group = self.counter("group", _GROUPS)
        stored = self.define("param", "pulse", ZERO, (*indices, group))
        message = f"a stay that a repeating event feeds cannot outlast {_GROUPS - 1} of its intervals"
        self.require(call("<=", delay.lag, mul(num(_GROUPS - 1), entry.period)), message)

        def is_current(repeat: Repeat) -> Expr:
            return call("==", group, add(call("mod", occurrence(repeat), num(_GROUPS)), ONE))

        is_leaving = is_current(shifted(entry, delay.lag))
        position = self._schedule(delay, entry, total([group], where(is_leaving, stored)), path)
        leaves = self.jumps[position]
        emptied = where(mul(ref(leaves.fires, leaves.indices), is_leaving), ZERO, stored)
        self.jumps[position] = replace(leaves, updates={**leaves.updates, stored.name: emptied})
        return {stored.name: add(stored, where(is_current(entry), amount))}

    def _schedule(self, delay: Delay, entry: Timing, amount: Expr, path: tuple[str, ...]) -> int:
        """Add the jump at which a group leaves, and return its position among the jumps."""
        if delay.tally in path or len(self.jumps) + len(path) >= limits.PULSES:
            why = (
                "lead back to one another"
                if delay.tally in path
                else f"have more than {limits.PULSES} routes"
            )
            message = f"these fixed stays {why}, so a group's exits cannot all be listed"
            raise ModelError(message, delay.span, _USE_ERLANG, code="stay")
        model = self.model
        self.span = delay.span
        leaving = add(entry, delay.lag) if isinstance(entry, Expr) else shifted(entry, delay.lag)
        time = leaving if isinstance(leaving, Expr) else latest_time(leaving)
        indices = self.indices(time)
        fires = ref(self.name("fires"), indices)
        size = self.define("let", "size", where(fires, amount), model.indices_of(delay.tally))
        lets, change = tangent_lets(model, {delay.name: size.name}, "#" + size.name)
        self.quantities |= lets
        parts = [replace(flow, rate=change(flow.rate)) for flow in model.flows]
        nets = net_flows(model, [part for part in parts if part.rate is not ZERO])
        updates = {name: add(model.quantities[name].ref, net) for name, net in nets.items()}
        for later in model.delays:
            if later.tally in nets:
                if indices and not self._keeps_strata(nets[later.tally], size, later, time):
                    message = (
                        "strata whose stays differ in length cannot merge or move into another fixed stay"
                    )
                    raise ModelError(message, later.span, _USE_ERLANG, code="stay")
                updates |= self._store(later, leaving, nets[later.tally], (*path, delay.tally))
        repeat = None if isinstance(leaving, Expr) else leaving
        self.jumps.append(Jump("pulse", time, indices, fires.name, updates, delay.span, repeat=repeat))
        return len(self.jumps) - 1

    def _keeps_strata(self, amount: Expr, size: Ref, later: Delay, time: Expr) -> bool:
        """Return whether a pulse reaches the next delay in the strata that set its time."""
        known = replace(self.model, quantities={**self.model.quantities, **self.quantities})
        carriers = followers(known, [size.name]) - {size.name}
        inline = inliner(known.quantities, lambda quantity: quantity.name in carriers)
        nodes = [node for node in walk(inline(amount)) if size.name in node.names]
        summed = {index for node in nodes if isinstance(node, Reduce) for index in node.bound}
        uses = {node for node in nodes if isinstance(node, Ref)}
        return uses == {size} and time.free <= set(self.model.indices_of(later.tally)) - summed
