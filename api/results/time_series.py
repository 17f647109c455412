"""What all results with series over time share: a plot, and a view in a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._pickling import Stored
from ..runtime.results.series import Results
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..report.plots.curves import Chosen
    from ..report.plots.sheets import Sheet


class TimeSeries(Shown, Results, Stored):
    def plot(
        self, series: str | Sequence[str] | None = None, ax: Axes | None = None, log: bool = False
    ) -> Axes:
        """Plot these series, or all. Return the axes of the first panel; `.figure.axes` has the others."""
        from ..report.plots.sheets import draw

        return draw(self._sheet(series, log, alone=ax is not None), ax)

    def _sheet(self, series: Chosen = None, log: bool = False, alone: bool = False) -> Sheet:
        from ..report.plots.runs import results_sheet

        return results_sheet(self, series, log, alone)
