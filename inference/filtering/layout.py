"""The records and arrays that the compiled filter reads and fills. Its C structs are generated from these.

A particle is a row of numbers: a snapshot of its run, then the running totals that later rows count from.
In each table, the next record says where this one's stretches end, so there is one more than is used.
"""

from __future__ import annotations

from typing import NamedTuple

from ...dsl.ir.arrays import Floats, Ints

GROUP = 64  # a multiple of the most binomials that are drawn together


class Step(NamedTuple):
    """What happens at one of the filter's times."""

    first_walk: int
    first_note: int
    first_row: int


class WalkStep(NamedTuple):
    level: int  # where in the state
    last_step: int
    size: int
    scales: int  # where among the results of `walk_scales`


class Copy(NamedTuple):
    """A stretch of numbers to copy.

    A *note* keeps a running total in the particle. A *fill* gives an observation a noted total or a column.
    """

    target: int
    source: int
    size: int
    from_record: int = 0


class Row(NamedTuple):
    """The cells of one observation that share their span."""

    observation: int
    family: int
    arity: int
    strata: int
    first_fill: int
    first_cell: int


class Cell(NamedTuple):
    number: int  # in the binding
    stratum: int


class Progress(NamedTuple):
    """What the threads of one filter share."""

    taken: int  # groups
    ended: int
    closed: int  # steps
    stopped: int


RECORDS = Step, WalkStep, Copy, Row, Cell, Progress


class Arrays(NamedTuple):
    # The schedule.
    times: Floats
    steps: Ints
    walks: Ints
    notes: Ints
    rows: Ints
    fills: Ints
    cells: Ints
    columns: Floats
    low: Floats  # by cell
    high: Floats
    # Strata that never meet are *parts* of a particle, each of which is weighed and resampled by itself.
    cell_parts: Ints
    slot_parts: Ints  # of each number in a particle
    # Work space, by run.
    progress: Ints
    records: Floats  # (run, buffer, particle, width); a step's buffer is its number modulo `buffers`
    ancestors: Ints  # (run, part, buffer, particle)
    weights: Floats  # (run, part, 3 particles + 5 groups + 2), which begins with the last log weights
    # Results, by run.
    results: (
        Floats  # (run, step, 2): the log likelihood given the steps before, and the least ESS of any part
    )
    best_densities: Floats  # (run, cell): the highest, less its constant; NaN if any was not valid
    paths: Floats  # (run, step, width)
    arguments: Floats  # (run, 3, cell), along the path
    # Where each particle has params of its own: p[own_slots] = own_values[particle].
    own_slots: Ints
    own_values: Floats
    own_count: int
    parts: int
    particles: int
    groups: int
    width: int
    buffers: int
    cell_count: int
    step_count: int
    keeps_paths: int
    first_step: int  # the particles before it have equal weights
    last_step: int


ARRAY_TYPES = {
    **dict.fromkeys(("times", "columns", "low", "high", "records", "weights", "results"), "double"),
    **dict.fromkeys(("best_densities", "paths", "arguments", "own_values"), "double"),
    **dict.fromkeys(("ancestors", "own_slots", "cell_parts", "slot_parts"), "int64_t"),
    **dict.fromkeys(("notes", "fills"), "Copy"),
    **{"steps": "Step", "walks": "WalkStep", "rows": "Row", "cells": "Cell", "progress": "Progress"},
}
