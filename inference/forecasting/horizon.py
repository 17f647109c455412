"""The options of a forecast, and how far `--days` reaches in a model's own time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...dsl.ir.model import Clock
from ...grammar.errors import ModelError, warn

_YEARS = (1300, 2200)  # a model that starts and ends between these probably counts in years
_MOST_SPANS = 5  # and one that is forecast for more than so many times its own span, hardly in days


@dataclass(frozen=True)
class ForecastOptions:
    """The arguments of `Model.forecast` that a fit and a posterior share."""

    params: Mapping[str, Any] | None = None
    scenario: str | None = None
    keep: Sequence[str] | None = None
    seed: int | None = None
    threads: int | None = None


def horizon(clock: Clock, days: Any) -> float:
    """Return so many days in the model's unit. Where the model states none, a day is taken to be one unit."""
    if isinstance(days, bool) or not isinstance(days, int | float | np.number) or not 0 < days < np.inf:
        raise ModelError(f"days must be a number above 0, not {days!r}")
    if clock.unit_in_days:
        return float(days) / clock.unit_in_days
    in_years = _YEARS[0] <= clock.start and clock.end <= _YEARS[1]
    if in_years or days > _MOST_SPANS * (clock.end - clock.start):
        span = f"{clock.start:g} to {clock.end:g}"
        warn(
            f"the model runs from {span} and states no unit, so --days {days:g} is taken as {days:g} of its"
            f" units{', which look like years' if in_years else ''}",
            hint=f"state the unit, as in 'time {span} years', and --days means days",
            code="data-time",
        )
    return float(days)
