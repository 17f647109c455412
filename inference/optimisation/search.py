"""The global search of a deterministic fit: which starts are tried, how many, and where they run."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...runtime.ensemble.cluster import Cluster
from ...runtime.solvers.tolerances import RTOL
from ..density.optimiser import Descent, Flags
from ..density.space import TINY_SHARE
from .losses import Logs
from .objective import FitObjective
from .strategy import Progress

ROUGH = 1e-5  # the solver's tolerance until the best start is known
_SETTLED = 5e-3  # a gain in log likelihood that is too small for a start to go on for
_POLISHED = 1e-7  # the same for the best start, which is then within 0.0005 standard errors of its optimum
_AS_GOOD = 0.05  # fits whose log likelihoods differ by less are equally good
_NO_WORSE = 1e-5  # a loss of log likelihood that is within the solver's error
_SAME_CURVE = 0.02  # two curves are one if their squared distance is this share of their squared misses
_POOR = 0.02  # a fit that leaves this share of the data's variation may have the wrong orders of magnitude
_WAVES = 16, 32, 64  # by default, so many starts are added in turn until `_ENOUGH` agree on the best
_ENOUGH = 3
_CANDIDATES = 8  # points tried for each start
_SCAN = 64  # points tried along each axis, where the cost has jumps
_CLUSTER_GROUP = 4  # starts in one race on a cluster
_LOCAL_GROUP = 128
_CELLS = 4_000_000  # of information matrices in one race


class Optimum(NamedTuple):
    """Where the search ended."""

    objective: FitObjective  # at full accuracy, with its variance held, in coordinates that suit the point
    point: Floats
    starts: int
    votes: int  # how many starts led here
    converged: bool


class _Ends(NamedTuple):
    """Where each start of a race ended."""

    values: Floats
    costs: Floats
    misses: Floats
    votes: Floats  # how many starts each stands for, with those that joined it


class _Leader(NamedTuple):
    """The best fit so far."""

    values: Floats
    cost: float
    squared_misses: float
    votes: int


def _same_curves(misses: Floats, others: Floats, resolution: float) -> Flags:
    """Return, as (curve, other), which curves are so close that their starts are in one valley."""
    sizes = np.sum(others**2, axis=1)
    apart = np.sum(misses**2, axis=1)[:, None] + sizes - 2 * misses @ others.T
    return np.asarray(apart < _SAME_CURVE * sizes + resolution)


@np.errstate(all="ignore")
def race(objective: FitObjective, starts: Floats, progress: Callable[[int], None] | None = None) -> _Ends:
    """Descend from all the starts at once. One drops out when it cannot catch up, or joins a better one."""
    descent = Descent(objective, starts, objective.bounds, _SETTLED)
    best = descent.best
    votes = np.ones(len(starts))
    resolution = objective.loss.resolution

    def beaten(live: Ints) -> Flags:
        costs = best.costs[live]
        joins = _same_curves(best.misses[live], best.misses, resolution) & (best.costs < costs[:, None])
        for at in np.flatnonzero(joins.any(axis=1)):
            votes[np.where(joins[at], best.costs, np.inf).argmin()] += votes[live[at]]
            votes[live[at]] = 0
        if progress:
            progress(len(starts) - len(live))
        return np.asarray(joins.any(axis=1) | (costs - 4 * descent.recent_gain(live) > best.costs.min()))

    descent.run(drop=beaten)
    return _Ends(objective.scaling.values(best.points), best.costs, best.misses, votes)


@dataclass
class _Search:
    objective: FitObjective  # at a rough accuracy
    seed: int
    cluster: Cluster | None
    progress: Progress
    tried: int = 0
    best_candidate: float = math.inf  # the least cost of a start before its descent

    def over_ranges(self, starts: int | None) -> _Leader:
        """Race waves of starts that are spread over the ranges, until enough of them agree."""
        scaling = self.objective.scaling
        space = scaling.space
        levels = space.size - space.param_size
        ends: list[_Ends] = []
        for count in (starts,) if starts else (4,) if levels > 100 else (8, 16) if levels else _WAVES:
            values = space.sample(_CANDIDATES * (self.tried + count), self.seed)[_CANDIDATES * self.tried :]
            candidates = scaling.points(values)
            if not self.tried:
                candidates = np.vstack([scaling.guess, candidates[: -1 if count > 1 else 0]])
            ends += self._races(self.objective, self._chosen(candidates, count))
            self.tried += count
            leader = self._leader(ends)
            if leader.votes >= _ENOUGH or leader.cost == math.inf:
                break
        if self.objective.predictor.exact or self.tried == 1 or leader.cost == math.inf:
            return leader
        rival = self._along_axes(leader)
        return rival._replace(votes=leader.votes) if rival.cost < leader.cost else leader

    def _chosen(self, candidates: Floats, count: int) -> Floats:
        """Return the starts: half are the best candidates, and the rest are taken as they come.

        A poor start may lie in the best valley.
        """
        costs = replace(self.objective, retry=False).costs(candidates)
        if np.isinf(costs).mean() > 0.5:  # the model may be stiff
            self.objective = replace(self.objective, retry=True)
            again = np.flatnonzero(np.isinf(costs))[: 2 * count]
            costs[again] = self.objective.costs(candidates[again])
        self.best_candidate = min(self.best_candidate, costs.min())
        best = np.argsort(costs, kind="stable")[: (count + 1) // 2]
        order = np.array(list(dict.fromkeys([*best.tolist(), *range(len(costs))])))
        return np.asarray(candidates[order[np.isfinite(costs[order])][:count]])

    def _along_axes(self, leader: _Leader) -> _Leader:
        """Look along each param's axis for other valleys, of which the time of a switch makes many."""
        scaling = self.objective.scaling
        space = scaling.space
        scan = np.sort(space.sample(_SCAN, self.seed), axis=0)
        lines = scaling.points(np.where(np.eye(space.param_size, space.size)[:, None], scan, leader.values))
        costs = replace(self.objective, retry=False).costs(np.concatenate(lines)).reshape(len(lines), -1)
        padded = np.pad(costs, ((0, 0), (1, 1)), constant_values=np.inf)
        dips = (costs < padded[:, :-2]) & (costs <= padded[:, 2:])
        return self._leader(self._races(self.objective, lines[dips][np.argsort(costs[dips])[: _WAVES[0]]]))

    def may_be_far_smaller(self, leader: _Leader) -> bool:
        """Return whether the best values may lie orders of magnitude below their ranges."""
        scaling = self.objective.scaling
        if self.tried == 1 or not scaling.space.reaches_zero.any():
            return False
        is_poor = leader.squared_misses > _POOR * self.objective.loss.variation
        return is_poor or bool(scaling.are_tiny(leader.values).any())

    def over_magnitudes(self, leader: _Leader, count: int) -> _Leader:
        """Race starts that are spread in logs, since even ones all miss a value far below its range."""
        loss = self.objective.loss
        logs = self.objective.scaling.in_logs()
        objective = replace(self.objective, scaling=logs, retry=False)
        candidates = logs.points(logs.space.sample_magnitudes(2 * _CANDIDATES * count, self.seed))
        predictions = objective.predictions(candidates)
        costs = objective.costs_of(candidates, predictions)
        starts = candidates[:0]
        if costs.min() < self.best_candidate or leader.squared_misses > 0.9 * loss.variation:
            # Where no epidemic takes off, most losses are flat. That of logs still leads to the threshold.
            sizes = [one._replace(values=np.abs(one.values), low=None, high=None) for one in loss.observed]
            guide = replace(objective, loss=Logs(sizes))
            order = np.argsort(guide.costs_of(candidates, predictions), kind="stable")
            guided = logs.points(race(guide, candidates[order[:count]]).values)
            starts = np.vstack([guided, candidates[np.argsort(costs)[: count // 2]]])
            self.tried += count
        if self.objective.scaling.are_tiny(leader.values).any():
            starts = np.vstack([logs.points(leader.values), starts])
        rival = self._leader(self._races(objective, starts))
        best = rival if rival.cost < leader.cost - _AS_GOOD else leader
        return best._replace(values=self._onto_bounds(best.values))

    def _onto_bounds(self, values: Floats) -> Floats:
        """Move each tiny value to its lower bound if that fits no worse, which a search in logs cannot do."""
        scaling = self.objective.scaling
        movable = np.flatnonzero(scaling.space.reaches_zero & (values < TINY_SHARE * scaling.width))
        trials = np.where(np.eye(len(values), dtype=bool)[movable], scaling.least, values)
        costs = replace(self.objective, rtol=RTOL).costs(scaling.points(np.vstack([values, trials])))
        spare = movable[costs[1:] <= costs[0] + _NO_WORSE]
        return np.where(np.isin(np.arange(len(values)), spare), scaling.least, values)

    def _races(self, objective: FitObjective, starts: Floats) -> list[_Ends]:
        """Race the starts in groups, on the cluster if there is one."""
        most = min(_CLUSTER_GROUP if self.cluster else _LOCAL_GROUP, max(1, _CELLS // starts.shape[1] ** 2))
        count = math.ceil(len(starts) / most)
        groups = [starts[first::count] for first in range(count)]
        ends: list[_Ends] = []

        def tell(more: int) -> None:
            if self.progress:
                self.progress(sum(len(group.costs) for group in ends) + more, len(starts))

        local = (race(objective, group, tell) for group in groups)
        for result in self.cluster.map(race, objective, groups) if self.cluster else local:
            ends.append(result)
            tell(0)
        return ends

    @np.errstate(all="ignore")
    def _leader(self, ends: list[_Ends]) -> _Leader:
        """Return the best of the races' ends, with the votes of all that agree with it."""
        if not any(np.isfinite(group.costs).any() for group in ends):
            return _Leader(self.objective.scaling.space.defaults, math.inf, math.inf, 0)
        values, costs, misses, votes = map(np.concatenate, zip(*ends, strict=True))
        best = costs.argmin()
        same = _same_curves(misses, misses[best, None], self.objective.loss.resolution)[:, 0]
        agreeing = votes[same | (costs <= costs[best] + _AS_GOOD)].sum()
        return _Leader(values[best], float(costs[best]), float(misses[best] @ misses[best]), int(agreeing))


@np.errstate(all="ignore")
def _polished(objective: FitObjective, point: Floats) -> tuple[Floats, bool]:
    """Return the nearest optimum, and whether it was reached.

    A number that has no effect goes back to the value that it had, and does not keep that of a random start.
    """
    descent = Descent(objective, point[None], objective.bounds, _POLISHED, damping=1e-8).run(rounds=100)
    (point,), (cost,), _, information, _ = descent.best
    converged = bool(descent.finished[0] or descent.recent_gain(np.arange(1))[0] < _SETTLED)
    idle = np.diag(information.matrices[0]) < 1e-16
    tidied = np.where(idle, objective.scaling.guess, point)
    if idle.any() and objective.costs(tidied[None])[0] <= cost + _NO_WORSE:
        return tidied, converged
    return point, converged


def search(
    objective: FitObjective, starts: int | None, seed: int, cluster: Cluster | None, progress: Progress
) -> Optimum | None:
    """Return the best fit that many starts lead to, or None if none of them has a finite cost."""
    searching = _Search(replace(objective, rtol=ROUGH, retry=False), seed, cluster, progress)
    leader = searching.over_ranges(starts)
    if searching.may_be_far_smaller(leader):
        leader = searching.over_magnitudes(leader, min(starts or _WAVES[0], _WAVES[0]))
    if leader.cost == math.inf:
        return None
    objective = replace(objective, scaling=objective.scaling.around(leader.values))
    point, converged = _polished(objective, objective.scaling.points(leader.values))
    objective = replace(objective, loss=objective.loss.at(objective.predictions(point[None])[0]))
    return Optimum(objective, point, searching.tried, leader.votes, converged)
