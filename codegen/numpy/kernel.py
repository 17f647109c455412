"""The NumPy back end: the same statements as the compiled module, each on whole arrays."""

from __future__ import annotations

import numpy as np

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.arrays import Floats, Ints, Sparse, Value, dense
from ..program.program import Program


def views(program: Program, **arrays: Floats) -> dict[str, Value]:
    """Return each name that lives in one of these arrays, as a view of it."""
    dims = program.model.dims
    return {
        name: arrays[slot.array][program.span(name)].reshape(*(len(dims[dim]) for dim in slot.dims), 1)
        for name, slot in program.slots.items()
        if slot.array in arrays
    }


class NumpyKernel:
    """Runs a program's routines with NumPy, where there is no compiler. `Kernel` explains the members."""

    def __init__(self, program: Program, p: Floats, index: Ints) -> None:
        self.program = program
        self.p = p
        self.w = np.zeros(program.sizes["w"])
        self.earliest = -np.inf
        self.latest = np.inf
        self.fault: tuple[float, Floats] | None = None
        self._y = np.zeros(program.sizes["y"])
        self._rates = np.zeros(program.sizes["y"])
        self._routines = {
            name: sorted(routine, key=lambda statement: statement.late)
            for name, routine in program.routines.items()
        }
        self._homes = views(program, y=self._y, p=p, w=self.w)
        self._evaluator = Evaluator(program.model.dims, self._homes)
        for number, name in enumerate(program.sparse):
            rows, columns = program.model.shape(name)
            first_start, first_column, first_value = index[3 * number : 3 * number + 3]
            counts = np.diff(index[first_start:first_column])
            keys = np.repeat(np.arange(rows), counts) * columns + index[first_column:][: counts.sum()]
            self._evaluator.values[name] = Sparse((rows, columns), keys, p[first_value:][: len(keys), None])
        self.run("prepare", 0.0, self._y)

    @np.errstate(all="ignore")
    def run(self, routine: str, t: float, y: Floats, out: Floats | None = None) -> None:
        """Run one routine at the time t and the state y, with its results going to `out`."""
        self._y[:] = y
        evaluator = self._evaluator
        evaluator.values["t"] = np.array([t])
        for name, indices, expr, _ in self._routines[routine]:
            value = evaluator.over(expr, indices)
            if name in self._homes:
                dense(self._homes[name])[...] = value
            elif name in self.program.slots and out is not None:
                out[self.program.span(name)] = value.ravel()
            else:
                evaluator.values[name] = value if expr.children else value.copy()

    def rhs(self, t: float, y: Floats, /) -> Floats:
        t = min(max(t, self.earliest), self.latest)
        self.run("rhs", t, y, self._rates)
        if self.fault is None and not np.isfinite(self._rates).all():
            self.fault = t, y.copy()
        return self._rates

    def jacobian(self, t: float, y: Floats, columns: Floats, /) -> None:
        seed = self.w[self.program.regions["seed"]]
        for at, column in enumerate(columns):
            seed[at] = 1
            self.run("tangent", min(max(t, self.earliest), self.latest), y, column)
            seed[at] = 0
        columns[~np.isfinite(columns)] = 0

    def observe(self, times: Floats, states: Floats, outputs: Floats, /) -> None:
        for t, y, out in zip(times, states, outputs, strict=True):
            self.run("observe", t, y, out)

    def triggers(self, t: float, y: Floats, /) -> None:
        self.run("triggers", t, y)

    def jump(self, number: int, t: float, y: Floats, /) -> None:
        self.run(f"jump_{number}", t, y)
        y[:] = self._y
        self.run("prepare", t, y)
