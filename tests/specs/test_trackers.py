"""The bundled trackers, on epidemics that NumPy simulates by other means."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen

pytestmark = pytest.mark.filterwarnings(
    "ignore::epigen.EpigenWarning"
)  # a random series may look like a backlog


def by_day(mean, sd):
    """The chance of each whole number of days, for a gamma distribution."""
    return np.diff(stats.gamma((mean / sd) ** 2, scale=sd**2 / mean).cdf(np.arange(-0.5, 40)))


def renewal_epidemic(rng, days, generation, delay):
    """Daily counts and the true Rt, which has two slow waves. Infections are steady before the start."""
    time = np.arange(1, days + 1)
    waves = [
        size * np.sin(2 * np.pi * (time / rng.uniform(*periods) + rng.random()))
        for size, periods in ((0.25, (50, 90)), (0.08, (25, 40)))
    ]
    rt = np.exp(0.05 + sum(waves))
    weights = by_day(*generation)[1:]
    infections = [rng.uniform(30, 300)] * 40
    for value in rt:
        infections.append(rng.poisson(value * np.average(infections[:-40:-1], weights=weights)))
    means = np.convolve(infections, by_day(*delay))[40 : 40 + days]
    return rng.negative_binomial(50, 50 / (50 + means)), rt


def test_rt_intervals_hold_the_truth():
    """EPIGEN_TEST_CALIBRATION sets the number of epidemics."""
    count = int(os.environ.get("EPIGEN_TEST_CALIBRATION", 1))
    model = epigen.load("rt_tracker")
    rng = np.random.default_rng(1)
    held = []
    for seed in range(count):
        generation, delay = [((6, 3), (5, 2.5)), ((3.6, 2), (9, 4))][seed % 2]
        counts, rt = renewal_epidemic(rng, 70, generation, delay)
        data = pd.DataFrame({"date": pd.date_range("2021-01-02", periods=70), "count": counts})
        given = dict(
            zip(
                ["generation_mean", "generation_sd", "delay_mean", "delay_sd"],
                generation + delay,
                strict=True,
            )
        )
        posterior = model.infer(data, params=given, method="laplace", draws=500, seed=seed, threads=1)
        low, high = model.ensemble(params=posterior, times=range(1, 71), keep=["Rt"]).band("Rt", 0.9)
        held.append(np.mean((low <= rt) & (rt <= high)))
        print(f"held {held[-1]:.0%} of days, with a median width of {np.median(high - low):.2f}")
        assert np.median(high - low) < 0.35
    assert stats.binom.ppf(0.01, 10 * count, 0.9) <= 10 * sum(
        held
    )  # an epidemic has about ten independent days


def test_a_place_with_few_counts_takes_its_growth_from_the_others():
    people = pd.Series({"a": 8e6, "b": 5e6, "c": 3e6, "village": 4e4})
    means = np.outer(1.5 ** np.arange(9), people) * 1e-6
    counts = pd.DataFrame(
        means[:8].round(), pd.date_range("2024-10-05", periods=8, freq="7D", name="date"), people.index
    )
    data = counts.reset_index().melt("date", var_name="location", value_name="count")
    model = epigen.load("pooled_tracker", dims={"location": list(people.index)})
    posterior = model.infer(
        data, params={"population": people}, start="2024-09-28", method="laplace", draws=1000, seed=1
    )
    forecast = model.forecast(posterior, days=14)
    low, high = forecast.band("count", 0.9)
    assert (low[0] <= means[8]).all() and (means[8] <= high[0]).all() and (high[0] < 3 * means[8] + 3).all()
    assert (forecast["count"][:, 1].mean(axis=0) > 1.3 * means[7]).all()
