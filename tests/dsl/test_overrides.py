"""Values for one run: `params`, `--set` and scenarios."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import epigen

MODEL = """
time 2020-03-01 to 2020-03-02
dim age = ["0-4", "5, or more"]
dim place = ["2", "1"]
compartments A over age
A -> @ 0
init A = 1

param a = 1
param b = 2 * a
param rho[age] = [1, 2]
param size[place] = 0
param C[age, age] = [[1, 2], [3, 4]]
param M[age, age] = table("trips.csv", "rate", by=["from", "to"], default=0)
let hidden = a

output a_ = a
output b_ = b
output rho_ = rho
output size_ = size
output C_[i, j] = C[i, j]
output M_[i, j] = M[i, j]

scenario base "A title" {
  a = 3
  rho["0-4"] = 10 * a
}
scenario more extends base {
  a = a + 1  # what the parent gave
  rho = 2 * rho where age > 1
}
scenario most "Titled" extends more { b = 100 }
scenario full { M = 5 }
scenario none { M = 0 }
"""
FILES = {
    "m.epi": MODEL,
    "trips.csv": 'from,to,rate\n0-4,"5, or more",7\n',
    "other.csv": 'to,from,rate\n0-4,"5, or more",8\n',
    "grid.csv": ',"5, or more",0-4\n0-4,6,5\n"5, or more",8,7\n',
    "renamed.csv": "to,from,n\n"
    + "".join(f"{a},{b},1\n" for a in ("0-4", '"5, or more"') for b in ("0-4", '"5, or more"')),
    "long.csv": 'age,value\n"5, or more",9\n0-4,8\n',
}


@pytest.fixture
def model(tmp_path, monkeypatch, uncompiled):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return epigen.load("m.epi")


@pytest.mark.parametrize(
    ("params", "series", "expected"),
    [
        ({"a": "1/4"}, "b_", 0.5),
        ({"a": np.float32(2)}, "a_", 2),
        ({"a": "−1e-3"}, "a_", -0.001),
        ({"a": "2020-03-11"}, "a_", 10),
        ({"a": datetime.date(2020, 3, 11)}, "a_", 10),
        ({"rho": 5}, "rho_", [5, 5]),
        ({"rho": "[0.4,0.8]"}, "rho_", [0.4, 0.8]),
        ({"rho": np.array([3, 4])}, "rho_", [3, 4]),
        ({"rho": {"5, or more": 4, "0-4": 3}}, "rho_", [3, 4]),
        ({"rho": pd.Series({"5, or more": 4, "0-4": 3})}, "rho_", [3, 4]),
        ({"rho": "long.csv"}, "rho_", [8, 9]),
        ({'rho["0-4"]': "0.5"}, "rho_", [0.5, 2]),
        ({"rho[0-4]": 0.5}, "rho_", [0.5, 2]),
        ({"rho[2]": 0.5, "rho": 9}, "rho_", [9, 0.5]),
        ({'size["1"]': 5}, "size_", [0, 5]),
        ({"C": "[[5, 6], [7, 8]]"}, "C_", [[5, 6], [7, 8]]),
        ({"C": "grid.csv"}, "C_", [[5, 6], [7, 8]]),
        ({'C["5, or more", 1]': 0}, "C_", [[1, 2], [0, 4]]),
        ({"C[age, 1]": "long.csv"}, "C_", [[8, 2], [9, 4]]),
        ({"M": "other.csv"}, "M_", [[0, 0], [8, 0]]),
        ({"M": "grid.csv"}, "M_", [[5, 6], [7, 8]]),
        ({"M[1, 1]": 2}, "M_", [[2, 7], [0, 0]]),
        ({"M": 0}, "M_", [[0, 0], [0, 0]]),
        ({"A[1]": 4}, "A", [4, 1]),
    ],
)
def test_a_value_is_a_number_a_list_an_element_or_a_file(model, params, series, expected):
    assert model.simulate([0], params)[series][0].tolist() == expected


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"rh": 1}, "did you mean 'rho'"),
        ({"hidden": 1}, "not a param"),
        ({"a": [1, 2]}, "takes one number"),
        ({"a": "1,5"}, "decimal point"),
        ({"a": "fast"}, "write a number"),
        ({"a": "9^9^9^9"}, "too large"),
        ({"a": "1\n-2"}, "cannot read"),
        ({"a": ""}, "missing"),
        ({"a": None}, "finite"),
        ({"a": float("nan")}, "finite"),
        ({"a": 1j}, "must be a number"),
        ({"a": "long.csv"}, "single number"),
        ({"a[1]": 1}, "does not fit"),
        ({"rho": [1, 2, 3]}, "2 for age, not 3"),
        ({"rho": {"0-4": 1}}, "each label of age"),
        ({"rho": "lung.csv"}, "did you mean 'long.csv'"),
        ({"rho[3]": 1}, "not a label"),
        ({'rho["0-5"]': 1}, "did you mean '0-4'"),
        ({"size[1]": 1}, "both a position and a label"),
        ({"C": [1, 2]}, "2 by 2"),
        ({"C": [[1, 2], [3]]}, "evenly nested"),
        ({"M": "long.csv"}, "rate"),
        ({"M": "renamed.csv"}, "rate"),
    ],
)
def test_a_wrong_value_is_refused_with_its_cause(model, params, words):
    with pytest.raises(epigen.EpigenError, match=words):
        model.simulate([0], params)


@pytest.mark.parametrize(
    ("scenario", "params", "expected"),
    [
        ("baseline", {}, [1, 2, 1, 2]),
        ("base", {}, [3, 6, 30, 2]),
        ("more", {}, [4, 8, 40, 4]),
        ("most", {}, [4, 100, 40, 4]),
        ("most", {"a": 7, "rho[2]": 0}, [7, 100, 70, 0]),
    ],
)
def test_a_scenario_builds_on_its_parent_and_params_win(model, scenario, params, expected):
    run = model.simulate([0], params, scenario)
    assert [*run["a_"], *run["b_"], *run["rho_"][0]] == expected


@pytest.mark.parametrize(("scenario", "value"), [("full", 5), ("none", 0)])
def test_a_sparse_table_can_be_changed_by_a_scenario_and_set_again(model, scenario, value):
    assert (model.simulate([0], scenario=scenario)["M_"] == value).all()
    assert model.simulate([0], {"M": "other.csv"}, scenario)["M_"][0].tolist() == [[0, 0], [8, 0]]


def test_an_unknown_scenario_gets_a_suggestion(model):
    with pytest.raises(epigen.ModelError, match="did you mean 'base'"):
        model.simulate(scenario="bas")


@pytest.mark.usefixtures("model")
def test_the_command_line_sets_an_element_a_list_and_a_file(command):
    sets = [f"--set={item}" for item in ['rho["0-4"]=0.5', "size=[0.4,0.8]", "C=grid.csv"]]
    row = pd.read_csv(
        io.StringIO(command("run", "m.epi", "--scenario", "more", *sets, "-o", "-").stdout)
    ).iloc[0]
    assert row[["a_", "rho_[0-4]", "size_[1]", "C_[0-4,0-4]"]].tolist() == [4, 0.5, 0.8, 5]
