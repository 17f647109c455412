"""The protocol of a fit, a posterior and any other result that can stand as `params`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from .dsl.layers import Estimates
from .dsl.loading import with_labels
from .dsl.provenance import Provenance
from .grammar.errors import ModelError, listing
from .runtime.solvers.plan import Plans

if TYPE_CHECKING:
    from .inference.observations.observed import Observed


class Estimated:
    """A result that any method takes as `params`. `result | {"gamma": 0.2}` sets some values over it."""

    @property
    def _provenance(self) -> Provenance:
        """What the result remembers of its model. A fit and a posterior keep it in their records."""
        return getattr(getattr(self, "_sampled", self), "provenance", Provenance())

    def _estimates(self, plans: Plans) -> tuple[Plans, Estimates]:
        """Return the plans of the model as it was when the estimates were made, and the estimates for it.

        It warns if the model has changed since, and raises `ModelError` if they do not suit it at all.
        """
        raise NotImplementedError

    def _observed(self) -> Sequence[Observed]:
        """Return the data from which the estimates were made, if there were any."""
        return []

    def __or__(self, given: Mapping[str, Any]) -> SetOver:
        return SetOver(self, given)


def with_remembered_labels(plans: Plans, provenance: Provenance) -> Plans:
    """Return the plans of the model with the labels that it was loaded with when estimates were made."""
    dims = provenance.missing_dims(plans.model)
    if not dims:
        return plans
    from .runtime.ensemble.walks import variant

    try:
        return variant(plans, ("labels", *dims.items()), lambda: with_labels(plans.model, dims))
    except ModelError as error:
        message = f"the estimates are for other labels of {listing(dims)}: {error.diagnostics[0].message}"
        raise ModelError(message, hint="give the same --dim (dims=) as when they were made") from None


class SetOver(NamedTuple):
    """Values that are set over a fit or a posterior, as `--set` is over `--params`."""

    source: EstimateSource
    given: Mapping[str, Any]

    def __or__(self, given: Mapping[str, Any]) -> SetOver:
        return SetOver(self.source, {**self.given, **given})


EstimateSource: TypeAlias = Estimated | str | os.PathLike[str]
