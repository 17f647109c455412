"""Lays out an SBML model as a .epi file."""

from __future__ import annotations

import datetime
import sys
from collections.abc import Iterator
from pathlib import Path

from ...dsl.ir.algebra import div, num, replacing
from ...dsl.ir.expr import ONE, ZERO, Expr, ref
from ...dsl.loading import examine
from ...grammar.errors import Diagnostic, ModelError
from ...grammar.tokens import RESERVED
from ..common.names import identifier
from . import flows, restoring
from .delays import Delays
from .document import Document, notes
from .events import QUEUE, Events, Line
from .initial_conditions import make_starts_constant
from .network import Network, Variable
from .source import Row, Splitter, aligned, comment, quoted, text
from .warnings import warn_of_undefined_conditions

_RECURSION = 10_000  # a piecewise is a chain as deep as it has pieces


class _Import:
    """Translates one SBML document. `sections` then gives the lines of the .epi file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.clock = restoring.clock(document)
        self.network = network = Network(document, self.clock.start)
        self.variables = network.variables
        events = Events(network, restoring.restore_integrals(network))
        document.stop_if_refused()
        self.blocks = events.blocks()
        self.queue = events.queue
        self._translate_delays()
        self._require_values()
        copies = make_starts_constant(network, {line.target for line in self._lines()})
        self._rewrite(copies)
        self.changed = {line.target for line in self._lines()}
        self.moving = network.moving(self.changed)
        self.used = self._used()
        self._lets = set(document.annotation.get("lets", "").split())

    def _lines(self) -> Iterator[Line]:
        return (line for _, lines in self.blocks for line in lines)

    def _translate_delays(self) -> None:
        delays = Delays(self.network, {line.target for line in self._lines()})
        for v in list(self.variables.values()):
            element = v.element or self.document.model
            v.start = v.start and delays.at_start(v.start)
            v.rule = v.rule and delays.during_run(v.rule, element)
            v.rate = v.rate and delays.during_run(v.rate, element)
            v.changes = {name: delays.during_run(count, element) for name, count in v.changes.items()}
        events = self.document.model.getListOfEvents()
        for _, lines in self.blocks:
            lines[:] = [line.rewritten(lambda expr: delays.during_run(expr, events)) for line in lines]
        self.document.stop_if_refused()

    def _used(self) -> set[str]:
        """Return every name that a formula or an event reads."""
        exprs = [x for v in self.variables.values() for x in (v.start, v.rule, v.rate, *v.changes.values())]
        exprs += [x for line in self._lines() for x in (line.trigger, line.value, line.lag)]
        exprs += [variable.size for variable in self.variables.values()]
        return {name for expr in exprs if expr for name in expr.names}

    def _require_values(self) -> None:
        """Refuse each variable that is needed but has no value."""
        needed = self._used() | {line.target for line in self._lines()}
        for name, variable in self.variables.items():
            if not (variable.start or variable.rule) and (name in needed or variable.is_state):
                self.document.refuse(
                    variable.element, f"{variable.kind} '{name}' has no value", "give it one"
                )
        self.document.stop_if_refused()

    def _rewrite(self, copies: dict[str, str]) -> None:
        """Make formulas read the `copies` that events change, and split those that are too large to parse."""
        split = Splitter(lambda part: self.network.new("part", Variable("part", rule=part)))
        copied = replacing(lambda use: ref(copies.get(use.name, use.name)))

        def during(expr: Expr) -> Expr:
            return split(copied(expr))

        for v in list(self.variables.values()):
            v.start = v.start and split(v.start)
            v.rule = v.rule and during(v.rule)
            v.rate = v.rate and during(v.rate)
            v.size = copied(v.size)
            v.changes = {name: during(count) for name, count in v.changes.items()}
        for _, lines in self.blocks:
            lines[:] = [
                line.rewritten(during)._replace(target=copies.get(line.target, line.target)) for line in lines
            ]

    def _header(self) -> list[str]:
        """Return the opening comments, and the `model` and `time` lines."""
        model = self.document.model
        network = self.network
        remarks = [f"Imported from {Path(self.document.file).name}.", *notes(model)]
        if network.unit_sized:
            remarks.append(
                f"SBML compartments of size 1, left out of formulas: {', '.join(network.unit_sized)}."
            )
        renamed = [f"{sid} is now {name}" for sid, name in network.name.items() if sid != name]
        if renamed:
            remarks.append(f"Ids that are taken here: {', '.join(renamed)}.")
        blank = [name for name, v in self.variables.items() if not (v.start or v.rule)]
        if blank:
            remarks.append(f"Parameters with no value and no use: {', '.join(blank)}.")
        name = model.getId() or identifier(Path(self.document.file).stem)
        title = f"model {name}{'_' * (name in RESERVED)} {quoted(model.getName())}".rstrip()
        return [*(line for remark in remarks for line in comment(remark)), "", title, self._time()]

    def _time(self) -> str:
        start, end, every = (text(num(value)) for value in self.clock[:3])
        origin = self.clock.origin
        if origin:
            start = str(origin)
            if self.clock.end.is_integer() and 0 < self.clock.end <= (datetime.date.max - origin).days:
                end = str(origin + datetime.timedelta(self.clock.end))
        if self.clock.unit and not origin:
            end += f" {self.clock.unit}"
        spacing = f" every {every}" * (every != "1")
        return f"time {start} to {end}{spacing}" + "  # SBML gives no span" * (not self.document.annotation)

    def _keyword(self, name: str, variable: Variable) -> str:
        """Return the kind of statement that declares a variable, or "" if it is left out."""
        if variable.is_state:
            return "compartments"
        if variable.kind == "reaction":
            return "flow"
        if variable.rule is None:
            return (
                "param" if name in self.used or name in self.changed else "unused" if variable.start else ""
            )
        if variable.kind == "part":
            return "let" if name in self.used else ""
        if self.document.annotation:
            return "let" if name in self._lets else "output"
        return (
            "output" if variable.kind == "species" or self.moving & self.network.reads(ref(name)) else "let"
        )

    def _flows(self, states: dict[str, Variable]) -> list[Row]:
        """Return a line for each reaction, each rate rule and each species that never changes."""
        rows = []
        touched = set(self.changed)
        for name, variable in self.variables.items():
            if variable.kind == "reaction" and variable.rule:
                rows += flows.reaction(name, variable.rule, variable.changes, variable.description)
                touched |= {species for species, count in variable.changes.items() if count is not ZERO}
        for name, state in states.items():
            if state.rate:
                rows.append(Row(f"d{name}/dt", f"= {text(state.rate)}"))
            elif name not in touched:
                rows.append(Row(f"-> {name}", ": 0", "stays constant"))
        return rows

    def _extra_outputs(self) -> Iterator[Row]:
        """Yield outputs for concentrations, and for params that only events touch."""
        new = self.network.names.new
        for name, v in self.variables.items():
            if v.size is not ONE:
                yield Row(f"output {new(name + '_concentration')}", f"= {text(div(ref(name), v.size))}")
            elif name in self.changed and name not in self.used and not v.is_state:
                yield Row(f"output {new(name + '_value')}", f"= {name}", v.description)

    def sections(self) -> Iterator[list[str]]:
        """Yield the lines of each part of the .epi file, in order."""
        groups: dict[str, dict[str, Variable]] = {}
        for name, variable in self.variables.items():
            groups.setdefault(self._keyword(name, variable), {})[name] = variable

        def defined(group: str, keyword: str = "") -> list[str]:
            return aligned(
                Row(
                    f"{keyword or group} {name}" + f"[{v.dimension}]" * bool(v.dimension),
                    f"= {text(v.rule or v.start or ZERO)}",
                    v.description,
                )
                for name, v in groups.get(group, {}).items()
            )

        states = groups.get("compartments", {})
        if not states:
            raise ModelError(f"{self.document.file} has nothing to simulate: no species, and no rate rule")
        yield self._header()
        yield [f"dim {self.queue} = {QUEUE}"] if self.queue else []
        yield aligned(Row(f"compartments {name}", "", state.description) for name, state in states.items())
        yield defined("param")
        yield defined("let")
        yield aligned(self._flows(states))
        for title, lines in self.blocks:
            yield comment(title) + aligned(line.row() for line in lines)
        starts = {name: state.start for name, state in states.items() if state.start is not ZERO}
        yield aligned(Row(f"init {name}", f"= {text(start or ZERO)}") for name, start in starts.items())
        yield defined("output") + aligned(self._extra_outputs())
        if "unused" in groups:
            yield comment("Parameters that nothing uses") + defined("unused", "let")


def translate(path: Path) -> str:
    """Return an SBML file as the text of a .epi model, or raise ModelError with every obstacle."""
    sys.setrecursionlimit(max(sys.getrecursionlimit(), _RECURSION))
    try:
        source = "\n\n".join("\n".join(lines) for lines in _Import(Document(path)).sections() if lines) + "\n"
    except RecursionError:
        raise ModelError(f"a formula in {path} is defined in terms of itself, or is too deep") from None
    model, findings = examine(source, f"<{path.name} as .epi>")
    if model is None:
        errors = [finding for finding in findings if finding.severity == "error"]
        raise ModelError([Diagnostic(f"{path} cannot be written as a .epi model"), *errors])
    warn_of_undefined_conditions(model)
    return source
