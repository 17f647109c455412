"""Brings a scenario and set values into filtered states, which hold the params that events have changed."""

from __future__ import annotations

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import GIVEN, PINNED, selected_positions
from ...dsl.ir.arrays import Floats, dense
from ...dsl.setting import Setting
from ...grammar.errors import warn
from ..solvers.stochastic_checkpoints import Checkpoint


def _initial(setting: Setting, name: str, runs: int) -> Floats:
    """Return a param's value before any event, as (run, element)."""
    values = dense(Constants(setting.model).evaluate(setting.overrides, [name]).values[name])
    return np.broadcast_to(values.reshape(-1, values.shape[-1]).T, (runs, setting.model.size(name)))


def _replaced(setting: Setting, name: str) -> np.ndarray:
    """Return, for each element of a param, whether it is set outright and not derived from its estimate."""
    replaced = np.full(setting.model.size(name), setting.holder(name) is None)
    for override in setting.given:
        if override.name == name:
            replaced[list(selected_positions(setting.model, name, override.selection))] = True
    return replaced


@np.errstate(all="ignore")
def with_changes(checkpoint: Checkpoint, filtered: Setting, wanted: Setting) -> Checkpoint:
    """Return the states of runs under the setting `filtered`, from which runs under `wanted` go on.

    A param that an event sets is part of the state. If `wanted` gives it a value outright, it has that value
    from here on. If `wanted` only scales its initial value, its present value is scaled by the same factor.
    """
    model = wanted.model
    for name in {override.name for override in wanted.given} & set(model.offsets):
        message = f"the runs go on from the filtered states, so setting the start of {name} has no effect"
        warn(message, hint="to add people later, write an event", code="overridden")
    states = np.array(checkpoint.states, dtype=float)
    positions = {name: at for at, name in enumerate(checkpoint.names)}
    for param in model.of_kind("param"):
        name = param.name
        stored_as = name + GIVEN if f"{name}{GIVEN}:0" in positions else name
        if f"{stored_as}:0" not in positions or name not in filtered.model.quantities:
            continue
        elements = range(model.size(name))
        columns = [positions[f"{stored_as}:{at}"] for at in elements]
        before, after = _initial(filtered, name, len(states)), _initial(wanted, name, len(states))
        now = states[:, columns]
        scaled = np.where(before == 0, now + after, now * (after / before))
        replaced = _replaced(wanted, name) & ((before != after) | ~_replaced(filtered, name))
        states[:, columns] = np.where(replaced, after, scaled)
        if stored_as != name:
            pinned = [positions[f"{name}{PINNED}:{at}"] for at in elements]
            states[:, pinned] = np.where(replaced, 1, states[:, pinned])
    return checkpoint._replace(states=states)
