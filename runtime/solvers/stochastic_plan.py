"""A model made ready for stochastic runs."""

from __future__ import annotations

import os
from functools import cached_property
from types import ModuleType

import numpy as np

from ...analysis.numeric.infection import find_infection
from ...codegen.build import cache, toolchain
from ...codegen.c.source import Source
from ...codegen.c.stochastic import stochastic_source
from ...codegen.program.stochastic_scheme import Scheme
from ...dsl.counts import not_people
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import dense
from ...dsl.lowering.stages import STAGES, START
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic, ModelError, RunError
from .plan import Plan
from .stochastic_tables import Infection, Tables, ends, tables


class StochasticPlan(Plan):
    """The plan of a model in whole people, with the tables of its channels."""

    def __init__(self, setting: Setting, scheme: Scheme | None = None) -> None:
        self.scheme = scheme or Scheme(setting)
        self._setting = setting
        super().__init__(setting.model, self.scheme.model, self.scheme.routines)

    @cached_property
    def lanes(self) -> int:
        return 1

    @cached_property
    def infection(self) -> Infection:
        """The infected compartments and the flows that make cases. Both are empty if there are none."""
        starts = {name: float(dense(self.defaults.values[name]).sum()) for name in self.model.offsets}
        try:
            inferred = find_infection(self._setting.lowered(steady=True), starts)
        except ModelError:
            return Infection((), ())
        return Infection(inferred.infected, {ends(flow) for flow in inferred.infections})

    def source(self) -> Source:
        return stochastic_source(self.scheme, self.program)

    @cached_property
    def compiled(self) -> ModuleType:
        if os.environ.get("EPIGEN_BACKEND") == "numpy":
            raise RunError("stochastic runs need compiled code", hint="unset EPIGEN_BACKEND", code="compiler")
        if toolchain.compiler() is None:
            hint = "install gcc or clang, or epigen's compiler extra"
            raise RunError("stochastic runs need a C compiler", hint=hint, code="compiler")
        return cache.load(self.source())

    def tables(self, evaluator: Evaluator) -> Tables:
        """Return the tables of the channels. Only those of sparse flows depend on the params."""

        def make() -> Tables:
            return tables(self.scheme, self.program, evaluator, self.infection)

        return make() if self.scheme.sparse else self.remembered("tables", make)

    def check_starts(self, evaluator: Evaluator) -> list[Diagnostic]:
        """Refuse a start in shares of 1, and warn of a compartment that most runs would start without."""
        compartments = [
            q for q in self.checked.of_kind("compartment") if q.name not in self.checked.continuous
        ]
        values = [evaluator.values.get(q.name + START, evaluator.values.get(q.name)) for q in compartments]
        starts = [dense(v).reshape(-1, dense(v).shape[-1]) for v in values if v is not None]
        largest = np.zeros(1)
        fractional = np.zeros(1, dtype=bool)
        for start in starts:
            largest = np.maximum(largest, start.max(axis=0))
            fractional = fractional | ((start > 0) & (start < 1 - 1e-9)).any(axis=0)
        if (fractional & (largest <= 1 + 1e-9)).any():
            hint = "give the initial conditions in people, and divide the force of infection by their number"
            message = "this model starts from shares of 1, and a stochastic run needs whole people"
            raise ModelError(message, compartments[0].span, hint, code="unsupported")
        warnings = []
        for compartment, start in zip(compartments, starts, strict=True):
            totals = start.sum(axis=0)
            for total in totals[(totals > 0) & (totals < 0.5)][:1]:
                message = f"{compartment.name} starts with {total:.3g} people, so most runs start with none"
                hint = "initial conditions are rounded up or down at random"
                warnings.append(Diagnostic(message, compartment.span, hint, "warning", code="small-numbers"))
        return [*warnings, *not_people(self.checked, self.defaults.values)]

    def state_name(self, position: int) -> str:
        """Return the modeler's name for a position in the state, without its Erlang stage."""
        state, at = self.model.state_at(position)
        if state.name.endswith(STAGES):
            stages = self.model.shape(state.name)[-1]
            return self.checked.element_name(state.name.removesuffix(STAGES), at // stages)
        return self.model.element_name(state.name, at)
