"""The plot of Sobol indices, beside partial rank correlations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...analysis.numeric.sensitivity import Estimates
from ...dsl.captions import captioned
from ...runtime.analyses.sensitivity import Sensitivity
from ..summary.sensitivity import ranked, title
from . import style
from .sheets import Panel, Sheet, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 12


def sensitivity_sheet(study: Sensitivity) -> Sheet:
    """Return bar charts of the Sobol indices and the PRCCs of the params that matter most."""
    order = ranked(study)[:_MOST]
    rows = np.arange(len(order))

    def bars(ax: Axes, estimates: Estimates, shift: float, height: float, colour: str, label: str) -> None:
        value, low, high = (np.nan_to_num(part[order]) for part in estimates)
        errors = np.abs([value - low, high - value])
        pen = {"ecolor": style.INK, "elinewidth": 0.8}
        ax.barh(rows + shift, value, height, xerr=errors, color=colour, label=label, error_kw=pen)

    def finish(ax: Axes, heading: str) -> None:
        labels = (captioned(study.params[place], study.captions, with_unit=False) for place in order)
        ax.set_yticks(rows, [style.literal(label, 24, 1) for label in labels])
        ax.set_ylim(len(order) - 0.4, -0.6)
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        style.frame(ax, heading)

    def sobol(ax: Axes) -> None:
        bars(ax, study.indices.first, -0.18, 0.36, style.BLUE, "first order")
        bars(ax, study.indices.total, 0.18, 0.36, style.VERMILION, "total")
        ax.legend(frameon=False, fontsize=style.FONT, loc="lower right")
        ax.set_xlabel("share of the variance", fontsize=style.FONT)
        finish(ax, "Sobol indices")

    def correlations(ax: Axes) -> None:
        bars(ax, study.indices.prcc, 0, 0.55, style.GREEN, "")
        ax.set_xlim(-1.05, 1.05)
        ax.set_xticks([-1, -0.5, 0, 0.5, 1])
        finish(ax, "Partial rank correlation")

    rest = len(study.params) - len(order)
    panels = [Panel("Sobol indices", sobol), Panel("Partial rank correlations", correlations)]
    return Sheet(title(study), panels, note=f"{rest} more params matter less" if rest else "")


def plot_sensitivity(study: Sensitivity) -> Axes:
    return draw(sensitivity_sheet(study), managed=False)
