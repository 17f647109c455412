"""Named arrays over time and strata: what runs and ensembles have in common."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock, element_names
from ...grammar.errors import EpigenError, listing, suggest


class Series(NamedTuple):
    """What one series is: its dimensions, description, kind and unit."""

    dims: tuple[str, ...]
    description: str = ""
    adds: bool = True  # whether its strata have a meaningful total
    kind: str = ""  # "compartment" or "output", where that is known
    unit: str = ""  # the modeler's own, or the time that a count covers, as in "per week"
    symbol: str = ""  # which a plot shows in place of the name


class Catalogue(NamedTuple):
    """What a result's arrays mean."""

    name: str
    title: str
    clock: Clock
    dims: Mapping[str, tuple[str, ...]]
    series: Mapping[str, Series]

    def columns(self, name: str) -> list[str]:
        return element_names(name, [self.dims[dim] for dim in self.series[name].dims])


class UnknownSeries(EpigenError, KeyError):
    pass


@dataclass(eq=False, repr=False)
class NamedArrays:
    time: Floats
    _arrays: dict[str, Floats]  # (time, *dimensions), after an axis of runs in an ensemble
    _catalogue: Catalogue

    def __getitem__(self, name: str) -> Floats:
        """Return a compartment or an output, or one stratum of it, such as "I[0-19]"."""
        if name in self._arrays:
            return self._arrays[name]
        whole, bracket, labels = str(name).partition("[")
        whole = unicodedata.normalize("NFKC", whole)
        if whole not in self._arrays:
            hint = suggest(whole, self, f"there are {listing(self, 20)}")
            raise UnknownSeries(f"there is no series {name!r}", hint=hint)
        if not bracket:
            return self._arrays[whole]
        columns = self._catalogue.columns(whole)
        wanted = whole + bracket + labels
        for spelling in (wanted, wanted.replace('"', "").replace(", ", ",")):
            if spelling in columns:
                return self._flat(whole)[..., columns.index(spelling)]
        hint = suggest(wanted, columns, f"there are {listing(columns)}")
        raise UnknownSeries(f"there is no series {name!r}", hint=hint)

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def keys(self) -> list[str]:
        """Return the names of the series."""
        return list(self._arrays)

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        """The output times as dates, under calendar time."""
        origin = self._catalogue.clock.origin
        if origin is None:
            return None
        whole_days = (self.time == self.time.round()).all()
        unit, per_day = ("D", 1) if whole_days else ("s", 86400)
        elapsed = (self.time * per_day).round().astype(f"timedelta64[{unit}]")
        dates: NDArray[np.datetime64] = np.datetime64(origin) + elapsed
        return dates

    def _flat(self, name: str) -> Floats:
        """Return a series with its strata on one last axis."""
        array = self._arrays[name]
        return array.reshape(*array.shape[: array.ndim - len(self._catalogue.series[name].dims)], -1)

    def _lead(self) -> tuple[str, Any] | None:
        """Return the name and labels of the axis before time, if there is one."""
        return None

    def _leads(self) -> list[tuple[str, Any]]:
        """Return the name and labels of every axis before time. Scenarios under shared draws have two."""
        lead = self._lead()
        return [lead] if lead else []

    def _per_run(self) -> dict[str, Floats]:
        """Return the numbers that go with each item of the axes before time, such as its params."""
        return {}
