"""A stochastic model with what its particle filter adds: walks as states, and the observations' routines.

`arguments_N` gives the arguments of observation N's density, each for all strata. `totals` gives the running
totals that incidences are differences of, and `walk_scales` each walk's sd, momentum and decay.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from ...codegen.c.source import Source
from ...codegen.c.stochastic import stochastic_source
from ...codegen.program.stochastic_scheme import Scheme
from ...dsl.ir.algebra import bottom_up, element, replacing, subtract
from ...dsl.ir.expr import ZERO, Expr, Reduce, Ref, ref
from ...dsl.ir.model import Flow, Model, Observation, Quantity
from ...dsl.ir.rewriting import map_expressions
from ...dsl.ir.walks import NOW
from ...dsl.setting import Setting
from ...grammar.errors import ModelError
from ...runtime.solvers.stochastic_plan import StochasticPlan
from ...runtime.solvers.stochastic_tables import Infection
from . import layout

LAST_STEP = "#last_step"  # after the name of a walk
GIVEN = "#given"  # after the name of a reading: a column's value, or the total that an incidence counts from


def _walks_as_states(model: Model) -> Model:
    """Return the model with each walk's level and last step as states, which a particle carries."""
    names = {walk.name for walk in model.walks}

    def present_level(node: Expr) -> Expr:
        """Return a walk's present level in place of the look-up in its table of levels."""
        if isinstance(node, Reduce) and isinstance(node.body, Ref) and node.body.name in names:
            return Ref(node.body.name + NOW, node.body.subs[:-1])
        return node

    model = map_expressions(model, bottom_up(present_level))
    quantities = dict(model.quantities)
    flows = list(model.flows)
    for walk in model.walks:
        for name in (walk.name + NOW, walk.name + LAST_STEP):
            quantities[name] = Quantity("tally", name, walk.indices, ZERO, walk.span)
            flows.append(Flow(None, ref(name, walk.indices), walk.indices, ZERO, walk.span))
    return replace(model, quantities=quantities, flows=tuple(flows))


def _add_arguments(scheme: Scheme, number: int, observation: Observation) -> None:
    """Add to the scheme the routines that compute one observation's arguments for a particle."""
    meanings: dict[str, Expr] = {}
    for reading in observation.readings:
        source = ref(reading.source, reading.indices)
        given = ref(reading.name + GIVEN, reading.indices)
        if reading.kind == "value":
            meanings[reading.name] = source
            continue
        scheme.add_input(given, reading.indices)
        # A let of its own keeps a difference of whole numbers exact within a longer sum.
        meaning = subtract(source, given) if reading.kind == "incidence" else given
        meanings[reading.name] = scheme.result(meaning, reading.indices, observation.span).expr
    indices = {reading.name: reading.indices for reading in observation.readings}
    written_out = replacing(lambda use: element(indices[use.name], meanings[use.name], use.subs))
    scheme.routines[f"arguments_{number}"] = [
        scheme.result(written_out(arg), observation.indices, observation.span) for arg in observation.args
    ]


class FilterPlan(StochasticPlan):
    def __init__(self, setting: Setting) -> None:
        model = setting.model
        scheme = Scheme(replace(setting, model=_walks_as_states(model)))
        self.totals = {
            reading.source: scheme.result(
                ref(reading.source, reading.indices), reading.indices, observation.span
            )
            for observation in model.observations
            for reading in observation.readings
            if reading.kind == "incidence"
        }
        self.scales = {
            walk.name: [scheme.result(scale, walk.indices, walk.span) for scale in walk.arguments]
            for walk in model.walks
        }
        routines = {
            "totals": list(self.totals.values()),
            "walk_scales": [scale for pair in self.scales.values() for scale in pair],
        }
        scheme.routines |= {name: results for name, results in routines.items() if results}
        for number, observation in enumerate(model.observations):
            _add_arguments(scheme, number, observation)
        super().__init__(setting, scheme)
        for walk in model.walks:
            if walk.name in self.program.given:
                raise ModelError(
                    "a particle filter cannot follow this use of a walk", walk.span, code="unsupported"
                )

    @cached_property
    def infection(self) -> Infection:
        """Tau-leaping takes more care while few are infected, and nothing else asks."""
        return Infection((), ()) if self.model.clock.discrete else super().infection

    def source(self) -> Source:
        """Return the source of the compiled particle filter."""
        scheme = self.scheme
        context = {
            "group": layout.GROUP,
            "records": {record.__name__: record._fields for record in layout.RECORDS},
            "arrays": layout.ARRAY_TYPES,
            "sizes": [name for name in layout.Arrays._fields if name not in layout.ARRAY_TYPES],
            "observation_count": len(self.checked.observations),
            "totals": bool(self.totals),
            "walks": bool(self.scales),
            "result_size": max(map(scheme.cells, scheme.routines.values())),
            "lockstep": self.model.clock.discrete and not (self.model.jumps or scheme.reactions),
        }
        return stochastic_source(scheme, self.program, context)
