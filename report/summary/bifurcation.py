"""A bifurcation diagram as a summary, as rows and as JSON."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ..text.layout import number
from .blocks import Note, Summary, Table

if TYPE_CHECKING:
    from ...analysis.numeric.bifurcation import BranchCurve, Diagram

STABILITY = {True: "stable", False: "unstable", None: "stability not known"}
_DIRECTIONS = {
    "forward": "The bifurcation at R0 = 1 is forward: near it, the infection cannot persist below 1.",
    "backward": "The bifurcation at R0 = 1 is backward: the infection can persist where R0 is below 1.",
    None: "R0 does not cross 1 in this range.",
}


def title(diagram: Diagram) -> str:
    scenario = f", scenario {diagram.scenario}" if diagram.scenario else ""
    return (
        f"{diagram.name}{scenario}: equilibria for {diagram.param} from {diagram.low:g} to {diagram.high:g}"
    )


def direction(diagram: Diagram) -> str:
    """Say whether the bifurcation at R0 = 1 is forward or backward, or why there is none."""
    if all(branch.kind == "steady" for branch in diagram.branches):
        return "The model has no infection." if diagram.branches else "No equilibrium was found."
    return _DIRECTIONS[diagram.direction]


def stretches(branch: BranchCurve) -> Iterator[tuple[bool | None, slice]]:
    """Yield the parts of a branch that are alike in stability. Each shares its last point with the next."""
    first = 0
    for stable, alike in groupby(branch.stable):
        count = len(list(alike))
        yield stable, slice(first, first + count + 1)
        first += count


def r0_along(branch: BranchCurve) -> Floats:
    """Return R0 at each point of a branch.

    A diagram that an earlier release stored has none, and gives NaN.
    """
    return np.full(len(branch.values), math.nan) if branch.r0 is None else branch.r0


def _point_rows(diagram: Diagram) -> list[tuple[str, ...]]:
    """Return the table of the bifurcation points, with its header."""
    header = ("point", diagram.param, "R0", "infected", "period")
    rows = [
        (
            point.kind.replace("hopf", "Hopf"),
            f"{point.value:.7g}",
            number(point.r0, 6),
            number(point.infected),
            "" if point.period is None else number(point.period, 6),
        )
        for point in diagram.points
    ]
    shown = 5 if any(row[-1] for row in rows) else 4
    return [row[:shown] for row in (header, *rows)]


def bifurcation_summary(diagram: Diagram) -> Summary:
    """Return what is said of a diagram: its points, its branches and its notes."""
    header, *points = _point_rows(diagram)
    rows = []
    for place, branch in enumerate(diagram.branches, 1):
        parts = [
            f"{STABILITY[stable]} from {branch.values[part][0]:.5g} to {branch.values[part][-1]:.5g}"
            for stable, part in stretches(branch)
            if len(branch.values[part]) > 1
        ]
        rows.append((f"{place}, {branch.kind}", "; ".join(parts)))
    tables = [Table(header, points), Table(("branch", "stability"), rows, align="<<")]
    return Summary(title(diagram), [], [Note(direction(diagram)), *tables, *map(Note, diagram.notes)])


def diagram_rows(diagram: Diagram) -> tuple[list[str], list[list[Any]]]:
    """Return a header, and a row for each point of each branch.

    Where one of our headings clashes with a name in the model, ours gains an underscore.
    """
    names = [diagram.param, *(diagram.branches[0].sizes if diagram.branches else ())]
    own = []
    for word in ("branch", "kind", "stable", "infected", "R0"):
        while word in names:
            word += "_"
        own.append(word)
    if diagram.param in names[1:]:
        names[0] += " at the start"
    rows = [
        [place, branch.kind, float(value), branch.stable[row], float(branch.infected[row])]
        + [float(sizes[row]) for sizes in branch.sizes.values()]
        + [float(r0_along(branch)[row])]
        for place, branch in enumerate(diagram.branches, 1)
        for row, value in enumerate(branch.values)
    ]
    return [*own[:2], names[0], *own[2:4], *names[1:], own[4]], rows


def bifurcation_json(diagram: Diagram) -> dict[str, Any]:
    """Return the diagram as data."""
    points = [
        {
            "kind": point.kind,
            "value": point.value,
            "r0": None if math.isnan(point.r0) else point.r0,
            "period": point.period,
            "state": {name: np.asarray(size).tolist() for name, size in point.state.items()},
        }
        for point in diagram.points
    ]
    branches = [
        {
            "kind": branch.kind,
            "values": branch.values.tolist(),
            "r0": [None if math.isnan(value) else value for value in r0_along(branch).tolist()],
            "stable": branch.stable,
            "infected": branch.infected.tolist(),
            "sizes": {name: sizes.tolist() for name, sizes in branch.sizes.items()},
        }
        for branch in diagram.branches
    ]
    return {
        "param": diagram.param,
        "direction": diagram.direction,
        "points": points,
        "branches": branches,
        "shares": diagram.shares,
        "notes": diagram.notes,
    }
