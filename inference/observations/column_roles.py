"""Works out how each `column()` of an observation follows its values when rows are added or differenced.

The total of several rows must keep the mean that the rows had together. So a number of trials is added up,
while a share that multiplies an incidence is averaged, because the incidence already grows with the span.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.expr import Add, Call, Expr, Mul, Num, Reduce, Ref
from ...dsl.ir.model import Observation
from ...dsl.ir.observations import TOTAL, mean

Rule = Literal["add", "average", "add squares"]
_MOST_COLUMNS = 8  # for which every choice between adding and averaging is tried


class ColumnRole(NamedTuple):
    """How a column is combined, over the rows of a period and over the rows of one time."""

    over_time: Rule = "add"
    over_rows: Rule | None = "add"  # None for a factor, which may be a share or an exposure such as people
    is_trials: bool = False  # whether it is the number of trials of a binomial
    is_factor: bool = False  # whether the mean is proportional to it


def column_roles(observation: Observation) -> dict[str, ColumnRole]:
    """Return the role of each column that the observation reads, by the column's title."""
    args = observation.args
    expected = mean(observation.density, args)
    columns = {reading.name: reading.source for reading in observation.readings if reading.kind == "column"}
    columns = {name: title for name, title in columns.items() if title != TOTAL}  # which is in no file
    counted = {reading.name: 1 for reading in observation.readings if reading.kind == "incidence"}
    trials = args[0].names if observation.density.endswith("binomial") else frozenset()
    if not trials.isdisjoint(counted):
        trials = frozenset()  # a share of the incidence is tried
    in_mean = [name for name in columns if name in expected.names]

    # Seven days' rows together must have seven times the mean of one.
    added = set(trials)
    for powers in itertools.product((0, 1), repeat=min(len(in_mean), _MOST_COLUMNS)):
        if _degree(expected, counted | dict(zip(in_mean, powers, strict=False))) == 1:
            added = {name for name, power in zip(in_mean, powers, strict=False) if power}
            break

    roles = {}
    for name, title in columns.items():
        if name not in in_mean:
            rule: Rule = "add squares" if observation.density == "normal" else "average"
            roles[title] = ColumnRole(rule, rule)
            continue
        is_factor = _degree(expected, {name: 1}, strict=True) == 1
        adds_up = name in trials or (name in added and not is_factor)
        over_rows: Rule | None = "add" if adds_up else None if is_factor else "average"
        if observation.density.endswith("binomial") and name not in trials:
            over_rows = "average"
        roles[title] = ColumnRole("add" if name in added else "average", over_rows, name in trials, is_factor)
    return roles


def _degree(expr: Expr, powers: Mapping[str, int], strict: bool = False) -> float | None:
    """Return d such that the expression grows k^d-fold when each name grows k^power-fold, or None.

    Unless `strict`, a term that reads none of the names, such as a small background, is passed over.
    """

    def of(part: Expr) -> float | None:
        return _degree(part, powers, strict)

    def common(*parts: Expr) -> float | None:
        counting = [part for part in parts if not isinstance(part, Num)]
        degrees = {of(part) for part in counting if strict or not part.names.isdisjoint(powers)}
        return degrees.pop() if len(degrees) == 1 else None

    if expr.names.isdisjoint(powers):
        return 0
    match expr:
        case Ref(name):
            return powers[name]
        case Mul(factors, divisors):
            degrees = [of(part) for part in (*factors, *divisors)]
            known = [degree for degree in degrees if degree is not None]
            return sum(known[: len(factors)]) - sum(known[len(factors) :]) if known == degrees else None
        case Add() | Call("neg" | "min" | "max" | "abs") | Reduce("sum"):
            return common(*expr.children)
        case Call("if", (_, *branches)):
            return common(*branches)
        case Call("exp", (Call("log", (inner,)),)):
            return of(inner)
    return 0 if all(of(child) == 0 for child in expr.children) else None


@np.errstate(all="ignore")
def combined(column: Floats, rule: Rule, firsts: Ints, weights: Floats) -> Floats:
    """Combine each group of rows that begins at one of `firsts`. A row of weight 0 takes no part."""
    column = np.where(weights > 0, column, 0)
    if rule == "add":
        return np.add.reduceat(column, firsts)
    if rule == "add squares":
        return np.sqrt(np.add.reduceat(column**2, firsts))
    return np.add.reduceat(column * weights, firsts) / np.add.reduceat(weights, firsts)


@np.errstate(all="ignore")
def share_weights(shares: Floats, counts: Floats, lengths: Floats, firsts: Ints) -> Floats:
    """Return the weights by which the shares of a period's rows are averaged.

    A day's share should count by that day's incidence, which its count over its share estimates. In a period
    with a share of 0 or a count under 1 that estimate fails, and the rows count by their lengths.
    """
    usable = np.logical_and.reduceat((shares > 0) & (counts >= 1), firsts)
    return np.where(np.repeat(usable, np.diff(firsts, append=len(shares))), counts / shares, lengths)
