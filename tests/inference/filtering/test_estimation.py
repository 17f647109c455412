"""Particle MCMC and iterated filtering, against a likelihood that the forward algorithm gives exactly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen
from epigen.dsl.setting import Setting
from epigen.inference.filtering.paths import checkpoint
from epigen.runtime.solvers.batch import prepare_batch
from epigen.runtime.solvers.request import Request
from epigen.runtime.solvers.stochastic import StochasticPlan, leap_tolerances, solve_replicates

WARD = """
time 0 to 12 discrete
compartments I, R, D
param risk = 0.3 ~ uniform(0.01, 0.6)
param arrivals = 1 ~ uniform(0.1, 8)
param stray = 0.1
-> I : arrivals
I -> R @ 0.3
I -> D @ risk as death
init I = 10
output total = cumulative(death)
observe ill ~ poisson(I + 0.1)
observe dead ~ poisson(incidence(death) + stray)
"""
DATA = pd.DataFrame(
    {"time": range(1, 9), "ill": [9, 7, 8, np.nan, 5, 7, 4, 6], "dead": [2, 1, 3, 1, 0, 2, 1, 1]}
)
RISKS = np.linspace(0.01, 0.6, 60)
ARRIVALS = np.linspace(0.1, 8, 80)


def forward(risk, arrivals):
    """For each rate of arrivals, the likelihood and the mean number ill at the end."""
    people = np.arange(40)
    grid = people[:, None]
    dying = stats.binom.pmf(people, grid, risk)
    staying = stats.binom.pmf(people, grid, (0.7 - risk) / (1 - risk))
    joining = stats.poisson.pmf(people - grid, np.reshape(arrivals, (-1, 1, 1)))
    chances = np.tile(people == 10, (len(joining), 1)).astype(float)
    for _, ill, dead in DATA.itertuples(index=False):
        weighed = dying * stats.poisson.pmf(dead, people + 0.1)
        surviving = np.tril(weighed[grid, grid - people])
        chances = np.einsum("ai,aij->aj", chances @ surviving @ staying, joining)
        chances *= 1 if np.isnan(ill) else stats.poisson.pmf(ill, people + 0.1)
    return chances.sum(axis=1), chances @ people / chances.sum(axis=1)


@pytest.fixture(scope="module")
def exact():
    """The likelihood and the mean number ill at the end, as (risk, arrivals)."""
    return np.swapaxes([forward(risk, ARRIVALS) for risk in RISKS], 0, 1)


@pytest.fixture(scope="module")
def ward():
    return epigen.parse(WARD)


@pytest.fixture(scope="module")
def posterior(ward):
    return ward.infer(DATA, stochastic=True, seed=1, draws=2000)


def test_competing_exits_and_arrivals_in_discrete_time(ward):
    estimate = ward.log_likelihood(DATA, stochastic=True, particles=50_000, seed=1, params={"arrivals": 3})
    assert estimate == pytest.approx(np.log(forward(0.3, 3)[0][0]), abs=0.04)


def test_particle_mcmc_gives_the_exact_posterior_and_filtered_paths(posterior, exact):
    likelihood, last = exact
    weights = likelihood / likelihood.sum()
    for name, values in (("risk", RISKS[:, None]), ("arrivals", ARRIVALS)):
        mean = (weights * values).sum()
        sd = np.sqrt((weights * (values - mean) ** 2).sum())
        assert posterior[name].mean() == pytest.approx(mean, abs=0.15 * sd)
        assert posterior[name].std() == pytest.approx(sd, rel=0.12)
    assert (posterior.summary()["r_hat"] < 1.01).all()
    paths = posterior.filtered
    assert paths["time"].tolist() == list(range(9)) and (paths["I"][..., 0] == 10).all()
    assert paths["I"][..., -1].mean() == pytest.approx((weights * last).sum(), abs=0.25)
    np.testing.assert_array_equal(paths["total"], paths["D"])
    assert (np.diff(paths["D"]) + np.diff(paths["R"]) <= paths["I"][..., :-1]).all()


def test_runs_go_on_from_a_saved_posteriors_last_states(ward, posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    start = checkpoint(epigen.load_posterior(tmp_path / "posterior.nc")._sampled)
    setting = Setting.of(ward._model, None, {"arrivals": 0})
    plan, runs = StochasticPlan(setting), len(start.states)
    request = Request(plan, np.array([8.0, 9.0]), ["I", "total", "D", "dead"])
    batch, _ = prepare_batch(plan, setting.overrides, 0, runs, request.end)
    results = request.allocate(runs)
    solve_replicates(
        plan, "auto", 1, batch, request, leap_tolerances(None, None), results, 2, checkpoint=start
    )
    series = request.arrays(results, runs)
    np.testing.assert_array_equal(series["I"][:, 0], posterior.filtered["I"][..., -1].ravel())
    np.testing.assert_array_equal(series["total"], series["D"])
    np.testing.assert_allclose(series["dead"][:, 1], np.diff(series["D"])[:, 0] + 0.1)
    assert series["I"][:, 1].mean() == pytest.approx(0.4 * series["I"][:, 0].mean(), rel=0.05)


@pytest.fixture(scope="module")
def fit(ward):
    return ward.fit(DATA, stochastic=True, seed=1, starts=2, particles=256)


def test_iterated_filtering_finds_the_maximum_and_its_error(fit, exact):
    likelihood = exact[0]
    at_risk, at_arrivals = np.unravel_index(likelihood.argmax(), likelihood.shape)
    assert fit.params["risk"] == pytest.approx(RISKS[at_risk], abs=0.025)
    assert fit.params["arrivals"] == pytest.approx(ARRIVALS[at_arrivals], abs=0.25)
    assert 0 < fit.loss_error < 0.1
    assert -fit.loss == pytest.approx(np.log(likelihood.max()), abs=4 * fit.loss_error + 0.05)
    profile = np.log(likelihood.max(axis=0) / likelihood.max())
    inside = ARRIVALS[profile > -1.92]
    interval = fit.estimates["arrivals"].low, fit.estimates["arrivals"].high
    assert interval == pytest.approx((inside[0], inside[-1]), abs=0.35)
    assert "Monte Carlo error" in repr(fit)


def test_a_cluster_gives_the_same_draws_and_the_same_fit(ward, posterior, fit):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        remote = ward.infer(DATA, stochastic=True, seed=1, draws=2000, threads=1, cluster=client)
        again = ward.fit(DATA, stochastic=True, seed=1, starts=2, particles=256, threads=1, cluster=client)
    np.testing.assert_array_equal(remote["risk"], posterior["risk"])
    assert again.params == fit.params


def test_data_that_no_params_explain_name_the_observation(ward):
    with pytest.raises(epigen.RunError, match=r"at all params tried.*dead = 2 at t = 1"):
        ward.infer(DATA, stochastic=True, seed=1, particles=64, params={"I": 0, "stray": 0})


def test_the_school_has_its_reference_posterior(shared):
    model = epigen.load(shared / "benchmarks/inference/filter.epi")
    drawn = model.infer(shared / "data/classic/boarding_school_1978.csv", stochastic=True, seed=1, draws=2000)
    for name, mean, sd in (("beta", 1.996, 0.193), ("gamma", 0.544, 0.049)):
        assert drawn[name].mean() == pytest.approx(mean, abs=0.15 * sd)
        assert drawn[name].std() == pytest.approx(sd, rel=0.1)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_particle_mcmc_checks_the_steps_of_a_walk_as_it_does_the_params():
    """With so few particles, the early steps of the walk mix far more slowly than the param."""
    model = epigen.parse(
        "time 0 to 12 discrete\ncompartments X\nparam level = 0 ~ normal(0, 0.01)\nlet drift = walk(1, 0.3)\n"
        "X -> @ 0.1\ninit X = 1\nobserve y ~ normal(level + drift, 0.6)"
    )
    rows = pd.DataFrame({"time": range(1, 13), "y": np.sin(np.arange(12) / 2)})
    posterior = model.infer(rows, stochastic=True, particles=10, draws=400, seed=1)
    table = posterior.summary()
    assert posterior.converged and table["r_hat"].max() < 1.01 and table["ess_bulk"].min() >= 400
