import pytest

from . import ita
from .support import (
    FOLDER,
    SETTINGS,
    assert_agrees,
    bundled_contacts,
    copy_specs,
    daily,
    grid,
    integrate,
    load,
    per_day,
    radius,
)

PEOPLE = grid(FOLDER / "common/ages_16.csv")[:, 1]
SCENARIOS = list(ita.scenario_contacts(*bundled_contacts()))


def transcribe(paper):
    """A year of the model, with the outputs of equations 88-92 or 102-105."""

    def with_beds(t, since, H, L, **state):
        new, _, _ = paper.infections(since, state)
        return paper.rates(t, since, **state) | {
            "H": paper.phi * new - daily(8) * H,
            "L": paper.phi / 3 * new - daily(8) * (1 + 8 / (100 - 8)) * L,
        }

    start = paper.start(200 * paper.share)
    if paper.kind == "seahir_q":
        y = integrate(paper.rates, start, 365, [30])
        y["L"] = 0.05 / 0.15 * y["H"]
    else:
        y = integrate(with_beds, start | {"H": 0 * PEOPLE, "L": 0 * PEOPLE}, 365, [30])
    y["M"] = y["C"] + sum(y[name] for name in ita.COMPARTMENTS[paper.kind] if name not in ("S", "E"))
    y["new_cases"] = per_day(y.pop("onsets").sum(axis=1))
    totals = {"deaths": "C", "cases": "M", "hospital": "H", "intensive_care": "L"}
    return y | {total: y[name].sum(axis=1) for total, name in totals.items()}


@pytest.mark.parametrize("kind", ita.COMPARTMENTS)
def test_a_run_follows_the_printed_equations(kind):
    expected = transcribe(ita.Stratified(kind, PEOPLE, bundled_contacts()))
    assert_agrees(load(f"{kind}_age").simulate(), expected, PEOPLE.sum())


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_contact_scenario_applies_its_printed_matrix_from_day_30(scenario):
    expected = transcribe(ita.Stratified("seair", PEOPLE, bundled_contacts(), scenario))
    assert_agrees(load("seair_age").simulate(scenario=scenario), expected, PEOPLE.sum())


def test_testing_and_measures_combine():
    paper = ita.Stratified("seahir_q", PEOPLE, bundled_contacts(), "schools_closed", x_I=0.2, x_A=0.1)
    run = load("seahir_q_age").simulate(scenario="schools_closed", params={"x_I": 0.2, "x_A": 0.1})
    assert_agrees(run, transcribe(paper), PEOPLE.sum())


def test_measures_that_are_lifted_at_once_change_nothing():
    lifted = load("seir_age").simulate(scenario="lockdown", params={"measures_end": 30})
    assert_agrees(lifted, {"I": load("seir_age").simulate()["I"]}, PEOPLE.sum())


@pytest.mark.parametrize("kind", ita.COMPARTMENTS)
def test_r0_is_the_prescribed_one(kind):
    assert load(f"{kind}_age").r0(params={"R0": 3.28}).value == pytest.approx(3.28, rel=1e-8)


def test_a_scenario_keeps_the_scale_of_no_intervention():
    paper = ita.Stratified("seir", PEOPLE, bundled_contacts(), "lockdown")
    expected = paper.beta[0] * radius(paper.share[:, None] * paper.after * paper.days_transmitting())
    r0 = load("seir_age").r0(scenario="lockdown", params={"measures_start": 0})
    assert r0.value == pytest.approx(expected)


def test_the_printed_scaling_gives_brazil_118_percent_of_the_prescribed_r0(shared):
    prem = {setting: shared / f"data/contacts/brazil_{setting}.csv" for setting in SETTINGS}
    model = load("sir_age")
    assert model.r0(params=prem).value == pytest.approx(2.3)
    printed = model.r0(params=prem | {"T_C": 0.037, "mortality": 0}, scenario="printed_scaling")
    assert printed.value / 2.3 == pytest.approx(1.18, abs=0.005)


def test_the_printed_scaling_is_right_for_age_groups_of_one_size():
    alike = {"people": 1e6, "T_C": 0.037, "mortality": 0}
    assert load("sir_age").r0(params=alike, scenario="printed_scaling").value == pytest.approx(2.3)


def wuhan(shared):
    """Prem's model without intervention, at R0 = 2.2 and d_I = 7, as params of `seair_age`."""
    folder = shared / "data/wuhan"
    people, contacts = grid(folder / "population.csv")[:, 0], grid(folder / "contacts_all.csv")
    ratio = people[:, None] / people
    # Prem divides by the size of the contact's age group, and the ITA report by the whole population.
    return {
        "people": folder / "population.csv",
        "usual": contacts * people.sum() / people,
        "beta": 2.2 * daily(7) / radius((contacts + contacts.T * ratio) / 2 * ratio),
        "seed": 0.0002 * people.sum() / 16,
        "measures_start": 1000,
        "Lambda": 0,
        "mortality": 0,
        "T_C": 0,
    }


@pytest.mark.usefixtures("uncompiled")
def test_the_wuhan_benchmark_in_daily_steps(shared, tmp_path):
    file = copy_specs(tmp_path, {}) / "seair_age.epi"
    text = file.read_text(encoding="utf-8")
    file.write_text(text.replace("time 0 to 365", "time 0 to 427 discrete"), encoding="utf-8")
    run = load(file).simulate(params=wuhan(shared))
    assert 100 * (1 - run["S"][-1].sum() / 10_766_200) == pytest.approx(57.593, abs=0.0005)
    assert (round(run["new_cases"].max()), run["new_cases"].argmax()) == (43_938, 173)


def test_the_wuhan_benchmark_in_continuous_time(shared):
    run = load("seair_age").simulate(times=[0, 427], params=wuhan(shared))
    assert 100 * (1 - run["S"][-1].sum() / 10_766_200) == pytest.approx(57.344, abs=0.0005)
