"""From the readings of an observation to the arguments of its density."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ..evaluation.evaluate import Evaluator
from ..ir.algebra import call
from ..ir.arrays import Floats
from ..ir.dependencies import names_in, with_dependencies
from ..ir.expr import Call
from ..ir.model import Model, Observation
from ..ir.rewriting import expressions
from ..ir.strata import Dims

INCREMENT = "#increment"


@np.errstate(all="ignore")
def arguments(observation: Observation, dims: Dims, readings: Mapping[str, Floats]) -> list[Floats]:
    """Return each argument as (*strata, case), from each reading as (*its strata, case).

    The last axis is whatever the caller counts: rows, runs or both.
    """
    evaluator = Evaluator(dims, readings)
    values = [evaluator.over(argument, observation.indices) for argument in observation.args]
    return list(np.broadcast_arrays(*values))


def only_readings(model: Model, outputs: Collection[str] = ()) -> Model:
    """Return a checked model without the outputs and lets that no flow, event or observation needs.

    Their integrals would be states of the lowered model, and slow every run. It keeps the named `outputs`.
    """
    exprs = expressions(model, definitions=False)
    exprs += [requirement.condition for requirement in model.requirements]
    exprs += [part for walk in model.walks for part in walk.arguments]
    exprs += [noise.sd for noise in model.noises]
    exprs += [arg for param in model.of_kind("param") if param.prior for arg in param.prior.args]
    changes = [change for scenario in model.scenarios.values() for change, _ in scenario.changes]
    changes += [change for change, _ in model.disease_free]
    exprs += [part for change in changes for part in (change.value, change.guard)]

    roots = {*names_in(exprs), *outputs}
    roots |= {quantity.name for quantity in model.of_kind("param", "compartment", "tally", "flow")}
    roots |= {reading.source for observation in model.observations for reading in observation.readings}
    quantities = model.quantities
    kept = with_dependencies(model, roots)
    return replace(
        model, quantities={name: quantity for name, quantity in quantities.items() if name in kept}
    )


def with_increments(model: Model) -> Model:
    """Return a checked model whose incidence readings come from outputs named `source + INCREMENT`.

    Each is the growth since the last output time. The difference of two running totals would lose a count
    that is small beside them, as in the tail of an epidemic.
    """
    quantities = dict(model.quantities)
    for reading in (one for line in model.observations for one in line.readings if one.kind == "incidence"):
        total = quantities[reading.source]
        # `cumulative` leaves out a warm-up, which `incidence` would count.
        if isinstance(total.expr, Call) and not (total.expr.function == "cumulative" and model.clock.warmed):
            increment = replace(total, name=total.name + INCREMENT, expr=call("incidence", *total.expr.args))
            quantities[increment.name] = increment
    return replace(model, quantities=quantities)
