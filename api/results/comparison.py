"""The result of `Model.compare`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..report.summary.blocks import Summary
from ..runtime.ensemble.comparison import Scenarios
from .ensemble import Ensemble
from .time_series import TimeSeries

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Comparison(Scenarios, TimeSeries):
    """Scenarios side by side. `compared["I"]` has shape (scenario, time, *dimensions).

    With draws it is (scenario, run, time, *dimensions), and `averted` compares the scenarios run by run.
    """

    def ensemble(self, scenario: str = "baseline") -> Ensemble:
        """Return the runs of one scenario of a comparison with draws, with their bands and peaks.

        >>> compared.ensemble("masks").band("R")
        """
        return Ensemble(**vars(super().ensemble(scenario)))

    def cost_effectiveness(self, cost: str, effect: str, threshold: float | None = None) -> pd.DataFrame:
        """Return a row for each scenario, in order of cost, from two series that are better when lower.

        `cost` and `effect` are the mean extra cost and the mean effect averted, against the baseline.
        `dominated` is True if another scenario, or a mixture of two, averts more for less. `icer` is the
        incremental cost-effectiveness ratio along the frontier. `threshold` is what averting one unit of
        the effect is worth, and adds `chance_best`: the share of runs with the greatest net benefit.

        >>> compared.cost_effectiveness("cost", "R", threshold=50).columns.tolist()
        ['cost', 'effect', 'dominated', 'icer', 'chance_best']
        """
        import pandas as pd

        from ..runtime.ensemble.cost_effectiveness import cost_effectiveness

        analysis = cost_effectiveness(self, cost, effect, threshold)
        return pd.DataFrame(analysis.columns(), pd.Index(analysis.scenarios, name="scenario"))

    def plot_cost_effectiveness(
        self, cost: str, effect: str, threshold: float | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot the cost-effectiveness plane, and with draws the acceptability curves. Return the first axes.

        >>> compared.plot_cost_effectiveness("cost", "R", threshold=50).figure.savefig("plane.png")
        """
        from ..report.plots.cost_effectiveness import cost_effectiveness_sheet
        from ..report.plots.sheets import draw
        from ..runtime.ensemble.cost_effectiveness import cost_effectiveness

        return draw(cost_effectiveness_sheet(cost_effectiveness(self, cost, effect, threshold)), ax)

    def _state(self) -> Any:
        ensembles = [Ensemble(**vars(replace(members))) for members in self._ensembles]
        return {**vars(self), "_ensembles": ensembles}

    def _summary(self) -> Summary:
        from ..report.summary.scenarios import comparison_summary

        return comparison_summary(self)
