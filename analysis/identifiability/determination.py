"""Decides which params some observed quantities could determine, by the test that suits the model."""

from __future__ import annotations

import decimal
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import Override, selected_positions
from ...dsl.ir.algebra import bottom_up, div, mul, num, total
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import names_in, sources, with_dependencies
from ...dsl.ir.expr import Call, Expr, Ref
from ...dsl.ir.model import Flow, Model, Observation, Quantity, hidden
from ...dsl.ir.observations import MULTINOMIALS, mean
from ...dsl.ir.rewriting import expressions, map_expressions
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, RunError
from ..numeric.constructs import IDENTIFIABILITY, POWER_SERIES
from ..numeric.delay_chains import uses_of_the_past
from .combinations import Combination, find_combinations, written
from .differences import blind_directions
from .fields import DIGITS, Blind, Echelon
from .power_series import MOST_PRODUCTS, Expansion
from .unrolling import MOST_OPERATIONS, NotSmooth, TooManySteps, Unrolled, as_fraction

# Given a setting, some series and some times, it returns the function from more overrides to (time, series).
Runner = Callable[[Setting, Sequence[str], Floats], Callable[[Sequence[Override]], Floats]]
MOST_UNKNOWNS = 50
_MOST_STATES = 100
_SEEN = "seen#"
_TIMES = 200  # at which the numerical test looks at a run
_COLUMN = 100.0  # stands for a column of the data, whose values are known
_MOST_KNOWN = 15  # params with known values that a combination may have


class UnknownElement(NamedTuple):
    """One unknown number: an element of the quantity `holder`."""

    label: str
    holder: str
    position: int


@dataclass
class Determination:
    """Which unknowns can be determined.

    `method` is "exact", "series" or "runs"; the last two are numerical.
    """

    name: str
    scenario: str | None
    observed: list[str]
    method: str
    identifiable: list[str]
    unidentifiable: list[str]
    suggested: list[str]  # unknowns whose values would make all the others identifiable
    without_effect: list[str]  # those that change no mean at all
    of_the_noise: list[str]  # those among them that only set the spread of an observation or of a prior
    variables: list[str]  # the names by which `forms` numbers the params
    forms: list[Combination]

    @property
    def to_fix(self) -> int:
        """How many params must be known from elsewhere, for all the others to be identifiable."""
        return len(self.suggested)

    @property
    def written_combinations(self) -> list[str]:
        return [written(form, self.variables) for form in self.forms]


def unknowns_of(setting: Setting) -> list[UnknownElement]:
    """Return each element of the params with a `~` that is not set."""
    model = setting.model
    given = {(o.name, at) for o in setting.given for at in selected_positions(model, o.name, o.selection)}
    params = [param for param in model.of_kind("param") if param.prior and not hidden(param.name)]
    if sum(model.size(param.name) for param in params) - len(given) > MOST_UNKNOWNS:
        raise _too_large(f"{MOST_UNKNOWNS} unknown numbers", "set the params that are known")
    return [
        UnknownElement(label, holder, at)
        for param in params
        if (holder := setting.holder(param.name))
        for at, label in enumerate(model.element_names(param.name))
        if (param.name, at) not in given
    ]


def mean_of(observation: Observation) -> Quantity:
    """Return an observation's mean as an output of its name."""
    if observation.density in MULTINOMIALS:  # the total is the data's, so only the shares are observed
        weight = observation.written[0]
        expected = div(weight, total(observation.indices[-1:], weight))
    else:
        expected = mean(observation.density, observation.written)
    return Quantity("output", observation.name, observation.indices, expected, observation.span)


def _too_large(limit: str, hint: str = "test a version with fewer strata or stages") -> RunError:
    return RunError(
        f"identifiability is tested for up to {limit}, and this model has more", hint=hint, code="limit"
    )


def _observing(model: Model, observed: Sequence[Quantity]) -> Model:
    """Return the model whose only outputs are the observed quantities.

    Counts over every span say as much as their rate, so that takes their place.
    """

    def plain(node: Expr) -> Expr:
        if isinstance(node, Call) and node.function == "incidence":
            return mul(*node.args)
        is_column = isinstance(node, Ref) and node.name not in {"t", *model.quantities, *model.tables, *stays}
        return num(_COLUMN) if is_column else node

    stays = {flow.stay.outflow for flow in model.flows if flow.stay}
    seen = {f"{_SEEN}{n}": replace(q, kind="output", name=f"{_SEEN}{n}") for n, q in enumerate(observed)}
    lets = {name: replace(q, kind="let") if q.kind == "output" else q for name, q in model.quantities.items()}
    model = map_expressions(replace(model, quantities=lets | seen, observations=()), bottom_up(plain))
    roots = names_in(expressions(model, definitions=False)) | names_in(
        r.condition for r in model.requirements
    )
    kept = with_dependencies(
        model, {*roots, *seen, *(q.name for q in model.of_kind("param", "compartment", "flow"))}
    )
    return replace(model, quantities={name: q for name, q in model.quantities.items() if name in kept})


def _by_series(
    setting: Setting, unknowns: Sequence[UnknownElement], seen: list[str], near: list[float]
) -> tuple[str, list[Blind]]:
    """Return the method and the blind directions by Sedoglavic's test, or raise `NotSmooth`."""
    model = setting.model
    # An output's delay is part of what is observed, and so counts as a delay in a rate does.
    reading = replace(
        model,
        flows=(
            *model.flows,
            *(Flow(None, None, (), model.quantities[n].expr, model.quantities[n].span) for n in seen),
        ),
    )
    has_totals = bool(uses_of_the_past(reading))
    if POWER_SERIES.unhandled(reading) or (model.clock.warmup and (has_totals or model.clock.discrete)):
        raise NotSmooth
    try:
        unrolled = Unrolled(setting.lowered(steady=True), setting.overrides, [u[1:] for u in unknowns])
        expansion = Expansion(unrolled, unrolled.expand(seen), len(unknowns))
        blinds = [expansion.blind_directions(near, 0)]
        if blinds[0].directions and not expansion.is_rational:
            blinds.append(expansion.blind_directions(near, 1))
    except (TooManySteps, RecursionError):
        limit = f"{MOST_OPERATIONS:,} operations and {MOST_PRODUCTS:,} products in its series"
        raise _too_large(limit) from None
    return "exact" if expansion.is_rational else "series", blinds


def _by_runs(
    setting: Setting, unknowns: Sequence[UnknownElement], seen: list[str], near: list[float], runner: Runner
) -> list[Blind]:
    """Return the blind directions from runs over the model's time line."""
    model = setting.model
    clock = model.clock
    if clock.discrete:
        times = np.arange(clock.start, clock.end + clock.every / 2, clock.every)
    else:
        times = np.linspace(clock.start, clock.end, _TIMES)
    run = runner(setting, seen, times)
    selections = [tuple(map(int, np.unravel_index(u.position, model.shape(u.holder)))) for u in unknowns]

    def observe(point: Floats) -> Floats:
        each = zip(unknowns, selections, point, strict=True)
        return run(
            [Override(unknown.holder, selection, np.array([value])) for unknown, selection, value in each]
        )

    return blind_directions(observe, near)


def _only_of_the_noise(model: Model, names: Iterable[UnknownElement]) -> list[str]:
    """Return the unknowns that the spread of an observation or a prior reads."""
    spreads = [argument for observation in model.observations for argument in observation.written[1:]]
    spreads += [argument for param in model.of_kind("param") if param.prior for argument in param.prior.args]
    read = sources(model, names_in([*spreads, *(noise.sd for noise in model.noises)]))
    return [unknown.label for unknown in names if unknown.holder in read]


def determine(
    setting: Setting, unknowns: Sequence[UnknownElement], observed: Sequence[Quantity], runner: Runner
) -> Determination:
    """Test which of the unknowns the observed quantities could determine, if they had no noise."""
    given = setting.model
    if not observed:
        hint = "add a line such as: observe cases ~ poisson(incidence(infection))"
        raise ModelError(
            "the model has no 'observe' line, so nothing can be identified", hint=hint, code="observation"
        )
    if not unknowns:
        hint = "give each unknown param a prior, as in: param beta = 0.3 ~ lognormal(log(0.3), 0.5)"
        raise ModelError("no param has a '~' and is left to estimate", hint=hint, code="distribution")
    if len(unknowns) > MOST_UNKNOWNS:
        raise _too_large(f"{MOST_UNKNOWNS} unknown numbers", "set the params that are known")
    IDENTIFIABILITY.admit(given)
    setting = replace(setting, model=_observing(given, observed))
    model = setting.model
    if setting.lowered(steady=True).state_size > _MOST_STATES:
        raise _too_large(f"{_MOST_STATES} states")
    seen = [name for name in model.quantities if name.startswith(_SEEN)]
    holders = {unknown.holder for unknown in unknowns}
    params = [
        q
        for q in model.of_kind("param")
        if not (q.indices or hidden(q.name) or holders & sources(model, [q.name]))
    ]
    needed = with_dependencies(model, {*holders, *model.offsets, *(param.name for param in params)})
    values = Constants(model).evaluate(setting.overrides, needed, starts=True).values
    near = [float(dense(values[unknown.holder]).flat[unknown.position]) for unknown in unknowns]
    known = {
        q.name: value
        for q in params[:_MOST_KNOWN]
        if 0 < abs(value := float(dense(values[q.name])[0])) < np.inf
    }

    with decimal.localcontext(DIGITS):
        try:
            method, blinds = _by_series(setting, unknowns, seen, near)
        except NotSmooth:
            with decimal.localcontext(decimal.DefaultContext):
                method, blinds = "runs", _by_runs(setting, unknowns, seen, near, runner)
        field, _, directions = blinds[0]
        numbers = range(len(unknowns))
        free = [n for n in numbers if not all(field.is_zero(row[n], row) for row in directions)]
        span = Echelon(field)
        for direction in directions:
            span.add(direction)
        inert = [
            n
            for n, row in span.rows.items()
            if all(field.is_zero(row[other]) for other in numbers if other != n)
        ]
        # A rate or a share is easier to know from elsewhere than a starting size, and a reporting share
        # easiest.
        starts = with_dependencies(model, model.offsets)
        preference = sorted(numbers, key=lambda n: (unknowns[n].holder in starts, -n))
        constants = [field.of(as_fraction(value)) for value in known.values()]
        forms, suggested = find_combinations(blinds, free, constants, preference) if free else ([], [])

    labels = [unknown.label for unknown in unknowns]
    return Determination(
        name=given.name,
        scenario=setting.scenario,
        observed=[quantity.name for quantity in observed],
        method=method,
        identifiable=[labels[n] for n in numbers if n not in free],
        unidentifiable=[labels[n] for n in free],
        suggested=[labels[n] for n in sorted(suggested)],
        without_effect=[labels[n] for n in sorted(inert)],
        of_the_noise=_only_of_the_noise(given, [unknowns[n] for n in sorted(inert)]),
        variables=[*labels, *known],
        forms=forms,
    )
