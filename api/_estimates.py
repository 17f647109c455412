"""The protocol of a fit, a posterior and any other result that can stand as `params`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from .dsl.layers import Estimates
from .runtime.solvers.plan import Plans


class Estimated:
    """A result that any method takes as `params`. `result | {"gamma": 0.2}` sets some values over it."""

    def _estimates(self, plans: Plans) -> tuple[Plans, Estimates]:
        """Return the plans of the model as it was when the estimates were made, and the estimates for it.

        It warns if the model has changed since, and raises `ModelError` if they do not suit it at all.
        """
        raise NotImplementedError

    def __or__(self, given: Mapping[str, Any]) -> SetOver:
        return SetOver(self, given)


class SetOver(NamedTuple):
    """Values that are set over a fit or a posterior, as `--set` is over `--params`."""

    source: EstimateSource
    given: Mapping[str, Any]

    def __or__(self, given: Mapping[str, Any]) -> SetOver:
        return SetOver(self.source, {**self.given, **given})


EstimateSource: TypeAlias = Estimated | str | os.PathLike[str]
