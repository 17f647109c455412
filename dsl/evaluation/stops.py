"""The times at which a model's rates jump or bend, so that a solver can stop exactly there."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ...grammar import limits
from ...grammar.errors import ModelError
from ..ir.algebra import ordered
from ..ir.arrays import Floats, stored
from ..ir.dependencies import definitions, followers, names_in
from ..ir.expr import Call, Expr, Mul, walk
from ..ir.inlining import inliner
from ..ir.model import Repeat
from .constants import Constants
from .evaluate import Evaluator
from .timing import Cycle, crossings, cycle, line, smoothness_test, switch_in

SAMPLES = 8  # for each output step, in the search for switches that no formula gives
DELAY_DEPTH = 5  # a jump carried through this many delays is smoother than a fifth-order step can tell
DELAY_STOPS = 2_000  # deeper ones are left to step-size control
_CURVES = ("exp", "sin", "cos", "tan", "tanh", "pow")


class Stops:
    """Finds the times at which a solver must stop. `alarms` are those that an event may move."""

    def __init__(self, constants: Constants) -> None:
        self.model = model = constants.model
        self._live = constants.live
        self._times = [
            jump.trigger for jump in model.jumps if jump.kind != "when" and "t" not in jump.trigger.names
        ]
        self.recurring: list[Cycle | Repeat] = [
            j.repeat for j in model.jumps if j.repeat and j.kind == "every"
        ]
        # The compiler's own repeating jumps bend no rate, so delays need not carry them.
        self.quiet = list(dict.fromkeys(j.repeat for j in model.jumps if j.repeat and j.kind != "every"))
        self.searched: list[Expr] = []

        on_state = followers(model, [*model.inputs, *(state.name for state in model.states)])
        inline = inliner(model.quantities, lambda q: q.name in constants.varying and q.name not in on_state)
        is_smooth = smoothness_test(model)
        roots = [flow.rate for flow in model.flows] + [j.trigger for j in model.jumps if j.kind == "when"]
        lets = definitions(model, names_in(roots), lambda name: name not in constants.varying)
        nodes = list(walk(*roots, *(model.quantities[name].expr for name in lets)))
        for node in nodes:
            if switch_in(node) and on_state.isdisjoint(node.names) and any(map(is_smooth, node.children)):
                self._add_switch(inline(node))
        self.recurring = list(dict.fromkeys(self.recurring))
        self.searched.sort(key=lambda expr: len(list(walk(expr))))  # inner ones refine the search for outer

        times = list(dict.fromkeys(self._times))
        self.fixed = [time for time in times if self._live.isdisjoint(time.names)]
        self.alarms = [time for time in times if time not in self.fixed]  # events may move these
        series = [part for parts in (*self.recurring, *self.quiet) for part in parts]
        lags = [delay.lag for delay in model.delays]
        self.names = names_in([*times, *series, *self.searched, *lags])
        # A smooth pulse names no time, so short steps are the only way not to miss it.
        curved = any(is_smooth(part) for node in nodes for part in _curved_parts(node))
        self.longest_step = 4 * model.clock.every if curved or self.searched else np.inf

    def _add_switch(self, node: Expr) -> None:
        """Note when a switch of time is thrown: by a formula if there is one, and else by a search."""
        switch = switch_in(node)
        if switch is None:
            return
        straight = switch.gap and line(switch.gap)
        if straight:
            self._times.append(straight.root)
            return
        repeats = crossings(switch.gap) if switch.gap else cycle(node)
        if repeats and all(self._live.isdisjoint(part.names) for part in repeats):
            self.recurring.append(repeats)
        else:
            self.searched.append(switch.state)

    @np.errstate(all="ignore")
    def times(self, evaluator: Evaluator, end: float) -> Floats:
        """Return the rising times after the start, up to `end`, as (run, stop), or one row for all."""
        clock = self.model.clock
        if clock.discrete:
            return grid(clock.start, end, clock.every)[None, 1:]
        fixed = [stored(evaluator.over(time)) for time in self.fixed]
        rows = self._rows([*fixed, *self._occurrences(self.recurring, evaluator, end)], end)
        if self.searched or self.model.delays:
            rows = self._run_by_run(evaluator, rows, end)
        if self.quiet:
            rows = self._rows([rows.T, *self._occurrences(self.quiet, evaluator, end)], end)
        return rows

    def _rows(self, columns: Sequence[Floats], end: float) -> Floats:
        """Join arrays (time, run) into sorted rows (run, time). A time outside the run becomes its end."""
        runs = max((times.shape[1] for times in columns), default=1)
        parts = [np.broadcast_to(times, (len(times), runs)) for times in [*columns, np.full((1, 1), end)]]
        rows = np.concatenate(parts).T
        rows = np.where((rows > self.model.clock.start) & (rows < end), rows, end)
        rows.sort(axis=1)
        # np.unique would import numpy.ma, which takes longer than a small run.
        return rows if runs > 1 else rows[:, np.diff(rows[0], prepend=-np.inf) > 0]

    def _occurrences(
        self, series: Iterable[Cycle | Repeat], evaluator: Evaluator, end: float
    ) -> list[Floats]:
        """Return the times within the run of each repeating series, as (time, run)."""
        start = self.model.clock.start
        columns = []
        for parts in series:
            indices = ordered(frozenset().union(*(part.free for part in parts)))
            values = np.array(np.broadcast_arrays(*(stored(evaluator.over(part, indices)) for part in parts)))
            phase, period, *until = np.unique(values, axis=1) if values.shape[1] > 1 else values
            period = np.where(period > 0, period, np.nan)
            skipped = np.ceil((start - phase) / period)
            if until:
                skipped = np.maximum(skipped, 0)
            last = np.minimum(end, until[0] + 1e-6 * period) if until else end
            counts = np.nan_to_num(np.floor((last - phase) / period) - skipped + 1, posinf=0)
            if counts.clip(0).sum(axis=0).max() > limits.STOPS:
                raise _too_many_stops()
            steps = np.arange(max(counts.max(), 0))[:, None, None]
            times = np.where(steps < counts, phase + (skipped + steps) * period, end)
            columns.append(times.reshape(-1, phase.shape[-1]))
        return columns

    def _run_by_run(self, evaluator: Evaluator, rows: Floats, end: float) -> Floats:
        needed = Evaluator(self.model.dims, {name: evaluator.values[name] for name in self.names - {"t"}})
        runs = max([len(rows), *(stored(value).shape[-1] for value in needed.values.values())])
        each = []
        for run in range(runs):
            alone = needed.one_run(run)
            times = self._with_searched(alone, rows[run % len(rows)], end)
            each.append(self._with_carried(alone, times, end))
        longest = max(map(len, each))
        return np.array([np.pad(times, (0, longest - len(times)), "edge") for times in each])

    def _with_searched(self, evaluator: Evaluator, times: Floats, end: float) -> Floats:
        """Return the times, with those at which a search finds a switch to be thrown."""
        start = self.model.clock.start
        count = min(int((end - start) / self.model.clock.every * SAMPLES), 1_000_000) + 2
        nudge = 1e-9 * max(1, abs(start), abs(end))
        for switch in self.searched:
            samples = np.concatenate([np.linspace(start, end, count), times - nudge, times + nudge])
            times = np.union1d(times, _changes(evaluator, switch, np.unique(samples.clip(start, end))))
        return times

    def _with_carried(self, evaluator: Evaluator, times: Floats, end: float) -> Floats:
        """Return the times, with those at which delays repeat each jump, one lag later and smoother."""
        lags = np.concatenate([[], *(evaluator.over(delay.lag).ravel() for delay in self.model.delays)])
        lags = np.unique(lags[lags > 0])
        carried = np.append(times, self.model.clock.start)
        for depth in range(DELAY_DEPTH):
            if depth and len(carried) * len(lags) > DELAY_STOPS:
                break
            carried = np.unique(np.add.outer(carried, lags).round(12))
            carried = carried[carried < end]
            times = np.union1d(times, carried)
        return np.unique(times)


def _curved_parts(node: Expr) -> Sequence[Expr]:
    if isinstance(node, Call) and node.function in _CURVES:
        return node.args
    return node.divisors if isinstance(node, Mul) else ()


def _too_many_stops() -> ModelError:
    return ModelError(f"the rates switch more often than the limit of {limits.STOPS:,} times", code="limit")


def _changes(evaluator: Evaluator, switch: Expr, samples: Floats) -> Floats:
    """Return where a piecewise constant function of time changes, by bisection between the samples."""

    def value(times: Floats) -> Floats:
        evaluator.values["t"] = times
        return np.nan_to_num(evaluator.over(switch)).reshape(-1, len(times))

    low, high = samples[:-1], samples[1:]
    for _ in range(52):
        differs = (value(low) != value(high)).any(axis=0)
        low, high = low[differs], high[differs]
        if len(low) > limits.STOPS:
            raise _too_many_stops()
        if not len(low) or (high - low).max() <= 1e-13 * max(1, np.abs(samples).max()):
            break
        middle = (low + high) / 2
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return high


def grid_digits(every: float) -> int:
    """Return the number of decimals to which times with this spacing are rounded."""
    return 11 - int(np.floor(np.log10(every)))


def grid(start: float, end: float, every: float) -> Floats:
    """Return evenly spaced times, rounded so that three steps of 0.1 are the 0.3 that a model names."""
    steps = np.arange(np.floor((end - start) / every + 1e-9) + 1)
    return np.round(start + every * steps, grid_digits(every))
