"""The plot of a bifurcation diagram."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...analysis.numeric.bifurcation import Diagram
from ...dsl.captions import captioned
from ...grammar.errors import ModelError, listing, suggest
from ..text.bifurcation import STABILITY, stretches, title
from . import style
from .sheets import Panel, Sheet, draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PENS = {True: ("-", style.BLUE), False: ("--", style.VERMILION), None: (":", style.GREY)}
_MARKERS = {"transcritical": "o", "fold": "s", "hopf": "D", "flip": "^"}


def diagram_sheet(diagram: Diagram, compartment: str | None = None) -> Sheet:
    names = list(diagram.branches[0].sizes) if diagram.branches else []
    if compartment is not None and compartment not in names:
        hint = suggest(compartment, names, f"choose from {listing(names)}")
        raise ModelError(f"the diagram has no compartment '{compartment}'", hint=hint, code="unknown-name")
    if compartment is None and names and diagram.branches[0].kind == "steady":
        compartment = names[-1]
    curves = [branch.sizes[compartment] if compartment else branch.infected for branch in diagram.branches]
    shown = captioned(compartment, diagram.captions) if compartment else "infected"

    def draw_panel(ax: Axes) -> None:
        for branch, curve in zip(diagram.branches, curves, strict=True):
            for stable, part in stretches(branch):
                dashes, colour = _PENS[stable]
                ax.plot(
                    branch.values[part], curve[part], dashes, color=colour, lw=1.8, label=STABILITY[stable]
                )
        for point in diagram.points:
            height = float(np.sum(point.state[compartment])) if compartment else point.infected
            label = point.kind.replace("hopf", "Hopf")
            marker = _MARKERS[point.kind]
            ax.plot(point.value, height, marker, color=style.INK, markerfacecolor="white", ms=5, label=label)
        ax.set_xscale("log" if diagram.logarithmic else "linear")
        ax.set_xlim(diagram.low, diagram.high)
        ax.set_xlabel(style.literal(captioned(diagram.param, diagram.captions)), fontsize=style.FONT)
        ax.set_ylabel(style.literal(f"{shown}, as a share" if diagram.shares else shown), fontsize=style.FONT)
        style.frame(ax)
        style.value_axis(ax, [np.zeros(1), *curves], log=False)

    return Sheet(title(diagram), [Panel(f"Equilibria against {diagram.param}", draw_panel)], shared_key=True)


def plot_diagram(diagram: Diagram, ax: Axes | None = None, compartment: str | None = None) -> Axes:
    return draw(diagram_sheet(diagram, compartment), ax)
