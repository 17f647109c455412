"""The summary of a comparison of scenarios."""

from __future__ import annotations

import math

from ...runtime.ensemble.comparison import Effect, Scenarios
from ..text.layout import number
from .blocks import Block, Cell, Note, Spread, Summary, Table, counted, notices, percent
from .runs import RANGE_HEADER, about_runs, cautions, chances_table, range_cells, spread_of
from .series import about_span, described, is_wave, is_wave_in, model_title, peak_heading, series_label, when

_AVERTED = "Averted is the baseline's value less the scenario's, so it is negative where a scenario adds."
_PAIRED = (
    "Each draw ran under every scenario, and differences are taken draw by draw. The chance of doing better"
    " is the share of draws in which the scenario is lower."
)


def _change(value: float, baseline: float) -> str:
    """Return the change from the baseline in percent, with its sign."""
    if abs(value - baseline) < 1e4 * abs(baseline):
        return f"{round(100 * (value - baseline) / abs(baseline), 1) + 0.0:+.1f}%"
    return "+0.0%" if value == baseline else "n/a"


def _titled(compared: Scenarios, name: str, table: Table, outcome: str = "") -> Table:
    """Return the table under the series' name, and the moment of which its headline speaks."""
    end = when(compared, compared.time[-1])
    end = end if compared._catalogue.clock.origin else f"time {end}"
    moments = {"peak": "at its peak", "final": f"at the end, {end}", "": ""}
    title = described(compared, name, series_label(compared, name))
    return table._replace(title=title, subtitle=moments[outcome])


def _single_table(compared: Scenarios, name: str) -> Table:
    """Return each scenario's peak and final value of a series, where each scenario has one run."""
    if not compared._catalogue.series[name].adds:
        ranges = [(label, *range_cells(compared[name][at])) for at, label in enumerate(compared.scenarios)]
        return _titled(compared, name, Table(("scenario", "peak", "final"), ranges))
    curves = compared._summed(name)
    peaks = curves.max(axis=1)
    times = compared.time[curves.argmax(axis=1)]
    finals = curves[:, -1]
    outcome = "peak" if is_wave(curves[0, 0], peaks[0], finals[0]) else "final"
    rows = []
    for at, effect in enumerate(compared.effects(name, outcome)):
        changed = at > 0
        averted = number(effect.averted.median) * changed
        peak = number(peaks[at]), _change(peaks[at], peaks[0]) * changed
        time = when(compared, times[at]), f"{times[at] - times[0]:+g}" * changed
        final = number(finals[at]), _change(finals[at], finals[0]) * changed
        rows.append((effect.scenario, *peak, *time, *final, averted))
    moment = peak_heading(compared).removesuffix(" of peak")
    header = "scenario", "peak", "change", moment, "shift", "final", "change", "averted"
    return _titled(compared, name, Table(header, rows), outcome)


def _effect_row(effect: Effect, is_baseline: bool) -> list[Cell]:
    row: list[Cell] = [effect.scenario, Spread(*effect.final)]
    if is_baseline:
        return [*row, "", "", ""]
    share: Cell = "" if math.isnan(effect.share.median) else Spread(*effect.share, percent)
    return [*row, Spread(*effect.averted), share, percent(effect.better)]


def _drawn_table(compared: Scenarios, name: str) -> Table:
    """Return what each scenario averts of a series' peak, or of its final value if it has no wave."""
    if not compared._catalogue.series[name].adds:
        ranges: list[list[Cell]] = [
            [label, *map(spread_of, compared.ensemble(label)._ranges(name))] for label in compared.scenarios
        ]
        return _titled(compared, name, Table(("scenario", *RANGE_HEADER), ranges))
    outcome = "peak" if is_wave_in(compared.ensemble(), name) else "final"
    rows = [_effect_row(effect, at == 0) for at, effect in enumerate(compared.effects(name, outcome))]
    header = "scenario", outcome, "averted", "share averted", "chance better"
    return _titled(compared, name, Table(header, rows), outcome)


def comparison_summary(compared: Scenarios) -> Summary:
    """Return a table for each series of what each scenario averts."""
    how = f"{counted(len(compared.scenarios) - 1, 'scenario')} against the baseline"
    blocks: list[Block]
    if compared.runs is None:
        blocks = [_single_table(compared, name) for name in compared]
        blocks += [Note(_AVERTED, "method"), *notices(compared.notes)]
    else:
        how += f", each with {about_runs(compared.ensemble())}"
        blocks = [_drawn_table(compared, name) for name in compared]
        blocks.append(Note(f"{_AVERTED} {_PAIRED}", "method"))
        for text in compared.chances:
            times = [(compared.ensemble(name)._first_met or {})[text] for name in compared.scenarios]
            blocks.append(
                chances_table(
                    "scenario", compared, zip(compared.scenarios, times, strict=True), f"Ever {text}"
                )
            )
        for scenario in compared.scenarios:
            blocks += cautions(compared.ensemble(scenario), f"{scenario}: ")
    return Summary(model_title(compared), [about_span(compared, how)], blocks)
