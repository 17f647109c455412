"""The final size of an outbreak: by the final size relation where that holds, and else by following it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import names_in, sources
from ...dsl.ir.expr import ZERO, Ref
from ...dsl.ir.model import Clock, Flow, Quantity
from ...grammar import limits
from ...grammar.errors import EpigenError
from .constant_folding import Folding
from .constructs import FINAL_SIZE
from .delay_chains import delays
from .history import first_change, is_seeding
from .infection import source_of, target_of
from .outbreak import Undefined, require_handled, require_one_host
from .rate_structure import WhenEmpty
from .states import by_compartment, ends, influential, read_by, written_name
from .subsystem import subsystem
from .threshold import Threshold
from .tolerances import NEGLIGIBLE, TINY
from .vector_field import VectorField

_SEED = 1e-9  # of everybody
_TALLY = "infected#ever"
_DENSE_STATES = 400


def _closed_flows(threshold: Threshold) -> list[Flow]:
    """Return the flows of the epidemic with time frozen, or refuse if susceptibles are replenished."""
    forcing, infection, values = threshold.definition.frozen(threshold.values)
    model = forcing.model
    folding = Folding(model, values)
    empty = WhenEmpty(model, infection.absent)
    left_out = {flow.span for flow in threshold.state.left_out}
    compartments = {q.name for q in model.of_kind("compartment")}
    matter = set(influential(model))
    uninfected = compartments - set(infection.absent)
    unsettled = threshold.state.origin == "unsettled"
    flows = []
    for flow in model.flows:
        source, target = source_of(flow), target_of(flow)
        if folding.is_idle(flow) or flow in infection.imports or flow.span in left_out:
            continue
        line = f"(line {flow.span.line})"
        if target in matter and target not in infection.absent and (not source or source in infection.absent):
            if source or empty.value(flow.rate) is not ZERO:
                raise Undefined(f"line {flow.span.line} adds susceptibles")
        elif source in infection.absent and source not in infection.infected and target in infection.infected:
            raise Undefined(f"the recovered can be infected again {line}")
        elif unsettled and source in uninfected and empty.value(flow.rate) is not ZERO:
            raise Undefined(f"the susceptible go on leaving {line}, so it depends on the first cases")
        if source in compartments or target in matter:
            flows.append(flow)
    return flows


def _is_mass_action(threshold: Threshold, field: VectorField, gradients: Floats, origins: Ints) -> bool:
    """Tell whether F falls in step with the susceptible, and V stays as it is, in an outbreak."""
    model = threshold.model
    generation = threshold.generation
    kept = generation.kept
    start = threshold.state.y
    there = Linearisation(model, threshold.values, model.clock.start, start)
    # What the time of some cases does to every state. It keeps each total as the flows would.
    change = there.jacobians([model.flows], threshold.infection.infected)[0][:, kept] @ generation.modes[1]
    depletion = float((-change[origins] / np.maximum(start[origins], TINY)).max())
    if not depletion > 0:
        return False
    for share in (0.01, 0.7):
        y = np.maximum(start + share / depletion * change, 0)
        new = field.at(threshold.values, model.clock.start, y).amounts()[:, 0]
        expected = gradients @ y[kept] * y[origins] / np.maximum(start[origins], TINY)
        moves = Linearisation(model, threshold.values, model.clock.start, y, generation.others).rates()[kept]
        tiny = NEGLIGIBLE * np.abs(expected).max()
        if not (
            np.allclose(new, expected, 1e-7, tiny) and np.allclose(moves, -generation.V @ y[kept], 1e-7, tiny)
        ):
            return False
    return True


def _by_relation(threshold: Threshold, flows: list[Flow]) -> float | None:
    """Return the number ever infected by the final size relation, or None where that does not hold.

    It is Kermack and McKendrick's relation, in Andreasen's form for mixed groups.
    """
    model = threshold.model
    infection = threshold.infection
    generation = threshold.generation
    caught = [flow for flow in infection.infections if source_of(flow) not in infection.absent]
    spans = {flow.span for flow in caught}
    others = [f for f in flows if f.source and source_of(f) not in infection.absent and f.span not in spans]
    simple = caught and all(flow.source for flow in caught) and not others and not model.clock.discrete
    if not simple or threshold.definition.switches or len(generation.kept) > _DENSE_STATES:
        return None
    field = VectorField(model, threshold.values, caught, infection.infected)
    origins, targets = np.hstack(
        [ends(model, flow, grid) for flow, grid in zip(caught, field.grids, strict=True)]
    )
    columns = np.searchsorted(field.positions, generation.kept)
    gradients = field.at(threshold.values, model.clock.start, threshold.state.y).gradients()[:, columns]
    if not _is_mass_action(threshold, field, gradients, origins):
        return None
    spent = np.linalg.solve(generation.V.toarray(), (generation.kept[:, None] == targets).astype(float))
    people = threshold.state.y[origins]
    cases = people.copy()
    for _ in range(3000):
        exposure = gradients @ (spent @ cases)
        of_source = np.maximum(np.bincount(origins, exposure)[origins], TINY)
        last = cases
        cases = -people * np.expm1(-of_source / np.maximum(people, TINY)) * exposure / of_source
        if np.abs(cases - last).sum() <= 1e-11 * cases.sum():
            return float(cases.sum())
    return None


def _by_running(threshold: Threshold, flows: list[Flow], everybody: float) -> float:
    """Return the number ever infected in a run of the outbreak from a tiny seed."""
    if threshold.solver is None:
        raise Undefined("no solver was given to follow the outbreak")
    forcing, infection, values = threshold.definition.frozen(threshold.values)
    model = forcing.model
    # Only what acts back on the new infections need be followed.
    needed = set(infection.infected)
    while True:
        acting = [flow for flow in flows if {source_of(flow), target_of(flow)} & needed]
        more = read_by(model, acting) & set(model.offsets) - needed
        if not more:
            break
        needed |= more
    caught = [
        f
        for f in flows
        if f.source and source_of(f) not in infection.absent and target_of(f) in infection.absent
    ]
    caught = [f for f in caught if f in infection.infections] or caught
    tally = Quantity("tally", _TALLY, (), ZERO, caught[0].span)
    counting = [replace(f, source=None, target=Ref(_TALLY, ()), per_person=None, reaction="") for f in caught]
    model = replace(model, quantities={**model.quantities, _TALLY: tally})

    generation = threshold.generation
    y = np.append(threshold.state.y, 0.0)
    seed = generation.modes[1]
    y[generation.kept] = _SEED * everybody * seed / seed.sum()
    old = model.clock
    growth = generation.growth_rate()
    span = 60 / growth + 30 * generation.generation_time() if growth > 0 else np.nan
    if not 0 < span < limits.SOLVER_STEPS * old.every:
        raise Undefined("the outbreak grows too slowly to be followed")
    span = np.ceil(span / old.every) * old.every
    for _ in range(6):
        clock = Clock(old.start, old.start + span, old.every if old.discrete else span, old.discrete)
        part = subsystem(model, values, [*acting, *counting], y, clock)
        try:
            before = y
            y = np.maximum(threshold.solver(part, np.array([clock.end]))[-1], 0)
        except EpigenError as error:
            raise Undefined(f"the outbreak could not be followed: {error.diagnostics[0].message}") from None
        if y[-1] - before[-1] <= 1e-7 * everybody or y[generation.kept].sum() <= NEGLIGIBLE * everybody:
            return float(y[-1])
        span *= 4
    raise Undefined("the outbreak does not end")


@np.errstate(all="ignore")
def final_size(threshold: Threshold) -> float:
    """Return the share of everybody that an outbreak from a vanishing seed infects."""
    require_one_host(threshold)
    require_handled(FINAL_SIZE, threshold)
    if threshold.periodic:
        raise Undefined("the rates repeat, so it depends on when the outbreak begins")
    if not any(flow.source for flow in threshold.infection.infections):
        raise Undefined("no compartment holds the susceptible")
    flows = _closed_flows(threshold)
    share = _at_the_starting_rates(threshold, flows) if threshold.value > 1 else 0.0
    if change := _change_during(threshold):
        raise Undefined(f"{change} (at the starting rates it would be {share:.1%})")
    return share


def _at_the_starting_rates(threshold: Threshold, flows: list[Flow]) -> float:
    """Return the final size if time stood still and no event fired."""
    everybody = sum(
        float(np.sum(size)) for size in by_compartment(threshold.model, threshold.state.y).values()
    )
    checked = threshold.setting.model
    absent = set(map(written_name, threshold.infection.absent))
    delayed = [use.args[0] for use in delays(checked)]
    if any(WhenEmpty(checked, absent, always=True).value(value) is not ZERO for value in delayed):
        raise Undefined("a rate has a delay of the uninfected")
    # The relation holds whatever the length of a stay, but not if the susceptible are met with a delay.
    reads_only_cases = sources(checked, names_in(delayed)) & set(checked.offsets) <= absent
    infected = _by_relation(threshold, flows) if reads_only_cases else None
    infected = infected or float(
        threshold.with_exact_delays(lambda each: _by_running(each, _closed_flows(each), everybody))
    )
    return min(infected / everybody, 1.0)


def _change_during(threshold: Threshold) -> str | None:
    """Name a trigger, an event or a rate that changes the course of an outbreak within the run, if any."""
    form = threshold.form
    clock = form.model.clock
    for event in form.timeline.triggers:
        if not is_seeding(event, threshold.infection) and form.timeline.does_something(
            form.values, event, clock.start
        ):
            return f"the trigger of line {event.span.line} may fire"
    return first_change(form, threshold.infection, clock.end)
