"""Fits of `observe` lines, against closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import epigen

TEXT = """time 0 to 8
compartments X
param level = 1 ~ normal(50, 20)
param noise = 1 ~ uniform(0, 10)
param sd = 0 ~ exponential(1)
let drift = walk(1, sd)
X -> @ 0.1
init X = 1
observe y ~ normal(level + drift, noise)
"""
Y = np.array([2.1, 1.7, 2.4, 1.8, 2.9, 3.3, 2.8, 3.6])
ROWS = pd.DataFrame({"time": np.arange(1, 9), "y": Y})


@pytest.fixture(scope="module")
def model():
    return epigen.parse(TEXT)


def test_a_mean_and_an_sd_have_their_textbook_estimates_and_profiles(model):
    fit = model.fit(ROWS, seed=1, profile=True)
    level, noise = fit.estimates["level"], fit.estimates["noise"]
    assert (level.value, noise.value) == pytest.approx((Y.mean(), Y.std()), rel=1e-4)
    assert (level.error, noise.error) == pytest.approx((Y.std() / 8**0.5, Y.std() / 4), rel=0.01)
    assert fit.loss == pytest.approx(-stats.norm.logpdf(Y, Y.mean(), Y.std()).sum())
    half = optimize.brentq(lambda gap: 8 * np.log1p(gap**2 / Y.var()) - 1.96**2, 0, 5)
    assert (level.low, level.high) == pytest.approx((Y.mean() - half, Y.mean() + half), abs=0.005)


def test_a_walk_is_penalised_with_its_sd_held(model, tmp_path):
    fit = model.fit(ROWS, seed=1, params={"sd": 0.3, "noise": 0.5})
    design = np.column_stack([np.ones(8), np.tri(8)])
    penalty = np.diag([0, *[0.3**-2] * 8])
    level, *steps = np.linalg.solve(design.T @ design / 0.25 + penalty, design.T @ Y / 0.25)
    fit.save(tmp_path / "fit.json")
    params = epigen.load_fit(tmp_path / "fit.json").params
    assert params["level"] == pytest.approx(level, abs=1e-3)
    assert params["drift_walk"] == pytest.approx(np.cumsum(steps), abs=1e-3)
    assert model.simulate(params=params)["y"][1:] == pytest.approx(level + np.cumsum(steps), abs=1e-3)
    with pytest.raises(epigen.ModelError, match="cannot estimate sd"):
        model.fit(ROWS, free=["level", "sd"])


EPIDEMIC = """time 0 to 200
compartments S, I, R
param beta = 0.8 ~ uniform(0.4, 2)
param gamma = 0.3 ~ uniform(0.1, 0.6)
S -> I @ beta * I / 1e5 as infection
I -> R @ gamma
init S = 99990
init I = 10
observe cases ~ poisson(incidence(infection))
"""


def new_cases(beta, gamma, days):
    """By quadrature of the rate, which keeps the digits of the tail."""

    def rates(_, logs):
        return -beta * np.exp(logs[1]) / 1e5, beta * np.exp(logs[0]) / 1e5 - gamma

    path = integrate.solve_ivp(rates, (0, days), np.log([99990, 10]), rtol=1e-10, dense_output=True).sol
    nodes, weights = np.polynomial.legendre.leggauss(6)
    logs = path((np.arange(days)[:, None] + (nodes + 1) / 2).ravel())
    return (beta * np.exp(logs.sum(axis=0)) / 1e5).reshape(days, -1) @ weights / 2


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_one_likelihood_has_one_error_whether_it_is_observed_or_asked_for_as_a_loss():
    rng = np.random.default_rng(1)
    means = new_cases(0.8, 0.3, 45)
    data = pd.DataFrame({"time": np.arange(1, 46), "cases": rng.poisson(rng.gamma(5, means / 5))})
    model = epigen.parse(EPIDEMIC)
    observed, by_loss = (model.fit(data, seed=1, loss=loss, starts=4) for loss in (None, "poisson"))
    assert observed.settings.derivatives == "exact"
    assert observed.loss == pytest.approx(by_loss.loss)
    np.testing.assert_allclose(observed.covariance, by_loss.covariance, rtol=1e-3)
    assert "times as much as the loss assumes" in " ".join(observed.notes)


def test_a_stray_case_long_after_the_peak_keeps_its_likelihood():
    counts = np.random.default_rng(1).poisson(new_cases(0.8, 0.3, 200))
    counts[189] = 1
    data = pd.DataFrame({"time": np.arange(1, 201), "cases": counts})

    def misfit(beta):
        return -stats.poisson.logpmf(counts, new_cases(beta, 0.3, 200)).sum()

    model = epigen.parse(EPIDEMIC)
    assert new_cases(0.8, 0.3, 200)[189] < 1e-13
    assert model.log_likelihood(data) == pytest.approx(-misfit(0.8), abs=1e-3)
    best = optimize.minimize_scalar(misfit, (0.79, 0.81), tol=1e-6).x
    fit = model.fit(data, free=["beta"], seed=1, starts=4)
    assert fit.params["beta"] == pytest.approx(best, abs=1e-4)


def test_a_walk_with_too_many_steps_is_refused():
    model = epigen.parse(TEXT.replace("walk(1, sd)", "walk(0.001, sd + 0.1)"))
    with pytest.raises(epigen.ModelError, match=r"8,00. numbers to fit, and the limit is 3,000"):
        model.fit(ROWS)


def test_a_series_that_needs_a_column_is_left_out_of_a_forecast_s_scores(uncompiled):
    model = epigen.parse(
        "time 0 to 9\ncompartments X\nparam r = 0.1 ~ uniform(0, 1)\nX -> @ r\ninit X = 1\n"
        'observe pos ~ binomial(column("n"), X)'
    )
    data = pd.DataFrame({"time": range(1, 7), "n": 1000, "pos": [820, 670, 550, 450, 370, 300]})
    forecast = model.forecast(model.fit(data, until=4, seed=1, starts=1), days=2)
    assert not forecast.scores
    assert "pos depends on a column" in repr(forecast)


def test_a_stochastic_fit_follows_a_ridge_to_its_ends_and_can_be_drawn_from():
    """Only the product of the two shares is known, so each may be anything from that product to 1."""
    model = epigen.parse("""time 0 to 6 discrete
        compartments X
        param a = 0.5 ~ uniform(0, 1)
        param b = 0.5 ~ uniform(0, 1)
        X -> @ 0.001
        init X = 200
        observe y ~ poisson(a * b * X)""")
    data = pd.DataFrame({"time": range(1, 7), "y": [58, 63, 55, 61, 66, 57]})
    with pytest.warns(epigen.EpigenWarning):
        fit = model.fit(data, stochastic=True, seed=1, starts=1, particles=64)
    for estimate in fit.estimates.values():
        assert 0.24 < estimate.low < 0.31
        assert estimate.high > 0.98
    with warnings.catch_warnings(action="ignore"):
        assert model.ensemble(params=fit, n=20, seed=1).params["a"].std() > 0
