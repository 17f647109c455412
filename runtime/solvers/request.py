"""What is asked of a run: its output times, and the series to keep."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...codegen.c.arguments import TIME_PADDING
from ...codegen.program.kernel import SAME_TIME
from ...dsl.counts import not_counts
from ...dsl.evaluation.stops import grid
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock, Model
from ...dsl.lowering.snapshots import snapshot_spacings
from ...dsl.param_values import as_floats
from ...dsl.units import PER_STEP, per_step, units_of
from ...grammar import limits
from ...grammar.errors import ModelError, RunError, listing, suggest, warn
from ..results.memory import available_memory
from ..results.named_arrays import Catalogue, Series
from .plan import Plan


def output_times(model: Model, times: Any = None, until: Any = None) -> Floats:
    """Return the times to report: those listed, or the model's own up to `until` or its end."""
    if times is None:
        return _regular_times(model.clock, model.clock.end if until is None else _end(model, until))
    if until is not None:
        raise ModelError("give times or until, not both", code="usage")
    return _listed_times(model, times)


def _check_rows(count: float) -> None:
    if not count <= limits.OUTPUT_ROWS:
        raise ModelError(f"that is more than the limit of {limits.OUTPUT_ROWS:,} output times", code="limit")


def _check_steps(clock: Clock, end: float) -> None:
    if clock.discrete and (end - clock.start) / clock.every > limits.SOLVER_STEPS:
        raise ModelError(f"that is more than the limit of {limits.SOLVER_STEPS:,} steps", code="limit")


def _regular_times(clock: Clock, end: float) -> Floats:
    _check_rows((end - clock.first_output) / clock.every)
    _check_steps(clock, end)
    times = grid(clock.first_output, end, clock.every)
    reaches_end = end - times[-1] < 1e-9 * clock.every
    return times if clock.discrete or reaches_end else np.append(times, end)


def _listed_times(model: Model, listed: Any) -> Floats:
    """Return the times that the user listed, once checked against the model's start and steps."""
    clock = model.clock
    if isinstance(listed, range):
        _check_rows(len(listed))
    times = np.atleast_1d(
        as_floats(model, np.asarray(listed) if hasattr(listed, "dtype") else listed, "times")
    )
    if times.ndim > 1 or not len(times) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise ModelError("times must be a list of finite times, each later than the last", code="bad-value")
    if times[0] < clock.first_output:
        message = f"{clock.show(times[0])} is before the model's start, {clock.show(clock.first_output)}"
        raise ModelError(message, code="outside-run")
    _check_steps(clock, times[-1])
    between = _off_grid(clock, times, clock.every, 1e-9) if clock.discrete else times[:0]
    if len(between):
        message = f"this model takes steps of {clock.every:g}, so it has no state at {clock.show(between[0])}"
        raise ModelError(message, code="bad-value")
    return times


def _off_grid(clock: Clock, times: Floats, spacing: float, slack: float) -> Floats:
    """Return the times that are further than `slack` steps from a whole number of steps."""
    steps = (times - clock.first_output) / spacing
    return np.asarray(times[np.abs(steps - steps.round()) > slack])


def _end(model: Model, until: Any) -> float:
    """Return the time `until`, once checked to be after the start."""
    start = model.clock.first_output
    end = as_floats(model, until, "until")
    if end.ndim or not end > start:
        message = f"until must be one time after the model's start, {model.clock.show(start)}"
        raise ModelError(message, code="bad-value")
    return float(end)


class _Place(NamedTuple):
    """Where a series lies in the results of one run."""

    name: str
    start: int
    stop: int
    shape: tuple[int, ...]


class Request:
    """The times and series that a run reports, and where they lie in its results.

    Results are one flat array that holds each kept series in turn, as (run, time, element).
    """

    def __init__(
        self, plan: Plan, times: Floats, keep: str | Sequence[str] | None, also: Sequence[str] = ()
    ) -> None:
        """Lay out the results. `also` names states and outputs of the compiler's own to keep."""
        model = plan.model
        self.times = times
        self.end = float(times[-1])
        self.padded_times = np.append(times, np.full(TIME_PADDING, np.inf))
        self.tiny = SAME_TIME * max(abs(model.clock.start), abs(self.end), model.clock.every)
        self.names = list(dict.fromkeys([*_kept(plan, keep), *also]))
        self.sizes = [model.size(name) for name in self.names]
        self.sources = [plan.program.series_position(name) for name in self.names]
        self.observed = not set(self.names) <= set(model.offsets)
        self.needs = _needed_states(plan, self.names, self.observed)
        # Where all that is kept is single compartments, results are one matrix, with a row for each of these.
        self.singles = None if self.observed or max(self.sizes) > 1 else np.array(self.sources)
        self.cells = len(times) * sum(self.sizes)  # of one run
        self.keep_one = self.keep_table(1)
        self.catalogue = _catalogue(plan, self.names, times)
        self._places = [
            _Place(name, start, start + len(times) * size, (len(times), *model.shape(name)))
            for name, (_, size, start) in zip(self.names, self.keep_one.tolist(), strict=True)
        ]
        self._stretches = [(place.name, slice(place.start, place.stop)) for place in self._places]
        self._stratified = [(place.name, place.shape) for place in self._places if len(place.shape) > 1]
        if self.observed and model.jumps:
            _warn_between_snapshots(model, times)

    def keep_table(self, runs: int, first: int = 0) -> Ints:
        """Return for each kept series its source, its size, and where run `first` starts in the results."""
        kept = zip(self.sources, self.sizes, accumulate(self.sizes, initial=0), strict=False)
        rows = [
            (source, size, (runs * before + first * size) * len(self.times)) for source, size, before in kept
        ]
        return np.array(rows, dtype=np.int64)

    def allocate(self, runs: int) -> Floats:
        self.check_memory(runs)
        return np.empty(runs * self.cells)

    def check_memory(self, runs: int) -> None:
        """Refuse results that would not fit in the free memory."""
        size = 8 * runs * self.cells
        room = available_memory() if size > 1e8 else math.inf
        if size > 0.8 * room:
            message = (
                f"the result would take {size / 1e9:,.1f} GB, and {room / 1e9:,.1f} GB of memory is free"
            )
            hint = "keep fewer series (keep=, --keep) or fewer times"
            if runs > 1:
                hint += ", or write the runs straight to a file (output=, -o)"
            raise RunError(message, hint=hint, code="limit")

    def arrays(self, results: Floats, runs: int | None = None) -> dict[str, Floats]:
        """Return each kept series as a view (time, *dimensions), with runs first if their number is given."""
        if runs is None:
            arrays = {}
            for name, stretch in self._stretches:  # a small run takes microseconds
                arrays[name] = results[stretch]
            for name, shape in self._stratified:
                arrays[name] = arrays[name].reshape(shape)
            return arrays
        return {
            name: results[runs * start : runs * stop].reshape(runs, *shape)
            for name, start, stop, shape in self._places
        }


def _needed_states(plan: Plan, names: Sequence[str], observed: bool) -> Ints:
    """Return the stretches of the state vector that must be interpolated at output times."""
    read = set(names)
    if observed:
        read.update(*(statement.expr.names for statement in plan.program.routines["observe"]))
    stretches = [(part.start, part.stop) for name, part in plan.model.offsets.items() if name in read]
    return np.array(stretches, dtype=np.int64)


def _catalogue(plan: Plan, names: Sequence[str], times: Floats) -> Catalogue:
    """Return what a result needs to know of the kept series: their dimensions, units and meanings."""
    model = plan.model
    shares = plan.remembered("shares", lambda: not_counts(plan.checked, plan.defaults.values))
    units = plan.remembered("units", lambda: units_of(plan.checked))
    compartments = {compartment.name for compartment in plan.checked.of_kind("compartment")}
    series = {
        name: Series(
            dims=model.dims_of(name),
            description=model.quantities[name].description,
            symbol=model.quantities[name].symbol,
            adds=name not in shares,
            kind="compartment" if name in compartments else "output",
            unit=per_step(model.clock, times) if units.get(name) == PER_STEP else units.get(name, ""),
        )
        for name in names
    }
    dims = {dim: model.dims[dim] for kept in series.values() for dim in kept.dims}
    return Catalogue(model.name, model.title, plan.checked.clock, dims, series)


def _warn_between_snapshots(model: Model, times: Floats) -> None:
    """Warn if an output time falls between the times at which a stochastic run keeps its past."""
    for spacing in snapshot_spacings(model):
        between = _off_grid(model.clock, times, spacing, 1e-6)
        if len(between):
            warn(
                f"a stochastic run keeps its past at steps of {spacing:g},"
                f" so at {model.clock.show(between[0])} its delays and windows are interpolated",
                hint="give the time line an 'every' of which all these times are multiples",
            )
            return


def _kept(plan: Plan, keep: str | Sequence[str] | None) -> list[str]:
    """Return the names of the series to keep, once checked."""
    if keep is None:
        return plan.series
    listed = [keep] if isinstance(keep, str) else keep
    names = list(dict.fromkeys(unicodedata.normalize("NFKC", str(name)) for name in listed))
    if not names:
        raise ModelError(
            "keep names no series", hint=f"the model has: {listing(plan.series, 20)}", code="usage"
        )
    for name in names:
        if name not in plan.series:
            hint = suggest(name, plan.series, f"the model has: {listing(plan.series, 20)}")
            if name in plan.checked.quantities:
                hint = f"report it with a line such as: output {name}_shown = {name}"
            raise ModelError(f"'{name}' is not a compartment or an output", hint=hint, code="unknown-name")
    return names
