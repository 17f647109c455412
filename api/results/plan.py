"""The result of `Model.optimize`."""

from __future__ import annotations

import datetime
import os
from pathlib import Path
from typing import TYPE_CHECKING

from .._estimates import Estimated
from .._pickling import Stored
from ..dsl.ir.arrays import Floats
from ..dsl.ir.fingerprint import fingerprint
from ..dsl.layers import Estimates
from ..dsl.lowering.controls import PERIODS, period_count, with_periods
from ..grammar.errors import DataError, ModelError, listing, suggest, warn
from ..inference.control.record import Planned
from ..inference.control.saved import read_plan, write_plan
from ..report.summary.blocks import Summary
from ..runtime.results.named_arrays import UnknownSeries
from ..runtime.solvers.plan import Plans
from .shown import Shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ..report.plots.sheets import Sheet


class Plan(Shown, Planned, Estimated, Stored):
    """The best values of a model's controls. Any method takes it as `params`.

    `plan["u"]` has shape (period, *dimensions), without the first axis for a control that has no `every`.
    `objective` is what it achieves, and `requirements` has the slack of each `require`.
    """

    def __getitem__(self, name: str) -> Floats:
        if name not in self.controls:
            hint = suggest(str(name), self.controls, f"it has: {listing(self.controls)}")
            raise UnknownSeries(f"the plan has no control '{name}'", hint=hint)
        return self.controls[name].values[()]

    def __contains__(self, name: object) -> bool:
        return name in self.controls

    @property
    def gain(self) -> float:
        """By how much the objective is better than with each control at its value in the model."""
        saved = self.default_objective - self.objective
        return -saved if self.goal.startswith("max") else saved

    def _estimates(self, plans: Plans) -> tuple[Plans, Estimates]:
        from ..inference.density.problem import plans_at
        from ..runtime.ensemble.walks import variant, with_room

        clock = self.clock
        if clock.origin and plans.model.clock.origin and clock.origin != plans.model.clock.origin:
            plans = plans_at(plans, clock.origin + datetime.timedelta(clock.first_output))
        plans = with_room(plans, clock.end)
        model = plans.model
        own = {control.name: control for control in model.controls}
        for name, (values, every, dims, *_) in self.controls.items():
            same_strata = all(tuple(self.provenance.labels[dim]) == model.dims.get(dim) for dim in dims)
            suits = name in own and own[name].every == every and tuple(dims) == model.dims_of(name)
            if not (suits and same_strata and (not every or len(values) == period_count(model, own[name]))):
                message = f"this model has no control {name} with the periods and strata of the plan's"
                raise ModelError(message, hint=f"the plan is for '{self.name}'; optimize this model")
        if fingerprint(model) != self.fingerprint or self.provenance.scenario_changed(model, self.scenario):
            hint = "the plan is used, but may no longer be the best, nor meet the requirements"
            warn(f"the model has changed since the plan for '{self.name}' was made", hint=hint)
        periodic = tuple(name for name, control in self.controls.items() if control.every)
        chosen = {name + PERIODS * (name in periodic): self[name] for name in self.controls}
        estimates = Estimates(
            self.params | chosen, self.scenario, self.given, self.param_draws, made_by="plan"
        )
        return variant(plans, ("periods", *periodic), lambda: with_periods(model, periodic)), estimates

    def _summary(self) -> Summary:
        from ..report.summary.plans import plan_summary

        return plan_summary(self)

    def _sheet(self) -> Sheet:
        from ..report.plots.plans import plan_sheet

        return plan_sheet(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the controls, and what the goals read beside the defaults. Return the first panel's axes."""
        from ..report.plots.sheets import draw

        return draw(self._sheet(), ax)

    def to_pandas(self) -> pd.DataFrame:
        """Return a column for each control and stratum, with a row for each time at which a period begins."""
        import pandas as pd

        parts = [
            pd.DataFrame(self.by_stratum(name), self.period_starts(name).round(9)) for name in self.controls
        ]
        table = pd.concat(parts, axis=1).sort_index().ffill().rename_axis("time").reset_index()
        if self.clock.origin:
            table.insert(1, "date", pd.Timestamp(self.clock.origin) + pd.to_timedelta(table["time"], "D"))
        return table

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON, which `load_plan` and `--params` read."""
        write_plan(self, path)


def load_plan(path: str | os.PathLike[str]) -> Plan:
    """Return the plan that `Plan.save` or `epigen optimize -o` wrote."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"expected the path of a saved plan, not {type(path).__name__}")
    return Plan(**vars(read_plan(Path(path))))
