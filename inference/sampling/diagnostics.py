"""R-hat and effective sample sizes, for draws as (chain, draw, param).

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC".
"""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from ...dsl.ir.arrays import Floats

_NUMBERS = 100_000  # of draws and params at a time


def _halves(draws: Floats) -> Floats:
    """Return each half of a chain as a chain of its own, as (param, chain, draw)."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))


@functools.lru_cache(maxsize=2)
def _normal_scores(count: int) -> Floats:
    """Return the normal score of each rank from 1, in steps of a half, since ties share their mean rank."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _rank_normalised(chains: Floats) -> Floats:
    """Replace each draw with the normal score of its rank among all the draws of its param."""
    flat = chains.reshape(len(chains), -1)
    count = flat.shape[1]
    scores = np.empty_like(flat)
    for values, normalised in zip(flat, scores, strict=True):
        order = values.argsort()
        edges = np.concatenate([[0], np.flatnonzero(np.diff(values[order])) + 1, [count]])
        normalised[order] = _normal_scores(count)[edges[:-1] + edges[1:] - 1].repeat(np.diff(edges))
    return scores.reshape(chains.shape)


@np.errstate(all="ignore")
def _scale_reduction(chains: Floats) -> Floats:
    """Return Gelman and Rubin's ratio of the spread of all the draws to that within a chain."""
    length = chains.shape[2]
    between = chains.mean(axis=2).var(axis=1, ddof=1)
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return np.asarray(np.sqrt(between / within + (length - 1) / length))


@np.errstate(all="ignore")
def _effective_size(chains: Floats) -> Floats:
    """Return the effective sample size, by Geyer's initial monotone sequence of autocorrelations."""
    params, count, length = chains.shape
    means = chains.mean(axis=2, keepdims=True)
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(chains - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    last = max((length - 3) // 2, 0)
    pairs = correlation[:, 0 : 2 * last + 1 : 2] + correlation[:, 1 : 2 * last + 2 : 2]
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), last)
    summed = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(last + 1) < stop[:, None])
    each = np.arange(params)
    remainder = correlation[each, 2 * stop]
    remainder = np.where(pairs[each, stop] >= 0, remainder, np.maximum(remainder, 0))
    total = count * length
    time = np.maximum(2 * summed - 1 + remainder, 1 / np.log10(total))
    return np.asarray(np.where(np.ptp(chains, axis=(1, 2)) > 0, total / time, total))


def in_parts(draws: Floats) -> list[Floats]:
    """Split draws by param into parts that are small enough to be worked on in the processor's cache."""
    step = max(1, _NUMBERS // (draws.shape[0] * draws.shape[1]))
    return [draws[..., first : first + step] for first in range(0, draws.shape[2], step)]


def bulk_diagnostics(draws: Floats) -> tuple[Floats, Floats]:
    """Return R-hat and the bulk ESS, which share the work of ranking."""
    r_hats, sizes = [], []
    for part in in_parts(draws):
        chains = _halves(part)
        ranked = _rank_normalised(chains)
        folded = _rank_normalised(np.abs(chains - np.median(chains, axis=(1, 2), keepdims=True)))
        r_hats.append(np.fmax(_scale_reduction(ranked), _scale_reduction(folded)))
        sizes.append(_effective_size(ranked))
    return np.concatenate(r_hats), np.concatenate(sizes)


def ess_tail(draws: Floats) -> Floats:
    """Return the lesser of the effective sizes for the 5% and 95% quantiles."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.minimum(*(_effective_size(_halves((draws <= bound).astype(float))) for bound in (low, high)))
