"""The result of `Model.filter`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._pickling import Stored
from ..inference.filtering.likelihood import Diagnosed
from ..report.plots.filtering import filter_sheet
from ..report.plots.sheets import Sheet, draw
from ..report.summary.blocks import Summary
from ..report.summary.filtering import filter_summary
from .shown import Shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FilterRun(Shown, Diagnosed, Stored):
    """One particle filter. `run["ess"]` and `run["log_likelihood"]` have a value for each of `run.time`.

    `run.log_likelihood` is the total. `run.collapse` is empty unless the filter collapsed.
    """

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot both series, and return the axes of the first panel.

        >>> model.filter("ill.csv", particles=200, seed=1).plot()
        """
        return draw(self._sheet(), ax)

    def _sheet(self) -> Sheet:
        return filter_sheet(self)

    def _summary(self) -> Summary:
        return filter_summary(self)
