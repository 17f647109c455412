"""The result of `Model.identifiability`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._pickling import Stored
from ..analysis.identifiability.determination import Determination
from ..report.summary.identifiability import identifiability_summary
from .shown import Shown

if TYPE_CHECKING:
    from ..report.summary.blocks import Summary


class Identifiability(Shown, Determination, Stored):
    """Which params are `identifiable` and `unidentifiable`, how many `to_fix`, and the `combinations`."""

    @property
    def exact(self) -> bool:
        """Whether the answer is exact, as it is for a rational model. Otherwise it is numerical."""
        return self.method == "exact"

    @property
    def combinations(self) -> list[Any]:
        """Simple identifiable functions of the unidentifiable params, in sympy."""
        from ..analysis.symbolic.combinations import as_formula

        return [as_formula(form, self.variables) for form in self.forms]

    def _summary(self) -> Summary:
        return identifiability_summary(self)

    def _repr_html_(self) -> str:
        from ..report.page.notebook import result_html

        return result_html(self._summary(), None)
