"""Places in the state vector, and the moves between them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...dsl.evaluation.evaluate import Evaluator, Grid
from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.dependencies import names_in, reachable, sources
from ...dsl.ir.expr import Ref
from ...dsl.ir.model import Flow, Model, hidden
from ...dsl.lowering.stages import STAGES

Mask = NDArray[np.bool_]
Matrix: TypeAlias = Any  # an array of NumPy or a sparse one of scipy, which has no type annotations
OUTSIDE = -1


class Moves(NamedTuple):
    """Positions in the state vector, or OUTSIDE, for each element of a flow."""

    sources: Ints
    targets: Ints


def written_name(name: str) -> str:
    """Return a state's name as the modeler wrote it."""
    return name.removesuffix(STAGES)


def written_dims(model: Model, name: str) -> tuple[str, ...]:
    """Return a state's dimensions, without the hidden one of its stages."""
    return tuple(
        dim for dim in model.dims_of(name + STAGES * (name not in model.quantities)) if not hidden(dim)
    )


def written_element(model: Model, position: int) -> tuple[str, int]:
    """Return the modeler's name for the state at a position, and the number of its stratum."""
    state, at = model.state_at(position)
    stages = model.shape(state.name)[-1] if state.name.endswith(STAGES) else 1
    return written_name(state.name), at // stages


def positions(model: Model, names: Iterable[str]) -> Ints:
    """Return the places of these states in the state vector."""
    parts = [model.offsets[name] for name in names]
    return np.concatenate([np.empty(0, np.int64), *(np.arange(part.start, part.stop) for part in parts)])


def by_compartment(model: Model, y: Floats) -> dict[str, Any]:
    """Return a state vector by the modeler's names, each a number or an array over its dimensions."""
    sizes = {}
    for state in model.of_kind("compartment"):
        if hidden(written_name(state.name)):
            continue
        size = y[model.offsets[state.name]].reshape(model.shape(state.name))
        if state.name.endswith(STAGES):
            size = size.sum(axis=-1)
        sizes[written_name(state.name)] = size if np.ndim(size) else float(size)
    return sizes


def stratum_totals(model: Model, y: Floats, name: str, depth: int | None = None) -> Floats:
    """Return, for each element of a compartment, the people of all compartments in its stratum.

    With a `depth`, only so many of its first dimensions make the stratum.
    """
    dims = written_dims(model, name)[:depth]
    alike = [q.name for q in model.of_kind("compartment") if model.dims_of(q.name)[: len(dims)] == dims]
    strata = int(np.prod([len(model.dims[dim]) for dim in dims]))
    people = sum(np.abs(y[model.offsets[other]]).reshape(strata, -1).sum(axis=1) for other in alike)
    return np.repeat(people, model.size(name) // strata)


def read_by(model: Model, flows: Iterable[Flow]) -> set[str]:
    """Return all the names that these flows' rates depend on."""
    return sources(model, names_in(flow.rate for flow in flows))


def influential(model: Model, pulses: Sequence[Flow] = ()) -> list[str]:
    """Return the compartments that some rate reads. The others, such as the dead, only collect people."""
    flows = [
        flow for flow in model.flows if not flow.target or model.quantities[flow.target.name].kind != "tally"
    ]
    read = read_by(model, [*flows, *pulses])
    return [q.name for q in model.of_kind("compartment") if q.name in read]


def populations(model: Model) -> list[set[str]]:
    """Return the groups of compartments between which individuals move, such as people and mosquitoes."""
    links: dict[str, set[str]] = {q.name: set() for q in model.of_kind("compartment")}
    for flow in model.flows:
        if flow.source and flow.target:
            links[flow.source.name].add(flow.target.name)
            links[flow.target.name].add(flow.source.name)
    groups: list[set[str]] = []
    for name in links:
        if not any(name in group for group in groups):
            groups.append(reachable([name], links.__getitem__))
    return groups


def ends(model: Model, flow: Flow, grid: Grid) -> Moves:
    """Return the places that each element of a flow takes from and adds to."""

    def places(end: Ref | None) -> Ints:
        if end is None:
            return np.full(int(np.prod(grid.shape)), OUTSIDE)
        return np.asarray(model.offsets[end.name].start + grid.flat(end, model.shape(end.name)))

    return Moves(places(flow.source), places(flow.target))


@np.errstate(all="ignore")
def active_moves(model: Model, evaluator: Evaluator, flow: Flow) -> Moves:
    """Return the elements of a flow that move somebody, in the state that the evaluator holds."""
    grid = evaluator.grid(flow.indices, flow.rate)
    active = evaluator.on(flow.rate, grid).any(axis=-1).ravel()
    moves = ends(model, flow, grid)
    return Moves(moves.sources[active], moves.targets[active])


def graph_of(moves: Iterable[Moves], size: int) -> Matrix:
    """Return a sparse matrix with an entry at (source, target) for each move between two states."""
    from scipy import sparse  # slow to import, and a plain run does without it

    pairs = np.hstack([np.zeros((2, 0), dtype=np.int64), *map(np.array, moves)])
    pairs = pairs[:, (pairs != OUTSIDE).all(axis=0)]
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))


def reached(jacobian: Matrix, roots: Ints) -> Mask:
    """Mark the states that the roots lead to, where jacobian[i, j] is the effect of j on i."""
    from scipy import sparse  # slow to import, and a plain run does without it
    from scipy.sparse import csgraph

    if not len(roots):
        return np.zeros(jacobian.shape[0], dtype=bool)
    effects = sparse.csr_array(abs(jacobian.T))
    effects.eliminate_zeros()
    distances = csgraph.dijkstra(effects, indices=roots, unweighted=True, min_only=True)
    return np.asarray(np.isfinite(distances))
