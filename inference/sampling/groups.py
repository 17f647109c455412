"""Draws as the groups of ArviZ's InferenceData: one xarray Dataset each."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...grammar.errors import require
from ...runtime.results.frames import for_xarray
from ..observations.dataset import Measurements
from .record import PRIOR, Sampled

_LEADING = ("chain", "draw")


class Layout(NamedTuple):
    """The groups, and where in them each quantity and series is."""

    groups: dict[str, Any]
    variables: dict[str, str]  # the name of each quantity's variable
    series: list[tuple[str, Ints]]  # each one's variable, and its places there, counted flat


class _Names:
    """Gives out distinct names for variables and dimensions, without the characters that NetCDF forbids."""

    def __init__(self) -> None:
        self.given: dict[object, str] = {}

    def __call__(self, wanted: str, kind: object = None) -> str:
        if (wanted, kind) not in self.given:
            name = re.sub(r"\W", "_", wanted)[:200]
            while name in _LEADING or name in self.given.values():
                name += "_"
            self.given[wanted, kind] = name
        return self.given[wanted, kind]


def _moments(clock: Clock, times: Floats) -> np.ndarray:
    """Return the times as dates, where the model has a calendar."""
    if clock.origin is None:
        return times
    dates = np.datetime64(clock.origin, "s") + np.round(times * 86400).astype("timedelta64[s]")
    return for_xarray(dates, require("xarray", "files", "a posterior's file").__version__)


def _dataset(variables: dict[str, tuple[Sequence[str], Any]], coords: dict[str, tuple[str, Any]]) -> Any:
    """Return one group, with those of the coordinates (each a dimension and values) that it uses."""
    sizes = {
        dim: size for dims, array in variables.values() for dim, size in zip(dims, array.shape, strict=True)
    }
    counted = {dim: (dim, np.arange(sizes[dim])) for dim in _LEADING if dim in sizes}
    used = {name: coord for name, coord in coords.items() if coord[0] in sizes}
    attrs = {"inference_library": "epigen", "created_at": datetime.datetime.now(datetime.UTC).isoformat()}
    return require("xarray", "files", "a posterior's file").Dataset(variables, counted | used, attrs)


class _Builder:
    def __init__(self, sampled: Sampled) -> None:
        self.sampled = sampled
        self.names = _Names()
        self.variables = {name: self.names(variable.label) for name, variable in sampled.variables.items()}
        self.coords: dict[str, tuple[str, Any]] = {}

    def dims(self, dims: Sequence[str]) -> list[str]:
        named = []
        for position, dim in enumerate(dims):
            named.append(self.names(dim, ("dimension", dims[:position].count(dim))))
            self.coords[named[-1]] = named[-1], list(self.sampled.coords[dim])
        return named

    def params(self, draws: dict[str, Floats]) -> Any:
        variables: dict[str, tuple[Sequence[str], Any]] = {}
        for name, variable in self.sampled.variables.items():
            dims = self.dims(variable.dims)
            if variable.step:
                steps = np.arange(1, draws[name].shape[-1] + 1)
                times = self.sampled.clock.start + variable.step * steps
                self.coords[dims[-1]] = dims[-1], steps
                self.coords[self.names(f"{variable.label}_time", "time")] = (
                    dims[-1],
                    _moments(self.sampled.clock, times),
                )
            variables[self.variables[name]] = (*_LEADING, *dims), draws[name]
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
        if len(series) == strata and all(np.array_equal(stratum.end, series[0].end) for stratum in series):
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
        return [row], (len(times),), np.split(np.arange(len(times)), np.cumsum(lengths)[:-1])


def layout_of(sampled: Sampled) -> Layout:
    """Arrange a posterior as ArviZ's groups."""
    builder = _Builder(sampled)
    groups = {"prior": builder.params(sampled.prior)}
    if sampled.method != PRIOR:
        groups = {"posterior": builder.params(sampled.draws), **groups}

    values = np.concatenate([series.values for series in sampled.series])
    predictive = "prior_predictive" if sampled.method == PRIOR else "posterior_predictive"
    arrays = {predictive: sampled.predictive, "log_likelihood": sampled.pointwise, "observed_data": values}
    variables: dict[str, dict[str, tuple[Sequence[str], Any]]] = {group: {} for group in arrays}
    located: list[tuple[str, Ints]] = []
    for name in dict.fromkeys(series.name for series in sampled.series):
        dims, shape, places = builder.table(
            name, [series for series in sampled.series if series.name == name]
        )
        variable = builder.names(name, "observation")
        cells = sum(len(earlier) for _, earlier in located) + np.argsort(np.concatenate(places))
        located += [(variable, own) for own in places]
        for group, array in arrays.items():
            leading = _LEADING[: array.ndim - 1]
            variables[group][variable] = (
                (*leading, *dims),
                array[..., cells].reshape(*array.shape[:-1], *shape),
            )
    groups |= {group: _dataset(own, builder.coords) for group, own in variables.items()}

    if sampled.stats:
        groups["sample_stats"] = _dataset(
            {name: (_LEADING, array) for name, array in sampled.stats.items()}, {}
        )
    if sampled.filtered:
        paths: dict[str, tuple[Sequence[str], Any]] = {}
        for name, array in sampled.filtered.items():
            variable = builder.variables[f"filtered {name}"] = builder.names(name, "filtered")
            paths[variable] = (
                (*_LEADING, *(f"{variable}_dim_{axis}" for axis in range(array.ndim - 2))),
                array,
            )
        groups["filtered"] = _dataset(paths, {})
    return Layout(groups, builder.variables, located)
