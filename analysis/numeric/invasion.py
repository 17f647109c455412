"""The invasion number of a strain: its R0 at the equilibrium of the others."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...dsl.ir.arrays import Floats
from ...grammar.errors import ModelError, RunError
from .constructs import EQUILIBRIA
from .delay_chains import with_transit
from .equilibria import EquilibriumSearch, stability
from .host_types import named_states
from .next_generation import radius_of
from .states import OUTSIDE, Mask
from .threshold import Threshold
from .vector_field import VectorField

_STARTS = 12


def _strain(search: EquilibriumSearch, key: str) -> Mask:
    """Mark the states of the strain that has the compartment or stratum `key`."""
    assert search.infection
    named = named_states(search.model, search.infection.infected, key)[search.dynamics.free]
    holding = [strain for strain in search.strains if (strain & named).any()]
    own = [strain for strain in holding if not (named & ~strain).any()]
    if len(own) > 1 or not holding:
        problem = "belongs to several strains" if holding else "passes on no strain"
        hint = "name a compartment or a stratum whose cases have only the one that invades"
        raise ModelError(f"'{key}' {problem}", hint=hint, code="threshold")
    return np.asarray(np.any(holding, axis=0))


def _resident_state(search: EquilibriumSearch, strain: Mask) -> Floats:
    """Return the stable equilibrium without the strain; of several, that with the most infected."""
    live = search.face([other for other in search.strains if (other & ~strain).any()])
    if (live & strain).any():
        message = "the other strains give rise to this one, so it is never absent and has no invasion number"
        raise RunError(message, code="threshold")
    states = search.distinct(search.on_face(live, _STARTS))
    endemic = list(filter(search.is_endemic, states))
    clear = [] if search.disease_free is None else [search.disease_free]
    for x in [*sorted(endemic, key=lambda x: -x[search.infected].sum()), *clear]:
        judged = stability(search.dynamics, x, live)
        if judged and judged.stable:
            return x
    message = "the other strains settle to no stable equilibrium, so there is no invasion number"
    raise RunError(message, hint="'epigen equilibria' lists the states that there are", code="threshold")


@np.errstate(all="ignore")
def invasion_number(threshold: Threshold, key: str) -> float:
    """Return the R0 of the strain `key` at the equilibrium of the others.

    Every move of a host into the strain counts as a new infection, also one from another strain.
    """
    if threshold.periodic:
        message = "an invasion number is worked out at an equilibrium, and this model has a period"
        raise RunError(
            message, hint="set the size of the cycle to 0, or run both strains", code="unsupported"
        )
    EQUILIBRIA.admit(threshold.given.model)
    search = EquilibriumSearch(replace(threshold.setting, model=with_transit(threshold.setting.model)))
    assert search.infection
    dynamics = search.dynamics
    strain = _strain(search, key)
    x = _resident_state(search, strain)
    y = dynamics.whole(
        (x + 1e-40 * dynamics.scale * strain)
        * dynamics.sizes(search.form.constants.start(dynamics.values)[dynamics.free, 0])
    )
    field = VectorField(search.model, dynamics.values, search.model.flows, dynamics.names)
    gradients = field.at(dynamics.values, search.model.clock.start, y).gradients()[:, strain]
    sources, targets = field.moves
    inside = np.append(strain, False)  # its last place serves OUTSIDE
    declared = field.elements_of(search.infection.infections)
    new = inside[targets] & (declared | ((sources != OUTSIDE) & ~inside[sources]))
    incidence = field.incidence[strain]
    births = incidence[:, new] @ gradients[new]
    transitions = -(incidence[:, ~new] @ gradients[~new])
    return radius_of(sparse.csr_array(births), sparse.csr_array(transitions))
