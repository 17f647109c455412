"""A lowered model to a program: routines of statements, and where every array lives.

Both back ends run this same program, on four arrays:
  y    the state
  p    what is fixed between events: the starting state, params, constants, then sparse tables' values
  w    what the solver and the routines hand each other, and scratch space
  out  a routine's results
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.stops import Stops
from ...dsl.ir.algebra import call, every, is_condition, mul, num, ordered, total
from ...dsl.ir.calculus import tangent_lets
from ...dsl.ir.dependencies import definitions, followers
from ...dsl.ir.expr import ZERO, Call, Expr, Index, Ref, walk
from ...dsl.ir.model import Model, Quantity
from ...dsl.ir.strata import net_flows
from ...dsl.lowering import prevent_overflow
from ...dsl.sensitivities import companion
from .statements import Planner, Statement

_SEED = "#seed"


class Slot(NamedTuple):
    """Where a name lives: its array, its offset there, and its dimensions."""

    array: str
    offset: int
    dims: tuple[str, ...]


def _clauses(model: Model) -> list[Statement]:
    """Return the comparisons on the state inside conditions that may hold only briefly.

    A condition such as `S > 3 and S < 3.1` can turn true and false again between two of a solver's probes.
    Its comparisons cannot both change unseen, so a solver looks closer where these values change by 2 in all.
    The sign inside an `abs` counts double, as `abs(S - 3) < 0.1` is such a band by itself.
    """
    on_state = followers(model, [*model.offsets, *(delay.name for delay in model.delays)])
    clauses: dict[Expr, None] = {}
    for jump in model.jumps if not model.clock.discrete else ():
        if jump.kind != "when":
            continue
        lets = (model.quantities[name].expr for name in definitions(model, jump.trigger.names))
        nodes = walk(jump.trigger, *filter(is_condition, lets))
        calls = [node for node in nodes if isinstance(node, Call) and node.names & on_state]
        own = [node for node in calls if node.function in ("<", "<=", ">", ">=")]
        signs = [mul(num(2), call("<", node.args[0], ZERO)) for node in calls if node.function == "abs"]
        if len(own) > 1 or signs:
            clauses |= dict.fromkeys([*own, *signs])
    return [Statement(f"clause#{at}", ordered(clause.free), clause) for at, clause in enumerate(clauses)]


def validity(model: Model, inputs: Iterable[str]) -> Expr:
    """Return a condition that holds if the inputs meet all of the model's requirements."""
    moving = followers(model, inputs)
    conditions = [rule.condition for rule in model.requirements if rule.condition.names & moving]
    breaches = [total(ordered(condition.free), call("not", condition)) for condition in conditions]
    return every(*(call("==", count, ZERO) for count in breaches))


class Program:
    """A model's routines, and the layout of the arrays that they work on.

    The routines are `prepare`, `rhs`, `tangent` (the Jacobian times a vector), `observe`, `triggers` and
    `jump_N`. `live` names params whose followers compiled code must recompute. `more` holds further routines,
    each a list of results that are laid end to end in `out`. `stops` are found from the model, unless given.
    """

    def __init__(
        self,
        lowered: Model,
        live: Iterable[str] = (),
        more: dict[str, list[Statement]] | None = None,
        stops: Stops | None = None,
    ) -> None:
        model = prevent_overflow(lowered)
        seeds = {state.name: state.name + _SEED for state in model.states}
        changes, change = tangent_lets(model, seeds, "#change")
        inputs = {**model.inputs, **{seed: model.dims_of(name) for name, seed in seeds.items()}}
        self.model = model = replace(model, quantities={**model.quantities, **changes}, inputs=inputs)
        self.slots: dict[str, Slot] = {}
        self.sizes = dict.fromkeys(("y", "p", "w"), 0)
        self.regions: dict[str, slice] = {}  # the stretches of p and w that a solver reads or writes
        live = tuple(live)
        planner = Planner(Constants(model, live))
        self.stops = stops or Stops(planner.constants)
        self._reserve("y", "state", [(state.name, state.indices) for state in model.states])
        self._reserve("p", "start", [(state.name + "#first", state.indices) for state in model.states])
        self._reserve_inputs(seeds.values())

        nets = net_flows(model, model.flows)
        rates = [Statement(q.name + "#rate", q.indices, nets.get(q.name, ZERO)) for q in model.states]
        outputs = [Statement(q.name + "#shown", q.indices, q.ref) for q in model.of_kind("output")]
        results = {
            "rhs": rates,
            "tangent": [rate._replace(expr=change(rate.expr)) for rate in rates],
            "observe": outputs,
        }
        results |= more or {}
        for statements in results.values():
            self.sizes["out"] = 0
            self._reserve("out", "out", statements)
        self.sizes["out"] = sum(model.size(output.name) for output in model.of_kind("output"))
        results["observe"] = outputs + self._updates(model.memories.items())
        results["triggers"] = [
            Statement(jump.fires + "#trigger", jump.indices, jump.trigger) for jump in model.jumps
        ]
        self._reserve("w", "triggers", results["triggers"])
        clauses = _clauses(model)
        self._reserve("w", "clauses", clauses)
        results["triggers"] += clauses
        for number, jump in enumerate(model.jumps):
            results[f"jump_{number}"] = [
                Statement("shortfall#", (), jump.shortfall or ZERO),
                *self._updates(jump.updates.items()),
            ]
        self.routines = {name: planner.routine(statements) for name, statements in results.items()}
        self._prepare(planner, live)

    def _updates(self, updates: Iterable[tuple[str, Expr]]) -> list[Statement]:
        return [Statement(name, self.model.indices_of(name), expr, late=True) for name, expr in updates]

    def _reserve(
        self, array: str, region: str, members: Iterable[tuple[str, Sequence[Index]] | Statement]
    ) -> None:
        """Give each member the next stretch of an array, and record them together as a region."""
        start = self.sizes[array]
        for name, indices, *_ in members:
            self.slots[name] = Slot(array, self.sizes[array], tuple(index.dim for index in indices))
            self.sizes[array] += math.prod(self.model.extent(indices))
        self.regions[region] = slice(start, self.sizes[array])

    def _reserve_inputs(self, seeds: Iterable[str]) -> None:
        """Make room in w for all that a solver supplies to the routines."""
        model = self.model
        for region, names in (
            ("past", [delay.name for delay in model.delays]),
            ("fires", [jump.fires for jump in model.jumps]),
            ("memory", model.memories),
            ("seed", seeds),
            ("shortfall", ["shortfall#"]),
        ):
            self._reserve("w", region, [(name, model.indices_of(name)) for name in names])

    def _prepare(self, planner: Planner, live: tuple[str, ...]) -> None:
        """Plan the routine `prepare` from what the others left to be done beforehand, and lay out p."""
        model = self.model
        lags = [
            Statement(delay.tally + "#lag", model.indices_of(delay.tally), delay.lag)
            for delay in model.delays
        ]
        alarms = [
            Statement(f"alarm#{at}", ordered(time.free), time) for at, time in enumerate(self.stops.alarms)
        ]
        hoisted = [Statement(name, indices, expr) for (indices, expr), name in planner.hoisted.items()]
        self.routines = {"prepare": planner.routine(hoisted + lags + alarms, preparing=True), **self.routines}
        span = model.states[0].span
        fixed = {
            name: Quantity("let", name, indices, expr, span)
            for (indices, expr, _), name in planner.precomputed.items()
        }
        self.model = model = replace(model, quantities={**model.quantities, **fixed})
        self.constants = Constants(model, live)
        self.unbounded = planner.unbounded
        statements = [statement for routine in self.routines.values() for statement in routine]
        read = {
            node.name for node in walk(*(statement.expr for statement in statements)) if isinstance(node, Ref)
        }
        read |= {*live, *(statement.name for statement in statements if statement.late)}
        given = [
            name
            for name in [*model.quantities, *model.tables]
            if name in read and name not in self.constants.varying
        ]
        self.sparse = [name for name in given if name in planner.sparse]
        self.given = [name for name in given if name not in planner.sparse and name not in planner.live_lets]
        self._reserve("p", "given", [(name, model.indices_of(name)) for name in self.given])
        self._reserve("p", "lags", lags)
        self._reserve("p", "alarms", alarms)
        self._reserve(
            "p",
            "hoisted",
            [*((name, model.indices_of(name)) for name in sorted(planner.live_lets)), *hoisted],
        )

    def reads(self, routine: str) -> set[str]:
        """Return the names that a routine reads, with "t" for time."""
        return {name for statement in self.routines[routine] for name in statement.expr.names}

    @cached_property
    def compartments(self) -> int:
        """The number of states that hold people. They come first."""
        return sum(self.model.size(compartment.name) for compartment in self.model.of_kind("compartment"))

    @cached_property
    def followed(self) -> list[slice]:
        """The states that must stay right when tiny: compartments, and the tallies that can feed them.

        Sensitivities change sign, and are as accurate as the steps that their states take.
        """
        model = self.model
        read = self.reads("rhs").union(*(self.reads(f"jump_{number}") for number in range(len(model.jumps))))
        read -= {delay.tally for delay in model.delays}
        return [
            model.offsets[state.name]
            for state in model.states
            if state.kind == "compartment"
            or (state.name in read and not state.name.startswith(companion("")))
        ]

    @cached_property
    def increments(self) -> list[tuple[slice, slice]]:
        """For each tally that only an incidence reads, its place in y, and that of its last output in w."""
        return [
            (self.span(name), self.span(name + "#last"))
            for name in self.model.offsets
            if "incidence#" in name and name + "#last" in self.model.memories
        ]

    @cached_property
    def has_conditions(self) -> bool:
        """Whether any event waits for a condition."""
        return any(jump.kind == "when" for jump in self.model.jumps)

    def span(self, name: str) -> slice:
        """Return where a name lies in its array."""
        _, offset, dims = self.slots[name]
        return slice(offset, offset + math.prod(len(self.model.dims[dim]) for dim in dims))

    def series_position(self, name: str) -> int:
        """Return where a compartment or an output begins, in the state followed by the outputs."""
        if name in self.model.offsets:
            return self.slots[name].offset
        return self.model.state_size + self.slots[name + "#shown"].offset

    def triggers(self) -> list[slice]:
        """Return each jump's stretch of the regions "triggers" and "fires"."""
        first = self.regions["fires"].start
        spans = [self.span(jump.fires) for jump in self.model.jumps]
        return [slice(span.start - first, span.stop - first) for span in spans]
