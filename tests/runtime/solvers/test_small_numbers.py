"""An infection that falls far below the tolerance comes back on the right day."""

import functools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epigen

TROUGH = """
time 0 to 6000
compartments S, I, R
param beta = 1.2 ~ uniform(1.17, 1.25)
param mu = 1 / (70 * 365)
param imports = 0
-> S : mu * 1e6
S -> I @ beta * I / 1e6 as infection
I -> R @ 0.1
S, I, R -> @ mu
-> I : imports * max(0, S / 1e6 - 0.05) * (R > 9e5)
init S = 1e6 - 1
init I = 1
output cases = incidence(infection)
"""
DAYS = np.arange(6001.0)


@functools.cache
def exact(beta=1.2, mu=1 / (70 * 365)):
    """S and I, from the equations for their logarithms, which no trough troubles."""

    def rates(_, logs):
        s, i = np.exp(logs)
        return [mu * 1e6 / s - beta * i / 1e6 - mu, beta * s / 1e6 - 0.1 - mu]

    solved = solve_ivp(rates, (0, 6000), np.log([1e6 - 1, 1]), "DOP853", DAYS, rtol=1e-12, atol=1e-12)
    return np.exp(solved.y)


@pytest.fixture(scope="module")
def model():
    return epigen.parse(TROUGH)


@pytest.mark.parametrize("method", [None, "native", "Rosenbrock", "LSODA", "RK45", "DOP853", "BDF", "Radau"])
def test_every_method_follows_a_trough(model, method):
    run = model.simulate(method=method)
    assert run.method == (method or "LSODA")
    assert run["I"] == approx(exact()[1], rel=2e-3, abs=0)
    assert 1000 + run["I"][1000:].argmax() == approx(4570, abs=1)
    (note,) = run.notes
    assert "Fewer than one person" in note and "1e-43" in note and "stochastic" in note


@pytest.mark.parametrize("method", [None, "native"])
def test_a_trough_between_two_outputs_is_followed_and_noted(model, method):
    run = model.simulate([0, 4560], method=method, keep=["R", "I"])
    assert run["I"][-1] == approx(exact()[1][4560], rel=2e-3)
    assert len(run.notes) == 1


@pytest.mark.parametrize("method", [None, "native", "DOP853"])
def test_incidence_keeps_its_digits_in_a_trough(model, method):
    susceptible, infected = exact()
    rate = 1.2 * susceptible * infected / 1e6
    by_day = np.diff(rate) / np.diff(np.log(rate))  # exact for a rate that is exponential within a day
    assert model.simulate(method=method)["cases"][300:4400] == approx(by_day[299:4399], rel=2e-3, abs=0)


def test_an_ensemble_follows_troughs_of_1e_60_of_the_peak(model):
    betas = [0.95, 1.2, 2.0]
    runs = model.ensemble({"beta": betas}, keep=["I"])
    assert runs["I"][0].min() < 1e-60 * runs["I"][0].max()
    for infected, beta in zip(runs["I"], betas, strict=True):
        assert infected == approx(exact(beta)[1], rel=2e-3, abs=0)
    assert "In 3 of 3 runs, fewer than one person" in runs.notes[0]


def test_a_fit_finds_the_rate_that_times_the_second_wave(model):
    days = np.arange(4400, 4800, 5)
    data = pd.DataFrame({"time": days, "ill": exact()[1][days]})
    fit = model.fit(data, match={"I": "ill"}, params={"imports": 0}, seed=1, starts=4)
    assert fit.params["beta"] == approx(1.2, rel=1e-5)


@pytest.mark.parametrize("method", [None, "native", "Rosenbrock", "RK45", "BDF"])
def test_a_flow_can_switch_on_into_a_tiny_compartment(model, method):
    run = model.simulate(params={"imports": 10}, until=1500, method=method)
    assert run["I"][1200] == approx(exact()[1][1200], rel=2e-3, abs=0)

    def rates(_, y):
        s, i = y / 1e6
        return [
            1e6 * ((1 - s) / 25550 - 1.2 * s * i),
            1e6 * (1.2 * s - 0.1 - 1 / 25550) * i + 10 * max(0, s - 0.05),
        ]

    later = solve_ivp(rates, (1200, 1500), exact()[:, 1200], rtol=1e-10, atol=1e-12)
    assert run["I"][-1] == approx(later.y[1, -1], rel=1e-5)


@pytest.mark.parametrize("method", [None, "native", "Rosenbrock"])
def test_a_loose_atol_that_loses_the_infection_warns(model, method):
    with pytest.warns(epigen.EpigenWarning) as caught:
        model.simulate(method=method, atol=1e-6)
    assert any("below atol = 1e-06" in str(warning.message) for warning in caught)


def test_a_loose_atol_warns_in_an_ensemble_too(model):
    with pytest.warns(epigen.EpigenWarning) as caught:
        model.ensemble({"beta": [1.2, 1.3, 1.4]}, atol=1e-6)
    assert any("below atol = 1e-06" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("method", [None, "native"])
def test_an_infection_that_stays_away_gets_no_warning_and_no_note(model, method):
    assert model.simulate(method=method, atol=1e-6, until=1200).notes == ()
    assert model.simulate(method=method, until=1200).notes == ()


def test_a_tighter_atol_than_the_default_is_no_worse(model):
    assert model.simulate(atol=1e-20)["I"] == approx(exact()[1], rel=2e-3, abs=0)


@pytest.mark.parametrize("method", ["LSODA", "DOP853"])
def test_incidence_at_times_far_apart_is_right_in_few_solver_calls(method, uncompiled, monkeypatch):
    from epigen.runtime.solvers.stepping import Stepping

    calls = []
    integrate = Stepping._integrate
    monkeypatch.setattr(Stepping, "_integrate", lambda *given: calls.append(1) or integrate(*given))
    text = "compartments I, R\nI -> R @ 0.1 as cure\ninit I = 1e6\noutput cured = incidence(cure)"
    run = epigen.parse(text).simulate(times=[0, 200, 400, 1500], method=method)
    assert run["cured"][1:] == pytest.approx(-np.diff(1e6 * np.exp(-0.1 * run.time)), rel=1e-3, abs=0)
    assert len(calls) < 20


def test_a_return_from_below_what_can_be_followed_is_called_unreliable(uncompiled):
    flows = "S -> I @ 0.3 * (t < 20 or t > 9000) * I / 1000\nI -> S @ 0.1"
    model = epigen.parse(f"compartments S, I\n{flows}\ninit S = 990\ninit I = 10")
    (note,) = model.simulate(times=np.arange(0, 20_000, 50), method="LSODA").notes
    assert "not reliable" in note


@pytest.mark.parametrize("method", ["native", "LSODA"])
def test_an_infection_lost_below_what_can_be_followed_gets_a_note_even_if_it_stays_away(method):
    model = epigen.parse("""
        time 0 to 1500
        compartments S, I, R
        param later = 0
        S -> I @ (if t < 1200 then 0 else later) * I / 1e6
        I -> R @ 0.5
        init S = 1e6
        init I = 10
    """)
    lost = np.log(10 / 1e-194) / 0.5  # 898 days
    for later in (0, 0.6):  # too slow a return to be seen
        (note,) = model.simulate(method=method, params={"later": later}).notes
        assert "not reliable" in note
        assert float(note.split("near t = ")[1].split(")")[0]) == approx(lost, abs=3)
    assert not model.simulate(method=method, until=800).notes
