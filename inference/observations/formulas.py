"""Parses the right side of a match, which is a column and what is done to it, as in `diff(sum(cases))`."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

_FACTOR = re.compile(r"(\d+(?:\.\d+)?(?:e-?\d{1,2})?) ?\* ?(.+)")
_CALL = re.compile(r"(diff|sum|count)\((.*)\)")
_LABEL = re.compile(r"([^\[]+)\[(.+)\]")


class Formula(NamedTuple):
    column: str  # empty where rows are counted
    label: str = ""  # `cases[north]` takes the rows that have this label
    differences: bool = False
    summed: bool = False  # whether rows of one time are added up
    factor: float = 1.0

    @property
    def counts_rows(self) -> bool:
        return not self.column


def parse_formula(text: str, is_column: Callable[[str], bool]) -> Formula:
    """Parse the text of a match. A column whose title looks like a formula is still that column."""
    formula = Formula(text.strip())
    while formula.column and not is_column(formula.column):
        if (scaled := _FACTOR.fullmatch(formula.column)) and formula.factor == 1:
            formula = formula._replace(column=scaled[2].strip(), factor=float(scaled[1]))
        elif (call := _CALL.fullmatch(formula.column)) and _applies(call[1], call[2].strip(), formula):
            differences = call[1] == "diff"
            formula = formula._replace(
                column=call[2].strip(), differences=formula.differences or differences, summed=not differences
            )
        elif (labelled := _LABEL.fullmatch(formula.column)) and not formula.label:
            formula = formula._replace(column=labelled[1].strip(), label=labelled[2].strip())
        else:
            break
    return formula


def _applies(function: str, argument: str, formula: Formula) -> bool:
    """Say whether a function can stand inside those that the formula already has."""
    if formula.summed or (function == "diff" and formula.differences):
        return False
    return bool(argument) != (function == "count")
