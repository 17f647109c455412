"""Gathers all that is known of a model's R0. The number comes at once, and each other part on request."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...dsl.ir.arrays import Floats, stored
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, ModelError, warn
from ..numeric import outbreak
from ..numeric.effective_number import EffectiveNumber
from ..numeric.elasticity import Elasticities, solve
from ..numeric.final_size import final_size
from ..numeric.host_types import type_number
from ..numeric.next_generation import strata_dims
from ..numeric.r0_draws import r0_of_each
from ..numeric.states import by_compartment, positions, written_name
from ..numeric.subsystem import Solver
from ..numeric.threshold import Threshold
from ..numeric.threshold_check import check

if TYPE_CHECKING:
    from .formulas import Formulas

_T = TypeVar("_T")
_Report = TypeVar("_Report", bound="Reproduction")
_DRAWS_ALONE = 400


class Reproduction:
    """The basic reproduction number of one setting, with its formula and all that follows from it."""

    def __init__(self, setting: Setting, solver: Solver | None = None, drawn: Setting | None = None) -> None:
        """`drawn` is the same setting with a run for each draw of a posterior."""
        self._begin(Threshold(setting, solver), drawn)
        check(self._threshold)

    def _begin(self, threshold: Threshold, drawn: Setting | None) -> None:
        self._threshold = threshold
        self._drawn = drawn
        self._elasticities = Elasticities(threshold)
        self._reasons: dict[str, str] = {}
        self.value: float = threshold.value

    @cached_property
    def by_infection(self: _Report) -> dict[str, _Report]:
        """The report of each pathogen or strain, as if it alone were brought in, by its name.

        The name is the label of its strain, or else its first infectious compartment. With several
        infections, this report's own value, growth rate, generation time and final size are those of the
        largest R0.

        >>> {name: each.value for name, each in epigen.load("seir").r0().by_infection.items()}
        """
        threshold = self._threshold
        if not threshold.by_strain:
            return {
                threshold.strain.name if threshold.strain else next(iter(self.shares or self.infected)): self
            }
        reports = {name: type(self).__new__(type(self)) for name in threshold.by_strain}
        for name, report in reports.items():
            report._begin(threshold.by_strain[name], self._drawn)
        return reports

    def __float__(self) -> float:
        return self.value

    @property
    def period(self) -> float | None:
        """The period with which the rates, the events or the disease-free state repeat, or None."""
        return self._threshold.period

    @property
    def at_start(self) -> float:
        """The number with time frozen at the start. It differs from `value` only where there is a period."""
        return self._threshold.at_start

    @cached_property
    def _formulas(self) -> Formulas:
        from .deriving import derive  # sympy is slow to import, and the number alone does without it

        return derive(self._threshold)

    @property
    def expression(self) -> Any:
        """A sympy expression in the model's own names, or None; `reason` then says why."""
        return self._formulas.expression

    @property
    def reason(self) -> str:
        return self._formulas.reason

    @property
    def F(self) -> Any:
        """New infections, in sympy. A large model has one indexed entry for each pair of compartments."""
        return self._formulas.F

    @property
    def V(self) -> Any:
        """All other flows of the infected, in the form of `F`."""
        return self._formulas.V

    @property
    def infected(self) -> list[str]:
        return list(map(written_name, self._threshold.infection.infected))

    @cached_property
    def disease_free(self) -> dict[str, Any]:
        """Each compartment's size: a number, or an array over its dimensions. On a cycle, it is the mean."""
        return by_compartment(self._threshold.model, self._threshold.state.y)

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The percent by which R0 changes for one percent more of each param; NaN where it jumps."""
        return {name: self._elasticities.of(name) for name in self._elasticities.params}

    @cached_property
    def shares(self) -> dict[str, float]:
        """The share of transmission that comes from each infected compartment."""
        threshold = self._threshold
        if not self.value:
            return {}
        kept = threshold.generation.kept
        groups = [np.isin(kept, positions(threshold.model, [name])) for name in threshold.infection.infected]
        weights = threshold.invasion.linear.transmission(groups)
        shares = zip(self.infected, (weights / weights.sum()).tolist(), strict=True)
        return {name: share for name, share in shares if share > 0}

    @cached_property
    def by_stratum(self) -> dict[str, float]:
        """The cases that a first case causes, by the labels of its stratum. Empty without strata.

        Where there is a period, these are at the mean rates.
        """
        model = self._threshold.model
        dims = strata_dims(model, self._threshold.infection)
        if not dims:
            return {}
        labels = map(",".join, product(*(model.dims[dim] for dim in dims)))
        return dict(zip(labels, self._threshold.generation.by_stratum().ravel().tolist(), strict=True))

    @cached_property
    def growth_rate(self) -> float:
        """The growth rate of the early outbreak. Where there is a period, it is the Floquet exponent."""
        return float(
            self._threshold.leading.with_exact_delays(
                lambda threshold: threshold.invasion.linear.growth_rate()
            )
        )

    @property
    def doubling_time(self) -> float:
        """The doubling time of the early outbreak. It is infinite if the outbreak does not grow."""
        return math.log(2) / self.growth_rate if self.growth_rate > 0 else math.inf

    @cached_property
    def generation_time(self) -> float:
        """The mean time from one infection to those that it causes. NaN if it causes none."""
        if not self.value:
            return math.nan
        return float(
            self._threshold.leading.with_exact_delays(
                lambda threshold: threshold.invasion.linear.generation_time()
            )
        )

    def _or_none(self, name: str, measure: Callable[[Threshold], _T]) -> _T | None:
        try:
            return measure(self._threshold)
        except outbreak.Undefined as why:
            self._reasons[name] = str(why)
            return None

    @cached_property
    def final_size(self) -> float | None:
        """The share of everybody that an outbreak from a vanishing seed infects, or None: see `reasons`."""
        return self._or_none("final_size", lambda threshold: final_size(threshold.leading))

    @cached_property
    def herd_immunity(self) -> float | None:
        """The share of everybody to immunise at random for R0 to fall to 1, or None: see `reasons`."""
        return self._or_none("herd_immunity", outbreak.herd_immunity)

    @cached_property
    def outbreak_probability(self) -> dict[str, Any] | None:
        """By infected compartment, the chance of a major outbreak from one case, or None: see `reasons`.

        Each is a number, or an array over the compartment's dimensions.
        """
        return self._or_none("outbreak_probability", outbreak.outbreak_probability)

    @property
    def reasons(self) -> dict[str, str]:
        """Why `final_size`, `herd_immunity` or `outbreak_probability` is None, for each that is."""
        names = "final_size", "herd_immunity", "outbreak_probability"
        return {name: self._reasons[name] for name in names if getattr(self, name) is None}

    def type_number(self, name: str) -> float:
        """Return the type reproduction number of an infected compartment or a stratum.

        It is infinite if the others sustain the infection alone.

        >>> epigen.load("sir_age").r0().type_number("0-4")
        """
        return type_number(self._threshold, name)

    def invasion_number(self, name: str) -> float:
        """Return the R0 of the strain with this compartment or stratum, at the others' equilibrium.

        >>> epigen.load("two_strains.epi").r0().invasion_number("I2")
        """
        from ..numeric.invasion import invasion_number  # which imports scipy.optimize

        return float(invasion_number(self._threshold, name))

    def solve(self, param: str, target: float) -> float:
        """Return the value of a param, or of an element such as `rho["0-4"]`, that makes R0 `target`.

        >>> epigen.load("seair").r0().solve("beta", 1)
        """
        return solve(self._threshold, param, target)

    @cached_property
    def draws(self) -> Floats | None:
        """R0 for each draw of the posterior that gave the params, or None if none did.

        For a large or periodic model, it is for an even sample of them.
        """
        if self._drawn is None:
            return None
        values = r0_of_each(
            self._drawn, self._threshold.solver, most_alone=_DRAWS_ALONE, strain=self._threshold.strain
        )
        undefined = int(np.isnan(values).sum())
        if undefined:
            warn(
                f"R0 is not defined for {undefined} of {len(values)} draws, which are left out",
                code="threshold",
            )
        return values

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return the equal-tailed credible interval of R0, where a posterior gave the params.

        >>> model.r0(params=posterior).interval(0.9)
        """
        if self.draws is None:
            raise EpigenError("an interval of R0 needs draws", hint="pass a posterior as params")
        if not 0 < level < 1:
            raise ModelError(f"a level must lie between 0 and 1, not {level!r}", code="bad-value")
        low, high = np.nanquantile(self.draws, [(1 - level) / 2, (1 + level) / 2])
        return float(low), float(high)

    @cached_property
    def _immune(self) -> list[str]:
        """The compartments whose people at the start count as susceptible, though they are not infected."""
        threshold = self._threshold
        if threshold.model.disease_free:
            return []
        recovered = [name for name in threshold.infection.homes if name not in threshold.infection.infected]
        return sorted(written_name(name) for name in recovered if stored(threshold.values.values[name]).any())

    @cached_property
    def _effective(self) -> float:
        """Rt at the start, which allows for those who are immune then."""
        with contextlib.suppress(EpigenError):
            return EffectiveNumber(self._threshold.given).at_start(self._threshold.strain)
        return math.nan

    @cached_property
    def _of_share(self) -> float | None:
        """In a population that grows or shrinks, the threshold for the share infected."""
        growth = self._threshold.state.growth
        if not growth or abs(growth) < 1e-12 * abs(self._threshold.generation.V).max():
            return None
        return float(
            self._threshold.with_exact_delays(lambda each: each.invasion.linear.radius(discount=growth or 0))
        )

    def _solution(self, param: str) -> Any:
        """Return a param as a formula of R0 if R0 is in proportion to it, and otherwise None."""
        import sympy as sp

        symbol = sp.Symbol(param)
        formula = self.expression
        if formula is None or not formula.has(symbol) or abs(self._elasticities.of(param) - 1) > 1e-6:
            return None
        unit = sp.Add(*(term / symbol for term in sp.Add.make_args(formula)))
        return None if unit.has(symbol) or unit.has(sp.Symbol("R0")) else sp.Symbol("R0") / unit
