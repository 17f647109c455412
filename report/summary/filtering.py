"""The summary of a particle filter."""

from __future__ import annotations

import numpy as np

from ...inference.filtering.likelihood import ESS, LOG_LIKELIHOOD, Diagnosed
from ..text.layout import moment
from .blocks import Block, Note, Summary, Table

_MOST_ROWS = 40


def filter_summary(run: Diagnosed) -> Summary:
    """Return a table of the times with the fewest effective particles, and the log likelihood."""
    catalogue = run._catalogue
    head = f"{catalogue.name}: a particle filter with {run.particles:,} particles, seed {run.seed}"
    shown = np.sort(np.argsort(run[ESS], kind="stable")[:_MOST_ROWS])
    rows = [
        (
            moment(catalogue.clock, run.time[at]),
            f"{run[ESS][at]:,.0f}",
            f"{round(run[LOG_LIKELIHOOD][at], 3) + 0.0:.3f}",
        )
        for at in shown
    ]
    blocks: list[Block] = [Table(("time", "effective particles", "log likelihood"), rows)]
    if len(shown) < len(run.time):
        text = f"These are the {len(shown)} of {len(run.time):,} times with the fewest effective particles."
        blocks.append(Note(text, "method"))
    if run.collapse:
        blocks.append(Note(f"There is no log likelihood, as {run.collapse}.", "notice"))
    else:
        blocks.append(Note(f"Log likelihood: {run.log_likelihood:.2f}"))
    return Summary(head, [], blocks)
