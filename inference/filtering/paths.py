"""The filtered path that goes with each draw, and the checkpoint at its end that forecasts start from."""

from __future__ import annotations

import json
import math

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import hidden
from ...dsl.ir.walks import NOW
from ...runtime.solvers.stochastic import Checkpoint
from ..density.priors import Priors
from ..sampling.record import Sampled
from .bootstrap import Filtered, ParticleFilter

STATE = "state#last"
ARGUMENTS = "arguments#"
LEVELS = "levels#"


class PathLayout:
    """All that is kept of one path as a row of numbers, so that a chain can carry it with its point."""

    def __init__(self, particle_filter: ParticleFilter, priors: Priors) -> None:
        """`priors` must include the walks, whose levels are part of a path."""
        self._filter = particle_filter
        self._walks = [(unknown.walk, unknown.places) for unknown in priors.walks if unknown.walk]

    def _parts(self, filtered: Filtered) -> dict[str, Floats]:
        """Return what is kept of each filtered path: its state, series, arguments and walks' levels."""
        particle_filter = self._filter
        tables = particle_filter.tables
        paths = filtered.arrays.paths
        levels = [np.empty((len(paths), 0))]
        for walk, places in self._walks:
            by_step = paths[:, tables.walk_steps[walk], particle_filter.plan.model.offsets[walk.name + NOW]]
            levels.append(by_step.transpose(0, 2, 1).reshape(len(paths), -1)[:, places])
        return {
            **particle_filter.request.arrays(filtered.results, len(paths)),
            STATE: paths[:, -1, : len(tables.names)],
            ARGUMENTS: filtered.arrays.arguments,
            LEVELS: np.concatenate(levels, axis=1),
        }

    def pack(self, filtered: Filtered) -> Floats:
        """Return each run's path as a row."""
        return np.concatenate(
            [part.reshape(len(part), -1) for part in self._parts(filtered).values()], axis=1
        )

    def unpack(self, rows: Floats) -> dict[str, Floats]:
        """Return the named parts of paths that are (chain, draw, number)."""
        particle_filter = self._filter
        arrays = particle_filter.allocate(1, 2)
        blank = Filtered(arrays, np.empty(0), particle_filter.request.allocate(1), {}, [])
        parts = {}
        first = 0
        for name, part in self._parts(blank).items():
            size = math.prod(part.shape[1:])
            parts[name] = rows[..., first : first + size].reshape(*rows.shape[:2], *part.shape[1:])
            first += size
        return parts

    def attrs(self) -> dict[str, str]:
        """Return what a saved posterior needs to make sense of its paths."""
        return {
            "filtered_times": json.dumps(self._filter.request.times.tolist()),
            "filtered_state": json.dumps(self._filter.tables.names),
        }


def filtered_paths(sampled: Sampled) -> tuple[Floats, dict[str, Floats]]:
    """Return the times, and each series as (chain, draw, time, *dimensions), the hidden ones included."""
    times = np.array(json.loads(sampled.attrs.get("filtered_times", "[]")))
    return times, {name: path for name, path in sampled.filtered.items() if name != STATE}


def visible_paths(sampled: Sampled) -> dict[str, Floats]:
    """Return the compartments and outputs, with their times under "time". Without a filter it is empty."""
    times, paths = filtered_paths(sampled)
    return {"time": times} | {name: path for name, path in paths.items() if not hidden(name)} if paths else {}


def checkpoint(sampled: Sampled) -> Checkpoint | None:
    """Return each draw's state at the last observation, chain after chain. Without a filter it is None."""
    if STATE not in sampled.filtered:
        return None
    names = tuple(json.loads(sampled.attrs["filtered_state"]))
    time = float(filtered_paths(sampled)[0][-1])
    return Checkpoint(time, names, np.asarray(sampled.filtered[STATE]).reshape(-1, len(names)))
