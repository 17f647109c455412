"""The public class `Model`, whose methods are in `_methods`, a file for each task."""

from __future__ import annotations

from ._methods.analysis import AnalysisMethods
from ._methods.ensembles import EnsembleMethods
from ._methods.fitting import FitMethods
from ._methods.forecasting import ForecastMethods
from ._methods.inference import InferenceMethods
from ._methods.optimizing import OptimizeMethods
from ._methods.reporting import ReportMethods
from ._methods.running import RunMethods
from ._pickling import Stored
from .results.contents import Contents


class Model(
    RunMethods,
    FitMethods,
    InferenceMethods,
    ReportMethods,
    AnalysisMethods,
    EnsembleMethods,
    ForecastMethods,
    OptimizeMethods,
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

    @property
    def params(self) -> Contents:
        """Each param by name, with its `dims`, `value`, `description` and `unit`.

        >>> model.params["gamma"].value
        0.1
        """
        return Contents(self._model, "param")

    @property
    def compartments(self) -> Contents:
        """Each compartment by name, as in `params`. Its `value` is the size that its `init` gives.

        >>> list(model.compartments)
        ['S', 'I', 'R']
        """
        return Contents(self._model, "compartment")

    @property
    def outputs(self) -> Contents:
        """Each output by name, as in `params`, but with no value.

        >>> "cost" in model.outputs
        True
        """
        return Contents(self._model, "output")

    def __repr__(self) -> str:
        names = ", ".join(compartment.name for compartment in self._model.of_kind("compartment"))
        return f"<epigen model {self.name}: {names}; {self._model.state_size:,} states>"
