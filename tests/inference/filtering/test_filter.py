"""The particle filter, against likelihoods that are known exactly."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import epigen

PEOPLE = 10
# Parts that do not touch, so that one compiled model serves many tests.
WARD = """
time 0 to 400
dim site = ["a", "b"]
compartments S, I, R
compartments Waiting, Done over site
param beta = 1.5
param gamma = 0.5
param floor = 0.1
param ban = 99
param crowd = 0
param wait[site] = [2, 4]
param sd[site] = [0.3, 0.6]
S -> I @ beta * I / 10 as infection
I -> R @ gamma
at 2.5: S -> R @ 0.2
when I >= ban: beta = 0
Waiting -> Done after erlang(2, wait)
init S = 8
init I = 2
init Waiting = crowd
observe ill ~ poisson(I + floor)
observe cases ~ binomial(incidence(infection), 0.7)
observe recent ~ poisson(incidence(infection, 2) + 0.1)
observe positive ~ binomial(column("tested"), (I + 1) / 12)
observe done[site] ~ normal(100 + Done, 1 + crowd / 1000)
observe level[site] ~ normal(100 + walk(1.5, sd, 0.4), 0.5)
"""
TIMES = [1, 2, 3, 4, 5]
NAN = np.nan


@pytest.fixture(scope="module")
def ward():
    return epigen.parse(WARD)


def table(times=TIMES, **columns):
    """A column that is not given holds ranges that say nothing."""
    single = dict.fromkeys(["ill", "cases", "recent", "positive"], ">=0") | {"tested": 1}
    by_site = dict.fromkeys(["done", "level"], ">=1")
    for name, values in columns.items():
        (single if name in single else by_site)[name] = np.ravel(values)
    sites = {"time": np.repeat(times, 2), "site": ["a", "b"] * len(times)}
    return [pd.DataFrame({"time": times, **single}), pd.DataFrame(sites | by_site)]


def forward(density, ban=99):
    """The SIR's likelihood by matrix exponentials. `density(day, I, cases of the day, of two days)`."""
    states = [(s, i, c, b) for s in range(9) for i in range(11 - s) for c in range(9 - s) for b in (0, 1)]
    index = {state: at for at, state in enumerate(states)}
    rates = np.zeros((len(states),) * 2)
    campaign = np.zeros_like(rates)
    for (s, i, c, banned), at in index.items():
        if s and i and not banned:
            rates[at, index[s - 1, i + 1, c + 1, int(i + 1 >= ban)]] = 1.5 * s * i / PEOPLE
        if i:
            rates[at, index[s, i - 1, c, banned]] = 0.5 * i
        for moved in range(s + 1):
            campaign[at, index[s - moved, i, c, banned]] = stats.binom.pmf(moved, s, 0.2)
    half = expm(0.5 * (rates - np.diag(rates.sum(axis=1))))
    _, ill, cases, _ = np.array(states).T
    restart = np.eye(len(states))[[index[s, i, 0, b] for s, i, _, b in states]]
    by_last_count = np.zeros((9, len(states)))
    by_last_count[0, index[8, 2, 0, 0]] = 1
    for day in range(len(TIMES)):
        moved = by_last_count @ half @ (campaign if day == 2 else np.eye(len(states))) @ half
        weighed = sum(row * density(day, ill, cases, cases + last) for last, row in enumerate(moved))
        by_last_count = np.array([(weighed * (cases == count)) @ restart for count in range(9)])
    return np.log(by_last_count.sum())


def estimate(model, data, **options):
    return model.log_likelihood(data, **{"stochastic": True, "particles": 100_000, "seed": 1, **options})


@pytest.mark.parametrize("ban", [99, 4])
def test_prevalence_agrees_with_the_matrix_exponential(ward, ban):
    ill = [3, 5, NAN, 2, 1]
    exact = forward(lambda day, i, *_: 1 if day == 2 else stats.poisson.pmf(ill[day], i + 0.1), ban)
    assert estimate(ward, table(ill=ill), params={"ban": ban}) == pytest.approx(exact, abs=0.02)


def test_incidence_agrees_with_the_matrix_exponential(ward):
    cases = [2, 1, 1, 0, 0]
    exact = forward(lambda day, _, count, __: stats.binom.pmf(cases[day], count, 0.7))
    assert estimate(ward, table(cases=cases)) == pytest.approx(exact, abs=0.03)


def test_windows_columns_and_ranges_agree_with_the_matrix_exponential(ward):
    recent, positive, tested = [NAN, 5, 3, 1, 0], [1, 3, 2, 0, 1], [4, 6, 5, 2, 9]

    def density(day, i, _, two_days):
        few = stats.poisson.cdf(2, i + 0.1) if day == 3 else 1
        seen = stats.binom.pmf(positive[day], tested[day], (i + 1) / 12)
        return few * seen * (stats.poisson.pmf(recent[day], two_days + 0.1) if day else 1)

    data = table(recent=recent, positive=positive, tested=tested, ill=["", "", "", "<3", ""])
    assert estimate(ward, data) == pytest.approx(forward(density), abs=0.03)


@pytest.mark.filterwarnings("ignore:.*running total")  # it starts at 100, as the observation does
def test_erlang_stays_by_stratum(ward):
    done = np.array([[0.5, 0.2], [2.5, 1.1], [2.8, NAN], [3.9, 1.9], [4.2, 3.1]])
    exact = 0
    for column, mean in zip(done.T, [2, 4], strict=True):
        shares = np.diff([0, *stats.gamma.cdf(TIMES, 2, scale=mean / 2), 1])
        counts = np.array([c for c in itertools.product(range(5), repeat=6) if sum(c) == 4])
        densities = np.nanprod(stats.norm.pdf(column, counts.cumsum(axis=1)[:, :5], 1.004), axis=1)
        exact += np.log(stats.multinomial.pmf(counts, 4, shares) @ densities)
    assert estimate(ward, table(done=100 + done), params={"crowd": 4}) == pytest.approx(exact, abs=0.03)


def test_tau_leaping_agrees_with_a_binomial(ward):
    counts = np.arange(3001)
    exact = 0
    for seen, mean in zip([1790, 780], [2, 4], strict=True):
        gone = stats.gamma.cdf(2, 2, scale=mean / 2)
        exact += np.log(stats.binom.pmf(counts, 3000, gone) @ stats.norm.pdf(seen, counts, 4))
    data = table([2, 3], done=[[1890, 880], [NAN, NAN]])
    estimated = estimate(ward, data, params={"crowd": 3000}, stochastic="leap", particles=5000)
    assert estimated == pytest.approx(exact, abs=0.25)


def test_walks_agree_with_a_normal_distribution(ward):
    level = np.array([[0.2, -0.3], [0.5, 0.9], [0.4, 1.7], [1.1, 1.2], [0.8, 2.4]])
    effect = np.cumsum(np.tril(0.4 ** np.subtract.outer(np.arange(3), np.arange(3)).clip(0)), axis=0)
    design = np.vstack([np.zeros(3), effect])[[0, 1, 2, 2, 3]]  # the steps come at 1.5, 3 and 4.5
    exact = sum(
        stats.multivariate_normal.logpdf(column, cov=sd**2 * design @ design.T + 0.25 * np.eye(5))
        for column, sd in zip(level.T, [0.3, 0.6], strict=True)
    )
    assert estimate(ward, table(level=100 + level)) == pytest.approx(exact, abs=0.05)


def test_one_seed_gives_one_result_on_any_number_of_threads(ward):
    data = table(ill=[3, 5, 4, 2, 1], cases=[2, 1, 1, 0, 0], level=np.full((5, 2), 100))
    results = {estimate(ward, data, particles=1000, threads=threads) for threads in (1, 2, 5)}
    assert len(results) == 1 and estimate(ward, data, particles=1000, seed=2) not in results


@pytest.mark.filterwarnings("ignore:.*particles are too few")
def test_memory_does_not_grow_with_the_data(ward):
    def peak(days):
        data = table(range(1, days + 1), recent=np.zeros(days), level=np.full((days, 2), 100))
        estimate(ward, data, particles=100)
        tracemalloc.start()
        estimate(ward, data, particles=5000)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(200) < 1.3 * peak(10)


def test_a_collapse_names_the_observation_and_a_cure(ward):
    data = table(ill=[3, 5, 4, 2, 1], cases=[2, 1, 9, 0, 0])
    with pytest.raises(
        epigen.RunError, match=r"(?s)none of 500 particles explains cases = 9 at t = 3.*poisson"
    ):
        estimate(ward, data, particles=500)
    with pytest.warns(epigen.EpigenWarning, match="collapsed"):
        run = ward.filter(data, particles=500, seed=1)
    assert run.time.tolist() == [1, 2] and "There is no log likelihood" in repr(run)
    with pytest.raises(epigen.RunError, match="cases = 9"):
        _ = run.log_likelihood
    with pytest.raises(epigen.RunError, match="cases = 9 at t = 1"):
        ward.filter(table(cases=[9, 0, 0, 0, 0]), particles=500, seed=1)


def test_a_near_collapse_warns(ward):
    with pytest.warns(epigen.EpigenWarning, match=r"only 1.\d of 500 particles explain level\[a\] = 130"):
        estimate(ward, table([2, 3], level=[[130, 100], [100, 100]]), particles=500)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"params": {"floor": -5}}, r"not valid, for ill = 3 at t = 1"),
        ({"params": {"gamma": -1}}, "rate is negative for I"),
        ({"params": {"S": -3}}, "S is -3"),
        ({"particles": 0.5}, "particles must be a whole number"),
        ({"particles": 10**8, "threads": 1}, "more than is free"),
    ],
)
def test_what_cannot_be_filtered_is_an_error(ward, options, reason, monkeypatch):
    monkeypatch.setattr("epigen.inference.filtering.bootstrap.available_memory", lambda: 1e9)
    with pytest.raises(epigen.EpigenError, match=reason):
        estimate(ward, table(ill=[3, 5, 4, 2, 1]), **{"particles": 200, **options})


@pytest.fixture(scope="module")
def school(shared):
    return shared / "benchmarks/inference/filter.epi", shared / "data/classic/boarding_school_1978.csv"


def test_a_discrete_model_agrees_with_the_forward_algorithm(school):
    model, data = school
    assert estimate(epigen.load(model), data, particles=100_001) == pytest.approx(-61.68836, abs=0.035)


def test_the_diagnostics_are_a_table_and_a_plot(school, command, tmp_path):
    model, data = school
    run = epigen.load(model).filter(data, particles=500, seed=1)
    assert run.log_likelihood == estimate(epigen.load(model), data, particles=500)
    assert len(run.time) == 14 and ((run["ess"] > 50) & (run["ess"] <= 500)).all()
    assert repr(pickle.loads(pickle.dumps(run))) == repr(run)
    done = command("filter", model, data, "--particles", 500, "--seed", 1, "-o", "f.csv", "--plot", "f.svg")
    assert done.returncode == 0 and "1978-01-22" in done.stdout and f"{run.log_likelihood:.2f}" in done.stdout
    np.testing.assert_allclose(pd.read_csv(tmp_path / "f.csv")["ess"], run["ess"])
    assert "effective number of particles" in (tmp_path / "f.svg").read_text()
