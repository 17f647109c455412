"""Integrates a kernel with scipy, from each time that the model names to the next."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...codegen.numpy.kernel import NumpyKernel
from ...codegen.program.kernel import DENSE_STATES, Failure
from ...dsl.ir.arrays import Floats
from ...grammar import limits
from .firings import NO_LOG
from .history import History
from .lsoda import LsodaOptions, lsoda
from .native import Task
from .outcome import Breakdown, Outcome, constants_after_events, linearisation
from .recording import Recorder
from .small_numbers import SmallNumbers
from .tolerances import short_step
from .triggers import Triggers
from .troughs import TroughWatch

METHODS = ("LSODA", "RK45", "DOP853", "BDF", "Radau")
_PROBES = 2000  # times at which a run in one call is looked at for troughs, however few its outputs
_MOST_BRIDGES = 50
# Unless it is patient, scipy may take about as long as compiling a stepper does.
_HASTY_STEPS = 1_000
_HASTY_LSODA_STEPS = 100_000


class _Stopped(Exception):
    """Raised inside a run that cannot go on, with the reason, the time and the state."""

    def __init__(self, reason: Failure, t: float, y: Floats) -> None:
        self.place = reason, t, y


class _Reached(NamedTuple):
    t: float
    y: Floats
    is_crossing: bool = False  # a condition has turned true


class Stepping:
    """One run by a method of scipy's, or in discrete time by Python, with its events and delays."""

    def __init__(self, task: Task, method: str, patient: bool = True) -> None:
        self.task = task
        self.method = method
        self.model = task.plan.model
        self.program = program = task.plan.program
        self.tiny = task.request.tiny
        self.kernel = kernel = task.plan.kernel(task.inputs.packed.p.copy(), task.inputs.packed.index)
        self.patient = patient or isinstance(kernel, NumpyKernel)
        self.steps = 0
        self.bridges = 0
        self.most_rows = limits.OUTPUT_ROWS  # of one call
        self.longest_step = program.stops.longest_step
        self.history = History(program, kernel) if self.model.delays else None
        if self.history:
            self.longest_step = min(self.longest_step, self.history.shortest_lag)
        self.recorder = Recorder(task, kernel, self.history)
        self.triggers = Triggers(program, kernel, self._recall, self.tiny) if self.model.jumps else None
        self.conditions = self.triggers if self.triggers and self.triggers.conditional.any() else None
        self.watch = None if task.infected is None else TroughWatch(task.infected)
        self.small = None
        if not task.tolerances.own_atol:
            self.small = SmallNumbers(program, kernel.w, task.tolerances.atol, task.request.observed)

    def run(self) -> Outcome:
        """Fill the task's results, and return what happened, which may be a breakdown."""
        breakdown = None
        try:
            self._run()
        except _Stopped as stopped:
            breakdown = Breakdown(*stopped.place, self.kernel.p, self.kernel.w)
        log = np.array(self.triggers.log) if self.triggers and self.triggers.log else NO_LOG
        troughs = self.watch.row() if self.watch else None
        return Outcome(log, self.recorder.negative, breakdown, troughs, self.method)

    def _run(self) -> None:
        """Go from stop to stop: fire the events there, record the outputs, and integrate on."""
        t = self.model.clock.start
        y = self.kernel.p[: self.model.state_size].copy()
        since = t - self.tiny
        stops = self.task.inputs.stops[0]
        alarms = self.kernel.p[self.program.regions["alarms"]]
        while True:
            if not self.model.clock.discrete:  # a time that an event has moved into the past is missed
                since = max(since, t - self.tiny)
            if self.triggers and not self.triggers.settle(since, t, y):
                raise _Stopped(Failure.CHATTER, t, y)
            since = t + self.tiny
            self.recorder.record(self.recorder.due(since), y[None])
            self._watch(t, y)
            if since >= self.task.request.end:
                break
            stop = float(stops[stops.searchsorted(since)])
            if self.model.clock.discrete:
                y = self._difference(t, y)
                t = stop
                continue
            if len(alarms):
                stop = float(alarms[alarms > since].min(initial=stop))
            t, y, _ = self._to_stop(_Reached(t, y), stop)

    def _to_stop(self, reached: _Reached, stop: float) -> _Reached:
        """Integrate to `stop`, or to where a condition turns true."""
        self.kernel.earliest = reached.t + 2 * self.tiny
        self.kernel.latest = stop - 2 * self.tiny
        small = self.small
        if small:
            small.begin(reached.y, at_stop=True)
            if small.has_tiny(reached.y):
                reached = self._bridge(reached, stop)
        while reached.t < stop and not reached.is_crossing:
            atol = small.atols() if small else self.task.tolerances.atol
            try:
                reached = self._integrate(reached, stop, atol, small)
            except _Stopped as stopped:
                reason, t, y = stopped.place
                self.bridges += 1
                hopeless = self.kernel.fault or reason != Failure.STUCK or self.bridges > _MOST_BRIDGES
                if hopeless or not (small and small.has_tiny(y)):
                    raise
                reached = self._bridge(_Reached(t, y), stop)
            if small and reached.t < stop:
                small.begin(reached.y, at_stop=False)
        return reached

    def _bridge(self, start: _Reached, stop: float) -> _Reached:
        """Integrate a short stretch with the plain atol, since no step resolves a flow into 0 people."""
        end = start.t + short_step(self.task.plan, self.task.request.end)
        return self._integrate(
            start, end if end < stop - 4 * self.tiny else stop, self.task.tolerances.atol, None
        )

    def _integrate(self, start: _Reached, stop: float, atol: Any, small: SmallNumbers | None) -> _Reached:
        """Integrate towards `stop`, and end early where `small` wants other tolerances."""
        if self.method == "LSODA" and not (self.history or self.conditions):
            if reached := self._in_one_call(start, stop, atol, small):
                return reached
            if not self.patient:
                raise _Stopped(Failure.TOO_MANY_STEPS, start.t, start.y)
        return self._step_by_step(start, stop, atol, small)  # which also finds where one call failed

    def _recall(self, t: float) -> None:
        if self.history:
            self.history.recall(t)

    def _watch(self, t: float, y: Floats) -> None:
        if self.watch:
            self.watch.see(np.array([t]), y[None])

    def _rhs(self, t: float, y: Floats) -> Floats:
        self._recall(min(max(t, self.kernel.earliest), self.kernel.latest))
        return self.kernel.rhs(t, np.ascontiguousarray(y)).copy()

    def _jacobian_columns(self, t: float, y: Floats) -> Floats:
        columns = np.empty((len(y), len(y)))
        self.kernel.jacobian(t, np.ascontiguousarray(y), columns)
        return columns

    def _sparse_jacobian(self, t: float, y: Floats) -> Any:
        """Return the Jacobian as a sparse matrix, for a model too large for a dense one."""
        held = constants_after_events(
            self.task.plan, self.task.inputs.evaluator, self.kernel.p, self.kernel.w
        )
        t = min(max(t, self.kernel.earliest), self.kernel.latest)
        (jacobian,) = linearisation(self.task.plan, held, t, y).jacobians([self.model.flows])
        jacobian.data[~np.isfinite(jacobian.data)] = 0
        return jacobian

    def _stuck(self, t: float, y: Floats) -> _Stopped:
        return _Stopped(Failure.STUCK, *(self.kernel.fault or (t, y)))

    def _difference(self, t: float, y: Floats) -> Floats:
        """Return the state after one step of a discrete-time model."""
        if self.small and self.small.tallies:
            self.small.begin(y, at_stop=True)
        self._recall(t + self.tiny)
        rates = self.kernel.rhs(t, y)
        step = self.model.clock.every
        if self.kernel.fault:
            raise self._stuck(t, y)
        if self.history:
            self.history.remember(t, t + step, lambda _: rates)
        return y + step * rates

    def _probes(self, start: float, stop: float) -> Floats:
        """Return further times at which to look for troughs, where outputs are few."""
        spacing = (self.task.request.end - self.model.clock.start) / _PROBES
        return np.arange(start + spacing, stop - spacing / 2, spacing)

    def _in_one_call(
        self, start: _Reached, stop: float, atol: Any, small: SmallNumbers | None
    ) -> _Reached | None:
        """Integrate by one call of LSODA, which is the quickest way. Return None if it fails."""
        between = due = self.recorder.due(stop - self.tiny)
        if self.watch and len(due) < _PROBES / 8:
            between = np.sort(np.append(due, self._probes(start.t, stop)))
        times = np.concatenate(([start.t], between, [stop]))[: self.most_rows]
        if isinstance(self.kernel, NumpyKernel):
            most_steps = max(100, 5000 * (len(due) + 1) // (len(between) + 1))  # between two rows
        else:
            most_steps = limits.SOLVER_STEPS if self.patient else _HASTY_LSODA_STEPS
        options = LsodaOptions(
            rtol=self.task.tolerances.rtol,
            atol=atol,
            # With a tiny atol, LSODA's own choice of a first step is too short to move t.
            h0=min(1e-5 * self.model.clock.every, stop - start.t, times[-1] - start.t),
            hmax=self.longest_step if self.longest_step < np.inf else 0.0,
            mxstep=most_steps,
        )
        states, done = lsoda(self.kernel.rhs, self._jacobian_columns, start.y, times, options)
        if not (done and np.isfinite(states[-1]).all()):
            # Noise that is negative grows without bound when the infection returns.
            return start if small and small.follow_all() else None
        last = len(times) - 1
        self.most_rows *= 2
        if small:
            last = small.last_row(states, times, due)
        if last < len(times) - 1:
            self.most_rows = max(64, 2 * last)  # all after the next change would be wasted
        if self.watch:
            self.watch.see(times[1 : last + 1], states[1 : last + 1])
        if between is due and times[last] == stop:
            self.recorder.record(due, states[1:-1])
        else:
            due = due[due <= times[last]]
            self.recorder.record(due, states[1 + between.searchsorted(due)])
        return _Reached(float(times[last]), np.array(states[last]))

    def _solver(self, start: _Reached, stop: float, atol: Any) -> Any:
        """Return scipy's stepper for this method, set to go from `start` to `stop`."""
        import scipy.integrate

        options: dict[str, Any] = {
            "rtol": max(self.task.tolerances.rtol, 3e-14),
            "atol": atol,
            "max_step": self.longest_step,
            "first_step": min(1e-3 * self.model.clock.every, stop - start.t),
        }
        if self.method in ("BDF", "Radau") and len(start.y) > DENSE_STATES:
            options["jac"] = self._sparse_jacobian
        elif self.method in ("LSODA", "BDF", "Radau"):
            options["jac"] = lambda t, y: self._jacobian_columns(t, y).T
        return getattr(scipy.integrate, self.method)(self._rhs, start.t, start.y, stop, **options)

    def _step_by_step(self, start: _Reached, stop: float, atol: Any, small: SmallNumbers | None) -> _Reached:
        """Integrate one step at a time, so that each can be recorded, remembered and tested."""
        t, y, _ = start
        self.kernel.fault = None
        if not np.isfinite(self._rhs(t, y)).all():
            raise self._stuck(t, y)
        solver = self._solver(start, stop, atol)
        # A step costs far more here than in compiled code.
        most_steps = limits.SOLVER_STEPS // 25 if self.patient else _HASTY_STEPS
        while solver.status == "running":
            self.kernel.fault = None
            _step_quietly(solver)
            self.steps += 1
            if solver.status == "failed" or not np.isfinite(solver.y).all() or solver.t <= t:
                raise self._stuck(t, y)
            if self.steps > most_steps:
                raise _Stopped(Failure.TOO_MANY_STEPS, t, y)
            if crossing := self._take(solver, stop):
                return crossing
            before = y
            t = solver.t
            y = solver.y.copy()
            self._watch(t, y)
            if small and t < stop - 4 * self.tiny and small.must_restart(before, y):
                return _Reached(t, y)
        return _Reached(stop, y)

    def _take(self, solver: Any, stop: float) -> _Reached | None:
        """Record the step just made, and return where a condition turned true in it, if one did."""
        due = self.recorder.due(min(solver.t, stop - self.tiny))
        if not (len(due) or self.history or self.conditions):
            return None
        dense = solver.dense_output()
        if self.history:
            self.history.remember(solver.t_old, solver.t, lambda t: self._rhs(t, dense(t)))
        crossing = self.conditions.first_crossing(solver.t_old, solver.t, dense) if self.conditions else None
        if crossing is not None:
            due = due[due < crossing - self.tiny]
        for first in range(0, len(due), 32):  # a few at a time, as each is a whole state
            times = due[first : first + 32]
            self.recorder.record(times, np.ascontiguousarray(dense(times).T))
        return None if crossing is None else _Reached(crossing, dense(crossing), is_crossing=True)


def _step_quietly(solver: Any) -> None:
    """Take one step without scipy's own warnings, which would only precede a clearer error."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="scipy")
        solver.step()
