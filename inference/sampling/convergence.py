"""Whether draws can be trusted, and if not, which param is at fault and what to try."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, listing
from ..density.priors import Priors
from .diagnostics import bulk_diagnostics, in_parts

# The limits of R-hat and the ESS are those that Vehtari and others recommend.
R_HAT = 1.01
ESS = 400
DIVERGENT_SHARE = 0.001


class Mixing(NamedTuple):
    """How well the chains have mixed, for each param."""

    r_hat: Floats
    ess: Floats

    @property
    def poor(self) -> np.ndarray:
        return np.asarray(~((self.r_hat < R_HAT) & (self.ess >= ESS)))


def values_of(priors: Priors, points: Floats) -> Floats:
    """Return draws in the params' own units. Both are (chain, draw, column)."""
    values = np.empty(points.shape)
    for own, chain in zip(values, points, strict=True):
        own[:] = priors.values(chain)
    return values


def mixing_of(draws: Floats) -> Mixing:
    """Return R-hat and the bulk ESS of draws that are (chain, draw, param)."""
    return Mixing(*bulk_diagnostics(draws))


def problem(message: str, hint: str) -> Diagnostic:
    """Return a warning that marks a posterior as not converged."""
    return Diagnostic(message, None, hint, "warning", "convergence")


def unfinished_warm_up() -> Diagnostic:
    return problem("the posterior has not converged: its draws are from the warm-up", "allow it more time")


def _most_correlated(draws: Floats, column: int) -> int | None:
    """Return the param whose ranks follow this one's most closely, if any follow closely."""
    some = draws[:, :: max(1, draws.shape[1] // 50)]
    ranks = some.reshape(-1, draws.shape[2]).argsort(axis=0).argsort(axis=0).astype(float)
    ranks -= ranks.mean(axis=0)
    correlation = np.abs(ranks[:, column] @ ranks) / (ranks[:, column] @ ranks[:, column])
    correlation[column] = 0
    return int(correlation.argmax()) if correlation.max() > 0.9 else None


def shortfalls(labels: Sequence[str], draws: Floats, mixing: Mixing | None = None) -> list[Diagnostic]:
    """Return a warning that names the worst param, unless the draws have converged."""
    mixing = mixing or mixing_of(draws)
    poor = [int(at) for at in np.argsort(-np.nan_to_num(mixing.r_hat, nan=np.inf)) if mixing.poor[at]]
    if not poor:
        return []
    worst = poor[0]
    message = (
        f"the posterior has not converged: {labels[worst]} has R-hat {mixing.r_hat[worst]:.3f} and bulk ESS "
        f"{mixing.ess[worst]:,.0f}, and needs under {R_HAT} and at least {ESS}"
    )
    if poor[1:]:
        message += f" (so do {listing([labels[at] for at in poor[1:]], 4)})"
    if mixing.r_hat[worst] < 1.03:
        hint = f"ask for more draws, or give {labels[worst]} a narrower prior"
    elif (partner := _most_correlated(draws, worst)) is not None:
        hint = f"the data hardly tell it from {labels[partner]}: set one of the two, or narrow its prior"
    else:
        hint = f"the chains disagree: look at the plot of pairs, and give {labels[worst]} a narrower prior"
    return [problem(message, hint)]


def divergences(labels: Sequence[str], draws: Floats, diverging: np.ndarray) -> list[Diagnostic]:
    """Return a warning if many trajectories diverged, which names the param that is most unusual there."""
    if diverging.mean() <= DIVERGENT_SHARE:
        return []
    parts = (part.reshape(diverging.size, -1).argsort(axis=0).argsort(axis=0) for part in in_parts(draws))
    shares = np.concatenate([ranks[diverging.ravel()].mean(axis=0) for ranks in parts]) / diverging.size
    worst = int(np.abs(shares - 0.5).argmax())
    side = "low" if shares[worst] < 0.5 else "high"
    message = (
        f"{diverging.sum():,} of {diverging.size:,} draws met a divergence, most where {labels[worst]} is "
        f"{side}, so the draws may miss part of the posterior"
    )
    return [problem(message, f"give {labels[worst]} a prior that keeps it from values that are that {side}")]
