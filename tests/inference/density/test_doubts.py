"""Posteriors that the data cannot support say so, and a binomial thins a deterministic count."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen
from epigen import EpigenWarning

DAYS = np.arange(1, 41)
STEADY = """time 0 to 40
compartments X
param rate = 20 ~ uniform(0.01, 100)
-> X : rate as arrival
observe y ~ """
COUNTS = np.random.default_rng(0).negative_binomial(2, 2 / 22, len(DAYS))


def posterior_of(density, values, more=""):
    data = pd.DataFrame({"time": DAYS, "y": values})
    return epigen.parse(STEADY + density + more).infer(data, seed=1, draws=400)


@pytest.mark.parametrize(
    ("density", "values", "message"),
    [
        ("poisson(cumulative(arrival))", COUNTS.cumsum(), "y is a running total"),
        ("poisson(incidence(arrival))", COUNTS, r"may be 3(\.\d)? times too narrow"),
        ("binomial(incidence(arrival), 0.5)", np.where(DAYS == 9, 30, 5), "y is 30, of a binomial's 29"),
    ],
    ids=["running total", "overdispersion", "wall"],
)
def test_a_density_that_does_not_suit_the_data_gives_a_warning(density, values, message):
    """The counts' variance is 11 times their mean, so an interval should be the root of that as wide."""
    with pytest.warns(EpigenWarning) as caught:
        posterior_of(density, values)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_a_prior_that_cuts_a_derived_param_loose_gives_a_warning():
    counts = np.random.default_rng(1).poisson(20, len(DAYS))
    with pytest.warns(EpigenWarning, match="weekly has a prior of its own.*no longer follows rate"):
        posterior_of(
            "poisson(incidence(arrival))",
            counts,
            "\nparam weekly = 7 * rate ~ normal(140, 9)\noutput w = weekly",
        )


def test_part_of_a_trial_succeeds_with_that_part_of_the_chance():
    model = epigen.parse(STEADY + "binomial(incidence(arrival), 0.5)")
    one = pd.DataFrame({"time": [1, 2], "y": [1, 1]})
    assert model.log_likelihood(one, params={"rate": 0.6}) == pytest.approx(2 * np.log(0.3))
    assert model.log_likelihood(one, params={"rate": 3}) == pytest.approx(2 * stats.binom.logpmf(1, 3, 0.5))


def test_data_that_are_smoother_than_their_density_give_no_warning():
    assert posterior_of("poisson(incidence(arrival))", np.full(len(DAYS), 20)).problems == []
