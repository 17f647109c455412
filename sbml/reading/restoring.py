"""Reads the annotation that an export leaves, which holds what SBML cannot say, such as the time span."""

from __future__ import annotations

import datetime
import math
from typing import Any

from ...dsl.ir.algebra import add, bottom_up, neg, terms
from ...dsl.ir.expr import ZERO, Call, Expr, Ref, ref
from ...dsl.ir.model import DAYS_IN, Clock
from ...grammar.errors import ModelError
from .document import Document
from .network import Network, Variable


def clock(document: Document) -> Clock:
    """Return the time span in the annotation, or the default one."""
    annotation = document.annotation
    try:
        start, end, every = (
            float(annotation[key] if key in annotation else getattr(Clock(), key))
            for key in Clock._fields[:3]
        )
        origin = datetime.date.fromisoformat(annotation["origin"]) if "origin" in annotation else None
    except ValueError:
        start = end = every = math.nan
    if not math.isfinite(start + end + every):
        raise ModelError(
            f"the time span in the annotation of {document.file} cannot be read", hint="remove it"
        )
    unit = annotation["unit"] if annotation.get("unit") in DAYS_IN else ""
    return Clock(start, end, every, origin=origin, unit=unit)


def restore_integrals(network: Network) -> list[Any]:
    """Turn exported tallies back into `cumulative` and `incidence`, unless they have been edited.

    Return the model's events, without the one that the export added for `incidence`.
    """
    variables = network.variables
    annotation = network.document.annotation
    events = list(network.document.model.getListOfEvents())
    assigned = [a.getVariable() for event in events for a in event.getListOfEventAssignments()]
    rates = {
        name: variable.rate
        for name in annotation.get("tallies", "").split()
        if (variable := variables.get(name)) and variable.rate and variable.start is ZERO
        if name not in assigned
    }
    restored: dict[Expr, Ref] = {}  # for minus each tally's last value, the tally

    def as_incidence(node: Expr) -> Expr:
        summands = list(terms(node))
        for last in [term for term in summands if restored.get(term) in summands]:
            tally = restored[last]
            summands.remove(tally)
            summands[summands.index(last)] = Call("incidence", (rates[tally.name],))
        return add(*summands)

    for event in [event for event in events if event.getId() == annotation.get("sampling")]:
        copies = {a.getVariable(): network.formula(a, "sampling") for a in event.getListOfEventAssignments()}
        for name, tally in copies.items():
            if isinstance(tally, Ref) and tally.name in rates:
                restored[neg(ref(name))] = tally
        restore = bottom_up(as_incidence)
        rules = {name: v.rule and restore(v.rule) for name, v in variables.items()}
        formulas = [*rules.values(), *(x for v in variables.values() for x in (v.start, v.rate))]
        if any(x and x.names & copies.keys() for x in formulas) or len(restored) != len(copies) - 1:
            continue
        events.remove(event)
        for name, rule in rules.items():
            variables[name].rule = rule
        for name in copies:
            variables.pop(name, None)
    for name, rate in rates.items():
        if name not in network.reads(rate):
            variables[name] = Variable("part", rule=Call("cumulative", (rate,)))
    return events
