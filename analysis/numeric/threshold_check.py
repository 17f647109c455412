"""Checks R0 against what it is for: a trace of infection must grow exactly when R0 is above 1."""

from __future__ import annotations

import numpy as np

from ...dsl.evaluation.linear import Linearisation
from ...grammar.errors import warn
from .infection import source_of, target_of
from .next_generation import spectral_abscissa, with_trace
from .periodic import Infected
from .rate_structure import WhenEmpty
from .states import positions, reached
from .threshold import Threshold
from .tolerances import FAINTER_TRACE, NEGLIGIBLE

_DENSE_STATES = 400


def _feeding_back(threshold: Threshold) -> list[str]:
    """Return the infected compartments, with any other that infection fills and that adds to them."""
    infection = threshold.infection
    empty = WhenEmpty(threshold.model, infection.absent)
    names = set(infection.infected)
    while True:
        flows = [flow for flow in threshold.model.flows if {source_of(flow), target_of(flow)} & names]
        more = {name for flow in flows for name in empty.first_order(flow.rate)} - names
        if not more:
            return [name for name in infection.absent if name in names]
        names |= more


@np.errstate(all="ignore")
def trace_growth(threshold: Threshold) -> float | None:
    """Return the rate at which a trace grows under all the flows, with no parting into F and V.

    It is None for a large model in which the theorem behind R0 is sure to hold.
    """
    names = _feeding_back(threshold)
    model = threshold.model
    if threshold.periodic:
        if names == list(threshold.infection.infected):
            return threshold.periodic.monodromy.growth_rate()
        return _periodic_growth(threshold, names)
    places = positions(model, names)
    if len(places) > _DENSE_STATES and names == list(threshold.infection.infected):
        return None
    y = threshold.state.y
    near = with_trace(model, threshold.infection, y, FAINTER_TRACE) if threshold.definition.switches else y
    there = Linearisation(model, threshold.values, model.clock.start, near)
    jacobian = there.jacobians([model.flows], names)[0][places][:, places]
    if not np.isfinite(jacobian.data).all():
        return None
    seeded = reached(jacobian, np.flatnonzero(np.isin(places, threshold.generation.kept)))
    jacobian = jacobian[seeded][:, seeded]
    if not model.clock.discrete or jacobian.shape[0] > _DENSE_STATES:
        return spectral_abscissa(jacobian)
    step = model.clock.every
    multipliers = np.abs(1 + step * np.linalg.eigvals(jacobian.toarray()))
    return float(np.log(multipliers.max(initial=0)) / step)


def _periodic_growth(threshold: Threshold, names: list[str]) -> float:
    """Return the Floquet exponent of a trace in the compartments `names`."""
    assert threshold.periodic
    narrow = threshold.periodic.infected
    wide = Infected(narrow.model, narrow.infection._replace(infected=tuple(names)))
    return wide.monodromy(threshold.periodic.grid, threshold.periodic.path).growth_rate()


def check(threshold: Threshold) -> None:
    """Warn where R0 is not the threshold of growth, or is no count of cases."""
    crossed = threshold.generation.crossed_exit()
    if crossed:
        warn(
            "this flow removes people in proportion to another compartment, so R0 is no count of cases",
            crossed.span,
            "to divert a share of new infections, give each share a flow from the susceptible",
            code="threshold",
        )
    growth = trace_growth(threshold)
    value = threshold.invasion.linear.value
    if growth is None or abs(value - 1) < 1e-6 or not len(threshold.generation.kept):
        return
    noise = NEGLIGIBLE * abs(threshold.generation.V).max()
    if (value > 1) != (growth > noise):
        fate = f"grows, at a rate of {growth:.3g}" if growth > noise else "does not grow"
        declared = threshold.model.infected or threshold.model.infections
        warn(
            f"R0 is {threshold.value:.4g}, and yet a trace of infection {fate}, so this R0 is no threshold",
            threshold.definition.flows[0].span if threshold.definition.flows else None,
            "check the 'infected' and 'infections' lines" if declared else "check who is taken as infected",
            code="threshold",
        )
