"""Which series of a result a plot shows, and how they are grouped."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError
from ...runtime.results.members import Members
from ...runtime.results.series import Results
from ..summary.series import described, is_wave

Chosen = str | Sequence[str] | None
_TOGETHER = 4


class Curve(NamedTuple):
    name: str
    label: str
    values: Floats  # with time last
    kind: str = ""  # that of its `Series`

    @property
    def size(self) -> float:
        return float(np.abs(self.values[np.isfinite(self.values)]).max(initial=0))

    def covers(self, other: Curve, within: float = 1e-9) -> bool:
        """Return whether this curve would hide the other, as they differ by less than a share of its size."""
        return bool(np.allclose(self.values, other.values, 0, within * self.size, equal_nan=True))

    @property
    def is_wave(self) -> bool:
        return is_wave(self.values[..., 0], self.values.max(axis=-1), self.values[..., -1])


def title(results: Results) -> str:
    return results._catalogue.title or results._catalogue.name


def names(results: Results, chosen: Chosen) -> list[str]:
    """Return the names of the chosen series, or of all."""
    if isinstance(chosen, str):
        return [chosen]
    listed = list(results._catalogue.series if chosen is None else chosen)
    if not listed:
        raise EpigenError("there are no series to plot", hint='name one, as in plot("I"), or leave them out')
    return listed


def has_strata(results: Results, name: str) -> bool:
    about = results._catalogue.series.get(name)
    return bool(about and about.dims) and not (isinstance(results, Members) and results._totals)


def total(results: Results, name: str) -> Curve:
    """Return a series summed over its strata, or one stratum of it. Shares and rates are averaged."""
    about = results._catalogue.series.get(name)
    if about is None:
        return Curve(name, name, results[name])
    values = results._curves(name) if isinstance(results, Members) else results._flat(name).sum(axis=-1)
    label = about.symbol or name
    if about.dims and about.adds:
        label += " (total)"
    elif about.dims:
        label += " (mean of the strata)"
        values = values / math.prod(len(results._catalogue.dims[dim]) for dim in about.dims)
    return Curve(name, described(results, name, label), values, about.kind)


def totals(results: Results, chosen: Chosen) -> list[Curve]:
    """Return the totals of the chosen series. By default, one that an output repeats is left out."""
    about = results._catalogue.series
    summed = [total(results, name) for name in names(results, chosen)]
    if chosen is not None:
        return summed
    # An observation that reads a column of the data has no values in a run.
    summed = [curve for curve in summed if not np.isnan(curve.values).all()] or summed
    plain = [curve for curve in summed if not about[curve.name].dims and curve.size]
    return [curve for curve in summed if not about[curve.name].dims or not any(map(curve.covers, plain))]


def by_interest(curves: Sequence[Curve]) -> list[Curve]:
    """Sort curves for a reader: I first, then the waves by falling height, then the last declared."""
    return sorted(curves, key=lambda curve: (curve.name == "I", curve.size if curve.is_wave else 0))[::-1]


def _by_scale(curves: Sequence[Curve], log: bool) -> list[list[Curve]]:
    """Group curves so that none flattens another of its group. The most interesting group is first."""
    if not curves:
        return []
    span = 1000 if log else 5
    lead = by_interest(curves)[0]
    near = [curve for curve in curves if lead.size / span <= curve.size <= lead.size * span / 2]
    first = by_interest(near)[:_TOGETHER]
    taken = {curve.name for curve in first}
    others: list[list[Curve]] = []
    for curve in sorted(curves, key=lambda curve: -curve.size):
        if curve.name in taken:
            continue
        if others and len(others[-1]) < _TOGETHER and others[-1][0].size <= span * curve.size:
            others[-1].append(curve)
        else:
            others.append([curve])
    order = {curve.name: at for at, curve in enumerate(curves)}
    return [sorted(group, key=lambda curve: order[curve.name]) for group in [first, *others]]


def sharing_axes(curves: Sequence[Curve], log: bool) -> list[list[Curve]]:
    """Return the curves of each panel: compartments of a like size together, and each output alone."""
    people = [curve for curve in curves if curve.kind != "output"]
    return _by_scale(people, log) + [[curve] for curve in curves if curve.kind == "output"]
