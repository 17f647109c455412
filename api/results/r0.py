"""The result of `Model.r0`."""

from __future__ import annotations

from .._pickling import Stored
from ..analysis.symbolic.reproduction import Reproduction
from ..dsl.setting import Setting
from ..runtime.analyses.uncompiled import solve_uncompiled


class R0(Stored, Reproduction):
    """The basic reproduction number: `value`, `expression`, `F`, `V`, and what follows from them."""

    def __init__(self, setting: Setting, drawn: Setting | None = None) -> None:
        Reproduction.__init__(self, setting, solve_uncompiled, drawn)

    def _state(self) -> Setting | tuple[Setting, Setting]:
        setting = self._threshold.given
        return setting if self._drawn is None else (setting, self._drawn)

    def _restore(self, state: Setting | tuple[Setting, Setting]) -> None:
        R0.__init__(self, *(state if isinstance(state, tuple) else (state,)))

    def __repr__(self) -> str:
        from ..report.text.reproduction import r0_text

        return r0_text(self)

    def _repr_html_(self) -> str:
        from ..report.page.notebook import reproduction_html

        return reproduction_html(self)
