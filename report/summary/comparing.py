"""The summary of a comparison of models by leave-one-out cross-validation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .blocks import Block, Note, Summary, Table

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = {"elpd": ",.1f", "se": ",.1f", "elpd_diff": ",.1f", "diff_se": ",.1f", "high_k": ",.0f"}
_METHOD = (
    "A higher elpd is better. A difference that is under about 4, or under twice its standard error, is no "
    "reason to prefer a model. The last column counts values whose Pareto k is too high to trust."
)


def loo_summary(scores: pd.DataFrame) -> Summary:
    """Return a table for all the data, and one for each observation if there are several."""
    suffixes = [column.removeprefix("elpd") for column in scores.columns if column.startswith("elpd[")]
    blocks: list[Block] = []
    for suffix in ["", *suffixes] if len(suffixes) > 1 else [""]:
        rows = [
            [str(name), *(format(row[column + suffix], style) for column, style in _COLUMNS.items())]
            for name, row in scores.iterrows()
        ]
        blocks.append(Table(["model", *_COLUMNS], rows, suffix[1:-1] or "All observations"))
    return Summary("Leave-one-out cross-validation (PSIS-LOO)", [], [*blocks, Note(_METHOD, "method")])
