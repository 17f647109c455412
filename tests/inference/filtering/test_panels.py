"""Strata that never meet are filtered apart, against the forward algorithm for each."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen

WARDS = """time 0 to 8 discrete
dim ward = 20
compartments I, R over ward
param recovery = 0.1 ~ uniform(0.02, 0.4)
I -> R @ recovery as discharge
init I = 30
observe left[ward] ~ poisson(0.1 + 2 * incidence(discharge))
observe ill[ward] ~ poisson(0.1 + 2 * I)
"""
RNG = np.random.default_rng(1)
ILL = np.full((9, 20), 30)
for day in range(1, 9):
    ILL[day] = RNG.binomial(ILL[day - 1], 0.9)
LEFT, SEEN = RNG.poisson(0.1 - 2 * np.diff(ILL, axis=0)), RNG.poisson(0.1 + 2 * ILL[1:])
ROWS = pd.DataFrame(
    {
        "time": np.repeat(range(1, 9), 20),
        "ward": [*range(1, 21)] * 8,
        "left": LEFT.ravel(),
        "ill": SEEN.ravel(),
    }
)


def forward(recovery):
    """The log likelihood, and each ward's mean number ill at the end."""
    people = np.arange(31)
    leaving = people[:, None] - people
    moves = stats.binom.pmf(leaving, people[:, None], recovery)
    chances = np.tile(people == 30, (20, 1)).astype(float)
    for left, seen in zip(LEFT, SEEN, strict=True):
        weighed = moves * stats.poisson.pmf(left[:, None, None], 0.1 + 2 * leaving.clip(0))
        chances = np.einsum("wi,wij->wj", chances, weighed) * stats.poisson.pmf(
            seen[:, None], 0.1 + 2 * people
        )
    return np.log(chances.sum(axis=1)).sum(), chances @ people / chances.sum(axis=1)


def test_twenty_wards_have_the_accuracy_of_twenty_small_filters():
    model = epigen.parse(WARDS)
    found = [model.log_likelihood(ROWS, stochastic=True, particles=4000, seed=1, threads=n) for n in (1, 2)]
    assert found[0] == found[1] == pytest.approx(forward(0.1)[0], abs=0.8)


@pytest.mark.filterwarnings("ignore:.*not converged")
def test_each_ward_has_a_path_of_its_own_ancestors():
    options = {"stochastic": True, "particles": 64, "seed": 1, "time_limit": 1e-6}
    narrow = epigen.parse(WARDS.replace("uniform(0.02, 0.4)", "uniform(0.099, 0.101)"))
    paths = narrow.infer(ROWS, **options).filtered
    assert (paths["I"] + paths["R"] == 30).all() and (np.diff(paths["I"], axis=2) <= 0).all()
    assert np.abs(paths["I"][:, :, -1].mean(axis=(0, 1)) - forward(0.1)[1]).mean() < 0.7


def test_wards_that_meet_are_filtered_together_with_a_warning():
    joined = epigen.parse(WARDS.replace("@ recovery", "@ recovery * (1 + 1e-9 * sum(I))"))
    with pytest.warns(epigen.EpigenWarning, match="particles"):
        joined.log_likelihood(ROWS, stochastic=True, particles=2000, seed=1)
