"""The stiff stepper's coefficients and tables, as text for templates.

The method is Rodas5P, of Steinebach, "Construction of Rosenbrock-Wanner method Rodas5P and numerical
benchmarks within the Julia Differential Equations package": L-stable, of order 5, with an error estimate and
dense output of order 4. With J the Jacobian at the start of the step, stage i solves

    (1 / (GAMMA h) - J) k_i = f(t + NODES_i h, y + sum(WEIGHTS_ij k_j)) + sum(COUPLINGS_ij k_j) / h
                              + TIME_WEIGHTS_i h df/dt
"""

from __future__ import annotations

from typing import NamedTuple

from ..program.elimination import Elimination
from .source import Constant
from .tableau import Row

GAMMA = 0.21193756319429014
# Each list starts at the second stage, and WEIGHTS ends with those of the solution.
NODES = (0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0, 1.0)
TIME_WEIGHTS = (-0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0, 0, 0, 0)
# fmt: off
_SIXTH = (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946)
WEIGHTS = (
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
    (*_SIXTH, 1.0, 1.0, 1.0),
)
COUPLINGS = (
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
    (),
)
# Over a step, the state is y + x (y_new - y) + x (1 - x) (d0 + x d1 + x^2 d2), with these weights for each d.
DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


class Stage(NamedTuple):
    state: Row
    coupling: Row
    time_weight: float


def context() -> dict[str, object]:
    """Return the rows that a template needs to step by this method."""
    by_stage = list(zip(WEIGHTS[-1], *DENSE, strict=True))
    by_power = zip(*((rise + d0, d1 - d0, d2 - d1, -d2) for rise, d0, d1, d2 in by_stage), strict=True)
    powers = [Row(weights) for weights in by_power]
    stages = [
        Stage(Row(weights, node), Row(couplings), time_weight)
        for weights, node, couplings, time_weight in zip(WEIGHTS, NODES, COUPLINGS, TIME_WEIGHTS, strict=True)
    ]
    return {
        "stage_count": len(WEIGHTS),
        "gamma": GAMMA,
        "stages": stages,
        "error": Row((0.0,) * 7 + (1.0,)),
        "powers": powers,
    }


def constants(elimination: Elimination) -> dict[str, Constant]:
    """Return the tables from which templates/sparse.h factorises one model's matrix."""
    return {
        **{name.upper(): table for name, table in elimination._asdict().items()},
        "MATRIX_SIZE": len(elimination.columns),
        "COLOURS": len(elimination.seed_starts) - 1,
        "LOWER_COUNT": len(elimination.lower),
        "UPPER_COUNT": len(elimination.upper),
    }
