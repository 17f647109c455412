"""When the filter stops, and what it does there: step walks, note running totals, and weigh by the data."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.distributions import DENSITIES
from ...dsl.ir.model import Walk
from ...dsl.ir.separable import separations
from ...dsl.ir.walks import NOW
from ...dsl.lowering.walks import step_count
from ...runtime.solvers.request import output_times
from ...runtime.solvers.stochastic_checkpoints import snapshot_names
from ..density.binding import Binding, Group, distinct, nearest
from ..density.strata import cell_strata, stratum_of
from .layout import Cell, Copy, Row, Step, WalkStep
from .plan import GIVEN, LAST_STEP, FilterPlan

_Note = tuple[int, str]  # a step, and the running total that is noted there


def _table(records: Iterable[Sequence[int]]) -> Ints:
    return np.array(list(records), dtype=np.int64)


class FilterTables:
    def __init__(self, plan: FilterPlan, binding: Binding) -> None:
        self._plan = plan
        self._binding = binding
        clock = plan.checked.clock
        tiny = 1e-9 * clock.every
        read_times = output_times(plan.checked, distinct(np.append(binding.times, clock.start), tiny))
        walk_times = {walk: self._walk_times(walk) for walk in plan.checked.walks}
        self.times = distinct(np.concatenate([read_times, *walk_times.values()]), tiny)
        self.walk_steps = {walk: nearest(self.times, times) for walk, times in walk_times.items()}
        self.cell_steps = np.concatenate([nearest(self.times, group.end) for group in binding.groups])
        self.data_steps: Ints = np.unique(self.cell_steps)
        self.low = np.concatenate([group.low for group in binding.groups])
        self.high = np.concatenate([group.high for group in binding.groups])
        # The part of each log density that depends on the data alone, which the compiled ones leave out.
        constants = np.concatenate([group.family.constant(group.low) for group in binding.groups])
        self.cell_constants = np.where(self.low == self.high, constants, 0)
        self.constants = np.bincount(self.cell_steps, self.cell_constants, len(self.times))
        self.names = snapshot_names(plan)
        self.width = len(self.names)
        places = self._place_notes()
        self._lay_out(places)
        self.cell_parts, self.slot_parts = self._parts(places)
        self.parts = int(self.slot_parts.max(initial=0)) + 1

    def _walk_times(self, walk: Walk) -> Floats:
        clock = self._plan.checked.clock
        elapsed = walk.step * np.arange(1, step_count(self._plan.checked, walk, self._binding.end) + 1)
        if clock.discrete:
            elapsed = clock.every * np.ceil(elapsed / clock.every - 1e-9)
        return clock.start + elapsed

    def _row_steps(self, group: Group) -> Ints:
        return nearest(self.times, group.rows.end)

    def _note_steps(self, group: Group) -> dict[str, Ints]:
        """For each incidence that the group reads, the step from which each row counts."""
        incidences = [reading for reading in group.observation.readings if reading.kind == "incidence"]
        return {r.name: nearest(self.times, self._binding.counted_from(group, r)) for r in incidences}

    def _place_notes(self) -> dict[_Note, int]:
        """Gives each note a place in the particle. A place is used again once its last reader has passed."""
        last_reads: dict[_Note, int] = {}
        for group in self._binding.groups:
            sources = {reading.name: reading.source for reading in group.observation.readings}
            for name, steps in self._note_steps(group).items():
                for noted, read in zip(steps.tolist(), self._row_steps(group).tolist(), strict=True):
                    note = noted, sources[name]
                    last_reads[note] = max(read, last_reads.get(note, 0))
        places = {}
        busy_until: dict[str, dict[int, int]] = defaultdict(dict)
        for (step, source), last_read in sorted(last_reads.items()):
            place = next((place for place, until in busy_until[source].items() if until < step), self.width)
            if place == self.width:
                self.width += self._plan.model.size(source)
            busy_until[source][place] = last_read
            places[step, source] = place
        return places

    def _parts(self, places: dict[_Note, int]) -> tuple[Ints, Ints]:
        """Return the stratum of each cell and of each number in a particle, if strata can be filtered apart.

        They can if they never meet, and share nothing that is random. Otherwise all belongs to part 0.
        """
        plan = self._plan
        model = plan.model
        observations = [group.observation for group in self._binding.groups]
        saved = [(name, model.indices_of(name), 1) for name in [*model.offsets, *plan.scheme.changeable]]
        saved += [(jump.fires, jump.indices, 2) for jump in model.jumps]
        found = separations(model, observations, model.offsets, [name for name, _, _ in saved])
        separation = max(
            (one for one in found if not one.shared), key=lambda one: len(model.dims[one.dim]), default=None
        )
        if separation is None:
            return np.zeros(self._binding.size, dtype=np.int64), np.zeros(self.width, dtype=np.int64)
        noted = {place: source for (_, source), place in places.items()}
        saved += [(source, model.indices_of(source), 1) for _, source in sorted(noted.items())]
        slots = [
            stratum_of(model, separation, name, indices, np.arange(math.prod(model.extent(indices)))).repeat(
                each
            )
            for name, indices, each in saved
        ]
        # What belongs to no stratum is the same in every particle, so any part may hold it.
        return cell_strata(self._binding, separation).clip(0), np.concatenate(slots).clip(0)

    def _lay_out(self, places: dict[_Note, int]) -> None:
        plan = self._plan
        slots = plan.program.slots
        walks: list[list[WalkStep]] = [[] for _ in self.times]
        for walk, steps in self.walk_steps.items():
            level, last = (plan.model.offsets[walk.name + mark] for mark in (NOW, LAST_STEP))
            scales = slots[plan.scales[walk.name][0].name].offset
            for step in steps:
                walks[step].append(WalkStep(level.start, last.start, level.stop - level.start, scales))
        notes: list[list[Copy]] = [[] for _ in self.times]
        for (step, source), place in places.items():
            notes[step].append(Copy(place, slots[plan.totals[source].name].offset, plan.model.size(source)))

        columns: list[Floats] = [np.empty(0)]
        weighed: list[list[tuple[Row, list[Copy], list[Cell]]]] = [[] for _ in self.times]
        for group in self._binding.groups:
            observation = group.observation
            strata = math.prod(plan.model.extent(observation.indices))
            number = plan.checked.observations.index(observation)
            row = Row(number, list(DENSITIES).index(observation.density), len(observation.args), strata, 0, 0)
            cells = [
                [Cell(group.cells.start + cell, group.stratum[cell]) for cell in own]
                for own in np.split(group.rows.cells, group.rows.first_cell[1:-1])
            ]
            fills = self._fills(group, places, columns)
            for step, own_fills, own_cells in zip(self._row_steps(group), fills, cells, strict=True):
                weighed[step].append((row, own_fills, own_cells))

        counts = [[len(here) for here in by_step] for by_step in (walks, notes, weighed)]
        self.steps = _table(map(Step, *(np.cumsum([0, *count]) for count in counts)))
        self.walks = _table(record for here in walks for record in here)
        self.notes = _table(record for here in notes for record in here)
        self.columns = np.concatenate(columns)
        rows: list[Row] = []
        all_fills: list[Copy] = []
        all_cells: list[Cell] = []
        for row, own_fills, own_cells in (item for here in weighed for item in here):
            rows.append(row._replace(first_fill=len(all_fills), first_cell=len(all_cells)))
            all_fills += own_fills
            all_cells += own_cells
        self.rows = _table([*rows, Row(0, 0, 0, 0, len(all_fills), len(all_cells))])
        self.fills = _table(all_fills)
        self.cells = _table(all_cells)

    def _fills(self, group: Group, places: dict[_Note, int], columns: list[Floats]) -> list[list[Copy]]:
        """For each row of the group. `columns` gains the values of its columns."""
        fills: list[list[Copy]] = [[] for _ in group.rows.end]
        note_steps = self._note_steps(group)
        for reading in group.observation.readings:
            if reading.kind == "value":
                continue
            span = self._plan.program.span(reading.name + GIVEN)
            size = span.stop - span.start
            if reading.kind == "incidence":
                sources = [places[step, reading.source] for step in note_steps[reading.name].tolist()]
            else:
                first = sum(map(len, columns))
                columns.append(group.column(reading, size).ravel())
                sources = [first + size * at for at in range(len(fills))]
            for own, source in zip(fills, sources, strict=True):
                own.append(Copy(span.start, source, size, reading.kind == "incidence"))
        return fills
