"""The coefficients of the explicit Runge-Kutta pair, and the weighted sums of its stages as text.

They are those of Tsitouras, "Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying
assumption". On epidemics, it reaches a given accuracy in fewer steps than Dormand and Prince's pair.
"""

from __future__ import annotations

from typing import NamedTuple

NODES = (0.161, 0.327, 0.9, 0.9800255409045097, 1.0, 1.0)
WEIGHTS = (
    (0.161,),
    (-0.008480655492356989, 0.335480655492357),
    (2.8971530571054935, -6.359448489975075, 4.3622954328695815),
    (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525),
    (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383),
    (0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081, 2.324710524099774),
)
ERROR = (
    0.0017800110522257773,
    0.0008164344596567469,
    -0.007880878010261995,
    0.1447110071732629,
    -0.5823571654525552,
    0.45808210592918697,
    -1 / 66,
)
# The weights of x^4 in the interpolant. Its other powers follow from the values and slopes at both ends.
_PUBLISHED = (
    -1.0530884977290216,
    0.1017,
    2.490627285651253,
    -16.548102889244902,
    47.37952196281928,
    -34.87065786149661,
    2.5,
)
# Any multiple of ERROR may be added. This one makes a linear model's middle of the step exact to fifth order.
DENSE = tuple(weight + 3.0474679861 * error for weight, error in zip(_PUBLISHED, ERROR, strict=True))


class Row(NamedTuple):
    """A weighted sum of the stages k0, k1..., and the share of the step at which it stands."""

    weights: tuple[float, ...]
    node: float = 1.0
    times_step: bool = False  # whether each weight is multiplied by the step h
    split: bool = False  # a long sum is then two shorter ones, which the CPU overlaps in a loop over states

    @property
    def parameters(self) -> str:
        """The stages that have a weight, as further parameters of a function."""
        return "".join(f", reals k{stage}" for stage, weight in enumerate(self.weights) if weight)

    def arguments(self, array: str = "b->k") -> str:
        """Return those stages as further arguments of a call, from this array of pointers."""
        return "".join(f", {array}[{stage}]" for stage, weight in enumerate(self.weights) if weight)

    def sum(self, stage: str = "k{}[i]") -> str:
        """Return the sum, where `stage` formats a stage's number.

        The newest stage comes last, so that the rest need not wait for it.
        """
        factor = "({!r} * h)" if self.times_step else "{!r}"
        terms = [f"{factor.format(x)} * {stage.format(at)}" for at, x in enumerate(self.weights) if x]
        if self.split and len(terms) > 4:
            half = (len(terms) - 1) // 2
            terms[half:-1] = [f"({' + '.join(terms[half:-1])})"]
        return " + ".join(terms)


def context(split: bool = False) -> dict[str, object]:
    """Return the rows that a template needs to step by this method."""

    def row(weights: tuple[float, ...], node: float = 1.0) -> Row:
        return Row(weights, node, times_step=True, split=split)

    gap = tuple(last - before for last, before in zip(WEIGHTS[-1], (*WEIGHTS[-2], 0), strict=True))
    return {
        "stage_count": len(ERROR),
        "stages": list(map(row, WEIGHTS, NODES)),
        "error": row(ERROR),
        "dense": row(DENSE),
        "gap": row(gap),  # between the last two stages' states, which share a time
    }
