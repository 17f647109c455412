"""Tests for the marks that reporting leaves in a series of counts. Each takes plain arrays.

They must stay silent on clean data of any size, with or without noise, so each asks for an effect that is
both large and far beyond the series' own scatter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from ...dsl.ir.arrays import Floats, Ints

_ROUNDING = 4.0  # third differences of this size are no more than rounding can give


def _around(values: Floats, reach: int) -> Floats:
    """Return each value's neighbours within `reach`, with NaN past the ends."""
    windows = sliding_window_view(np.pad(values, reach, constant_values=np.nan), 2 * reach + 1)
    return np.delete(windows, reach, axis=1)


def unreported(counts: Floats) -> Ints:
    """Return the positions of zeros among large counts, if there are enough of them to be a habit."""
    if len(counts) < 8:
        return np.empty(0, dtype=np.int64)
    neighbours = _around(counts, 7)
    before, after = (np.nan_to_num(side).clip(0).sum(axis=1) for side in np.hsplit(neighbours, 2))
    busy = np.minimum(before, after) >= 7 * 8
    zeros = np.flatnonzero(busy & (counts == 0))
    return zeros if len(zeros) >= max(4, 0.12 * busy.sum()) else zeros[:0]


def weekday_factors(days: Floats, counts: Floats) -> Floats | None:
    """Return each weekday's usual ratio to its week's mean, by `days % 7`, or None without a pattern."""
    if len(counts) < 21:
        return None
    means = np.convolve(counts, np.ones(7) / 7, "valid")
    usable = (days[6:] - days[:-6] == 6) & (means >= 5)
    ratios = (counts[3:-3] / np.where(usable, means, 1))[usable].clip(0, 3)
    weekdays = (days[3:-3][usable] % 7).astype(int)
    sizes = np.bincount(weekdays, minlength=7)
    if sizes.min() < 2:
        return None
    factors = np.bincount(weekdays, ratios) / sizes
    between = sizes @ (factors - ratios.mean()) ** 2 / 6
    within = np.sum((ratios - factors[weekdays]) ** 2) / (len(ratios) - 7)
    chance = special.fdtrc(6, len(ratios) - 7, between / max(within, 1e-12))  # one-way analysis of variance
    return factors if chance < 1e-4 and factors.max() > 1.3 * factors.min() else None


def rolling_window(days: Floats, counts: Floats) -> int | None:
    """Return the length of a moving sum of noisy daily counts, or None if they are no such sum.

    The noise that enters a sum leaves it that many days later.
    """
    if len(counts) < 40 or counts.min() < 0 or np.sum(counts >= 20) < 30 or np.ptp(days) > 2 * len(days):
        return None
    daily = np.full(round(np.ptp(days)) + 1, np.nan)
    daily[np.round(days - days[0]).astype(int)] = np.where(counts > 0, counts, np.nan)
    roots = np.sqrt(daily)
    rough = np.diff(roots, 3)
    wider = roots[6:] - 3 * roots[4:-2] + 3 * roots[2:-4] - roots[:-6]
    if (
        np.isfinite(wider).sum() < 30
        or np.isfinite(rough).sum() < 30
        or np.nanstd(np.diff(daily, 3)) < _ROUNDING
    ):
        return None
    rough = np.nan_to_num(rough)
    # Otherwise the few largest counts would decide it.
    even = rough / np.sqrt(np.convolve(rough**2, np.ones(21) / 21, "same") + 1e-12)

    def correlation(lag: int) -> float:
        return float(even[lag:] @ even[:-lag] / (even @ even + 1e-12))

    # Noise makes neighbouring differences opposite, and that of a moving sum grows with the stride.
    if correlation(1) > -0.4 or np.nanmean(wider**2) < 1.4 * np.mean(rough[rough != 0] ** 2):
        return None
    clearly = np.clip(4 / np.sqrt(np.count_nonzero(rough)), 0.28, 0.5)
    return next((length for length in (7, 14) if correlation(length) < -clearly), None)


def is_independent(counts: Floats) -> bool:
    """Say whether each count has noise of its own, which neither a rolling sum nor a smooth curve has."""
    if len(counts) < 15 or counts.min() < 0 or np.std(np.diff(counts, 3)) < _ROUNDING:
        return False
    roots = np.sqrt(counts)
    wider = roots[6:] - 3 * roots[4:-2] + 3 * roots[2:-4] - roots[:-6]
    return bool(np.mean(wider**2) < 1.4 * np.mean(np.diff(roots, 3) ** 2))


def is_weekly_mean(values: Floats) -> bool:
    """Say whether the values are sevenths, as far as their decimals show."""
    fractions = np.abs(values - values.round()) > 0.05
    return bool(fractions.sum() >= 10 and (np.abs(7 * values - (7 * values).round()) < 0.04).all())


def backlogs(rates: Floats, counts: Floats, reach: int) -> Ints:
    """Return the positions of the counts that are far above all within `reach` of them."""
    if len(rates) < 7:
        return np.empty(0, dtype=np.int64)
    neighbours = _around(rates, reach)
    # Among daily counts, a second backlog nearby must not hide the first.
    highest = np.sort(np.nan_to_num(neighbours), axis=1)[:, -2 if reach > 3 else -1]
    unit = rates[counts > 0][0] / counts[counts > 0][0] if (counts > 0).any() else 1.0
    bends = np.abs(np.diff(np.log(rates.clip(0) + unit), 2))
    busy = counts[1:-1] >= 10
    scatter = 0.6 * np.median(bends[busy] if busy.sum() > 5 else bends)
    ratio = rates / np.maximum(highest, unit)
    towering = (ratio > max(1.6, np.exp(min(3.5 * scatter, 3)))) & (
        counts * (1 - 1 / ratio.clip(1)) ** 2 > 40
    )

    # A rise that makes up for a fall is a correction, and at either end there is only half the evidence.
    towering[1:] &= rates[:-1] >= 0
    towering[:-1] &= rates[:-1] > 0.7 * rates[1:]
    towering[0] &= ratio[0] > 5 and rates[1] < 2 * rates[2]
    towering[-1] &= ratio[-1] > 5 and rates[-2] < 2 * rates[-3]
    if reach <= 3:  # the peak of a short epidemic towers too, but over neighbours that rise towards it
        logs = np.log(np.pad(rates.clip(0) + unit, 2, mode="edge"))
        reached = np.maximum(2 * logs[1:-3] - logs[:-4], 2 * logs[3:-1] - logs[4:])
        towering &= logs[2:-2] > reached + 0.2
    return np.flatnonzero(towering)


class Shortfall(NamedTuple):
    first: int  # the first value that is too low
    share: float  # the last value, over what was to be expected


def incomplete_end(times: Floats, counts: Floats, longest: int, history: int) -> Shortfall | None:
    """Find up to `longest` last counts that fall far below the trend of the `history` before them."""
    logs = np.log(counts.clip(0) + 0.5)
    for length in range(min(longest, len(counts) - history), 0, -1):
        base = slice(-length - history, -length)
        end = slice(-length, None)
        trend, error = _extrapolated(times[base], logs[base], times[end])
        error = np.sqrt(error**2 + np.exp(-trend.clip(-50, 50)))
        drop = trend - logs[end]
        if drop[-1] > max(0.4, 4.5 * error[-1]) and logs[-1] < logs[base][-1] + 0.1:
            if _is_smooth(logs[-length - history :]):
                return None
            sound = np.flatnonzero(drop < np.maximum(0.02, 0.7 * error))
            first = len(counts) - length + (int(sound[-1]) + 1 if len(sound) else 0)
            return Shortfall(first, float(np.exp(-drop[-1])))
    return None


def _is_smooth(logs: Floats) -> bool:
    """Say whether a curve is as smooth as a peak without noise. An incomplete end begins with a kink."""
    jerks = np.diff(logs, 3)
    return bool(np.abs(jerks).max() < 0.04 or np.abs(np.diff(jerks)).max() < 0.03)


def _extrapolated(times: Floats, logs: Floats, later: Floats) -> tuple[Floats, Floats]:
    """Extend a line, or a parabola if the logs clearly bend down, and return it with its standard errors."""
    scale = times[-1] - times[0]
    for degree in (2, 1):
        terms, ahead = (np.vander((some - times[-1]) / scale, degree + 1) for some in (times, later))
        inverse = np.linalg.pinv(terms.T @ terms)
        coefficients = inverse @ terms.T @ logs
        variance = np.sum((logs - terms @ coefficients) ** 2) / (len(logs) - degree - 1)
        if coefficients[0] < -2 * np.sqrt(variance * inverse[0, 0]):
            break
    # Few values may scatter little by chance, and no epidemic keeps to a curve for long.
    leverage = np.sum(ahead @ inverse * ahead, axis=1)
    spread = np.sqrt(variance * (1 + leverage)) * (1 + 3 / (len(logs) - degree - 1) ** 1.5)
    bend = abs(coefficients[0]) * ((later - times[-1]) / scale) ** 2 * (degree == 2)
    return ahead @ coefficients, np.hypot(spread, bend)


def never_falls(values: Floats) -> bool:
    """Say whether the values rise and, but for a few small revisions, never fall."""
    steps = np.diff(values)
    if len(values) < 6 or values[-1] <= 1.2 * values[0] or values.min() < 0:
        return False
    return bool(
        np.mean(steps < 0) <= 0.03
        and -steps[steps < 0].sum() <= max(0.05 * np.ptp(values), min(3, len(values) / 50))
    )


def is_running_total(values: Floats) -> bool:
    """Say whether the values are a running total.

    Counts of a growing epidemic never fall either, but they do not level off, and they scatter more.
    """
    if not never_falls(values):
        return False
    steps = np.diff(values)
    flat_end = len(steps) - 1 - np.flatnonzero(steps >= 0.15 * np.quantile(steps[steps > 0], 0.9))[-1]
    if flat_end >= max(3, 0.12 * len(values)) and values[-1] >= 20:
        return True
    if len(values) < 15:
        return False
    if np.sum((steps == 0) & (values[1:] > 0)) >= max(30, 0.5 * len(values)):
        return True
    # Had these been noisy counts, some of the steps that are small beside their noise would have been down.
    bends = np.diff(values, 3)
    noisy = np.sum(np.abs(bends) > _ROUNDING) >= 4 and bends[1:] @ bends[:-1] < -0.3 * (bends @ bends)
    small = (steps > 0) & (steps**2 < 2 * values[1:])
    return bool(
        noisy and (small.sum() >= 12 or np.median(bends**2 / (values[3:] + 1)) < 1 or len(values) > 40)
    )
