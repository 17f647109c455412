"""R0 where time, other species or demography matter, and what follows from it, against closed forms."""

import json
import math
import pickle

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.optimize import brentq

import epigen
from epigen.analysis.symbolic.budget import TooLarge, bounded

pytestmark = pytest.mark.usefixtures("uncompiled")
SIR = "compartments S, I, R\nparam beta = 0.3\nI -> R @ 0.1\ninit S = 1\n"


def sir(factor="1", more=""):
    return epigen.parse(f"{SIR}S -> I @ beta * ({factor}) * I\n{more}")


@pytest.mark.parametrize(
    ("factor", "more", "mean", "period"),
    [
        ("1 + cos(phase)", "let phase = 2 * pi * t / 50", 1, 50),
        ("sin(pi * t / 20)^2", "", 0.5, 20),
        ("t - 10 * floor(t / 10) < 4", "", 0.4, 10),
        ("steps([0, 30], [1, 0.5], period=40)", "", 0.875, 40),
        ("(mod(t, 7) < 5) * (1 + cos(2 * pi * t / 10))", "", 5 / 7, 70),
        ("open", "param open = 1\nwhen mod(t, 8) >= 2: open = 0.2\nwhen mod(t, 8) < 2: open = 1", 0.4, 8),
        ("open", "param open = 1\nat 2 every 8: open = 0.2\nat 0 every 8: open = 1", 0.4, 8),
        ("if t < 100 then 1 else 1 + cos(t)", "", 1, None),
        ("1 + size * cos(t)", "param size = 0", 1, None),
        ("1", "at 300 every 100: S -> R @ 0.5\nR -> S @ 0.01", 1, None),
        ("exp(walk(7, 0.1))", "", 1, None),
    ],
)
def test_with_one_infected_state_r0_is_that_at_the_mean_rate(factor, more, mean, period):
    r0 = sir(factor, more).r0()
    assert r0.value == approx(3 * mean)
    assert r0.period == (period and approx(period))
    assert r0.growth_rate == approx(0.3 * mean - 0.1)


def test_elasticities_and_solving_follow_the_periodic_definition():
    r0 = sir("if mod(t, 10) < days then 1 else 0", "param days = 4").r0()
    assert r0.at_start == approx(3) and r0.value == approx(1.2)
    assert r0.elasticities == approx({"beta": 1, "days": 1}, abs=1e-5)
    assert r0.solve("days", 1) == approx(10 / 3)


def test_pulses_of_a_waning_vaccine_have_shulgins_mean():
    r0 = sir(more="at 5 every 30: S -> R @ 0.6\nR -> S @ 0.02").r0()
    assert r0.value == approx(3 * (1 - 0.6 * math.expm1(0.6) / (0.6 * (math.exp(0.6) - 0.4))))


def test_in_discrete_time_the_steps_of_a_period_multiply():
    r0 = sir("mod(t, 2)", "time 0 to 10 discrete").r0()
    assert r0.value == approx(0.3 / (1 / 0.9 - 0.9))


def test_a_fixed_latent_stay_meets_the_season_at_its_own_phase():
    """With a stay of one whole period, I' = b(t) I(t - T) - g I has the threshold mean(b) = g."""
    r0 = epigen.parse("""
        compartments S, E, I
        S -> E @ 0.6 * (1 + 0.5 * cos(2 * pi * t / 6)) * I
        E -> I after 6
        I -> @ 0.5
        init S = 1
    """).r0()
    assert r0.value == approx(1.2, rel=5e-4)


def test_a_flow_whose_rate_is_0_is_as_if_it_were_not_there():
    text = (
        "compartments S, I, R\nS -> I @ 3 * I / 1000\nI -> R @ 1 / 5\ninit S = 59\ninit I = 1\ninit R = 940\n"
    )
    for flow in ("", "S -> R @ v", "R -> I @ v", "compartments Q\nI -> Q @ v\nQ -> R @ 1"):
        r0 = epigen.parse(f"{text}{flow}{chr(10) + 'param v = 0' if flow else ''}").r0()
        assert r0.value == approx(15)
        assert "is 0.885 at the start" in " ".join(str(r0).split())


@pytest.mark.parametrize(
    "rate", ["beta * (I + 0.1) / N", "beta * I / N + 0.1", "beta * I / N\nS -> I @ 0.1 / N"]
)
def test_cases_from_outside_are_left_out_with_a_note(rate):
    r0 = epigen.parse(f"{SIR}let N = S + I + R\nS -> I @ {rate}").r0()
    assert r0.value == approx(3) and "Imported cases are left out" in str(r0)


def test_a_predator_with_a_rate_of_its_own_is_no_infection():
    r0 = epigen.parse("""
        dS/dt = S * (1 - (S + I) / 100) - 0.04 * S * I - a * S * P
        dI/dt = 0.04 * S * I - 0.025 * I * P - 0.15 * I
        dP/dt = e * a * S * P + e * 0.025 * I * P - 0.4 * P
        param a = 0.02
        param e = 0.5
        init S = 50
        init P = 10
    """).r0()
    assert r0.infected == ["I"] and r0.value == approx(0.04 * 40 / (0.15 + 0.025 * 30))
    assert r0.herd_immunity is None and "type_number" in r0.reasons["herd_immunity"]


def test_a_growing_population_has_its_stable_age_distribution():
    r0 = epigen.parse("""
        dim age = ["young", "old"]
        compartments S, I over age
        -> S["young"] : 0.05 * sum(S + I)
        S["young"] -> S["old"] @ 0.1
        S, I -> @ 0.02
        S["young"] -> I["young"] @ sum(I) / sum(S + I)
        I -> S @ 0.18
        init S = 50
    """).r0()
    assert r0.value == approx(0.05 / 0.15 / 0.2)


def test_a_fixed_stay_has_the_growth_rate_and_the_chance_of_its_own_kernel():
    r0 = epigen.parse("compartments S, I, R\nS -> I @ 0.4 * I\nI -> R after 5\ninit S = 1").r0()
    assert r0.growth_rate == approx(brentq(lambda r: -0.4 * math.expm1(-5 * r) / r - 1, 0.01, 1), rel=1e-5)
    assert r0.generation_time == approx(2.5)
    size = brentq(lambda z: z + math.expm1(-2 * z), 0.1, 1)
    assert r0.outbreak_probability["I"] == approx(size, rel=1e-5)
    assert r0.final_size == approx(size)


@pytest.mark.parametrize(
    ("lag", "transform", "mean"),
    [("3", lambda r: math.exp(-3 * r), 3), ("gamma(4, 0.5)", lambda r: (1 + r / 2) ** -4, 2)],
)
def test_a_delay_slows_the_growth_by_its_laplace_transform(lag, transform, mean):
    r0 = epigen.parse(SIR + f"S -> I @ beta * delay(I, {lag}, 0)").r0()
    assert r0.value == approx(3)
    assert r0.growth_rate == approx(brentq(lambda r: 0.3 * transform(r) - 0.1 - r, 0, 1), rel=1e-5)
    assert r0.generation_time == approx(10 + mean)


def test_where_the_dead_leave_the_contacts_the_final_size_is_followed():
    """With dN = -f dD and S'/S = R0 N'/(f N), S = N^(R0 / f) throughout."""
    r0 = epigen.parse(SIR + "S -> I @ beta * I / (S + I + R)\nI -> @ 0.1").r0()
    assert r0.final_size == approx(brentq(lambda z: 1 - z - (1 - z / 2) ** 3, 0.1, 1), rel=1e-5)


def test_with_waning_there_is_no_final_size_and_the_reason_names_the_line():
    r0 = sir(more="R -> S @ 0.01").r0()
    assert r0.final_size is None and "line 6" in r0.reasons["final_size"]
    assert r0.herd_immunity == approx(2 / 3) and r0.outbreak_probability == approx({"I": 2 / 3})


GROUPS = """
dim age = ["child", "adult"]
compartments S, I over age
param K[age, age] = [[1.5, 0.4], [0.6, 0.5]]
S[k] -> I[k] @ sum(j, K[k, j] * I[j])
I -> @ 1
init S = 1
"""


def test_the_type_number_of_a_stratum_counts_the_chains_through_the_others():
    r0 = epigen.parse(GROUPS).r0()
    assert r0.type_number("child") == r0.type_number('I["child"]') == approx(1.5 + 0.4 * 0.6 / 0.5)
    assert r0.type_number("adult") == math.inf
    with pytest.raises(epigen.ModelError, match="did you mean 'child'"):
        r0.type_number("chlid")


def test_strains_as_strata_have_their_invasion_numbers():
    r0 = epigen.parse("""
        dim strain = ["a", "b"]
        compartments S
        compartments I over strain
        param beta[strain] = [4, 3]
        S -> I @ beta * I
        I -> S @ 1
        init S = 1
    """).r0()
    assert (r0.invasion_number("a"), r0.invasion_number("b")) == approx((4 / 3, 3 / 4))


def test_a_declaration_that_breaks_the_threshold_is_caught():
    text = "compartments S, I, C\nS -> I @ 0.5 * I + C\nI -> C @ 1\nC -> @ 1\ninit S = 1\ninfected I"
    with pytest.warns(epigen.EpigenWarning, match="a trace of infection grows"):
        assert epigen.parse(text).r0().value == approx(0.5)


def test_the_report_names_the_steps_of_a_cycle_and_an_sir_fits_a_screen():
    report = str(
        epigen.parse("""
            compartments Sh, Ih, Sv, Iv
            param b = 0.3
            Sh -> Ih @ b * Iv
            Sv -> Iv @ b * Ih
            Ih, Iv -> @ 0.1
            init Sh = 1
            init Sv = 2
        """).r0()
    )
    assert "R0 = sqrt(R_hv*R_vh)" in report
    assert len(str(sir().r0()).splitlines()) <= 24


def test_the_seed_is_in_no_formula():
    text = "compartments S, I\nparam N = 1e6\nparam I0 = 10\nparam b = 3\nS -> I @ b * I / N\nI -> @ 1\n"
    r0 = epigen.parse(text + "init S = N\ninit I = I0").r0()
    assert r0.expression == sp.Symbol("b") and r0.value == approx(3.00003)


def test_symbolic_work_stops_after_the_same_steps_whatever_the_clock_says():
    x, y, z = sp.symbols("x y z")
    with pytest.raises(TooLarge, match="1,000 steps"):
        bounded(lambda: sp.expand((x + y + z) ** 12), 1000)
    assert bounded(lambda: sp.expand((x + y) ** 2)) == x**2 + 2 * x * y + y**2


def test_sobol_indices_of_a_product_are_those_of_its_variances():
    model = epigen.parse("""
        compartments S, I
        param a = 1 ~ uniform(0, 2)
        param b = 1 ~ uniform(1, 2)
        -> S : 1
        S, I -> @ 1
        S -> I @ a * b * I
        init S = 5
    """)
    table = model.sensitivity("R0", n=2048, seed=1)
    alone = np.array([1.5**2 / 3, 1 / 12])
    together = 1 / 36
    assert list(table["first"]) == approx(alone / (alone.sum() + together), abs=0.01)
    assert list(table["total"]) == approx((alone + together) / (alone.sum() + together), abs=0.01)
    assert (table["total_low"] < table["total"]).all() and (table["prcc"] > 0.5).all()


def test_the_sensitivity_of_a_series_takes_the_draws_through_the_scenario():
    model = epigen.parse("""
        time 0 to 1
        compartments X
        param a = 1 ~ uniform(0, 1)
        param b = 1 ~ uniform(0, 1)
        -> X : a + b
        scenario twice { a = 2 * a }
    """)
    table = model.sensitivity("X", of="final", n=64, seed=1, scenario="twice")
    assert list(table["total"]) == approx([0.8, 0.2], abs=0.05)


SATURATED = "compartments S, I\nparam b = 1\nS -> I @ b * I * (1 + 4 * I)\nI -> S @ 1\ninit S = 1"


def test_a_backward_branch_turns_at_the_top_of_its_parabola(command, tmp_path):
    diagram = pickle.loads(pickle.dumps(epigen.parse(SATURATED).bifurcation("b", 0.2, 2)))
    assert diagram.direction == "backward"
    assert [(point.kind, point.value) for point in diagram.points] == [
        ("fold", approx(0.64)),
        ("transcritical", approx(1)),
    ]
    endemic = diagram.to_pandas().query("kind == 'endemic' and abs(I - 0.375) > 1e-4")
    assert list(endemic["b"] * (1 + 4 * endemic["I"]) * (1 - endemic["I"])) == approx(
        [1] * len(endemic), rel=1e-6
    )
    assert list(endemic["stable"]) == list(endemic["I"] > 0.375)

    (tmp_path / "m.epi").write_text(SATURATED)
    done = command(
        "bifurcation", "m.epi", "b", "--from", "1.5", "--to", "2", "--json", "--plot", "d.svg", "-o", "d.csv"
    )
    assert json.loads(done.stdout)["direction"] is None
    assert (tmp_path / "d.svg").exists() and (tmp_path / "d.csv").read_text().startswith("branch,kind,b,")


def test_a_diagram_has_r0_for_an_axis_and_keeps_people_apart_from_mosquitoes():
    diagram = epigen.parse("""
        compartments Sh, Ih, Sv, Iv
        param b = 0.1
        Sh -> Ih @ b * Iv / 100
        Sv -> Iv @ b * Ih / 100
        Ih -> Sh @ 0.1
        Iv -> Sv @ 0.4
        init Sh = 100
        init Sv = 400
    """).bifurcation("b", 0.05, 0.3)
    rows = diagram.to_pandas()
    assert list(rows["infected"]) == list(rows["Ih"]) and rows["Iv"].max() > 100
    assert list(rows["R0"]) == approx(list(10 * rows["b"]))
    axes = diagram.plot(against="R0")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("R0", "infected (Ih)")
    assert axes.get_xlim() == approx((0.5, 3))
