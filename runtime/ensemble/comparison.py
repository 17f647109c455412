"""The result of a comparison of scenarios, and what each scenario averts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import EpigenError, listing, suggest
from ..results.members import Members, Stacked, quantiles
from ..results.trajectory import Extremes, Trajectory

BASELINE = "baseline"
_SOLVER_NOISE = 1e-6  # a smaller relative difference between two runs is no effect


def _less_than_baseline(outcomes: Floats) -> Floats:
    """Return the first row less each row, with 0 where they differ only by the solver's error."""
    averted = outcomes[0] - outcomes
    return np.where(np.abs(averted) <= _SOLVER_NOISE * np.abs(outcomes[0]), 0.0, averted)


class Interval(NamedTuple):
    """The median over the runs, and the central 95% of them."""

    median: float
    low: float
    high: float

    @staticmethod
    def of(values: Floats) -> Interval:
        return Interval(*quantiles(values, [0.5, 0.025, 0.975]).tolist())


class Effect(NamedTuple):
    """Where a series ends under a scenario, against the baseline with the same draws."""

    scenario: str
    final: Interval  # or the peak, if that was asked for
    averted: Interval
    share: Interval  # of the baseline's final value
    better: float  # the probability that it ends below the baseline


@dataclass(eq=False, repr=False)
class Scenarios(Stacked):
    _titles: Sequence[str]
    _ensembles: Sequence[Members] = ()  # with draws, each scenario's, less its arrays
    notes: tuple[str, ...] = ()
    over: Floats | None = None  # from a stochastic posterior, the chance of no infected: (scenario, time)

    @property
    def scenarios(self) -> list[str]:
        """The names along the first axis of each series, the baseline first."""
        return list(self._labels)

    @property
    def runs(self) -> int | None:
        """The number of runs of each scenario, or None without draws."""
        return len(self._ensembles[0]) if self._ensembles else None

    @property
    def seed(self) -> int | None:
        return self._ensembles[0].seed if self._ensembles else None

    @property
    def params(self) -> dict[str, Floats]:
        """Each drawn number by run, before any scenario acts on it."""
        return self._ensembles[0].params if self._ensembles else {}

    @property
    def chances(self) -> dict[str, dict[str, float]]:
        """By condition and then by scenario, the share of the runs that ever meet it."""
        each = dict(zip(self._labels, (members.chances for members in self._ensembles), strict=False))
        return {text: {name: each[name][text] for name in each} for text in each.get(BASELINE, ())}

    def ensemble(self, scenario: str = BASELINE) -> Members:
        """Return the runs of one scenario, with their bands, peaks and failures."""
        if not self._ensembles:
            raise EpigenError("this comparison has one run of each scenario", hint="ask for draws with n=")
        at = self._position(scenario)
        return replace(self._ensembles[at], _arrays={name: self[name][at] for name in self})

    def averted(self, name: str, scenario: str) -> Floats:
        """Return for each run the baseline's final value less the scenario's, with the strata summed.

        >>> np.median(compared.averted("R", "masks"))
        """
        finals = self._finals(name)
        averted: Floats = finals[0] - finals[self._position(scenario)]
        return averted

    def effects(self, name: str, of: str = "final") -> list[Effect]:
        """Return for each scenario a series' "final" value or "peak", and how much of it is averted.

        >>> low, high = compared.effects("R")[1].averted[1:]
        """
        if of not in ("final", "peak"):
            raise EpigenError(f"'of' is final or peak, not {of!r}")
        outcomes = self._finals(name) if of == "final" else self._summed(name).max(axis=-1)
        finals = outcomes.reshape(len(self._labels), -1)
        baseline = finals[0]
        effects = []
        for scenario, final, averted in zip(self._labels, finals, _less_than_baseline(finals), strict=True):
            share = np.divide(averted, np.abs(baseline), np.full_like(averted, np.nan), where=baseline != 0)
            paired = averted[~np.isnan(averted)]
            better = float(np.mean(paired > 0)) if len(paired) else np.nan
            effects.append(
                Effect(scenario, Interval.of(final), Interval.of(averted), Interval.of(share), better)
            )
        return effects

    def _averted(self, name: str) -> Floats:
        """Return the baseline's final value less each scenario's, as (scenario, run)."""
        return _less_than_baseline(self._finals(name).reshape(len(self._labels), -1))

    def _position(self, scenario: str) -> int:
        if scenario not in self._labels:
            hint = suggest(str(scenario), self._labels, f"it has {listing(self._labels)}")
            raise EpigenError(f"the comparison has no scenario {scenario!r}", hint=hint)
        return list(self._labels).index(scenario)

    def _summed(self, name: str, times: slice = slice(None)) -> Floats:
        """Return a series summed over strata, as (scenario, run, time), or without draws (scenario, time)."""
        array = self[name][:, :, times] if self._ensembles else self[name][:, times]
        totals: Floats = array.reshape(*array.shape[: 3 if self._ensembles else 2], -1).sum(axis=-1)
        return totals

    def _finals(self, name: str) -> Floats:
        return self._summed(name, slice(-1, None))[..., 0]

    def _leads(self) -> list[tuple[str, Any]]:
        return [self._lead(), *(members._lead() for members in self._ensembles[:1])]

    def _per_run(self) -> dict[str, Floats]:
        """Return each drawn number as (scenario, run). It is NaN where a scenario replaces the param."""
        missing = np.full(self.runs or 0, np.nan)
        return {
            name: np.stack([members.params.get(name, missing) for members in self._ensembles])
            for name in self.params
        }

    def _single(self, at: int) -> Trajectory:
        """Return one scenario's run, or with draws its median."""
        arrays = {name: self[name][at] for name in self}
        if self._ensembles:
            arrays = {name: quantiles(array, [0.5])[0] for name, array in arrays.items()}
        return Trajectory(self.time, arrays, self._catalogue, "", [])

    def _extremes(self) -> dict[str, list[Extremes]]:
        return {name: self._single(at)._extremes() for at, name in enumerate(self._labels)}
