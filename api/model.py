"""The public class `Model`, whose methods are in `_methods`, a file for each task."""

from __future__ import annotations

from ._methods.analysis import AnalysisMethods
from ._methods.ensembles import EnsembleMethods
from ._methods.fitting import FitMethods
from ._methods.forecasting import ForecastMethods
from ._methods.inference import InferenceMethods
from ._methods.reporting import ReportMethods
from ._methods.running import RunMethods
from ._pickling import Stored


class Model(
    RunMethods,
    FitMethods,
    InferenceMethods,
    ReportMethods,
    AnalysisMethods,
    EnsembleMethods,
    ForecastMethods,
    Stored,
):
    """A checked model, from `load` or `parse`. It never changes, and compiles when it first runs."""

    @property
    def name(self) -> str:
        """The name on the `model` line, or else that of the file."""
        return self._model.name

    @property
    def scenarios(self) -> list[str]:
        """The names of the scenarios, in the order of the file."""
        return list(self._model.scenarios)

    def __repr__(self) -> str:
        names = ", ".join(compartment.name for compartment in self._model.of_kind("compartment"))
        return f"<epigen model {self.name}: {names}; {self._model.state_size:,} states>"
