"""Writes out the sugar, so that analysis and code generation see only states, lets, flows and jumps.

Each pass takes a model and gives another. May import `tables`, `ir` and `evaluation`.
"""

from __future__ import annotations

from collections.abc import Mapping

from ..ir.expr import Ref
from ..ir.model import Model
from .continuous import continuous_as_tallies, separate_continuous
from .distributed import lower_distributed_delays
from .events import lower_events
from .integrals import lower_integrals
from .noise import noises_as_states
from .overflow import prevent_overflow
from .scenarios import apply_scenario
from .schedules import lower_late_triggers
from .snapshots import lower_output_delays, windows_as_differences
from .stages import lower_stages, stage_counts
from .starts import lower_warmup, mark_equilibrium
from .stays import guard_shares, lower_stays
from .switches import smooth_switches
from .windows import lower_windows, track_fixed_stays

__all__ = [
    "apply_scenario",
    "lower",
    "lower_before_events",
    "lower_rates",
    "prevent_overflow",
    "stage_counts",
]


def lower(model: Model, stages: Mapping[str, int], *, steady: bool = False, numerical: bool = True) -> Model:
    """Return the model with its stays, delays, integrals and events written out.

    `stages` is from `stage_counts`. Unless the result is `numerical`, switches stay as they are written.

    The steady form is for R0 and equilibria. It has no events, a delayed value is the present one, and a
    fixed stay is the exponential stay with the same mean and the same chance of each way out.
    """
    if steady:
        model = lower_stages(lower_stays(model, steady=True), stages)
        return lower_integrals(model, steady=True)[0]
    model, holders = lower_rates(model, stages, numerical=numerical)
    return lower_events(lower_late_triggers(mark_equilibrium(model)), holders)


def lower_rates(
    model: Model, stages: Mapping[str, int], *, numerical: bool = True
) -> tuple[Model, dict[str, Ref]]:
    """Lower all but the events. Also return the place that each tally of a fixed stay's entrants counts."""
    with_stays = guard_shares(lower_warmup(model))
    model = lower_stays(with_stays, steady=False)
    model, counters = track_fixed_stays(model, with_stays)
    model = lower_stages(model, stages)
    model = lower_distributed_delays(model)
    model = lower_windows(model)
    model, histories = lower_integrals(model, steady=False)
    if numerical and not model.clock.discrete:
        model = smooth_switches(model)
    return model, histories | counters


def lower_before_events(model: Model, stages: Mapping[str, int]) -> Model:
    """Lower a model for stochastic runs, which keep no history. The caller lowers the events."""
    model = guard_shares(lower_warmup(separate_continuous(model)))
    model = lower_stays(model, steady=False)
    model = lower_stages(model, stages)
    model = lower_distributed_delays(model)
    model = windows_as_differences(model)
    model, _ = lower_integrals(model, steady=False)
    model = lower_output_delays(model)
    model = lower_late_triggers(mark_equilibrium(model))
    return noises_as_states(continuous_as_tallies(model))
