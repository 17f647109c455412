"""A particle filter's diagnostics as text."""

from __future__ import annotations

import numpy as np

from ...inference.filtering.likelihood import ESS, LOG_LIKELIHOOD, Diagnosed
from .layout import moment, paragraph, table

_MOST_ROWS = 40


def filter_summary(run: Diagnosed) -> str:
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
    parts = [paragraph(head), table([("time", "effective particles", "log likelihood"), *rows], indent=2)]
    if len(shown) < len(run.time):
        parts.append(
            f"These are the {len(shown)} of {len(run.time):,} times with the fewest effective particles."
        )
    if run.collapse:
        parts.append(paragraph(f"There is no log likelihood, as {run.collapse}."))
    else:
        parts.append(f"Log likelihood: {run.log_likelihood:.2f}")
    return "\n\n".join(parts)
