"""The result of `Model.r0`."""

from __future__ import annotations

from .._pickling import Stored
from ..analysis.symbolic.reproduction import Reproduction
from ..dsl.setting import Setting
from ..runtime.analyses.uncompiled import solve_uncompiled

_State = Setting | tuple[Setting, Setting] | tuple[Setting, Setting | None, str]


class R0(Stored, Reproduction):
    """The basic reproduction number: `value`, `expression`, `F`, `V`, and what follows from them."""

    def __init__(self, setting: Setting, drawn: Setting | None = None) -> None:
        Reproduction.__init__(self, setting, solve_uncompiled, drawn)

    def _state(self) -> _State:
        """Return what the report is worked out from: the setting, any draws, and any one infection's name."""
        threshold = self._threshold
        if threshold.strain:
            return threshold.given, self._drawn, threshold.strain.name
        return threshold.given if self._drawn is None else (threshold.given, self._drawn)

    def _restore(self, state: _State) -> None:
        parts = state if isinstance(state, tuple) else (state, None)
        R0.__init__(self, parts[0], parts[1])
        if len(parts) == 3:
            self._begin(self._threshold.by_strain[parts[2]], parts[1])

    def __repr__(self) -> str:
        from ..report.text.reproduction import r0_text

        return r0_text(self)

    def _repr_html_(self) -> str:
        from ..report.page.notebook import reproduction_html

        return reproduction_html(self)
