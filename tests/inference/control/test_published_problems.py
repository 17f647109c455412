"""Problems whose optima CasADi with IPOPT found. Each plan is run again by scipy, from its equations."""

import numpy as np
import pandas as pd
from pytest import approx
from scipy import integrate

import epigen

NEAR_THE_OPTIMUM = 0.002


def final_state(rates, state, period, values):
    """The state after each of a control's values has been held for one period."""
    for value in values:
        state = integrate.odeint(rates, state, [0, period], args=(value,), rtol=1e-10, atol=1e-12)[-1]
    return state


def test_a_limited_lockdown():
    plan = epigen.parse(
        """time 0 to 100
        compartments S, I
        control u = 0 in [0, 0.5] every 1
        S -> I @ 0.5 * (1 - u) * I as infection
        I -> @ 0.25
        init S = 0.99
        init I = 0.01
        minimize final(cumulative(infection))
        require final(cumulative(u)) <= 10"""
    ).optimize()

    def rates(y, _, u):
        infection = 0.5 * (1 - u) * y[0] * y[1]
        return -infection, infection - 0.25 * y[1]

    assert plan.objective == approx(0.594940, rel=NEAR_THE_OPTIMUM)
    assert plan.objective == approx(0.99 - final_state(rates, [0.99, 0.01], 1, plan["u"])[0], rel=1e-5)
    assert plan["u"].sum() <= 10 + 1e-4


def test_vaccination_with_a_quadratic_cost():
    """The problem is after Neilan and Lenhart."""
    plan = epigen.parse(
        """time 0 to 20 every 0.2
        control u = 0 in [0, 0.9] every 0.2
        dS/dt = 0.525 * (S + E + I + R) - 0.5 * S - 0.001 * S * I - u * S
        dE/dt = 0.001 * S * I - E
        dI/dt = 0.5 * E - 0.8 * I
        dR/dt = 0.1 * I - 0.5 * R + u * S
        init S = 1000
        init E = 100
        init I = 50
        init R = 15
        minimize final(cumulative(0.1 * I + u^2))"""
    ).optimize()

    def rates(y, _, u):
        S, E, I, R, _ = y
        susceptible = 0.525 * (S + E + I + R) - 0.5 * S - 0.001 * S * I - u * S
        return susceptible, 0.001 * S * I - E, 0.5 * E - 0.8 * I, 0.1 * I - 0.5 * R + u * S, 0.1 * I + u**2

    assert plan.objective == approx(24.18596, rel=NEAR_THE_OPTIMUM)
    assert plan.objective == approx(final_state(rates, [1000, 100, 50, 15, 0], 0.2, plan["u"])[-1], rel=1e-5)


def test_the_least_coverage_that_keeps_the_peak_down_in_nine_futures_of_ten():
    plan = epigen.parse(
        """time 0 to 1000
        compartments S, I
        param beta = 0.3 ~ uniform(0.2, 0.4)
        control coverage = 0 in [0, 1]
        S -> I @ beta * I
        I -> @ 0.1
        init S = 0.999 * (1 - coverage)
        init I = 0.001
        minimize coverage
        require peak(I) <= 0.01 with 0.9"""
    ).optimize()

    def rates(y, _):  # at the 90% quantile of beta
        return -0.38 * y[0] * y[1], 0.38 * y[0] * y[1] - 0.1 * y[1]

    start = [0.999 * (1 - plan.objective), 0.001]
    peak = integrate.odeint(rates, start, np.linspace(0, 1000, 20_001), rtol=1e-10, atol=1e-12)[:, 1].max()
    assert plan.objective == approx(0.6616, rel=NEAR_THE_OPTIMUM)
    assert peak <= 0.01 + 1e-4


def test_weekly_doses_for_the_ages_of_sao_paulo(shared):
    people = pd.read_csv(shared / "data/brazil/sao_paulo_age_2010.csv")["population"].to_numpy(float)
    model = epigen.load(shared / "cases/control/doses.epi")
    contacts = model.params["C"].value
    transmission = 1.4 / 5 / np.abs(np.linalg.eigvals(contacts)).max() * contacts
    fatal = 1e-5 * np.exp(0.55 * np.arange(1, len(people) + 1))
    plan = model.optimize()

    def rates(y, _, share):
        S, E, I = y[:-1].reshape(3, -1)
        infection = S * (transmission @ (I / people))
        vaccination = S * 0.9 * 0.002 * people.sum() * share / people
        return [*(-infection - vaccination), *(infection - E / 3), *(E / 3 - I / 5), fatal @ I / 5]

    start = [*(0.999 * people), *(0 * people), *(0.001 * people), 0]
    assert plan.objective == approx(1158.696, rel=NEAR_THE_OPTIMUM)
    assert plan.objective == approx(final_state(rates, start, 7, plan["share"])[-1], rel=1e-5)
    assert plan["share"].sum(axis=1).max() <= 1 + 1e-4
