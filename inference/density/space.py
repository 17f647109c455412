"""The parameter space: which numbers of a model are unknown, their ranges, and how values reach a run.

Fits, samplers, filters and optimal control all search a `ParameterSpace`. Its *values* are arrays of shape
(run, column), with one column for each unknown number, in the model's own units. `transforms` maps those to
the coordinates in which each method moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers
from ...dsl.setting import Setting
from ...grammar.errors import ModelError
from ...runtime.ensemble.draws import Draw, prior_of, unit_sample
from .unknowns import Unknown, flat_positions, overrides_of

_SPREAD = 10.0  # with no `~`, values are sampled from within this factor of the one in the model
_DECADES = 16  # how far below its range `sample_magnitudes` reaches: the digits of a double
TINY_SHARE = 1e-3  # a value below this share of its range is lost among evenly spread samples


class Ranges(NamedTuple):
    """Where each unknown number may lie. Each field has one entry for each column."""

    least: Floats
    most: Floats
    width: Floats  # a typical distance between two possible values
    logged: NDArray[np.bool_]  # whether its distribution is even on a log scale


class ParameterSpace:
    """The unknown numbers of a model in one setting: those of the params, and then the levels of walks."""

    def __init__(self, setting: Setting, params: Sequence[Unknown], walks: Sequence[Unknown] = ()) -> None:
        self.setting = setting
        self.unknowns: list[Unknown] = []
        self.size = 0
        for unknown in (*params, *walks):
            columns = slice(self.size, self.size + len(unknown.places))
            self.unknowns.append(replace(unknown, columns=columns))
            self.size = columns.stop
        self.params = self.unknowns[: len(params)]
        self.walks = self.unknowns[len(params) :]
        self.param_size = sum(len(param.places) for param in params)
        moving = followers(setting.model, [param.holder for param in params])
        for flow in setting.model.flows:
            if flow.stay and flow.stay.stages and flow.stay.stages.names & moving:
                hint = "set it, and compare the results for a few numbers"
                raise ModelError("a number of stages cannot be estimated", flow.span, hint, code="stay")

    @cached_property
    def labels(self) -> list[str]:
        """The name of each column: `beta`, `beta[north]`, or `walk[north,3]` for a walk's third level."""
        model = self.setting.model
        labels = []
        for param in self.params:
            positions = flat_positions(model, param.name, param.selection).ravel()[param.places]
            labels += [model.element_name(param.name, int(position)) for position in positions]
        for walk in self.walks:
            dims = [model.dims[index.dim] for index in walk.indices]
            for *stratum, step in np.transpose(np.unravel_index(walk.places, walk.held.shape)).tolist():
                subscripts = [names[at] for names, at in zip(dims, stratum, strict=True)]
                labels.append(f"{walk.key}[{','.join([*subscripts, str(step + 1)])}]")
        return labels

    def overrides(self, values: Floats) -> list[Override]:
        """Return the overrides that give a batch of runs these values."""
        return overrides_of(self.setting.model, self.unknowns, values)

    def changes(self, directions: Floats) -> list[Override]:
        """Return overrides as `overrides` does, but with 0 for each element that is not unknown."""
        unmoved = [replace(unknown, held=np.zeros_like(unknown.held)) for unknown in self.unknowns]
        return overrides_of(self.setting.model, unmoved, directions)

    def arrays(self, values: Floats) -> dict[str, Floats]:
        """Return the values of each unknown as (run, *dimensions), by its name in the model."""
        return {
            unknown.name if unknown.walk else unknown.key: np.moveaxis(
                unknown.whole(values[:, unknown.columns].T), -1, 0
            )
            for unknown in self.unknowns
        }

    def by_key(self, values: Floats) -> dict[str, Floats]:
        """Return the same arrays by the keys that `params=` takes."""
        return dict(
            zip((unknown.key for unknown in self.unknowns), self.arrays(values).values(), strict=True)
        )

    @cached_property
    def _distributions(self) -> list[Draw | None]:
        """For each unknown, the distribution of its unknown elements, if it has one."""
        distributions: list[Draw | None] = []
        for unknown in self.unknowns:
            draw = unknown.written_range
            if not draw and unknown.args and not unknown.walk:
                draw = prior_of(self.setting, self.setting.model.quantities[unknown.name])
                draw = draw.part(unknown.selection)
            if draw:
                draw = draw._replace(args=tuple(np.ravel(arg)[unknown.places] for arg in draw.args))
            distributions.append(draw)
        return distributions

    @cached_property
    def ranges(self) -> Ranges:
        """The support of each `~`. A param without one keeps its sign, and a walk is unbounded."""
        least, most, width = np.empty((3, self.size))
        ranges = Ranges(least, most, width, np.zeros(self.size, dtype=bool))
        for unknown, draw in zip(self.unknowns, self._distributions, strict=True):
            columns = unknown.columns
            if draw is None:
                value = unknown.held.ravel()[unknown.places]
                ranges.least[columns] = np.where((value < 0) | bool(unknown.walk), -np.inf, 0)
                ranges.most[columns] = np.inf
                ranges.width[columns] = np.where(value == 0, 1, np.abs(value))
                continue
            frozen = draw.frozen()
            ranges.least[columns] = frozen.low
            ranges.most[columns] = frozen.high
            ranges.logged[columns] = draw.distribution in ("loguniform", "lognormal")
            if draw.distribution.endswith("uniform"):
                ranges.width[columns] = frozen.high - frozen.low
            else:  # for a normal, this is about its sd
                ranges.width[columns] = (frozen.ppf(0.975) - frozen.ppf(0.025)) / 4
        return ranges

    @cached_property
    def defaults(self) -> Floats:
        """The value that the setting gives each column, moved into its range."""
        values = np.concatenate([unknown.held.ravel()[unknown.places] for unknown in self.unknowns])
        return np.asarray(values.clip(self.ranges.least, self.ranges.most))

    @cached_property
    def reaches_zero(self) -> NDArray[np.bool_]:
        """Which columns are not negative, and may lie many orders of magnitude below their ranges."""
        least, _, width, logged = self.ranges
        return ~logged & (least >= 0) & (least < TINY_SHARE * width)

    def sample(self, count: int, seed: int) -> Floats:
        """Return values that are spread over the params' distributions, with each walk flat.

        In every other sample the elements of a vector share a quantile, because the rates of neighbouring
        periods or strata are seldom unrelated.
        """
        quantiles = unit_sample(count, self.param_size, seed)
        values = np.zeros((count, self.size))
        for param, draw in zip(self.params, self._distributions, strict=False):
            shares = quantiles[:, param.columns]
            shares[::2] = shares[::2, :1]
            if draw is None:
                size = np.copysign(self.ranges.width, self.defaults)[param.columns]
                values[:, param.columns] = size * _SPREAD ** (2 * shares - 1)
            else:
                values[:, param.columns] = draw.frozen().ppf(shares)
        return values

    def sample_magnitudes(self, count: int, seed: int) -> Floats:
        """Return values as `sample` does, with some params of each moved down by orders of magnitude."""
        values = self.sample(count, seed)
        rng = np.random.default_rng(seed)
        movable = [param.columns for param in self.params if self.reaches_zero[param.columns].any()]
        for turn, columns in enumerate(movable):
            moved = (np.arange(count) % len(movable) == turn) | (rng.random(count) < 0.25)
            decades = _DECADES * rng.permutation(np.linspace(0, 1, count)) * moved
            values[:, columns] *= 10.0 ** -(decades[:, None] * self.reaches_zero[columns])
        return values.clip(self.ranges.least, self.ranges.most)
