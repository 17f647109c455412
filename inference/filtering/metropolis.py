"""The transition of particle marginal Metropolis-Hastings, for a few chains in step.

The method is that of Andrieu, Doucet and Holenstein, "Particle Markov chain Monte Carlo methods".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...grammar.errors import Diagnostic
from ..sampling.mixture import Mixture
from ..sampling.stepping import random_stream
from .bootstrap import Seeds, draw_seeds
from .estimator import Estimator
from .paths import PathLayout

CHAINS = 4


class Proposal(NamedTuple):
    """A proposal is a draw from `shape`, or else a normal step with its covariance times `scale` squared."""

    shape: Mixture
    scale: float
    independent_share: float
    particles: int


class ParticleChains(NamedTuple):
    """Where each chain stands, and what it has met on the way."""

    point: Floats
    log_density: Floats  # of the prior, and the estimate of the likelihood that the chain accepted
    path: Floats
    proposed: Ints  # (chain, 2): how many random steps, and how many independent draws
    accepted: Ints
    notes: np.ndarray  # of objects: a list of the first failure and warnings that the chain's filters gave


def chains_at(
    estimator: Estimator, layout: PathLayout, points: Floats, seeds: Seeds, particles: int
) -> ParticleChains:
    """Filter at each point, and return chains that begin there."""
    log_prior, filtered = estimator.filtered(points, seeds, particles)
    counts = np.zeros((len(points), 2), dtype=np.int64)
    notes = np.empty(len(points), dtype=object)
    for chain in range(len(points)):
        failure = [filtered.failures[chain]] if chain in filtered.failures else []
        notes[chain] = failure + filtered.warnings
    log_density = log_prior + filtered.log_likelihood
    return ParticleChains(points, log_density, layout.pack(filtered), counts, counts, notes)


def distinct_notes(notes: list[Diagnostic]) -> list[Diagnostic]:
    """Return the first of the notes that share a code and a place in the model."""
    return list({(note.code, note.span): note for note in reversed(notes)}.values())[::-1]


class ParticleKernel(NamedTuple):
    estimator: Estimator
    layout: PathLayout
    proposal: Proposal
    seed: int

    def transition(self, chains: ParticleChains, iteration: int, which: slice) -> ParticleChains:
        """Propose a point for each chain, filter there, and accept or reject it with its path."""
        shape, scale, independent_share, particles = self.proposal
        rng = random_stream(self.seed, iteration)
        independent = (rng.random(CHAINS) < independent_share)[which]
        steps = (scale * rng.standard_normal((CHAINS, chains.point.shape[1])) @ shape.roots[0].T)[which]
        points = np.where(independent[:, None], shape.draw(rng, CHAINS)[which], chains.point + steps)
        thresholds = -rng.exponential(size=CHAINS)[which]
        new = chains_at(self.estimator, self.layout, points, draw_seeds(rng, CHAINS)[which], particles)

        from_here, from_there = shape.log_density(np.concatenate([chains.point, points])).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            taken = thresholds < new.log_density - chains.log_density + independent * (from_here - from_there)
        kind = independent[:, None] == np.arange(2)
        for chain, earlier in enumerate(chains.notes):
            new.notes[chain] = distinct_notes(earlier + new.notes[chain]) if new.notes[chain] else earlier
        return ParticleChains(
            point=np.where(taken[:, None], points, chains.point),
            log_density=np.where(taken, new.log_density, chains.log_density),
            path=np.where(taken[:, None], new.path, chains.path),
            proposed=chains.proposed + kind,
            accepted=chains.accepted + (kind & taken[:, None]),
            notes=new.notes,
        )
