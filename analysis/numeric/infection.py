"""Infers which compartments are infected, and which flows are new infections."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.ir.algebra import terms
from ...dsl.ir.dependencies import definitions, reachable, varying
from ...dsl.ir.expr import ZERO, Expr
from ...dsl.ir.model import Flow, Model, hidden
from ...grammar.errors import ModelError
from .rate_structure import Dependences, WhenEmpty
from .states import Mask, written_name

Edges = dict[str, set[str]]


class Strain(NamedTuple):
    """One of several infections. Its `members` are compartments, each with the number of a stratum."""

    name: str
    members: frozenset[tuple[str, int]]

    def has(self, state: str) -> bool:
        """Tell whether a state has any of its members.

        The hidden chain of a delay may serve any infection.
        """
        name = written_name(state)
        return hidden(name) or any(name == member for member, _ in self.members)

    def marks(self, model: Model) -> Mask:
        """Mark its members in the state vector of a model, whatever stages that has."""
        marks = np.zeros(model.state_size, dtype=bool)
        for state, part in model.offsets.items():
            name = written_name(state)
            stages = model.shape(state)[-1] if name != state else 1
            strata = [stratum for member, stratum in self.members if member == name]
            marks[part].reshape(-1, stages)[slice(None) if hidden(name) else strata] = True
        return marks


class Infection(NamedTuple):
    """The parts that a model's compartments and flows play in its infection."""

    infected: tuple[str, ...]
    absent: tuple[str, ...]  # all that only infection leads to: the infected, the recovered, the dead
    infections: tuple[Flow, ...]  # F
    shedding: tuple[Flow, ...]  # arrivals into infected compartments that count as V
    imports: tuple[Flow, ...]  # flows that go on with nobody infected, and are left out
    homes: Mapping[str, str]  # the susceptible compartment that each absent one's people came from
    consumers: tuple[str, ...] = ()  # species that live on another, with or without infection
    passed_over: tuple[str, ...] = ()  # hosts that multiply by contact, and so could be read as the infection
    temporary: tuple[Flow, ...] = ()  # flows among the uninfected that stop before the run ends
    strain: Strain | None = None  # if set, only this one of several infections counts

    def of_strain(self, strain: Strain) -> Infection:
        """Return the parts in one of several infections, while the others stay absent."""
        return self._replace(
            infected=tuple(filter(strain.has, self.infected)),
            infections=tuple(flow for flow in self.infections if strain.has(target_of(flow))),
            shedding=tuple(flow for flow in self.shedding if strain.has(target_of(flow))),
            strain=strain,
        )

    def renewed(self, flows: Mapping[Flow, Flow]) -> Infection:
        """Return the same parts for a model whose flows have been rewritten."""
        return self._replace(
            infections=tuple(flows[flow] for flow in self.infections),
            shedding=tuple(flows[flow] for flow in self.shedding),
            imports=tuple(flows[flow] for flow in self.imports),
            temporary=tuple(flows[flow] for flow in self.temporary),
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
        meets_them = self.is_contact(flow) and source_of(flow) in self.dependences.of(flow.rate).raising
        if meets_them and WhenEmpty(self.model, stimuli).value(flow.rate) is ZERO:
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

    def _coefficients(self, rate: Expr) -> set[str]:
        """Return the constants that a rate reads."""
        changing = varying(self.model)
        lets = definitions(self.model, rate.names, lambda name: name not in changing)
        names = rate.names.union(*(self.model.quantities[name].expr.names for name in lets))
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
        coefficients = self._coefficients(flow.rate)
        parts = [part for loss in losses for part in terms(loss.per_person or loss.rate)]
        return any(
            unstimulated.value(part) is ZERO
            and (coefficients & self._coefficients(part) or not self._coefficients(part))
            for part in parts
        )

    def is_predation(self, flow: Flow) -> bool:
        """Tell whether the flow's target multiplies by meeting a compartment that its people never enter."""
        met = {*self.stimuli(flow), source_of(flow)} - _reach(self.moves, [target_of(flow)]) - {""}
        return bool(met) and self.degree(flow) > 1 and target_of(flow) in self.stimuli(flow)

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
        # Those whom a root feeds without infection, as a waning vaccine does, and who outnumber it.
        plain = _edges((source_of(f), target_of(f)) for f in self.flows if f not in transmissions)
        most = max((starts.get(name, 0) for name in roots), default=0)
        roots += [name for name in _reach(plain, roots) if name in sources and starts.get(name, 0) > most]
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


def _living_on_the_others(
    graph: _Graph, transmissions: list[Flow], starts: Mapping[str, float]
) -> list[Flow]:
    """Return the transmissions whose hosts are themselves kept up by the other transmissions.

    A predator that multiplies by eating has the form of an infection of its prey. If the predator has a
    disease, that is the infection. It never arises by itself, and it cannot invade until its hosts have.
    """
    roots = graph.susceptible(transmissions, starts)
    primary = [flow for flow in transmissions if source_of(flow) in roots]
    spreading = {name for flow in primary for name in graph.carriers(flow)}
    nested = []
    for flow in transmissions:
        host = source_of(flow)
        if host in spreading and host not in roots and starts.get(host, 1):
            core = _core(graph, [flow], [host, *roots])
            empty = WhenEmpty(graph.model, core)
            inflows = [f for f in graph.flows if target_of(f) in core and source_of(f) not in core]
            if all(empty.value(f.rate) is ZERO and source_of(f) not in roots for f in inflows):
                nested.append(flow)
    return nested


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
    passed_over: set[str] = set()
    while not (named or model.infected) and (
        nested := _living_on_the_others(graph, transmissions, starts or {})
    ):
        passed_over.update(map(source_of, nested))
        onward = _reach(graph.causes, map(target_of, nested), passed_over)
        transmissions = [flow for flow in transmissions if target_of(flow) in onward]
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
    peopled_first = sorted(roots, key=lambda root: not (starts or {}).get(root, 1))
    homes = {
        name: root
        for root in reversed(peopled_first)
        for name in _reach(graph.moves, [root], set(roots)) & absent
    }
    consumers.update(
        target_of(flow)
        for flow in graph.flows
        if target_of(flow) not in absent and graph.is_contact(flow) and graph.is_feeding(flow)
    )
    passed_over.update(target_of(f) for f in graph.flows if target_of(f) in roots and graph.is_predation(f))
    return Infection(
        infected=tuple(name for name in graph.names if name in infected),
        absent=tuple(name for name in graph.names if name in absent),
        infections=tuple(infections),
        shedding=tuple(flow for flow in arrivals if flow not in infections),
        imports=tuple(imports),
        homes=homes,
        consumers=tuple(name for name in graph.names if name in consumers),
        passed_over=tuple(name for name in graph.names if name in passed_over),
    )
