"""The summary of a cost-effectiveness analysis."""

from __future__ import annotations

import math

from ...runtime.ensemble.cost_effectiveness import CostEffectiveness
from ..text.layout import number
from .blocks import Note, Summary, Table, counted, percent
from .scenarios import comparison_summary
from .series import when


def cost_effectiveness_summary(analysis: CostEffectiveness) -> Summary:
    """Return the summary of the comparison, followed by the table of the analysis and its verdict."""
    compared = analysis.compared
    columns = analysis.columns()
    effect = analysis.effect_name
    has_chances = analysis.threshold is not None and compared.runs is not None
    rows = []
    for at, scenario in enumerate(analysis.scenarios):
        icer = analysis.icers[at]
        verdict = "dominated" if analysis.dominated[at] else "" if math.isnan(icer) else number(icer)
        chance = [percent(columns["chance_best"][at])] if has_chances else []
        rows.append([scenario, number(columns["cost"][at]), number(columns["effect"][at]), verdict, *chance])
    header = [
        "scenario",
        f"extra {analysis.cost_name}",
        f"{effect} averted",
        "ICER",
        *["chance best"] * has_chances,
    ]
    decision = ""
    if analysis.threshold is not None:
        worth = number(analysis.threshold)
        best = analysis.best(analysis.threshold)
        decision = f"If averting one unit of {effect} is worth {worth}, the best choice on average is {best}."
    method = (
        f"The ICER is the extra {analysis.cost_name} for each further unit of {effect} averted, against the"
        " nearest row above that is not dominated. A scenario is dominated if another, or a mixture of two,"
        " averts more for less."
    )
    about = f"from final values at {when(compared, compared.time[-1])}"
    if compared.runs is not None:
        about += f", as means over {counted(analysis.costs.shape[1], 'run')}"
    table = Table(header, rows, "Cost-effectiveness", subtitle=about)
    summary = comparison_summary(compared)
    return summary._replace(blocks=[*summary.blocks, table, Note(decision), Note(method, "method")])
