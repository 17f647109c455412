"""A paper's tables: of the compartments, the params, the other quantities, the events and the scenarios."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.ir.arrays import Floats, dense
from ...dsl.ir.distributions import DISTRIBUTIONS
from ...dsl.ir.expr import ONE, Expr, own_indices, ref
from ...dsl.ir.model import Change, Event, Quantity, hidden
from ...dsl.setting import Setting
from ...dsl.unparsing import Unparser
from ...grammar import syntax as s
from ..latex.prose import series, typeset
from ..latex.tex import typeset_number
from ..latex.writer import Latex, Math, Text
from ..page.values import Values, is_date
from ..text.layout import number

_MOST_LABELS = 24  # rows of a table by stratum
_MOST_COLUMNS = 8  # of params in such a table
_MOST_MATRIX_ROWS = 10
_WIDEST_CELL = 44  # letters of a formula on one line of a cell
_NUMBER = re.compile(r"(\d{4}-\d\d-\d\d|-?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")


def _with_numbers(text: str) -> list[str]:
    """Return a text such as "1e-05 to 0.3" with its numbers, but not its dates, as formulas."""
    parts = enumerate(_NUMBER.split(text))
    return [
        Math(typeset_number(p)) if at % 2 and p.count("-") < 2 + ("e" in p) else p for at, p in parts if p
    ]


def _sentence_case(text: str) -> str:
    """Return a description with a capital, unless it begins with something like "pH" or a Greek letter."""
    first = text.partition(" ")[0]
    return text[0].upper() + text[1:] if first.isascii() and first.islower() else text


class Tables:
    """Each method returns the LaTeX of one table or several, or nothing if there is nothing to list."""

    def __init__(self, out: Latex, setting: Setting, typed: TypedModel) -> None:
        self.out = out
        self.setting = setting
        self.typed = typed
        self.model = setting.model
        self.values = Values(setting)
        self._unparse = Unparser(typed.with_stays, typeset=True)
        self.params = [param for param in self.model.of_kind("param") if not hidden(param.name)]
        self._by_one_dim = self._varying(1, _MOST_LABELS)

    def formula(self, node: s.Node) -> list[str]:
        """Return a formula in pieces between which the line of a cell or a sentence can break."""
        pieces = self.out.tex.pieces(node, _WIDEST_CELL)
        return [Math(r"\allowbreak{}" * bool(at) + piece) for at, (piece, _) in enumerate(pieces)]

    def _expr(self, expr: Expr) -> list[str]:
        return self.formula(self._unparse(expr))

    def _symbol(self, quantity: Quantity) -> Math:
        own = own_indices(self.model.dims_of(quantity.name))
        return Math(self.out.tex(self._unparse(ref(quantity.name, own))))

    def _about(self, quantity: Quantity) -> Text:
        """Return a description, with each name in it that cannot be a word as its symbol."""
        known = [name for name in self.model.quantities if not name.isalpha()]
        pieces = typeset(self.out.tex, quantity.description, known)
        return [
            piece if at or isinstance(piece, Math) else _sentence_case(piece)
            for at, piece in enumerate(pieces)
        ]

    def compartments(self) -> str:
        """Return the table of compartments, with their initial sizes."""
        states = self.model.of_kind("compartment")
        rows = [
            (
                self._symbol(q),
                self._about(q),
                _with_numbers(self.values.total(q.name)),
                q.unit,
                q.source,
            )
            for q in states
        ]
        caption = "The compartments, and their sizes at the start"
        caption += ", summed over the strata" * any(state.indices for state in states)
        if self.model.equilibrium_start:
            caption += ", from which the model is first brought to its equilibrium"
        header = "Symbol", "Description", "Initial size", "Unit", "Source"
        return self.out.table(header, rows, caption + ".", "<<><<", "tab:compartments")

    def _value(self, param: Quantity, typed: s.Node | None) -> Text:
        """Return a param's value, as a fraction such as 1/70 if it was typed so and has not been changed."""
        match typed:
            case s.Operation(("/",), _, (s.Number(top), s.Number(bottom))) if bottom:
                if self.values.text(param.name) == number(top / bottom, 6):
                    return Math("/".join(typeset_number(s.digits(side)) for side in (top, bottom)))
        listed = self._by_one_dim.get(param)
        if listed is not None and not is_date(self.model, param.name):
            return _with_numbers(f"{number(listed.min())} to {number(listed.max())}")
        return _with_numbers(self.values.text(param.name))

    def parameters(self) -> str:
        """Return the table of params, with their values, units, distributions and sources."""
        lines = {line.target.name: line for line in self.typed.statements if isinstance(line, s.Definition)}
        rows = []
        for param in self.params:
            line = lines.get(param.name)
            prior = self.formula(line.prior) if line and line.prior else ""
            value = self._value(param, line.value if line else None)
            rows.append(
                (
                    self._symbol(param),
                    self._about(param),
                    value,
                    param.unit,
                    prior,
                    param.source,
                )
            )
        caption = "The parameters."
        if any(param.indices for param in self.params):
            caption += " One that differs between strata is given by its range."
        kinds = dict.fromkeys(param.prior.distribution for param in self.params if param.prior)
        forms = [f"{kind}({DISTRIBUTIONS[kind].usage})" for kind in kinds if kind != "uniform"]
        if forms:
            caption += f" Distributions are written as {''.join(series(forms))}."
        header = "Symbol", "Description", "Value", "Unit", "Distribution", "Source"
        return self.out.table(header, rows, caption, "<<><<<", "tab:parameters")

    def _varying(self, rank: int, most: int) -> dict[Quantity, Floats]:
        """Return the values of the params with this many dimensions that differ between their few strata."""
        varying = {}
        for param in self.params:
            shape = self.model.shape(param.name)
            value = self.values.get(param.name)
            if value is not None and len(shape) == rank and max(shape) <= most:
                numbers = np.broadcast_to(dense(value)[..., 0], shape)
                if np.ptp(numbers) > 0:
                    varying[param] = numbers
        return varying

    def _cells(self, param: Quantity, numbers: Floats) -> list[Text]:
        if is_date(self.model, param.name):
            return [self.values.spell(param.name, np.array([value])) for value in numbers]
        return list(map(number, numbers))

    def by_stratum(self) -> list[str]:
        """Return the values that the table of params gives only by their range."""
        ranged = self._by_one_dim
        tables = []
        for dim in dict.fromkeys(param.indices[0].dim for param in ranged):
            params = [param for param in ranged if param.indices[0].dim == dim]
            for some in (params[at : at + _MOST_COLUMNS] for at in range(0, len(params), _MOST_COLUMNS)):
                columns = (self._cells(param, ranged[param]) for param in some)
                rows = zip(self.model.dims[dim], *columns, strict=True)
                header = _sentence_case(dim), *map(self._symbol, some)
                tables.append(self.out.table(header, rows, f"The parameters that differ by {dim}."))
        for param, numbers in self._varying(2, _MOST_MATRIX_ROWS).items():
            down, across = self.model.dims_of(param.name)
            grid = [
                (label, *(number(value, 3) for value in row))
                for label, row in zip(self.model.dims[down], numbers, strict=True)
            ]
            caption = [
                "The values of ",
                self._symbol(param),
                f", with {down} in rows and {across} in columns." if down != across else ".",
            ]
            tables.append(self.out.table(("", *self.model.dims[across]), grid, caption))
        return tables

    def others(self) -> str:
        """Return the table of the lets and outputs that have a description, a unit or a source."""
        named = [q for q in self.model.of_kind("let", "output") if not hidden(q.name)]
        rows = [
            (self._symbol(q), self._about(q), q.unit, q.source)
            for q in named
            if q.description or q.unit or q.source
        ]
        return self.out.table(
            ("Symbol", "Description", "Unit", "Source"), rows, "The derived quantities.", "<<<<"
        )

    def _change(self, change: Change) -> list[str]:
        where = (
            []
            if change.guard is ONE
            else [" where ", Math(self.out.tex.condition(self._unparse(change.guard)))]
        )
        return [*self._expr(change.target), " becomes ", *self._expr(change.value), *where]

    def _event(self, event: Event) -> tuple[Text, Text]:
        """Return when an event happens and what it does, in words and formulas."""
        when: list[str] = ["At ", *self._expr(event.trigger)]
        if event.kind == "when":
            when = ["When ", Math(self.out.tex.condition(self._unparse(event.trigger)))]
        for word, expr in ((", every ", event.every), (", until ", event.until), (", after ", event.lag)):
            when += [word, *self._expr(expr)] if expr else []
        action = event.action
        if isinstance(action, Change):
            return when, self._change(action)
        source = [" from ", *self._expr(action.source)] if action.source else []
        target = [" to ", *self._expr(action.target)] if action.target else []
        return when, [
            *self._expr(action.rate),
            " move" if source and target else " leave" if source else " are added",
            *source,
            *target,
        ]

    def events(self) -> str:
        rows = map(self._event, self.typed.with_stays.events)
        return self.out.table(("Time", "Event"), rows, "The events.", "<<", "tab:events")

    def scenarios(self) -> str:
        rows: list[Sequence[Text]] = [
            (scenario.title or name, series(self._change(change) for change, _ in scenario.changes) or "None")
            for name, scenario in self.typed.with_stays.scenarios.items()
        ]
        return self.out.table(("Scenario", "Changes"), rows, "The scenarios.", "<<", "tab:scenarios")
