"""The source of a stochastic model's module, which is the stepper's with other ways to advance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import ZERO, Call, Expr, Ref
from ...dsl.ir.functions import COMPARISONS
from ...dsl.ir.model import Model
from ...dsl.lowering.stages import STAGES
from ..program.program import Program
from ..program.stochastic_scheme import Scheme
from .source import WORK_BETWEEN_CHECKS, Source, module_source
from .stepper import engine_constants, stepper_context

_FEW_CHANNELS = 16  # up to so many, the code for each is written out, without loops or branches
# What each replicate reports. Channels and states count from 1, so that 0 is none.
NOTES = (
    "leaped",
    "uninfected",  # people at the start
    "cases",
    "infected",  # people at the end
    "bad_channel",
    "bad_state",
    "bad_value",
    "short_channel",  # the first that found too few people
    "short_time",
    "spiked",  # a rate passed the bound that thinning took for it
)


def stochastic_source(scheme: Scheme, program: Program, filtering: Mapping[str, Any] | None = None) -> Source:
    """Return the source of a stochastic module. Given the context of a filter's templates, it filters."""
    model = scheme.model
    context = {
        **stepper_context(program, 1),
        **_channel_context(scheme),
        **_tally_context(scheme),
        **(filtering or {}),
        "filtering": filtering is not None,
        "stochastic": True,
        "notes": NOTES,
        "noisy": bool(model.noises),
        "continuous_compartments": bool(model.continuous),
        "moves": {number: move.per_person is not None for number, move in scheme.moves.items()},
        "staged": [
            (model.offsets[q.name].start, model.offsets[q.name].stop, model.shape(q.name)[-1])
            for q in model.of_kind("compartment")
            if q.name.endswith(STAGES)
        ],
    }
    constants = {
        **engine_constants(program),
        "SIDES": scheme.cells(scheme.sides.values()),
        "DENSE_CHANNELS": scheme.cells(scheme.dense),
        "WORK_BETWEEN_CHECKS": 10 * WORK_BETWEEN_CHECKS,  # as a unit of its work is cheaper
        "NOISES": sum(model.size(noise.name) for noise in model.noises),
        "FIRST_NOISE": model.offsets[model.noises[0].name].start if model.noises else 0,
        "FLOWS": len(scheme.flows),
        "TALLIES": sum(map(model.size, scheme.drifts)),
        "REACTIONS": scheme.cells(reaction.event for reaction in scheme.reactions),
        "CHANGEABLE": sum(map(model.size, scheme.changeable)),
        "COMPARTMENT_PARTS": len(model.of_kind("compartment")),
    }
    routines = ["rhs", "observe", *scheme.routines]
    parts = _parts(scheme, context)
    return module_source(program, routines, "stepper.c.j2", parts, constants=constants, context=context)


def _channel_context(scheme: Scheme) -> dict[str, Any]:
    """Return what the templates need to know about the model's channels."""
    channels = scheme.cells(scheme.dense)
    written_out = []  # the places of all channels, if they are few
    if channels <= _FEW_CHANNELS and not (scheme.sparse or scheme.reactions):
        grid = Evaluator(scheme.model.dims, {}).grid
        written_out = [
            row for flow in scheme.flows for row in scheme.places(flow, grid(flow.indices)).T.tolist()
        ]
    return {
        "few_channels": written_out,
        "reactions": bool(scheme.reactions),
        "sparse": bool(scheme.sparse),
        "in_total": any(flow.source and flow.per_person is None for flow in scheme.flows),
    }


def _tally_context(scheme: Scheme) -> dict[str, Any]:
    """Return which tallies and rates change between events, as that decides how much work an event takes."""
    model = scheme.model
    drifting = {name for name, drift in scheme.drifts.items() if drift is not ZERO}
    continuous = _continuity_test(model, drifting)
    rates = [flow.rate for flow in scheme.flows]
    drifts = list(scheme.drifts.values())
    conditions = [jump.trigger for jump in model.jumps if jump.kind == "when"]
    on_drift = followers(model, drifting)
    on_clock = followers(model, ["t", *drifting])
    return {
        "counts": "counted" in scheme.routines,
        "drifts": bool(drifting),
        "coupled_drifts": any(on_drift & drift.names for drift in drifts),
        "reads_drift": any(on_drift & expr.names for expr in [*rates, *conditions]),
        "continuous_rates": any(map(continuous, rates)),
        "continuous_drifts": any(map(continuous, drifts)),
        "timed_conditions": any(on_clock & condition.names for condition in conditions),
    }


def _parts(scheme: Scheme, context: Mapping[str, Any]) -> list[str]:
    """Return the names of the templates that the module needs, in order."""
    model = scheme.model
    filtering = context["filtering"]
    parts = {
        "block": True,
        "reporting": True,
        "stochastic": True,
        "stochastic_reactions": bool(scheme.reactions),
        "stochastic_moves": True,
        "stochastic_rates": True,
        "stochastic_tallies": True,
        "stochastic_events": bool(model.jumps),
        "record": True,
        "events": bool(model.jumps),
        "conditions": context["conditions"],
        "stochastic_discrete": model.clock.discrete,
        "stochastic_exact": not model.clock.discrete,
        "stochastic_tau_leaping": not model.clock.discrete,
        "solve": True,
        "stochastic_resuming": True,
        "stochastic_replicate": not filtering,
        "stochastic_particles": filtering,
        "stochastic_lockstep": filtering and context["lockstep"],
        "stochastic_filter": filtering,
        "stochastic_state": True,
    }
    return [name for name, wanted in parts.items() if wanted]


def _continuity_test(model: Model, drifting: Collection[str]) -> Callable[[Expr], bool]:
    """Return a test of whether a value can change while nobody moves, other than at a solver's stops."""
    on_state = followers(model, [state.name for state in model.states])
    on_clock = followers(model, ["t", *drifting])

    @functools.cache
    def changes(node: Expr) -> bool:
        if on_clock.isdisjoint(node.names):
            return False
        if isinstance(node, Ref):
            return node.name == "t" or node.name in drifting or changes(model.quantities[node.name].expr)
        if isinstance(node, Call) and node.function in (*COMPARISONS, "floor", "ceil"):
            return not on_state.isdisjoint(node.names)
        return any(map(changes, node.children))

    return changes
