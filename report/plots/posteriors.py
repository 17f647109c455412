"""The plots of a posterior: the data within the predictive band, walks, posteriors over priors, and pairs."""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...dsl.captions import captioned
from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import element_names
from ...grammar.errors import EpigenError
from ...inference.observations.dataset import Measurements
from ...inference.sampling.record import PRIOR, Sampled
from ..summary.posteriors import title
from ..summary.series import observed_title
from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_POINTS = 1000
_BINS = 40


class _Marginal(NamedTuple):
    label: str
    draws: Floats
    prior: Floats


def _draw_bands(ax: Axes, x: Any, draws: Floats, **options: Any) -> Floats:
    """Draw the median and two intervals of draws of shape (draw, time), and return their quantiles."""
    known = np.isfinite(draws).any(axis=0)
    quantiles = np.full((len(_LEVELS), draws.shape[1]), np.nan)
    quantiles[:, known] = np.nanquantile(
        np.where(np.isfinite(draws), draws, np.nan)[:, known], _LEVELS, axis=0
    )
    for label, low, high, alpha in (("90% interval", 0, 4, 0.18), ("50% interval", 1, 3, 0.32)):
        shade: dict[str, Any] = {"color": style.BLUE, "alpha": alpha, "label": label}
        if len(x) < 6:  # a band would suggest what lies between them
            ax.vlines(x, quantiles[low], quantiles[high], linewidth=7, **shade)
        else:
            ax.fill_between(x, quantiles[low], quantiles[high], linewidth=0, **shade, **options)
    marks: dict[str, Any] = {"linestyle": "", "marker": "_", "markersize": 9} if len(x) < 6 else {}
    drawstyle = "steps-post" if options else "default"
    ax.plot(x, quantiles[2], label="median", drawstyle=drawstyle, **style.pen(0) | marks)
    return quantiles


def _draw_data(sampled: Sampled, series: Measurements, cells: slice, log: bool, ax: Axes) -> None:
    x = style.abscissa(sampled.clock, series.end)
    quantiles = _draw_bands(ax, x, sampled.predictive[..., cells].reshape(-1, len(series)))
    ax.plot(x[~series.censored], series.values[~series.censored], label="data", **style.DOTS)
    if series.censored.any():
        ax.plot(
            x[series.censored], series.values[series.censored], label="a range", mfc="white", **style.DOTS
        )
    style.over_time(ax, observed_title(series, sampled.clock), sampled.clock, [quantiles, series.values], log)
    ax.margins(x=0.08 if len(series) < 6 else 0.02)
    if len(series) == 1:
        ax.set_xlim(x[0] - 2 * sampled.clock.every, x[0] + 2 * sampled.clock.every)


def _data_panels(sampled: Sampled, log: bool) -> list[Panel]:
    """Return a panel for each observed series. Each kind of data comes once before any comes twice."""
    turns: Counter[str] = Counter()
    panels = []
    for series, cells in zip(sampled.series, sampled.cells(), strict=True):
        turns[series.name] += 1
        panels.append(
            (turns[series.name], Panel(series.label, partial(_draw_data, sampled, series, cells, log)))
        )
    return [panel for _, panel in sorted(panels, key=lambda pair: pair[0])]


def _draw_walk(sampled: Sampled, label: str, step: float, levels: Floats, ax: Axes) -> None:
    levels = np.pad(levels, ((0, 0), (1, 0)))
    times = sampled.clock.start + step * np.arange(levels.shape[1])
    quantiles = _draw_bands(ax, style.abscissa(sampled.clock, times), levels, step="post")
    style.over_time(ax, label, sampled.clock, [quantiles], False)


def _walk_panels(sampled: Sampled) -> list[Panel]:
    panels = []
    for name, variable in sampled.variables.items():
        if variable.step:
            labels = element_names(variable.label, [sampled.coords[dim] for dim in variable.dims[:-1]])
            levels = sampled.draws[name].reshape(-1, len(labels), sampled.draws[name].shape[-1])
            for at, label in enumerate(labels):
                panels.append(Panel(label, partial(_draw_walk, sampled, label, variable.step, levels[:, at])))
    return panels


def _marginals(sampled: Sampled) -> list[_Marginal]:
    """Return the posterior and prior draws of each estimated number, those without strata first."""
    marginals: list[_Marginal] = []
    for name, variable in sorted(sampled.variables.items(), key=lambda item: bool(item[1].dims)):
        if not variable.step:
            draws, prior = (sampled.estimated(name, own) for own in (sampled.draws, sampled.prior))
            columns = [np.moveaxis(array, 2, 0).reshape(array.shape[2], -1) for array in (draws, prior)]
            labels = (captioned(label, sampled.provenance.captions) for label in sampled.labels(name))
            marginals += map(_Marginal, labels, *columns)
    return marginals


def _draw_marginal(marginal: _Marginal, is_prior: bool, ax: Axes) -> None:
    """Draw a histogram of one number's posterior, over as much of its prior as lies near it."""
    low, high = np.quantile(marginal.draws, [0.01, 0.97] if is_prior else [0.001, 0.995])
    first, last = np.quantile(marginal.prior, [0.005, 0.995])
    margin = 0 if is_prior else 1.5 * (high - low)
    low, high = min(low, max(first, low - margin)), max(high, min(last, high + margin))
    layers = [
        ("prior", marginal.prior, style.GREY, _BINS // 2),
        ("posterior", marginal.draws, style.BLUE, 2 * _BINS),
    ]
    for label, draws, colour, bins in layers[: 1 if is_prior else 2]:
        counts, edges = np.histogram(draws, bins, (low, high))
        heights = counts / len(draws) / np.diff(edges)
        ax.fill_between(edges, [*heights, 0], step="post", color=colour, alpha=0.55, linewidth=0, label=label)
    style.frame(ax, marginal.label)
    ax.spines["left"].set_visible(False)
    ax.set_yticks([])
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", nbins=5)
    ax.xaxis.set_major_formatter(style.short_number)


def _draw_pair(first: _Marginal, second: _Marginal, heading: str, diverging: np.ndarray, ax: Axes) -> None:
    """Draw the draws of two params against each other, and mark any divergences."""
    shown = slice(None, None, max(1, len(first.draws) // _MOST_POINTS))
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    ax.plot(first.draws[shown], second.draws[shown], color=style.BLUE, alpha=0.3, markersize=2.5, **dots)
    if diverging.any():
        x, y = first.draws[diverging], second.draws[diverging]
        ax.plot(x, y, color=style.VERMILION, markersize=3.5, label="divergence", **dots)
    style.frame(ax, heading)
    ax.set_xlabel(style.literal(first.label), fontsize=style.FONT)
    ax.set_ylabel(style.literal(second.label), fontsize=style.FONT)
    ax.locator_params(nbins=4)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(style.short_number)


def _pair_panels(sampled: Sampled, marginals: list[_Marginal], most: int) -> list[Panel]:
    """Return scatter plots of the pairs of params with the strongest rank correlation."""
    if len(marginals) < 2:
        return []
    ranks = np.array([marginal.draws.argsort().argsort() for marginal in marginals])
    correlation = np.corrcoef(ranks)
    rows, columns = np.triu_indices(len(marginals), 1)
    diverging = np.ravel(sampled.stats.get("diverging", False))
    panels = []
    for at in np.argsort(-np.abs(correlation[rows, columns]), kind="stable")[:most]:
        first, second = marginals[rows[at]], marginals[columns[at]]
        heading = f"rank correlation {correlation[rows[at], columns[at]]:+.2f}"
        panels.append(Panel(heading, partial(_draw_pair, first, second, heading, diverging)))
    return panels


def posterior_sheet(sampled: Sampled, kind: str = "all", log: bool = False) -> Sheet:
    """Return the plots of one kind: "data", "params", "pairs", or a few of each for "all"."""
    if kind not in ("all", "data", "params", "pairs"):
        raise EpigenError(f"a posterior has no plot {kind!r:.40}", hint="ask for all, data, params or pairs")
    is_prior = sampled.method == PRIOR
    marginals = _marginals(sampled)
    params = [Panel(marginal.label, partial(_draw_marginal, marginal, is_prior)) for marginal in marginals]
    data = _data_panels(sampled, log)
    walks = _walk_panels(sampled)
    if kind == "pairs":
        panels = _pair_panels(sampled, marginals[:200], 15)
        if not panels:
            raise EpigenError("a plot of pairs needs two params")
        return Sheet(title(sampled), panels, True)
    parts = {
        "all": [(data, max(6, len({series.name for series in sampled.series}))), (walks, 3), (params, 9)],
        "data": [(data, 36)],
        "params": [(walks, 12), (params, 36)],
    }
    panels = [panel for own, most in parts[kind] for panel in own[:most]]
    left_out = sum(len(own) for own, _ in parts[kind]) - len(panels)
    if kind == "all" and not is_prior:
        panels += _pair_panels(sampled, marginals[:200], 3 + -len(panels) % 3)
    return Sheet(title(sampled), panels, True, f"{left_out:,} more panels are left out" * bool(left_out))
