"""RoadRunner's CVODE and Gillespie, on reactions given to it as SBML."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import roadrunner

from .. import inputs
from ..inputs import DAYS, DEATH, POP, RECOVERY, SIGMA, Array
from ..solver import Solver


def _network(start: dict[str, float], flows: list[tuple[str, str, str]]) -> Any:
    runner = roadrunner.RoadRunner()
    runner.addCompartment("place", 1.0, False)
    for name, amount in start.items():
        runner.addSpecies(name, "place", initAmount=amount, hasOnlySubstanceUnits=True, forceRegenerate=False)
    for source, target, rate in flows:
        runner.addReaction(f"{source}_to_{target}", [source], [target], rate, False)
    runner.regenerateModel()
    return roadrunner.RoadRunner(runner.getSBML())


def single() -> Solver:
    runner = _network(
        dict(zip("SEIRD", inputs.SEIRD_START.tolist(), strict=True)),
        [
            ("S", "E", f"{inputs.SEIRD_BETA / POP} * S * I"),
            ("E", "I", f"{SIGMA} * E"),
            ("I", "R", f"{RECOVERY} * I"),
            ("I", "D", f"{DEATH} * I"),
        ],
    )
    runner.timeCourseSelections = list("SEIRD")
    integrator = runner.integrator
    integrator.stiff = False  # Adams: the model is not stiff.
    current = 0.0

    def run(tol: float) -> Array:
        nonlocal current
        if tol != current:
            current = integrator.relative_tolerance = integrator.absolute_tolerance = tol
        runner.reset()
        return np.array(runner.simulate(0, 365, len(DAYS))).T

    return Solver(run)


@cache
def _gillespie() -> Any:
    runner = _network({"S": 990, "I": 10, "R": 0}, [("S", "I", "0.0003 * S * I"), ("I", "R", "0.1 * I")])
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = ["I"]
    return runner


def _replicates(numbers: Array) -> Array:
    runner = _gillespie()
    runner.integrator.seed = int(numbers[0]) + 1
    kept = np.empty((len(numbers), len(DAYS)))
    for row in kept:
        runner.reset()
        row[:] = np.asarray(runner.simulate(0, 365, len(DAYS)))[:, 0]
    return kept


def stochastic() -> Solver:
    pool = ProcessPoolExecutor(inputs.CORES, multiprocessing.get_context("spawn"))
    shares = np.array_split(np.arange(inputs.REPLICATES), inputs.CORES)
    return Solver(
        lambda _: np.concatenate(list(pool.map(_replicates, shares))), tunable=False, close=pool.shutdown
    )
