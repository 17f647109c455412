import csv

import numpy as np
import pytest
from scipy import sparse

from . import ita
from .support import (
    FOLDER,
    SETTINGS,
    assert_agrees,
    copy_specs,
    grid,
    integrate,
    load,
    per_day,
)

KINDS = ["seir", "seair", "seahir_q"]
TESTING = {"x_I": 0.2, "x_A": 0.1}
CLOSED = {"Lambda": 0, "mortality": 0, "T_C": 0}


def rows(file):
    with file.open(encoding="utf-8") as text:
        return list(csv.reader(text))[1:]


def trips(folder, size):
    """People a day from i to j: equations 84-87, corrected."""
    position = {row[0]: i for i, row in enumerate(rows(folder / "people.csv"))}
    adjacent, air = np.zeros((2, len(size), len(size)))
    for a, b in rows(folder / "borders.csv"):
        adjacent[position[a], position[b]] = adjacent[position[b], position[a]] = 1
    for origin, destination, passengers in rows(folder / "flights.csv"):
        air[position[origin], position[destination]] = float(passengers) / 365
    commuters = np.zeros_like(air)
    for i in np.flatnonzero(adjacent.any(axis=1)):
        commuters[i] = 0.005 * size[i] * adjacent[i] * size / (adjacent[i] @ size)
    return sparse.csr_array((commuters + commuters.T) / 2 + air)


def widened(contacts, nation):
    """Sixteen groups as seventeen: the last column split by population, and the last row repeated."""
    wide = np.column_stack([contacts[:, :15], np.outer(contacts[:, 15], nation[15:] / nation[15:].sum())])
    return np.vstack([wide, wide[-1]])


def transcribe(kind, common, rtol=1e-11, **settings):
    people = grid(common / "map/people.csv")
    size = people.sum(axis=1)
    contacts = [widened(grid(common / f"contacts/{name}.csv"), people.sum(axis=0)) for name in SETTINGS]
    paper = ita.Stratified(kind, people, contacts, **settings)
    flows = trips(common / "map", size)
    arriving, leaving = flows.T.tocsr(), flows.sum(axis=1)[:, None]
    travellers = [name for name in ita.COMPARTMENTS[kind] if name not in ("Q_A", "Q_I", "H")]

    def rates(t, since, **state):
        change = paper.rates(t, since, **state)
        mobile = sum(state[name] for name in travellers).sum(axis=1, keepdims=True)
        for name in travellers:
            share = state[name] / mobile
            change[name] += arriving @ share - leaving * share
        return change | {"C": change["C"].sum(axis=1), "onsets": change["onsets"].sum()}

    start = paper.start(200 * paper.share * (size == size.max())[:, None]) | {"C": 0 * size, "onsets": 0}
    y = integrate(rates, start, 365, [30], rtol)
    y["new_cases"] = per_day(y.pop("onsets"))
    y["active"] = (y["I"] + y.get("A", 0)).sum(axis=2)
    return y | {"infectious": y["active"].sum(axis=1), "deaths": y["C"].sum(axis=1)}


def sizes(model, kind, params):
    """Each region's people at the start, and at four times of the year."""
    run = model.simulate(times=[0, 90, 180, 270, 365], params=params, rtol=1e-6, threads=1)
    assert run["R"][-1].sum() > 0.1 * run["S"][0].sum()
    return sum(run[name] for name in ita.COMPARTMENTS[kind]).sum(axis=2)


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_follows_the_printed_equations(kind):
    assert_agrees(load(f"{kind}_national").simulate(), transcribe(kind, FOLDER / "common"), 12.6e6)


def test_the_quarantined_and_those_in_hospital_stay_put():
    y = transcribe("seahir_q", FOLDER / "common", scenario="distancing_shielded", **TESTING)
    y["L"] = y["H"].sum(axis=2) / 3
    y["M"] = y["C"] + sum(y[name] for name in ["A", "I", "Q_A", "Q_I", "H", "R"]).sum(axis=2)
    run = load("seahir_q_national").simulate(scenario="distancing_shielded", params=TESTING)
    assert_agrees(run, y, 12.6e6)


@pytest.mark.parametrize("kind", KINDS)
def test_r0_is_the_prescribed_one(kind):
    model = load(f"{kind}_national")
    assert model.r0(params={"R0": 3}).value == pytest.approx(3, rel=1e-3)
    assert model.r0(params={"R0": 3, "commuting": 0, "flying": 0}).value == pytest.approx(3, rel=1e-8)


def test_without_flights_the_island_is_spared():
    run = load("seir_national").simulate(scenario="no_flights")
    assert run["C"][-1, :-1].min() > 100
    assert run["C"][-1, -1] == pytest.approx(0, abs=1e-6)


@pytest.fixture(scope="module")
def brazil(shared, tmp_path_factory):
    """The specs with the real map and Prem's contacts in place of the bundled ones."""
    real = {
        "map/regions.csv": "brazil/microregions.csv",
        "map/people.csv": "brazil/microregions_age_2010.csv",
        "map/borders.csv": "brazil/microregions_adjacency.csv",
        "map/flights.csv": "brazil/microregions_air_2019.csv",
    } | {f"contacts/{name}.csv": f"contacts/brazil_{name}.csv" for name in SETTINGS}
    texts = {name: (shared / "data" / file).read_text(encoding="utf-8") for name, file in real.items()}
    return copy_specs(tmp_path_factory.mktemp("brazil"), texts)


def test_prems_contacts_go_in_as_params_too(shared, tmp_path):
    prem = {name: shared / f"data/contacts/brazil_{name}.csv" for name in SETTINGS}
    copy = copy_specs(tmp_path, {f"contacts/{name}.csv": file.read_text() for name, file in prem.items()})
    assert_agrees(load("seir_national").simulate(params=prem), transcribe("seir", copy / "common"), 12.6e6)


def test_a_year_on_the_real_map_follows_the_printed_equations(brazil):
    y = transcribe("seir", brazil / "common", rtol=1e-8)
    assert y["S"].shape == (366, 558, 17)
    assert_agrees(load(brazil / "seir_national.epi").simulate(threads=1), y, 190_755_799)


@pytest.mark.parametrize(("kind", "params"), [("seir", CLOSED), ("seahir_q", CLOSED | TESTING)])
def test_on_the_real_map_travel_conserves_people_and_commuting_keeps_sizes(brazil, kind, params):
    model = load(brazil / f"{kind}_national.epi")
    travelling = sizes(model, kind, params)
    np.testing.assert_allclose(travelling.sum(axis=1), 190_755_799, rtol=1e-10)
    assert travelling.min() > 0
    commuting = sizes(model, kind, params | {"flying": 0})
    np.testing.assert_allclose(commuting / commuting[0], 1, rtol=1e-9)


@pytest.mark.parametrize("kind", ["seir", "seahir_q"])
def test_on_the_real_map_r0_is_the_prescribed_one(brazil, kind):
    assert load(brazil / f"{kind}_national.epi").r0().value == pytest.approx(2.3, rel=1e-3)
