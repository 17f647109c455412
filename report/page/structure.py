"""The parts of a page that describe the model, and need no run."""

from __future__ import annotations

from functools import cached_property

from markupsafe import Markup

from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.ir.model import Quantity, hidden
from ...dsl.setting import Setting
from ...grammar.errors import listing
from ..diagram.arrows import FlowChart
from ..diagram.formats import svg
from ..diagram.layout import Layout
from ..latex.equations import EquationBlocks
from ..latex.tex_names import split_name
from ..plots.colours import matrix_sheet
from ..text.layout import moment
from . import markup
from .markup import paragraph, table, tag
from .mathematics import Html, mathml
from .values import Values, as_written

# The widest diagrams that still read well when they are shrunk to fit.
_PAGE = 1000
_PHONE = 420
_NOTES = "unit", "description", "source"


def _notes(quantity: Quantity) -> tuple[str, str, str]:
    return quantity.unit, quantity.description, quantity.source


def _diagram(chart: FlowChart) -> Markup:
    """Return the diagram from left to right if that fits a page, with an upright one for a phone."""
    layout = Layout(chart)
    level, upright = layout.drawing("LR"), layout.drawing("TB")
    if level.frame.width <= max(_PHONE, upright.frame.width):
        drawings = {"": level}
    else:
        drawings = {"": upright} if level.frame.width > _PAGE else {"wide": level, "narrow": upright}
    return markup.join(
        tag("div", Markup(svg(each)), kind=f"scroll diagram {kind}") for kind, each in drawings.items()
    )


class Structure:
    """Each method returns one part of the page."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.model = setting.model
        self.values = Values(setting)
        self.out = Html(self.model)

    @cached_property
    def _typed(self) -> TypedModel:
        return TypedModel(self.model)

    def summary(self) -> str:
        model = self.model
        clock = model.clock
        sizes = f"{len(model.of_kind('compartment')):,} compartments"
        if model.state_size > len(model.states):
            sizes += f" and {model.state_size:,} states"
        span = f"from {moment(clock, clock.start)} to {moment(clock, clock.end)} {clock.unit}".rstrip()
        steps = f", in steps of {clock.every:g}" if clock.discrete else ""
        return f"Model {model.name}: {sizes}, {span}{steps}."

    def flows(self) -> Markup:
        """Return the diagram, with tables of the flows' descriptions and of the events."""
        chart = FlowChart(self.setting, self._typed)
        described = {
            flow.span: (str(flow.span.line), flow.name, flow.description)
            for flow in self.model.flows
            if flow.description
        }
        events = dict.fromkeys(event.span for event in self.model.events)
        return markup.join(
            [
                tag("figure", _diagram(chart), tag("figcaption", chart.caption)),
                table(("line", "flow", "description"), described.values()),
                table(
                    ("line", "event"), [(str(span.line), tag("code", span.text.strip())) for span in events]
                ),
            ]
        )

    def _name(self, quantity: Quantity) -> tuple[Markup, Markup]:
        dims = self.model.dims_of(quantity.name)
        name = tag("code", quantity.name + f"[{', '.join(dims)}]" * bool(dims))
        letter, subscripts = split_name(quantity.name)
        is_word = letter.endswith("}") and not subscripts  # which is typeset just as it is written
        return Markup() if is_word and not quantity.symbol else mathml(self.out.tex.name(quantity.name)), name

    def compartments(self) -> Markup:
        """Return the tables of the compartments and of the dimensions."""
        rows = [
            (*self._name(compartment), self.values.total(compartment.name), *_notes(compartment))
            for compartment in self.model.of_kind("compartment")
        ]
        dims = [
            (tag("code", dim), f"{len(labels):,}", listing(labels, 20))
            for dim, labels in self.model.dims.items()
            if not hidden(dim)
        ]
        return markup.join(
            [
                table(("", "name", "at the start", *_NOTES), rows, [2]),
                table(("dimension", "size", "labels"), dims, [1]),
            ]
        )

    def _param_row(self, param: Quantity) -> tuple[str, ...]:
        distribution = tag("code", f"~ {as_written(param.prior)}") if param.prior else ""
        return *self._name(param), self.values.text(param.name), distribution, *_notes(param)

    def params(self) -> Markup:
        params = [param for param in self.model.of_kind("param") if not hidden(param.name)]
        if not params:
            return paragraph("The model has none.")
        blocks: list[str] = [
            table(("", "name", "value", "distribution", *_NOTES), map(self._param_row, params), [2])
        ]
        derived = EquationBlocks(self.out, self._typed).derived_params(self.setting)
        return markup.join([*blocks, *derived])

    def params_and_matrices(self) -> Markup:
        matrices = self.values.matrices()
        return markup.join([self.params(), markup.figure(matrix_sheet(matrices)) if matrices else ""])

    def equations(self) -> Markup:
        written = EquationBlocks(self.out, self._typed)
        rows = [
            (*self._name(quantity), *_notes(quantity))
            for quantity in self.model.of_kind("let", "output")
            if any(_notes(quantity)) and not hidden(quantity.name)
        ]
        blocks = [*written.system(), *written.outputs(), *written.observations()]
        return markup.join([*blocks, table(("", "name", *_NOTES), rows)])
