"""The result of `Model.bifurcation`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._pickling import Stored
from ..analysis.numeric.bifurcation import Diagram
from ..report.text.bifurcation import bifurcation_text, diagram_rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Bifurcation(Diagram, Stored):
    """`direction` is that at R0 = 1. Each of `points` has a `kind`, a `value`, an `r0` and a `period`."""

    def __repr__(self) -> str:
        return bifurcation_text(self)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each point of each branch: the param, `stable`, `infected` and each compartment's size.

        >>> model.bifurcation("beta", 1, 12).to_pandas().query("stable")
        """
        import pandas as pd

        header, rows = diagram_rows(self)
        return pd.DataFrame(rows, columns=header)

    def plot(self, ax: Axes | None = None, compartment: str | None = None) -> Axes:
        """The infected, or one compartment, against the param: solid where stable, and dashed where not.

        >>> model.bifurcation("beta", 1, 12).plot().figure.savefig("diagram.png")
        """
        from ..report.plots.bifurcations import plot_diagram

        return plot_diagram(self, ax, compartment)
