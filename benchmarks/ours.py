"""The workloads in epigen, through its public interface alone."""

import warnings
from typing import Any

import epigen

from . import inputs
from .inputs import Array
from .solver import Solver


def _load(name: str) -> Any:
    return epigen.load(str(inputs.MODELS / f"{name}.epi"))


def _simulation(name: str, keep: list[str], **options: Any) -> Solver:
    model = _load(name)

    def run(tol: float) -> list[Array]:
        result = model.simulate(rtol=tol, atol=tol, keep=keep, **options)
        return [result[series] for series in keep]

    return Solver(run)


def _sweep(name: str, betas: Array, series: str) -> Solver:
    model = _load(name)
    return Solver(lambda tol: model.ensemble({"beta": betas}, keep=[series], rtol=tol, atol=tol)[series])


def single() -> Solver:
    return _simulation("seird", list("SEIRD"), params={"beta": inputs.SEIRD_BETA}, method="native")


def scipy() -> Solver:
    return _simulation("seird", list("SEIRD"), params={"beta": inputs.SEIRD_BETA})


def ensemble() -> Solver:
    return _sweep("seird", inputs.ENSEMBLE_BETAS, "I")


def ages() -> Solver:
    return _sweep("ages", inputs.AGES_BETAS, "infectious")


def stiff() -> Solver:
    return _sweep("stiff", inputs.STIFF_BETAS, "infectious")


def national() -> Solver:
    return _simulation("national", ["infectious"], method="native")


def delayed() -> Solver:
    return _simulation("delayed", list("SEIR"), method="native")


def fit() -> Solver:
    model = _load("fit")
    warnings.simplefilter("ignore", epigen.EpigenWarning)  # two params end on their bounds, each time
    return Solver(
        lambda _: model.fit(str(inputs.DEATHS), match={"D": "deaths"}, until=inputs.FIT_UNTIL, seed=1).loss,
        tunable=False,
    )


def doses() -> Solver:
    model = epigen.load(str(inputs.DOSES))
    return Solver(lambda _: model.optimize().objective, tunable=False)


def stochastic() -> Solver:
    model = epigen.load(str(inputs.SIR))
    return Solver(
        lambda _: model.ensemble(n=inputs.REPLICATES, seed=1, stochastic="exact", keep=["I"])["I"],
        tunable=False,
    )
