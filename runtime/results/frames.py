"""Results as pandas and xarray objects."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import EpigenError, optional
from .named_arrays import NamedArrays

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def unclashed(name: str, taken: Collection[str]) -> str:
    """Return the name with underscores added until it is not taken, as a model may use `time` or `value`."""
    while name in taken:
        name += "_"
    return name


def distinct(names: Sequence[str], reserved: Collection[str]) -> list[str]:
    """Return the names with underscores added to each that is reserved or came before."""
    taken = {*reserved, *names}
    seen = set(reserved)
    chosen = []
    for name in names:
        chosen.append(unclashed(name, taken) if name in seen else name)
        seen.add(name)
        taken.add(chosen[-1])
    return chosen


def key_columns(results: NamedArrays) -> dict[str, Any]:
    """Return the columns that identify each row: the run or scenario if any, the time, and the date."""
    keys: dict[str, Any] = {"time": results.time}
    if results.dates is not None:
        keys["date"] = results.dates
    for name, labels in reversed(results._leads()):
        rows = len(keys["time"])
        inner = {key: np.tile(values, len(labels)) for key, values in keys.items()}
        keys = {name: np.repeat(labels, rows), **inner}
    return keys


def values_by_row(results: NamedArrays) -> Floats:
    """Return a matrix with a row for each run and time, and a column for each series and stratum."""
    flats = [results._flat(name) for name in results]
    return np.concatenate([flat.reshape(-1, flat.shape[-1]) for flat in flats], axis=1)


def wide_columns(results: NamedArrays, keys: Collection[str]) -> tuple[list[str], Floats]:
    """Return the names and values of the series, and then of the params that differ between runs."""
    series = [column for name in results for column in results._catalogue.columns(name)]
    params = results._per_run()
    values = values_by_row(results)
    if params:
        repeated = [np.repeat(column, len(results.time)) for column in params.values()]
        values = np.column_stack([values, *repeated])
    return distinct([*series, *params], keys), values


def wide_frame(results: NamedArrays) -> pd.DataFrame:
    import pandas as pd

    keys = key_columns(results)
    names, values = wide_columns(results, keys)
    return pd.concat([pd.DataFrame(keys), pd.DataFrame(values, columns=names, copy=False)], axis=1)


class Axis(NamedTuple):
    """A dimension, and how often it has come before among those of one series."""

    dim: str
    repeat: int


def _axes(dims: tuple[str, ...]) -> list[Axis]:
    return [Axis(dim, dims[:at].count(dim)) for at, dim in enumerate(dims)]


def _axis_names(results: NamedArrays, reserved: Collection[str]) -> dict[Axis, str]:
    """Return a name for each axis. A repeated dimension is numbered, unless another has that name."""
    series = results._catalogue.series
    axes = dict.fromkeys(axis for name in results for axis in _axes(series[name].dims))
    plain_first = sorted(axes, key=lambda axis: axis.repeat)
    wanted = [f"{axis.dim}_{axis.repeat + 1}" if axis.repeat else axis.dim for axis in plain_first]
    names = dict(zip(plain_first, distinct(wanted, reserved), strict=True))
    return {axis: names[axis] for axis in axes}


class Labels(NamedTuple):
    """A column of labels: `codes` are positions in `labels`, and -1 where there is none."""

    labels: Sequence[str]
    codes: Ints


def label_columns(results: NamedArrays, keys: Collection[str]) -> dict[str, Labels]:
    """Return what each column of `values_by_row` holds: its series, and its label in each dimension."""
    catalogue = results._catalogue
    widths = [results._flat(name).shape[-1] for name in results]
    columns = {"series": Labels(results.keys(), np.repeat(np.arange(len(widths)), widths))}
    for axis, heading in _axis_names(results, {*keys, "series", "value"}).items():
        codes = []
        for name, width in zip(results, widths, strict=True):
            axes = _axes(catalogue.series[name].dims)
            if axis in axes:
                positions = np.indices([len(catalogue.dims[own.dim]) for own in axes])
                codes.append(positions[axes.index(axis)].ravel())
            else:
                codes.append(np.full(width, -1))
        columns[heading] = Labels(catalogue.dims[axis.dim], np.concatenate(codes))
    return columns


def long_frame(results: NamedArrays) -> pd.DataFrame:
    """Return a table with a row for each value: its keys, series, label in each dimension, and value."""
    import pandas as pd

    keys = key_columns(results)
    values = values_by_row(results)
    rows, width = values.shape
    columns: dict[str, Any] = {name: np.repeat(column, width) for name, column in keys.items()}
    for name, (labels, codes) in label_columns(results, keys).items():
        columns[name] = pd.Categorical.from_codes(np.tile(codes, rows), pd.Index(labels))
    return pd.DataFrame({**columns, "value": values.ravel()})


def for_xarray(dates: NDArray[np.datetime64], version: str) -> NDArray[np.datetime64]:
    """Return dates in a unit that this xarray holds. Before 2025.1.2 it holds only nanoseconds."""
    release = tuple(map(int, re.findall(r"\d+", version)[:3]))
    if release >= (2025, 1, 2):
        return dates.astype("datetime64[s]")
    if not (np.datetime64("1678") <= dates.min() and dates.max() < np.datetime64("2262")):
        raise EpigenError(
            f"xarray {version} cannot hold dates outside the years 1678 to 2261",
            hint="run: pip install --upgrade xarray",
        )
    return dates.astype("datetime64[ns]")


def dataset(results: NamedArrays) -> xr.Dataset:
    """Return the results as an xarray dataset.

    Variables and coordinates share one set of names, so a series gives way to a key, and an axis to both.
    """
    with optional("files", "to_xarray"):
        import xarray
    catalogue = results._catalogue
    coordinates: dict[str, Any] = {name: list(labels) for name, labels in results._leads()}
    coordinates["time"] = results.time
    leading = tuple(coordinates)
    if results.dates is not None:
        coordinates["date"] = "time", for_xarray(results.dates, xarray.__version__)

    axis_names = _axis_names(results, {*coordinates, *results})
    coordinates |= {heading: list(catalogue.dims[axis.dim]) for axis, heading in axis_names.items()}
    variables = {}
    for name, heading in zip(results, distinct(results.keys(), coordinates), strict=True):
        series = catalogue.series[name]
        axes = [axis_names[axis] for axis in _axes(series.dims)]
        about = {"long_name": series.description} if series.description else {}
        variables[heading] = (*leading, *axes), results[name], about

    if params := results._per_run():
        axis, heading = distinct(["param", "params"], {*coordinates, *variables})
        coordinates[axis] = list(params)
        coordinates[heading] = (*leading[:-1], axis), np.stack(list(params.values()), axis=-1)
    attributes = {"model": catalogue.name, "title": catalogue.title}
    made: xr.Dataset = xarray.Dataset(variables, coordinates, attributes)
    return made
