"""The chart of R0's elasticities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST = 14


def elasticity_sheet(ranked: Sequence[tuple[str, float]]) -> Sheet:
    """Return a bar chart of the largest elasticities, given each param's name and elasticity in order."""
    names, values = zip(*ranked[:_MOST], strict=True)

    def draw(ax: Axes) -> None:
        colours = [style.VERMILION if value > 0 else style.BLUE for value in values]
        bars = ax.barh(range(len(names)), values, color=colours, height=0.65)
        ax.bar_label(bars, [f"{value:+.3g}" for value in values], padding=3, fontsize=style.FONT - 0.5)
        ax.set_yticks(range(len(names)), [style.literal(name, 24, 1) for name in names])
        ax.set_ylim(len(names) - 0.4, -0.6)
        low = min(*values, 0)
        high = max(*values, 0)
        ax.set_xlim(low - 0.24 * (high - low) * (low < 0), high + 0.24 * (high - low))
        ax.axvline(0, color=style.GREY, linewidth=0.8)
        ax.set_xlabel("percent change in R0 for 1% more of the param", fontsize=style.FONT)
        style.frame(ax)

    rest = ", ".join(f"{name} ({value:+.2g})" for name, value in ranked[_MOST:])
    title = "Elasticities of R0: " + ", ".join(f"{name} {value:+.3g}" for name, value in ranked[:_MOST])
    return Sheet("", [Panel(title, draw)], note=f"Smaller still: {rest}." if rest else "")
