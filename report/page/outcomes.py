"""The report's answer: where the chosen series end or peak, under each scenario, with intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from ...runtime.ensemble.comparison import Scenarios
from ...runtime.results.members import Members
from ...runtime.results.trajectory import Trajectory
from ..plots import curves
from ..plots.runs import results_sheet
from ..summary.blocks import Note
from ..summary.runs import about_runs, cautions, outcome_blocks, run_table
from ..summary.scenarios import comparison_summary
from ..summary.series import about_span, legend
from .markup import figure, join
from .summaries import blocks_html

_MOST_OUTPUTS = 6
_MOST_COMPARTMENTS = 2


def default_series(run: Trajectory, without: Sequence[str] = ()) -> list[str]:
    """Return the last outputs, which tend to be the headline figures, or else the main compartments."""
    series = run._catalogue.series
    outputs = [name for name in run if series[name].kind == "output" and not np.isnan(run[name]).all()]
    outputs = [name for name in outputs if name not in without] or outputs
    if outputs:
        return outputs[-_MOST_OUTPUTS:]
    return [curve.name for curve in curves.by_interest(curves.totals(run, None))[:_MOST_COMPARTMENTS]]


def outcomes_html(
    results: Scenarios | Members | Trajectory, names: Sequence[str], uncertainty: str
) -> Markup:
    """Return the tables and the plot of these series. `uncertainty` says where the intervals come from."""
    if isinstance(results, Trajectory):
        method = Note(f"{about_span(results, 'one run')}. {uncertainty}", "method")
        return blocks_html([run_table(results, names), legend(results, names), method])
    runs: Members | None
    if isinstance(results, Members):
        blocks = [*outcome_blocks(results), *cautions(results)]
        runs = results
    else:
        blocks = list(comparison_summary(results).blocks)
        runs = results.ensemble() if results.runs else None
    how = (
        f"medians of {about_runs(runs)}, with 95% intervals under them"
        if runs
        else "one run of each scenario"
    )
    method = Note(f"{about_span(results, how)}. {uncertainty}", "method")
    return join([blocks_html([*blocks, method]), figure(results_sheet(results))])
