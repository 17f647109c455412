"""Says which series of a run stand for which columns of data, and at which times they are needed."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.stops import grid
from ...dsl.ir.algebra import parts, terms, unsigned
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import definitions, varying
from ...dsl.ir.expr import ONE, Add, Call, Expr, Mul, Num, Ref, walk
from ...dsl.ir.model import Model, Observation, hidden
from ...dsl.ir.observations import MULTINOMIALS
from ...dsl.tables import Axis
from ...dsl.tables.periods import enclosing
from ...grammar.errors import ModelError, listing, suggest
from .column_roles import column_roles
from .dataset import Kind, SeriesRequest
from .observed import Observed
from .rows import SAME_SPAN, Spans, future_spans, time_tolerance
from .spans import GAP


class Target(NamedTuple):
    """A series of the model: one stratum of it, or with no `position` the total."""

    label: str
    name: str
    position: int | None

    def of(self, arrays: Mapping[str, Floats], name: str | None = None) -> Floats:
        """Return the series as (run, time), from results as (run, time, *dimensions), optionally under
        another `name`.
        """
        array = arrays[name or self.name]
        if array.ndim == 2:
            return array
        flat = array.reshape(*array.shape[:2], -1)
        return flat.sum(axis=2) if self.position is None else flat[:, :, self.position]


def target(model: Model, label: str) -> Target:
    """Return the series that a label such as `I[0-19]` names, or raise an error that suggests others."""
    head, bracket, inside = str(label).strip().partition("[")
    name = unicodedata.normalize("NFKC", head.strip())
    series = [q.name for q in model.of_kind("compartment", "output") if not hidden(q.name)]
    if name not in series:
        hint = suggest(name, series, f"the model has: {listing(series, 20)}")
        if name in model.quantities:
            hint = f"report it with a line such as: output {name}_shown = {name}"
        raise ModelError(f"'{name}' is not a compartment or an output, so it cannot be matched", hint=hint)
    if not bracket:
        return Target(name, name, None)
    strata = model.element_names(name)
    wanted = f"{name}[{unicodedata.normalize('NFC', inside)}"
    for spelling in (wanted, wanted.replace('"', "").replace("'", "").replace(", ", ",")):
        if spelling in strata:
            return Target(spelling, name, strata.index(spelling))
    raise ModelError(
        f"there is no series {label}", hint=suggest(wanted, strata, f"there are {listing(strata)}")
    )


def _calls(model: Model, exprs: Sequence[Expr], function: str) -> list[Call]:
    """Return the calls of a function in these expressions, or in the definitions that they use."""
    names = {name for expr in exprs for name in expr.names}
    used = [model.quantities[name].expr for name in definitions(model, names)]
    return [node for node in walk(*exprs, *used) if isinstance(node, Call) and node.function == function]


def kind_of(model: Model, *exprs: Expr) -> Kind:
    """Say whether a series with these expressions is a count, a window, a running total or a level."""
    incidences = _calls(model, exprs, "incidence")
    if incidences:
        return "count" if any(len(call.args) == 1 for call in incidences) else "window"
    totals = _calls(model, exprs, "cumulative")
    return "total" if totals and not any(_is_net_gain(model, call.args[0]) for call in totals) else "level"


def _window(model: Model, *exprs: Expr) -> float | None:
    """Return the longest length that an `incidence(e, length)` in these expressions states."""
    lengths = [length for call in _calls(model, exprs, "incidence") for length in call.args[1:]]
    return max((length.value for length in lengths if isinstance(length, Num)), default=None)


def _by_weekday(model: Model, *exprs: Expr) -> bool:
    """Say whether the expressions use `weekday(t)`, which is a remainder of 7."""
    return any(call.args[1] is Num(7.0) for call in _calls(model, exprs, "mod"))


def _series_kind(model: Model, name: str) -> Kind:
    quantity = model.quantities[name]
    if not quantity.is_state:
        return kind_of(model, quantity.expr)
    left = any(flow.source and flow.source.name == name for flow in model.flows)
    arriving = [flow for flow in model.flows if not flow.source and flow.target and flow.target.name == name]
    return "level" if left or any(_is_net_gain(model, flow.rate) for flow in arriving) else "total"


def _is_net_gain(model: Model, rate: Expr, whole: bool = True) -> bool:
    """Say whether a rate is a difference, such as births less deaths, and so may be negative.

    A factor such as `1 - p` is a share of the rest, unless it changes with the state, as in logistic growth.
    """
    negative, rate = unsigned(rate)
    if negative:
        return True
    if isinstance(rate, Ref) and rate.name in model.quantities and model.quantities[rate.name].kind == "let":
        return _is_net_gain(model, model.quantities[rate.name].expr, whole)
    if isinstance(rate, Add):
        is_share = not whole and ONE in terms(rate) and rate.names.isdisjoint(model.offsets)
        return not is_share and any(_is_net_gain(model, term) for term in terms(rate))
    if isinstance(rate, Mul):
        return any(_is_net_gain(model, factor, whole=False) for factor in parts(rate)[0])
    return isinstance(rate, Call) and rate.function == "log"


def is_cumulative(model: Model, name: str) -> bool:
    """Say whether a series is a running total, or a compartment that nobody leaves."""
    return _series_kind(model, name) == "total"


def _axes(model: Model, dims: Sequence[str]) -> tuple[Axis, ...]:
    return tuple(Axis(dim, model.dims[dim]) for dim in dims)


def _every_stratum(model: Model, label: str) -> str | None:
    """Return the name in a label such as `I[age]` that names all its dimensions, or else None."""
    name, _, inside = (part.strip() for part in label.removesuffix("]").partition("["))
    dims = tuple(dim.strip() for dim in inside.split(","))
    named = (
        name in model.quantities and dims == model.dims_of(name) and label not in model.element_names(name)
    )
    return name if named else None


def wanted_series(
    model: Model, match: Mapping[str, str] | None, nonnegative: bool = False
) -> list[SeriesRequest]:
    """Return a request for each compartment or output that `match` pairs with a column."""
    if not isinstance(match, Mapping) or not match:
        hint = 'as in --match D=deaths, or {"D": "deaths"} in Python'
        raise ModelError("match must name a column for each series that is fitted", hint=hint)
    wanted = []
    labels = []
    for label, column in match.items():
        stratified = _every_stratum(model, str(label).strip())
        series = target(model, stratified or label)
        labels += model.element_names(series.name) if stratified else [series.label]
        wanted.append(
            SeriesRequest(
                name=series.label,
                column=str(column).strip(),
                kind=_series_kind(model, series.name),
                axes=_axes(model, model.dims_of(series.name)) if stratified else (),
                nonnegative=nonnegative,
                may_repeat=True,
                window=_window(model, model.quantities[series.name].expr),
                by_weekday=_by_weekday(model, model.quantities[series.name].expr),
            )
        )
    if len(set(labels)) < len(labels):
        raise ModelError(f"a series is matched twice among {listing(match)}")
    return wanted


def wanted_observations(model: Model, match: Mapping[str, str] | None = None) -> list[SeriesRequest]:
    """Return a request for each `observe` line, for the column of its name unless `match` gives another."""
    if not isinstance(match, Mapping | None):
        raise ModelError(f"match must be a dict from observations to columns, not {match!r:.60}")
    names = [observation.name for observation in model.observations]
    columns = {}
    for label, column in (match or {}).items():
        name = unicodedata.normalize("NFKC", str(label).strip())
        name = _every_stratum(model, name) or name
        if name not in names:
            hint = suggest(name, names, f"the model observes: {listing(names) or 'nothing'}")
            raise ModelError(f"the model has no observation '{name}'", hint=hint, code="observation")
        columns[name] = str(column).strip()
    return [
        _wanted_observation(model, observation, columns.get(observation.name, observation.name))
        for observation in model.observations
    ]


def _wanted_observation(model: Model, observation: Observation, column: str) -> SeriesRequest:
    """Return what an `observe` line asks of its column, such as whether it holds counts."""
    windows = [reading.window for reading in observation.readings if reading.kind == "incidence"]
    values = [reading.source for reading in observation.readings if reading.kind == "value"]
    kind: Kind = "count" if None in windows else "window"
    if not windows:
        exprs = [model.quantities[source].expr for source in values]
        states = {name for expr in exprs for name in expr.names if name in model.offsets}
        absorbing = bool(states) and all(is_cumulative(model, name) for name in states)
        kind = "total" if absorbing else kind_of(model, *exprs)
        if _is_survey(model, observation):
            kind = "level"
    roles = column_roles(observation)
    return SeriesRequest(
        name=observation.name,
        column=column,
        kind=kind,
        axes=_axes(model, [index.dim for index in observation.indices]),
        extra=tuple(roles),
        roles=tuple(roles.values()),
        may_repeat=True,
        continuous=observation.density in ("normal", "lognormal"),
        counts=observation.density not in ("normal", "lognormal"),
        nonnegative=observation.density != "normal",
        window=max(filter(None, windows), default=None),
        span=observation.span,
        signed=observation.density == "normal",
        by_weekday=_by_weekday(model, *(model.quantities[source].expr for source in values)),
    )


def _is_survey(model: Model, observation: Observation) -> bool:
    """Say whether each row is a sample of its own, so that the values may fall although the share cannot."""
    if observation.density in MULTINOMIALS:
        return True
    if any(reading.kind == "column" for reading in observation.readings):
        return any(role.is_factor for role in column_roles(observation).values())
    if not observation.density.endswith("binomial"):
        return False
    trials = observation.written[0] if observation.written else observation.args[0]
    return varying(model).isdisjoint(trials.names) and not _calls(model, [trials], "cumulative")


def starts(observed: Observed) -> Floats:
    """Return when each count's span begins, those held out included. Older fits have only their window."""
    if observed.start is not None and observed.held_start is not None:
        return np.append(observed.start, observed.held_start)
    ends = np.append(observed.time, observed.held_time)
    window = observed.window or 0.0
    gaps = np.diff(ends, prepend=-np.inf)
    return ends - np.where(gaps <= GAP * window, gaps, window)


def _edges(observed: Observed) -> Floats:
    return np.unique(np.concatenate([observed.time, observed.held_time, starts(observed)]))


def _cuts(times: Floats, observed: Observed) -> np.ndarray:
    """Mark the times that lie inside a span of this series."""
    opening = starts(observed)
    ends = np.append(observed.time, observed.held_time)
    tiny = SAME_SPAN * (observed.window or 0)
    following = np.searchsorted(ends, times + tiny, side="right").clip(max=len(ends) - 1)
    inside: np.ndarray = (opening[following] + tiny < times) & (times + tiny < ends[following])
    return inside


def sharing_times(observed: Sequence[Observed]) -> list[list[int]]:
    """Sort the series into groups that one run can serve.

    An incidence counts from the output time before, so a weekly one cannot share a run with a daily series.
    """
    groups: list[list[int]] = []
    for place, series in enumerate(observed):
        for group in groups:
            others = [observed[at] for at in group]
            pairs = [pair for other in others for pair in ((series, other), (other, series))]
            if not any(counted.window and _cuts(_edges(other), counted).any() for counted, other in pairs):
                group.append(place)
                break
        else:
            groups.append([place])
    return groups


def report_times(model: Model, observed: Sequence[Observed], end: float, dense: bool = True) -> Floats:
    """Return the output times up to `end` for one group of `sharing_times`, without long gaps if `dense`."""
    clock = model.clock
    tiny = time_tolerance(clock)
    counted = [series for series in observed if series.window]
    rows = np.unique(np.concatenate([_edges(series) for series in observed]).clip(clock.start))
    rows = rows[np.diff(rows, prepend=-np.inf) > tiny]
    if counted:
        fill = _windows_between(model, counted[0], rows, end)
        for series in counted:
            fill = fill[~_cuts(fill, series)]
    else:
        fill = grid(clock.start, end, clock.every) if dense else np.empty(0)
    extra = np.append(fill, clock.start)
    times = np.union1d(rows, extra[np.abs(extra - rows[nearest(rows, extra)]) > tiny])
    return times[times <= end + tiny]


def _windows_between(model: Model, counted: Observed, rows: Floats, end: float) -> Floats:
    """Return the times that carry a count's spans on: before its rows, in their gaps and after them."""
    clock = model.clock
    window = counted.window or 0.0
    tiny = time_tolerance(clock)
    opening = starts(counted)
    ends = np.append(counted.time, counted.held_time)
    fill = [future_spans(Spans(opening, ends), window, clock, end).end]
    if clock.origin and 28 <= window <= 31:
        origin = clock.origin.toordinal()
        if (enclosing(ends + origin, "month")[1] == ends + origin).all():
            return np.unique(enclosing(np.arange(clock.start, end + 1) + origin, "month")[1]) - origin
    fill += [np.arange(rows[0] - window, clock.start - tiny, -window).clip(clock.start)]
    fill += [
        np.arange(rows[at + 1] - window, rows[at] + tiny, -window)
        for at in np.flatnonzero(np.diff(rows) > GAP * window)
    ]
    return np.concatenate(fill)


def nearest(times: Floats, wanted: Floats) -> np.ndarray:
    """Return the position of the nearest of some rising times, for each wanted time."""
    return np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
