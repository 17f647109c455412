"""Hands a part of a model to a solver, for the analyses that must integrate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import definitions, followers, varying, with_dependencies
from ...dsl.ir.expr import ZERO, Ref, ref
from ...dsl.ir.model import Change, Clock, Event, Flow, Model, Quantity, Table
from ...dsl.setting import Setting

# Given a model and rising times, its state vector at each: (time, state).
Solver = Callable[[Model, Floats], Floats]
_TABLE = "#value"


def subsystem(
    model: Model,
    values: Evaluator,
    flows: Sequence[Flow],
    start: Floats,
    clock: Clock,
    events: Sequence[Event] = (),
) -> Model:
    """Return a model of these flows and events alone, with its start and its params' values built in."""
    read = {name for flow in flows for name in flow.rate.names}
    changed = set()
    for event in events:
        action = event.action
        parts = [event.trigger, event.until or ZERO, event.every or ZERO, event.lag or ZERO]
        parts += [action.target, action.value, action.guard] if isinstance(action, Change) else [action.rate]
        read.update(*(part.names for part in parts))
        changed.add(action.target.name if isinstance(action, Change) else "t")
    following = {name for name in followers(model, changed) if name not in changed}
    computed = varying(model) | following

    tables = dict(model.tables)

    def tabulated(quantity: Quantity, numbers: Floats) -> Quantity:
        tables[quantity.name + _TABLE] = Table(model.dims_of(quantity.name), numbers)
        table: Ref = ref(quantity.name + _TABLE, quantity.indices)
        return replace(quantity, expr=table, prior=None)

    quantities = {
        state.name: tabulated(state, start[model.offsets[state.name]].reshape(*model.shape(state.name), 1))
        for state in model.states
    }
    lets = definitions(model, read, lambda name: name not in computed)
    read.update(*(model.quantities[name].expr.names for name in lets))
    for name, quantity in model.quantities.items():
        if name in lets:
            quantities[name] = replace(quantity, kind="let", prior=None)
        elif name in read and not quantity.is_state:
            quantities[name] = tabulated(replace(quantity, kind="param"), values.values[name])  # type: ignore[arg-type]
    return Model(model.name, "", clock, model.dims, quantities, tables, tuple(flows), tuple(events))


def with_values_built_in(setting: Setting) -> Model:
    """Return a setting's checked model, in which each value that was set is a table."""
    model = setting.model
    names = {override.name for override in setting.overrides} & set(model.quantities)
    values = (
        Constants(model)
        .evaluate(setting.overrides, with_dependencies(model, {*names, *model.offsets}), starts=True)
        .values
    )
    quantities = dict(model.quantities)
    tables = dict(model.tables)
    for name in names:
        tables[name + _TABLE] = Table(model.dims_of(name), values[name])
        quantities[name] = replace(
            quantities[name], expr=ref(name + _TABLE, quantities[name].indices), prior=None
        )
    return replace(model, quantities=quantities, tables=tables)
