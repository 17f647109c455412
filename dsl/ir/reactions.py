"""A reaction's stoichiometry as transfers from one compartment to another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from .expr import Ref


class Transfer(NamedTuple):
    source: Ref | None
    target: Ref | None
    people: float  # in one event


def _sum(a: float, b: float) -> float:
    """Return a + b, rounded at the scale of its terms, so that 0.3 and 0.7 leave nothing of 1."""
    return 0.0 if abs(a + b) <= 1e-13 * abs(b) else float(f"{a + b:.15g}")


def transfers(
    reactants: Iterable[tuple[Ref, float]], products: Iterable[tuple[Ref, float]]
) -> list[Transfer]:
    """Return the transfers that one event of a reaction makes.

    What is on both sides cancels. Equal numbers are paired first, and the rest in the order given.
    """
    net: dict[Ref, float] = {}
    for side, sign in ((reactants, -1), (products, 1)):
        for place, coefficient in side:
            net[place] = _sum(net.get(place, 0.0), sign * coefficient)
    losses = {place: -change for place, change in net.items() if change < 0}
    gains = {place: change for place, change in net.items() if change > 0}

    pairs = [(source, target) for source in losses for target in gains]
    pairs.sort(key=lambda pair: losses[pair[0]] != gains[pair[1]])
    moves = []
    for source, target in pairs:
        people = min(losses[source], gains[target])
        if people:
            moves.append(Transfer(source, target, people))
            losses[source] = _sum(losses[source], -people)
            gains[target] = _sum(gains[target], -people)
    moves += [Transfer(source, None, people) for source, people in losses.items() if people]
    return moves + [Transfer(None, target, people) for target, people in gains.items() if people]
