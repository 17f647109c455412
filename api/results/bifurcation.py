"""The result of `Model.bifurcation`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._pickling import Stored
from ..analysis.numeric.bifurcation import Diagram
from ..report.summary.bifurcation import bifurcation_summary, diagram_rows
from .shown import Shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ..report.plots.sheets import Sheet
    from ..report.summary.blocks import Summary


class Bifurcation(Shown, Diagram, Stored):
    """The equilibria along a param, with `points` where they change and the `direction` at R0 = 1."""

    def _summary(self) -> Summary:
        return bifurcation_summary(self)

    def _sheet(self) -> Sheet:
        from ..report.plots.bifurcations import diagram_sheet

        return diagram_sheet(self)

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each point of each branch: the param, `stable`, `infected`, each size and `R0`.

        >>> epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6).to_pandas().query("stable")
        """
        import pandas as pd

        header, rows = diagram_rows(self)
        return pd.DataFrame(rows, columns=header)

    def plot(
        self, ax: Axes | None = None, compartment: str | None = None, against: str | None = None
    ) -> Axes:
        """Plot the infected, or one compartment, against the param. An unstable branch is dashed.

        With `against="R0"`, the horizontal axis is R0 and not the param.

        >>> epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6).plot().figure.savefig("diagram.png")
        """
        from ..report.plots.bifurcations import plot_diagram

        return plot_diagram(self, ax, compartment, against)
