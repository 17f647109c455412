"""The races: who takes part, what counts as the same work, and the speed to reach."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from . import inputs, references
from .inputs import POP, Array


@dataclass(frozen=True)
class Contestant:
    """A module with a function named after the workload, which takes `args` and returns a Solver."""

    label: str
    module: str
    args: tuple[str, ...] = ()


@dataclass(frozen=True)
class Workload:
    # How many times as fast as the fastest peer epigen must be.
    target: float
    peers: list[Contestant]
    reference: Callable[[], Array] | None
    population: Callable[[], float] = lambda: POP
    # The part of a result that the reference covers.
    select: Callable[[Array], Array] = np.squeeze
    # For a result that is no trajectory: a description of it, and whether it is good enough.
    quality: Callable[[Array], tuple[str, bool]] | None = None


def _members(result: Array) -> Array:
    return result[references.spread(len(result))]


def _stiff_members(result: Array) -> Array:
    return result[references.spread(len(result), references.STIFF_CHECKED)]


def _fit_quality(sum_of_squares: Array) -> tuple[str, bool]:
    error = float(np.sqrt(sum_of_squares / len(inputs.FIT_DAYS)))
    return f"RMSE {error:.2f} (at most 187.4)", error <= 187.4


def _plan_quality(deaths: Array) -> tuple[str, bool]:
    return f"{deaths:.1f} deaths (within 0.2% of 1158.7)", bool(abs(deaths / 1158.696 - 1) < 0.002)


def _outbreak_quality(infectious: Array) -> tuple[str, bool]:
    """Person-days of infection times gamma count the cases, which the final-size equation predicts."""
    cases = 0.1 * infectious.sum(axis=1).mean()
    expected = brentq(lambda size: size - 1000 + 990 * np.exp(-3 * size / 1000), 100, 1000)
    complete = infectious.shape == (inputs.REPLICATES, len(inputs.DAYS))
    near = abs(cases / expected - 1) < 0.01
    return f"{cases:.0f} cases a run (within 1% of {expected:.0f})", complete and near


OURS = Contestant("epigen", "ours")
_NUMBALSODA = Contestant("numbalsoda", "peers.with_numbalsoda")
_DIFFRAX = Contestant("diffrax", "peers.with_diffrax")
_ROADRUNNER = Contestant("RoadRunner", "peers.with_roadrunner")
_SOLVE_IVP = [Contestant(f"solve_ivp {name}", "peers.with_scipy", (name,)) for name in ("RK45", "DOP853")]

WORKLOADS = {
    "single": Workload(1, [_NUMBALSODA, _DIFFRAX, _ROADRUNNER], references.single),
    "scipy": Workload(2, [Contestant("odeint", "peers.with_scipy")], references.single),
    "ensemble": Workload(25, [_NUMBALSODA, _DIFFRAX], references.ensemble, select=_members),
    "ages": Workload(12, [_DIFFRAX, _NUMBALSODA], references.ages, lambda: inputs.ages()[0].sum(), _members),
    "national": Workload(4, [*_SOLVE_IVP, _DIFFRAX], references.national, lambda: inputs.national()[0].sum()),
    "delayed": Workload(15, [Contestant("JiTCDDE", "peers.with_jitcdde")], references.delayed),
    "fit": Workload(
        25, [Contestant("least_squares", "peers.with_scipy")], references.fit, quality=_fit_quality
    ),
    "doses": Workload(5, [Contestant("CasADi with IPOPT", "peers.with_casadi")], None, quality=_plan_quality),
    "stochastic": Workload(10, [_ROADRUNNER], None, quality=_outbreak_quality),
    "stiff": Workload(3, [_NUMBALSODA], references.stiff, inputs.STIFF_PEOPLE.sum, _stiff_members),
}
