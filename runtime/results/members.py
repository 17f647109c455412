"""The result of an ensemble, and its summaries."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError
from .series import Catalogue, Results
from .trajectory import Firing

_TOTALS_CELLS = 25_000_000


class FailedRun(NamedTuple):
    run: int
    params: dict[str, float]
    cause: str


class Peaks(NamedTuple):
    """A series' peak, the time of that peak, and its final value, for each run."""

    peak: Floats
    time: Floats
    final: Floats


def _peaks(curves: Floats, times: Floats) -> Peaks:
    top = curves.argmax(axis=1)
    peak = np.take_along_axis(curves, top[:, None], 1)[:, 0]
    return Peaks(peak, np.where(np.isnan(peak), np.nan, times[top]), curves[:, -1])


def _summed(array: Floats) -> Floats:
    return array if array.ndim == 2 else array.reshape(*array.shape[:2], -1).sum(axis=2)


class Ranges(NamedTuple):
    """For each run, the least and the most among the strata of a series."""

    least_peak: Floats
    most_peak: Floats
    least_final: Floats
    most_final: Floats


def ranges(array: Floats) -> Ranges:
    """Return the ranges over the strata of an array (run, time, *dimensions), leaving out NaN."""
    strata = array.reshape(*array.shape[:2], -1)
    peaks = np.fmax.reduce(strata, axis=1)
    finals = strata[:, -1]
    return Ranges(*(pick.reduce(values, axis=1) for values in (peaks, finals) for pick in (np.fmin, np.fmax)))


class Totals:
    """What is kept of an ensemble that went to a file: each series' peaks, and if they fit, its totals."""

    ranges: Mapping[str, Floats] = MappingProxyType({})  # for the series whose strata do not add up

    def __init__(self, catalogue: Catalogue, count: int, times: Floats, file: str) -> None:
        series = catalogue.series
        self.times = times
        self.file = file
        self.peaks = {name: np.empty((3, count)) for name in series}
        self.ranges = {name: np.empty((4, count)) for name in series if not series[name].adds}
        fits = len(series) * count * len(times) <= _TOTALS_CELLS
        self.curves = {name: np.empty((count, len(times))) for name in series if fits}

    def add(self, first: int, arrays: Mapping[str, Floats]) -> None:
        """Take in the series of some runs, the first of which is run `first`."""
        for name, array in arrays.items():
            runs = slice(first, first + len(array))
            curves = _summed(array)
            self.peaks[name][:, runs] = _peaks(curves, self.times)
            if name in self.ranges:
                self.ranges[name][:, runs] = ranges(array)
            if self.curves:
                self.curves[name][runs] = curves


def quantiles(values: Floats, levels: Sequence[float]) -> Floats:
    """Return quantiles over the first axis, leaving out the runs that failed."""
    whole = values[~np.isnan(values).reshape(len(values), -1).all(axis=1)]
    if not len(whole):
        return np.full((len(levels), *values.shape[1:]), np.nan)
    with np.errstate(invalid="ignore"):
        return np.quantile(whole, levels, axis=0, overwrite_input=True)


def partial_rank_correlations(inputs: Floats, outcome: Floats) -> Floats:
    """Return each column's rank correlation with the outcome, with the others regressed out (PRCC)."""
    from scipy.stats import rankdata

    usable = np.isfinite(outcome) & np.isfinite(inputs).all(axis=1)
    if usable.sum() < inputs.shape[1] + 3:
        return np.full(inputs.shape[1], np.nan)
    ranks = rankdata(np.column_stack([inputs, outcome])[usable], axis=0)
    ranks -= ranks.mean(axis=0)
    x = ranks[:, :-1]
    y = ranks[:, -1]
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    coefficients = inverse @ (x.T @ y)
    with np.errstate(all="ignore"):
        explained = coefficients**2 / np.diag(inverse)  # what each column alone adds to the sum of squares
        correlations = np.sign(coefficients) * np.sqrt(
            explained / (explained + ((y - x @ coefficients) ** 2).sum() + 1e-14 * (y @ y))
        )
    distinct = np.isclose(np.diag(inverse @ (x.T @ x)), 1)  # not so for columns that rise and fall together
    return np.where(distinct, correlations, np.nan)


@dataclass(eq=False, repr=False)
class Members(Results):
    """The runs of an ensemble, with the params of each and what went wrong."""

    _numbers: range
    params: dict[str, Floats]  # each varied number, by run
    failures: list[FailedRun] = field(default_factory=list)
    _firings: Iterable[Firing] = ()  # listed only when `events` is read, as that can outlast the runs
    seed: int | None = None  # if anything was random
    method: str = ""  # "native" or "numpy"; if stochastic, "exact", "leap", "exact and leap" or "discrete"
    extinct: NDArray[np.bool_] | None = None  # by run: whether the infection died out early
    _redone: dict[int, str] = field(default_factory=dict)  # the method that finished each stiff run
    _totals: Totals | None = None
    scenario: str | None = None
    notes: tuple[str, ...] = ()
    _first_met: Mapping[str, Floats] | None = None  # by condition and run: when, or infinity if never

    @property
    def chances(self) -> dict[str, float]:
        """For each condition that was given as `chance`, the share of the finished runs that ever meet it."""
        first = self._first_met or {}
        return {text: float(np.isfinite(times[~np.isnan(times)]).mean()) for text, times in first.items()}

    def __len__(self) -> int:
        return len(self._numbers)

    @cached_property
    def events(self) -> list[Firing]:
        """The events that fired, in order of run."""
        failed = {failure.run for failure in self.failures}
        return [firing for firing in self._firings if firing.run not in failed]

    @property
    def extinction(self) -> float | None:
        """The probability of early extinction, or None unless the runs are stochastic and have an infection.

        It is the share of runs that end with nobody infected, after fewer than N^(2/3) new cases among the N
        people who started uninfected.
        """
        return None if self.extinct is None else int(self.extinct.sum()) / (len(self) - len(self.failures))

    def __iter__(self) -> Iterator[str]:
        return iter(self._catalogue.series)

    def keys(self) -> list[str]:
        """Return the names of the series."""
        return list(self)

    def __getitem__(self, name: str) -> Floats:
        self._need_arrays()
        return super().__getitem__(name)

    def _flat(self, name: str) -> Floats:
        self._need_arrays()
        return super()._flat(name)

    def _need_arrays(self) -> None:
        if self._totals:
            raise EpigenError(
                f"these runs were too large to keep in memory: read them from {self._totals.file}"
            )

    def _drop(self, names: Collection[str]) -> None:
        """Remove series that were stored only for the work's own sake."""
        self._arrays = {name: array for name, array in self._arrays.items() if name not in names}
        series = {name: about for name, about in self._catalogue.series.items() if name not in names}
        self._catalogue = self._catalogue._replace(series=series)

    def _lead(self) -> tuple[str, Any]:
        return "run", np.array(self._numbers)

    def _per_run(self) -> dict[str, Floats]:
        return self.params

    @property
    def _has_curves(self) -> bool:
        return not self._totals or bool(self._totals.curves)

    def _curves(self, name: str) -> Floats:
        """Return a series summed over its strata, as (run, time)."""
        return (
            self._totals.curves[name] if self._totals and name in self._totals.curves else _summed(self[name])
        )

    def median(self, name: str) -> Floats:
        """Return a series' median over the runs that did not fail, as (time, *dimensions)."""
        median: Floats = quantiles(self[name], [0.5])[0]
        return median

    def band(self, name: str, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the lower and upper edge of the central share `level` of the runs."""
        if not 0 <= level <= 1:
            raise EpigenError(f"a band's level is a share from 0 to 1, not {level}")
        low, high = quantiles(self[name], [(1 - level) / 2, (1 + level) / 2])
        return low, high

    def peaks(self, name: str) -> Peaks:
        """Return each run's peak, time of peak and final value of a series, summed over its strata."""
        if self._totals and name in self._totals.peaks:
            return Peaks(*self._totals.peaks[name])
        return _peaks(self._curves(name), self.time)

    def _ranges(self, name: str) -> Ranges:
        return Ranges(*self._totals.ranges[name]) if self._totals else ranges(self[name])

    def drivers(self, name: str, of: str = "peak") -> dict[str, float]:
        """Return each param's partial rank correlation with a series' "peak", "time" or "final" value."""
        if of not in Peaks._fields:
            raise EpigenError(f"'of' is one of {', '.join(Peaks._fields)}, not {of!r}")
        if not self.params:
            return {}
        correlations = partial_rank_correlations(
            np.column_stack(list(self.params.values())), getattr(self.peaks(name), of)
        )
        return dict(zip(self.params, correlations.tolist(), strict=True))

    def _bands(self) -> Results:
        """Return the median and the 50% and 95% bands of every series, as a table over time."""
        levels = [0.025, 0.25, 0.5, 0.75, 0.975]
        catalogue = self._catalogue
        if self._totals:
            catalogue = catalogue._replace(
                series={name: about._replace(dims=()) for name, about in catalogue.series.items()}
            )
        arrays = {
            name: quantiles(self._curves(name) if self._totals else self[name], levels)
            for name in catalogue.series
        }
        return Stacked(self.time, arrays, catalogue, "quantile", levels)


@dataclass(eq=False, repr=False)
class Stacked(Results):
    """Series with one more axis in front, such as scenarios or quantiles."""

    _axis: str
    _labels: Sequence[Any]

    def _lead(self) -> tuple[str, Any]:
        return self._axis, np.array(self._labels)
