"""Finds the switches that hold a state at their threshold, as `10 * (V < 800)` holds V at 800.

A run solves each as a steep ramp (`dsl/lowering/switches.py`), and so do the analyses.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import add
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Flow, Model, Quantity
from ...dsl.lowering.switches import smooth_switches
from .constant_folding import with_constant_lets
from .vector_field import VectorField


def with_ramps(model: Model) -> Model:
    """Return the model with a ramp for every comparison of a state in a rate.

    A run needs one only where the flow itself moves that state. A steady state may lie on any of them.
    """
    rates = add(*(flow.rate for flow in model.flows))
    probes = [
        Flow(None, state.ref, state.indices, rates, state.span) for state in model.of_kind("compartment")
    ]
    probed = replace(model, flows=(*model.flows, *probes))
    ramped = smooth_switches(probed)
    return model if ramped is probed else replace(ramped, flows=ramped.flows[: len(model.flows)])


def switches_of(ramped: Model) -> list[Quantity]:
    """Return the lets of a model with ramps that give the share of the time that each switch is on."""
    return [let for let in ramped.of_kind("let") if let.name.startswith("switch#")]


def holding(ramped: Model, values: Evaluator, t: float | Floats, y: Floats) -> list[Quantity]:
    """Return the switches that are at their threshold in `y`, or turn along it if it is (state, time)."""
    switches = switches_of(ramped)
    if not switches:
        return []
    values = with_constant_lets(ramped, values)
    field = VectorField(ramped, values, [Flow(None, None, s.indices, s.ref, s.span) for s in switches], [])
    shares = field.at(values, t, y).amounts()
    partly = (shares.max(axis=1) > 0) & (shares.min(axis=1) < 1)
    return [switches[number] for number in np.unique(field.flow_numbers[partly])]
