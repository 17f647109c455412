"""The sampler of a deterministic model's posterior.

It first tries independence Metropolis, which is far quicker where it works, and otherwise uses Hamiltonian
Monte Carlo.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...runtime.ensemble.cluster import Cluster
from ..density.density import LogDensity
from ..density.modes import Mode
from .chains import Trace
from .coordinates import Standardised
from .hamiltonian import HamiltonianChains, Tuning
from .hamiltonian_sampler import HamiltonianSampler, HamiltonianState
from .independence import IndependenceSampler, IndependenceState, Proposals, Space
from .mass_matrix import Reference
from .mixture import Mixture
from .ridge import Ridge
from .stepping import Draws, Sampler
from .warm_up import Aims, Window

# The most coordinates in which a mixture is fitted sooner than Hamiltonian Monte Carlo warms up.
_MOST_INDEPENDENT = 20
_MOST_WITH_A_FUNNEL = 12  # with a walk or a pooled param
_MOST_WITHOUT_GRADIENT = 80  # where each gradient would cost a run for each coordinate
_LEAST_ON_A_RIDGE = 0.03  # the efficiency that is worth having where Hamiltonian Monte Carlo is slow too


class SamplerState(NamedTuple):
    stage: int  # the position in `PosteriorSampler.stages`
    inner: IndependenceState | HamiltonianState


STATE_CLASSES = (
    *(SamplerState, Draws, Trace),
    *(IndependenceState, Mixture, Proposals),
    *(HamiltonianState, HamiltonianChains, Tuning, Reference, Window, Aims),
)


class PosteriorSampler:
    def __init__(
        self, density: LogDensity, modes: list[Mode], draws: int, seed: int, cluster: Cluster | None
    ) -> None:
        self.stages: list[Sampler[Any]] = [
            IndependenceSampler(density, space, draws, seed + 2 + stage, cluster)
            for stage, space in enumerate(_independence_spaces(density, modes))
        ]
        self.hamiltonian = HamiltonianSampler(density, modes[0].point, draws, seed + 1, cluster)
        self.stages.append(self.hamiltonian)

    def init(self) -> SamplerState:
        return SamplerState(0, self.stages[0].init())

    def step(self, state: SamplerState) -> SamplerState:
        stage, inner = state
        if self.stages[stage].finished(inner):
            return SamplerState(stage + 1, self.stages[stage + 1].init())
        return SamplerState(stage, self.stages[stage].step(inner))

    def finished(self, state: SamplerState) -> bool:
        if isinstance(state.inner, IndependenceState):
            return state.inner.draws is not None
        return self.hamiltonian.finished(state.inner)

    def stop(self, state: SamplerState) -> SamplerState:
        return state._replace(inner=self.stages[state.stage].stop(state.inner))

    def status(self, state: SamplerState) -> tuple[float, str]:
        return self.stages[state.stage].status(state.inner)

    def result(self, state: SamplerState) -> Draws:
        """Return the draws of a state that has finished."""
        if isinstance(state.inner, HamiltonianState):
            return self.hamiltonian.result(state.inner)
        assert state.inner.draws
        return state.inner.draws


def _independence_spaces(density: LogDensity, modes: list[Mode]) -> list[Space]:
    """Return the coordinates in which independence Metropolis is worth trying, in order."""
    size = density.size
    has_funnel = bool(density.priors.pooled or density.priors.walks)
    most = _MOST_WITH_A_FUNNEL if has_funnel else _MOST_INDEPENDENT
    if size > (most if density.has_gradient else _MOST_WITHOUT_GRADIENT):
        return []
    standard = Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    # Where a gradient costs a run for each coordinate, a poorer proposal is still worth using.
    least = 0.15 if density.has_gradient else max(0.01, 0.3 / size)
    if has_funnel:
        standardised = Standardised(density, modes[0].point)
        return [Space(standardised, standardised.points, standard, least)]
    spaces = [Space(density, np.asarray, _mixture_at(modes), least)]
    ridge = Ridge(density, modes[0])
    if ridge.exists:
        spaces.append(Space(ridge, ridge.points, standard, _LEAST_ON_A_RIDGE))
    return spaces


def _mixture_at(modes: list[Mode]) -> Mixture:
    """Return a mixture with a component at each mode. None has a small share, since masses are rough."""
    modes = modes[:8]
    shares = np.exp([mode.log_mass - modes[0].log_mass for mode in modes]) + 0.05
    roots = []
    for mode in modes:
        spectrum, vectors = np.linalg.eigh(mode.precision.corner[0])
        covariance = (vectors / spectrum.clip(max(1e-13 * spectrum[-1], 1e-2))) @ vectors.T
        roots.append(np.linalg.cholesky(covariance))
    return Mixture(shares / shares.sum(), np.array([mode.point for mode in modes]), np.array(roots))
