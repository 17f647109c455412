"""The values given for params, as layers: estimates beneath the scenario, and set values above."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from ..grammar.errors import Span
from .ir.arrays import Floats
from .ir.model import Model

Draws: TypeAlias = Mapping[str, Floats]  # by a param's key or a walk's name, as (draw, *dimensions)


@dataclass(frozen=True, eq=False)
class Estimates:
    """What any fit or posterior says of a model's params: a point, draws, and the state to go on from."""

    point: Mapping[str, Any] = field(default_factory=dict)  # for work that takes one value of each param
    scenario: str | None = None  # under which the estimates were made
    held: Collection[str] = ()  # the keys that were set then, which still win over that same scenario
    draws: Draws = field(default_factory=dict)
    sample: Callable[[int, int, int | None], Draws] | None = None  # makes draws: (count, seed, threads)
    state: Any = None  # the `FilteredStart` of a stochastic posterior
    made_by: str = "fit"  # for messages
    fixed: Collection[str] = ()  # the keys that a fit or an inference must not estimate again

    @property
    def size(self) -> int:
        """The number of draws, which is 0 if there are none."""
        return len(next(iter(self.draws.values()), ()))


@dataclass(frozen=True, eq=False)
class Layers:
    """Values that are set, over estimates. A scenario acts on the estimates, and `given` wins over it."""

    given: Mapping[str, Any] = field(default_factory=dict)
    estimates: Estimates = Estimates()

    @staticmethod
    def of(params: Params) -> Layers:
        """Return any form of `params` as layers."""
        if isinstance(params, Layers):
            return params
        if isinstance(params, FittedParams):
            return params.layers()
        return Layers({} if params is None else params)

    def with_draws(self, count: int, seed: int, threads: int | None = None) -> Layers:
        """Return the layers with so many draws from a fit's uncertainty. A posterior keeps its own draws."""
        estimates = self.estimates
        if estimates.draws or estimates.sample is None:
            return self
        draws = estimates.sample(count, seed, threads)
        return Layers(self.given, replace(estimates, draws=draws))

    def at_point(self) -> Layers:
        """Return the layers with each estimate fixed at its one value."""
        return Layers(self.given, replace(self.estimates, draws={}, sample=None, state=None))


Params: TypeAlias = Mapping[str, Any] | Layers | None


class FittedParams(dict[str, Any]):
    """The dict `fit.params`, which remembers that its values are estimates, so that a scenario acts on them.

    So does a copy of it, or its union with another dict. Whatever that adds or changes counts as set.
    """

    scenario: str | None = None
    given: Collection[str] = ()
    fit: Any = None  # the fit itself, for its uncertainty
    original: Mapping[str, Any] | None = None  # for a copy, the fit's own values

    def __init__(self, params: Any = (), scenario: str | None = None, given: Collection[str] = ()) -> None:
        super().__init__(params)
        self.scenario = scenario
        self.given = given

    def layers(self) -> Layers:
        """Return the fit's own values as estimates, and any others as set."""
        original = self if self.original is None else self.original
        point = {key: value for key, value in original.items() if key in self}
        given = {key: value for key, value in self.items() if not _same(value, point.get(key))}
        return Layers(given, Estimates(point, self.scenario, self.given))

    def _holding(self, params: Mapping[str, Any]) -> FittedParams:
        twin = FittedParams(params, self.scenario, self.given)
        twin.fit = self.fit
        twin.original = dict(self) if self.original is None else self.original
        return twin

    def copy(self) -> FittedParams:
        return self._holding(self)

    def __copy__(self) -> FittedParams:
        return self._holding(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> FittedParams:
        return self._holding(copy.deepcopy(dict(self), memo))

    def __or__(self, other: Any) -> dict[Any, Any]:
        joined = self._holding({**self, **other})
        if isinstance(other, FittedParams):  # the estimates of two fits, of which the later wins
            joined.original = {**self.layers().estimates.point, **other.layers().estimates.point}
        return joined

    def __ror__(self, other: Any) -> dict[Any, Any]:
        return self._holding({**other, **self})

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedParams, (dict(self), self.scenario, self.given), {"original": self.original}


def cancelled_lines(model: Model, scenario: str | None, params: Params) -> dict[str, Span]:
    """Return, by param, a line of the scenario that has no effect because the whole param is set."""
    changes = model.scenarios[scenario].changes if scenario and scenario in model.scenarios else ()
    given = Layers.of(params).given
    return {change.target.name: span for change, span in changes if change.target.name in given}


def cancelled_notes(model: Model, scenario: str | None, params: Params) -> tuple[str, ...]:
    """Return a sentence on each of `cancelled_lines`, for the notes of a result."""
    names = cancelled_lines(model, scenario, params)
    return tuple(f"{name} is set, so the scenario {scenario} does not change it." for name in names)


def _same(value: Any, estimate: Any) -> bool:
    return estimate is not None and (value is estimate or np.array_equal(value, estimate))
