"""The source of the module that computes a log likelihood and its gradient."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ...dsl.ir.distributions import DENSITIES
from ...dsl.ir.model import Model
from ..program.density import DensityProgram
from . import tableau
from .source import Source, module_source
from .tableau import Row

_STAGE = "k[{} * STATES + i]"


# The classical method of fourth order, with an error estimate of third order from the new state's rates.
# Where daily data keep every step short, it is accurate enough with two stages fewer. A small model would
# gain less from it than it costs to compile.
_CLASSICAL_WEIGHTS = (1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)
_CLASSICAL_NODES = 1 / 2, 1 / 2, 1.0, 1.0
_CLASSICAL_ERROR = 0.0, 0.0, 0.0, 1 / 6, -1 / 6
_LEAST_STATES_FOR_BOTH = 64


def stage_counts(model: Model) -> list[int]:
    """Return the number of stages of each Runge-Kutta method in a model's module, the most accurate first."""
    has_both = model.state_size >= _LEAST_STATES_FOR_BOTH and not model.clock.discrete
    return [len(tableau.WEIGHTS), len(_CLASSICAL_WEIGHTS)][: 1 + has_both]


def _method(
    weights: Sequence[Sequence[float]], nodes: Sequence[float], error: Sequence[float]
) -> dict[str, object]:
    """Return the sums of a Runge-Kutta method, and those of its transpose for the way back."""
    *inner, last = weights
    backwards = []
    for stage, weight in enumerate(last):
        later = Row((0.0, *(row[stage] if stage < len(row) else 0.0 for row in inner)))
        backwards.append(" + ".join(filter(None, [f"{weight!r} * s->weights[i]", later.sum(_STAGE)])))
    return {
        "stages": len(weights),
        "nodes": [0.0, *nodes],
        "forwards": [Row(tuple(row)).sum(_STAGE) for row in weights],
        "error": Row(tuple(error)).sum(_STAGE),
        "backwards": backwards,
    }


def density_source(density: DensityProgram, lanes: int, has_ranges: bool = False) -> Source:
    """Return the source of the module that evaluates a likelihood for so many runs at a time.

    The code for cells that hold a range, such as `<5`, is a quarter of a build, so it needs `has_ranges`.
    """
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
    methods = [
        _method(tableau.WEIGHTS, tableau.NODES, tableau.ERROR),
        _method(_CLASSICAL_WEIGHTS, _CLASSICAL_NODES, _CLASSICAL_ERROR),
    ]
    context = {
        "methods": methods[: len(stage_counts(model))],
        "discrete": model.clock.every if model.clock.discrete else None,
        "observations": observations,
        "has_ranges": has_ranges,
    }
    constants = {
        "WEIGHTS": density.weight_slot(model.states[0].name),
        "WEIGHT_COUNT": density.weight_count,
        "SCRATCH": max([density.weight_count + 1, *scratch]),
    }
    parts = ["density_state", "density_steps", "density_rows", "density_sweeps"]
    return module_source(
        program, density.routines, "density.c.j2", parts, lanes=lanes, constants=constants, context=context
    )
