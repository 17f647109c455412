"""Troughs of an infection: where fewer than one person is infected, or a loose atol may lose it.

A solver that watches for them gives a row for each run: the fewest infected before a resurgence (1 if
never fewer), the time of that, and the least that any infected compartment held, other than exactly 0.
An infection that falls too low to be followed has a trough there, whether or not it comes back.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis.numeric.infection import Infection, find_infection
from ...codegen.program.kernel import SMALLEST, UNFOLLOWED
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock, Model
from ...dsl.setting import Setting
from ...grammar.errors import Diagnostic, ModelError
from .plan import Plan
from .tolerances import Tolerances

NEAR_ATOL = 100  # a compartment within this multiple of atol has few correct digits
_VISIBLE = 0.02  # a difference of this share of a series' peak shows in a plot
_ADVICE = "Among whole people it may well die out: see stochastic runs (--stochastic, or stochastic=True)."


class Trough(NamedTuple):
    people: float
    time: float


def _is_replenished(steady: Model, infection: Infection) -> bool:
    """Return whether anyone becomes susceptible, or can be infected again."""
    for flow in steady.flows:
        source = flow.source.name if flow.source else ""
        target = flow.target.name if flow.target else source
        if target == source or steady.quantities[target].kind != "compartment":
            continue
        is_infection = target in infection.infected and source not in infection.infected
        if target not in infection.absent or (is_infection and source in infection.absent):
            return True
    return False


def _infected(plan: Plan) -> Ints | None:
    """Return the stretches of the infected compartments, or None if there are none or it cannot return."""
    try:
        steady = Setting.of(plan.checked).lowered(steady=True)
        infection = find_infection(steady)
    except ModelError:
        return None
    changes = plan.checked.events or "t" in plan.program.reads("rhs")
    if not (changes or _is_replenished(steady, infection)):
        return None
    stretches = [plan.model.offsets[name] for name in infection.infected if name in plan.model.offsets]
    return np.array([(part.start, part.stop) for part in stretches], dtype=np.int64) if stretches else None


def watched(plan: Plan) -> Ints | None:
    """Return the stretch of the state that each infected compartment takes, if an infection can come back."""
    return plan.remembered("infected", lambda: _infected(plan))


class TroughWatch:
    """Watches for troughs in solvers that step from Python, as `watch_troughs` does in the stepper."""

    def __init__(self, infected: Ints) -> None:
        self.stretches = [slice(*stretch) for stretch in infected.tolist()]
        self.times: list[Floats] = []
        self.people: list[Floats] = []

    def see(self, times: Floats, states: Floats) -> None:
        self.times.append(times)
        self.people.append(np.array([states[:, stretch].sum(axis=1) for stretch in self.stretches]))

    def row(self) -> Floats | None:
        """Return the run's row of troughs, as the module's docstring describes it."""
        if not self.times:
            return None
        people = np.concatenate(self.people, axis=1)
        total = people.sum(axis=0)
        fallen = np.maximum.accumulate(total) >= np.maximum(1, 2 * total)
        lows = np.where(fallen & (total < 1), total, 1)
        back = np.flatnonzero(total >= np.maximum(1, 2 * np.minimum.accumulate(lows)))
        at = int(lows[: back[-1] + 1].argmin()) if len(back) else 0
        trough = lows[at]
        lost = np.flatnonzero((total != 0) & (np.abs(total) < UNFOLLOWED))
        if len(lost) and trough >= UNFOLLOWED:  # it may never be seen to come back
            at = int(lost[0])
            trough = total[at]
        smallest = people[people != 0].min(initial=np.inf)
        return np.array([trough, np.concatenate(self.times)[at], smallest])


def deep_troughs(rows: Floats, first_run: int = 0) -> dict[int, Trough]:
    """Return the trough of each run that has one of fewer than one person."""
    runs = np.flatnonzero(rows[:, 0] < 1)
    return dict(zip((first_run + runs).tolist(), map(Trough._make, rows[runs, :2].tolist()), strict=True))


def _described(trough: Trough, clock: Clock, which_run: str = "") -> str:
    """Return what follows "fewer than one person is infected" in a note."""
    near = f"near {clock.show(trough.time)}"
    if trough.people and trough.people < UNFOLLOWED:
        return (
            f"({which_run}{near}), too few for the solver to follow, "
            f"so whether and when the infection comes back is not reliable. {_ADVICE}"
        )
    depth = f"about {trough.people:.1g} {near}" if trough.people else near
    return f"({which_run}{depth}) before the infection comes back. {_ADVICE}"


def run_notes(rows: Floats, clock: Clock) -> tuple[str, ...]:
    """Return the note on a single run's trough, if it has one."""
    troughs = deep_troughs(rows).values()
    return tuple(f"Fewer than one person is infected {_described(trough, clock)}" for trough in troughs)


def ensemble_notes(troughs: Mapping[int, Trough], runs: int, clock: Clock) -> tuple[str, ...]:
    """Return the note on an ensemble's troughs, which names the deepest, if it has any."""
    if not troughs:
        return ()
    deepest = min(troughs, key=lambda run: (troughs[run].people, run))
    described = _described(troughs[deepest], clock, f"run {deepest}: ")
    return (f"In {len(troughs):,} of {runs:,} runs, fewer than one person is infected {described}",)


def may_be_lost(rows: Floats, tolerances: Tolerances) -> NDArray[np.bool_]:
    """Return for each run whether an infected compartment came near the user's own atol."""
    return np.asarray((rows[..., 2] < NEAR_ATOL * tolerances.atol) & tolerances.own_atol)


def differ(loose: Mapping[str, Floats], exact: Mapping[str, Floats], rtol: float) -> bool:
    """Return whether a run's series are further from those with the default atol than a plot would hide."""
    for name, expected in exact.items():
        known = np.isfinite(expected)
        allowed = max(_VISIBLE, 30 * rtol) * np.abs(expected[known]).max(initial=0)
        if not (np.abs(loose[name][known] - expected[known]) <= allowed + SMALLEST).all():
            return True
    return False


def lost_warning(tolerances: Tolerances, redone: bool = False) -> Diagnostic:
    """Return the warning that the user's own atol lost the infection."""
    result = "the run failed, and was solved again with the default" if redone else "what follows is wrong"
    message = f"the infection falls below atol = {tolerances.atol:g} and is lost there, so {result}"
    hint = "leave atol out: the default follows an infection however small it gets"
    return Diagnostic(message, None, hint, "warning", code="small-numbers")
