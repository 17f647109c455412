"""What the reports of R0 say in words: which definition was used and why, and what was left out."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ...analysis.numeric.history import is_seeding
from ...analysis.numeric.states import written_name
from ...analysis.symbolic.reproduction import Reproduction
from ...dsl.ir.model import Flow
from ...grammar.errors import listing
from .layout import number

ORIGINS = {
    "given": "as the model gives it",
    "start": "the start, with the infection undone",
    "unsettled": "the start, with the infection undone, as it never settles",
    "equilibrium": "the equilibrium that the model reaches without infection",
    "shares": "the shares that the population settles to without infection, at its starting size",
    "orbit": "the periodic orbit that the model reaches without infection; these are its means",
    "cycle": "the limit cycle that the model reaches without infection; these are its means",
}
LISTED_STRATA = 20
_LARGE = 200  # infected states, past which a report gives only what costs nothing more
_PERIODIC_ELASTICITIES = 100  # the same, for those under a period


def flow_label(flow: Flow) -> str:
    """Name a flow by its ends and its line, as in `S -> E (line 7)`."""
    ends = [written_name(end.name) if end else "" for end in (flow.source, flow.target)]
    return f"{' -> '.join(ends).strip()} (line {flow.span.line})"


def _labels(flows: Iterable[Flow]) -> str:
    return listing(dict.fromkeys(map(flow_label, flows)))


def is_large(r0: Reproduction) -> bool:
    """Tell whether the model is so large that a report gives only what costs nothing more."""
    return len(r0._threshold.generation.kept) > _LARGE


def elasticities(r0: Reproduction) -> dict[str, float]:
    """Return the elasticities, or none where they would take long."""
    slow = r0.period is not None and len(r0._threshold.generation.kept) > _PERIODIC_ELASTICITIES
    return {} if slow else r0.elasticities


def ranked_elasticities(r0: Reproduction) -> list[tuple[str, float]]:
    """Return the elasticities that are large enough to print, the largest first."""
    notable = [(name, value) for name, value in elasticities(r0).items() if abs(value) >= 5e-5]
    return sorted(notable, key=lambda pair: -abs(round(pair[1], 4)))


def other_elasticities(r0: Reproduction) -> dict[str, list[str]]:
    """Return the params whose elasticity is about 0 or not defined, under those headings."""
    groups = {
        "About 0": [name for name, value in elasticities(r0).items() if abs(value) < 5e-5],
        "Not defined": [name for name, value in elasticities(r0).items() if math.isnan(value)],
    }
    return {words: names for words, names in groups.items() if names}


def listed_strata(r0: Reproduction) -> list[tuple[str, float]]:
    """Return the strata to list with their cases: all of a few, or the extremes of many."""
    strata = list(r0.by_stratum.items())
    if len(strata) <= LISTED_STRATA:
        return strata
    strata.sort(key=lambda pair: -pair[1])
    return strata[:5] + strata[-3:]


def when(r0: Reproduction) -> str:
    """Say which time or period this R0 is for."""
    clock = r0._threshold.model.clock
    return f"at {clock.show(clock.start)}" if r0.period is None else f"over a period of {r0.period:.6g}"


def largest(r0: Reproduction) -> str:
    """Say which of several infections this R0 is for, or return "" if the model has only one."""
    threshold = r0._threshold
    if threshold.strain:
        return f"This is for the infection {threshold.strain.name} alone."
    if not threshold.leading.strain:
        return ""
    name = threshold.leading.strain.name
    others = listing([f"{key} has {each.value:.6g}" for key, each in r0.by_infection.items() if key != name])
    return f"This is the largest R0 of {len(r0.by_infection)} infections, that of {name}; {others}."


def definition(r0: Reproduction) -> str:
    """Say which definition of R0 was used, and why."""
    threshold = r0._threshold
    if not threshold.periodic:
        return "R0 is the spectral radius of F V^-1."
    why = (
        "The disease-free state is a cycle"
        if threshold.state.origin == "cycle"
        else "The rates or events repeat"
    )
    frozen = "" if math.isnan(r0.at_start) else f"{r0.at_start:.6g} with time frozen at the start, and "
    return (
        f"{why}, so R0 is that of Bacaër and Guernaoui, and of Wang and Zhao: the number that F must be "
        f"divided by for infection to neither grow nor fade over a period. The radius of F V^-1 is {frozen}"
        f"{threshold.generation.value:.6g} with F and V averaged."
    )


def posterior(r0: Reproduction) -> str:
    """Describe R0 over the draws of a posterior, or return "" if none gave the params."""
    if r0.draws is None:
        return ""
    intervals = [
        f"{level:.0%} {low:.4g} to {high:.4g}" for level in (0.9, 0.95) for low, high in [r0.interval(level)]
    ]
    return (
        f"Over {len(r0.draws):,} draws of the posterior, its median is {np.nanmedian(r0.draws):.4g}, with "
        f"credible intervals {' and '.join(intervals)}. All else here is at the params' medians."
    )


def _percent(share: float) -> str:
    return f"{share:.1%}"


def _chances(r0: Reproduction) -> str:
    """Give the chance of a major outbreak in words, or why there is none."""
    chances = r0.outbreak_probability
    if chances is None:
        return f"none given, as {r0.reasons['outbreak_probability']}"
    parts: list[str] = []
    for name, chance in chances.items():
        low, high = _percent(np.min(chance)), _percent(np.max(chance))
        parts.append(
            f"{low if low == high else f'{low} to {high}'} {'in' if parts else 'from one case in'} {name}"
        )
    return listing(parts, 6)


def consequences(r0: Reproduction) -> list[tuple[str, str]]:
    """Return what follows from R0, as headings with their words."""
    early = []
    if not is_large(r0):
        early.append(f"growth rate {number(r0.growth_rate)}")
        if r0.growth_rate > 0:
            early.append(f"doubling time {number(r0.doubling_time)}")
    if math.isfinite(r0.generation_time):
        early.append(f"generation time {number(r0.generation_time)}")
    rows = [("Early outbreak", ", ".join(early))] if early else []
    if r0.value <= 1:
        return rows
    if r0.herd_immunity is None:
        rows.append(("Herd immunity", f"none, nor a final size, as {r0._reasons['herd_immunity']}"))
    elif is_large(r0):
        rows.append(("Herd immunity", f"at {_percent(r0.herd_immunity)} immunised at random"))
    else:
        size = r0.final_size
        final = (
            f"no final size, as {r0._reasons['final_size']}"
            if size is None
            else f"final size {_percent(size)}"
        )
        rows.append(("Herd immunity", f"at {_percent(r0.herd_immunity)}; {final}"))
    if not is_large(r0) and r0.period is None:
        rows.append(("Major outbreak", _chances(r0)))
    return rows


def _shedding(r0: Reproduction) -> str:
    """Say that shedding counts in V, and how to ask for the other convention."""
    infection = r0._threshold.infection
    flows = [*infection.infections, *infection.shedding]
    names = {flow: flow.name or f"flow_{flow.span.line}" for flow in flows}
    unnamed = dict.fromkeys(f"'as {names[flow]}' to line {flow.span.line}" for flow in flows if not flow.name)
    line = f"the line 'infections {', '.join(dict.fromkeys(names.values()))}'"
    additions = f"{', '.join(unnamed)} and {line}" if unnamed else line
    return (
        f"Arrivals from outside count in V, not as new infections: {_labels(infection.shedding)}. "
        f"For the other convention, add {additions}."
    )


def _about_the_state(r0: Reproduction) -> list[str]:
    """Return the notes on how the disease-free state was chosen."""
    threshold = r0._threshold
    state = threshold.state
    notes = []
    if threshold.infection.consumers:
        others = listing(map(written_name, threshold.infection.consumers))
        notes.append(f"Taken as another species, which belongs to the disease-free state: {others}.")
    if threshold.infection.passed_over:
        hosts = listing(map(written_name, threshold.infection.passed_over))
        notes.append(
            f"There was a choice of infection: {hosts} can invade too, but {listing(r0.infected)} can only "
            "live "
            "on them, and so were taken as the infected. For the other choice, add an 'infected' line."
        )
    if r0._immune:
        notes.append(
            f"Those who start in {listing(r0._immune)} count as susceptible, as only infection leads there. "
            "So this is the basic reproduction number. The effective one, which allows for their immunity, "
            f"is {number(r0._effective, 6)} at the start."
        )
    if state.flows and not (r0._immune or r0.period or is_large(r0)) and r0.value <= 1 < r0._effective:
        notes.append(
            "The model starts away from this disease-free state. The effective number at the start is "
            f"{number(r0._effective, 6)}, so an outbreak can grow before the model has settled."
        )
    if r0._of_share is not None and state.growth and not math.isclose(r0._of_share, r0.value, rel_tol=5e-4):
        change = "grows" if state.growth > 0 else "shrinks"
        notes.append(
            f"The population {change} at a rate of {abs(state.growth):.3g}. This R0 is the threshold for "
            f"the number infected; that for the share infected is {r0._of_share:.6g}."
        )
    if state.filling:
        notes.append(
            f"Even without infection, people go on entering {listing(map(written_name, state.filling))}, "
            "which this R0 leaves out. To count them, give the sizes with 'disease_free' lines."
        )
    if state.left_out:
        notes.append(
            f"Strata keep their starting sizes, though people move between them: {_labels(state.left_out)}. "
            "For R0 once those moves have settled, give the sizes with 'disease_free' lines."
        )
    return notes


def _about_time(r0: Reproduction) -> list[str]:
    """Return the notes on events, cycles and walks."""
    threshold = r0._threshold
    model = threshold.setting.model
    form = threshold.form
    forced = threshold.definition.forced
    repeating = {pulse.event.span.line for pulse in forced.pulses} if forced and threshold.periodic else set()
    fired = {
        f.event.span.line for f in form.firings if not is_seeding(f.event, threshold.infection)
    } - repeating
    later = (
        {e.span.line for e in form.timeline.events if not is_seeding(e, threshold.infection)}
        - repeating
        - fired
    )
    notes = []
    if repeating:
        notes.append(f"The repeating events count (line {listing(sorted(repeating))}).")
    if fired:
        notes.append(f"The events that have fired by the start count (line {listing(sorted(fired))}).")
    if later:
        notes.append(
            "Events that come later, or stop before the run ends, do not count (line "
            f"{listing(sorted(later))})."
        )
    if threshold.infection.temporary:
        notes.append(
            f"Flows that stop before the run ends do not count: {_labels(threshold.infection.temporary)}."
        )
    if threshold.definition.runs_its_past:
        notes.append("The uninfected begin as a run without infection leaves them at the start.")
    may_change = later or fired or form.timeline.timed_flows()
    if may_change and not is_large(r0) and abs(threshold.at_end - r0.value) > 1e-3 * r0.value:
        notes.append(f"With the rates as they are at the end of the run, R0 is {threshold.at_end:.6g}.")
    if threshold.periodic and not threshold.periodic.exact:
        notes.append(
            "The cycles have no short common period, so they are taken to begin anew after this one."
        )
    if model.walks:
        notes.append("Random walks stand at 0.")
    return notes


def notes(r0: Reproduction) -> list[str]:
    """Return sentences on all that was decided on the modeler's behalf."""
    threshold = r0._threshold
    formulas = r0._formulas
    sentences = [_shedding(r0)] if threshold.infection.shedding else []
    if threshold.definition.transmission.importing:
        sentences.append(
            f"Imported cases are left out: {_labels(threshold.definition.transmission.importing)}."
        )
    sentences += [*_about_the_state(r0), *_about_time(r0)]
    if formulas.seedless:
        sentences.append(
            "The formula leaves out the first cases, which the number counts among the susceptible."
        )
    stays = {flow.source.name for flow in threshold.setting.model.flows if flow.stay and flow.source}
    if formulas.V is not None and stays & set(r0.infected):
        sentences.append(
            "In V, a stay stands as the rate with the same mean and the same chance of each exit."
        )
    if any(hasattr(state, "base") and len(state.indices) for state in formulas.states):
        sentences.append(
            "A primed index is the stratum of the case that infects. Where an entry has none, it links "
            "each stratum to itself. All else has its disease-free value at the start."
        )
    if is_large(r0):
        sentences.append(
            "For so large a model, the growth rate and the rest come on request from model.r0() in Python."
        )
    return sentences


def asked_numbers(type_numbers: dict[str, float], invasion_numbers: dict[str, float]) -> list[str]:
    """Return a sentence for each type reproduction number and each invasion number."""
    sentences = []
    for name, value in type_numbers.items():
        if math.isinf(value):
            sentences.append(
                f"The type reproduction number of {name} is infinite: the others sustain it alone."
            )
        else:
            effort = f", so protecting {1 - 1 / value:.1%} of them ends transmission" if value > 1 else ""
            sentences.append(f"The type reproduction number of {name} is {value:.6g}{effort}.")
    for name, value in invasion_numbers.items():
        sentences.append(
            f"The invasion number of {name} is {value:.6g}: it can{'not' * (value <= 1)} invade."
        )
    return sentences
