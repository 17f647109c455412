"""Compares posteriors of the same data by leave-one-out cross-validation, which ArviZ computes.

The method is that of Vehtari, Gelman and Gabry, "Practical Bayesian model evaluation using leave-one-out
cross-validation and WAIC".
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import DataError, listing, optional, warn
from ..observations.dataset import Measurements, format_time
from .groups import params_group
from .record import PRIOR, Sampled


class _Pointwise(NamedTuple):
    """For each value of the data, in the first posterior's order."""

    elpd: Floats
    pareto_k: Floats


def _contents(sampled: Sampled, series: Measurements) -> bytes:
    """Return what a series holds, whatever a model calls it and on whichever date that model starts."""
    origin = sampled.clock.origin.toordinal() if sampled.clock.origin else 0
    return (np.concatenate([(series.end + origin).round(6), series.low, series.high]) + 0.0).tobytes()


def _cells_like(first: Sampled, other: Sampled, names: tuple[str, str]) -> Ints:
    """Return where each of the first posterior's values lies in the other, or refuse different data."""
    left = [
        (_contents(other, one), one, cells) for one, cells in zip(other.series, other.cells(), strict=True)
    ]
    found = []
    difference = ""
    for series in first.series:
        contents = _contents(first, series)
        alike = [at for at, entry in enumerate(left) if entry[0] == contents]
        if not alike:
            difference = f"{names[1]} does not have the same values of {series.label}"
            break
        _, _, cells = left.pop(max(alike, key=lambda at: left[at][1].label == series.label))
        found.append(np.arange(cells.start, cells.stop))
    if difference or left:
        difference = difference or f"{names[0]} does not have {left[0][1].label}"
        hint = "infer each from the same rows, with the same --where and --until"
        raise DataError(f"{listing(names)} are posteriors of different data: {difference}", hint=hint)
    return np.concatenate(found)


def _pointwise(sampled: Sampled, cells: Ints) -> _Pointwise:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ours name the model and the value
        with optional("arviz", "loo"):
            import arviz
            import xarray
        library: Any = arviz  # whose interface changed at version 1
        posterior = params_group(sampled)
        log_likelihood = xarray.Dataset(
            {"values": (("chain", "draw", "value"), sampled.pointwise[..., cells])}
        )
        groups = {"posterior": posterior, "log_likelihood": log_likelihood}
        if arviz.__version__.startswith("0."):
            result = library.loo(library.InferenceData(**groups), pointwise=True, scale="log")
            return _Pointwise(result.loo_i.values, result.pareto_k.values)
        result = library.loo(xarray.DataTree.from_dict(groups), pointwise=True)
        return _Pointwise(result.elpd_i.values, result.pareto_k.values)


def _unreliable(sampled: Sampled, pareto_k: Floats) -> np.ndarray:
    """Return which values have a Pareto k above the limit that Vehtari and others give for so many draws."""
    return pareto_k > min(1 - 1 / math.log10(math.prod(sampled.shape)), 0.7)


def _warn_of_doubts(name: str, sampled: Sampled, pareto_k: Floats, first: Sampled) -> None:
    high = _unreliable(sampled, pareto_k)
    if high.any():
        places = [(series.label, time) for series in first.series for time in series.end]
        label, time = places[int(np.nanargmax(pareto_k))]
        message = (
            f"{name} has a high Pareto k at {high.sum():,} of {len(high):,} values, so its elpd may be too "
            f"high; the worst is {np.nanmax(pareto_k):.2f}, for {label} at {format_time(first.clock, time)}"
        )
        warn(message, hint="check those values, or allow the observations more noise", code="caution")
    if not sampled.converged:
        warn(f"{name} has not converged, so its elpd may be wrong", hint="infer again", code="convergence")
    if sampled.approximate:
        warn(f"{name} is a Laplace approximation, so its elpd is approximate too", code="caution")


def compare_posteriors(posteriors: Mapping[str, Sampled]) -> dict[str, dict[str, float]]:
    """Return each posterior's row of the comparison, the best first."""
    first_name, first = next(iter(posteriors.items()))
    for name, sampled in posteriors.items():
        if sampled.method == PRIOR:
            raise DataError(f"{name} has draws from the priors alone", hint="infer it without --prior")
    cells = {name: _cells_like(first, sampled, (first_name, name)) for name, sampled in posteriors.items()}
    scores = {name: _pointwise(sampled, cells[name]) for name, sampled in posteriors.items()}
    for name, sampled in posteriors.items():
        _warn_of_doubts(name, sampled, scores[name].pareto_k, first)
    following = [name for name, sampled in posteriors.items() if sampled.has_walks or sampled.filtered]
    if following:
        message = (
            f"with walks or filtered states ({listing(following)}), a value that is left out is predicted "
            "from later values too, so a backtest is the better judge of forecasts"
        )
        warn(message, hint="see: epigen backtest --help", code="caution")

    observed = np.concatenate([[series.name] * len(series) for series in first.series])
    parts = {"": np.ones(len(observed), dtype=bool)}
    parts |= {f"[{name}]": observed == name for name in dict.fromkeys(observed.tolist())}
    order = sorted(scores, key=lambda name: -scores[name].elpd.sum())
    rows: dict[str, dict[str, float]] = {name: {} for name in order}
    for name, row in rows.items():
        for suffix, own in parts.items():
            elpd = scores[name].elpd[own]
            difference = elpd - scores[order[0]].elpd[own]
            row[f"elpd{suffix}"] = float(elpd.sum())
            row[f"se{suffix}"] = math.sqrt(len(elpd) * elpd.var())
            row[f"elpd_diff{suffix}"] = float(difference.sum())
            row[f"diff_se{suffix}"] = math.sqrt(len(elpd) * difference.var())
            row[f"high_k{suffix}"] = int(_unreliable(posteriors[name], scores[name].pareto_k[own]).sum())
    return rows
