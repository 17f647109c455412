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
    """The equilibria along a param, with `points` where they change and the `direction` at R0 = 1."""

    def __repr__(self) -> str:
        return bifurcation_text(self)

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each point of each branch: the param, `stable`, `infected` and each size.

        >>> epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6).to_pandas().query("stable")
        """
        import pandas as pd

        header, rows = diagram_rows(self)
        return pd.DataFrame(rows, columns=header)

    def plot(self, ax: Axes | None = None, compartment: str | None = None) -> Axes:
        """Plot the infected, or one compartment, against the param. An unstable branch is dashed.

        >>> epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6).plot().figure.savefig("diagram.png")
        """
        from ..report.plots.bifurcations import plot_diagram

        return plot_diagram(self, ax, compartment)
