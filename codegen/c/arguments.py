"""The arguments of a compiled stepper's `solve`: the fields of `Packed`, `Buffers` and `Settings`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.ir.arrays import Floats, Ints
from ..program.packing import Packed

TIME_PADDING = 8  # so many infinities follow the output times, so that the stepper may read whole vectors


class Stochastic(NamedTuple):
    """What stochastic runs add to the stepper's arguments."""

    tables: tuple[object, ...]  # see runtime/solvers/stochastic_tables.py
    method: tuple[float, float]  # see `Method` in runtime/solvers/stochastic.py
    seeds: NDArray[np.uint64]  # four words for each run
    notes: Floats  # (run, note), which the stepper fills
    checkpoint_time: float = 0.0
    snapshots: Floats | None = None  # from which the runs go on at that time
    filtering: tuple[object, ...] | None = None  # see inference/filtering/layout.py


class Buffers(NamedTuple):
    """The memory that the stepper reads and fills."""

    stops: Floats  # (run, stop), with one row if the runs agree
    times: Floats  # of the outputs, padded
    keep: Ints  # see `Request.keep_table`
    needs: Ints  # the stretches of the state that the kept series read
    results: Floats
    status: Floats  # (run, 4): a `Failure` or 0, its time, 1 + the first state to go negative or 0, its time
    failure: Floats | None = None  # takes y, p and w where a single run fails
    infected: Ints | None = None  # the stretch of the state that each infected compartment takes
    troughs: Floats | None = None  # (run, 3): see `watch_troughs`
    next_run: Ints | None = None  # threads that share it share the runs
    poll: Callable[[], None] | None = None  # called now and then, and may raise
    stochastic: Stochastic | None = None


class Settings(NamedTuple):
    """The numbers that control the stepper."""

    runs: int
    threads: int  # that work inside one run of a large model
    start: float
    end: float
    first_step: float
    short_step: float  # a step below this need not resolve tiny compartments
    longest_step: float
    rtol: float
    atol: float
    tiny: float  # times closer than this count as the same
    negative_below: float
    stiff_steps: float  # a run is stiff if stability would make it take more
    follows_small: bool  # whether a compartment below atol is followed in relative terms


ARGUMENTS = (*Packed._fields, *Buffers._fields, *Settings._fields)
