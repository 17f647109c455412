"""The result of `Model.r0`."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._pickling import Stored
from ..analysis.symbolic.reproduction import Reproduction
from ..dsl.ir.arrays import Floats, stored
from ..dsl.setting import Setting
from ..grammar.errors import EpigenError
from ..runtime.analyses.uncompiled import solve_uncompiled

_State = Setting | tuple[Setting, Setting] | tuple[Setting, Setting | None, str]

if TYPE_CHECKING:
    from ..analysis.numeric.solving_draws import Solutions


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

    def solve(self, param: str, target: float, certainty: float | None = None) -> float:
        """Return the value of a param, or of an element such as `rho["0-4"]`, that makes R0 `target`.

        Under a posterior it is for the median of each other param. With `certainty`, it is the mildest
        value at which R0 is at most `target` in that share of the draws.

        >>> r0 = model.r0(posterior)
        >>> r0.solve("gamma", 1, certainty=0.9) > r0.solve("gamma", 1)
        True
        """
        if certainty is None:
            return super().solve(param, target)
        return self._solved(param, target).enough(certainty)

    def solutions(self, param: str, target: float) -> Floats:
        """Return, for each draw of a posterior, the value of a param that makes R0 `target`.

        It is infinite for a draw in which no value does. A large or periodic model takes a sample of draws.

        >>> low, high = np.quantile(model.r0(posterior).solutions("gamma", 1), [0.025, 0.975])
        """
        return self._solved(param, target).values

    def _solved(self, param: str, target: float) -> Solutions:
        from ..analysis.numeric.solving_draws import solve_each

        if self._drawn is None or self.draws is None:
            raise EpigenError(
                "a distribution of solutions needs draws", hint="give a posterior with --params (params=)"
            )
        if (param, target) not in self._solutions:
            total = max(stored(override.value).shape[-1] for override in self._drawn.overrides)
            runs = np.arange(0, total, math.ceil(total / len(self.draws)))
            self._solutions[param, target] = solve_each(self._threshold, self._drawn, runs, param, target)
        return self._solutions[param, target]

    @cached_property
    def _solutions(self) -> dict[tuple[str, float], Solutions]:
        return {}

    def __repr__(self) -> str:
        from ..report.text.reproduction import r0_text

        return r0_text(self)

    def _repr_html_(self) -> str:
        from ..report.page.notebook import reproduction_html

        return reproduction_html(self)
