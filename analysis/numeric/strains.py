"""Tells apart the infections of a model that has several: its pathogens, or the strains of one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...dsl.evaluation.linear import Linearisation
from ...dsl.ir.arrays import Ints
from ...dsl.ir.model import Model, hidden
from .infection import Infection, Strain
from .states import Mask, Matrix, active_moves, graph_of, positions, reached, written_dims, written_element

_LEAST_LINK = 1e-20  # of the strongest: weaker links come only from the trace of infection, to second order


class Found(NamedTuple):
    """One of several infections."""

    own: Strain  # the states that only its cases are in
    carriers: Strain  # all that can pass it on, which include those who have another infection too


def links(matrix: Matrix, beside: Matrix) -> Matrix:
    """Return a matrix with a 1 wherever an entry is more than a trace of those in `beside`."""
    floor = _LEAST_LINK * np.nan_to_num(np.abs(beside.data)).max(initial=0)
    return sparse.csr_array(abs(matrix) > floor, dtype=float)


def cycles_of_transmission(new: Matrix, whole: Matrix) -> Matrix:
    """Return a sparse column for each set of states that all lead to one another, by some new infection.

    `new` has the links of F, and `whole` those of F and V.
    """
    count, labels = connected_components(whole, connection="strong")
    sets = _indicator(labels.astype(np.int64), count)
    return sets[:, np.flatnonzero((sets.T @ new @ sets).diagonal())]


def _indicator(labels: Ints, count: int) -> Matrix:
    """Return the sparse matrix with a 1 in each row, in the column of its label."""
    return sparse.csc_array((np.ones(len(labels)), (np.arange(len(labels)), labels)), (len(labels), count))


def _rivals(there: Linearisation, infection: Infection, places: Ints, cycles: Matrix) -> Matrix:
    """Return a 1 for each pair of cycles in which the cases of each change the susceptibles of the other."""
    model = there.model
    uninfected = positions(model, [name for name in model.offsets if name not in infection.absent])
    catching = graph_of(
        (active_moves(model, there.evaluator, f) for f in infection.infections), model.state_size
    )
    (jacobian,) = there.jacobians([there.flows], infection.infected)
    uses, changes = (
        matrix[uninfected][:, places] @ cycles for matrix in (catching, links(jacobian, jacobian))
    )
    affects = sparse.csr_array(changes.T @ uses > 0, dtype=float)
    return affects * affects.T


class _Elements:
    """The compartments and the labels of some states, as the modeler wrote them."""

    def __init__(self, model: Model, places: Ints) -> None:
        self.members = frozenset(written_element(model, place) for place in places.tolist())
        self.compartments = frozenset(name for name, _ in self.members if not hidden(name))
        self.labels: dict[str, set[str]] = {}
        for name, stratum in self.members:
            dims = written_dims(model, name)
            at = np.unravel_index(stratum, [len(model.dims[dim]) for dim in dims]) if dims else ()
            for dim, position in zip(dims, at, strict=True):
                self.labels.setdefault(dim, set()).add(model.dims[dim][position])


def _group(
    model: Model, places: Ints, cycles: Matrix, rivals: Matrix, whole: Matrix
) -> tuple[Ints, list[str]]:
    """Return the number of each cycle's infection, and the dimensions whose labels are strains.

    Cycles in the same compartments are one infection in separate places, unless they are rivals. So are
    cycles of which one feeds the other, as animals' cases feed people's.
    """
    each = [_Elements(model, places[part]) for part in np.split(cycles.indices, cycles.indptr[1:-1])]
    strain_dims = {
        dim
        for first, second in zip(*rivals.nonzero(), strict=True)
        if each[first].compartments == each[second].compartments
        for dim, labels in each[first].labels.items()
        if labels.isdisjoint(each[second].labels[dim])
    }
    keys = [
        (one.compartments, *(frozenset(one.labels.get(dim, ())) for dim in sorted(strain_dims)))
        for one in each
    ]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    kinds = _indicator(np.array([numbers[key] for key in keys]), len(numbers))
    members = (cycles @ kinds).toarray().T > 0
    feeds = np.array([members @ reached(whole, np.flatnonzero(marks)) for marks in members])
    joined = feeds & ~((kinds.T @ rivals @ kinds).toarray() > 0)
    labels = connected_components(joined, directed=False)[1].astype(np.int64)
    return labels[[numbers[key] for key in keys]], sorted(strain_dims)


def find_strains(
    linearise: Callable[[], Linearisation], infection: Infection, places: Ints, new: Matrix, moves: Matrix
) -> list[Found]:
    """Return each infection that passes itself on, or [] unless there are at least two.

    `new` and `moves` are F and V among `places`, near the disease-free state. `linearise` gives all the flows
    there, and is only called if there may be several infections.
    """
    whole = abs(new) + abs(moves)
    new, whole = links(new, whole), links(whole, whole)
    cycles = sparse.csc_array(cycles_of_transmission(new, whole))
    if cycles.shape[1] < 2:
        return []
    there = linearise()
    model = there.model
    numbers, strain_dims = _group(model, places, cycles, _rivals(there, infection, places, cycles), whole)
    if not numbers.any():
        return []
    cores: list[Mask] = list((cycles @ _indicator(numbers, numbers.max() + 1)).toarray().T > 0)
    cores.sort(key=lambda core: int(core.argmax()))
    in_a_core = np.any(cores, axis=0)

    def along(core: Mask, edges: Matrix) -> Mask:
        """Mark what a core leads to along the edges, without passing through another core."""
        return reached(sparse.diags_array((core | ~in_a_core).astype(float)) @ edges, np.flatnonzero(core))

    carriers = [along(core, whole.T) for core in cores]
    found = []
    for core, carrying in zip(cores, carriers, strict=True):
        own = core | (along(core, whole) & ~np.any(carriers, axis=0))
        infectious = places[core & ((new.T @ core.astype(float)) > 0)]
        name = _name(model, _Elements(model, places[core]), infectious, strain_dims)
        found.append(
            Found(*(Strain(name, _Elements(model, places[marks]).members) for marks in (own, carrying)))
        )
    return _with_distinct_names(found)


def _name(model: Model, core: _Elements, infectious: Ints, strain_dims: list[str]) -> str:
    """Name an infection by the label of its strain, or else by its first infectious compartment."""
    labels = ["+".join(sorted(core.labels[dim])) for dim in strain_dims if dim in core.labels]
    names = [written_element(model, place)[0] for place in infectious.tolist()]
    return ",".join(labels) or next(
        (name for name in names if name in core.compartments), min(core.compartments)
    )


def _with_distinct_names(found: list[Found]) -> list[Found]:
    """Put a compartment before each label that two infections share."""
    names = [one.own.name for one in found]
    renamed = []
    for one in found:
        name = one.own.name
        if names.count(name) > 1:
            name = f"{min(member for member, _ in one.own.members if not hidden(member))}[{name}]"
        renamed.append(Found(*(strain._replace(name=name) for strain in one)))
    return renamed
