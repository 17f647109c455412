"""Mends counts that a revision made negative, which no density of counts can take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...dsl.ir.model import Clock
from .dataset import Measurements, Remarks, format_time, time_argument
from .options import flag
from .rows import SAME_SPAN

_LOOK_BACK = 28  # values, among which the one that was corrected is sought


def without_negatives(measured: Measurements, clock: Clock, remarks: Remarks) -> Measurements:
    """Pool each negative count with the recent excess that it corrects, or drop it if none is seen."""
    negative = np.flatnonzero(measured.low < 0)
    if not len(negative):
        return measured
    first = int(negative[0])
    message = (
        f"{measured.place(first)}: {measured.column} is {measured.low[first]:.10g} at"
        f" {format_time(clock, measured.end[first])}, as after a revision"
        + f" ({len(negative) - 1:,} more are negative too)"
        * (len(negative) > 1)
    )
    hint = f"{flag('skip', time_argument(clock, measured.end[first]))} leaves it out, and ends this warning"
    pooled = 0
    while len(negative := np.flatnonzero(measured.low < 0)):
        at = int(negative[0])
        corrected = _corrected(measured, at)
        kept = np.ones(len(measured), dtype=bool)
        if corrected is None:
            kept[at] = False
        else:
            measured = _pooled(measured, corrected, at)
            kept[corrected:at] = False
            pooled += 1
        measured = measured.take(kept)
    done = "added to the excess that it corrects, where that can be seen" if pooled else "left out"
    remarks.add_finding(f"{message}, and is {done}", hint)
    return measured


def _corrected(measured: Measurements, at: int) -> int | None:
    """Return the latest earlier value that stands out by about as much as this one falls short, or None."""
    if measured.kind != "count" or measured.extra or at == 0 or measured.replicates.any():
        return None
    lengths = measured.end - measured.start
    rates = measured.values / lengths

    def expected(place: int) -> float:
        near = np.arange(max(place - 3, 0), min(place + 4, len(rates)))
        near = near[(near != place) & (rates[near] >= 0)]
        return float(np.median(rates[near]) * lengths[place]) if len(near) else 0.0

    shortfall = expected(at) - measured.low[at]
    for first in range(at - 1, max(at - _LOOK_BACK, 0) - 1, -1):
        if measured.end[first] < measured.start[first + 1] - SAME_SPAN * measured.spacing:
            break
        usual = expected(first)
        excess = measured.values[first] - usual
        if excess > 0.5 * max(shortfall, usual) and measured.low[first : at + 1].sum() >= 0:
            return first
    return None


def _pooled(measured: Measurements, first: int, last: int) -> Measurements:
    """Return the series with the value at `last` covering all those from `first` on."""
    start = measured.start.copy()
    low = measured.low.copy()
    high = measured.high.copy()
    start[last] = start[first]
    low[last] = low[first : last + 1].sum()
    high[last] = high[first : last + 1].sum()
    return replace(measured, start=start, low=low, high=high)
