"""`dims=` and `--dim` give one model other places, and estimates remember them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epigen
from epigen.cli.app import app

pytestmark = pytest.mark.usefixtures("uncompiled")

TOWNS = """time 0 to 4
dim town = labels("towns.csv", "code")
compartments I over town
param size[town] = table("towns.csv", "people")
param link[town, town] = table("links.csv", "share", by=["a", "b"], default=0)
I[i] -> @ sum(j, link[i, j])
init I = size
"""
DECAY = """time 2021-03-01 to 2021-03-06
dim town = ["one"]
compartments I over town
param rate[town] = 0.3 ~ uniform(0.01, 1)
I -> @ rate
init I = 1000
observe ill[town] ~ poisson(I)
"""
RATES = {"north": 0.1, "south": 0.3}


@pytest.fixture
def towns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("towns.epi").write_text(TOWNS)
    Path("towns.csv").write_text("code,people\nA,10\nB,20\nC,30\n")
    Path("links.csv").write_text("a,b,share\nA,B,0.1\nC,A,0.2\nC,B,0.4\n")
    return "towns.epi"


def test_some_of_the_labels_take_their_own_rows_in_the_new_order(towns):
    Path("some.csv").write_text("town\nC\nA\n")
    for labels in (["C", "A"], "some.csv"):
        final = epigen.load(towns, dims={"town": labels}).simulate()["I"][-1]
        assert final == approx([30 * np.exp(-0.2 * 4), 10], rel=1e-5)


def test_a_list_in_the_text_follows_its_labels():
    text = 'dim age = ["a", "b", "c"]\ncompartments I over age\nparam n[age] = [1, 2, 3]\nI -> @ 1\n'
    assert epigen.parse(text + "init I = n", dims={"age": ["c", "a"]}).simulate()["I"][0].tolist() == [3, 1]


@pytest.mark.parametrize("column", ["town", "code"])
def test_new_places_bring_their_tables(towns, command, column):
    Path("mine").mkdir()
    Path("mine/places.csv").write_text(f"{column},people\n007,500\nX,700\n")
    refused = command("run", towns, "--dim", "town=mine/places.csv")
    assert refused.returncode == 1 and "your own links.csv" in refused.stderr
    Path("mine/links.csv").write_text("a,b,share\nX,007,0.5\n")
    assert command("run", towns, "--dim", "town=mine/places.csv", "-o", "run.csv").returncode == 0
    final = pd.read_csv("run.csv").iloc[-1]
    assert [final["I[007]"], final["I[X]"]] == approx([500, 700 * np.exp(-2)], rel=1e-5)
    assert command("run", towns, "--dim", "town=mine/places.csv", "-o", "mine/places.csv").returncode == 1


@pytest.mark.parametrize(
    ("dims", "message"),
    [
        ({"twon": ["A"]}, "did you mean 'town'"),
        ({"town": []}, "list of texts"),
        ({"town": ["A", None]}, "list of texts"),
        ({"town": ["A", "A"]}, "repeated"),
        ({"town": ["A", "Z"]}, "towns.csv"),
        ({"town": "absent.csv"}, "absent.csv"),
        ({"town": "links.csv"}, "no column"),
        (["A"], "must be a dict"),
    ],
)
def test_wrong_labels_are_refused(towns, dims, message):
    with pytest.raises(epigen.ModelError, match=message):
        epigen.load(towns, dims=dims)


def test_every_command_with_a_model_takes_the_flag(command):
    for name in (registered.name for registered in app.registered_commands):
        text = command(name, "--help").stdout
        assert ("--dim" in text) == ("MODEL" in text.partition("\n\n")[0]), name


@pytest.mark.parametrize("method", ["fit", "infer"])
def test_saved_estimates_remember_the_labels(method, tmp_path, monkeypatch):
    monkeypatch.delenv("EPIGEN_BACKEND")
    rows = [
        (f"2021-03-0{day + 1}", town, round(1000 * np.exp(-rate * day)))
        for town, rate in RATES.items()
        for day in range(1, 5)
    ]
    data = pd.DataFrame(rows, columns=["date", "town", "ill"])
    path = tmp_path / ("fit.json" if method == "fit" else "posterior.nc")
    getattr(epigen.parse(DECAY, dims={"town": list(RATES)}), method)(data, seed=1).save(path)

    plain = epigen.parse(DECAY)
    expected = 1000 * np.exp(-5 * np.array(list(RATES.values())))
    assert plain.simulate(params=path)["I[south]"][-1] == approx(expected[1], rel=0.02)
    assert np.median(plain.forecast(path, 1, keep=["I"])["I"][:, -1], axis=0) == approx(expected, rel=0.02)
    if method == "fit":
        with pytest.warns(epigen.EpigenWarning, match="has changed"):
            turned = epigen.parse(DECAY, dims={"town": ["south", "north"]}).simulate(params=path)
        assert turned["I"][-1] == approx(expected[::-1], rel=0.02)
