"""A checked model. Lowering gives another of the same type, with the sugar written out."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

from ...grammar.errors import Span
from ..tables import ReadOptions
from .arrays import Value
from .distributions import DISTRIBUTIONS
from .expr import ONE, ZERO, Expr, Index, Num, Ref, own_indices, ref

GivenDims = Mapping[str, tuple[str, ...] | Path]  # by dimension, its labels or the file that lists them


def hidden(name: str) -> bool:
    """Return whether the compiler made this name. No name that a modeler can write holds a '#'."""
    return "#" in name


def shown_name(name: str) -> str:
    """Return a name that the compiler made, in the form that results and printed formulas give it."""
    return name.replace("#stages", "").replace("#stage", "_stage").replace("#", "_")


DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


class Clock(NamedTuple):
    """The span of a model's time, the spacing of its outputs, and its unit."""

    start: float = 0.0
    end: float = 365.0
    every: float = 1.0
    discrete: bool = False
    origin: datetime.date | None = None  # the date of t = 0, under calendar time
    unit: str = ""  # a key of DAYS_IN, if the time line states one
    warmup: float = 0.0  # the run begins this long before `start`
    warmed: float = 0.0  # once lowered, `start` is that of the warmup, and outputs begin this much later

    @property
    def first_output(self) -> float:
        return self.start + self.warmed

    @property
    def unit_in_days(self) -> float | None:
        """Return how many days one unit of time is, or None if the model does not say."""
        return 1.0 if self.origin else DAYS_IN.get(self.unit)

    def show(self, time: float) -> str:
        """Return a time as text for a message, with its date if the model has a calendar."""
        if self.origin is None or not abs(time) < 700_000:
            return f"t = {time:.6g}"
        return f"t = {time:.6g} ({self.origin + datetime.timedelta(days=math.floor(time + 1e-9))})"


class Prior(NamedTuple):
    """A param's `~`. `args` are over the param's indices, and if it is truncated end in its two bounds."""

    distribution: str
    args: tuple[Expr, ...]
    span: Span

    @property
    def parameters(self) -> tuple[Expr, ...]:
        return self.args[: DISTRIBUTIONS[self.distribution].arity]

    @property
    def bounds(self) -> tuple[Expr, ...]:
        """Return `low` and `high`, each an infinite number if it is not given."""
        return self.args[len(self.parameters) :] or (Num(-math.inf), Num(math.inf))


@dataclass(frozen=True)
class Quantity:
    """Anything with a name and a value. A compartment's or tally's `expr` is its starting value.

    A tally is a hidden state that integrates something, and holds no people.
    """

    kind: Literal["param", "let", "output", "flow", "compartment", "tally"]
    name: str
    indices: tuple[Index, ...]
    expr: Expr
    span: Span
    description: str = ""
    prior: Prior | None = None
    # What a paper says of it. These are a user's text, and no part of the fingerprint.
    symbol: str = ""
    unit: str = ""
    source: str = ""

    @property
    def is_state(self) -> bool:
        return self.kind in ("compartment", "tally")

    @property
    def ref(self) -> Ref:
        return ref(self.name, self.indices)


class FileSource(NamedTuple):
    """How a table was read, so that another file can be read in the same way."""

    function: str  # "table" or "matrix"
    column: str | None = None
    by: tuple[str, ...] | None = None
    default: float | None = None
    options: ReadOptions = ReadOptions()
    regroup: str | None = None  # "sum" or "mean", if the file has groups of ages of its own
    weights: str | None = None


class Table(NamedTuple):
    dims: tuple[str, ...]
    values: Value
    source: FileSource | None = None


class Stay(NamedTuple):
    """The `after` of a flow. `stages` is None for a fixed stay; `outflow` names the let for its rate.

    `share` may depend on time and the state.
    """

    duration: Expr
    share: Expr
    stages: Expr | None
    outflow: str


@dataclass(frozen=True)
class Flow:
    """One flow for each combination of `indices`. `rate` is in total, and 0 for strata left out.

    A reaction such as `2 A -> B` is several flows with one `reaction` tag and the same indices. In a
    stochastic run they are one event, at `rate / count`, in which each moves its `count` of people.
    """

    source: Ref | None
    target: Ref | None
    indices: tuple[Index, ...]
    rate: Expr
    span: Span
    per_person: Expr | None = None
    name: str = ""
    description: str = ""
    stay: Stay | None = None
    reaction: str = ""
    count: float = 1.0


class Change(NamedTuple):
    """`target = value`, for the strata that pass `guard`."""

    target: Ref
    value: Expr
    guard: Expr = ONE


@dataclass(frozen=True)
class Event:
    """A move of people (a flow whose `rate` is the number to move) or a change of a value."""

    kind: str  # "at" or "when"
    trigger: Expr  # a time or a condition
    action: Flow | Change
    span: Span
    every: Expr | None = None  # an "at" repeats at this interval,
    until: Expr | None = None  # up to and including this time
    lag: Expr | None = None  # a "when" fires this long after its condition turned true


class Repeat(NamedTuple):
    """The times `first`, `first + period` and so on, up to and including `until`."""

    first: Expr
    period: Expr
    until: Expr


@dataclass(frozen=True)
class Jump:
    """A lowered event. The solver sets `fires` over `indices`, then applies all `updates` at once.

    Each update is the new value of a state or param, over that quantity's own indices.
    """

    kind: str  # "at", "every", "when" or "pulse": the end of a fixed stay that many people began together
    trigger: Expr
    indices: tuple[Index, ...]
    fires: str
    updates: Mapping[str, Expr]
    span: Span
    shortfall: Expr | None = None  # positive if it found too few people, NaN if its amount is not valid
    repeat: Repeat | None = None  # if set, `trigger` reads t, and is the latest of these times
    failure: str = ""  # what a NaN shortfall means, if not an amount that is not valid


class Delay(NamedTuple):
    """The solver supplies `name`: the rate at which `tally` grew `lag` ago, and 0 before the start."""

    name: str
    tally: str
    lag: Expr  # over the tally's indices
    span: Span


class Requirement(NamedTuple):
    """A condition on params that every stratum must meet."""

    condition: Expr
    message: str
    span: Span


class Scenario(NamedTuple):
    name: str
    title: str
    changes: tuple[tuple[Change, Span], ...]  # those it inherits come first
    span: Span


@dataclass(frozen=True)
class Reading:
    """A value that an observation takes for each row of data, under `name` and over `indices`.

    A "value" is the hidden output `source` at the row's time. An "incidence" is how much that output grew
    over `window`, or over the row's own span if that is None. A "column" is the data's column `source`.
    """

    kind: Literal["value", "incidence", "column"]
    name: str
    indices: tuple[Index, ...]
    source: str
    window: float | None = None


@dataclass(frozen=True)
class Observation:
    """An `observe` line. `args` are over `indices`, and read nothing but the `readings`."""

    name: str
    indices: tuple[Index, ...]
    density: str  # a key of DENSITIES
    args: tuple[Expr, ...]
    readings: tuple[Reading, ...]
    span: Span
    description: str = ""
    written: tuple[Expr, ...] = ()  # the arguments as the modeler wrote them, to show


@dataclass(frozen=True)
class Walk:
    """A `walk(step, sd, momentum, decay)`. The hidden param `name` holds its level after each step.

    That param is over `indices` and then a dimension of steps, and is 0 unless it is set. The k-th level,
    from 1, holds from `clock.start + k * step`. It is `1 - decay` times the level before, plus a step, and
    a step is `momentum` times the step before, plus a normal number with mean 0 and that `sd`.
    """

    name: str
    label: str  # what results call it
    indices: tuple[Index, ...]
    step: float
    sd: Expr
    momentum: Expr
    span: Span
    decay: Expr = ZERO

    @property
    def arguments(self) -> tuple[Expr, Expr, Expr]:
        """Return the sd, the momentum and the decay, which are expressions of params over `indices`."""
        return self.sd, self.momentum, self.decay


class Noise(NamedTuple):
    """A `noise(sd)`. The hidden let `name` is 1, and only a stochastic run draws it."""

    name: str
    sd: Expr  # over that let's indices
    span: Span


class Control(NamedTuple):
    """A param that `optimize` chooses, between bounds that are expressions of params over its indices.

    With `every`, it has a value for each period of that length, counted from the start of the span.
    """

    name: str
    low: Expr
    high: Expr
    every: float | None
    span: Span


class Objective(NamedTuple):
    """What `optimize` makes least, or greatest. `expr` reads params and calls of `FINAL` and `HIGHEST`."""

    maximize: bool
    expr: Expr
    span: Span
    description: str = ""


class Constraint(NamedTuple):
    """One comparison of a `require`: `left <= right` in every stratum, or `==` if `is_equality`."""

    left: Expr
    right: Expr
    indices: tuple[Index, ...]
    is_equality: bool
    at_all_times: bool  # otherwise its sides are single numbers for a run, as an objective is
    share: float | None  # the least share of the draws in which it must hold, if it has `with`
    text: str  # as the modeler wrote it
    span: Span
    description: str = ""


@dataclass(frozen=True)
class Model:
    name: str
    title: str
    clock: Clock
    dims: Mapping[str, tuple[str, ...]]
    quantities: Mapping[str, Quantity]  # in the order of declaration
    tables: Mapping[str, Table]
    flows: tuple[Flow, ...]
    events: tuple[Event, ...] = ()
    scenarios: Mapping[str, Scenario] = field(default_factory=dict)
    requirements: tuple[Requirement, ...] = ()
    coverage: tuple[tuple[float, float, Span], ...] = ()  # the times that each `series` file spans
    infected: tuple[str, ...] = ()
    infections: tuple[str, ...] = ()
    disease_free: tuple[tuple[Change, Span], ...] = ()
    files: tuple[Path, ...] = ()
    jumps: tuple[Jump, ...] = ()
    delays: tuple[Delay, ...] = ()
    inputs: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # what the solver supplies: dims
    memories: Mapping[str, Expr] = field(default_factory=dict)  # inputs set after each output time
    observations: tuple[Observation, ...] = ()
    walks: tuple[Walk, ...] = ()
    equilibrium_start: Span | None = None  # the `init equilibrium` line; other `init` lines seed the search
    source: tuple[str, str] | None = None  # the text and its file's name, to check it again at another start
    settled: tuple[str, ...] = ()  # once lowered: the params that are given the equilibrium before a run
    controls: tuple[Control, ...] = ()
    objective: Objective | None = None
    constraints: tuple[Constraint, ...] = ()
    given_dims: GivenDims | None = None  # what replaced the labels of the text when it was loaded
    noises: tuple[Noise, ...] = ()
    continuous: tuple[str, ...] = ()  # the compartments that are not people

    def of_kind(self, *kinds: str) -> list[Quantity]:
        return [quantity for quantity in self.quantities.values() if quantity.kind in kinds]

    @cached_property
    def states(self) -> list[Quantity]:
        """Return the quantities of the state vector: compartments, then tallies."""
        return self.of_kind("compartment") + self.of_kind("tally")

    @cached_property
    def offsets(self) -> dict[str, slice]:
        """Return where each state lies in the state vector."""
        offsets = {}
        start = 0
        for state in self.states:
            offsets[state.name] = slice(start, start + self.size(state.name))
            start += self.size(state.name)
        return offsets

    @cached_property
    def state_size(self) -> int:
        return sum(self.size(state.name) for state in self.states)

    def dims_of(self, name: str) -> tuple[str, ...]:
        if name in self.quantities:
            return tuple(index.dim for index in self.quantities[name].indices)
        return self.tables[name].dims if name in self.tables else self.inputs.get(name, ())

    def indices_of(self, name: str) -> tuple[Index, ...]:
        return self.quantities[name].indices if name in self.quantities else own_indices(self.dims_of(name))

    def extent(self, indices: Iterable[Index]) -> tuple[int, ...]:
        """Return the number of labels that each index ranges over."""
        return tuple(len(self.dims[index.dim]) for index in indices)

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.dims[dim]) for dim in self.dims_of(name))

    def size(self, name: str) -> int:
        return math.prod(self.shape(name))

    def element_names(self, name: str) -> list[str]:
        """Return the names of the elements in storage order: `I`, or `I[north,0-19]` and so on."""
        return element_names(name, [self.dims[dim] for dim in self.dims_of(name)])

    def element_name(self, name: str, flat: int) -> str:
        labels = []
        for dim in reversed(self.dims_of(name)):
            flat, at = divmod(flat, len(self.dims[dim]))
            labels.append([self.dims[dim][at]])
        return element_names(name, labels[::-1])[0]

    def state_at(self, position: int) -> tuple[Quantity, int]:
        """Return the state that holds a position of the state vector, and the position within it."""
        name = next(name for name, part in self.offsets.items() if position < part.stop)
        return self.quantities[name], position - self.offsets[name].start


def element_names(name: str, labels: Iterable[Iterable[str]]) -> list[str]:
    return [f"{name}[{','.join(stratum)}]" if stratum else name for stratum in product(*labels)]
