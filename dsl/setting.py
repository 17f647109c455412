"""A model with a scenario and values chosen: the one way by which a param's value reaches a solver.

From the weakest to the strongest, a value is: the model's own, a draw from its `~`, that of a fit or a
posterior, one that is being varied or estimated, the scenario's, and one that is set. A scenario acts on
whatever lies beneath it. Among values that are set, an element wins over the whole.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum

from .evaluation.overrides import Override, Selection, covers, specificity
from .ir.dependencies import definitions
from .ir.model import Model
from .layers import Estimates, Layers, Params
from .layers import FittedParams as FittedParams  # released pickles look for it here
from .lowering import apply_scenario, lower, stage_counts
from .lowering.scenarios import BASE
from .param_values import locate, parse_overrides


class Source(Enum):
    """Where a value comes from, the weakest first. The scenario stands between the last two."""

    PRIOR = "drawn from the param's ~"
    FIT = "taken from a fit or a posterior"
    VARIED = "drawn by request, or being estimated"
    SET = "set"


def _covered(name: str, selection: Selection, overrides: Iterable[Override]) -> bool:
    return any(other.name == name and covers(other.selection, selection) for other in overrides)


@dataclass(frozen=True)
class Setting:
    """A model under one scenario, and a stack of values for its params that never changes."""

    model: Model  # with the scenario applied, and not lowered
    scenario: str | None
    overrides: tuple[Override, ...]  # in the order in which they apply, so a later one wins
    beneath: int = 0  # how many of the first overrides were not set
    fixed: tuple[tuple[str, Selection], ...] = ()  # the estimates that are not to be estimated again

    @staticmethod
    def of(model: Model, scenario: str | None = None, params: Params = None) -> Setting:
        """Return the setting of a model under a scenario, with each layer of `params` in its place."""
        layers = Layers.of(params)
        setting = Setting(apply_scenario(model, scenario), scenario, ())
        if layers.estimates.point:
            setting = setting._with_estimates(model, layers.estimates)
        return setting.plus(*parse_overrides(model, layers.given))

    def _with_estimates(self, model: Model, estimates: Estimates) -> Setting:
        """Put estimates beneath the scenario. Under their own scenario, what was held then wins again."""
        inherited = parse_overrides(model, estimates.point)
        fixed = tuple(locate(model, key) for key in estimates.fixed)
        setting = replace(self, fixed=fixed).adding(Source.FIT, inherited)
        if estimates.scenario != self.scenario:
            return setting
        changed = [key for key in estimates.held if key.partition("[")[0] + BASE in self.model.quantities]
        given = [locate(model, key) for key in changed]
        over_scenario = [
            override
            for override in inherited
            if any(override.name == name and covers(part, override.selection) for name, part in given)
        ]
        overrides = (*setting.overrides, *over_scenario)
        return replace(setting, overrides=overrides, beneath=len(overrides))

    @property
    def given(self) -> tuple[Override, ...]:
        """The values that are set."""
        return self.overrides[self.beneath :]

    def plus(self, *overrides: Override) -> Setting:
        """Return the setting with values that win over all the others, whatever they select."""
        return replace(self, overrides=(*self.overrides, *overrides)) if overrides else self

    def adding(self, source: Source, overrides: Sequence[Override]) -> Setting:
        """Return the setting with more values, in the layer that their source gives them.

        The values go by the model's own names, and may differ by run. A varied value takes the place of a
        set one that covers it, as when a fit starts from `--set`.
        """
        if not overrides:
            return self
        unset = list(self.overrides[: self.beneath])
        given = list(self.given)
        added = []
        for override in sorted(overrides, key=specificity):
            name = override.name
            selection = override.selection
            if source is Source.SET or (source is Source.VARIED and _covered(name, selection, self.given)):
                given.append(override)
            else:
                added.append(override._replace(name=self._entry(name, selection)))
        unset = [*added, *unset] if source is Source.PRIOR else [*unset, *added]
        given.sort(key=specificity)
        return Setting(self.model, self.scenario, (*unset, *given), len(unset), self.fixed)

    def holder(self, name: str, selection: Selection = ()) -> str | None:
        """Return the quantity that takes a varied value, or None if the scenario discards that value."""
        entry = self._entry(name, selection)
        return entry if entry == name or entry in definitions(self.model, [name]) else None

    def _entry(self, name: str, selection: Selection) -> str:
        """Return the name of the value that the scenario acts on, unless a value already wins over it."""
        acted_on = name + BASE in self.model.quantities and not _covered(name, selection, self.overrides)
        return name + BASE if acted_on else name

    def stages(self) -> dict[str, int]:
        """Return the number of stages of each stay, on which the generated code depends."""
        return stage_counts(self.model, self.overrides)

    def lowered(self, *, steady: bool = False) -> Model:
        """Return the model with its stays, delays and events written out as plain states."""
        return lower(self.model, self.stages(), steady=steady)
