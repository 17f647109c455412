"""The plot of a bifurcation diagram."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...analysis.numeric.bifurcation import Diagram
from ...dsl.captions import captioned
from ...grammar.errors import ModelError, listing, suggest
from ..summary.bifurcation import STABILITY, r0_along, stretches, title
from . import style
from .sheets import Panel, Sheet, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PENS = {True: ("-", style.BLUE), False: ("--", style.VERMILION), None: (":", style.GREY)}
_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "D", "flip": "^"}


def diagram_sheet(diagram: Diagram, compartment: str | None = None, against: str | None = None) -> Sheet:
    """Return the plot of the infected or of one compartment, against the param or against "R0"."""
    if against not in (None, diagram.param, "R0"):
        hint = f"choose {diagram.param} or R0"
        raise ModelError(f"the diagram cannot be drawn against '{against}'", hint=hint, code="bad-value")
    by_r0 = against == "R0" != diagram.param
    places = [r0_along(branch) if by_r0 else branch.values for branch in diagram.branches]
    spanned = np.concatenate([[], *places]) if by_r0 else np.array([diagram.low, diagram.high])
    spanned = spanned[np.isfinite(spanned)]
    if not len(spanned) or np.ptp(spanned) <= 1e-9 * np.abs(spanned).max():
        message = f"R0 does not change with {diagram.param} here, so it cannot be the axis"
        raise ModelError(message, hint=f"draw the diagram against {diagram.param}", code="bad-value")
    names = list(diagram.branches[0].sizes) if diagram.branches else []
    if compartment is not None and compartment not in names:
        hint = suggest(compartment, names, f"choose from {listing(names)}")
        raise ModelError(f"the diagram has no compartment '{compartment}'", hint=hint, code="unknown-name")
    if compartment is None and names and diagram.branches[0].kind == "steady":
        compartment = names[-1]
    curves = [branch.sizes[compartment] if compartment else branch.infected for branch in diagram.branches]
    shown = captioned(compartment, diagram.captions) if compartment else "infected"
    if diagram.counted and not compartment:
        shown += f" ({' + '.join(diagram.counted)})"
    axis = "R0" if by_r0 else diagram.param

    def draw_panel(ax: Axes) -> None:
        """Draw each branch in the dashes of its stability, and mark the bifurcation points."""
        for branch, place, curve in zip(diagram.branches, places, curves, strict=True):
            for stable, part in stretches(branch):
                dashes, colour = _PENS[stable]
                ax.plot(place[part], curve[part], dashes, color=colour, lw=1.8, label=STABILITY[stable])
        for point in diagram.points:
            height = float(np.sum(point.state[compartment])) if compartment else point.infected
            label = point.kind.replace("hopf", "Hopf")
            marker = _MARKERS[point.kind]
            at = point.r0 if by_r0 else point.value
            ax.plot(at, height, marker, color=style.INK, markerfacecolor="white", ms=5, label=label)
        ax.set_xscale("log" if diagram.logarithmic and spanned.min() > 0 else "linear")
        ax.set_xlim(spanned.min(), spanned.max())
        ax.set_xlabel(style.literal(captioned(axis, diagram.captions)), fontsize=style.FONT)
        ax.set_ylabel(style.literal(f"{shown}, as a share" if diagram.shares else shown), fontsize=style.FONT)
        style.frame(ax)
        style.value_axis(ax, [np.zeros(1), *curves], log=False)

    return Sheet(title(diagram), [Panel(f"Equilibria against {axis}", draw_panel)], shared_key=True)


def plot_diagram(
    diagram: Diagram, ax: Axes | None = None, compartment: str | None = None, against: str | None = None
) -> Axes:
    return draw(diagram_sheet(diagram, compartment, against), ax)
