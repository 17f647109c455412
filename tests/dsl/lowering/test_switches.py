"""Switches that hold themselves, and shares that depend on the state."""

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epigen

TARGETS = """
time 0 to 365
compartments S, V, Queue, Served, Low, High
param doses = 10
S -> V : doses * (V < 800) as jab
V -> S @ 1 / 365
init S = 1000
-> Queue : 3
Queue -> Served : if Queue > 0 then 10 else 0
init Queue = 70
let full = High / (Low + High) >= 0.5
Low -> High @ if not full then 0.1 else 0
High -> Low @ 0.01
init Low = 100
output given = incidence(jab)
"""


def test_a_switch_holds_its_state_at_the_threshold(simulate):
    run = simulate(TARGETS)
    t = run.time
    assert run["V"] == approx(np.minimum(3650 * (1 - np.exp(-t / 365)), 800), abs=0.002)
    assert run["given"][100:] == approx(800 / 365, rel=1e-4)
    assert run["Queue"] == approx(np.maximum(70 - 7 * t, 0), abs=1e-3)
    assert run["High"] == approx(np.minimum(100 / 1.1 * (1 - np.exp(-0.11 * t)), 50), abs=1e-3)


def test_each_run_of_an_ensemble_holds_or_falls_short():
    doses = np.array([1, 2.5, 4, 10, 1000])
    runs = epigen.parse(TARGETS).ensemble({"doses": doses})
    assert runs["V"][:, -1] == approx(np.minimum(365 * doses * (1 - np.exp(-1)), 800), abs=0.01)


ROLLOUT = """
time 0 to 365
dim age = 17
compartments S, V over age
param cap = 4000
let short[k] = V[k] < 0.8 * (S[k] + V[k])
S[k] -> V[k] : cap * short[k] * {turn} as jab
for X in S, V: X[k] -> X[k + 1] @ 1 / (5 * 365)
init S = 1e5
output doses = sum(jab)
"""


def by_daily_allocation(per_day=50):
    """In short steps, the doses fill each age's gap in turn, from the oldest."""
    people, covered, rows, step = np.full(17, 1e5), np.zeros(17), [], 1 / per_day
    for n in range(365 * per_day + 1):
        if n % per_day == 0:
            rows.append(covered.copy())
        for group in (people, covered):
            ageing = step * group[:-1] / (5 * 365)
            group[:-1] -= ageing
            group[1:] += ageing
        gaps = np.maximum(0.8 * people - covered, 0)[::-1]
        covered += np.diff(np.minimum(np.cumsum(gaps), 4000 * step), prepend=0)[::-1]
    return np.array(rows)


@pytest.mark.parametrize(
    "turn", ["prod(j, if j > k then not short[j] else 1)", "(sum(j, (j > k) * short[j]) == 0)"]
)
def test_a_roll_out_by_priority_uses_its_doses_and_keeps_each_age_at_its_target(turn):
    run = epigen.parse(ROLLOUT.format(turn=turn)).simulate()
    assert run["V"] == approx(by_daily_allocation(), abs=3)
    assert run["doses"][:330] == approx(4000)


BY_STAGE = """
time 0 to 150
dim age = 17
dim step = 17
compartments S, V over age
param target[p in step, k in age] = if k >= 18 - p then 0.8 else 0
let short[p, k] = V[k] / (S[k] + V[k]) < target[p, k]
let current = min(17, 1 + sum(p, sum(k, short[p, k]) == 0))
let open[k] = sum(p, (p == current) * short[p, k])
S -> V @ 50 * open * 4000 / max(4000, 50 * sum(open * S))
for X in S, V: X[k] -> X[k + 1] @ 1 / (5 * 365)
init S = 1e5
"""


def test_a_plan_whose_stage_counts_the_targets_met_holds_each_of_them():
    run = epigen.parse(BY_STAGE).simulate()
    assert run["V"] == approx(by_daily_allocation()[:151], abs=30)


def test_a_comparison_that_guards_a_root_stays_sharp(uncompiled):
    text = "time 0 to 30\ncompartments V\n-> V : 0.1 + (if V < 4 then sqrt(4 - V) else 0)"
    assert epigen.parse(text).simulate()["V"][-1] > 6


BEDS = """
time 0 to 40
compartments Case, Ward, Home, Waiting, Seen, Missed
let got_bed = 1 / (1 + Ward / 20)
Case -> Ward after erlang(2, 4.5) with got_bed
Case -> Home after erlang(2, 4.5) with 0.9 * (1 - got_bed)
Ward -> Home @ 0.1
init Case = 100
-> Waiting : 2
Waiting -> Seen after 5 with t < 20
Waiting -> Missed after 5 with t >= 20
"""


def test_a_share_that_changes_is_taken_as_people_leave(simulate):
    def rates(t, y):
        first, second, _, ward = y
        leaving, got_bed = second * 2 / 4.5, 1 / (1 + ward / 20)
        return [
            -first * 2 / 4.5,
            first * 2 / 4.5 - leaving,
            0.1 * (1 - got_bed) * leaving,
            got_bed * leaving - 0.1 * ward,
        ]

    run = simulate(BEDS)
    t = run.time
    expected = solve_ivp(rates, (0, 40), [100, 0, 0, 0], t_eval=t, rtol=1e-10, atol=1e-10).y
    assert run["Case"] == approx(expected[:3].sum(axis=0), abs=1e-5)
    assert run["Ward"] == approx(expected[3], abs=1e-5)
    assert run["Waiting"] == approx(2 * np.minimum(t, 5), abs=1e-6)
    assert run["Seen"] == approx(2 * np.clip(t - 5, 0, 15), abs=1e-6)


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("A -> B after erlang(2, 3) with B / 9\nA -> after erlang(2, 4) with 1 - B / 9", "same time"),
        ("A -> B after erlang(2, 3) with t / 5", "add up to more than 1"),
        ("A -> B after erlang(2, 3) with min(1, 2 / f) as f", "itself"),
    ],
)
def test_a_share_that_cannot_be_taken_is_refused(uncompiled, lines, reason):
    with pytest.raises(epigen.EpigenError, match=reason):
        epigen.parse(f"time 0 to 20\ncompartments A, B\ninit A = 9\n{lines}").simulate()
