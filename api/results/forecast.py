"""The result of `Model.forecast` from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._pickling import Stored
from ..inference.forecasting import forecast as cases
from ..report.summary.blocks import Summary
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.plots.sheets import Sheet


class Forecast(Shown, cases.Cases, Stored):
    """The cases that follow a fit. A series is (case, time, *dimensions), and `cases` names them."""

    def _summary(self) -> Summary:
        from ..report.summary.fitting import forecast_summary

        return forecast_summary(self)

    def _sheet(self, log: bool = False) -> Sheet:
        from ..report.plots.fits import fit_sheet

        return fit_sheet(self.fit, log, self)

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """Plot the data, the fit and the cases, and return the axes of the first panel."""
        from ..report.plots.sheets import draw

        return draw(self._sheet(log), ax)
