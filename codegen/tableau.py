"""The coefficients of Dormand and Prince, "A family of embedded Runge-Kutta formulae", for templates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0)
WEIGHTS = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
DENSE = (
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
)


class Row(NamedTuple):
    slopes: str  # as parameters of a function
    passed: str  # as its arguments
    sum: str
    node: float


def _row(weights: Sequence[float], node: float = 1.0) -> Row:
    used = {stage: weight for stage, weight in enumerate(weights) if weight}
    return Row(
        "".join(f", reals k{stage}" for stage in used),
        "".join(f", b.k[{stage}]" for stage in used),
        " + ".join(f"{weight!r} * k{stage}[i]" for stage, weight in used.items()),
        node,
    )


def rows() -> dict[str, Row | list[Row]]:
    return {"stages": list(map(_row, WEIGHTS, NODES)), "error": _row(ERROR), "dense": _row(DENSE)}
