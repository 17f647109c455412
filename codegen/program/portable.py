"""The program of a model that runs without Python, and so must compute all that follows from its params.

The engine leaves that work to NumPy. Here it becomes further routines:
  first_values  the starting value of each param that both follows a formula and is set by an event
  start         the starting state, and then whether the params meet the model's requirements
  stop_times    the times that the model names, and then the first time, period and last time of each series
  switches      the switches of time whose moments no formula gives, so that a solver can search for them
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...dsl.adjoints import starts_as_params
from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import GIVEN, PINNED
from ...dsl.evaluation.stops import Stops
from ...dsl.ir.algebra import num, ordered
from ...dsl.ir.dependencies import followers, influences, names_in, with_dependencies
from ...dsl.ir.model import Model, Repeat, hidden
from ...dsl.lowering.events import split_followers
from ...dsl.lowering.stages import START
from ...dsl.setting import Setting
from ...grammar.errors import ModelError
from .packing import pack
from .program import Program, validity
from .statements import Statement

_FORMULA = "#formula"
_FOREVER = num(1e300)  # the last time of a series that has none


class ParamPlace(NamedTuple):
    """Where a param's value goes in p. If it has a formula, `pin` is where to mark that it was given."""

    name: str
    start: int
    size: int
    pin: int | None


class TimeSeries(NamedTuple):
    """`count` series of evenly spaced times, whose three arrays begin at `start` in `stop_times`."""

    start: int
    count: int  # type: ignore[assignment]
    has_first: bool  # otherwise it also runs backwards without end
    is_carried: bool  # whether it bends a rate, so that delays repeat it


def _settable(setting: Setting, lowered: Model) -> list[str]:
    """Return the params that a host may set: all but sparse tables, and what gives a number of stages."""
    model = setting.model
    sparse = Constants(lowered).sparse
    stages = names_in(flow.stay.stages for flow in model.flows if flow.stay and flow.stay.stages)
    replaced = sparse & {override.name for override in setting.overrides}
    fixed = sparse | with_dependencies(lowered, stages | replaced)
    return [q.name for q in model.of_kind("param") if not hidden(q.name) and q.name not in fixed]


def _with_live_formulas(model: Model, settable: list[str], overridden: set[str]) -> Model:
    """Return the model with each param that follows a settable one as a let, which compiled code computes.

    One that an event sets stays a param, and gains a let for its starting value.
    """
    following = followers(model, settable)
    updated = {name for jump in model.jumps for name in jump.updates}
    can_be_given = {*settable, *updated, *overridden, *(name + START for name in overridden)}
    quantities = dict(model.quantities)
    for param in model.of_kind("param"):
        if param.name in following and param.name not in can_be_given:
            quantities[param.name] = replace(param, kind="let")
    quantities = dict(split_followers(replace(model, quantities=quantities), settable).quantities)
    for param in model.of_kind("param"):
        if param.name in updated and quantities[param.name].kind == "let":
            formula = replace(quantities[param.name], name=param.name + _FORMULA)
            quantities |= {formula.name: formula, param.name: replace(param, expr=formula.ref)}
    return replace(model, quantities=quantities)


class PortableProgram:
    """A model's `program` with the routines above, and the defaults and tables that a host needs."""

    def __init__(self, setting: Setting, walks: Sequence[str] = ()) -> None:
        """`walks` names the walks whose levels a host may give among the params."""
        self.checked = setting.model
        lowered = starts_as_params(setting.lowered())
        settable = [*_settable(setting, lowered), *walks]
        self.stops = Stops(Constants(lowered))
        self.model = model = _with_live_formulas(lowered, settable, {o.name for o in setting.overrides})
        self.first_valued = [q for q in model.of_kind("param") if q.name + _FORMULA in model.quantities]
        initial = [Statement(state.name + "#initial", state.indices, state.expr) for state in model.states]
        self.series_of_times: list[TimeSeries] = []
        routines = {
            "first_values": [
                Statement(q.name + "#first_value", q.indices, q.expr) for q in self.first_valued
            ],
            "start": [*initial, Statement("valid#", (), validity(model, settable))],
            "stop_times": self._stop_times(),
            "switches": [
                Statement(f"searched#{at}", ordered(switch.free), switch)
                for at, switch in enumerate(self.stops.searched if not model.clock.discrete else ())
            ],
        }
        self.routines = {name: results for name, results in routines.items() if results}
        holders = {name: self._holders(name) for name in settable}
        live = [holder for names in holders.values() for holder in names]
        self.program = program = Program(model, live, self.routines, self.stops)
        self.params = []
        for name, (value, *pins) in holders.items():
            pin = program.span(pins[0]).start if pins else None
            self.params.append(ParamPlace(name, program.span(value).start, model.size(name), pin))
        self.defaults = program.constants.evaluate(setting.overrides)
        if faults := [fault for _, fault in program.constants.faults(self.defaults)]:
            raise ModelError(faults)
        self.packed = pack(program, self.defaults)
        shown = self.checked.of_kind("compartment") + self.checked.of_kind("output")
        self.series = [quantity.name for quantity in shown if not hidden(quantity.name)]

        # A host's own solver needs the compartments, and only the tallies that affect them.
        compartments = [compartment.name for compartment in model.of_kind("compartment")]
        needed = influences(model, compartments)
        self.host_states = [name for name in model.offsets if name in needed]
        self.needs_past = any(delay.name in needed for delay in model.delays)

    def _holders(self, name: str) -> tuple[str, ...]:
        """Return the quantity that takes a param's value, and then any that marks it as given."""
        return (name + GIVEN, name + PINNED) if name + GIVEN in self.model.quantities else (name,)

    def _stop_times(self) -> list[Statement]:
        """Return the results of `stop_times`, and note where each series of times lies among them."""
        stops = self.stops
        self.named_times = 0
        if self.model.clock.discrete:
            return []
        results = [Statement(f"stop#{at}", ordered(time.free), time) for at, time in enumerate(stops.fixed)]
        self.named_times = self.size(results)
        for at, series in enumerate([*stops.recurring, *stops.quiet]):
            indices = ordered(frozenset().union(*(part.free for part in series)))
            count = math.prod(self.model.extent(indices))
            has_first = isinstance(series, Repeat)
            self.series_of_times.append(
                TimeSeries(self.size(results), count, has_first, at < len(stops.recurring))
            )
            parts = series if has_first else (*series, _FOREVER)
            results += [Statement(f"series#{at}#{k}", indices, part) for k, part in enumerate(parts)]
        return results

    def size(self, results: list[Statement]) -> int:
        """Return how many numbers these results have together."""
        return sum(math.prod(self.model.extent(result.indices)) for result in results)
