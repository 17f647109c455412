"""Reads an SBML model's variables, rules and reactions as expressions. Species are held as amounts."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ...dsl.ir.algebra import add, div, mul, neg, replacing, subtract
from ...dsl.ir.dependencies import reachable
from ...dsl.ir.expr import ONE, ZERO, Call, Expr, Num, Ref, ref
from ...grammar.errors import ModelError, warn
from ...grammar.tokens import RESERVED
from ..common.formulas import NAN, MathMLReader, number
from ..common.names import Names
from .document import Document, notes

_RATE = "#rate"  # marks rateOf(x) until every reaction is known


@dataclass
class Variable:
    """Anything in an SBML model that has a value."""

    kind: str  # "species", "parameter", "compartment", "stoichiometry" or "reaction"
    description: str = ""
    start: Expr | None = None
    rule: Expr | None = None  # its value at all times
    rate: Expr | None = None  # from a rate rule
    size: Expr = ONE  # what its id is divided by in a formula
    changes: dict[str, Expr] = field(default_factory=dict)  # of a reaction: each species' net coefficient
    element: Any = None
    dimension: str = ""  # of a helper that is an array

    @property
    def is_state(self) -> bool:
        return self.rule is None and (self.kind == "species" or self.rate is not None)


def _description(element: Any) -> str:
    name = element.getName() if element.getName() != element.getId() else ""
    return ": ".join(filter(None, [name, " ".join(notes(element))]))


def _references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Network:
    """The variables of an SBML model, by the names that they have in the .epi file."""

    def __init__(self, document: Document, start: float) -> None:
        self.document = document
        self.start = start
        model = document.model
        self.variables: dict[str, Variable] = {}
        self.name: dict[str, str] = {}  # for each id
        self.symbols: dict[str, Expr] = {}  # what each id means in a formula
        self.unit_sized: list[str] = []
        self.formulas = MathMLReader(model, self.symbols, start, self._rate_of)
        assignments = [a for event in model.getListOfEvents() for a in event.getListOfEventAssignments()]
        self._assigned = {a.getVariable() for a in [*assignments, *model.getListOfRules()]}
        self._assigned |= {a.getSymbol() for a in model.getListOfInitialAssignments()}
        self._declare(model)
        document.stop_if_refused()
        self._locals = Counter(
            local.getId()
            for reaction in model.getListOfReactions()
            if reaction.isSetKineticLaw()
            for local in reaction.getKineticLaw().getListOfParameters()
        )
        self._rules(model)
        for reaction in model.getListOfReactions():
            self._reaction(reaction)
        for constraint in model.getListOfConstraints():
            document.refuse(constraint, "a constraint is not supported", "remove it")
        self._resolve = replacing(self._derivative)
        for variable in self.variables.values():
            variable.start, variable.rule, variable.rate = (
                expr and self._resolve(expr) for expr in (variable.start, variable.rule, variable.rate)
            )

    def new(self, wish: str, variable: Variable) -> Ref:
        """Add a variable under a free name close to `wish`, and return a reference to it."""
        name = self.names.new(wish)
        self.variables[name] = variable
        return ref(name)

    def read(self, element: Any, what: str, local: Mapping[str, Expr] | None = None) -> Expr:
        """Return an element's formula. If it cannot be read, note an error that begins with `what`."""
        try:
            return self.formulas.read(element.getMath(), local or {})
        except ModelError as error:
            self.document.refuse(element, f"{what} {error}")
            return ONE

    def formula(self, element: Any, what: str) -> Expr:
        """Return an element's formula with `rateOf` written out, once every reaction has been read."""
        return self._resolve(self.read(element, what))

    def target(self, element: Any, sid: str) -> Variable | None:
        """Return the variable that an element assigns to, or note an error and return None."""
        variable = self.variables.get(self.name.get(sid, ""))
        if variable is None or variable.kind == "reaction":
            self.document.refuse(element, f"'{sid}' is assigned to, but is not a variable of the model")
            return None
        return variable

    def moving(self, changed: Iterable[str]) -> set[str]:
        """Return the names that change by themselves in a run: time, the states, and the `changed`."""
        return {"t", *changed, *(name for name, variable in self.variables.items() if variable.is_state)}

    def constant(self, expr: Expr, moving: set[str]) -> float | None:
        """Return the expression's value if it is one number throughout a run, and otherwise None."""

        def value(use: Ref) -> Expr:
            variable = None if use.name in moving else self.variables.get(use.name)
            formula = variable and (variable.rule or variable.start)
            return written_out(formula) if formula else use

        written_out = replacing(value)
        result = written_out(expr)
        return result.value if isinstance(result, Num) else None

    def reads(self, *exprs: Expr) -> set[str]:
        """Return the names that these expressions depend on, directly or through assignment rules."""

        def uses(name: str) -> frozenset[str]:
            return ((name in self.variables and self.variables[name].rule) or ZERO).names

        return reachable({name for expr in exprs for name in expr.names}, uses)

    def _declare(self, model: Any) -> None:
        """Give every element a name and a variable. Sizes and stoichiometries of 1 are left out."""
        reactions = list(model.getListOfReactions())
        references = [r for reaction in reactions for r in _references(reaction)]
        elements = [
            *(("compartment", x) for x in model.getListOfCompartments()),
            *(("species", x) for x in model.getListOfSpecies()),
            *(("parameter", x) for x in model.getListOfParameters()),
            *(("stoichiometry", x) for x in references if x.isSetId() and x.getLevel() > 2),
            *(("reaction", x) for x in reactions),
        ]
        factors = {x.getConversionFactor() for x in [model, *model.getListOfSpecies()]}
        self.names = Names({"t", "pi", *RESERVED, *(element.getId() for _, element in elements)})
        for kind, element in elements:
            sid = element.getId()
            if sid in self.name:
                self.document.refuse(element, f"the id '{sid}' is declared twice")
            name = self.name[sid] = self.names.new(sid + "_") if sid in {"t", "pi", *RESERVED} else sid
            variable = self.variables[name] = Variable(kind, _description(element), element=element)
            self.symbols[sid] = ref(name)
            if kind == "species":
                self._species(variable, element)
            elif kind == "parameter":
                variable.start = number(element.getValue()) if element.isSetValue() else None
            elif kind == "stoichiometry":
                variable.start = self._value_or_one(element, element.getStoichiometry(), "stoichiometry")
            elif kind == "compartment":
                variable.start = self._value_or_one(
                    element, element.getSize() if element.isSetSize() else math.nan
                )
            if sid not in self._assigned:
                if variable.start is NAN and kind == "parameter":
                    self.symbols[sid] = NAN
                elif variable.start is ONE and kind in ("compartment", "stoichiometry"):
                    self.symbols[sid] = ONE
                    self.unit_sized += [sid] * (kind == "compartment")
                    del self.variables[name]
                elif isinstance(variable.start, Num) and (kind == "stoichiometry" or sid in factors):
                    self.symbols[sid] = variable.start  # a reaction's counts are plain numbers
                elif sid == self.document.annotation.get("slack"):
                    self.symbols[sid] = ZERO
                    del self.variables[name]

    def _value_or_one(self, element: Any, value: float, what: str = "size") -> Expr:
        """Return a size or a stoichiometry, or with a warning 1 if the file gives none."""
        if not math.isnan(value):
            return number(value)
        sizeless = what == "size" and element.getSpatialDimensionsAsDouble() == 0
        if element.getId() not in self._assigned and not sizeless and self.document.level > 1:
            warn(f"no {what} is given here", self.document.span(element), "it is taken to be 1", code="sbml")
        return ONE

    def _species(self, variable: Variable, species: Any) -> None:
        """Set a species' starting amount, and what its id means in a formula."""
        compartment = self.document.model.getCompartment(species.getCompartment())
        if compartment is None:
            self.document.refuse(species, f"species '{species.getId()}' is in no declared compartment")
            return
        size = self.symbols[compartment.getId()]
        # Level 3 dropped the rule that a species in a compartment of no dimensions is an amount.
        is_point = self.document.level < 3 and compartment.getSpatialDimensionsAsDouble() == 0
        variable.size = ONE if species.getHasOnlySubstanceUnits() or is_point else size
        self.symbols[species.getId()] = div(self.symbols[species.getId()], variable.size)
        if species.isSetInitialAmount():
            variable.start = number(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            variable.start = mul(number(species.getInitialConcentration()), size)

    def _rules(self, model: Any) -> None:
        """Read the initial assignments, the assignment rules and the rate rules."""
        for assignment in model.getListOfInitialAssignments():
            sid = assignment.getSymbol()
            variable = self.target(assignment, sid)
            if variable and assignment.isSetMath():
                variable.start = mul(
                    self.read(assignment, f"the initial assignment to '{sid}'"), variable.size
                )
        for rule in model.getListOfRules():
            sid = rule.getVariable()
            if rule.isAlgebraic():
                self.document.refuse(rule, "an algebraic rule is not supported", "solve it for one variable")
            elif (variable := self.target(rule, sid)) and rule.isSetMath():
                if variable.rule or variable.rate:
                    self.document.refuse(rule, f"'{sid}' has two rules")
                value = mul(self.read(rule, f"the rule for '{sid}'"), variable.size)
                if rule.isAssignment():
                    variable.rule = value
                    variable.start = None
                else:  # the amount also grows with the compartment
                    variable.rate = add(value, mul(self.symbols[sid], self._rate_of(variable.size)))

    def _reaction(self, reaction: Any) -> None:
        """Read a reaction's rate, and the net change that it makes to each species."""
        model = self.document.model
        sid = reaction.getId()
        law = reaction.getKineticLaw()
        variable = self.variables[self.name[sid]]
        if reaction.isSetFast() and reaction.getFast():
            self.document.refuse(
                reaction, f"reaction '{sid}' is fast, which is not supported", "give it a rate"
            )
        if law is None or not law.isSetMath():
            self.document.refuse(reaction, f"reaction '{sid}' has no kinetic law")
            return
        local = {p.getId(): self._local(sid, p) for p in law.getListOfParameters()}
        variable.rule = self.read(law, f"reaction '{sid}'", local)
        for at, reference in enumerate(_references(reaction)):
            species = model.getSpecies(reference.getSpecies())
            if species is None:
                self.document.refuse(reference, f"species '{reference.getSpecies()}' is not declared")
            elif not species.getBoundaryCondition():
                name = self.name[species.getId()]
                if self.variables[name].rule or self.variables[name].rate or species.getConstant():
                    message = f"reaction '{sid}' changes '{species.getId()}', which is constant or has a rule"
                    self.document.refuse(reference, message, "make it a boundary species")
                count = self._stoichiometry(reference, sid)
                count = neg(count) if at < reaction.getNumReactants() else count
                variable.changes[name] = add(variable.changes.get(name, ZERO), count)
        for name, count in variable.changes.items():
            species = self.variables[name].element
            factor = species.getConversionFactor() or model.getConversionFactor()
            if factor in self.symbols:
                variable.changes[name] = mul(count, self.symbols[factor])
            elif factor:
                self.document.refuse(species, f"the conversion factor '{factor}' is not declared")

    def _local(self, reaction: str, parameter: Any) -> Expr:
        """Make a reaction's local parameter a variable of the model, and return it."""
        sid = parameter.getId()
        wish = sid if self._locals[sid] == 1 and sid not in self.names.taken else f"{reaction}_{sid}"
        value = number(parameter.getValue()) if parameter.isSetValue() else None
        return self.new(wish, Variable("parameter", _description(parameter), value, element=parameter))

    def _stoichiometry(self, reference: Any, reaction: str) -> Expr:
        if reference.isSetStoichiometryMath():
            return self.read(reference.getStoichiometryMath(), f"a stoichiometry of '{reaction}'")
        if reference.isSetId() and reference.getLevel() > 2:
            return self.symbols[reference.getId()]
        count = reference.getStoichiometry() / reference.getDenominator()
        return self._value_or_one(reference, count, "stoichiometry")

    def _rate_of(self, symbol: Expr) -> Expr:
        """Return `rateOf(symbol)`, in terms of placeholders that `_derivative` writes out later."""
        if isinstance(symbol, Ref) and symbol.name in self.variables:
            return ref(symbol.name + _RATE)
        for name in symbol.names & self.variables.keys():
            size = self.variables[name].size
            if symbol is div(ref(name), size):
                return div(subtract(ref(name + _RATE), mul(symbol, self._rate_of(size))), size)
        if symbol.names or isinstance(symbol, Call):
            raise ModelError("uses rateOf on something that is not a variable")
        return ZERO

    def _derivative(self, use: Ref) -> Expr:
        """Return the rate of change that a placeholder stands for. Any other name stays as it is."""
        if not use.name.endswith(_RATE):
            return use
        name = use.name.removesuffix(_RATE)
        variable = self.variables[name]
        if variable.rule or (variable.rate and use.name in variable.rate.names):
            message = f"the rate of change of '{name}' is needed, which is not supported beside its rule"
            self.document.refuse(variable.element, message)
            return ZERO
        if variable.rate:
            return self._resolve(variable.rate)
        return add(*(mul(v.changes[name], ref(r)) for r, v in self.variables.items() if name in v.changes))
