"""What is to be estimated: each param with a `~` that is not set, and the levels of each walk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, Ints, dense
from ...dsl.ir.dependencies import CircleError, definitions, followers, needed
from ...dsl.ir.expr import Expr, Index
from ...dsl.ir.model import Model, Walk, hidden
from ...dsl.lowering import walks as lowered_walks
from ...dsl.setting import Setting, Source
from ...grammar.errors import ModelError, Span


@dataclass(frozen=True)
class Unknown:
    """A param or a walk, of which some `columns` of a vector of values hold the elements at `places`."""

    name: str
    holder: str  # the quantity that takes the value: under a scenario, the one that it acts on
    indices: tuple[Index, ...]
    held: Floats  # the value of every element, before it is estimated
    places: Ints
    columns: slice
    args: tuple[Expr, ...]  # of its prior; for a walk, the sd, the momentum and the decay
    span: Span
    walk: Walk | None = None

    @property
    def steps(self) -> int:
        """For a walk, how many levels each stratum has."""
        return int(self.held.shape[-1])

    def whole(self, values: Floats) -> Floats:
        """From its own values as (element, run), the whole array as (*dimensions, run)."""
        if len(self.places) < self.held.size:
            free = values
            values = np.repeat(self.held.reshape(-1, 1), free.shape[1], axis=1)
            values[self.places] = free
        return values.reshape(*self.held.shape, -1)


def free_places(setting: Setting, name: str) -> Ints:
    """The elements of a param that no value is set for."""
    free = np.ones(setting.model.shape(name), dtype=bool)
    for override in setting.given:
        if override.name == name:
            free[override.selection] = False
    return np.flatnonzero(free)


def _in_order(model: Model, names: list[str]) -> list[str]:
    """Each param after those that its prior depends on."""

    def parents(name: str) -> list[str]:
        prior = model.quantities[name].prior
        read = {used for arg in prior.args for used in arg.names} if prior else set()
        return [used for used in definitions(model, read) if used in names]

    try:
        return needed(names, parents)
    except CircleError as circle:
        prior = model.quantities[circle.names[0]].prior
        path = " -> ".join([*circle.names, circle.names[0]])
        raise ModelError(
            "a prior depends on itself", prior and prior.span, path, code="distribution"
        ) from None


def _refuse_stage_counts(model: Model, holders: set[str]) -> None:
    moving = followers(model, holders)
    for flow in model.flows:
        if flow.stay and flow.stay.stages and flow.stay.stages.names & moving:
            hint = "set it, and compare the posteriors for a few numbers"
            raise ModelError("a number of stages cannot be estimated", flow.span, hint, code="stay")


def free_params(setting: Setting) -> list[Unknown]:
    model = setting.model
    names = [param.name for param in model.of_kind("param") if param.prior and not hidden(param.name)]
    names = [name for name in names if setting.holder(name) and len(free_places(setting, name))]
    holders = {name: setting.holder(name) or name for name in names}
    _refuse_stage_counts(model, set(holders.values()))
    values = Constants(model).evaluate(setting.overrides, holders.values()).values
    unknowns = []
    first = 0
    for name in _in_order(model, names):
        param = model.quantities[name]
        places = free_places(setting, name)
        assert param.prior
        held = np.array(dense(values[holders[name]])[..., 0])
        columns = slice(first, first + len(places))
        unknowns.append(
            Unknown(
                name, holders[name], param.indices, held, places, columns, param.prior.args, param.prior.span
            )
        )
        first = columns.stop
    return unknowns


def free_walks(setting: Setting, end: float, params: list[Unknown]) -> list[Unknown]:
    """The levels that matter up to `end`. A stratum whose sd is fixed at 0 has none."""
    model = setting.model
    moving = followers(model, [param.holder for param in params])
    first = params[-1].columns.stop if params else 0
    unknowns = []
    for walk in model.walks:
        steps = lowered_walks.step_count(model, walk, end)
        sd = Constants(model).evaluate(setting.overrides, walk.sd.names).over(walk.sd, walk.indices)
        strata = np.flatnonzero((sd != 0) | bool(walk.sd.names & moving))
        places = (strata[:, None] * steps + np.arange(steps)).ravel()
        if len(places):
            held = np.zeros((*model.extent(walk.indices), steps))
            columns = slice(first, first + len(places))
            args = walk.arguments
            unknowns.append(
                Unknown(walk.name, walk.name, walk.indices, held, places, columns, args, walk.span, walk)
            )
            first = columns.stop
    return unknowns


def labels_of(model: Model, unknown: Unknown) -> list[str]:
    """Such as `beta`, `beta[north]`, or `walk[north,3]` for the level after the third step."""
    if unknown.walk is None:
        return [model.element_name(unknown.name, int(place)) for place in unknown.places]
    labels = [model.dims[index.dim] for index in unknown.indices]
    positions = np.transpose(np.unravel_index(unknown.places, unknown.held.shape)).tolist()
    subscripts = [
        [*(names[at] for names, at in zip(labels, stratum, strict=True)), str(step + 1)]
        for *stratum, step in positions
    ]
    return [f"{unknown.walk.label}[{','.join(subscript)}]" for subscript in subscripts]


def overrides_of(model: Model, unknowns: list[Unknown], values: Floats) -> list[Override]:
    """For values as (run, column), by the model's own names."""
    overrides = []
    for unknown in unknowns:
        whole = unknown.whole(values[:, unknown.columns].T)
        if unknown.walk:
            overrides.append(lowered_walks.padded(model, unknown.walk, whole))
        else:
            overrides.append(Override(unknown.name, (), whole))
    return overrides


def with_values(setting: Setting, unknowns: list[Unknown], values: Floats) -> Setting:
    return setting.adding(Source.VARIED, overrides_of(setting.model, unknowns, values))
