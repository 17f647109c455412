"""Delays with a distribution, against scipy's distribution functions and convolution."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

import epigen

STEP = """
time 0 to 40
compartments X
param shape = 2.5
param sd = 0.5
param low = 2
-> X : 1 + (t > 3) as f
output erlang = delay(f, gamma(4, 1.5), 1)
output by_gamma = delay(f, gamma(shape, 2), 1)
output by_lognormal = delay(f, lognormal(1.8, sd), 1)
output by_uniform = delay(f, uniform(low, 6.5), 1)
output by_exponential = delay(f, exponential(0.3), 1)
"""


@pytest.mark.parametrize(
    ("shape", "sd", "low", "error"),
    [
        (2.5, 0.5, 2, 2e-5),
        (17.3, 0.21, 0, 3e-5),
        (3, 0.97, 0.4, 1e-4),
        (1.2, 0.15, 5, 2e-4),
        (0.7, 1.9, 1, 1e-2),
    ],
)
def test_a_step_is_spread_by_the_distribution_function(shape, sd, low, error):
    run = epigen.parse(STEP).simulate(params={"shape": shape, "sd": sd, "low": low})
    t = run.time - 3
    assert run["erlang"] == approx(1 + stats.gamma.cdf(t, 4, scale=1.5), abs=1e-7)
    assert run["by_exponential"] == approx(1 + stats.expon.cdf(t, scale=1 / 0.3), abs=1e-7)
    assert run["by_uniform"] == approx(1 + stats.uniform.cdf(t, low, 6.5 - low), abs=1e-7)
    assert run["by_gamma"] == approx(1 + stats.gamma.cdf(t, shape, scale=2), abs=error)
    assert run["by_lognormal"] == approx(1 + stats.lognorm.cdf(t, sd, scale=np.exp(1.8)), abs=error)


@pytest.mark.parametrize(
    ("params", "message"),
    [({"shape": 50}, "below 41"), ({"sd": 0.01}, "from 0.1 to 2"), ({"low": 7}, "low < high")],
)
def test_arguments_that_cannot_be_run_are_refused(uncompiled, params, message):
    with pytest.raises(epigen.ModelError, match=message):
        epigen.parse(STEP).simulate(params=params)


REPORTS = """
time 0 to 40
compartments A, B
param meanlog = 1.8 ~ uniform(1, 3)
param sd = 0.5 ~ uniform(0.2, 1)
A -> B @ 0.2 as onset
init A = 2000
output onsets = incidence(onset)
output total = cumulative(onset)
output reports = incidence(delay(onset, lognormal(meanlog, sd), 0))
output weekly = incidence(onset, 7)
output late = incidence(delay(onset, 5, 0))
output earlier = delay(A, 3, 0)
"""


def daily_reports(meanlog, sd):
    cdf = stats.lognorm(sd, scale=np.exp(meanlog)).cdf
    ages = np.linspace(0, 1, 2001)
    so_far = [
        integrate.simpson(400 * np.exp(-0.2 * t * ages) * cdf(t - t * ages), dx=t / 2000) for t in range(41)
    ]
    return np.diff(so_far)


def test_a_fit_finds_the_arguments_of_a_delay():
    data = pd.DataFrame({"time": np.arange(1, 41), "reports": daily_reports(2.1, 0.37)})
    fit = epigen.parse(REPORTS).fit(data, {"reports": "reports"}, free=["meanlog", "sd"])
    assert (fit.params["meanlog"], fit.params["sd"]) == approx((2.1, 0.37), rel=1e-3)


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_a_stochastic_run_takes_windows_and_the_delays_of_outputs(method):
    runs = epigen.parse(REPORTS).ensemble(
        n=200, params={"meanlog": 1.8, "sd": 0.5}, stochastic=method, seed=1
    )
    assert (runs["weekly"][:, 7:] == runs["total"][:, 7:] - runs["total"][:, :-7]).all()
    assert (runs["earlier"][:, 3:] == runs["A"][:, :-3]).all()
    assert runs["late"][:, 5:] == approx(runs["onsets"][:, :-5], abs=1e-6)
    assert runs["reports"].mean(axis=0)[1:] == approx(daily_reports(1.8, 0.5), rel=0.02, abs=0.05)


def test_a_flow_may_read_its_own_past_as_in_a_renewal_equation(uncompiled):
    """The Euler-Lotka equation gives the rate of growth: (1 + r * scale)^shape = R."""
    model = epigen.parse(
        "time 0 to 80\ncompartments C\n-> C : 2 * delay(f, gamma(2.5, 2), 1) as f\noutput n = f"
    )
    cases = model.simulate()["n"]
    assert np.log(cases[-1] / cases[-2]) == approx((2 ** (1 / 2.5) - 1) / 2, rel=1e-5)


LAWS = {
    "lognormal(2.8, 0.45)": stats.lognorm(0.45, scale=np.exp(2.8)),
    "gamma(5, 1)": stats.gamma(5),
    "gamma(shape, 5)": stats.gamma(0.4, scale=5),
    "exponential(3)": stats.expon(scale=1 / 3),
    "uniform(1.3, 6)": stats.uniform(1.3, 4.7),
}


@pytest.mark.parametrize("step", [1, 0.5])
def test_in_discrete_time_a_lag_is_shared_between_the_nearest_steps(uncompiled, step):
    text = f"time 0 to 40 every {step} discrete\ncompartments X\nparam shape = 2\n"
    text += f"-> X : (t == 0) / {step} as f\n"
    text += "".join(f"output y{at} = incidence(delay(f, {law}, 0))\n" for at, law in enumerate(LAWS))
    run = epigen.parse(text).simulate(params={"shape": 0.4})
    lags = (np.arange(400_000) + 0.5) / 400_000
    for at, law in enumerate(LAWS.values()):
        steps = law.ppf(lags) / step
        nearest = np.floor(steps).astype(int)
        shares = np.bincount(nearest, nearest + 1 - steps, 500) + np.bincount(
            nearest + 1, steps - nearest, 500
        )
        assert run[f"y{at}"][1:] == approx(shares[: len(run.time) - 1] / len(lags), abs=1e-5)


def test_a_discrete_renewal_equation_grows_at_about_the_continuous_rate(uncompiled):
    text = "time 0 to 80 discrete\ncompartments C\n-> C : 2 * delay(f, gamma(2.5, 2), 1) as f\noutput n = f"
    cases = epigen.parse(text).simulate()["n"]
    assert np.log(cases[-1] / cases[-2]) == approx((2 ** (1 / 2.5) - 1) / 2, rel=0.01)


def test_an_erlang_stay_that_the_steps_cannot_follow_is_refused_or_warned_of(uncompiled):
    text = "time 0 to 30 discrete\ncompartments A, B\nA -> B after erlang({}, 5)\ninit A = 1"
    with pytest.raises(epigen.ModelError, match="more stages than"):
        epigen.parse(text.format(20))
    with pytest.warns(epigen.EpigenWarning, match="sd of 1.12, not 2.5"):
        left = np.diff(epigen.parse(text.format(4)).simulate()["B"], prepend=0)
    assert left[4:] == approx(stats.nbinom.pmf(np.arange(27), 4, 0.8), abs=1e-12)
