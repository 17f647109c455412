"""A model made ready to run: its program, its compiled modules, and the arrays for given params."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...codegen.build import cache
from ...codegen.build.processor import vector_lanes
from ...codegen.build.toolchain import BuildError
from ...codegen.c.arguments import Settings
from ...codegen.c.source import Source, kernel_source
from ...codegen.c.stepper import stepper_source
from ...codegen.numpy.kernel import NumpyKernel
from ...codegen.program.kernel import Kernel
from ...codegen.program.packing import Packed, pack
from ...codegen.program.program import Program
from ...codegen.program.statements import Statement
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints, Sparse, dense
from ...dsl.ir.model import Model, hidden
from ...dsl.layers import Params
from ...dsl.sensitivities import companion
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic, EpigenError, warn

_WIDE_CELLS = 100_000  # past so many states and params, several runs side by side no longer fit in cache
_WIDEST_CELLS = 768  # and past so many, eight runs overflow the innermost cache and are slower than four
_noticed: set[str] = set()
_Value = TypeVar("_Value")


class Inputs(NamedTuple):
    """All that a solver reads, for one run or a batch of them."""

    evaluator: Evaluator
    packed: Packed
    stops: Floats
    faults: list[tuple[Floats, Diagnostic]]  # which runs have params that cannot be run, and why
    warnings: list[Diagnostic]


class Plan:
    """A model's program with its compiled modules. It holds nothing of one run, so threads can share it."""

    def __init__(
        self,
        model: Model,
        lowered: Model,
        more: dict[str, list[Statement]] | None = None,
        live: Iterable[str] = (),
    ) -> None:
        """Plan a model's `lowered` form. `more` and `live` are those of `Program`."""
        self.checked = model
        self.program = Program(lowered, live, more)
        self.model = self.program.model
        shown = model.of_kind("compartment") + model.of_kind("output")
        self.series = [quantity.name for quantity in shown if not hidden(quantity.name)]
        self._memo: dict[Hashable, Any] = {}
        self.last_settings: tuple[Hashable, Settings | None] = None, None  # and what they were for
        self._last_defaults: tuple[float, Inputs | None] = 0.0, None  # and for which end
        self._modules: dict[Hashable, tuple[ModuleType, Source] | None] = {}
        self._building = threading.Lock()

    def remembered(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return what `make` gives, worked out only once for this plan, as small runs take microseconds."""
        if key not in self._memo:
            self._memo.setdefault(key, make())
        value: _Value = self._memo[key]
        return value

    def module(self, key: Hashable, source: Callable[[], Source]) -> tuple[ModuleType, Source] | None:
        """Return a compiled module and its source, or None, after one notice, where none can be built."""
        if key not in self._modules:
            with self._building:
                if key not in self._modules:
                    self._modules[key] = _compiled(source)
        return self._modules[key]

    def stepper(self, lanes: int = 1) -> ModuleType | None:
        """Return the compiled explicit stepper for so many runs at a time, or None without a compiler."""
        built = self._modules.get(lanes) or self.module(lanes, lambda: stepper_source(self.program, lanes))
        return built[0] if built else None

    def stiff_stepper(self, lanes: int, constants: Evaluator) -> ModuleType | None:
        """Return the stiff stepper for these constants' sparse tables, or None if it cannot be had."""
        from ...codegen.program.elimination import plan_elimination  # few models need it

        tables = (value for value in constants.values.values() if isinstance(value, Sparse))
        entries = tuple(table.keys.tobytes() for table in tables)
        elimination = self.remembered(
            ("elimination", entries), lambda: plan_elimination(self.model, constants)
        )
        if elimination is None:
            return None
        built = self.module(
            ("stiff", lanes, entries),
            lambda: stepper_source(self.program, lanes, elimination),
        )
        return built[0] if built else None

    def kernel(self, p: Floats, index: Ints) -> Kernel:
        """Return the routines of one run, for scipy's solvers. They keep `p`, and events change it."""
        built = self.module("kernel", lambda: kernel_source(self.program))
        if built is None:
            return NumpyKernel(self.program, p, index)
        module, source = built
        kernel: Kernel = module.Kernel(p, index, np.zeros(source.work_size), np.empty(self.model.state_size))
        return kernel

    @cached_property
    def lanes(self) -> int:
        """The number of an ensemble's runs that advance together in one vector."""
        cells = 14 * self.model.state_size + self.program.sizes["p"]
        if cells > _WIDE_CELLS:
            return 1
        return vector_lanes() if cells <= _WIDEST_CELLS else min(vector_lanes(), 4)

    @cached_property
    def needs_each_step(self) -> bool:
        """Whether a solver must look at each step: to keep a past, or to test a condition."""
        return bool(self.model.delays) or self.program.has_conditions

    @cached_property
    def defaults(self) -> Evaluator:
        return self.program.constants.evaluate(())

    def inputs(self, overrides: Sequence[Override], end: float) -> Inputs:
        """Return all that a solver needs to run with these overrides until `end`."""
        unsettled: list[tuple[Floats, Diagnostic]] = []
        if self.model.settled:
            overrides, unsettled = self._from_equilibrium(overrides)
        constants = self.program.constants
        evaluator = constants.evaluate(overrides, base=self.defaults)
        names = [override.name for override in overrides]
        if names and len(set(names)) == len(names) and self.plain_params.keys() >= set(names):
            return self._plain_inputs(evaluator, names, end)
        return Inputs(
            evaluator=evaluator,
            packed=pack(self.program, evaluator),
            stops=np.ascontiguousarray(self.program.stops.times(evaluator, end), dtype=float),
            faults=list(constants.faults(evaluator)) or unsettled,
            warnings=self._warnings(evaluator, end),
        )

    def _from_equilibrium(
        self, overrides: Sequence[Override]
    ) -> tuple[Sequence[Override], list[tuple[Floats, Diagnostic]]]:
        """Return the overrides with the sizes of `init equilibrium` added, and the runs that have none."""
        from .equilibrium import Equilibria  # few models need it

        def make() -> Equilibria:
            return Equilibria(self.checked, overrides, lambda lowered: Plan(self.checked, lowered))

        return self.remembered("equilibria", make).start(overrides)

    def _plain_inputs(self, evaluator: Evaluator, names: list[str], end: float) -> Inputs:
        """Return the inputs where only plain params are set, by changing their places in the defaults."""
        known_end, usual = self._last_defaults
        if usual is None or known_end != end:
            usual = self.inputs((), end)
            self._last_defaults = end, usual
        slots = np.array([self.plain_params[name] for name in names], dtype=np.int64)
        values = np.column_stack(np.broadcast_arrays(*(dense(evaluator.values[name]) for name in names)))
        packed = usual.packed._replace(p=usual.packed.p.copy())
        packed.p[slots] = values[0]
        if len(values) > 1:
            packed = packed._replace(slots=slots, values=values)
        return usual._replace(evaluator=evaluator, packed=packed)

    def _warnings(self, evaluator: Evaluator, end: float) -> list[Diagnostic]:
        """Return warnings for events outside the run, and for series that do not cover it."""
        clock = self.model.clock
        messages = {}
        for jump in self.model.jumps:
            if jump.kind == "at" and self.program.constants.live.isdisjoint(jump.trigger.names):
                with np.errstate(all="ignore"):
                    times = evaluator.over(jump.trigger)
                missed = times[~((times >= clock.start - 1e-9) & (times <= end + 1e-9))]
                if len(missed):
                    when = clock.show(missed[0])
                    messages[jump.span] = f"this event, at {when}, is outside the run and does not happen"
        hint = f"the run is from {clock.show(clock.start)} to {clock.show(end)}"
        warnings = {
            span: Diagnostic(message, span, hint, "warning", code="outside-run")
            for span, message in messages.items()
        }
        for first, last, span in self.model.coverage:
            if first > self.checked.clock.start or last < end:
                covered = f"{clock.show(first)} to {clock.show(last)}"
                message = f"this series covers only {covered}, and is flat outside that"
                warnings[span] = Diagnostic(message, span, hint, "warning", code="data-span")
        return list(warnings.values())

    @cached_property
    def plain_params(self) -> dict[str, int]:
        """Where in p each plain param lies: a single number on which nothing known beforehand depends."""
        model = self.model
        program = self.program
        if model.settled:
            return {}  # the start follows every param
        led = set(program.stops.names)
        led.update(
            *(model.quantities[name].expr.names for name in [*program.constants.order, *model.offsets])
        )
        led.update(*(requirement.condition.names for requirement in model.requirements))
        led.update(*(flow.stay.stages.names for flow in self.checked.flows if flow.stay and flow.stay.stages))
        single = [quantity.name for quantity in model.of_kind("param") if not quantity.indices]
        params = [name for name in single if not hidden(name.removeprefix(companion("")))]
        return {
            name: program.slots[name].offset for name in params if name in program.slots and name not in led
        }


def _compiled(source: Callable[[], Source]) -> tuple[ModuleType, Source] | None:
    """Return the loaded module with its source, or None where NumPy must run in its place."""
    backend = os.environ.get("EPIGEN_BACKEND", "")
    if backend not in ("", "numpy", "cython"):
        raise EpigenError(f"EPIGEN_BACKEND is '{backend}'", hint="set it to numpy or cython, or not at all")
    if backend == "numpy":
        return None
    try:
        text = source()
        return cache.load(text), text
    except BuildError as error:
        if backend == "cython":
            raise
        reason = error.diagnostics[0].message
        if reason not in _noticed:
            _noticed.add(reason)
            message = f"{reason}, so the slower NumPy back end runs instead"
            warn(message, hint=error.diagnostics[0].hint, code="compiler")
        return None


class Plans:
    """The plans of one model: one for each scenario and number of Erlang stages."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._plans: dict[object, Plan] = {}
        self.usual: dict[Hashable, Any] = {}  # single runs with every param at its default, made ready

    def __reduce__(self) -> tuple[Any, ...]:
        return Plans, (self.model,)

    def plan(self, setting: Setting) -> Plan:
        key = setting.scenario, *setting.stages().values()
        return self._plans.get(key) or self._plans.setdefault(key, Plan(setting.model, setting.lowered()))

    def choose(self, scenario: str | None, params: Params) -> tuple[Plan, Setting]:
        """Return the plan and the setting for a scenario and params."""
        setting = Setting.of(self.model, scenario, params)
        return self.plan(setting), setting
