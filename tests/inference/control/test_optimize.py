"""Plans against closed forms and published optima, each confirmed by a separate run with scipy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import epigen
from epigen import DataError, EpigenWarning, ModelError

SIR = """time 0 to 100
compartments S, I, R
control u = 0 in [0, 0.5] every 1
S -> I @ 0.5 * (1 - u) * I as infection
I -> R @ 0.25
init S = 0.99
init I = 0.01
"""
# With dx/dt = u and a cost of x² + u², the least cost from x = 1 is tanh(T), by Riccati's equation.
REGULATOR = """time 0 to 2 every 0.1
control u = 0 in [-5, 5] every 0.1
dx/dt = u
init x = 1
minimize final(cumulative(x^2 + u^2))
"""


def sir_under(cuts, period=1.0):
    """S and I at twenty times in each period."""
    states = [np.array([[0.99, 0.01]])]
    for cut in cuts:

        def rates(y, _, beta=0.5 * (1 - cut)):
            return -beta * y[0] * y[1], beta * y[0] * y[1] - 0.25 * y[1]

        times = np.linspace(0, period, 21)
        states.append(integrate.odeint(rates, states[-1][-1], times, rtol=1e-10, atol=1e-12)[1:])
    return np.concatenate(states).T


@pytest.fixture(scope="module")
def flatten():
    model = epigen.parse(SIR + "minimize final(cumulative(u))\nrequire I <= 0.1\nscenario half { u = u / 2 }")
    return model, model.optimize()


def test_a_limit_holds_between_the_output_times_at_the_least_cost(flatten):
    """The optimum is that of multiple shooting with CasADi and IPOPT."""
    _, plan = flatten
    assert plan.objective == pytest.approx(2.3391, rel=0.002)
    assert plan["u"].sum() == pytest.approx(plan.objective)
    assert 0.0999 < sir_under(plan["u"])[1].max() <= 0.1
    (requirement,) = plan.requirements
    assert requirement.slack == pytest.approx(0, abs=1e-5)
    assert plan.converged and not plan.defaults_feasible


def test_a_plan_is_params_for_other_methods_also_once_saved(flatten, tmp_path):
    model, plan = flatten
    plan.save(tmp_path / "plan.json")
    for params in plan, tmp_path / "plan.json", pickle.loads(pickle.dumps(plan)):
        assert model.simulate(params=params)["I"] == pytest.approx(sir_under(plan["u"])[1, ::20], rel=1e-5)
    assert repr(epigen.load_plan(tmp_path / "plan.json")) == repr(plan)
    halved = model.simulate(params=plan, scenario="half")["I"]
    assert halved == pytest.approx(sir_under(plan["u"] / 2)[1, ::20], rel=1e-5)
    assert model.simulate(params=plan | {"u": 0})["I"] == pytest.approx(model.simulate()["I"], rel=1e-5)
    assert plan.to_pandas().to_dict("list") == {"time": list(range(100)), "u": list(plan["u"])}


def test_a_plan_for_other_periods_and_a_damaged_or_newer_file_are_refused(flatten, tmp_path):
    _, plan = flatten
    with pytest.raises(ModelError, match="no control u with the periods"):
        epigen.parse(SIR.replace("every 1", "every 2")).simulate(params=plan)
    plan.save(path := tmp_path / "plan.json")
    document = json.loads(path.read_text())
    for change, message in ({"version": 2}, "version 2"), ({"controls": {"u": 1}}, "damaged: controls.u"):
        path.write_text(json.dumps(document | change))
        with pytest.raises(DataError, match=message):
            epigen.load_plan(path)


def test_a_budget_is_spent_at_full_strength_around_the_peak():
    """After Britton and Leskelä, "Optimal intervention strategies for minimizing total incidence"."""
    plan = epigen.parse(SIR + "maximize final(S)\nrequire final(cumulative(u)) == 10").optimize()
    assert 0.99 - plan.objective == pytest.approx(0.594940, rel=0.002)
    assert plan.objective == pytest.approx(sir_under(plan["u"])[0, -1], rel=1e-5)
    assert plan["u"].sum() == pytest.approx(10, abs=1e-4)
    assert plan["u"][16:32] == pytest.approx(0.5, abs=0.01)
    assert plan.gain == pytest.approx(plan.objective - sir_under(np.zeros(100))[0, -1], rel=1e-5)


def test_the_least_peak_for_a_budget_is_the_limit_that_costs_that_budget():
    plan = epigen.parse(SIR + "minimize peak(I)\nrequire final(cumulative(u)) <= 2.3391").optimize()
    assert plan.objective == pytest.approx(0.1, rel=0.002)
    assert plan.objective == pytest.approx(sir_under(plan["u"])[1].max(), rel=1e-4)


@pytest.mark.parametrize("backend", ["", "numpy"])
def test_a_regulator_reaches_the_solution_of_riccati_s_equation(backend, monkeypatch):
    monkeypatch.setenv("EPIGEN_BACKEND", backend)
    text = REGULATOR.replace("0.1", "0.5") if backend else REGULATOR
    plan = epigen.parse(text).optimize(starts=1)
    assert plan.gradients == ("differences" if backend else "adjoint")
    assert plan.objective == pytest.approx(np.tanh(2), rel=0.02 if backend else 0.001)
    middles = plan.period_starts("u") + plan.controls["u"].every / 2
    assert plan["u"] == pytest.approx(-np.sinh(2 - middles) / np.cosh(2), abs=0.02)


def test_a_supply_goes_to_the_strata_in_order_of_worth_and_a_set_element_is_kept():
    model = epigen.parse("""time 0 to 4
        dim age = ["young", "middle", "old"]
        compartments V over age
        param worth[age] = [1, 3, 2]
        control share[age] = 0 in [0, 0.6] every 2
        -> V : share
        at 1: V = V / 2
        maximize final(sum(worth * V))
        require sum(share) <= 1""")
    plan = model.optimize()
    assert plan["share"] == pytest.approx(np.array([[0, 0.6, 0.4]] * 2), abs=1e-3)
    assert plan.objective == pytest.approx(3.5 * 2.6, rel=1e-3)
    assert model.optimize({"share[young]": 0.3})["share"][1] == pytest.approx([0.3, 0.6, 0.1], abs=1e-3)


@pytest.mark.parametrize(
    ("time", "stay", "needed"),
    [
        ("time 0 to 6", "after 2", 1 / 4),
        ("time 0 to 6", "after erlang(2, 2)", 1 / integrate.quad(stats.gamma(2).cdf, 0, 6)[0]),
        ("time 0 to 6 discrete", "@ 0.5", 1 / sum(1 - 0.5**k for k in range(6))),
    ],
    ids=["delay", "stages", "discrete"],
)
def test_the_least_steady_inflow_is_found_through_a_stay(time, stay, needed):
    model = epigen.parse(
        f"{time}\ncompartments A, B\ncontrol v = 0 in [0, 2] every 3\n-> A : v\nA -> B {stay}\n"
        "minimize peak(v)\nrequire final(B) >= 1"
    )
    assert model.optimize(starts=2).objective == pytest.approx(needed, rel=1e-3)


GROWTH = """time 0 to 60 {}
compartments I
param r = 0.1 ~ uniform(0.05, 0.15)
control begin = 0 in [0, 60]
-> I : (if t < begin then r else -0.1) * I
init I = 1
maximize begin
require peak(I) <= 20 {}
observe y ~ lognormal(log(I), 0.3)
"""


@pytest.mark.parametrize(
    ("discrete", "latest"), [("", np.log(20) / 0.1), ("discrete", np.floor(np.log(20) / np.log(1.1)))]
)
def test_the_day_of_a_jump_is_found(discrete, latest):
    plan = epigen.parse(GROWTH.format(discrete, "")).optimize()
    assert plan["begin"] == pytest.approx(latest, rel=1e-3, abs=1e-9 if not discrete else 0.999)
    assert plan["begin"] <= latest + 1e-9


def test_a_promise_is_kept_in_its_share_of_the_prior_and_of_a_posterior_s_unseen_draws():
    model = epigen.parse(GROWTH.format("", "with 0.9"))
    plan = model.optimize(n=256, starts=2)
    assert plan["begin"] == pytest.approx(np.log(20) / 0.14, rel=0.005)
    assert plan.requirements[0].fresh_chance == pytest.approx(0.9, abs=0.01)

    days = np.arange(1, 11)
    data = pd.DataFrame({"time": days, "y": np.exp(0.1 * days)})
    posterior = model.infer(data, params={"begin": 60}, seed=1, draws=2000)
    plan = model.optimize(posterior, starts=2)
    exact = stats.truncnorm(*(np.array([-0.05, 0.05]) / (sd := 0.3 / np.linalg.norm(days))), 0.1, sd)
    assert 0.89 < exact.cdf(np.log(20) / plan["begin"]) < 0.94
    assert plan.fresh_draws >= 1000 and plan.requirements[0].fresh_chance > 0.885
    assert (model.ensemble(params=plan)["I"].max(axis=1) <= 20).mean() > 0.89


def test_the_mean_over_draws_is_optimised_and_a_limit_holds_in_each():
    text = "time 0 to 1\nparam a = 1 ~ uniform(0, 4)\ncontrol c = 0 in [-9, 9]\n"
    text += "dx/dt = c - a\ninit x = 20\nminimize final((x - 20)^2)\n"
    plan = epigen.parse(text).optimize(n=128)
    assert (plan["c"], plan.objective) == pytest.approx((2, 16 / 12), rel=0.01)
    assert epigen.parse(text + "require x >= 20").optimize(n=512)["c"] == pytest.approx(4, rel=0.005)


def test_starts_that_end_apart_are_reported(uncompiled):
    plan = epigen.parse("control c = -1 in [-2, 2]\ndx/dt = 0\nminimize (c^2 - 1)^2 - c / 4 + 1").optimize()
    best = optimize.minimize_scalar(lambda c: (c**2 - 1) ** 2 - c / 4, (0.9, 1.1))
    assert plan["c"] == pytest.approx(best.x, abs=2e-3)
    assert "ended apart" in repr(plan)


def test_a_control_that_is_a_date_is_shown_as_one(uncompiled):
    model = epigen.parse(
        "time 2026-01-01 to 2026-01-09\ncontrol day = 2026-01-02 in [2026-01-01, 2026-01-05]\n"
        "dx/dt = 0\nmaximize day"
    )
    assert "2026-01-05 (t = 4)" in repr(model.optimize(starts=1))


TINY = "time 0 to 2\ndx/dt = c\ncontrol c = 0 in "


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (
            TINY + "[0, 1]\nminimize c\nrequire final(x) >= 3",
            {},
            r"meets 'final\(x\) >= 3'.*passes it by 1\b",
        ),
        (TINY + "[0, 1e300]\nmaximize final(x)", {}, "unbounded.*as c goes to"),
        (TINY + "[0, 1]\nminimize log(c)", {}, "unbounded.*as c goes to 0"),
        (
            TINY + "[0, 1] every 0.0001\nminimize final(x)",
            {},
            "20,000 numbers to choose, and the limit is 5,000",
        ),
        (TINY + "[0, 1] every 0.002\nminimize final(x)", {}, "past the limit for finite differences"),
        (TINY + "[0, 1]", {}, "has no objective"),
        (TINY + "[0, 1]\nminimize c", {"params": {"c": 1}}, "no control is left"),
        (TINY + "[0, 1]\nminimize c", {"n": 10}, "nothing is uncertain"),
        (TINY + "[0, 1]\nminimize c\nrequire x <= 1 with 0.9", {}, "'with' needs draws"),
        (TINY + "[0, 1]\nminimize c", {"starts": 0}, "starts must be"),
    ],
)
def test_a_problem_without_an_answer_is_refused(uncompiled, text, options, message):
    with pytest.raises(ModelError, match=message):
        epigen.parse(text).optimize(**options)


def test_a_control_that_only_a_huge_bound_stops_gives_a_warning(uncompiled):
    with pytest.warns(EpigenWarning, match="only its bound limits c"):
        epigen.parse(TINY + "[0, 1e9]\nmaximize final(x)").optimize()
