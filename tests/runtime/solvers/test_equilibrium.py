"""`init equilibrium`, against closed forms and long runs of scipy."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epigen

SEIR = """
time 0 to 730
compartments S, E, I, R, Counted
param beta = 3 ~ uniform(1, 5)
param amp = 0
param mu = 1 / (50 * 365)
let N = S + E + I + R
-> S : mu * N
S, E, I, R -> @ mu
S -> E @ beta * (1 + amp * cos(2 * pi * t / 365)) * (1 - 0.5 * (t > 1000)) * I / N as infection
E -> I @ 1 / 8
I -> R @ 1 / 5
-> Counted : infection
init S = 1e6
init equilibrium
output cases = incidence(infection)
"""
MU = 1 / (50 * 365)


def susceptible(beta):
    return 1e6 * (1 + 8 * MU) * (0.2 + MU) / beta


def test_a_run_starts_at_rest_in_the_endemic_state_for_its_own_params(simulate):
    run = simulate(SEIR, params={"beta": 2})
    assert run["S"] == approx(susceptible(2), rel=1e-6)
    assert run["cases"][1:] == approx(MU * (1e6 - susceptible(2)), rel=1e-5)
    assert run["Counted"][0] == 0


def test_ensembles_stochastic_runs_and_fits_start_there_too():
    model = epigen.parse(SEIR)
    betas = np.array([0.21, 0.5, 3, 40])
    assert model.ensemble({"beta": betas})["S"][:, 0] == approx(susceptible(betas), rel=1e-6)
    runs = model.ensemble(n=5, params={"beta": 3}, stochastic=True, seed=1, until=3)
    assert runs["S"][:, 0] == approx(susceptible(3), abs=1.1)
    fit = model.fit(
        pd.DataFrame({"time": [10, 20, 30], "S": [susceptible(1.7)] * 3}), {"S": "S"}, free=["beta"]
    )
    assert fit.params["beta"] == approx(1.7, rel=1e-4)


@pytest.mark.parametrize(("amp", "years"), [(0.02, 1), (0.15, 2)])
def test_under_seasons_it_starts_on_the_stable_orbit(amp, years):
    def rates(t, y):
        s, e, i = y
        infection = 3 * (1 + amp * np.cos(2 * np.pi * t / 365)) * s * i / 1e6
        return [MU * (1e6 - s) - infection, infection - (1 / 8 + MU) * e, e / 8 - (0.2 + MU) * i]

    run = epigen.parse(SEIR).simulate(params={"amp": amp})
    start = np.array([run[name][0] for name in "SEI"])
    later = solve_ivp(rates, (0, 730), start, "LSODA", [365, 730], rtol=1e-11, atol=1e-12).y.T
    assert later[1] == approx(start, rel=1e-4)
    assert (later[0] == approx(start, rel=1e-4)) == (years == 1)
    assert sum(run[name][0] for name in "SEIR") == approx(1e6)


def test_repeating_events_and_erlang_stages_belong_to_the_orbit():
    run = epigen.parse("""
        time 0 to 300
        compartments S, I, R
        S -> I @ 0.6 * I / 1000
        I -> R after erlang(3, 5)
        R -> S @ 1 / 40
        at 30 every 100: S -> R @ 0.3
        init S = 1000
        init equilibrium
    """).simulate()
    assert run["I"][100:] == approx(run["I"][:-100], rel=1e-5)
    assert run["I"].min() > 1
    assert run["S"] + run["I"] + run["R"] == approx(1000)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("I -> R @ 2\nR -> S @ 1", "(?s)dies out.*warmup"),
        ("I -> R @ 0.1", "(?s)dies out.*warmup"),
        ("I -> R @ 0.5\nR -> S after erlang(20, 60)", "(?s)unstable.*warmup"),
        ("I -> S after 5", "(?s)fixed stay.*warmup"),
    ],
)
def test_a_model_with_no_stable_endemic_state_says_so(uncompiled, lines, reason):
    with pytest.raises(epigen.ModelError, match=reason):
        epigen.parse(
            f"compartments S, I, R\nS -> I @ I / 100\ninit S = 100\ninit equilibrium\n{lines}"
        ).simulate()


def test_a_switch_that_holds_itself_leaves_the_population_as_it_is(uncompiled):
    model = epigen.parse(SEIR + "R -> S @ 0.028\nS -> R : 5000 * (R < 5e5)")
    run = model.simulate([0], {"beta": 0.6})
    assert (run["S"][0], run["R"][0]) == approx((susceptible(0.6), 5e5), rel=1e-5)
    assert sum(run[name][0] for name in "SEIR") == approx(1e6)
