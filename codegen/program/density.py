"""The program of a log likelihood: a model's routines, each with its adjoint.

An adjoint routine reads the weights of its results from `w`, and writes derivatives to `out`: those in the
state, then those in the `leaves`. For observation N, `arguments_N` turns its readings into its arguments.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from ...dsl.adjoints import Weighted, adjoint
from ...dsl.ir.algebra import add, neg, subtract
from ...dsl.ir.dependencies import set_by_events
from ...dsl.ir.expr import ZERO, Expr, Index, Ref, ref
from ...dsl.ir.model import Flow, Jump, Model, Observation, Quantity
from ...dsl.lowering.overflow import mark_safe_denominators
from .program import Program, validity
from .statements import Statement

_WEIGHT = "#weight"


def _weight(place: Ref) -> Ref:
    return Ref(place.name + _WEIGHT, place.subs)


def _flow_weight(flow: Flow) -> Expr:
    """Return the weight of a flow's rate: that of its target less that of its source."""
    gained = _weight(flow.target) if flow.target else ZERO
    return add(gained, neg(_weight(flow.source))) if flow.source else gained


def _argument(observation: Observation, position: int) -> str:
    return f"{observation.name}#argument{position}"


class DensityProgram:
    """The routines of a log likelihood and of its gradient, with the layout of their weights."""

    def __init__(self, model: Model, inputs: Sequence[str]) -> None:
        """Build the routines. `model` and `inputs` are from `dsl.adjoints.with_inputs`."""
        self.leaves = list(dict.fromkeys([*inputs, *set_by_events(model)]))
        self._weighted = [*model.offsets, *self.leaves]
        self._model = model = replace(model, inputs={**model.inputs, **self._handed_over(model)})
        self._lets: dict[str, Quantity] = {}
        self._routines: dict[str, list[Statement]] = {}

        initial = [Statement(state.name + "#initial", state.indices, state.expr) for state in model.states]
        self._routines["start"] = [*initial, Statement("valid#", (), validity(model, inputs))]
        self._add(
            "start", [Weighted(state.indices, state.expr, _weight(state.ref)) for state in model.states]
        )
        self._add("rhs", [Weighted(flow.indices, flow.rate, _flow_weight(flow)) for flow in model.flows])
        self._add("observe", [Weighted(q.indices, q.ref, _weight(q.ref)) for q in model.of_kind("output")])
        for number, jump in enumerate(model.jumps):
            self._add(f"jump_{number}", self._changes(jump))
        for number, observation in enumerate(model.observations):
            self._add_observation(number, observation)

        handed = {name: ref(name, model.indices_of(name)) for name in self._handed_over(model)}
        whole = mark_safe_denominators(
            replace(model, quantities={**model.quantities, **self._lets}, memories=handed)
        )
        self.program = Program(whole, inputs, self._routines)
        self.routines = ["rhs", "observe", *self._routines]

    def _handed_over(self, model: Model) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each value that the driver writes to `w`, in their order there."""
        outputs = [output.name for output in model.of_kind("output")]
        handed = {name + _WEIGHT: model.dims_of(name) for name in [*self._weighted, *outputs]}
        for observation in model.observations:
            for position in range(len(observation.args)):
                handed[_argument(observation, position) + _WEIGHT] = tuple(i.dim for i in observation.indices)
            for reading in observation.readings:
                handed[reading.name] = tuple(index.dim for index in reading.indices)
        return handed

    def _changes(self, jump: Jump) -> list[Weighted]:
        """Return each new value less the old, so that a jump adds to the weights as all else does."""
        changes = []
        for name, expr in jump.updates.items():
            indices = self._model.indices_of(name)
            old = ref(name, indices)
            changes.append(Weighted(indices, subtract(expr, old), _weight(old)))
        return changes

    def _add(self, routine: str, results: Iterable[Weighted], leaves: Sequence[str] | None = None) -> None:
        """Add the adjoint of a routine: the derivative of its weighted results in each leaf."""
        leaves = self._weighted if leaves is None else leaves
        lets, derivatives = adjoint(self._model, results, set(leaves), f"#in_{routine}")
        self._lets |= lets
        self._routines[f"{routine}_adjoint"] = [
            Statement(f"{name}#of_{routine}", self._model.indices_of(name), derivatives.get(name, ZERO))
            for name in leaves
        ]

    def _add_observation(self, number: int, observation: Observation) -> None:
        """Add the routine that gives an observation's arguments, and its adjoint."""
        indices: tuple[Index, ...] = observation.indices
        results = [
            Statement(_argument(observation, at), indices, arg) for at, arg in enumerate(observation.args)
        ]
        self._routines[f"arguments_{number}"] = results
        weighted = [Weighted(indices, result.expr, _weight(ref(result.name, indices))) for result in results]
        self._add(f"arguments_{number}", weighted, [reading.name for reading in observation.readings])

    def weight_slot(self, name: str) -> int:
        """Return where in `w` the weight of a state, a leaf or an output lies."""
        return self.program.slots[name + _WEIGHT].offset

    def leaf_offset(self, name: str) -> int:
        """Return where a leaf lies among the weights, which begin with the state's."""
        return self.weight_slot(name) - self.weight_slot(self._weighted[0])

    def argument_weights(self, observation: Observation) -> int:
        return self.weight_slot(_argument(observation, 0))

    @property
    def weight_count(self) -> int:
        return sum(map(self._model.size, self._weighted))
