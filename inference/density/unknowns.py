"""Which params, initial conditions and walks of a model are unknown, and how their values reach a run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override, Selection
from ...dsl.ir.arrays import Floats, Ints, dense
from ...dsl.ir.dependencies import followers
from ...dsl.ir.expr import Expr, Index
from ...dsl.ir.model import Model, Walk, hidden
from ...dsl.layers import Layers, Params
from ...dsl.lowering import walks as lowered_walks
from ...dsl.param_values import locate, walk_named
from ...dsl.setting import Setting, Source
from ...grammar.errors import ModelError, Span
from ...runtime.ensemble.draws import Draw, parse_vary

Part = tuple[str, Selection]  # a param or a compartment, and some of its elements


@dataclass(frozen=True)
class Unknown:
    """A param, an initial condition, a part of either, or a walk, of which some elements are unknown."""

    key: str  # such as "beta" or "beta[north]", as `params=` takes it
    name: str
    holder: str  # the quantity that takes the value: under a scenario, the one that the scenario acts on
    selection: Selection
    indices: tuple[Index, ...]
    held: Floats  # the value of every selected element, before it is estimated
    places: Ints  # which of those are unknown, counted flat
    args: tuple[Expr, ...]  # of its `~`; for a walk, the sd, the momentum and the decay
    span: Span
    walk: Walk | None = None
    written_range: Draw | None = None  # a distribution that takes the place of its `~`
    columns: slice = field(default_factory=lambda: slice(0))  # where it stands among a space's values

    @property
    def steps(self) -> int:
        """For a walk, the number of levels that each stratum has."""
        return int(self.held.shape[-1])

    def whole(self, values: Floats) -> Floats:
        """Return the selected part as (*dimensions, run), given its unknown elements as (element, run)."""
        if len(self.places) < self.held.size:
            unknown = values
            values = np.repeat(self.held.reshape(-1, 1), values.shape[1], axis=1)
            values[self.places] = unknown
        return values.reshape(*self.held.shape, -1)


def flat_positions(model: Model, name: str, selection: Selection) -> Ints:
    """Return the flat storage position of each selected element."""
    return np.asarray(np.arange(model.size(name)).reshape(model.shape(name))[selection])


def split_item(item: str) -> tuple[str, str]:
    """Split `beta=uniform(0, 1)` into a key and a distribution. A label in brackets may hold an `=`."""
    after_label = item.find("]") + 1 if "[" in item.partition("=")[0] else 0
    cut = item.find("=", after_label)
    return (item.strip(), "") if cut < 0 else (item[:cut].strip(), item[cut + 1 :].strip())


def set_parts(setting: Setting) -> list[Part]:
    """Return the parts of params for which the user has set a value, or fixed an earlier estimate."""
    return [*setting.fixed, *((override.name, override.selection) for override in setting.given)]


def open_params(setting: Setting) -> list[str]:
    """Return the params with a `~`, but for those that are set whole or that the scenario replaces."""
    model = setting.model
    parts = set_parts(setting)
    names = []
    for param in model.of_kind("param"):
        if param.prior and not hidden(param.name) and setting.holder(param.name):
            is_set = np.zeros(model.shape(param.name), dtype=bool)
            for selection in (selection for name, selection in parts if name == param.name):
                is_set[selection] = True
            if not is_set.all():
                names.append(param.name)
    return names


def holding_estimates(model: Model, scenario: str | None, params: Params) -> Params:
    """Return `params` with any earlier estimates in them held, unless that leaves no param to estimate.

    Then they only say where the search starts, as the levels of a walk always do.
    """
    layers = Layers.of(params)
    keys = [key for key in layers.estimates.point if not walk_named(model, key)]
    held = Layers(layers.given, replace(layers.estimates, fixed=keys))
    return held if keys and open_params(Setting.of(model, scenario, held)) else params


def unknown_params(setting: Setting, items: Iterable[str], fixed: Sequence[Part]) -> list[Unknown]:
    """Return an unknown for each item, such as `beta`, `beta[north]`, `I` or `t0=uniform(10, 60)`.

    A `fixed` part that is smaller than an item keeps its value. One that covers the item only says where a
    search starts.
    """
    model = setting.model
    constants = Constants(model)
    unknowns = []
    for key, distribution in map(split_item, items):
        name, selection = locate(model, key)
        quantity = model.quantities[name]
        holder = setting.holder(name, selection)
        if holder is None:
            raise ModelError(f"'{name}' cannot be estimated, as the scenario '{setting.scenario}' sets it")
        evaluator = constants.evaluate(setting.overrides, None if holder in model.offsets else [holder])
        selected = flat_positions(model, name, selection)
        parts = [flat_positions(model, *part).ravel() for part in fixed if part[0] == name]
        smaller = [part for part in parts if len(part) < selected.size]
        is_fixed = np.isin(selected, np.concatenate(smaller)) if smaller else np.zeros(selected.size, bool)
        unknown = Unknown(
            key=key if selection else name,
            name=name,
            holder=holder,
            selection=selection,
            indices=quantity.indices,
            held=np.array(dense(evaluator.values[holder])[..., 0][selection]),
            places=np.flatnonzero(~is_fixed),
            args=quantity.prior.args if quantity.prior else (),
            span=quantity.prior.span if quantity.prior else quantity.span,
            written_range=parse_vary(model, key, distribution) if distribution else None,
        )
        if len(unknown.places):
            unknowns.append(unknown)
    return unknowns


def unknown_walks(setting: Setting, end: float, params: Iterable[Unknown] = ()) -> list[Unknown]:
    """Return an unknown for each walk, with its levels up to `end`.

    A stratum whose sd is 0, and does not depend on the unknown `params`, has no unknown levels.
    """
    model = setting.model
    moving = followers(model, [param.holder for param in params])
    unknowns = []
    for walk in model.walks:
        steps = lowered_walks.step_count(model, walk, end)
        sd = Constants(model).evaluate(setting.overrides, walk.sd.names).over(walk.sd, walk.indices)
        strata = np.flatnonzero((sd != 0) | bool(walk.sd.names & moving))
        if len(strata) and steps:
            unknown = Unknown(
                key=walk.label,
                name=walk.name,
                holder=walk.name,
                selection=(),
                indices=walk.indices,
                held=np.zeros((*model.extent(walk.indices), steps)),
                places=(strata[:, None] * steps + np.arange(steps)).ravel(),
                args=walk.arguments,
                span=walk.span,
                walk=walk,
            )
            unknowns.append(unknown)
    return unknowns


def overrides_of(model: Model, unknowns: Iterable[Unknown], values: Floats) -> list[Override]:
    """Return the overrides that give a batch of runs these values."""
    overrides = []
    for unknown in unknowns:
        whole = unknown.whole(values[:, unknown.columns].T)
        if unknown.walk:
            overrides.append(lowered_walks.padded(model, unknown.walk, whole))
        else:
            overrides.append(Override(unknown.holder, unknown.selection, whole))
    return overrides


def with_values(setting: Setting, unknowns: Iterable[Unknown], values: Floats) -> Setting:
    """Return the setting with these values in it, one for each run."""
    return setting.adding(Source.VARIED, overrides_of(setting.model, unknowns, values))
