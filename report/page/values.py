"""The values of params as a page shows them: dates as dates, each `~`, and what each scenario sets."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from markupsafe import Markup

from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import Floats, Sparse, Value, dense, stored
from ...dsl.ir.expr import Add, Ref
from ...dsl.ir.model import Model, Prior, hidden
from ...dsl.layers import Params
from ...dsl.setting import Setting
from ..plots.colours import Matrix
from ..text.layout import moment, number
from .markup import join, paragraph, table, tag

_DATE = r"\d{4}-\d\d-\d\d"
_BEGINS_WITH_A_DATE = re.compile(rf"[^=]*=[\s\[]*{_DATE}(?!\s*-\s*{_DATE})")
_LISTED = 6
_MOST_MATRICES = 8
_MOST_MATRIX_CELLS = 400_000


def is_date(model: Model, name: str) -> bool:
    """Whether a param was written as a date, or as so long after one. Its value is a plain time."""
    param = model.quantities.get(name)
    if param is None or model.clock.origin is None:
        return False
    if _BEGINS_WITH_A_DATE.match(param.span.text):
        return True
    terms = param.expr.terms if isinstance(param.expr, Add) else [param.expr]
    dates = [used for used in param.expr.names if is_date(model, used)]
    return len(dates) == 1 and any(isinstance(term, Ref) and term.name == dates[0] for term in terms)


def as_written(prior: Prior) -> str:
    """The distribution and its arguments, up to the bracket that closes them."""
    text = prior.span.text[prior.span.column - 1 :]
    depth = 0
    for at, letter in enumerate(text):
        depth += (letter == "(") - (letter == ")")
        if letter == ")" and depth == 0:
            return text[: at + 1]
    return f"{prior.distribution}(…)"  # they go on to another line


class Values:
    """Each param's numbers and each compartment's initial condition, in one setting."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.model = setting.model

    @cached_property
    def _evaluated(self) -> Mapping[str, Value]:
        return Constants(self.setting.lowered(steady=True)).evaluate(self.setting.overrides).values

    def get(self, name: str) -> Value | None:
        return self._evaluated.get(name, self._evaluated.get(f"{name}#stages"))

    def total(self, name: str) -> str:
        value = self.get(name)
        return "" if value is None else number(float(stored(value).sum()), 6)

    def spell(self, name: str, values: Floats) -> str:
        """A few numbers in full, and more by their range."""
        dated = is_date(self.model, name)

        def show(value: float, digits: int = 4) -> str:
            return moment(self.model.clock, value) if dated else number(value, digits)

        if np.ptp(values) == 0:
            return show(values[0], 6)
        if len(values) <= _LISTED:
            listed = "; ".join(map(show, values))
            if len(listed) <= 36:
                return listed
        return f"{show(values.min())} to {show(values.max())}"

    def text(self, name: str) -> str:
        value = self.get(name)
        if value is None:
            return ""
        numbers = stored(value)[:, 0]
        if isinstance(value, Sparse) and len(value.keys) < self.model.size(name):
            numbers = np.append(numbers, np.zeros(_LISTED))  # enough to be shown as a range
        return self.spell(name, numbers)

    def matrices(self) -> list[Matrix]:
        """The params over two dimensions whose numbers differ."""
        matrices = []
        for param in self.model.of_kind("param"):
            dims = self.model.dims_of(param.name)
            value = self.get(param.name)
            if value is None or hidden(param.name) or len(dims) != 2 or 1 in self.model.shape(param.name):
                continue
            if self.model.size(param.name) > _MOST_MATRIX_CELLS:
                continue
            grid = np.broadcast_to(dense(value)[..., 0], self.model.shape(param.name))
            if np.ptp(grid) > 0:
                title = f"{param.name}: {param.description}" if param.description else param.name
                matrices.append(Matrix(title, dims, self.model.dims[dims[0]], self.model.dims[dims[1]], grid))
        return matrices[:_MOST_MATRICES]


def _changes(name: str, baseline: Values, scenario: Values) -> list[tuple[str, str, str]]:
    """The elements of a param that differ, with their values before and after."""
    model = baseline.model
    before, after = baseline.get(name), scenario.get(name)
    if before is None or after is None or model.size(name) > _MOST_MATRIX_CELLS:
        return [(name, baseline.text(name), scenario.text(name))]
    old, new = (np.broadcast_to(dense(value)[..., 0], model.shape(name)).ravel() for value in (before, after))
    changed = np.flatnonzero(old != new)
    if 0 < len(changed) <= _LISTED:
        parts = {model.element_name(name, at): [at] for at in changed.tolist()}
    elif 0 < len(changed) < len(old):
        parts = {f"{name}, in {len(changed):,} strata": changed.tolist()}
    else:
        parts = {name: list(range(len(old)))}
    return [
        (label, baseline.spell(name, old[at]), baseline.spell(name, new[at])) for label, at in parts.items()
    ]


def what_scenarios_set(model: Model, params: Params) -> Markup:
    baseline = Values(Setting.of(model, None, params))
    blocks = []
    for name, scenario in model.scenarios.items():
        values = Values(Setting.of(model, name, params))
        rows = [
            (tag("code", label), before, after, model.quantities[target].description)
            for target in dict.fromkeys(change.target.name for change, _ in scenario.changes)
            for label, before, after in _changes(target, baseline, values)
        ]
        blocks.append(tag("h3", f"{name}: {scenario.title}" if scenario.title else name))
        blocks.append(table(("param", "from", "to", ""), rows, (1, 2)) or paragraph("It sets nothing."))
    return join(blocks)
