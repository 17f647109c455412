"""The few large figures with which a report on a forecast opens."""

from __future__ import annotations

from markupsafe import Markup

from ...inference.forecasting.prediction import Prediction, predictive_quantiles, same_series
from ...inference.observations.dataset import Measurements
from ..summary.series import observed_title, when
from .markup import join, tag
from .summaries import rounded

_MOST_SERIES = 2


def _figure(label: str, value: float, detail: str) -> Markup:
    return tag("div", tag("small", label), tag("strong", rounded(value)), tag("small", detail))


def _series_figures(prediction: Prediction, rows: Measurements) -> Markup:
    """Return a series' latest value, and its forecast for the next row and for the last."""
    title = observed_title(rows, prediction._catalogue.clock)
    up_to = "up to" if rows.kind == "count" else "at"
    figures = []
    if past := same_series(rows, prediction._past):
        figures.append(
            _figure(f"{title}, {up_to} {when(prediction, past.end[-1])}", past.values[-1], "observed")
        )
    medians, lows, highs = predictive_quantiles(prediction._draws_of(rows), [0.5, 0.05, 0.95])
    for at in sorted({0, len(rows) - 1}):
        interval = f"forecast, with a 90% chance of {rounded(lows[at])} to {rounded(highs[at])}"
        figures.append(_figure(f"{title}, {up_to} {when(prediction, rows.end[at])}", medians[at], interval))
    return tag("div", *figures, kind="headlines")


def forecast_headlines(prediction: Prediction) -> Markup:
    """Return the figures of each observed series, or none if there are too many to take in at once."""
    if len(prediction._rows) > _MOST_SERIES:
        return Markup()
    return join(_series_figures(prediction, rows) for rows in prediction._rows)
