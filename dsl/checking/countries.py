"""`population` and `contacts`: a country's figures over the ages of what is being defined."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ...grammar import syntax as s
from ...grammar.errors import ModelError, listing, suggest
from ..ir.algebra import num
from ..ir.expr import Expr, Index
from ..tables import countries
from ..tables.labels import Axis
from ..tables.regroup import is_of_ages
from .arguments import by_name
from .data import new_table, pointing_at
from .resolver import BaseResolver


def _axis(resolver: BaseResolver, dim: str) -> Axis:
    return Axis(dim, resolver.scope.dims[dim])


def _ages(resolver: BaseResolver, node: s.Apply, count: int) -> list[Index]:
    """Return the indices of the definition that range over ages, of which there must be `count`."""
    ages = [index for index in resolver.axes if is_of_ages(_axis(resolver, index.dim))]
    if len(ages) != count:
        over = ", ".join(["age"] * count)
        hint = f'as in: param x[{over}] = {node.name}("Kenya"), with dim age = ["0-19", "20-64", "65+"]'
        wanted = "one dimension" if count == 1 else "two dimensions"
        raise ModelError(f"{node.name} fills {wanted} of ages", node.span, hint, code="shape")
    return ages


def _by_country(
    resolver: BaseResolver,
    node: s.Node,
    ages: Sequence[Index],
    figures: Callable[[countries.Country], countries.Figures],
) -> Expr:
    """Return a table of the figures of one country, or of each label of a dimension of countries."""
    scope = resolver.scope
    index = resolver.indices.find(node.name) if isinstance(node, s.Name) else None
    if not (index or isinstance(node, s.Text)):
        hint = "write its name in double quotes, or a dimension whose labels are countries"
        raise ModelError("expected a country here", node.span, hint, code="country")
    with pointing_at(node.span):
        names = [node.value] if isinstance(node, s.Text) else scope.dims[index.dim] if index else []
        each = [figures(countries.find_country(name)) for name in names]
    values = np.array([regrouped.values for regrouped in each])
    for note in dict.fromkeys(note for regrouped in each for note in regrouped.notes):
        scope.warning(note.message, node.span, note.hint, "regrouped")
    if not (index or ages):
        return num(values[0])
    axes = (index, *ages) if index else tuple(ages)
    return new_table(scope, axes, (values if index else values[0])[..., None])


def resolve_population(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `population(country)`. In a model with no ages, it is the total."""
    country = by_name(node, ("country",))["country"]
    scope = resolver.scope
    if not any(dim in scope.symbols and is_of_ages(_axis(resolver, dim)) for dim in scope.dims):
        others = [index for index in resolver.axes if index.name != getattr(country, "name", None)]
        if not others:
            return _by_country(resolver, country, [], lambda known: countries.Figures(known.people.sum(), []))
    (age,) = _ages(resolver, node, 1)
    bands = _axis(resolver, age.dim)
    return _by_country(resolver, country, [age], lambda known: countries.population(known, bands))


def _setting(node: s.Node | None) -> str | None:
    if node is None or (isinstance(node, s.Text) and node.value == "all"):
        return None
    if not (isinstance(node, s.Text) and node.value in countries.SETTINGS):
        hint = f"write one of {listing(countries.SETTINGS)} in double quotes, or leave it out for all"
        hint = suggest(node.value, countries.SETTINGS, hint) if isinstance(node, s.Text) else hint
        raise ModelError("this is not a setting of contacts", node.span, hint, code="country")
    return node.value


def resolve_contacts(resolver: BaseResolver, node: s.Apply) -> Expr:
    """Resolve `contacts(country)`, which counts contacts a day whatever the model's unit of time."""
    given = by_name(node, ("country",), ("setting",), ("reciprocal",))
    setting = _setting(given.get("setting"))
    reciprocal = "reciprocal" in given and resolver.constant(given["reciprocal"], "reciprocal") != 0
    ages = _ages(resolver, node, 2)
    person, contact = (_axis(resolver, age.dim) for age in ages)

    def figures(country: countries.Country) -> countries.Figures:
        return countries.contacts(country, setting, person, contact, reciprocal=reciprocal)

    return _by_country(resolver, given["country"], ages, figures)
