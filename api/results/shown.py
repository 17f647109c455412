"""How every result shows itself: its summary in a terminal, and that with its plot in a notebook."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..report.plots.sheets import Sheet
    from ..report.summary.blocks import Summary


class Shown:
    def _summary(self) -> Summary:
        """Return what is said of this result, wherever it is shown."""
        raise NotImplementedError

    def _sheet(self) -> Sheet:
        """Return the plot that goes with the summary."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        from ..report.page.notebook import result_html

        return result_html(self._summary(), self._sheet)
