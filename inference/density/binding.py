"""Data bound to a model's `observe` lines. A *cell* is one value, counted series after series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.random import Generator

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Model, Observation, Reading
from ...dsl.ir.observations import MULTINOMIALS
from ...dsl.lowering.observations import INCREMENT, arguments
from ...grammar.errors import DataError
from ..observations.dataset import Dataset, Measurements
from ..observations.matching import nearest
from ..observations.rows import Rows
from .families import FAMILIES, Family
from .multinomial import draw_samples, samples_of, with_totals

__all__ = ["Binding", "Group", "bind", "distinct", "nearest", "own_arguments"]


@dataclass(frozen=True)
class Group:
    """The cells of one observation. A *row* is those of its cells that share their span."""

    observation: Observation
    cells: slice
    stratum: Ints
    rows: Rows
    end: Floats
    low: Floats
    high: Floats
    columns: Mapping[str, Floats]

    @property
    def family(self) -> Family:
        return FAMILIES[self.observation.density]

    @cached_property
    def ranges(self) -> list[int]:
        """The cells that hold a range, such as `<5`."""
        return list(np.flatnonzero(self.low != self.high).tolist())

    def column(self, reading: Reading, strata: int) -> Floats:
        """Return a data column as (row, stratum), with 1 where there is no cell."""
        column = np.ones((len(self.rows.end), strata))
        column[self.rows.of_cell, self.stratum] = self.columns[reading.source]
        return column

    def log_density(self, args: Sequence[Floats]) -> Floats:
        """Return the log density of each cell, given the density's arguments as (..., cell)."""
        return self.family.log_cells(self.low, self.high, args)


def _group(observation: Observation, series: Sequence[Measurements], first: int) -> Group:
    """Join the series of one observation into a group whose cells begin at `first`."""

    def joined(field: str) -> Floats:
        return np.concatenate([getattr(measurements, field) for measurements in series])

    lengths = [len(measurements.end) for measurements in series]
    names = [reading.source for reading in observation.readings if reading.kind == "column"]
    low = joined("low")
    return Group(
        observation=observation,
        cells=slice(first, first + sum(lengths)),
        stratum=np.repeat([measurements.position or 0 for measurements in series], lengths),
        rows=Rows.of(
            joined("start"), joined("end"), np.concatenate([column.replicates for column in series])
        ),
        end=joined("end"),
        low=low,
        high=np.where(np.isnan(low), low, joined("high")),
        columns={
            name: np.concatenate([measurements.extra[name] for measurements in series]) for name in names
        },
    )


class Binding:
    def __init__(self, model: Model, series: Sequence[Measurements]) -> None:
        self.model = model
        self.series: list[Measurements] = []
        self.groups: list[Group] = []
        self.size = 0
        for observation in model.observations:
            own = [column for column in series if column.name == observation.name and len(column.end)]
            if own and observation.density in MULTINOMIALS:
                own = with_totals(model, observation, own)
            if own:
                self.series += own
                self.groups.append(_group(observation, own, self.size))
                self.size = self.groups[-1].cells.stop

    @cached_property
    def end(self) -> float:
        return max(float(group.end.max()) for group in self.groups)

    @cached_property
    def sources(self) -> list[str]:
        """The hidden outputs that the readings come from."""
        readings = [reading for group in self.groups for reading in group.observation.readings]
        return list(dict.fromkeys(reading.source for reading in readings if reading.kind != "column"))

    def sources_in(self, model: Model) -> list[str]:
        """Return the outputs to solve for: the `sources`, or their increments if the model has them."""
        readings = [reading for group in self.groups for reading in group.observation.readings]
        names = [
            one.source + INCREMENT * (one.kind == "incidence" and one.source + INCREMENT in model.quantities)
            for one in readings
            if one.kind != "column"
        ]
        return list(dict.fromkeys(names))

    def counted_from(self, group: Group, reading: Reading) -> Floats:
        """Return the time at which each row's count of an incidence begins."""
        begin: Floats = group.rows.start if reading.window is None else group.rows.end - reading.window
        return begin.clip(self.model.clock.start)

    @cached_property
    def times(self) -> Floats:
        """When the sources are needed."""
        wanted = [group.end for group in self.groups]
        for group in self.groups:
            readings = group.observation.readings
            wanted += [
                self.counted_from(group, reading) for reading in readings if reading.kind == "incidence"
            ]
        return distinct(np.concatenate(wanted), 1e-9 * self.model.clock.every)

    def arguments(self, outputs: Mapping[str, Floats], runs: int | None = None) -> Floats:
        """Return the densities' arguments as (argument, run, cell), from the outputs of runs at `times`."""
        runs = runs or max(map(len, outputs.values()), default=1)
        args = np.zeros((3, runs, self.size))
        for group in self.groups:
            observation = group.observation
            rows = len(group.rows.end)
            readings = {
                reading.name: self._read(group, reading, outputs, runs) for reading in observation.readings
            }
            for position, arg in enumerate(arguments(observation, self.model.dims, readings)):
                flat = arg.reshape(-1, arg.shape[-1])
                by_run = np.broadcast_to(flat, (len(flat), runs * rows)).reshape(-1, runs, rows)
                args[position, :, group.cells] = by_run[group.stratum, :, group.rows.of_cell].T
        return args

    def _read(self, group: Group, reading: Reading, outputs: Mapping[str, Floats], runs: int) -> Floats:
        """Return one reading's value for every row of every run, as (*dimensions, run and row)."""
        shape = self.model.extent(reading.indices)
        if reading.kind == "column":
            return np.tile(group.column(reading, int(np.prod(shape))).T, runs).reshape(*shape, -1)
        last = nearest(self.times, group.rows.end)
        if reading.kind == "value":
            value = outputs[reading.source][:, last]
        else:
            first = nearest(self.times, self.counted_from(group, reading))
            if reading.source + INCREMENT in outputs:
                value = _sums(outputs[reading.source + INCREMENT], first, last)
            else:
                value = outputs[reading.source][:, last] - outputs[reading.source][:, first]
        return np.moveaxis(value.reshape(-1, *shape), 0, -1)

    def log_density(self, args: Floats) -> Floats:
        """Return the log density of each cell, as (run, cell)."""
        return np.concatenate(
            [group.log_density(own_arguments(group, args)) for group in self.groups], axis=-1
        )

    def draw(self, rng: Generator, args: Floats) -> Floats:
        """Draw a value for each cell from its density, as (run, cell)."""
        return np.concatenate(
            [self._draw(rng, group, own_arguments(group, args)) for group in self.groups], -1
        )

    def _draw(self, rng: Generator, group: Group, args: Sequence[Floats]) -> Floats:
        observation = group.observation
        if observation.density not in MULTINOMIALS:
            return group.family.draw(rng, *args)
        own = [series for series in self.series if series.name == observation.name]
        return draw_samples(rng, samples_of(self.model, observation, own), *args)

    def locate(self, cell: int) -> tuple[Measurements, int]:
        """Return the series that a cell belongs to, and its position there."""
        for measurements in self.series:
            if cell < len(measurements.end):
                return measurements, cell
            cell -= len(measurements.end)
        raise IndexError(cell)

    def group_of(self, cell: int) -> Group:
        return next(group for group in self.groups if cell < group.cells.stop)

    def place(self, cell: int) -> str:
        measurements, position = self.locate(cell)
        return measurements.place(position)


def _sums(increments: Floats, first: Ints, last: Ints) -> Floats:
    """Return the sum of increments, given as (run, time, ...), over each span of times (first, last]."""
    sums = increments[:, last].copy()
    sums[:, first == last] = 0
    for back in range(1, int((last - first).max())):
        longer = last - back > first
        sums[:, longer] += increments[:, last[longer] - back]
    return sums


def own_arguments(group: Group, args: Floats) -> list[Floats]:
    return list(args[: len(group.observation.args), ..., group.cells])


def distinct(times: Floats, tiny: float) -> Floats:
    """Return the times in order, without those that differ from the one before only by rounding."""
    times = np.sort(times)
    return np.asarray(times[np.concatenate([[True], np.diff(times) > tiny])])


def _check(binding: Binding, group: Group) -> None:
    """Values that no params could explain."""
    observation = group.observation

    def refuse(bad: np.ndarray, problem: str, hint: str) -> None:
        for cell in np.flatnonzero(bad)[:1]:
            place = binding.place(group.cells.start + cell)
            message = f"{place}: {observation.name} is {group.low[cell]:g}, {problem}"
            raise DataError(message, observation.span, hint, code="observation")

    if observation.density == "lognormal":
        refuse(
            group.high <= 0, "and a lognormal is above 0", "write it as a range such as <0.5, or use normal"
        )
    if observation.density.endswith("binomial"):
        for reading in observation.readings:
            if reading.kind == "column" and getattr(observation.args[0], "name", "") == reading.name:
                tried = group.columns[reading.source]
                refuse(group.low > tried, f"which is more than its {reading.source}", "check that row")


def bind(model: Model, dataset: Dataset) -> Binding:
    binding = Binding(model, dataset.series)
    if not binding.size:
        raise DataError(f"{dataset.name} has no value within the model's time", code="observation")
    for group in binding.groups:
        _check(binding, group)
    return binding
