"""The summary of a posterior."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...inference.sampling.convergence import ESS, R_HAT
from ...inference.sampling.record import PRIOR, Sampled
from ..text.layout import moment, number
from .blocks import Block, Note, Summary, Table, notices

_MOST_ELEMENTS = 20  # of one param that each get a row
# Draws are as their prior if the two distribution functions differ by less, which allows for sampling error.
_AS_THE_PRIOR = 0.08
_HEADER = ("param", "mean", "sd", "5%", "median", "95%", "bulk ESS", "tail ESS", "R-hat")


def title(sampled: Sampled) -> str:
    what = "posterior" if sampled.converged else "NOT CONVERGED posterior"
    if sampled.approximate:
        what = (
            "approximate posterior (Laplace)" if sampled.converged else "POOR approximate posterior (Laplace)"
        )
    if sampled.method == PRIOR:
        what = "prior"
    return f"{sampled.name}: {what}" + f", scenario {sampled.scenario}" * bool(sampled.scenario)


def _about(sampled: Sampled) -> list[str]:
    """Return two lines: which data were used, and how the draws were made."""
    where = "".join(f", {column} = {value}" for column, value in sampled.where.items())
    times = np.concatenate([series.end for series in sampled.series])
    held = sum(map(len, sampled.held))
    chains, draws = sampled.shape
    how = f"in {chains} chains, by {sampled.method}" if sampled.from_chains else f"from {sampled.method}"
    return [
        f"{len(times):,} values of {sampled.data}{where}, {moment(sampled.clock, times.min())} to "
        f"{moment(sampled.clock, times.max())}" + f", with {held:,} later held out" * bool(held),
        f"{chains * draws:,} draws {how}, seed {sampled.seed}",
    ]


def _diagnostics(statistics: np.ndarray) -> list[str]:
    """Return the least ESS and the greatest R-hat of some rows of statistics."""
    bulk, tail = statistics[:, 5:7].min(axis=0)
    return [f"{bulk:,.0f}", f"{tail:,.0f}", f"{statistics[:, 7].max():.3f}"]


def _row(label: str, statistics: np.ndarray) -> list[str]:
    """Return one param's row, with enough digits to tell its quantiles apart."""
    mean, sd, *quantiles = statistics[:5].tolist()
    close = abs(mean) / sd if 0 < sd < math.inf else 1
    digits = min(max(3, 3 + int(math.log10(close or 1))), 8)
    shown = [number(mean, digits), number(sd, 2), *(number(value, digits) for value in quantiles)]
    return [label, *shown, *_diagnostics(statistics[None])]


def _unmoved(sampled: Sampled, name: str) -> list[int]:
    """Return the strata of a param whose draws cannot be told from those of its prior."""
    variable = sampled.variables[name]
    if (
        variable.step
        or not variable.dims
        or sampled.method == PRIOR
        or len(variable.estimated) > _MOST_ELEMENTS
    ):
        return []
    draws = sampled.estimated(name).reshape(-1, len(variable.estimated))
    prior = sampled.estimated(name, sampled.prior).reshape(-1, len(variable.estimated))
    levels = np.linspace(0.05, 0.95, 19)
    below = (draws[:, None] < np.quantile(prior, levels, axis=0)).mean(axis=0)
    distances = np.abs(below - levels[:, None]).max(axis=0)
    unmoved = np.flatnonzero(distances < _AS_THE_PRIOR).tolist()
    return unmoved if len(unmoved) > 2 else []


def _params_table(sampled: Sampled) -> Table:
    """Return the table. A walk, or the strata that say little, share one row of diagnostics."""
    listed: list[list[str]] = []
    for name, statistics in sampled.statistics.items():
        variable = sampled.variables[name]
        unmoved = _unmoved(sampled, name)
        shown = (
            []
            if variable.step
            else [at for at in range(len(statistics)) if at not in unmoved][:_MOST_ELEMENTS]
        )
        labels = sampled.labels(name)
        listed += [_row(labels[at], statistics[at]) for at in shown]
        others = np.delete(statistics, shown, axis=0)
        if len(others):
            what = "steps" if variable.step else "strata as their prior" if unmoved else "more"
            listed.append([f"{variable.label}, {len(others):,} {what}", *[""] * 5, *_diagnostics(others)])
    columns = len(_HEADER) if sampled.from_chains else _HEADER.index("bulk ESS")
    return Table(_HEADER[:columns], [row[:columns] for row in listed])


def _coverage(sampled: Sampled) -> str:
    """Say how many values lie within their predictive interval, and whether that is too few."""
    low, high = np.nanquantile(
        sampled.predictive[:, :: max(1, sampled.shape[1] // 250)], [0.05, 0.95], axis=(0, 1)
    )
    least = np.concatenate([series.low for series in sampled.series])
    most = np.concatenate([series.high for series in sampled.series])
    inside = int(((most >= low) & (least <= high)).sum())
    text = f"{inside:,} of the {len(least):,} values lie within their 90% predictive interval."
    if inside < 0.9 * len(least) - 3 * math.sqrt(0.09 * len(least)):
        text += (
            " The priors make these data unlikely."
            if sampled.method == PRIOR
            else " That is too few: the model or its noise does not suit the data."
        )
    return text


def _convergence(sampled: Sampled) -> str:
    """Say that the draws are approximate, or that they have converged if they have."""
    if sampled.approximate:
        return "These draws are approximate. Without the method, the sampler draws from the posterior itself."
    if not sampled.converged or sampled.method == PRIOR:
        return ""
    text = f"Converged: each R-hat is under {R_HAT}, and each bulk ESS at least {ESS}."
    divergences = int(np.sum(sampled.stats.get("diverging", 0)))
    return text + f" Only {divergences} of the draws met a divergence." * bool(divergences)


def posterior_summary(sampled: Sampled) -> Summary:
    blocks: list[Block] = [_params_table(sampled)]
    blocks += notices(f"Warning: {replace(problem, span=None)}." for problem in sampled.problems)
    blocks.append(Note(_convergence(sampled)))
    if np.isfinite(sampled.predictive).any(axis=(0, 1)).all():
        blocks.append(Note(_coverage(sampled)))
    return Summary(title(sampled), _about(sampled), [*blocks, *notices(sampled.notes)])
