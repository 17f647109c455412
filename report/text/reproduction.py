"""The R0 report, as text and as JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...analysis.symbolic.reproduction import Reproduction
from . import r0_sentences as words
from .formulas import assignment, assignments, matrix_text, plain
from .layout import COLUMNS, number, paragraph, table

_LISTED_INFECTIONS = 6  # that get a section of their own


def _inferred(r0: Reproduction) -> str:
    """Return the table of the infected compartments and the flows of new infections."""
    threshold = r0._threshold
    model = threshold.model
    flows = dict.fromkeys(map(words.flow_label, threshold.infection.infections))
    how = {True: " (as declared)", False: " (inferred)"}
    rows = [
        ("Infected", ", ".join(r0.infected) + how[bool(model.infected)]),
        ("New infections", (", ".join(flows) or "none") + how[bool(model.infections)]),
    ]
    return table(rows, "<<")


def _disease_free(r0: Reproduction) -> str:
    """Return the block that lists the disease-free state."""
    formulas = {str(symbol): size for symbol, size in r0._formulas.disease_free.items() if size.free_symbols}
    sizes = []
    for name, size in r0.disease_free.items():
        if np.any(size):
            formula = f"{plain(formulas[name]).replace('**', '^')} = " if name in formulas else ""
            sizes.append((name, formula + number(float(np.sum(size)), 6) + " in all" * bool(np.ndim(size))))
    heading = paragraph(f"Disease-free state: {words.ORIGINS[r0._threshold.state.origin]}", "", "  ")
    if not sizes:
        return f"{heading}\n  all are empty"
    listed = assignments(sizes)
    rest = "all others are empty"
    fits = len(sizes) == 1 and len(listed) + len(rest) + 2 <= COLUMNS
    return f"{heading}\n{listed}; {rest}" if fits else f"{heading}\n{listed}\n  {rest}"


def _formula(r0: Reproduction) -> list[str]:
    """Return the blocks for F and V, and for R0 as a formula and a number."""
    formulas = r0._formulas
    shown = formulas.shown
    blocks = []
    if shown.F is not None:
        matrices = (
            matrix_text(name, formulas.states, matrix) for name, matrix in zip("FV", shown, strict=False)
        )
        blocks.append("\n".join(["New infections F, and transitions V", *matrices]))
    if shown.expression is None:
        lines = [paragraph(f"{words.definition(r0)} It has no closed form here: {formulas.reason}.")]
        lines.append(f"  R0 = {r0.value:.6g}")
    else:
        formula = assignment("R0", shown.expression)
        value = f" = {r0.value:.6g}"
        fits = "\n" not in formula and len(formula + value) <= COLUMNS
        lines = [paragraph(words.definition(r0)), formula + value if fits else f"{formula}\n    {value}"]
    if shown.parts:
        lines += ["where", assignments([(plain(symbol), value) for symbol, value in shown.parts])]
    return [*blocks, "\n".join(lines)]


def _side_by_side(rows: list[tuple[str, str]]) -> str:
    """Lay out a long list of short rows in as many columns as fit."""
    lines = table(rows).split("\n")
    columns = min(max((COLUMNS + 2) // (max(map(len, lines)) + 4), 1), math.ceil(len(lines) / 2))
    height = math.ceil(len(lines) / columns)
    return "\n".join("  " + "    ".join(lines[row::height]) for row in range(height))


def _who_transmits(r0: Reproduction) -> list[str]:
    """Return the blocks for the shares of transmission, and for the cases by stratum."""
    blocks = []
    if len(r0.shares) > 1:
        rows = [(f"from {name}", f"{share:.1%}") for name, share in r0.shares.items()]
        blocks.append("Share of transmission\n" + _side_by_side(rows))
    strata = words.listed_strata(r0)
    if strata:
        heading = "Cases caused by a first case in each stratum" + ", at the mean rates" * (
            r0.period is not None
        )
        if len(strata) < len(r0.by_stratum):
            heading += f": the highest and lowest of {len(r0.by_stratum):,}"
        blocks.append(f"{paragraph(heading)}\n{_side_by_side([(label, number(n)) for label, n in strata])}")
    return blocks


def _elasticities(r0: Reproduction) -> list[str]:
    """Return the block of elasticities, the largest first."""
    if not words.elasticities(r0):
        return []
    lines = ["Elasticity: percent change in R0 for 1% more of a param"]
    ranked = words.ranked_elasticities(r0)
    if ranked:
        lines.append(_side_by_side([(name, f"{value:+.4f}") for name, value in ranked]))
    for lead, names in words.other_elasticities(r0).items():
        lines.append(paragraph(f"{lead}: {', '.join(names)}", "  ", "    "))
    return ["\n".join(lines)]


def _findings(r0: Reproduction) -> list[str]:
    """Return the blocks for one infection: its formula, what follows from it, and what it depends on."""
    return [*_formula(r0), table(words.consequences(r0), "<<"), *_who_transmits(r0), *_elasticities(r0)]


def r0_text(r0: Reproduction) -> str:
    """Return the whole report of R0."""
    setting = r0._threshold.setting
    scenario = f", scenario {setting.scenario}" if setting.scenario else ""
    heading = [f"{setting.model.name}{scenario}: R0 = {r0.value:.6g} {words.when(r0)}", words.largest(r0)]
    blocks = [
        "\n".join(map(paragraph, filter(None, [*heading, words.posterior(r0)]))),
        _inferred(r0),
        _disease_free(r0),
    ]
    if len(r0.by_infection) == 1:
        blocks += _findings(r0)
    else:
        ranked = sorted(r0.by_infection.items(), key=lambda pair: -pair[1].value)
        for name, each in ranked[:_LISTED_INFECTIONS]:
            title = f"Infection {name}: R0 = {each.value:.6g}, in {', '.join(each.infected)}"
            blocks += [f"{paragraph(title)}\n{'-' * min(len(title), COLUMNS)}", *_findings(each)]
    return "\n\n".join([*blocks, *map(paragraph, words.notes(r0))])


def answers_text(r0: Reproduction, solved: dict[str, float], sentences: list[str]) -> str:
    """Return only the values that were solved for, and the numbers that were asked for."""
    lines = []
    for name, value in solved.items():
        formula = r0._solution(name)
        if formula is not None:
            lines.append(assignment(name, formula, 0))
        lines.append(f"{name} = {value:.10g}")
    return "\n".join([*lines, *map(paragraph, sentences)])


def _finite(value: float | None) -> float | None:
    """Return the value, or None if JSON has no way to write it."""
    return value if value is not None and math.isfinite(value) else None


def _listed(sizes: dict[str, Any] | None) -> dict[str, Any] | None:
    return None if sizes is None else {name: np.asarray(size).tolist() for name, size in sizes.items()}


def _consequences(r0: Reproduction) -> dict[str, Any]:
    """Return what follows from R0 as data. For a large model, that is only what is cheap."""
    cheap = {"generation_time": _finite(r0.generation_time), "herd_immunity": r0.herd_immunity}
    if words.is_large(r0):
        return cheap
    return {
        "growth_rate": _finite(r0.growth_rate),
        "doubling_time": _finite(r0.doubling_time),
        **cheap,
        "final_size": r0.final_size,
        "outbreak_probability": _listed(r0.outbreak_probability),
        "reasons": r0.reasons,
    }


def r0_json(r0: Reproduction) -> dict[str, Any]:
    """Return the whole report of R0 as data."""
    formulas = r0._formulas
    shown = formulas.shown

    def rows(matrix: Any) -> list[list[str]] | None:
        return None if matrix is None else [list(map(plain, row)) for row in matrix.tolist()]

    report = {
        "value": r0.value,
        "scenario": r0._threshold.setting.scenario,
        "definition": words.definition(r0),
        "period": r0.period,
        "at_start": _finite(r0.at_start),
        "expression": None if formulas.expression is None else plain(formulas.expression),
        "in_parts": None if shown.expression is None else plain(shown.expression),
        "parts": {plain(symbol): plain(value) for symbol, value in shown.parts},
        "reason": formulas.reason or None,
        "infected": r0.infected,
        "disease_free": _listed(r0.disease_free),
        "states": list(map(plain, formulas.states)),
        "F": rows(formulas.F),
        "V": rows(formulas.V),
        **_consequences(r0),
        "share_threshold": _finite(r0._of_share),
        "effective_at_start": _finite(r0._effective) if r0._immune else None,
        "shares": r0.shares,
        "by_stratum": r0.by_stratum,
        "elasticities": {name: _finite(value) for name, value in words.elasticities(r0).items()},
        "notes": words.notes(r0),
    }
    if len(r0.by_infection) > 1:
        report["by_infection"] = {name: r0_json(each) for name, each in r0.by_infection.items()}
    if r0.draws is not None:
        report |= {
            "median": float(np.nanmedian(r0.draws)),
            "interval": r0.interval(),
            "interval_90": r0.interval(0.9),
        }
    return report
