"""The cost-effectiveness plane, and the acceptability curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...runtime.ensemble.comparison import BASELINE
from ...runtime.ensemble.cost_effectiveness import CostEffectiveness
from . import curves, style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 500  # for each scenario, as more would only hide one another
_THRESHOLDS = 201


def _pen(analysis: CostEffectiveness, scenario: str) -> dict[str, Any]:
    """Return the line that the scenario has in the comparison's own plot."""
    if scenario == BASELINE:
        return {"color": style.GREY, "linewidth": 2.5}
    return style.pen(analysis.compared.scenarios.index(scenario) - 1)


def _plane(analysis: CostEffectiveness, ax: Axes) -> None:
    """Draw each scenario's extra cost against its effect, with the efficient frontier."""
    costs, effects = analysis.costs.mean(axis=1), analysis.effects.mean(axis=1)
    efficient = ~np.array(analysis.dominated)
    ax.axhline(0, color=style.GREY, linewidth=0.6)
    ax.axvline(0, color=style.GREY, linewidth=0.6)
    ax.plot(effects[efficient], costs[efficient], color=style.INK, linewidth=1, label="frontier")
    for at, scenario in enumerate(analysis.scenarios):
        colour = _pen(analysis, scenario)["color"]
        ax.scatter(
            analysis.effects[at, :_MOST_DOTS], analysis.costs[at, :_MOST_DOTS], 5, colour, alpha=0.25, lw=0
        )
        label = style.literal(scenario)
        ax.scatter(effects[at], costs[at], 45, colour, edgecolors=style.INK, zorder=3, label=label)
    if analysis.threshold is not None:
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        ax.axline((0, 0), slope=analysis.threshold, color=style.INK, linestyle=":", lw=1, label="threshold")
        ax.set(**limits)
    ax.set_xlabel(style.literal(f"{analysis.effect_name} averted"), fontsize=style.FONT)
    ax.set_ylabel(style.literal(f"extra {analysis.cost_name}"), fontsize=style.FONT)
    ax.xaxis.set_major_formatter(style.short_number)
    ax.yaxis.set_major_formatter(style.short_number)
    ax.locator_params(nbins=5)
    style.frame(ax, "Cost-effectiveness plane")


def _acceptability(analysis: CostEffectiveness, ax: Axes) -> None:
    """Draw each scenario's chance of being the best, against the threshold of cost."""
    highest = 2 * (analysis.threshold or np.nanmax([*analysis.icers, 0]))
    highest = highest or 2 * np.abs(analysis.costs).mean() / (np.abs(analysis.effects).mean() or 1) or 1
    thresholds = np.linspace(0, highest, _THRESHOLDS)
    chances = np.array([analysis.chances_best(threshold) for threshold in thresholds])
    for scenario, curve in zip(analysis.scenarios, chances.T, strict=True):
        ax.plot(thresholds, 100 * curve, label=style.literal(scenario), **_pen(analysis, scenario))
    if analysis.threshold is not None:
        ax.axvline(analysis.threshold, color=style.INK, linestyle=":", linewidth=1)
    ax.set_xlabel(style.literal(f"worth of one unit of {analysis.effect_name} averted"), fontsize=style.FONT)
    ax.set_ylabel("chance of being best, in %", fontsize=style.FONT)
    ax.set(xlim=(0, highest), ylim=(-2, 102))
    ax.xaxis.set_major_formatter(style.short_number)
    ax.locator_params(nbins=5)
    style.frame(ax, "Acceptability curves")


def cost_effectiveness_sheet(analysis: CostEffectiveness) -> Sheet:
    """Return the plane, and with draws the acceptability curves beside it."""
    panels = [Panel("Cost-effectiveness plane", lambda ax: _plane(analysis, ax))]
    if analysis.compared.runs is not None:
        panels.append(Panel("Acceptability curves", lambda ax: _acceptability(analysis, ax)))
    return Sheet(curves.title(analysis.compared), panels, shared_key=True)
