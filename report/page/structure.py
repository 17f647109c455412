"""The parts of a page that describe the model, and need no run."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from markupsafe import Markup

from ...analysis.numeric.infection import find_infection
from ...analysis.symbolic.equations import system
from ...analysis.symbolic.symbols import Symbolic
from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import stored
from ...dsl.ir.dependencies import names_in, sources
from ...dsl.ir.model import Flow, Quantity, hidden
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, listing
from ..latex.derivations import Equation, system_blocks
from ..latex.tex_names import split_name
from ..plots.colours import matrix_sheet
from ..text.layout import moment
from . import markup
from .arrows import Arrows
from .diagram import diagram
from .markup import paragraph, table, tag
from .mathematics import Html
from .values import Values, as_written


class Structure:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.model = setting.model
        self.values = Values(setting)
        self.out = Html()
        self.convert = Symbolic(self.model, indexed=True, inline=lambda _: False)

    def _infected(self) -> list[str]:
        with contextlib.suppress(EpigenError):
            model = self.setting.lowered(steady=True)
            values = Constants(model).evaluate(self.setting.overrides).values
            inferred = find_infection(
                model, {name: float(stored(values[name]).sum()) for name in model.offsets}
            )
            return [name.removesuffix("#stages") for name in inferred.infected]
        return []

    def summary(self) -> str:
        model = self.model
        clock = model.clock
        sizes = f"{len(model.of_kind('compartment')):,} compartments"
        if model.state_size > len(model.states):
            sizes += f" and {model.state_size:,} states"
        span = f"from {moment(clock, clock.start)} to {moment(clock, clock.end)} {clock.unit}".rstrip()
        steps = f", in steps of {clock.every:g}" if clock.discrete else ""
        return f"Model {model.name}: {sizes}, {span}{steps}."

    def _not_drawn(self, flows: Sequence[Flow]) -> tuple[str, ...]:
        first = flows[0]
        if first.stay:
            return str(first.span.line), tag("code", first.span.text.strip()), ""
        sources = ", ".join(flow.source.name for flow in flows if flow.source)
        target = first.target.name if first.target else "out"
        place = self.out.inline
        if first.source and first.target and first.source.name == target:
            ends = place(self.convert(first.source)) + " → " + place(self.convert(first.target))
            ends += f", and so for each of {sources}" * (len(flows) > 1)
        else:
            ends = Markup.escape(f"{sources or 'outside'} → {target}")
        rate = place(self.convert.briefly(first.per_person or first.rate), 50)
        return str(first.span.line), ends, rate + " per person" * bool(first.per_person)

    def flows(self) -> Markup:
        arrows = Arrows(self.model)
        infected = self._infected()
        key = "An arrow gives the number who move per unit of time."
        if any(arrow.waits for arrow in arrows.drawn):
            key += " A dashed one is taken after a stay, by the share given."
        if self.model.dims:
            key += " A name without subscripts is that of each stratum."
        if infected:
            key += " Orange marks the infected compartments of R0."
        described = {
            flow.span: (str(flow.span.line), flow.name, flow.description)
            for flow in self.model.flows
            if flow.description
        }
        events = dict.fromkeys(event.span for event in self.model.events)
        crowded = map(self._not_drawn, arrows.listed)
        return markup.join(
            [
                tag("figure", diagram(arrows, infected), tag("figcaption", key)),
                table(("line", "flows not written on the diagram", "rate"), crowded),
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
        return Markup() if is_word else self.out.symbol(quantity.name), name

    def compartments(self) -> Markup:
        rows = [
            (*self._name(compartment), self.values.total(compartment.name), compartment.description)
            for compartment in self.model.of_kind("compartment")
        ]
        dims = [
            (tag("code", dim), f"{len(labels):,}", listing(labels, 20))
            for dim, labels in self.model.dims.items()
            if not hidden(dim)
        ]
        return markup.join(
            [
                table(("", "name", "at the start", "description"), rows, [2]),
                table(("dimension", "size", "labels"), dims, [1]),
            ]
        )

    def _param_row(self, param: Quantity) -> tuple[str, ...]:
        distribution = tag("code", f"~ {as_written(param.prior)}") if param.prior else ""
        return *self._name(param), self.values.text(param.name), distribution, param.description

    def params(self) -> Markup:
        params = [param for param in self.model.of_kind("param") if not hidden(param.name)]
        if not params:
            return paragraph("The model has none.")
        blocks: list[str] = [
            table(("", "name", "value", "distribution", "description"), map(self._param_row, params), [2])
        ]
        given = {override.name.partition("#")[0] for override in self.setting.overrides}
        derived = [
            Equation(self.out.tex(self.convert(param.ref)), self.convert.briefly(param.expr))
            for param in params
            if param.expr.names and param.name not in given and not any(map(hidden, param.expr.names))
        ]
        if derived:
            blocks += [paragraph("Some follow from others:"), self.out.equations(derived)]
        return markup.join(blocks)

    def params_and_matrices(self) -> Markup:
        matrices = self.values.matrices()
        return markup.join([self.params(), markup.figure(matrix_sheet(matrices)) if matrices else ""])

    def _behind_outputs(self) -> list[Quantity]:
        """The outputs, then the lets and named flows that they read."""
        outputs = [output for output in self.model.of_kind("output") if not hidden(output.name)]
        wanted = sources(self.model, names_in(output.expr for output in outputs))
        return outputs + [
            let
            for let in self.model.of_kind("let", "flow")
            if let.name in wanted and not any(map(hidden, {let.name, *let.expr.names}))
        ]

    def equations(self) -> Markup:
        derived = system(self.setting)
        blocks = system_blocks(self.out, derived)
        shown = [name for name, _ in derived.lets]
        outputs = [
            Equation(self.out.tex(self.convert(quantity.ref)), self.convert.briefly(quantity.expr))
            for quantity in self._behind_outputs()
            if self.convert(quantity.ref) not in shown
        ]
        if outputs:
            blocks += [paragraph("The outputs are"), self.out.equations(outputs)]
        observed = dict.fromkeys(observation.span.text.strip() for observation in self.model.observations)
        rows = [
            (*self._name(quantity), quantity.description)
            for quantity in self.model.of_kind("let", "output")
            if quantity.description and not hidden(quantity.name)
        ]
        return markup.join(
            [
                *blocks,
                table(("observation",), [(tag("code", line),) for line in observed]),
                table(("", "name", "description"), rows),
            ]
        )
