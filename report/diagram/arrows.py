"""Decides what the flow diagram says: its boxes, its arrows with their labels, and the key under it."""

from __future__ import annotations

import contextlib
import textwrap
from typing import NamedTuple

from ...analysis.numeric.infection import find_infection
from ...analysis.symbolic.budget import TooLarge
from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.evaluation.constants import Constants
from ...dsl.ir.arrays import stored
from ...dsl.ir.expr import ONE, Ref
from ...dsl.ir.model import Flow, shown_name
from ...dsl.setting import Setting
from ...dsl.unparsing import Unparser, apply, name
from ...grammar import syntax as s
from ...grammar.errors import EpigenError
from ..latex.tex import Printer
from ..latex.tex_lines import Breaker

_MOST_ARROWS = 150
_WIDEST = 34  # letters on one arrow
_SHARED_EXITS = 5  # an exit that this many compartments have at one rate goes in the key
TO = "→"

Phrase = tuple[s.Node | str, ...]  # formulas, and the words or signs between them


def as_latex(phrase: Phrase, tex: Printer) -> str:
    signs = {TO: r"\to", "+": "{} +"}
    words = (
        signs.get(part) or rf"\text{{{tex.text(part)}}}" if isinstance(part, str) else tex(part)
        for part in phrase
    )
    return " ".join(words)


def as_text(phrase: Phrase) -> str:
    signs = {TO: f" {TO} ", "+": "+ "}
    return "".join(
        signs.get(p, p) if isinstance(p, str) else s.text_of(p, tight=True) for p in phrase
    ).strip()


class Box(NamedTuple):
    name: str
    about: list[str]  # the lines of its description
    infected: bool


class Arrow(NamedTuple):
    source: str  # "" is outside the model
    target: str
    lines: list[Phrase]
    is_stay: bool


class KeyEntry(NamedTuple):
    """A flow that is explained under the diagram, as `lead`, then `rate`, then `tail`."""

    lead: Phrase
    rate: s.Node
    tail: Phrase = ()


def _infected(setting: Setting) -> set[str]:
    with contextlib.suppress(EpigenError):
        model = setting.lowered(steady=True)
        values = Constants(model).evaluate(setting.overrides).values
        sizes = {state: float(stored(values[state]).sum()) for state in model.offsets}
        return set(map(shown_name, find_infection(model, sizes).infected))
    return set()


def _name(end: Ref | None) -> str:
    return end.name if end else ""


class FlowChart:
    """A model's `boxes` and `arrows`. What would crowd them goes in the `key`."""

    def __init__(self, setting: Setting, typed: TypedModel) -> None:
        self.model = model = typed.with_stays
        self._bare = Unparser(model, typeset=True, bare=True)
        self._tex = Breaker(model)
        infected = _infected(setting)
        self.boxes = [
            Box(q.name, textwrap.wrap(q.description, 15, max_lines=3, placeholder="…"), q.name in infected)
            for q in model.of_kind("compartment")
        ]
        self.arrows: list[Arrow] = []
        self.key: list[KeyEntry] = []
        self._summed: dict[tuple[str, str], list[Phrase]] = {}  # plain flows between two boxes share an arrow
        alike: dict[object, list[Flow]] = {}
        for place, flow in enumerate(typed.paired(stays=True)):
            ends = flow.source and flow.source.subs, flow.target and flow.target.subs
            can_share = flow.per_person and _name(flow.target) in ("", _name(flow.source))
            alike.setdefault((flow.per_person, ends) if can_share else place, []).append(flow)
        for flows in alike.values():
            if _name(flows[0].source) == _name(flows[0].target) or len(flows) >= _SHARED_EXITS:
                self.key.append(self._entry(flows))
            else:
                for flow in flows:
                    self._draw(flow)
        if len(self.arrows) > _MOST_ARROWS:
            raise TooLarge(
                f"it would have {len(self.arrows):,} arrows, and more than {_MOST_ARROWS} cannot be read"
            )

    @property
    def caption(self) -> str:
        """Sentences that say how to read the diagram."""
        sentences = {
            "Each arrow gives the number who move per unit of time.": True,
            "A dashed arrow is taken at the end of a stay.": any(arrow.is_stay for arrow in self.arrows),
            "A name without subscripts stands for each stratum.": any(q.indices for q in self.model.states),
            "The infected compartments are orange.": any(box.infected for box in self.boxes),
        }
        return " ".join(sentence for sentence, applies in sentences.items() if applies)

    def _ends(self, flow: Flow, stand_in: str = "") -> Phrase:
        """Return `source → target` with their strata, and with `stand_in` in place of each name if given."""
        unparse = Unparser(self.model, typeset=True)
        source, target = ([unparse(end)] if end else [] for end in (flow.source, flow.target))
        ends = (*source, TO, *target)
        return tuple(
            end._replace(name=stand_in) if stand_in and isinstance(end, s.Name) else end for end in ends
        )

    def _stay(self, flow: Flow) -> tuple[s.Node, Phrase]:
        """Return the length of a flow's stay, and the words for the share who take it."""
        assert flow.stay
        duration, share, stages, _ = flow.stay
        length = apply("erlang", self._bare(stages), self._bare(duration)) if stages else self._bare(duration)
        return length, () if share is ONE else (" with ", self._bare(share))

    def _entry(self, flows: list[Flow]) -> KeyEntry:
        """Return the key's entry for exits, or for moves between strata, that have one rate."""
        flow = flows[0]
        sources = [part for each in flows for part in (", ", name(_name(each.source)))][1:]
        if flow.stay:
            return KeyEntry((*self._ends(flow), ": after "), *self._stay(flow))
        rate = self._bare(flow.per_person or flow.rate)
        unit = (" per person",) if flow.per_person else ()
        if not flow.target:
            return KeyEntry((*sources, " leave at "), rate, unit)
        if len(flows) == 1:
            return KeyEntry((*self._ends(flow), ": "), rate, unit)
        return KeyEntry((*self._ends(flow, "X"), ": "), rate, (*unit, ", for ", name("X"), " in ", *sources))

    def _label(self, flow: Flow) -> Phrase:
        """Return what is written on an arrow. A long rate goes in the key, under a number."""
        rate, tail = self._stay(flow) if flow.stay else (self._bare(flow.rate), ())
        lead = ("after ",) if flow.stay else ()
        if sum(self._tex.width(part) for part in (rate, *tail) if not isinstance(part, str)) <= _WIDEST:
            return *lead, rate, *tail
        mark = f"({1 + sum(isinstance(entry.lead[0], str) for entry in self.key)})"
        self.key.append(KeyEntry((f"{mark} ", *lead), rate, tail))
        return (mark,)

    def _draw(self, flow: Flow) -> None:
        ends = _name(flow.source), _name(flow.target)
        places = [self._bare(end) for end in (flow.source, flow.target) if end]
        strata = [(*self._ends(flow), ":")] if any(s.children(place) for place in places) else []
        lines = [*strata, self._label(flow)]
        if not strata and not flow.stay:
            if ends in self._summed:
                self._summed[ends].append(("+", *lines[0]))
                return
            self._summed[ends] = lines
        self.arrows.append(Arrow(*ends, lines, bool(flow.stay)))
