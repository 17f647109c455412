"""Sobol indices and partial rank correlations, as a summary and as columns."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ...dsl.ir.arrays import Floats
from .blocks import Note, Summary, Table, left_out

if TYPE_CHECKING:
    from ...runtime.analyses.sensitivity import Sensitivity

_LISTED = 30
_LEGEND = (
    "A param's first-order Sobol index is the share of the variance that it causes alone, and its total "
    "index adds its interactions. The PRCC is its partial rank correlation. In brackets are 95% confidence "
    "intervals."
)


def columns_of(study: Sensitivity) -> dict[str, Floats]:
    """Return the indices and the ends of their intervals, by the names of their columns."""
    named = study.indices._asdict()
    columns = {name: estimates.value for name, estimates in named.items()}
    for name, estimates in named.items():
        columns |= {f"{name}_low": estimates.low, f"{name}_high": estimates.high}
    return columns


def title(study: Sensitivity) -> str:
    scenario = f", scenario {study.scenario}" if study.scenario else ""
    return f"{study.name}{scenario}: sensitivity of {study.outcome}"


def ranked(study: Sensitivity) -> list[int]:
    """Return the params' places in the order of falling total index."""
    return list(np.argsort(-study.indices.total.value.round(6), kind="stable").tolist())


def _rows(study: Sensitivity) -> list[list[str]]:
    """Return the rows of the table for the params that matter most."""

    def cell(value: float, low: float, high: float) -> str:
        shown = [f"{round(number, 3) + 0.0:.3f}" for number in (value, low, high)]
        return "n/a" if math.isnan(value) else f"{shown[0]} ({shown[1]}, {shown[2]})"

    return [
        [study.params[place], *(cell(*(part[place] for part in estimates)) for estimates in study.indices)]
        for place in ranked(study)[:_LISTED]
    ]


def sensitivity_summary(study: Sensitivity) -> Summary:
    """Return the table of the indices, with what they mean."""
    table = Table(("param", "first", "total", "PRCC"), _rows(study))
    more = left_out(len(study.params) - _LISTED, "params, which --json gives")
    return Summary(
        title(study),
        [f"From {study.runs:,} draws with seed {study.seed}"],
        [table, more, Note(_LEGEND, "method")],
    )


def sensitivity_json(study: Sensitivity) -> dict[str, Any]:
    """Return the indices as data."""
    columns = columns_of(study)
    by_param = {
        name: {
            key: None if math.isnan(values[place]) else float(values[place])
            for key, values in columns.items()
        }
        for place, name in enumerate(study.params)
    }
    return {
        "outcome": study.outcome,
        "n": study.n,
        "draws": study.runs,
        "seed": study.seed,
        "params": by_param,
    }
