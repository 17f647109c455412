"""The results of `Model.params`, `Model.compartments` and `Model.outputs`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..dsl.evaluation.constants import Constants
from ..dsl.ir.arrays import dense
from ..dsl.ir.model import Model, hidden
from ..grammar.errors import listing, suggest
from ..report.summary.blocks import Table
from ..report.text.layout import number
from ..runtime.results.named_arrays import UnknownSeries

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 4  # of the elements of a value, beyond which a table gives their range


class Entry(NamedTuple):
    """One param, compartment or output of a model."""

    name: str
    dims: dict[str, tuple[str, ...]]  # the labels of each of its dimensions, in the order of its axes
    value: Any  # a number or an array: for a compartment that of its `init`, and for an output None
    description: str
    unit: str
    has_distribution: bool  # whether it has a `~`


class Contents(Mapping[str, Entry]):
    """A model's params, compartments or outputs by name, in the order of its file."""

    def __init__(self, model: Model, kind: str) -> None:
        self._model = model
        self._kind = kind
        self._quantities = {one.name: one for one in model.of_kind(kind) if not hidden(one.name)}

    def __iter__(self) -> Iterator[str]:
        return iter(self._quantities)

    def __len__(self) -> int:
        return len(self._quantities)

    def __contains__(self, name: object) -> bool:
        return name in self._quantities

    def __getitem__(self, name: str) -> Entry:
        if name not in self._quantities:
            hint = suggest(str(name), self, f"it has: {listing(self, 20)}")
            raise UnknownSeries(f"the model has no {self._kind} '{name}'", hint=hint)
        quantity = self._quantities[name]
        dims = {index.name: self._model.dims[index.dim] for index in quantity.indices}
        value = None if self._kind == "output" else self._value(name)
        return Entry(name, dims, value, quantity.description, quantity.unit, quantity.prior is not None)

    def _value(self, name: str) -> Any:
        is_start = self._kind == "compartment"
        needed = {used for state in self._model.states for used in state.expr.names} if is_start else {name}
        evaluator = Constants(self._model).evaluate((), needed, starts=is_start)
        value = np.broadcast_to(dense(evaluator.values[name])[..., 0], self._model.shape(name))
        return value.copy() if value.ndim else float(value)

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each name, and a column for each other field of an entry."""
        import pandas as pd

        return pd.DataFrame(list(self.values()), columns=Entry._fields).set_index("name")

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        from ..report.page.frame import fragment
        from ..report.page.summaries import blocks_html

        return fragment(blocks_html([self._table()]))

    def _table(self) -> Table:
        rows = [
            (name, ", ".join(one.dims), _in_brief(one.value), one.description) for name, one in self.items()
        ]
        return Table((self._kind, "over", "value" * (self._kind != "output"), ""), rows, align="<<><")


def _in_brief(value: Any) -> str:
    if value is None:
        return ""
    values = np.ravel(value)
    if values.min() == values.max():
        return number(values[0])
    if len(values) <= _MOST_SHOWN:
        return "; ".join(map(number, values))
    return f"{number(values.min())} to {number(values.max())}"
