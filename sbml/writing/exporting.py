"""Writes a model as SBML Level 3: a species for each stratum, and a reaction for each flow between two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import libsbml

from ...dsl.ir.algebra import add, call, div, mul, num
from ...dsl.ir.expr import ONE, TIME, ZERO, Expr, Num, Ref, ref
from ...dsl.ir.model import Flow, Quantity, hidden
from ...dsl.setting import Setting
from ...grammar.errors import listing, warn
from ..common.names import NAMESPACE, identifier, one_line
from .exact_numbers import ExactNumbers, is_subnormal
from .expressible import exportable_model
from .jumps import EventSchedule, Firing
from .mathml import MathML
from .signs import Signs
from .unrolling import Stratum, Unroller

_MOMENT = 1e-10  # of the span: so long after each output, `incidence` starts to count anew


def _describe(element: Any, name: str, *paragraphs: str) -> None:
    """Set an element's name and notes."""
    element.setName(one_line(name).replace("&", "&amp;"))  # libsbml leaves alone what looks like an entity
    body = "".join(f"<p>{escape(escape(line))}</p>" for line in map(one_line, paragraphs) if line)
    if body:
        element.setNotes(f'<body xmlns="http://www.w3.org/1999/xhtml">{body}</body>')


def _notes(quantity: Quantity) -> list[str]:
    notes = {"Symbol": quantity.symbol, "Unit": quantity.unit, "Source": quantity.source}
    return [f"{kind}: {text}." for kind, text in notes.items() if text]


def _reactions(flows: Sequence[Flow]) -> Iterator[list[Flow]]:
    """Yield the flows of each reaction together. Those whose indices differ, by an Erlang stay, go alone."""
    groups: dict[object, list[Flow]] = {}
    for number, flow in enumerate(flows):
        groups.setdefault(flow.reaction or number, []).append(flow)
    for group in groups.values():
        if all(flow.indices == group[0].indices for flow in group):
            yield group
        else:
            message = "this reaction touches an Erlang stay, so each of its parts is written as a reaction"
            warn(message, group[0].span, "the ODEs are the same, but a stochastic run is not", code="sbml")
            yield from ([flow] for flow in group)


class _Export:
    """Builds the SBML document for one model."""

    def __init__(self, setting: Setting) -> None:
        self.model = model = exportable_model(setting)
        self.unroller = unroller = Unroller(model, setting.overrides)
        self.document = libsbml.SBMLDocument(3, 2)
        self.sbml = self.document.createModel()
        self.numbers = ExactNumbers("n" + "_" * max(map(len, ["__", *model.quantities])))
        ratio = unroller.names.new("ratio")
        self.math = MathML(self.document, self.numbers, model.clock.start, ratio, self._never_zero)
        self.written: set[str] = set()
        self.tallies: dict[str, Expr] = {}
        self.lets: list[str] = []
        self.sampling = ""

        self._species()
        reactions = [
            written
            for flows in _reactions(model.flows)
            for stratum in unroller.strata(flows[0].indices)
            if (written := self._reaction(flows, stratum))
        ]
        self.schedule = EventSchedule(unroller, setting.model.events)
        assigned: dict[str, list[Expr]] = {}
        for firing in self.schedule.firings:
            self._event(firing)
            for sid, value in firing.values.items():
                assigned.setdefault(sid, []).append(value)
        self._parameters()
        self._sampling_event()
        signs = Signs(unroller, assigned)
        for reaction, rate in reactions:
            reaction.setReversible(signs.can_be_negative(rate))
        self._ratio_function()
        self._header(setting)

    def _never_zero(self, expr: Expr) -> bool:
        """Return whether an expression is a constant other than 0, so that dividing by it needs no guard."""
        unroller = self.unroller
        if isinstance(expr, Ref) and expr.name in unroller.elements:
            name, stratum = unroller.elements[expr.name]
            return name not in unroller.changing and unroller.value(name, stratum) != 0
        return isinstance(expr, Num) and expr is not ZERO

    def _set_identity(self, element: Any, sid: str) -> None:
        """Give an element its id, its name and its description, and note that it is written."""
        name, stratum = self.unroller.elements[sid]
        quantity = self.model.quantities.get(name)
        element.setId(sid)
        about = [quantity.description, *_notes(quantity)] if quantity else []
        _describe(element, self.unroller.title(name, stratum), *about)
        self.written.add(sid)

    def _start(self, element: Any, name: str, stratum: Stratum) -> float:
        """Return an element's starting value, and add an initial assignment if that value has a formula."""
        formula = self.unroller.definition(name, stratum)
        if not isinstance(formula, Num) or is_subnormal(formula.value):
            assignment = self.sbml.createInitialAssignment()
            assignment.setSymbol(element.getId())
            assignment.setMath(self.math.number(formula))
        return self.numbers.attribute(element, self.unroller.value(name, stratum))

    def _species(self) -> None:
        """Write a species for each stratum of each compartment."""
        unroller = self.unroller
        place = self.sbml.createCompartment()
        place.setId(unroller.names.new("population"))
        place.setSize(1)
        place.setConstant(True)
        for state in self.model.states:
            for stratum in unroller.strata(state.indices):
                sid = unroller.id(state.name, stratum)
                if state.kind == "tally":
                    self.tallies[sid] = ZERO
                    continue
                species = self.sbml.createSpecies()
                self._set_identity(species, sid)
                species.setCompartment(place.getId())
                species.setInitialAmount(self._start(species, state.name, stratum))
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                species.setConstant(False)
        self.species = set(self.written)

    def _reaction(self, flows: list[Flow], stratum: Stratum) -> tuple[Any, Expr] | None:
        """Write one stratum of a reaction, and return its element and rate, or None if nobody moves."""
        unroller = self.unroller
        first = flows[0]
        at = dict(zip(first.indices, stratum, strict=True))
        named = self.model.quantities.get(first.name)
        if named and not (named.indices == first.indices and first.rate is mul(num(first.count), named.expr)):
            named = None
        rate = unroller.scalar(named.expr if named else div(first.rate, num(first.count)), at)
        reactants: dict[str, float] = {}
        products: dict[str, float] = {}
        for flow in flows:
            source, target = (
                unroller.id(*unroller.place(x, at)) if x else "" for x in (flow.source, flow.target)
            )
            if target in self.tallies:
                self.tallies[target] = add(self.tallies[target], rate)
            elif source != target:
                for counts, sid in ((reactants, source), (products, target)):
                    if sid:
                        counts[sid] = counts.get(sid, 0) + flow.count
        if rate is ZERO or not (reactants or products):
            return None

        reaction = self.sbml.createReaction()
        if named:
            self._set_identity(reaction, unroller.id(first.name, stratum))
        else:
            origin = "_".join(reactants)
            goal = "_".join(products)
            wish = f"{origin}_to_{goal}" if origin and goal else f"from_{origin}" if origin else f"to_{goal}"
            reaction.setId(unroller.names.new(wish))
            _describe(reaction, "", first.description)
        for counts, create in ((reactants, reaction.createReactant), (products, reaction.createProduct)):
            for sid, count in counts.items():
                reference = create()
                reference.setSpecies(sid)
                reference.setStoichiometry(self.numbers.attribute(reference, count))
                reference.setConstant(True)
        for sid in sorted((rate.names & self.species) - {*reactants, *products}):
            reaction.createModifier().setSpecies(sid)
        reaction.createKineticLaw().setMath(self.math.number(rate))
        return reaction, rate

    def _parameters(self) -> None:
        """Write the outputs, the values without strata, and every other value that a formula uses."""
        unroller = self.unroller
        for quantity in self.model.of_kind("param", "let", "flow", "output"):
            if not hidden(quantity.name) and (quantity.kind == "output" or not quantity.indices):
                for stratum in unroller.strata(quantity.indices):
                    unroller.id(quantity.name, stratum)
        rank = {name: at for at, name in enumerate(self.model.quantities)}

        def order(sid: str) -> tuple[int, str, Stratum]:
            name, stratum = unroller.elements[sid]
            return rank.get(name, len(rank)), name, stratum

        while pending := unroller.elements.keys() - self.written:
            for sid in sorted(pending, key=order):
                self._parameter(sid, *unroller.elements[sid])
        for helper in self.schedule.helpers:
            self._helper(helper.id, helper.value, helper.constant, helper.description)

    def _parameter(self, sid: str, name: str, stratum: Stratum) -> None:
        """Write one parameter, with its rule if it has one."""
        quantity = self.model.quantities.get(name)
        parameter = self.sbml.createParameter()
        self._set_identity(parameter, sid)
        parameter.setConstant(False)
        if quantity is None:
            parameter.setValue(0)
        elif quantity.is_state:
            parameter.setValue(self._start(parameter, name, stratum))
            self._rule(self.sbml.createRateRule(), sid, self.tallies[sid])
        elif quantity.kind == "param":
            parameter.setConstant(name not in self.unroller.assigned)
            parameter.setValue(self._start(parameter, name, stratum))
        else:
            self._rule(self.sbml.createAssignmentRule(), sid, self.unroller.definition(name, stratum))
            if quantity.kind != "output":
                self.lets.append(sid)

    def _helper(self, sid: str, value: float, constant: bool, description: str) -> None:
        """Write a parameter that the model itself does not have."""
        parameter = self.sbml.createParameter()
        parameter.setId(sid)
        parameter.setValue(value)
        parameter.setConstant(constant)
        _describe(parameter, "", description)

    def _rule(self, rule: Any, sid: str, formula: Expr) -> None:
        rule.setVariable(sid)
        rule.setMath(self.math.number(formula))

    def _event(self, firing: Firing) -> None:
        """Add one event to the SBML model, with its trigger, priority, delay and assignments."""
        event = self.sbml.createEvent()
        event.setId(firing.id)
        _describe(event, firing.title)
        event.setUseValuesFromTriggerTime(False)
        trigger = event.createTrigger()
        trigger.setMath(self.math.condition(firing.trigger))
        trigger.setInitialValue(False)
        trigger.setPersistent(True)
        event.createPriority().setMath(self.math.number(num(firing.priority)))
        if firing.delay:
            event.createDelay().setMath(self.math.number(firing.delay))
        for sid, value in firing.values.items():
            self._rule(event.createEventAssignment(), sid, value)

    def _sampling_event(self) -> None:
        """Write the event that notes each tally after each output, from which `incidence` counts."""
        unroller = self.unroller
        clock = self.model.clock
        values: dict[str, Expr] = {
            sid: ref(unroller.id(name.removesuffix("#last"), stratum))
            for sid, (name, stratum) in list(unroller.elements.items())
            if name.endswith("#last")
        }
        if not values:
            return
        steps = unroller.names.new("output_steps")
        self._helper(steps, 1, False, "")
        values[steps] = add(ref(steps), ONE)
        self.sampling = unroller.names.new("after_output")
        moment = _MOMENT * max(abs(clock.start), abs(clock.end))
        due = add(num(clock.start), mul(ref(steps), num(clock.every)), num(moment))
        self._event(Firing(self.sampling, "just after each output time", call(">", TIME, due), values, 0))

    def _ratio_function(self) -> None:
        """Write the function that makes 0/0 be 0, if any formula calls it."""
        if self.math.divides:
            function = self.sbml.createFunctionDefinition()
            function.setId(self.math.ratio)
            function.setMath(self.math.ratio_function())
            _describe(function, "top / bottom, where 0 / 0 is 0")

    def _header(self, setting: Setting) -> None:
        """Write the model's id, its notes, and the annotation that lets it be imported again."""
        model = self.model
        clock = model.clock
        unroller = self.unroller
        start = clock.origin or f"t = {clock.start:g}"
        scenario = f", with the scenario {setting.scenario}" if setting.scenario else ""
        remarks = [
            f"Exported by epigen{scenario}.",
            f"Time 0 is {start}. Run it until time {clock.end - clock.start:g}, in steps of {clock.every:g}.",
        ]
        if clock.unit:
            remarks.append(f"Time is in {clock.unit}.")
        if unroller.frozen:
            frozen = f"as numbers, which do not follow other parameters: {listing(unroller.frozen)}"
            remarks.append(f"Written {frozen}.")
            warn(f"written {frozen}", hint="to change those, export again with --set", code="sbml")
        sid = identifier(model.name)
        self.sbml.setId(unroller.names.new(sid + "_model" if sid in unroller.names.taken else sid))
        _describe(self.sbml, model.title, *remarks)
        annotation = {key: repr(getattr(clock, key)) for key in ("start", "end", "every")}
        annotation |= {
            "origin": str(clock.origin or ""),
            "unit": clock.unit,
            "tallies": " ".join(self.tallies),
            "sampling": self.sampling,
            "slack": self.schedule.slack,
        }
        listed = " ".join(f"{key}={quoteattr(value)}" for key, value in annotation.items() if value)
        self.sbml.setAnnotation(f'<model xmlns="{NAMESPACE}" {listed} lets="{" ".join(self.lets)}"/>')


def export(setting: Setting) -> str:
    """Return the model as the text of an SBML Level 3 file."""
    written = _Export(setting)
    return written.numbers.restore(libsbml.writeSBMLToString(written.document))
