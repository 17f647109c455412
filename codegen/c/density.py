"""The source of the module that computes a log likelihood and its gradient."""

from __future__ import annotations

import math

from ...dsl.ir.distributions import DENSITIES
from ..program.density import DensityProgram
from . import tableau
from .source import Source, module_source
from .tableau import Row

_STAGE = "k[{} * STATES + i]"


def _stages() -> dict[str, object]:
    """Return the sums of the Runge-Kutta method, and those of its transpose for the way back."""
    *inner, last = tableau.WEIGHTS
    backwards = []
    for stage, weight in enumerate(last):
        later = Row((0.0, *(row[stage] if stage < len(row) else 0.0 for row in inner)))
        backwards.append(" + ".join(filter(None, [f"{weight!r} * s->weights[i]", later.sum(_STAGE)])))
    return {
        "nodes": [0.0, *tableau.NODES],
        "forwards": [Row(weights).sum(_STAGE) for weights in tableau.WEIGHTS],
        "error": Row(tableau.ERROR).sum(_STAGE),
        "backwards": backwards,
    }


def density_source(density: DensityProgram, lanes: int) -> Source:
    """Return the source of the module that evaluates a likelihood for so many runs at a time."""
    program = density.program
    model = program.model
    observations = [
        {
            "family": list(DENSITIES).index(observation.density),
            "arity": len(observation.args),
            "strata": math.prod(model.extent(observation.indices)),
            "weights": density.argument_weights(observation),
            "readings": sum(model.size(reading.name) for reading in observation.readings),
        }
        for observation in model.observations
    ]
    scratch = [
        max(observation["arity"] * observation["strata"], observation["readings"])
        for observation in observations
    ]
    context = {
        **_stages(),
        "discrete": model.clock.every if model.clock.discrete else None,
        "observations": observations,
    }
    constants = {
        "WEIGHTS": density.weight_slot(model.states[0].name),
        "WEIGHT_COUNT": density.weight_count,
        "SCRATCH": max(density.weight_count + 1, *scratch),
        "STEP_SIZE": 2 + model.state_size * (1 if model.clock.discrete else 6),
    }
    parts = ["density_state", "density_steps", "density_rows", "density_sweeps"]
    return module_source(
        program, density.routines, "density.c.j2", parts, lanes=lanes, constants=constants, context=context
    )
