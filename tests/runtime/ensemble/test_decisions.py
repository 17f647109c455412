"""Scenarios made in Python, the chance that a condition is met, and cost-effectiveness."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epigen

pytestmark = pytest.mark.usefixtures("uncompiled")

GROWTH = """time 0 to 4 discrete
dim age = ["young", "old"]
compartments A over age
param inflow[age] = 1 ~ uniform(0, 2)
param other = 0 ~ uniform(-1, 1)
param room = 6
-> A[age] : inflow + 0 * other * room
scenario none { inflow = 0 }
"""
# After one step, the cost is `spent` and the harm is `left`.
CHOICES = """time 0 to 1 discrete
compartments cost, harm
param spent = 100
param left = 50
param price = 1 ~ uniform(0.5, 1.5)
-> cost : spent * price
-> harm : left
scenario dear { spent = 1100
  left = 40 }
"""


@pytest.fixture(scope="module")
def model():
    return epigen.parse(GROWTH)


@pytest.mark.parametrize(
    ("values", "final"),
    [
        ({"inflow": 2}, [8, 8]),
        ({'inflow["old"]': 5, "inflow": [2, 3]}, [8, 20]),
        ({"inflow": {"old": 2, "young": 0}}, [0, 8]),
        ({"inflow": "inflow / 2"}, [6, 6]),
        ({"inflow[old]": "2 * inflow[2]", 'A["young"]': 100}, [112, 24]),
        ({}, [12, 12]),
    ],
)
def test_a_scenario_made_in_python_acts_on_the_values_that_are_set(model, values, final):
    compared = model.compare({"mine": values}, params={"inflow": 3})
    assert compared.scenarios == ["baseline", "mine"]
    assert compared["A"][:, -1].tolist() == [[12, 12], final]


def test_it_shares_its_draws_with_the_others(model):
    compared = model.compare(["none", {"half": {"inflow": "inflow / 2"}, "one": {"inflow": 1}}], n=8, seed=1)
    baseline, none, half, one = compared["A"][:, :, -1]
    assert np.ptp(baseline) > 0 and (none == 0).all() and (one == 4).all()
    assert half == approx(baseline / 2)
    assert (compared.ensemble("one").params["other"] == compared.params["other"]).all()
    assert model.scenarios == ["none"]


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        ({"x": {"inflw": 1}}, "did you mean 'inflow'"),
        ({"x": {"inflow": "2 * rom"}}, "in the scenario 'x'.*'room'"),
        ({"x": {"inflow": [1, 2, 3]}}, "takes one number"),
        ({"x": {"inflow": "1\n}\nparam y = 1"}}, "cannot read"),
        ({"inflow": 2}, "a dict of values"),
    ],
)
def test_a_wrong_scenario_is_refused(model, scenarios, message):
    with pytest.raises(epigen.ModelError, match=message):
        model.compare(scenarios)


def test_the_chance_that_a_condition_is_ever_met(model):
    """A ends at 4 inflow, which is above 6 in a quarter of the draws, in each stratum on its own."""
    conditions = ['A["old"] > room', "A > room", 't == 2 and A["old"] > 1', "A < -1"]
    runs = model.ensemble(n=256, seed=1, chance=conditions)
    assert list(runs.chances.values()) == approx([1 / 4, 1 - (3 / 4) ** 2, 3 / 4, 0], abs=0.02)
    assert runs.keys() == ["A"] and "25.0%" in repr(runs)
    compared = model.compare(n=256, seed=1, chance=conditions[0])
    assert compared.chances == {conditions[0]: {"baseline": approx(1 / 4, abs=0.01), "none": 0}}
    for wrong, message in (
        ("A", "not a condition"),
        ("A > rom", "did you mean 'room'"),
        (3, "not a condition"),
    ):
        with pytest.raises(epigen.ModelError, match=message):
            model.ensemble(n=2, chance=wrong)


def choices(**pairs):
    return {name: {"spent": 100 + cost, "left": 50 - effect} for name, (cost, effect) in pairs.items()}


def test_the_frontier_leaves_out_what_one_scenario_or_a_mixture_beats():
    made = choices(
        top=(1000, 40), mixed=(500, 15), first=(100, 10), worse=(200, 5), second=(600, 35), same=(100, 10)
    )
    table = epigen.parse(CHOICES).compare(made).cost_effectiveness("cost", "harm")
    assert table.index.tolist() == ["baseline", "first", "same", "worse", "mixed", "second", "top"]
    assert table["cost"].tolist() == [0, 100, 100, 200, 500, 600, 1000]
    assert table["effect"].tolist() == [0, 10, 10, 5, 15, 35, 40]
    assert table["dominated"].tolist() == [False, False, False, True, True, False, False]
    assert table["icer"].tolist() == approx([np.nan, 10, np.nan, np.nan, np.nan, 20, 80], nan_ok=True)
    assert "chance_best" not in table


def test_a_scenario_that_saves_both_dominates_the_baseline():
    table = (
        epigen.parse(CHOICES)
        .compare(choices(saves=(-50, 5), more=(50, 10)))
        .cost_effectiveness("cost", "harm", 30)
    )
    assert table["dominated"].to_dict() == {"saves": False, "baseline": True, "more": False}
    assert table.loc["more", ["icer", "chance_best"]].tolist() == [20, 1]


def test_the_chance_of_being_best_and_the_command(command):
    """`dear` averts 10 for 1000 times the price, so at 80 it is best where the price is below 0.8."""
    compared = epigen.parse(CHOICES).compare(n=512, seed=1)
    table = compared.cost_effectiveness("cost", "harm", threshold=80)
    assert isinstance(table, pd.DataFrame) and table["chance_best"].tolist() == approx([0.7, 0.3], abs=0.005)
    assert table.loc["dear", "icer"] == approx(100, rel=1e-3)
    for wrong in (("cost", "hurt"), ("cost", "harm", -1), ("cost", "harm", "much")):
        with pytest.raises(epigen.EpigenError):
            compared.cost_effectiveness(*wrong)

    Path("m.epi").write_text(CHOICES)
    options = ["compare", "m.epi", "-n", 512, "--seed", 1, "--cost", "cost"]
    done = command(*options, "--effect", "harm", "--threshold", 80, "--plot", "plane.svg")
    assert "best choice on average is baseline" in " ".join(done.stdout.split())
    assert "Acceptability curves" in Path("plane.svg").read_text()
    assert command(*options, "--effect", "harm", "--latex").stdout.count(r"\begin{document}") == 1
    assert command(*options).returncode == 2
