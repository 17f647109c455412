"""Results as HTML tables, for reports and notebooks alike."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from markupsafe import Markup

from ...runtime.compare import Scenarios
from ...runtime.results import Trajectory
from ..layout import moment, number
from ..text import _change, _label, _when
from .markup import join, paragraph, table, tag

if TYPE_CHECKING:
    from ...runtime.fitting.results import Fitted

_EVENTS = 20


def run_tables(run: Trajectory) -> Markup:
    clock = run._catalogue.clock
    rows = [
        (_label(run, name), number(peak), moment(clock, t), number(final))
        for name, peak, t, final in run._extremes()
    ]
    events = [
        (moment(clock, one.time), tag("code", one.text), ", ".join(one.stratum))
        for one in run.events[:_EVENTS]
    ]
    more = [paragraph(f"And {len(run.events) - _EVENTS:,} more events.")] if len(run.events) > _EVENTS else []
    return join(
        [
            table(("series", "peak", _when(run), "final"), rows, (1, 2, 3)),
            table(("when", "event", "stratum"), events),
            *more,
        ]
    )


def scenario_titles(compared: Scenarios) -> Markup:
    rows = [pair for pair in zip(compared.scenarios, compared._titles, strict=True) if pair[1]]
    return table(("scenario", "description"), rows)


def comparison_tables(compared: Scenarios, names: Sequence[str]) -> Markup:
    blocks, clock = [], compared._catalogue.clock
    extremes = {
        scenario: {one.series: one for one in found} for scenario, found in compared._extremes().items()
    }
    for name in names:
        base = next(iter(extremes.values()))[name]
        rows = [
            (
                scenario,
                number(one.peak),
                _change(one.peak, base.peak) * (one is not base),
                moment(clock, one.peak_time),
                number(one.final),
                _change(one.final, base.final) * (one is not base),
            )
            for scenario, found in extremes.items()
            for one in [found[name]]
        ]
        blocks.append(
            table(
                (_label(compared, name), "peak", "change", _when(compared), "final", "change"),
                rows,
                range(1, 6),
            )
        )
    return join(blocks)


def fit_tables(fit: Fitted) -> Markup:
    estimates = [
        (
            tag("code", one.name),
            *map(number, (one.value, one.error)),
            f"{number(one.low)} to {number(one.high)}",
            one.remark,
        )
        for one in (*fit.estimates.values(), *filter(None, [fit.dispersion]))
    ]
    scores = [
        (name, f"{one.points:,}", number(one.rmse), f"{one.relative:.2%}") for name, one in fit.scores.items()
    ]
    about = f"Fitted to {fit.settings.data} up to {moment(fit.clock, fit.until)}."
    return join(
        [
            paragraph(f"{about} The loss ({fit.settings.loss}) is {number(fit.loss, 6)}."),
            table(("param", "estimate", "standard error", "95% interval", ""), estimates, (1, 2, 3)),
            table(("series", "points", "RMSE", "relative error"), scores, (1, 2, 3)),
            *(paragraph(note, "notice") for note in fit.notes),
        ]
    )
