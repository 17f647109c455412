"""Models with several pathogens or strains, and hosts that could be taken for one, against closed forms."""

import json
import pickle

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import epigen

pytestmark = pytest.mark.usefixtures("uncompiled")

# A is quick and curable, and B is slow and lifelong. One host may have both.
COINFECTION = """
time 0 to 1000 every 250
compartments S, A, B, AB
param a = 1.65
param b = 0.3
param cure = 1
param mu = 0.1
let N = S + A + B + AB
let la = a * (A + AB) / N
let lb = b * (B + AB) / N
S -> A @ la
S -> B @ lb
A -> AB @ lb
B -> AB @ la
A -> S @ cure
AB -> B @ cure
S, A, B, AB -> @ mu
-> S : 100
init S = 800
init A = 100
init B = 100
"""
STRAINS = """
time 0 to 60 every 20
dim strain = ["wild", "delta"]
compartments S, R
compartments E, I over strain
param beta[strain] = [0.16, 0.6]
S -> E @ beta * I / 1e6
E -> I after erlang(2, 3)
I -> R @ 0.2
init S = 1e6
init I["wild"] = 1000
"""


def test_each_infection_has_its_own_report_and_the_headline_is_the_largest():
    r0 = epigen.parse(COINFECTION).r0()
    quick, slow = r0.by_infection["A"], r0.by_infection["B"]
    a, b, cure, mu = sp.symbols("a b cure mu")
    assert (quick.value, quick.growth_rate, quick.generation_time) == approx((1.5, 0.55, 1 / 1.1))
    assert (slow.value, slow.growth_rate, slow.generation_time) == approx((3, 0.2, 10))
    assert (quick.expression, slow.expression) == (a / (cure + mu), b / mu)
    assert [quick.elasticities[name] for name in ("a", "b", "cure")] == approx([1, 0, -1 / 1.1], abs=1e-6)
    assert quick.solve("a", 1) == approx(1.1)
    assert (r0.value, r0.growth_rate, r0.generation_time) == approx((3, 0.2, 10))
    assert "that of B; A has 1.5." in " ".join(str(r0).split())
    assert pickle.loads(pickle.dumps(quick)).value == approx(1.5)


def test_strains_that_are_strata_go_by_their_labels(command, tmp_path):
    (tmp_path / "m.epi").write_text(STRAINS)
    each = json.loads(command("r0", "m.epi", "--json").stdout)["by_infection"]
    assert {name: report["value"] for name, report in each.items()} == approx({"wild": 0.8, "delta": 3}, 2e-3)
    assert "delta" in each["delta"]["expression"] and "wild" not in each["delta"]["expression"]


@pytest.mark.parametrize(
    "lines",
    [
        "dim town = 3\ncompartments S, I over town\nS -> I @ town * I\nI -> @ 1\ninit S = 1",
        "compartments S, I, U, W\nU -> W @ 3 * W\nS -> I @ W + I / 2\nI, W -> @ 1\ninit S = 1\ninit U = 1",
    ],
    ids=["towns with no travel", "a spillover from animals"],
)
def test_one_pathogen_in_separate_populations_is_one_infection(lines):
    r0 = epigen.parse(lines).r0()
    assert list(r0.by_infection.values()) == [r0] and r0.value == approx(3)


def test_rt_counts_a_strain_from_when_it_arrives():
    run = epigen.parse(STRAINS + 'at 30: I["delta"] = 1').simulate(rt=True)
    each = run["S"][:, None] / 1e6 * [0.8, 3]
    assert run["Rt_by_infection"] == approx(each)
    assert run["Rt"] == approx(np.where(run.time < 30, each[:, 0], each[:, 1]))


def test_rt_of_each_infection_is_1_where_both_are_endemic():
    run = epigen.parse(COINFECTION).simulate(rt=True)
    assert run["Rt_by_infection"][0] == approx([1.5 * 0.9, 3 * 0.9])
    assert run["Rt_by_infection"][-1] == approx([1, 1], rel=1e-4)


FOOD_CHAIN = """
compartments X, Y, S, I
-> X : X * (1 - X / 200)
X -> @ 0.02 * Y
-> Y : 0.006 * X * Y
S -> I @ 0.05 * I
S, I -> @ 0.1
I -> @ 0.2
init X = 100
init Y = 15
init S = 5
"""


@pytest.mark.parametrize(
    "hunting",
    [
        "Y -> @ 0.2 + 0.045 * S\nY -> S @ 0.005 * S",
        "Y -> @ 0.2 + 0.045 * (S + I)\nY -> S @ 0.005 * (S + I)",
        "Y -> @ 0.2 + 0.05 * S\n-> S : 0.005 * S * Y",
    ],
)
def test_a_disease_of_predators_is_the_infection_and_the_predator_is_not(hunting):
    """Without it, Y = 0.1 / 0.005, X = 200 (1 - 0.02 Y), and S = (0.006 X - 0.2) / 0.05."""
    r0 = epigen.parse(FOOD_CHAIN + hunting).r0()
    assert r0.infected == ["I"] and r0.value == approx(0.05 * 10.4 / 0.3)
    assert "There was a choice of infection: S can invade too" in str(r0)


def test_a_disease_of_predators_that_cycle_has_the_r0_of_their_mean():
    model = epigen.parse("""
        compartments Y, S, I
        let eaten = S / (0.3 + Y)
        -> Y : Y * (1 - Y)
        Y -> S @ eaten
        S -> I @ 2 * I
        S, I -> @ 0.4
        init Y = 0.5
        init S = 0.2
    """)
    r0 = model.r0()
    run = model.simulate(np.linspace(300, 300 + r0.period, 401), rtol=1e-9)
    assert np.ptp(run["S"]) > 0.1 and r0.value == approx(2 * run["S"][:-1].mean() / 0.4, rel=1e-4)
