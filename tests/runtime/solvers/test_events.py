"""Events at set times and on conditions. Independent cases share a model, which then compiles once."""

import math

import numpy as np
import pytest
from pytest import approx

import epigen

TIMED = """
time 0 to 10
dim age = ["young", "old"]
compartments A, B, C, D, Order, Set
compartments S, R over age
param day = 4
param moved = 30
param rate = 0.1
param double = 2 * rate
param x = 1
init A = 100
init C = 1
init S = 10 * age
at day: A -> B : moved
at 6.5: A -> B @ 0.5
C -> D @ double
at 3: rate = 0.2
at 2: x = x + 1
at 2: x = x * 10
-> Order : x
at 0: Set = 7
at 10: Set = Set + 1
at 4 + age: S -> R @ 0.9
at 8: S -> R : 1 where age == "old"
param due = 9.5
at 8: due = 7
at due: Set = 0
"""


def test_an_event_moves_a_number_or_a_share_and_the_output_shows_the_state_after_it(simulate):
    run = simulate(TIMED)
    assert run["A"] == approx([100] * 4 + [70] * 3 + [35] * 4)
    assert run["A"] + run["B"] == approx(100)


def test_a_param_that_follows_one_set_by_an_event_is_recomputed(simulate):
    assert simulate(TIMED)["C"][-1] == approx(math.exp(-0.2 * 3 - 0.4 * 7), rel=1e-6)


def test_a_follower_that_the_user_has_set_stays_put(simulate):
    assert simulate(TIMED, params={"double": 0.05})["C"][-1] == approx(math.exp(-0.5), rel=1e-6)


def test_events_at_one_time_apply_in_file_order(simulate):
    assert simulate(TIMED)["Order"][-1] == approx(2 * 1 + 8 * 20)


def test_events_fire_at_the_very_start_and_end_but_not_at_a_time_moved_into_the_past(simulate):
    assert simulate(TIMED)["Set"] == approx([7] * 10 + [8])


def test_each_stratum_may_have_its_own_time_and_where_picks_strata(simulate):
    assert simulate(TIMED)["R"][4:9] == approx(np.array([[0, 0], [9, 0], [9, 18], [9, 18], [9, 19]]))


def test_a_run_lists_its_events(simulate):
    events = simulate(TIMED).events
    assert [event.time for event in events] == [0, 2, 2, 3, 4, 5, 6, 6.5, 8, 8, 10]
    assert events[4].text == "at day: A -> B : moved"
    assert events[6].stratum == ("old",)


def test_a_run_does_not_keep_what_the_last_one_s_events_set():
    model = epigen.parse(TIMED)
    for method in ("native", "LSODA"):
        first = model.simulate(method=method)["Order"]
        assert (model.simulate(method=method)["Order"] == first).all()


def test_an_event_that_finds_too_few_moves_all_and_warns_once(simulate):
    with pytest.warns(epigen.EpigenWarning, match=r"(?s)too few.*at day:") as caught:
        run = simulate(TIMED, params={"moved": 500})
    assert len(caught) == 1
    assert (run["A"][4], run["B"][4]) == approx((0, 100))


def test_an_event_outside_the_run_warns(simulate):
    with pytest.warns(epigen.EpigenWarning, match=r"(?s)outside the run.*at day:"):
        assert simulate(TIMED, params={"day": 11})["A"][-1] == approx(50)


def test_an_event_cannot_move_a_negative_number(simulate):
    with pytest.raises(epigen.RunError, match=r"(?s)negative.*at day:"):
        simulate(TIMED, params={"moved": -5})


TRIGGERED = """
time 0 to 30
compartments H, Ramp, Spill, Already
param growth = 0.5
param high = 100
param low = 10
init H = 1
-> H : growth * H
when H > high: growth = -0.25
when H < low and growth < 0: growth = 0.5
-> Ramp : 1
when Ramp >= 7.25: Ramp -> Spill @ 1
when Ramp < 1000: Already = Already + 1
"""


def test_the_moment_of_a_condition_is_located_each_time_it_turns_true(simulate):
    run = simulate(TRIGGERED)
    up, fall, rise = 2 * math.log(100), 4 * math.log(10), 2 * math.log(10)
    switches = [event.time for event in run.events if "growth" in event.text]
    assert switches == approx([up, up + fall, up + fall + rise], abs=1e-5)
    assert run["H"][-1] == approx(100 * math.exp(-0.25 * (30 - switches[-1])), rel=1e-5)
    assert run["Spill"][-1] == approx(4 * 7.25)
    assert run["Ramp"] == approx(run.time % 7.25, abs=1e-6)


def test_a_condition_that_holds_at_the_start_fires_once_there(simulate):
    assert simulate(TRIGGERED)["Already"] == approx(1)


@pytest.mark.parametrize("method", ["RK45", "DOP853", "BDF", "Radau"])
def test_every_scipy_method_locates_conditions(method):
    events = epigen.parse(TRIGGERED).simulate(method=method).events
    assert next(event.time for event in events if "high" in event.text) == approx(2 * math.log(100), abs=1e-5)


def test_conditions_are_located_in_each_run_of_an_ensemble():
    high = np.array([20.0, 50, 100])
    runs = epigen.parse(TRIGGERED).ensemble({"high": high})
    first = [min(e.time for e in runs.events if e.run == run and "high" in e.text) for run in range(3)]
    assert first == approx(2 * np.log(high), abs=1e-5)


def test_triggers_that_chatter_are_an_error_that_names_both_lines(simulate):
    with pytest.raises(epigen.RunError, match=r"<model>:9:.* and <model>:10:.*without end"):
        simulate(TRIGGERED, params={"low": 100})


DISCRETE = """
time 0 to 3 every 0.5 discrete
compartments A, B, Marked
init A = 64
A -> B @ 1
at 1: B -> A @ 1
when A < 10: Marked = t
output moved = incidence(A)
"""


def test_a_discrete_model_steps_from_the_old_state_and_takes_events(simulate):
    run = simulate(DISCRETE)
    assert run["A"] == approx([64, 32, 64, 32, 16, 8, 4])
    assert run["moved"] == approx([0, 32, 16, 32, 16, 8, 4])
    assert run["Marked"] == approx([0] * 5 + [2.5] * 2)


def test_an_event_between_discrete_steps_is_not_lost(uncompiled):
    run = epigen.parse(DISCRETE.replace("at 1:", "at 0.75:")).simulate()
    assert run["A"][:4] == approx([64, 32, 64, 32])


def test_a_condition_that_holds_only_briefly_fires(simulate):
    run = simulate("""
        time 0 to 100
        compartments X, A, B
        -> X : 1
        when X >= 70.3 and X <= 70.301: -> A : t
        when abs(X - 90.5) < 0.001: -> B : t
    """)
    assert (run["A"][-1], run["B"][-1]) == approx((70.3, 90.499), abs=1e-6)
