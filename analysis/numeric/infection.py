"""Infers which compartments are infected, and which flows are new infections."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...dsl.ir.dependencies import definitions, reachable, varying
from ...dsl.ir.expr import ZERO
from ...dsl.ir.model import Flow, Model
from ...grammar.errors import ModelError
from .rate_structure import Dependences, WhenEmpty

Edges = dict[str, set[str]]


class Infection(NamedTuple):
    """The parts that a model's compartments and flows play in its infection."""

    infected: tuple[str, ...]
    absent: tuple[str, ...]  # all that only infection leads to: the infected, the recovered, the dead
    infections: tuple[Flow, ...]  # F
    shedding: tuple[Flow, ...]  # arrivals into infected compartments that count as V
    imports: tuple[Flow, ...]  # flows that go on with nobody infected, and are left out
    homes: Mapping[str, str]  # the susceptible compartment that each absent one's people came from
    consumers: tuple[str, ...] = ()  # species that live on another, with or without infection

    def renewed(self, flows: Mapping[Flow, Flow]) -> Infection:
        """Return the same parts for a model whose flows have been rewritten."""
        return self._replace(
            infections=tuple(flows[flow] for flow in self.infections),
            shedding=tuple(flows[flow] for flow in self.shedding),
            imports=tuple(flows[flow] for flow in self.imports),
        )


def source_of(flow: Flow) -> str:
    """Return the name of the compartment that a flow takes from, or "" for an arrival."""
    return flow.source.name if flow.source else ""


def target_of(flow: Flow) -> str:
    """Return the name of the compartment that a flow adds to, or "" for a departure."""
    return flow.target.name if flow.target else ""


def _edges(pairs: Iterable[tuple[str, str]]) -> Edges:
    edges: Edges = {}
    for start, end in pairs:
        edges.setdefault(start, set()).add(end)
    return edges


def _reach(edges: Edges, roots: Iterable[str], barred: Collection[str] = ()) -> set[str]:
    """Return all that the roots lead to along the edges, without passing through the `barred`."""
    return reachable(roots, lambda name: edges.get(name, set()) - set(barred))


class _Graph:
    """Who moves where (`moves`), and who makes whom more numerous (`causes`)."""

    def __init__(self, model: Model, ignored: Collection[Flow]) -> None:
        self.model = model
        self.names = [q.name for q in model.of_kind("compartment")]
        compartments = set(self.names)
        active = [flow for flow in model.flows if flow not in ignored]
        self.departures = [flow for flow in active if not flow.target]
        self.flows = [f for f in active if target_of(f) in compartments and source_of(f) != target_of(f)]
        self.dependences = Dependences(model)
        self.moves = _edges((source_of(flow), target_of(flow)) for flow in self.flows if flow.source)
        self.causes = _edges(
            (cause, target_of(flow))
            for flow in self.flows
            if not self.is_birth(flow)
            for cause in self._causes(flow)
        )

    def _causes(self, flow: Flow) -> Iterable[str]:
        """Return the compartments whose growth makes a flow's target grow.

        The susceptible do not cause infection. The latent do cause illness, even if reinfection hastens it
        too.
        """
        stimuli = self.stimuli(flow)
        if self.is_contact(flow) and WhenEmpty(self.model, stimuli).value(flow.rate) is ZERO:
            return stimuli
        return {*stimuli, source_of(flow)}

    def degree(self, flow: Flow) -> int:
        """Return how many compartments the flow's rate multiplies together."""
        return self.dependences.of(flow.rate).degree

    def stimuli(self, flow: Flow) -> frozenset[str]:
        """Return the compartments that raise a flow, other than its source."""
        return self.dependences.of(flow.rate).raising - {source_of(flow)}

    def is_contact(self, flow: Flow) -> bool:
        """Tell whether the flow needs its source to meet another compartment."""
        return bool(flow.source and self.stimuli(flow) and self.degree(flow) > 1)

    def is_birth(self, flow: Flow) -> bool:
        """Tell whether the flow is an arrival in proportion to a total that holds its own target."""
        return not flow.source and target_of(flow) in self.stimuli(flow) and self.degree(flow) < 2

    def carriers(self, flow: Flow) -> set[str]:
        """Return the stimuli of a flow that its own target leads to, which make it a transmission."""
        return _reach(self.causes, [target_of(flow)], [source_of(flow)]) & self.stimuli(flow)

    def _coefficients(self, flow: Flow) -> set[str]:
        """Return the constants that a flow's rate reads."""
        changing = varying(self.model)
        lets = definitions(self.model, flow.rate.names, lambda name: name not in changing)
        names = flow.rate.names.union(*(self.model.quantities[name].expr.names for name in lets))
        return set(names) - changing

    def is_feeding(self, flow: Flow) -> bool:
        """Tell whether the same encounters also take from the source and give to nobody.

        A host that is infected becomes a case. Prey that is eaten becomes a predator only in part.
        """
        losses = [
            loss for loss in self.departures if source_of(loss) == source_of(flow) and self.is_contact(loss)
        ]
        if not losses or not self.carriers(flow):
            return False
        unstimulated = WhenEmpty(self.model, self.stimuli(flow))
        coefficients = self._coefficients(flow)
        return any(
            unstimulated.value(loss.rate) is ZERO
            and (coefficients & self._coefficients(loss) or not self._coefficients(loss))
            for loss in losses
        )

    def transmissions(self) -> list[Flow]:
        """Return the flows that pass the infection on.

        These are contacts; failing those, transfers in proportion to the infected alone; failing those,
        arrivals.
        """
        kinds: list[Callable[[Flow], bool]] = [
            lambda flow: self.is_contact(flow) and not self.is_feeding(flow),
            self.is_contact,
            lambda flow: bool(flow.source) and source_of(flow) not in self.dependences.of(flow.rate).raising,
            lambda flow: not flow.source and not self.is_birth(flow),
            lambda flow: not flow.source,
        ]
        for kind in kinds:
            flows = [flow for flow in self.flows if kind(flow) and self.carriers(flow)]
            if flows:
                return flows
        return []

    def susceptible(self, transmissions: list[Flow], starts: Mapping[str, float]) -> list[str]:
        """Return the sources of transmission that hold people without it, unlike the recovered."""
        sources = [name for name in self.names if name in map(source_of, transmissions)]
        after_infection = _reach(self.moves, map(target_of, transmissions))
        roots = [name for name in sources if name not in after_infection]
        undecided = set(sources) - _reach(self.moves, roots)
        for name in sorted(undecided, key=lambda name: (-starts.get(name, 0), self.names.index(name))):
            ill = {
                end
                for flow in transmissions
                if source_of(flow) in roots
                for end in (target_of(flow), *self.carriers(flow))
            }
            if name not in _reach(self.moves, roots) or (starts.get(name, 0) > 0 and name not in ill):
                roots.append(name)
        return [name for name in self.names if name in roots]

    def _consumers(self, absent: set[str], core: set[str], roots: list[str]) -> set[str]:
        """Return the compartments that multiply by feeding on the uninfected, as predators do."""
        consumers = set()
        for flow in self.flows:
            target = target_of(flow)
            if target not in absent - core or source_of(flow) in absent or self.degree(flow) < 2:
                continue
            if flow.source and not self.is_feeding(flow):
                continue
            species = _reach(self.causes, [target], core | set(roots))
            if WhenEmpty(self.model, absent - species).value(flow.rate) is not ZERO and self.carriers(flow):
                consumers.add(target)
        return consumers

    def absent(
        self, core: set[str], roots: list[str], pulses: Sequence[Flow], empty_too: Collection[str]
    ) -> tuple[set[str], set[str]]:
        """Return the compartments that are empty without infection, and the consumers."""

        def following(name: str) -> set[str]:
            return (self.moves.get(name, set()) | self.causes.get(name, set())) - set(roots)

        absent = reachable(core, following).union(empty_too)
        consumers: set[str] = set()
        while True:
            empty = WhenEmpty(self.model, absent)
            filled = {
                target_of(flow)
                for flow in (*self.flows, *pulses)
                if source_of(flow) not in absent and empty.value(flow.rate) is not ZERO
            }
            filled &= absent - core
            if not filled:
                filled = self._consumers(absent, core, roots)
                consumers |= filled
            if not filled:
                return absent, consumers
            absent -= filled


def _transmissions(model: Model, graph: _Graph, named: list[Flow]) -> list[Flow]:
    """Return the flows that pass the infection on, as the model declares them or as inferred."""
    if named:
        return named
    if model.infected:
        entering = [
            flow
            for flow in graph.flows
            if target_of(flow) in model.infected and source_of(flow) not in model.infected
        ]
        return [flow for flow in entering if flow.source] or entering
    transmissions = graph.transmissions()
    if not transmissions:
        raise ModelError(
            "no flow of this model is driven by the people that it leads to, so it has no R0",
            model.states[0].span,
            "if it has an infection, name the infected with a line such as: infected E, I",
            code="threshold",
        )
    return transmissions


def _core(graph: _Graph, transmissions: list[Flow], roots: list[str]) -> set[str]:
    """Return where the susceptible go when infected, and all on the way from there to a carrier."""
    primary = [flow for flow in transmissions if not flow.source or source_of(flow) in roots]
    carriers = {name for flow in primary for name in graph.carriers(flow)} - set(roots)
    onward = _reach(graph.causes, map(target_of, primary), roots)
    on_the_way = {name for name in onward if carriers & _reach(graph.causes, [name], roots)}
    return on_the_way.union(map(target_of, primary))


def find_infection(
    model: Model,
    starts: Mapping[str, float] | None = None,
    ignored: Collection[Flow] = (),
    pulses: Sequence[Flow] = (),
    empty_too: Collection[str] = (),
) -> Infection:
    """Work out which compartments of a model in steady form are infected, and by which flows.

    `starts`, each compartment's starting total, only breaks ties. The `ignored` flows count as not there, and
    `empty_too` names empty compartments that they lead to. `pulses` are the moves that events make.
    """
    graph = _Graph(model, ignored)
    named = [flow for flow in graph.flows if flow.name in model.infections]
    transmissions = _transmissions(model, graph, named)
    roots = [name for name in graph.susceptible(transmissions, starts or {}) if name not in model.infected]
    core = set(model.infected) or _core(graph, transmissions, roots)
    absent, consumers = graph.absent(core, roots, pulses, empty_too)

    empty = WhenEmpty(model, absent)
    leads_from = _edges(
        (target_of(flow), cause)
        for flow in graph.flows
        if target_of(flow) in absent
        for cause in empty.first_order(flow.rate)
    )
    infectious = {
        name
        for flow in transmissions
        if source_of(flow) not in absent or named
        for name in empty.first_order(flow.rate)
    }
    infected = set(model.infected) or _reach(leads_from, infectious) or core
    into = [flow for flow in graph.flows if target_of(flow) in infected and source_of(flow) not in infected]
    arrivals = [flow for flow in into if not flow.source and empty.first_order(flow.rate)]
    infections = named or [flow for flow in into if flow.source] or arrivals
    imports = [
        flow
        for flow in into
        if source_of(flow) not in absent
        and not empty.first_order(flow.rate)
        and empty.value(flow.rate) is not ZERO
    ]
    homes = {
        name: root for root in reversed(roots) for name in _reach(graph.moves, [root], set(roots)) & absent
    }
    consumers.update(
        target_of(flow)
        for flow in graph.flows
        if target_of(flow) not in absent and graph.is_contact(flow) and graph.is_feeding(flow)
    )
    return Infection(
        infected=tuple(name for name in graph.names if name in infected),
        absent=tuple(name for name in graph.names if name in absent),
        infections=tuple(infections),
        shedding=tuple(flow for flow in arrivals if flow not in infections),
        imports=tuple(imports),
        homes=homes,
        consumers=tuple(name for name in graph.names if name in consumers),
    )
