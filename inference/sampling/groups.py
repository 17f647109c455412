"""Draws as the groups of ArviZ's InferenceData: one xarray Dataset each."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...grammar.errors import optional
from ...runtime.results.frames import for_xarray
from ..observations.dataset import Measurements
from .record import PRIOR, Sampled

LEADING = ("chain", "draw")
_Variables = dict[str, tuple[Sequence[str], Any]]  # each one's dimensions and values


class Layout(NamedTuple):
    """The groups, and where in them each quantity and series is."""

    groups: dict[str, Any]
    variables: dict[str, str]  # the name of each quantity's variable
    series: list[tuple[str, Ints]]  # each one's variable, and its places there, counted flat


def _allowed(name: str) -> str:
    return re.sub(r"\W", "_", name)[:200]


class _Names:
    """Gives out distinct names for variables and dimensions, without the characters that NetCDF forbids."""

    def __init__(self) -> None:
        self.given: dict[object, str] = {}

    def __call__(self, wanted: str, kind: object = None) -> str:
        if (wanted, kind) not in self.given:
            name = _allowed(wanted)
            while name in LEADING or name in self.given.values():
                name += "_"
            self.given[wanted, kind] = name
        return self.given[wanted, kind]


def file_dimensions(own_dims: Sequence[str], in_file: Sequence[str]) -> list[str]:
    """Return which of a variable's dimensions in a file each of the model's is. A flat list of rows has none.

    A name in the file ends in underscores where it was taken, as by an earlier use of the same dimension.
    """
    left = sorted(set(in_file) - set(LEADING), key=len)
    found = []
    for dim in own_dims:
        stem = _allowed(dim)
        matches = [name for name in left if name.startswith(stem) and not name[len(stem) :].strip("_")]
        if not matches:
            return []
        found.append(matches[0])
        left.remove(matches[0])
    return found


def _moments(clock: Clock, times: Floats) -> np.ndarray:
    """Return the times as dates, where the model has a calendar."""
    if clock.origin is None:
        return times
    dates = np.datetime64(clock.origin, "s") + np.round(times * 86400).astype("timedelta64[s]")
    with optional("files", "a posterior's file"):
        import xarray
    return for_xarray(dates, xarray.__version__)


def _dataset(variables: _Variables, coords: dict[str, tuple[str, Any]]) -> Any:
    """Return one group, with those of the coordinates (each a dimension and values) that it uses."""
    sizes = {
        dim: size for dims, array in variables.values() for dim, size in zip(dims, array.shape, strict=True)
    }
    counted = {dim: (dim, np.arange(sizes[dim])) for dim in LEADING if dim in sizes}
    used = {name: coord for name, coord in coords.items() if coord[0] in sizes}
    attrs = {"inference_library": "epigen", "created_at": datetime.datetime.now(datetime.UTC).isoformat()}
    with optional("files", "a posterior's file"):
        import xarray
    return xarray.Dataset(variables, counted | used, attrs)


class _Builder:
    def __init__(self, sampled: Sampled) -> None:
        self.sampled = sampled
        self.names = _Names()
        self.variables = {name: self.names(variable.label) for name, variable in sampled.variables.items()}
        self.coords: dict[str, tuple[str, Any]] = {}
        self.constants: _Variables = {}

    def dims(self, dims: Sequence[str]) -> list[str]:
        named = []
        for position, dim in enumerate(dims):
            named.append(self.names(dim, ("dimension", dims[:position].count(dim))))
            self.coords[named[-1]] = named[-1], list(self.sampled.coords[dim])
        return named

    def params(self, draws: dict[str, Floats]) -> Any:
        """Return draws of the params and the walks as a dataset in ArviZ's layout."""
        variables: _Variables = {}
        for name, variable in self.sampled.variables.items():
            dims = self.dims(variable.dims)
            if variable.step:
                steps = np.arange(1, draws[name].shape[-1] + 1)
                times = self.sampled.clock.start + variable.step * steps
                self.coords[dims[-1]] = dims[-1], steps
                # As a second coordinate of the steps, the times would break ArviZ 1's summary.
                name_of_times = self.names(f"{variable.label}_time", "time")
                self.constants[name_of_times] = dims[-1:], _moments(self.sampled.clock, times)
            variables[self.variables[name]] = (*LEADING, *dims), draws[name]
        return _dataset(variables, self.coords)

    def table(
        self, name: str, series: Sequence[Measurements]
    ) -> tuple[list[str], tuple[int, ...], list[Ints]]:
        """Return an observation's dimensions, its shape, and each series' places. One with gaps is flat."""
        sampled = self.sampled
        rows = len(series[0])
        dims = sampled.observed_dims.get(name, ())
        shape = tuple(len(sampled.coords[dim]) for dim in dims)
        strata = int(np.prod(shape))
        same_times = all(np.array_equal(stratum.end, series[0].end) for stratum in series)
        if len(series) == strata and same_times and not series[0].replicates.any():
            time = self.names(f"{name}_time", "time")
            self.coords[time] = time, _moments(sampled.clock, series[0].end)
            places = [np.arange(rows) * strata + (stratum.position or 0) for stratum in series]
            return [time, *self.dims(dims)], (rows, *shape), places
        row = self.names(f"{name}_row", "row")
        lengths = [len(stratum) for stratum in series]
        times = np.concatenate([stratum.end for stratum in series])
        self.coords[self.names(f"{name}_time", "time")] = row, _moments(sampled.clock, times)
        self.coords[self.names(f"{name}_stratum", "row")] = (
            row,
            np.repeat([stratum.label for stratum in series], lengths),
        )
        self.coords[row] = row, np.arange(len(times))
        return [row], (len(times),), np.split(np.arange(len(times)), np.cumsum(lengths)[:-1])


def _observed(series: Measurements, counts: bool) -> Floats:
    """Return the values as ArviZ wants them: a censored one stands at its bound, or between its two."""
    if not counts:
        return series.values
    # `>100` is read as 101 or more, and ArviZ takes the value that is known to be exceeded.
    return np.where(np.isposinf(series.high), (series.low - 1).clip(0), np.floor(series.values))


def _are_counts(predicted: Floats) -> bool:
    """Return whether predicted values are all whole, and small enough to be exact."""
    return bool(((predicted == np.floor(predicted)) & (np.abs(predicted) < 2**53)).all())


def params_group(sampled: Sampled) -> Any:
    """Return the draws of the params and walks alone."""
    return _Builder(sampled).params(sampled.draws)


def layout_of(sampled: Sampled) -> Layout:
    """Arrange a posterior as ArviZ's groups."""
    builder = _Builder(sampled)
    groups = {"prior": builder.params(sampled.prior)}
    if sampled.method != PRIOR:
        groups = {"posterior": builder.params(sampled.draws), **groups}

    predictive = "prior_predictive" if sampled.method == PRIOR else "posterior_predictive"
    variables: dict[str, _Variables] = {predictive: {}, "log_likelihood": {}, "observed_data": {}}
    located: list[tuple[str, Ints]] = []
    for name in dict.fromkeys(series.name for series in sampled.series):
        own = [series for series in sampled.series if series.name == name]
        dims, shape, places = builder.table(name, own)
        variable = builder.names(name, "observation")
        order = np.argsort(np.concatenate(places))
        cells = sum(len(earlier) for _, earlier in located) + order
        located += [(variable, its_places) for its_places in places]

        predicted = sampled.predictive[..., cells].reshape(*sampled.shape, *shape)
        counts = _are_counts(predicted)
        kind = np.int64 if counts else float
        observed, low, high = (
            np.concatenate(parts)[order].reshape(shape)
            for parts in zip(*((_observed(one, counts), one.low, one.high) for one in own), strict=True)
        )
        pointwise = sampled.pointwise[..., cells].reshape(predicted.shape)
        variables[predictive][variable] = (*LEADING, *dims), predicted.astype(kind, copy=False)
        variables["log_likelihood"][variable] = (*LEADING, *dims), pointwise
        variables["observed_data"][variable] = dims, observed.astype(kind)
        if (low < high).any():
            builder.constants[variable] = dims, (low == high).astype(np.int64)
            builder.constants[builder.names(f"{name}_low", "bound")] = dims, low
            builder.constants[builder.names(f"{name}_high", "bound")] = dims, high
    if builder.constants:
        variables["constant_data"] = builder.constants
    groups |= {group: _dataset(its_own, builder.coords) for group, its_own in variables.items()}

    if sampled.stats:
        groups["sample_stats"] = _dataset(
            {name: (LEADING, array) for name, array in sampled.stats.items()}, {}
        )
    if sampled.filtered:
        paths: _Variables = {}
        for name, array in sampled.filtered.items():
            variable = builder.variables[f"filtered {name}"] = builder.names(name, "filtered")
            paths[variable] = (
                (*LEADING, *(f"{variable}_dim_{axis}" for axis in range(array.ndim - 2))),
                array,
            )
        groups["filtered"] = _dataset(paths, {})
    return Layout(groups, builder.variables, located)
