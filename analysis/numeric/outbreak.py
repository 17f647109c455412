"""The outbreak that follows one case: its chance, and the immunity that would prevent it."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...dsl.evaluation.overrides import Override
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.model import Event, Quantity
from ...dsl.lowering.stages import STAGES
from .constructs import OUTBREAK, Analysis
from .delay_chains import without_delays
from .history import first_change
from .infection import source_of, target_of
from .next_generation import radius_of
from .states import Matrix, influential, populations, written_dims, written_name
from .switches import holding, with_ramps
from .threshold import Threshold
from .tolerances import TRACE

_SPECIES = "there are several species or kinds of host; type_number gives the effort that each one needs"
_E_FOLDINGS = 4.6  # a chance that falls exponentially is under 1% after so many


class Undefined(Exception):
    """The model has no such number. The message says why, as a clause."""


def require_handled(analysis: Analysis, threshold: Threshold) -> None:
    """Refuse a model with a construct that the analysis does not list."""
    if found := analysis.unhandled(threshold.given.model):
        construct, span = found
        raise Undefined(f"the model has {construct}" + (f" (line {span.line})" if span else ""))


def require_one_host(threshold: Threshold) -> None:
    """Refuse a model with vectors or several species, in which a share of everybody means nothing."""
    model = threshold.model
    infection = threshold.infection
    entries = set(map(target_of, infection.infections))
    hosts = {target_of(flow) for flow in infection.infections if flow.source} or entries
    present = {name for name in influential(model) if threshold.state.y[model.offsets[name]].any()}
    apart = [names for names in populations(model) if names & (hosts | present)]
    if len(apart) > 1 or infection.consumers:
        raise Undefined(_SPECIES)


def herd_immunity(threshold: Threshold) -> float:
    """Return the share of everybody to immunise, at random, for R0 to fall to 1."""
    require_one_host(threshold)
    infection = threshold.infection
    number = threshold.value
    contacts = [flow for flow in infection.infections if flow.source]
    if contacts and len(contacts) < len(infection.infections) and number > 1:
        # Immunity does nothing to a new case that takes no susceptible, as shedding does not.
        if threshold.periodic:
            raise Undefined("the rates repeat, and some new infections take no susceptible")
        generation = threshold.generation
        jacobian = generation.there.jacobians([contacts], infection.infected)[0]
        caught = jacobian[generation.kept][:, generation.kept]
        number = radius_of(caught, generation.V - (generation.F - caught))
        if np.isinf(number):
            raise Undefined("the infection lasts with nobody susceptible")
    return max(0.0, 1 - 1 / number) if number else 0.0


def _events_of_one(threshold: Threshold) -> tuple[Matrix, Matrix]:
    """Return the rates at which a case in each state (a column) causes others, and moves on."""
    generation = threshold.generation
    infected = threshold.infection.infected
    flows = threshold.definition.flows
    parts = Counter(flow.reaction for flow in flows if flow.reaction)
    if any(flow.reaction and (flow.count != 1 or parts[flow.reaction] > 1) for flow in flows):
        raise Undefined("a reaction moves several of the infected at once")
    own = [flow for flow in flows if source_of(flow) in infected]
    jacobians = generation.there.jacobians([[flow for flow in flows if flow not in own], own], infected)
    births, moves = (jacobian[generation.kept][:, generation.kept] for jacobian in jacobians)
    if generation.crossed_exit() or births.min() < -1e-12 * abs(moves).max():
        raise Undefined("a flow removes the infected in proportion to others, so cases are not independent")
    return births, moves


def _survival(threshold: Threshold) -> Floats:
    """Return, for each state, the chance that the line of a case in it never ends."""
    births, moves = (sparse.csr_array(matrix.T) for matrix in _events_of_one(threshold))
    clock = threshold.model.clock
    chance = np.ones(births.shape[0])
    for _ in range(200):  # Newton's method falls to it from 1 (Etessami and Yannakakis)
        offspring = births @ chance
        if clock.discrete:  # in each step the case has a Poisson number of offspring, and may move
            spared = np.exp(-clock.every * offspring)
            ends = 1 - chance - clock.every * (moves @ chance)
            residual = 1 - chance - ends * spared
            jacobian = sparse.diags_array(spared * clock.every) @ (moves + sparse.diags_array(ends) @ births)
            jacobian -= sparse.diags_array(1 - spared)
        else:
            residual = moves @ chance + (1 - chance) * offspring
            jacobian = moves + sparse.diags_array(1 - chance) @ births - sparse.diags_array(offspring)
        change = spsolve(sparse.csc_array(jacobian), -residual)
        chance = np.clip(chance + change, 0, 1)
        if np.abs(change).max() <= 1e-12:
            break
    return chance


def _require_steady_beginning(threshold: Threshold) -> None:
    """Refuse a model whose rates change, with time or the cases, while an outbreak could still die out."""
    if threshold.value <= 1:
        safe = threshold.model.clock.start + _E_FOLDINGS * np.nan_to_num(
            threshold.generation.generation_time()
        )
    else:
        safe = threshold.model.clock.start + _E_FOLDINGS / threshold.generation.growth_rate()
    form = threshold.form
    if change := first_change(form, threshold.infection, min(safe, threshold.model.clock.end)):
        raise Undefined(f"{change} while the first cases could still die out")

    generation = threshold.generation
    model = threshold.model
    y = threshold.state.y
    cases = _E_FOLDINGS / math.log(threshold.value) if threshold.value > 1 else 1  # their lines all end in 1%
    if not (threshold.definition.switches or form.timeline.triggers) or cases > 0.01 * y.sum():
        return
    trace, few = y.copy(), y.copy()
    mode = generation.modes[1] / generation.modes[1].sum()
    trace[generation.kept] = TRACE * mode
    few[generation.kept] = cases * mode
    before, after = (
        {f.event for f in form.timeline.holding(form.values, model.clock.start, x)} for x in (trace, few)
    )
    ramped = with_ramps(model)
    turning: list[Event | Quantity] = [
        *(after - before),
        *holding(ramped, form.values, model.clock.start, np.column_stack([trace, few])),
    ]
    if turning:
        raise Undefined(f"the switch or trigger of line {turning[0].span.line} acts on the first few cases")


def outbreak_probability(threshold: Threshold) -> dict[str, Any]:
    """Return, by infected compartment, the chance of a major outbreak from one new case in it.

    It is that of survival in the multitype branching process, as Allen and Lahodny use it.
    """
    require_handled(OUTBREAK, threshold)
    if threshold.periodic:
        raise Undefined(
            "the rates repeat, so it depends on when the case arrives; see 'epigen run --stochastic'"
        )
    _require_steady_beginning(threshold)
    names = [written_name(name) for name in threshold.infection.infected]
    shapes = [
        tuple(len(threshold.model.dims[d]) for d in written_dims(threshold.model, name)) for name in names
    ]
    sizes = [int(np.prod(shape)) for shape in shapes]

    def measure(chained: Threshold) -> Floats:
        chances = np.zeros(chained.model.state_size)
        if chained.value > 1:
            chances[chained.generation.kept] = _survival(chained)
        return np.concatenate([_on_entry(chained, name, chances).ravel() for name in names])

    # A delay in a rate shifts when a case's offspring appear, and not how many they are.
    given = threshold.given
    undelayed = without_delays(given.model)
    with_stays_alone = (
        threshold if undelayed is given.model else threshold.like_this(replace(given, model=undelayed))
    )
    parts = np.split(with_stays_alone.with_exact_delays(measure).clip(0, 1), np.cumsum(sizes)[:-1])
    return {
        name: part.reshape(shape) if shape else float(part[0])
        for name, shape, part in zip(names, shapes, parts, strict=True)
    }


@np.errstate(all="ignore")
def _on_entry(threshold: Threshold, name: str, chances: Floats) -> Floats:
    """Return the chances for those who have just entered a compartment.

    Those who enter an Erlang stay begin at the first stage of one of its ways out.
    """
    model = threshold.model
    if name in model.offsets:
        return chances[model.offsets[name]]
    entrants = [Override(name, (), np.ones((*model.shape(name), 1)))]
    shares = dense(threshold.form.values_with(entrants, check=False).values[name + STAGES])[..., 0]
    return np.asarray((shares * chances[model.offsets[name + STAGES]].reshape(shares.shape)).sum(axis=-1))
