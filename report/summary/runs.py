"""The summaries of one run and of an ensemble."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import listing
from ...runtime.results.members import Members, quantiles, ranges
from ...runtime.results.series import Results
from ...runtime.results.trajectory import Trajectory
from ..text.layout import number
from .blocks import Block, Cell, Note, Spread, Summary, Table, counted, left_out, notices, percent
from .series import about_span, is_wave_in, legend, model_title, peak_heading, series_label, when

RANGE_HEADER = ("lowest peak", "highest peak", "lowest final", "highest final")
_MOST_STRATA_ROWS = 60
_MOST_LISTED = 10
_MOST_OVER_TIME = 3
_TIMES_SHOWN = 9
_SETTLED = 0.005  # a series has settled once it stays within this share of its range from its last value


def range_cells(array: Floats) -> list[str]:
    """Return the range of the strata's peaks and of their final values, given (time, *dimensions)."""
    ends = [number(float(value[0])) for value in ranges(array[None])]
    return [low if low == high else f"{low} to {high}" for low, high in (ends[:2], ends[2:])]


def run_table(run: Trajectory, names: Sequence[str]) -> Table:
    """Return the peak and the final value of these series, and of their strata if there are few."""
    few = sum(run._flat(name).shape[-1] for name in run) <= _MOST_STRATA_ROWS
    extremes = run._extremes(_MOST_STRATA_ROWS if few else 0)
    rows = []
    for name in names:
        if not run._catalogue.series[name].adds:
            peaks, finals = range_cells(run[name])
            rows.append((series_label(run, name), peaks, "", finals))
        rows += [
            (series_label(run, label), number(peak), when(run, time), number(final))
            for label, peak, time, final in extremes
            if label.partition("[")[0] == name
        ]
    return Table(("series", "peak", peak_heading(run), "final"), rows)


def run_summary(run: Trajectory) -> Summary:
    """Return each series' peak and final value, and the events that fired."""
    events = [
        (
            when(run, event.time),
            f"line {event.line}",
            " ".join([*event.text.split(), *(f"[{label}]" for label in event.stratum)]),
        )
        for event in run.events[:_MOST_LISTED]
    ]
    blocks: list[Block] = [
        run_table(run, run.keys()),
        legend(run, run),
        Table(("when", "where", "event"), events, "Events", "><<"),
        left_out(len(run.events) - _MOST_LISTED, "events"),
        *notices(run.notes),
    ]
    return Summary(model_title(run), [about_span(run, f"method {run.method}", run.scenario)], blocks)


def spread_of(values: Floats) -> Spread:
    """Return the median and the 95% interval of a value over the runs."""
    return Spread(*quantiles(values, [0.5, 0.025, 0.975]).tolist())


def _outcome_row(runs: Members, name: str) -> list[Cell]:
    """Return a series' final value, after its peak and the time of that if it rises and falls."""
    peaks = runs.peaks(name)
    if not is_wave_in(runs, name):
        return [series_label(runs, name), "", "", spread_of(peaks.final)]

    def nearest_output(time: float) -> str:
        return when(runs, time if np.isnan(time) else runs.time[np.abs(runs.time - time).argmin()])

    times = spread_of(peaks.time)._replace(spell=nearest_output)
    return [series_label(runs, name), spread_of(peaks.peak), times, spread_of(peaks.final)]


def outcome_blocks(runs: Members) -> list[Block]:
    """Return where each series peaks and ends. Shares and rates have the range of their strata."""
    series = runs._catalogue.series
    totals = [_outcome_row(runs, name) for name in runs if series[name].adds]
    shares: list[list[Cell]] = [
        [series_label(runs, name), *map(spread_of, runs._ranges(name))]
        for name in runs
        if not series[name].adds
    ]
    return [
        Table(("series", "peak", peak_heading(runs), "final"), totals),
        Table(("series", *RANGE_HEADER), shares),
        legend(runs, runs),
    ]


def _drivers(runs: Members, names: Sequence[str], waves: Sequence[str]) -> Table:
    """Return the three largest PRCCs with each wave's peak and its time, and with each other final value."""
    rows = []
    for name in names if runs.params and len(runs) >= len(runs.params) + 3 else ():
        outcomes = {"peak": "peak", "time": peak_heading(runs)} if name in waves else {"final": "final"}
        for outcome, title in outcomes.items():
            known = [pair for pair in runs.drivers(name, outcome).items() if not np.isnan(pair[1])]
            largest = sorted(known, key=lambda pair: -abs(pair[1]))[:3]
            if largest:
                rows.append((name, title, ", ".join(f"{param} {value:+.2f}" for param, value in largest)))
    return Table(("series", "outcome", "params"), rows, "What drives them (partial rank correlations)", "<<<")


def _over_time(runs: Members, name: str) -> Table:
    """Return a series' quantiles at a few times, up to where the runs have all but settled."""
    curves = runs._curves(name)
    summed = np.nansum(curves, axis=0)
    with np.errstate(invalid="ignore"):
        moving = np.flatnonzero(np.abs(summed - summed[-1]) > _SETTLED * np.ptp(summed))
    last = moving[-1] + 1 if len(moving) else len(summed) - 1
    shown = np.unique(np.linspace(0, last, _TIMES_SHOWN).round().astype(int))
    bands = quantiles(curves[:, shown], [0.5, 0.25, 0.75, 0.025, 0.975]).T
    rows = [
        (when(runs, time), *map(number, band)) for time, band in zip(runs.time[shown], bands, strict=True)
    ]
    header = "", "median", "25%", "75%", "2.5%", "97.5%"
    return Table(header, rows, f"{series_label(runs, name)} over time", ">")


def _extinction(runs: Members) -> Note:
    """Return the chance of early extinction, with Wilson's interval, which stays sound at 0 and at 1."""
    share = runs.extinction
    if share is None:
        return Note("")
    count = len(runs) - len(runs.failures)
    z2 = 1.96**2
    middle = (count * share + z2 / 2) / (count + z2)
    half = (z2 * (count * share * (1 - share) + z2 / 4)) ** 0.5 / (count + z2)
    interval = f"95% interval {abs(middle - half):.1%} to {middle + half:.1%}"
    return Note(
        f"Chance of early extinction: {share:.1%} ({interval})."
        " Such a run ends with nobody infected, after fewer than N^(2/3) new cases among N people."
    )


def cautions(runs: Members, lead: str = "") -> list[Note]:
    """Return notices of the runs that were stiff or failed, and the runs' own notes, each after `lead`."""
    texts = []
    stiff = [run for run, method in runs._redone.items() if method != "native"]
    if stiff and runs.method == "native":
        texts.append(f"Stiff, and solved by an implicit method: {len(stiff):,} ({listing(stiff)})")
    if runs.failures:
        shown = f", of which these are the first {_MOST_LISTED}" * (len(runs.failures) > _MOST_LISTED)
        texts.append(f"Failed, and left out above: {len(runs.failures):,}{shown}")
    for run, params, cause in runs.failures[:_MOST_LISTED]:
        values = listing(f"{name} = {value:.6g}" for name, value in params.items())
        texts.append(f"run {run} ({values}): {cause}" if params else f"run {run}: {cause}")
    return notices(lead + text for text in (*texts, *runs.notes))


def about_runs(runs: Members) -> str:
    """Return how many runs there are, of what kind, what varies among them, and their seed."""
    is_stochastic = not {"native", "numpy"} & set(runs.method.split())
    about = [
        f"{counted(len(runs), 'stochastic run')} ({runs.method})"
        if is_stochastic
        else counted(len(runs), "run")
    ]
    if runs.params:
        about.append(f"varying {listing(runs.params)}")
    if runs.seed is not None:
        about.append(f"seed {runs.seed}")
    return ", ".join(about)


def chances_table(
    heading: str, runs: Results, first_met: Iterable[tuple[str, Floats]], title: str = ""
) -> Table:
    """Return a row for each label, with the chance that its condition is met and the usual time of that."""
    rows = []
    for label, times in first_met:
        met = np.sort(times[np.isfinite(times)])
        count = int((~np.isnan(times)).sum())
        first = when(runs, met[(len(met) - 1) // 2]) if len(met) else ""
        rows.append([label, percent(len(met) / count), f"{len(met):,} of {count:,}", first])
    return Table(
        [heading, "chance", "runs", "median first time"], rows, title or "Conditions that are ever met"
    )


def ensemble_summary(runs: Members) -> Summary:
    """Return the spread of each series' outcomes, what drives them, and any runs that failed."""
    names = [name for name in runs if runs._catalogue.series[name].adds]
    waves = [name for name in names if is_wave_in(runs, name)]
    blocks = [
        *outcome_blocks(runs),
        chances_table("condition", runs, (runs._first_met or {}).items()),
        _extinction(runs),
    ]
    if runs._has_curves:
        shown = names if len(names) <= _MOST_OVER_TIME else waves[:_MOST_OVER_TIME] or names[-1:]
        blocks += [_over_time(runs, name) for name in shown]
    blocks += [_drivers(runs, names, waves), *cautions(runs)]
    return Summary(model_title(runs), [about_span(runs, about_runs(runs), runs.scenario)], blocks)
