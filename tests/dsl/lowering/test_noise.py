"""`noise` and `continuous` in whole people, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import epigen

RUNS = 3000
NOISY = """
time 0 to 4 {}
dim site = 2
compartments Alive, Ill, Other, Arrived
param sd = 0.8
param spread[site] = [0, 0.5]
Alive -> @ {}
-> Arrived : 3 * noise(sd) as arrival
-> Ill : 0.3 * Ill * noise(sd)
Ill -> Other @ 0.1
init Alive = 200
init Ill = 1000
output exposure = cumulative(noise(spread))
observe seen ~ poisson(incidence(arrival) + 0.5)
"""
CONTINUOUS_TIME = NOISY.format("", "0.3 * noise(sd)")
IN_STEPS = NOISY.format("every 0.5 discrete", "2 * (1 - exp(-0.15 * noise(sd)))")


@pytest.mark.parametrize(
    ("text", "method"), [(CONTINUOUS_TIME, True), (CONTINUOUS_TIME, "exact"), (IN_STEPS, True)]
)
def test_noise_integrates_to_a_gamma_process(text, method):
    runs = epigen.parse(text).ensemble(n=RUNS, times=[2, 4], stochastic=method, seed=1)
    exposure = runs["exposure"]
    assert exposure[..., 0] == approx(np.tile([2, 4], (RUNS, 1)))
    assert stats.kstest(exposure[:, 0, 1], stats.gamma(2 / 0.25, scale=0.25).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(exposure[:, 0, 1], np.diff(exposure[..., 1])[:, 0])[0, 1]) < 0.06

    # The Laplace transform of the gamma distribution gives the chance that one, or two, survive.
    one, two = ((1 + people * 0.3 * 0.64) ** (-4 / 0.64) for people in (1, 2))
    assert runs["Alive"][:, -1].mean() == approx(200 * one, rel=0.025)
    assert runs["Alive"][:, -1].var() == approx(200 * (one - two) + 200**2 * (two - one**2), rel=0.1)
    arrivals = stats.nbinom(4 / 0.64, 1 / (1 + 3 * 0.64))
    assert (runs["Arrived"][:, -1].mean(), runs["Arrived"][:, -1].var()) == approx(arrivals.stats(), rel=0.1)
    growth = 1.1**8 if "discrete" in text else np.exp(0.8)
    assert runs["Ill"][:, -1].mean() == approx(1000 * growth, rel=0.04)


@pytest.mark.parametrize("text", [CONTINUOUS_TIME, IN_STEPS])
def test_a_filter_averages_over_the_noise(text):
    seen, arrived = np.array([0, 7, 2, 12]), np.arange(200)[:, None]
    chances = stats.nbinom.pmf(arrived, 1 / 0.64, 1 / (1 + 3 * 0.64)) * stats.poisson.pmf(seen, arrived + 0.5)
    data = pd.DataFrame({"time": [1, 2, 3, 4], "seen": seen})
    estimate = epigen.parse(text).log_likelihood(data, stochastic=True, particles=4000, seed=1)
    assert float(estimate) == approx(np.log(chances.sum(axis=0)).sum(), abs=0.15)


def test_noise_is_one_in_an_ode_and_in_r0(uncompiled):
    text = "time 0 to 9\ncompartments S, I\nS -> I @ 0.005 * I {}\nI -> @ 0.2\ninit S = 99\ninit I = 1"
    plain, noisy = (epigen.parse(text.format(factor)) for factor in ("", "* noise(0.5)"))
    assert noisy.simulate()["I"] == approx(plain.simulate()["I"])
    assert noisy.r0().value == approx(2.5)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("A -> B @ exp(noise(1))", "only be a factor"),
        ("A -> B @ noise(1) * noise(1)", "only be a factor"),
        ("A -> B @ 1\nwhen noise(1) > 2: A = 0", "an event cannot depend on noise"),
        ("A -> B @ noise(-1)", "at least 0"),
        ("A -> B @ noise(A)", "cannot depend on the state"),
        ("param k = noise(1)\nA -> B @ k", "cannot depend on time"),
        ("continuous A\nA -> B @ 1", "cannot take from a continuous"),
        ("continuous B\nat 1: A -> B @ 1", "both people and a continuous"),
        ("param k = 1\nA -> B @ k\ncontinuous k", "not a compartment"),
    ],
)
def test_a_use_that_has_no_meaning_is_refused(lines, words):
    with pytest.raises(epigen.ModelError, match=words):
        epigen.parse(f"compartments A, B\ninit A = 9\n{lines}").ensemble(n=2, stochastic=True)


SEWER = """
time 0 to 10
compartments Ill, Mild, Well, Water, Shed, rate, Tiny
continuous Water, Shed, rate, Tiny
Ill -> Well + 0.25 Shed @ rate as recovery
Mild -> Shed after erlang(2, 3)
-> Water : 0.01 * Ill
Water -> @ 0.5 as decay
-> rate : 0.3 * (0.05 - rate)
Tiny -> @ 3
at 5: Tiny -> Water @ 0.5
init Ill = 40
init Mild = 10
init rate = 0.4
init Tiny = 1e-3
output recovered = cumulative(recovery)
output balance = Water + cumulative(decay) - 0.01 * cumulative(Ill)
"""


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_continuous_compartments_follow_their_odes_between_events(method):
    people = 40 if method == "exact" else 40_000
    runs = epigen.parse(SEWER).ensemble(n=400, params={"Ill": people}, stochastic=method, seed=1)
    t = runs.time
    assert runs["rate"] == approx(np.tile(0.05 + 0.35 * np.exp(-0.3 * t), (400, 1)), rel=1e-4)
    assert runs["Tiny"][0, :5] == approx(1e-3 * np.exp(-3 * t[:5]), rel=2e-3, abs=0)
    left = np.exp(-0.05 * t - 0.35 * (1 - np.exp(-0.3 * t)) / 0.3)
    assert runs["Ill"].mean(axis=0) == approx(people * left, rel=0.05 if method == "exact" else 0.003)
    assert (runs["recovered"] == runs["Well"]).all()
    assert runs["Shed"] == approx(0.25 * runs["Well"] + 10 - runs["Mild"])
    assert runs["balance"] == approx(0, abs=1e-6 * people)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("dW/dt = 0.1 * (0.2 - W)\ninit W = 1.5", "starts at 1.5"),
        ("dW/dt = I / (S + I) - W", "gains a share"),
    ],
)
def test_a_compartment_that_is_plainly_not_people_is_named(lines, reason):
    from epigen.dsl.counts import not_people
    from epigen.dsl.evaluation.constants import Constants

    def warnings(text):
        model = epigen.parse(f"dS/dt = -W * S\ndI/dt = W * S\ninit S = 99\n{text}")._model
        return " ".join(map(str, not_people(model, Constants(model).evaluate(()).values)))

    assert reason in warnings(lines) and "continuous W" in warnings(lines)
    assert not warnings(lines + "\ncontinuous W")
    assert not warnings("dW/dt = 0.1 * I - W")
