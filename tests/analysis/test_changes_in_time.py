"""The analyses under events, warm-ups, delays and switches, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import epigen
from epigen.analysis.numeric import constructs

pytestmark = pytest.mark.usefixtures("uncompiled")


def sirs(more="", time="0 to 400", rate="I", waning="R -> S @ 0.01"):
    """Return an SIRS model of 1,000 people with an R0 of 2, which may have vaccinated people too."""
    return epigen.parse(
        f"time {time}\ncompartments S, I, R{', V' * ('V' in more)}\nparam contact = 1\nparam beta = 0.4 * "
        "contact\n"
        f"S -> I @ beta * ({rate}) / 1000 as infection\nI -> R @ 0.2 as recovery\n{waning}\n"
        f"init S = 999\ninit I = 1\n{more}"
    )


WANING = "\nV -> S @ 0.01"
WARM = "0 to 400 warmup 30"


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"more": "at 5 every 7 until 12: S -> V @ 0.1" + WANING}, 2),
        ({"more": "at 5 every 7: S -> V @ 0.1 * (t < 13)" + WANING}, 2),
        ({"more": "when mod(t, 7) >= 5 and t < 13: S -> V @ 0.1" + WANING}, 2),
        ({"more": "S -> V @ 0.02 * (t < 13)" + WANING}, 2),
        ({"more": "at 0: contact = 0.25"}, 0.5),
        ({"more": "at 1: contact = 0.25"}, 2),
        ({"rate": "(1 - 0.75 * (t > 0)) * I"}, 0.5),
        ({"more": "when I < 50: contact = 0.25"}, 0.5),
        ({"more": "when I > 50: contact = 0.25"}, 2),
        ({"more": "at -25 every 10 until -1: contact = 0.5 * contact", "time": WARM}, 0.25),
        ({"more": "at 0: S -> V @ 0.6"}, 0.8),
        ({"more": "at -10: S -> R : 600", "time": WARM, "waning": ""}, 0.8),
        ({"more": "S -> V @ 0.02", "time": WARM}, 2 * math.exp(-0.6)),
        ({"more": "S -> V : 5 * (V < 80)" + WANING}, 2 * 0.92),
        ({"more": "S -> V @ 0.01 as jabs\nV -> S : delay(jabs, 100, 0)"}, 1),
    ],
)
def test_r0_counts_what_has_happened_by_the_start_and_what_lasts(model, expected):
    assert sirs(**model).r0().value == approx(expected, rel=1e-5)


def test_the_params_act_on_r0_through_the_events_that_have_fired():
    r0 = sirs("param cut = 0.5\nat -5: contact = cut * contact", WARM).r0()
    assert (r0.elasticities["cut"], r0.elasticities["contact"]) == approx((1, 1))
    assert r0.solve("contact", 3) == approx(3)


def test_the_report_gives_r0_after_a_later_change_too():
    assert "end of the run, R0 is 0.5." in " ".join(str(sirs("at 30: contact = 0.25").r0()).split())


def test_the_report_says_when_an_outbreak_can_outrun_a_rollout():
    report = " ".join(str(sirs("S -> V : 10 * (V < 800)" + WANING).r0()).split())
    assert "R0 = 0.4" in report and "at the start is 1.998, so an outbreak can grow" in report


def endemic(susceptible, people=1000):
    return approx({"S": susceptible, "I": (people - susceptible) / 21}, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"more": "at 900: contact = 0.8"}, endemic(625)),
        ({"rate": "(0.8 + 0.2 * exp(-t / 50)) * I"}, endemic(625)),
        ({"more": "when I > 50: contact = 0.8"}, endemic(625)),
        ({"more": "at 10: -> S : 200"}, endemic(500, 1200)),
        ({"more": "at 5 every 7 until 12: S -> V : 50"}, endemic(500, 900)),
        ({"more": "S -> V : 5 * (V < 80)" + WANING}, endemic(500, 920)),
        ({"rate": "(1 - 0.8 * (I > 10)) * I"}, approx({"S": 790, "I": 10}, rel=1e-5)),
        ({"waning": "R -> S : delay(recovery, 100, 0)"}, endemic(500)),
    ],
)
def test_the_endemic_state_is_that_of_the_long_run(model, expected):
    (found,) = [one for one in sirs(**model).equilibria() if one.kind == "endemic"]
    assert {name: found.state[name] for name in "SI"} == expected and found.stable is not False


def test_a_branch_is_followed_after_the_events_and_round_the_corner_of_a_switch():
    diagram = sirs("at 20: beta = 0.5 * beta", rate="(1 - 0.5 * (I > 10)) * I").bifurcation("contact", 0.5, 5)
    assert [point.value for point in diagram.points] == approx([1])
    rows = diagram.to_pandas().query("kind == 'endemic'")
    free, halved = ((1000 - 1000 * factor / rows["contact"]) / 21 for factor in (1, 2))
    assert list(rows["I"]) == approx(list(np.clip(10, halved, free)), rel=1e-3, abs=1e-3)
    assert (rows["contact"].min(), rows["contact"].max()) == approx((1, 5), rel=1e-3)


@pytest.mark.parametrize(
    ("method", "model", "construct"),
    [
        ("equilibria", {"rate": "(1 + 0.1 * cos(t)) * I"}, "a rate that repeats"),
        ("equilibria", {"rate": "(1 + t / 1000) * I"}, "a rate that never stops changing"),
        ("equilibria", {"more": "at 300 every 50: S -> R @ 0.1"}, "an event that repeats"),
        (
            "equilibria",
            {"more": "when I > 10: contact = 0.2\nwhen I < 5: contact = 1", "time": "0 to 20"},
            "a trigger that goes on",
        ),
        ("equilibria", {"rate": "exp(-cumulative(I) / 1e5) * I"}, r"cumulative\(\)"),
        ("equilibria", {"more": "S -> V : 5 * (V < 80)" + WANING, "time": "0 to 9 discrete"}, "a switch"),
        ("r0", {"more": "when V < 100: S -> V : 500" + WANING}, "a trigger that fires without infection"),
        ("r0", {"more": "I -> R : delay(infection, 5, 0)"}, "a delay in a flow that the infected leave by"),
        ("r0", {"more": "I -> R : 5 * (I > 0)"}, "a switch that turns a whole flow on"),
    ],
)
def test_what_has_no_answer_is_refused_by_name(method, model, construct):
    with pytest.raises(epigen.RunError, match=f"cannot be worked out with .*{construct}"):
        getattr(sirs(**model), method)()


def test_a_construct_that_no_analysis_lists_is_refused_under_its_own_name(monkeypatch):
    monkeypatch.setitem(constructs._PLAIN_FIELDS, "Event", "every until")
    with pytest.raises(epigen.RunError, match="R0 cannot be worked out with 'lag'"):
        sirs("when I > 50 after 2: contact = 0.5").r0()


@pytest.mark.parametrize("lag", ["3", "gamma(4, 1)"])
def test_a_delay_in_a_rate_leaves_the_chance_of_an_outbreak_as_it_is(lag):
    assert sirs(rate=f"delay(I, {lag}, 0)").r0().outbreak_probability == approx({"I": 0.5})


@pytest.mark.parametrize(
    ("model", "withheld"),
    [
        ({"more": "at 3: contact = 0.25"}, {"final_size", "outbreak_probability"}),
        ({"more": "when I > 3: contact = 0.25"}, {"final_size", "outbreak_probability"}),
        ({"more": "when I > 50: contact = 0.25"}, {"final_size"}),
        ({"rate": "steps([0, 60], [1, 0.5]) * I"}, {"final_size"}),
        ({"more": "at 60: contact = 1\nat 10: S -> I : 5"}, set()),
    ],
)
def test_a_number_that_a_later_change_would_falsify_is_withheld_with_its_line(model, withheld):
    reasons = sirs(waning="", **model).r0().reasons
    assert set(reasons) == withheld and all("line" in reason for reason in reasons.values())


@pytest.mark.parametrize(
    "model",
    [
        {"rate": "1000 * (1 - exp(-I / 1000))"},
        {
            "rate": "exp(-delay(I, gamma(2, 2), 0) / 100) * I",
            "more": "output weekly = incidence(infection, 7)",
        },
        {"rate": "(1 - 0.8 * (I > 10)) * I"},
        {"more": "I -> R : min(0.1, 0.01 * I)"},
    ],
)
def test_rt_is_1_where_a_run_has_settled(model):
    assert sirs(**model).simulate([0, 1500], rt=True)["Rt"][-1] == approx(1, rel=2e-3)


def test_rt_has_the_delayed_response_that_the_run_has():
    run = sirs("output felt = delay(I, gamma(2, 5), 0)", rate="exp(-felt / 50) * I").simulate(
        [10, 30], rt=True
    )
    assert run["Rt"] == approx(2 * np.exp(-run["felt"] / 50) * run["S"] / 1000)


def test_a_model_whose_rates_read_no_compartment_has_no_equilibrium():
    assert epigen.parse("compartments A\n-> A : 100").equilibria() == []


def test_a_delay_may_lie_within_another():
    model = epigen.parse("""
        compartments S, E, I
        S -> E @ 0.4 * delay(I, gamma(2, 1), 0) / 1000 as infection
        E -> I : delay(infection, 3, 0)
        I -> @ 0.2
        init S = 990
        init I = 10
    """)
    run = model.simulate([0, 4], rt=True)
    assert run["Rt"] == approx(2 * run["S"] / 1000)
    r0 = model.r0()
    assert (r0.value, r0.generation_time) == approx((2, 5 + 2 + 3))
