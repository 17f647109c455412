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
from ...dsl.ir.model import Clock, Model, Prior, hidden
from ...dsl.layers import Params
from ...dsl.setting import Setting
from ..plots.colours import Matrix
from ..text.layout import moment, number
from .markup import join, paragraph, table, tag

_DATE = r"\d{4}-\d\d-\d\d"
_SET_TO_A_DATE = rf"[^=]*=[\s\[]*{_DATE}(?!\s*-\s*{_DATE})"
_NEVER = 10  # a time this many spans of the run after its start is a modeler's way to say "never"
_LISTED = 6
_MOST_MATRICES = 8
_MOST_MATRIX_CELLS = 400_000


def is_date(model: Model, name: str) -> bool:
    """Return whether a param, or a scenario's value for it, is a date or lies so long after one."""
    param = model.quantities.get(name)
    if param is None or model.clock.origin is None:
        return False
    changes = [change for scenario in model.scenarios.values() for change in scenario.changes]
    places = [param.span, *(span for change, span in changes if change.target.name == name)]
    if any(re.search(rf"\b{re.escape(name)}\b{_SET_TO_A_DATE}", span.text) for span in places):
        return True
    if any(event.kind == "at" and event.trigger == param.ref for event in model.events):
        return True
    terms = param.expr.terms if isinstance(param.expr, Add) else [param.expr]
    dates = [used for used in param.expr.names if is_date(model, used)]
    return len(dates) == 1 and any(isinstance(term, Ref) and term.name == dates[0] for term in terms)


def date_text(clock: Clock, time: float) -> str:
    """Return a time as a date, or as "never" if it is a placeholder such as 9999."""
    is_far = time > clock.start + max(_NEVER * (clock.end - clock.start), 365)
    is_placeholder = time > clock.end and re.fullmatch(r"9{3,}|10{3,}", f"{time:.0f}")
    return "never" if is_far or is_placeholder else moment(clock, time)


def as_written(prior: Prior) -> str:
    """Return a distribution and its arguments as the file has them."""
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
        """Return a compartment's initial size, over all its strata, as text."""
        value = self.get(name)
        return "" if value is None else number(float(stored(value).sum()), 6)

    def spell(self, name: str, values: Floats) -> str:
        """Return a param's values as text: a few in full, and more by their range."""
        dated = is_date(self.model, name)

        def show(value: float, digits: int = 4) -> str:
            return date_text(self.model.clock, value) if dated else number(value, digits)

        if np.ptp(values) == 0:
            return show(values[0], 6)
        if len(values) <= _LISTED:
            listed = "; ".join(map(show, values))
            if len(listed) <= 36:
                return listed
        return f"{show(values.min())} to {show(values.max())}"

    def text(self, name: str) -> str:
        """Return a param's value as text."""
        value = self.get(name)
        if value is None:
            return ""
        numbers = stored(value)[:, 0]
        if isinstance(value, Sparse) and len(value.keys) < self.model.size(name):
            numbers = np.append(numbers, np.zeros(_LISTED))  # enough to be shown as a range
        return self.spell(name, numbers)

    def matrices(self) -> list[Matrix]:
        """Return the params over two dimensions whose numbers differ."""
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
    """Return the elements of a param that a scenario changes, with their values before and after."""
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
    """Return a table for each scenario of the values that it changes."""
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
