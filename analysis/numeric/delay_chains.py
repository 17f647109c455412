"""Fixed stays and delays as chains of stages, for results that depend on more than their means.

The error of an Erlang chain is a series in 1 / stages, so Richardson's extrapolation removes it.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from ...dsl.evaluation.evaluate import Evaluator
from ...dsl.ir.algebra import add, bottom_up, call, div, mul, num, ordered, rebuild, replacing
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import followers, read_by_rates
from ...dsl.ir.distributions import freeze
from ...dsl.ir.expr import ONE, ZERO, Call, Expr, Num, Rewrite, ref, walk
from ...dsl.ir.functions import OF_THE_PAST
from ...dsl.ir.model import Flow, Model, Quantity, Stay
from ...dsl.ir.rewriting import map_expressions
from ...grammar.errors import RunError, Span
from .constructs import Analysis
from .infection import Infection, source_of, target_of
from .rate_structure import WhenEmpty
from .states import read_by, written_name

TRANSIT = "transit#"
_NODES = 5  # fixed lags that stand for a distribution of them


def _is_delay(node: Expr) -> bool:
    return isinstance(node, Call) and node.function.partition("_")[0] == "delay"


def uses_of_the_past(model: Model) -> dict[Call, Span]:
    """Return the delays and running totals that the flows of a checked model read, with their places."""
    lets = (model.quantities[name] for name in sorted(read_by_rates(model) & set(model.quantities)))
    places = [*((flow.rate, flow.span) for flow in model.flows), *((let.expr, let.span) for let in lets)]
    return {
        node: span
        for expr, span in places
        for node in walk(expr)
        if isinstance(node, Call) and node.function in OF_THE_PAST
    }


def delays(model: Model) -> list[Call]:
    """Return the calls of `delay` on which the flows of a checked model depend."""
    return list(filter(_is_delay, uses_of_the_past(model)))


def before_the_start(use: Call) -> Expr:
    """Return the value that a delay or a running total has when a run begins."""
    return ZERO if not _is_delay(use) else use.args[2 if use.function == "delay" else 1]


def _delays_in(model: Model, flow: Flow) -> list[Call]:
    return delays(replace(model, flows=(flow,)))


def refuse_delayed_recovery(analysis: Analysis, model: Model, infection: Infection) -> None:
    """Raise an error if people leave an infected compartment at a delayed copy of the rate of infection.

    Written so, the infected have no rate of leaving, and the first cases never leave at all.
    """
    infected = set(map(written_name, infection.infected))
    spans = {flow.span for flow in infection.infections}
    params = {param.name for param in model.of_kind("param")}
    transmitting = params & read_by(model, [flow for flow in model.flows if flow.span in spans])
    for flow in model.flows:
        if source_of(flow) in infected and _delays_in(model, flow):
            read = read_by(model, [flow])
            reads_others = read & set(model.offsets) != {source_of(flow)} or read & transmitting
            if reads_others and not _is_per_person(model, flow):
                hint = f"write the wait as a stay, as in: {source_of(flow)} -> {target_of(flow)} after 5"
                raise analysis.refusal("a delay in a flow that the infected leave by", flow.span, hint)


def has_delays(model: Model) -> bool:
    """Tell whether a flow of a checked model has a fixed stay or a delay."""
    return any(flow.stay and flow.stay.stages is None for flow in model.flows) or bool(delays(model))


def extrapolated(stages: Sequence[int], results: Sequence[Floats | float]) -> Floats:
    """Return the limit of the results as the number of stages grows without end."""
    if len(stages) == 1 or not np.isfinite(np.array(results)).all():
        return np.asarray(results[-1])
    powers = np.vander(min(stages) / np.array(stages), increasing=True)
    return np.asarray(np.tensordot(np.linalg.inv(powers)[0], np.array(results), 1))


def _gauss_rule(distribution: str, args: list[float]) -> tuple[Floats, Floats]:
    """Return the lags and weights of Gauss's quadrature rule for a distribution.

    The method is that of Lanczos, and of Golub and Welsch.
    """
    roots, weights = np.polynomial.hermite_e.hermegauss(60)
    frozen = freeze(distribution, [np.array(arg) for arg in args])
    tails = freeze("normal", [np.array(0.0), np.array(1.0)]).cdf(roots)
    inside = (tails > 1e-14) & (tails < 1 - 1e-14)
    lags = frozen.ppf(tails[inside])
    bordered = np.diag(np.append(0.0, lags))
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights[inside] / weights[inside].sum())
    jacobi = linalg.hessenberg(bordered)[1 : _NODES + 1, 1 : _NODES + 1]
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[0] ** 2


class _Chains:
    """Rewrites each delay as the outflow of a hidden compartment with an Erlang stay."""

    def __init__(self, model: Model, values: Evaluator, stages: int, absent: Collection[str] | None) -> None:
        self.model = model
        self._values = values
        self._stages = stages
        self._empty = WhenEmpty(model, absent or (), always=True)
        self._all = absent is None
        self.span: Span = model.states[0].span
        self.quantities: dict[str, Quantity] = {}
        self.flows: list[Flow] = []
        self.holding: list[tuple[str, Expr]] = []
        self.rewrite = bottom_up(self._chained)

    def stages(self, lag: Expr) -> Expr:
        """Return the number of stages for a lag. In discrete time, one for each step is exact."""
        clock = self.model.clock
        if not clock.discrete:
            return num(self._stages)
        steps = np.unique(np.round(self._values.over(div(lag, num(clock.every)))))
        return num(max(steps.min(), 1))

    def _lags(self, node: Call) -> list[tuple[Expr, Expr]]:
        """Return the fixed lags that stand for a delay, each with its share."""
        if node.function == "delay":
            return [(node.args[1], ONE)]
        args = [np.unique(self._values.over(arg)) for arg in node.args[2:]]
        if any(len(arg) > 1 for arg in args):
            message = "this needs a delay whose distribution is the same in all strata"
            raise RunError(message, self.span, "write the delay as an Erlang stay", code="unsupported")
        lags, shares = _gauss_rule(node.function.partition("_")[2], [float(arg[0]) for arg in args])
        shares[-1] = 1 - shares[:-1].sum()
        return [(Num(float(lag)), Num(float(share))) for lag, share in zip(lags, shares, strict=True)]

    def _chained(self, node: Expr) -> Expr:
        """Return a delay as the outflow of new chains, and any other node as it is."""
        if not isinstance(node, Call) or not _is_delay(node):
            return node
        value = node.args[0]
        unchained = replacing(lambda use: ZERO if use.name in self.quantities else use)(value)
        if not self._all and self._empty.value(unchained) is not ZERO:
            return node
        indices = ordered(node.free, self.model.dims)
        outflows = []
        for lag, share in self._lags(node):
            name = f"delayed#{len(self.holding)}"
            place = ref(name, indices)
            outflow = ref(f"{name}#out", indices)
            self.quantities[name] = Quantity("compartment", name, indices, ZERO, self.span)
            self.quantities[outflow.name] = Quantity("let", outflow.name, indices, ZERO, self.span)
            stay = Stay(lag, ONE, self.stages(lag), outflow.name)
            self.flows.append(Flow(None, place, indices, mul(share, value), self.span))
            self.flows.append(Flow(place, None, indices, outflow, self.span, stay=stay))
            self.holding.append((name, value))
            outflows.append(outflow)
        return add(*outflows)


def in_stages(
    model: Model, values: Evaluator, stages: int, absent: Collection[str], every_delay: bool
) -> Model:
    """Return a checked model with Erlang chains for its fixed stays and its delays.

    Only the delays of what vanishes with the `absent` compartments get chains, unless `every_delay` is set.
    """
    chains = _Chains(model, values, stages, None if every_delay else absent)
    quantities = dict(model.quantities)
    for name in sorted(read_by_rates(model) & set(model.quantities)):
        if not quantities[name].is_state:
            chains.span = quantities[name].span
            quantities[name] = replace(quantities[name], expr=chains.rewrite(quantities[name].expr))
    flows = []
    for flow in model.flows:
        chains.span = flow.span
        stay = flow.stay
        if stay and stay.stages is None:
            stay = stay._replace(stages=chains.stages(stay.duration))
        per_person = flow.per_person and chains.rewrite(flow.per_person)
        flows.append(replace(flow, rate=chains.rewrite(flow.rate), per_person=per_person, stay=stay))
    infected = model.infected
    if infected:
        empty = WhenEmpty(model, infected)
        infected += tuple(name for name, value in chains.holding if empty.value(value) is ZERO)
    return replace(
        model, quantities=quantities | chains.quantities, flows=(*flows, *chains.flows), infected=infected
    )


def _mean_lag(use: Call) -> Expr:
    """Return the lag of a fixed delay, or the mean of a distribution of lags."""
    match use.function, use.args:
        case "delay_gamma", (_, _, shape, scale):
            return mul(shape, scale)
        case "delay_exponential", (_, _, rate):
            return div(ONE, rate)
        case "delay_uniform", (_, _, low, high):
            return mul(num(0.5), add(low, high))
        case "delay_lognormal", (_, _, meanlog, sdlog):
            return call("exp", add(meanlog, mul(num(0.5), sdlog, sdlog)))
    return use.args[1]


def with_transit(model: Model, absent: Collection[str] = (), *, departures: bool = False) -> Model:
    """Return a checked model with a hidden compartment for the people in transit through each delayed flow.

    In `R -> S : delay(recovery, 30, 0)`, R holds 30 days of recoveries at rest, which the rates alone do not
    say. An exponential stay of the same mean keeps that total. Delays that vanish with the `absent` get none,
    and with `departures` only those do that are the one way out of a compartment.
    """
    moving = followers(model, model.offsets)
    empty = WhenEmpty(model, absent, always=True)
    exits = Counter(source_of(flow) for flow in model.flows if empty.value(flow.rate) is not ZERO)
    uses = {
        use: flow.span
        for flow in model.flows
        if not departures or (flow.source and exits[source_of(flow)] == 1)
        for use in _delays_in(model, flow)
        if moving & use.names and empty.value(use.args[0]) is not ZERO and not _is_per_person(model, flow)
    }
    quantities = {}
    flows = []
    outflows: dict[Expr, Expr] = {}
    for number, (use, span) in enumerate(uses.items()):
        indices = ordered(use.free, model.dims)
        lag = _mean_lag(use)
        transit = Quantity(
            "compartment", f"{TRANSIT}{number}", indices, mul(before_the_start(use), lag), span
        )
        quantities[transit.name] = transit
        outflows[use] = div(transit.ref, lag)
        flows.append(Flow(None, transit.ref, indices, use.args[0], span))
        flows.append(Flow(transit.ref, None, indices, outflows[use], span, per_person=div(ONE, lag)))
    if not uses:
        return model
    model = replace(model, quantities={**model.quantities, **quantities}, flows=(*model.flows, *flows))
    return map_expressions(model, replacing_nodes(outflows))


def _is_per_person(model: Model, flow: Flow) -> bool:
    """Tell whether a flow stops as soon as its source is empty."""
    return bool(flow.source) and WhenEmpty(model, [source_of(flow)]).value(flow.rate) is ZERO


def replacing_nodes(replacements: Mapping[Expr, Expr]) -> Rewrite:
    """Return the rewrite that replaces these nodes wherever they stand."""

    @functools.cache
    def rewrite(node: Expr) -> Expr:
        return replacements[node] if node in replacements else rebuild(node, rewrite)

    return rewrite


def without_delays(model: Model) -> Model:
    """Return a checked model in which each delayed value is the present one. Its stays are kept."""
    while uses := delays(model):
        model = map_expressions(model, replacing_nodes({use: use.args[0] for use in uses}))
    return model
