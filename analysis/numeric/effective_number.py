"""Rt: the cases that a case would cause, if everything stayed as it is at one moment of an epidemic.

The infected are taken to go on leaving each state at their present rate per person, and infecting at their
present rate per case. So Rt is R0 S / N in an SIR model, and it is 1 at any endemic equilibrium.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.evaluation.linear import Linearisation
from ...dsl.evaluation.overrides import Override
from ...dsl.ir.algebra import bottom_up, call, mul, ordered
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.dependencies import followers, reachable, set_by_events
from ...dsl.ir.expr import ZERO, Call, Expr, Mul, Ref
from ...dsl.ir.model import Flow, Model, Quantity
from ...dsl.ir.rewriting import map_expressions
from ...dsl.lowering.switches import smooth_switches
from ...dsl.setting import Setting
from .constant_folding import with_constant_lets
from .constructs import RT
from .delay_chains import before_the_start, refuse_delayed_recovery, replacing_nodes, uses_of_the_past
from .disease_free import uninfected_start
from .infection import Infection, Strain, source_of, target_of
from .next_generation import Generation, other_flows, radius_of, strata_dims, with_trace
from .rate_structure import WhenEmpty
from .states import OUTSIDE, Mask, Matrix, ends, positions, reached, written_name
from .steady_form import SteadyForm, Transmission
from .strains import find_strains
from .tolerances import FAINTER_TRACE, TINY

_FEWEST = 1e-11  # of everybody: with fewer in a state, rounding would spoil a rate such as 1 - exp(-x)
_NEARLY_LINEAR = 1e-4  # new infections that are this close to their slope times the cases are taken as linear
_TOLERANCE = 1e-5  # on the eigenvalue of a large model
_WITHOUT = "#without"


class Moment(NamedTuple):
    """What a run says of one time: the state, and the values of the `recorded` quantities."""

    t: float
    y: Floats
    values: Mapping[str, Floats]


class Effective(NamedTuple):
    """Rt at one moment."""

    value: float  # the largest among the infections that are present
    by_infection: list[float]
    by_stratum: Floats | float


def _per_case(model: Model, infection: Infection) -> Model:
    """Return the model in which only the factors that vanish with the infection have a derivative.

    One more case meets the population as it is. So in beta S I / N the factor I moves, and not the I within
    N.
    """
    empty = WhenEmpty(model, infection.infected)
    moving = followers(model, infection.infected)

    def frozen(node: Expr) -> Expr:
        return node if moving.isdisjoint(node.names) else call("frozen", node)

    def hold(node: Expr) -> Expr:
        if not isinstance(node, Mul) or moving.isdisjoint(node.names):
            return node
        vanishing = [factor for factor in node.factors if empty.value(factor) is ZERO]
        factors = [frozen(f) if vanishing and f not in vanishing else f for f in node.factors]
        return Mul(tuple(factors), tuple(map(frozen, node.divisors)))

    return map_expressions(model, bottom_up(hold))


def _standing_in(model: Model, stand_ins: Mapping[Call, Quantity]) -> Model:
    """Return the model with a quantity of its own in the place of each of these calls."""
    model = map_expressions(model, replacing_nodes({use: q.ref for use, q in stand_ins.items()}))
    return replace(model, quantities={**model.quantities, **{q.name: q for q in stand_ins.values()}})


def _past_as_params(form: SteadyForm, infection: Infection) -> dict[Call, Quantity]:
    """Return a param for each delay or running total that only sets the scene, as a delayed response does.

    The run gives their values. A delay of the infection itself only shifts when its cases appear.
    """
    model = form.setting.model
    params = {
        use: Quantity("param", f"past#{number}", ordered(use.free, model.dims), before_the_start(use), span)
        for number, (use, span) in enumerate(uses_of_the_past(model).items())
    }
    absent = list(map(written_name, infection.absent))
    empty = WhenEmpty(model, absent, always=True)
    vanishing = {
        use: replace(param, kind="compartment")
        for use, param in params.items()
        if use.function != "cumulative" and empty.value(use.args[0]) is ZERO
    }
    if not vanishing:
        return params
    # Each such delay stands as a state that its value feeds, so that one delay may lie within another.
    feeds = (
        Flow(None, state.ref, state.indices, use.args[0], state.span) for use, state in vanishing.items()
    )
    fed = _standing_in(replace(model, flows=(*model.flows, *feeds)), vanishing)
    probe = replace(form.setting, model=fed).lowered(steady=True)
    empty = WhenEmpty(probe, [*infection.absent, *(state.name for state in vanishing.values())])

    def causes(name: str) -> set[str]:
        flows = (flow for flow in probe.flows if name in (source_of(flow), target_of(flow)))
        return {cause for flow in flows for cause in empty.first_order(flow.rate)}

    carrying = reachable(infection.infected, causes)
    return {use: param for use, param in params.items() if param.name not in carrying}


class EffectiveNumber:
    """Works out Rt at the moments of a run. The run must record the quantities in `recorded`."""

    def __init__(self, setting: Setting) -> None:
        RT.admit(setting.model)
        checked = setting.model
        changing = followers(checked, set_by_events(checked))
        self.recorded = [replace(q, expr=q.ref) for q in checked.of_kind("param") if q.name in changing]
        form = SteadyForm(setting)
        infection = form.candidate_infections(changing=changing)[0]
        refuse_delayed_recovery(RT, form.setting.model, infection)
        if past := _past_as_params(form, infection):
            self.recorded += [replace(param, expr=use) for use, param in past.items()]
            form = SteadyForm(replace(setting, model=_standing_in(form.setting.model, past)))
            infection = form.candidate_infections(changing=[q.name for q in self.recorded])[0]
        self._form = form
        transmission = Transmission(form, infection)
        self._sharp = transmission.model, transmission.infection
        as_run = transmission.model if checked.clock.discrete else smooth_switches(transmission.model)
        self.model = model = _per_case(as_run, transmission.infection)
        renewed = dict(zip(transmission.model.flows, model.flows, strict=True))
        self.infection = infection = transmission.infection.renewed(renewed)
        self._values = with_constant_lets(model, form.values)
        self._places = positions(model, infection.infected)
        self._flows = [*infection.infections, *other_flows(model, infection)]
        empty = WhenEmpty(transmission.model, infection.absent)
        self._per_person = [
            flow
            for sharp, flow in renewed.items()
            if source_of(flow) in infection.infected and empty.first_order(sharp.rate) <= {source_of(flow)}
        ]
        self.strains: list[Strain] = []
        self._marks = [np.isin(np.arange(model.state_size), self._places)]
        self._guesses: dict[int, Floats] = {}
        self._present = self._marks[0]

    def _values_at(self, moment: Moment) -> Evaluator:
        if not moment.values:
            return self._values
        now = [Override(name, (), value[..., None]) for name, value in moment.values.items()]
        return with_constant_lets(
            self.model, self._form.constants.evaluate(now, base=self._form.initial_values)
        )

    def tell_strains_apart(self, moments: Sequence[Moment]) -> None:
        """Find the model's infections. Several moments are needed, as a strain's rates may begin at 0."""
        model, infection = self._sharp
        y = uninfected_start(model, infection, self._form.values)[:, 0]
        uninfected = positions(model, [name for name in model.offsets if name not in infection.absent])
        y[uninfected] += np.max([moment.y[uninfected] for moment in moments], axis=0)
        y = with_trace(model, infection, y, FAINTER_TRACE)
        groups = [infection.infections, other_flows(model, infection)]
        samples = [Linearisation(model, self._values_at(moment), moment.t, y) for moment in moments]
        matrices = [there.jacobians(groups, infection.infected) for there in samples]
        totals: list[Matrix] = [sum(map(abs, each)) for each in zip(*matrices, strict=True)]
        new, moves = (total[self._places][:, self._places] for total in totals)
        fullest = int(np.argmax([each[0].count_nonzero() for each in matrices]))
        found = find_strains(lambda: samples[fullest], infection, self._places, new, moves)
        self.strains = [one.carriers for one in found]
        self._marks = [strain.marks(model) for strain in self.strains] or self._marks

    @np.errstate(all="ignore")
    def _departures(self, there: Linearisation, y: Floats) -> Matrix:
        """Return the part of -V that the infected make by moving on, at their present rates per person."""
        size = self.model.state_size
        total: Matrix = sparse.csr_array((size, size))
        for flow in self._per_person:
            grid = there.evaluator.grid(flow.indices, flow.rate)
            amounts = there.evaluator.on(flow.rate, grid).ravel()
            sources, targets = ends(self.model, flow, grid)
            rates = np.where(y[sources] > 0, amounts / y[sources], 0)
            arrives = (targets != OUTSIDE) & (rates != 0)
            total += sparse.csr_array((rates[arrives], (targets[arrives], sources[arrives])), (size, size))
            total -= sparse.diags_array(np.bincount(sources, rates, size))
        return total

    def _from_outside(self, flow: Flow) -> Flow:
        """Return the part of a flow that brings people into the carriers of one of several infections."""
        if not self.strains or not flow.source or flow.source.name not in self.infection.infected:
            return flow
        outside = Ref(flow.source.name + _WITHOUT, flow.source.subs)
        return replace(flow, source=None, rate=mul(outside, flow.rate))

    def _generation(self, there: Linearisation, y: Floats, departures: Matrix, number: int) -> Generation:
        """Return F and V of one infection, among the states that carry it."""
        model = self.model
        infection = self.infection
        marks = self._marks[number]
        outside = {
            name + _WITHOUT: (~marks[model.offsets[name]]).reshape(*model.shape(name), 1).astype(float)
            for name in infection.infected
        }
        there.evaluator.values.update(outside)
        catching = [flow for flow in infection.infections if flow not in self._per_person]
        if self.strains:  # a host with one infection may catch another
            catching += [flow for flow in self._per_person if target_of(flow) in infection.infected]
        rest = [flow for flow in self._flows if flow not in catching and flow not in self._per_person]
        catching = [self._from_outside(flow) for flow in catching if flow not in infection.imports]
        new, moves = there.jacobians([catching, rest], infection.infected)

        # Where new infections saturate, each case has its share of them, which is more than the slope.
        caused = there.rates(catching)
        if self.strains:
            values = Evaluator(model.dims, there.evaluator.values)
            caused -= Linearisation(
                model, values, float(dense(values.values["t"])[0]), y * ~marks, catching
            ).rates()
        by_slope = new @ (y * marks)
        factors = np.where(by_slope > 0, caused / np.maximum(by_slope, TINY), 1)
        new = sparse.diags_array(np.where(np.abs(factors - 1) > _NEARLY_LINEAR, factors, 1)) @ new
        new, moves = (matrix[self._places][:, self._places] for matrix in (new, moves + departures))
        carried = infection._replace(strain=self.strains[number]) if self.strains else infection
        return Generation(there, carried, y, _TOLERANCE, (new, moves))

    def _radius(self, generation: Generation, number: int) -> float:
        """Return the spectral radius, starting from the eigenvector of the moment before."""
        radius, cases = generation.operator.dominant(guess=self._guesses.get(number))
        if len(cases):
            self._guesses[number] = cases + 1e-3 * cases.mean()  # another stratum may take the lead
        return radius

    def _where_present(self, generation: Generation, radius: float) -> float | None:
        """Return the radius among the states that the present cases can reach, or None if there are none."""
        present: Mask = self._present[generation.kept]
        if not present.all():
            present = reached(abs(generation.F) + abs(generation.V), np.flatnonzero(present))
        if present.all() or not present.any():
            return radius if present.any() else None
        return radius_of(*(matrix[present][:, present] for matrix in (generation.F, generation.V)))

    def at(self, moment: Moment) -> Effective:
        """Return Rt at a moment. With nobody infected, it is for the infections that were present last."""
        model = self.model
        if moment.y[self._places].any():
            self._present = moment.y != 0
        y = np.maximum(moment.y, 0)
        y = np.maximum(y, with_trace(model, self.infection, y, _FEWEST) - y)
        there = Linearisation(model, self._values_at(moment), moment.t, y, self._flows)
        departures = self._departures(there, y)
        generations = [self._generation(there, y, departures, number) for number in range(len(self._marks))]
        radii = [self._radius(generation, number) for number, generation in enumerate(generations)]
        local = list(map(self._where_present, generations, radii))
        value = max((radius for radius in local if radius is not None), default=max(radii))
        if not strata_dims(model, self.infection):
            return Effective(value, radii, value)
        cases = np.array([generation.by_stratum() for generation in generations])
        of_present = cases[[radius is not None for radius in local]].max(axis=0, initial=0)
        return Effective(value, radii, np.where(of_present > 0, of_present, cases.max(axis=0)))

    def at_start(self, strain: Strain | None = None) -> float:
        """Return Rt in the state of the `init` lines, for one infection or the largest of all."""
        start = self._form.constants.start(self._form.values)[:, 0]
        moment = Moment(self.model.clock.start, start, {})
        self.tell_strains_apart([moment])
        radii = self.at(moment).by_infection
        names = [each.name for each in self.strains]
        return radii[names.index(strain.name)] if strain and strain.name in names else max(radii)
