"""What a compiled likelihood does and when, as tables. No length of data is compiled in.

A run goes from stop to stop. At each it loads new values of inputs, fires events, and may record the outputs.
Then each row of data takes its readings from the record, as one entry of it less another.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...codegen.program.density import DensityProgram
from ...codegen.program.packing import pack
from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.walks import NOW
from .binding import Binding, Group, distinct, nearest
from .unknowns import Unknown


class LikelihoodTables(NamedTuple):
    p: Floats
    index: Ints  # type: ignore[assignment]
    times: Floats
    # For each time and one more: its first load and firing, its place in the record or -1, and whether the
    # rates go through it without a jump.
    stops: Ints
    loads: Ints  # the slot in p, the place among the weights, the column of values, and the one before or -1
    firings: Ints  # the number of the jump
    fires: Floats  # for each firing, which strata
    rows: Ints  # for each row and one more: its observation, its first reading, and its first cell
    readings: Ints  # the slot in w, and two places in the record
    cells: Ints  # the stratum, and the cell's number in the binding
    bounds: Floats  # each cell's low and high
    data: Floats  # what follows the outputs in the record: 0, then the columns
    recorded: int
    columns: int
    longest_step: float
    tiny: float


def _table(parts: Sequence[np.ndarray], width: int) -> Ints:
    return np.concatenate([np.empty((0, width)), *parts]).astype(np.int64)


def _loads(density: DensityProgram, unknowns: Sequence[Unknown], origin: float) -> tuple[Floats, Ints]:
    """When each load is due, and its row of the table. Walks count their steps from `origin`."""
    times = [np.empty(0)]
    loads = []
    for unknown in unknowns:
        name = unknown.name + NOW if unknown.walk else unknown.holder
        if name not in density.leaves:
            continue
        columns = np.arange(unknown.columns.start, unknown.columns.stop)
        element = unknown.places
        previous = np.full(len(columns), -1)
        due = np.full(len(columns), -math.inf)
        if unknown.walk:
            element, step = np.divmod(unknown.places, unknown.steps)
            previous = np.where(step > 0, columns - 1, -1)
            due = origin + (step + 1) * unknown.walk.step
        slots = density.program.slots[name].offset + element
        times.append(due)
        loads.append(np.column_stack([slots, density.leaf_offset(name) + element, columns, previous]))
    return np.concatenate(times), _table(loads, 4)


def _firings(
    density: DensityProgram, evaluator: Evaluator, times: Floats, tiny: float
) -> tuple[Ints, Ints, Floats]:
    """Each firing's stop, jump and strata. An event between two discrete steps waits for the next."""
    spans = density.program.triggers()
    at_stops = Evaluator(
        evaluator.dims, {**evaluator.values, "t": times}
    )  # a repeating one gives its latest time
    since = np.append(times[0] - tiny, times[:-1] + tiny)
    firings = []
    for number, (jump, span) in enumerate(zip(density.program.model.jumps, spans, strict=True)):
        due = at_stops.over(jump.trigger, jump.indices).reshape(span.stop - span.start, -1)
        happens = (since < due) & (due <= times + tiny)
        for at in np.flatnonzero(happens.any(axis=0)).tolist():
            fires = np.zeros(spans[-1].stop)
            fires[span] = happens[:, at]
            firings.append((at, number, fires))
    firings.sort(key=lambda firing: firing[:2])
    stops, jumps = (np.array([firing[field] for firing in firings], dtype=np.int64) for field in (0, 1))
    return stops, jumps, np.array([firing[2] for firing in firings])


class _RowTables:
    """Gathers the tables of rows, readings and cells."""

    def __init__(self, density: DensityProgram, binding: Binding) -> None:
        self.program = density.program
        self.binding = binding
        self.recorded = len(binding.times) * self.program.sizes["out"]
        self.data = [np.zeros(1)]
        self.rows: list[Ints] = []
        self.readings: list[Ints] = []
        self.cells: list[Ints] = []
        self.bounds: list[Floats] = []
        for group in binding.groups:
            self._add(group)
        self.rows.append(np.array([[0, sum(map(len, self.readings)), binding.size]]))

    def _in_record(self, source: str, times: Floats, size: int) -> Ints:
        first = nearest(self.binding.times, times) * self.program.sizes["out"]
        return np.asarray(first[:, None] + self.program.slots[source + "#shown"].offset + np.arange(size))

    def _add(self, group: Group) -> None:
        program = self.program
        rows = group.rows
        count = len(rows.end)
        parts = [np.empty((count, 0, 3), dtype=np.int64)]
        for reading in group.observation.readings:
            size = program.model.size(reading.name)
            minus: Ints | int = self.recorded
            if reading.kind == "column":
                plus = self.recorded + sum(map(len, self.data)) + np.arange(count * size).reshape(count, size)
                self.data.append(group.column(reading, size).ravel())
            else:
                plus = self._in_record(reading.source, rows.end, size)
            if reading.kind == "incidence":
                minus = self._in_record(reading.source, self.binding.counted_from(group, reading), size)
            slots = program.slots[reading.name].offset + np.arange(size)
            parts.append(np.stack(np.broadcast_arrays(slots, plus, minus), axis=-1))
        readings = np.concatenate(parts, axis=1)

        number = [observation.name for observation in program.model.observations].index(
            group.observation.name
        )
        first_reading = sum(map(len, self.readings)) + readings.shape[1] * np.arange(count)
        first_cell = group.cells.start + rows.first_cell[:-1]
        self.rows.append(np.column_stack([np.full(count, number), first_reading, first_cell]))
        self.readings.append(readings.reshape(-1, 3))
        self.cells.append(np.column_stack([group.stratum[rows.cells], group.cells.start + rows.cells]))
        self.bounds.append(np.column_stack([group.low, group.high])[rows.cells])


@np.errstate(all="ignore")
def sweep_tables(
    density: DensityProgram, due: Floats, loads: Ints, recorded: Floats, evaluator: Evaluator, columns: int
) -> LikelihoodTables:
    """Return the tables of a run that records its outputs at some times, and has no rows of data.

    Each of the `loads` is `due` at a time. `evaluator` holds the constants, at any values of the inputs.
    """
    program = density.program
    clock = program.model.clock
    end = float(recorded[-1])
    tiny = 1e-11 * max(abs(clock.start), abs(end), clock.every)
    wanted = [np.array([clock.start]), program.stops.times(evaluator, end).ravel(), recorded]
    if not clock.discrete:
        wanted.append(due.clip(clock.start, end))
    times = distinct(np.concatenate(wanted), 100 * tiny)

    load_stops = np.searchsorted(times, due - 100 * tiny)
    order = np.argsort(load_stops, kind="stable")
    firing_stops, firings, fires = _firings(density, evaluator, times, 100 * tiny)
    each = np.arange(len(times) + 1)
    record = np.full(len(each), -1)
    record[nearest(times, recorded)] = np.arange(len(recorded)) * program.sizes["out"]
    is_smooth = np.ones(len(each), dtype=np.int64)
    is_smooth[nearest(times, np.concatenate(wanted[:2]))] = 0
    is_smooth[load_stops] = is_smooth[firing_stops] = 0
    stops = np.column_stack(
        [np.searchsorted(load_stops[order], each), np.searchsorted(firing_stops, each), record, is_smooth]
    )

    packed = pack(program, evaluator)
    # A corner that moves with the params has no stop, so only short steps are sure to find it.
    longest_step = 4 * clock.every if program.stops.alarms else program.stops.longest_step
    return LikelihoodTables(
        p=packed.p,
        index=packed.index,
        times=times,
        stops=stops,
        loads=loads[order],
        firings=firings,
        fires=fires,
        rows=np.zeros((1, 3), dtype=np.int64),
        readings=_table([], 3),
        cells=_table([], 2),
        bounds=np.empty(0),
        data=np.empty(0),
        recorded=len(recorded) * program.sizes["out"],
        columns=columns,
        longest_step=float(longest_step),
        tiny=tiny,
    )


def likelihood_tables(
    density: DensityProgram, binding: Binding, unknowns: Sequence[Unknown], evaluator: Evaluator
) -> LikelihoodTables:
    """Return the tables of a run that loads these unknowns and compares its outputs with the data."""
    due, loads = _loads(density, unknowns, binding.model.clock.start)
    rows = _RowTables(density, binding)
    return sweep_tables(density, due, loads, binding.times, evaluator, unknowns[-1].columns.stop)._replace(
        rows=_table(rows.rows, 3),
        readings=_table(rows.readings, 3),
        cells=_table(rows.cells, 2),
        bounds=np.concatenate(rows.bounds),
        data=np.concatenate(rows.data),
    )
