"""The result of `Model.forecast` from a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._pickling import Stored
from ..inference.forecasting import forecast as cases
from ..report.text.layout import paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.plots.sheets import Sheet


class Forecast(cases.Cases, Stored):
    """`forecast["D"]` has shape (case, time, *dimensions), and `forecast.cases` names the cases."""

    def __repr__(self) -> str:
        from ..report.text.fitting import forecast_summary

        return "\n\n".join([forecast_summary(self), *map(paragraph, self.notes)])

    def _repr_html_(self) -> str:
        from ..report.page.notebook import html_of

        return html_of(self)

    def _sheet(self, log: bool = False) -> Sheet:
        from ..report.plots.fits import fit_sheet

        return fit_sheet(self.fit, log, self)

    def plot(self, ax: Axes | None = None, log: bool = False) -> Axes:
        """The data, the fit and the cases. Gives the axes of the first panel."""
        from ..report.plots import plot_forecast

        return plot_forecast(self, ax, log)
