import numpy as np
import pytest

from . import ita
from .support import (
    FOLDER,
    SETTINGS,
    assert_agrees,
    bundled_contacts,
    daily,
    grid,
    load,
    per_day,
    radius,
)

PEOPLE = grid(FOLDER / "common/city.csv")[:, 0]
AGE = 5 * np.arange(16)
RHO, W_D, GAMMA = np.where(AGE < 20, 0.4, 0.8), ita.merged(ita.T_C), daily(7)
BETA_W, MU = np.random.default_rng(1).uniform([[0.008], [0.5]], [[0.02], [2]], (2, 21))
PARAMS = {"beta_w": BETA_W, "mu": MU, "beta_s": 0.002}
GROUPS = {"young": (AGE >= 15) & (AGE < 35), "middle": (AGE >= 40) & (AGE < 60), "old": AGE >= 50}


def transmission(day, people, contacts):
    """The slides' C^e D."""
    home, work, school, other = contacts
    beta_w = BETA_W[min(day // 10, 20)]
    return (0.015 * home + beta_w * work + 0.002 * school + beta_w * other) * (RHO + (1 - RHO) / 4) / people


def transcribe(people, contacts, vaccinated=0, vaccination_day=None):
    I = 1000 * people / people.sum()
    S, R, cases, deaths = people - I, 0 * people, 0, 0
    days = []
    for day in range(366):
        if day == vaccination_day:
            S, R = S * (1 - vaccinated), R + S * vaccinated
        days.append((S, I, R, RHO @ I, cases, deaths))
        new = transmission(day, people, contacts) @ I * S
        cases, deaths = cases + RHO @ new, deaths + GAMMA * MU[min(day // 10, 20)] * W_D @ (RHO * I)
        S, I, R = S - new, I + new - GAMMA * I, R + GAMMA * I
    series = map(np.array, zip(*days, strict=True))
    y = dict(zip(["S", "I", "R", "clinical", "cases", "deaths"], series, strict=True))
    return y | {"new_cases": per_day(y["cases"])}


def test_a_run_takes_the_printed_daily_steps():
    run = load("multigenerational").simulate(params=PARAMS)
    assert_agrees(run, transcribe(PEOPLE, bundled_contacts()), PEOPLE.sum())


@pytest.mark.parametrize("day", [100, 150, 200])
@pytest.mark.parametrize("group", GROUPS)
def test_a_scenario_vaccinates_its_ages_on_its_day(group, day):
    run = load("multigenerational").simulate(params=PARAMS, scenario=f"{group}_{day}")
    assert_agrees(run, transcribe(PEOPLE, bundled_contacts(), GROUPS[group], day), PEOPLE.sum())


def test_relaxing_changes_only_the_days_after_200():
    model = load("multigenerational")
    extra = model.simulate(scenario="relaxed")["new_cases"] - model.simulate()["new_cases"]
    assert np.all(extra[:201] == 0)
    assert np.all(extra[201:] > 0)


def test_r0_is_the_printed_eigenvalue_and_by_age_its_column_sums():
    K = PEOPLE[:, None] * transmission(0, PEOPLE, bundled_contacts()) / GAMMA
    r0 = load("multigenerational").r0(params=PARAMS)
    assert r0.value == pytest.approx(radius(K))
    np.testing.assert_allclose(list(r0.by_stratum.values()), K.sum(axis=0))


def test_rt_is_the_printed_eigenvalue():
    contacts = bundled_contacts()
    S = transcribe(PEOPLE, contacts)["S"]
    K = np.array([S[day, :, None] * transmission(day, PEOPLE, contacts) / GAMMA for day in range(366)])
    np.testing.assert_allclose(
        load("multigenerational").simulate(params=PARAMS, rt=True)["Rt"], radius(K), rtol=1e-6
    )


def test_rios_people_and_prems_contacts_go_in_as_params(shared):
    files = {setting: shared / f"data/contacts/brazil_{setting}.csv" for setting in SETTINGS}
    rio = shared / "data/brazil/rio_de_janeiro_age_2010.csv"
    run = load("multigenerational").simulate(params=PARAMS | files | {"people": rio})
    assert_agrees(run, transcribe(grid(rio)[:, 0], [grid(file) for file in files.values()]), 6_320_446)


@pytest.mark.usefixtures("uncompiled")
def test_ages_that_are_all_alike_add_up_to_the_basic_model():
    alike = {"people": 6.3e6 / 16, "home": 1 / 16, "beta_h": 0.3, "beta_w": 0, "rho": 1, "gamma": 1 / 7}
    run = load("multigenerational").simulate(times=np.arange(201), params=alike | {"I0": 100})
    assert_agrees(load("sir_discrete").simulate(), {name: run[name].sum(axis=1) for name in "SIR"}, 6.3e6)
