"""R0 and Rt against formulas from the literature. No model has an annotation unless it says so."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx

import epigen

pytestmark = pytest.mark.usefixtures("uncompiled")


def declared(values):
    return "".join(f"param {name} = {value}\n" for name, value in values.items())


def check_formula(r0, formula, values):
    expected = sp.parse_expr(formula, {name: sp.Symbol(name) for name in values})
    assert r0.value == approx(float(expected.subs(values)), rel=1e-7)
    assert sp.simplify(r0.expression**2 - expected**2) == 0


LITERATURE = {
    "tuberculosis, van den Driessche and Watmough 2002": (
        {"Lambda": 20, "beta1": 0.9, "beta2": 0.4, "nu": 0.2, "r1": 0.1, "r2": 0.3, "p": 0.25, "d": 0.02},
        """compartments S, E, I, T
        let N = S + E + I + T
        -> S : Lambda
        S -> E : beta1 * S * I / N
        T -> E : beta2 * T * I / N
        E -> I @ nu
        E -> T @ r1
        I -> E @ p * r2
        I -> T @ (1 - p) * r2
        S, E, I, T -> @ d
        init S = 500
        init I = 1""",
        "beta1*nu / ((d + nu + r1)*(d + r2) - nu*p*r2)",
        ["E", "I"],
    ),
    "cholera, Codeço 2001": (
        {"n": 1e-4, "H": 1e4, "a": 0.5, "K": 1e6, "r": 0.2, "e": 10, "nb": 0.1, "mb": 0.43},
        """compartments S, I, B
        -> S : n * H
        S -> @ n
        S -> I : a * S * B / (K + B)
        I -> @ r
        -> B : e * I
        -> B : nb * B
        B -> @ mb
        init S = 9000
        init I = 1""",
        "a*e*H / (K*r*(mb - nb))",
        ["I", "B"],
    ),
    "a leaky, waning vaccine, Arino, McCluskey and van den Driessche 2003": (
        {
            "alpha": 0.3,
            "d": 1e-3,
            "phi": 0.02,
            "theta": 0.01,
            "beta": 0.6,
            "sigma": 0.2,
            "gamma": 0.1,
            "nu": 0.005,
        },
        """compartments S, V, I, R
        let N = S + V + I + R
        -> S : (1 - alpha) * d * N
        -> V : alpha * d * N
        S -> V @ phi
        V -> S @ theta
        S -> I : beta * S * I / N
        V -> I : sigma * beta * V * I / N
        I -> R @ gamma
        R -> S @ nu
        S, V, I, R -> @ d
        init S = 999
        init I = 1""",
        "beta*(d + theta + sigma*phi - d*alpha*(1 - sigma)) / ((d + gamma)*(d + theta + phi))",
        ["I"],
    ),
    "Ross-Macdonald": (
        {"a": 0.3, "b": 0.5, "c": 0.4, "Nh": 1000, "Nv": 8000, "gamma": 0.05, "mu": 0.12},
        """compartments Ih, Iv
        -> Ih : a * b * (Nh - Ih) * Iv / Nh
        -> Iv : a * c * (Nv - Iv) * Ih / Nh
        Ih -> @ gamma
        Iv -> @ mu
        init Ih = 1""",
        "sqrt(a**2*b*c*Nv / (Nh*gamma*mu))",
        ["Ih", "Iv"],
    ),
    "tuberculosis with reinfection of the latent, Feng, Castillo-Chavez and Capurro 2000": (
        {"beta": 2, "k": 0.01, "p": 0.15, "r": 0.2, "mu": 0.01},
        """compartments S, L, I
        -> S : mu * 1000
        S, L, I -> @ mu
        S -> L @ beta * I / 1000
        L -> I @ k + p * I / 1000
        I -> S @ r
        init S = 1000
        init I = 1""",
        "beta*k / ((k + mu)*(r + mu))",
        ["L", "I"],
    ),
    "imported cases beside transmission": (
        {"beta": 0.3, "gamma": 0.1, "imports": 1e-5},
        "compartments S, E, I\nS -> E @ beta * I / 1000 + imports\nE -> I @ 1\nI -> @ gamma\ninit S = 1000",
        "beta / gamma",
        ["E", "I"],
    ),
    "guards against dividing by 0": (
        {"beta": 0.5, "gamma": 0.2, "tau": 0.3},
        """compartments S, I, A
        S -> I @ beta * (I + (if A > 0 then A else 0)) / 1000
        I -> A @ gamma + tau * (if I > 0 then min(1, 50 / I) else 0)
        A -> @ gamma
        init S = 1000""",
        "beta/(gamma + tau) + beta/gamma",
        ["I", "A"],
    ),
    "a closed population": (
        {"beta": 0.3, "gamma": 0.1},
        "compartments S, I, R\nS -> I @ beta * I / (S + I + R)\nI -> R @ gamma\ninit S = 990\ninit I = 10",
        "beta / gamma",
        ["I"],
    ),
    "names that sympy also has": (
        {"Lambda": 0.3, "N": 1000, "S": 0.1},
        "compartments E, I, O\nE -> I @ Lambda * I / N\nI -> O @ S\ninit E = N - 1\ninit I = 1",
        "Lambda / S",
        ["I"],
    ),
    "a recovered carrier counts, and the quarantined, the dead and the media do not": (
        {"beta": 0.4, "k": 0.1, "gamma": 0.2, "f": 0.1, "w": 0.02, "q": 0.01, "m": 0.5, "pop": 1e5},
        """compartments S, Sq, I, C, R, D, M
        S -> I @ beta * exp(-M / 100) * (I + k * C) / pop
        S -> Sq @ q * I / pop
        Sq -> S @ w
        I -> C @ gamma * (1 - f)
        I -> D @ gamma * f
        C -> R @ w
        -> M : m * I
        M -> @ m
        init S = pop - 1
        init I = 1""",
        "beta/gamma + beta*k*(1 - f)/w",
        ["I", "C"],
    ),
    "hosts and vectors with latency": (
        {"b": 0.3, "g": 0.1, "s": 0.125, "mu": 0.1, "Nh": 1000, "Nv": 3000},
        """compartments Sh, Ih, Rh, Sv, Ev, Iv
        Sh -> Ih @ b * Iv / Nh
        Ih -> Rh @ g
        -> Sv : mu * Nv
        Sv -> Ev @ b * Ih / Nh
        Ev -> Iv @ s
        Sv, Ev, Iv -> @ mu
        init Sh = Nh - 1
        init Ih = 1
        init Sv = 10""",
        "sqrt(b**2*s*Nv / (Nh*g*mu*(s + mu)))",
        ["Ih", "Ev", "Iv"],
    ),
    "a fixed latent stay with deaths, and an Erlang infectious one": (
        {"beta": 0.5, "mu": 0.01, "latent": 5, "ill": 6},
        """compartments S, E, I, R
        S -> E @ beta * I / 1000
        E -> I after latent
        E -> @ mu
        I -> R after erlang(3, ill)
        init S = 999
        init I = 1""",
        "beta * exp(-mu*latent) * ill",
        ["E", "I"],
    ),
}


@pytest.mark.parametrize("name", LITERATURE)
def test_a_model_from_the_literature_gives_its_formula(name):
    values, flows, formula, infected = LITERATURE[name]
    r0 = epigen.parse(declared(values) + flows).r0()
    assert r0.infected == infected
    check_formula(r0, formula, values)


def test_naming_the_new_infections_gives_the_other_convention():
    values, flows, *_ = LITERATURE["cholera, Codeço 2001"]
    assert "'infections" in str(epigen.parse(declared(values) + flows).r0())
    flows = flows.replace("(K + B)", "(K + B) as drinking").replace("e * I", "e * I as shedding")
    r0 = epigen.parse(declared(values) + flows + "\ninfections drinking, shedding").r0()
    check_formula(r0, "sqrt(a*e*H / (K*r*(mb - nb)))", values)


def test_a_pathogen_that_multiplies_by_itself_has_no_r0_and_the_error_names_the_flow():
    values, flows, *_ = LITERATURE["cholera, Codeço 2001"]
    with pytest.raises(epigen.RunError, match=r"(?s)sustains itself.*nb \* B"):
        epigen.parse(declared(values) + flows).r0({"nb": 0.5})


SEIR = """
compartments S, E, I, R
param beta = 0.5
param gamma = 0.2
param mu = 0.01
S -> E @ beta * I / 1000
E -> I @ 0.25
I -> R @ gamma
I -> @ mu
init S = 999
init I = 1
"""


def test_elasticities_are_those_of_the_formula():
    assert epigen.parse(SEIR).r0().elasticities == approx(
        {"beta": 1, "gamma": -0.2 / 0.21, "mu": -0.01 / 0.21}, abs=1e-6
    )


def test_solving_finds_the_value_of_a_param_or_says_that_none_will_do():
    r0 = epigen.parse(SEIR).r0()
    assert r0.solve("beta", 2.5) == approx(2.5 * 0.21)
    assert r0.solve("gamma", 1) == approx(0.49)
    with pytest.raises(epigen.RunError, match="no value of mu"):
        r0.solve("mu", 3)


def test_an_exit_in_total_takes_from_every_stage_of_an_erlang_stay():
    staged = SEIR.replace("R @ gamma", "R after erlang(3, 1 / gamma)").replace("@ mu", ": mu * I")
    assert epigen.parse(staged).r0().value == approx(0.5 * (1 - (0.6 / 0.61) ** 3) / 0.01)


@pytest.mark.parametrize("power", ["I^0.97", "(if I > 0 then I^0.97 else 0)"])
def test_transmission_with_no_slope_at_0_has_no_r0(power):
    with pytest.raises(epigen.RunError, match="slope"):
        epigen.parse(SEIR.replace("beta * I", f"beta * {power}")).r0()


def test_an_exit_in_proportion_to_another_compartment_warns():
    with pytest.warns(epigen.EpigenWarning, match=r"(?s)no count of cases.*0\.3 \* infection"):
        epigen.parse(SEIR.replace("/ 1000", "/ 1000 as infection") + "E -> : 0.3 * infection").r0()


def test_the_report_says_what_it_leaves_out_of_the_disease_free_state():
    immune = epigen.parse(SEIR + "init S = 299\ninit R = 700").r0()
    assert immune.value == approx(0.5 / 0.21) and "start in R count as susceptible" in str(immune)
    assert "move between them" in str(epigen.parse(AGES + "S[1] -> S[2] @ 0.01").r0())
    assert "go on entering R" in str(epigen.parse(SEIR + "S -> R @ 0.01").r0())


def test_mosquitoes_that_start_far_below_their_capacity_are_counted_at_it():
    r0 = epigen.parse("""
        compartments S, I, A, M, Y
        -> A : 5 * (M + Y) * (1 - A / 1000)
        A -> M @ 0.1
        A, M, Y -> @ 0.1
        M -> Y @ 0.3 * I / 1000
        S -> I @ 0.3 * Y / 1000
        I -> S @ 0.2
        init S = 1000
        init M = 10
    """).r0()
    assert r0.disease_free["M"] == approx(960)
    assert r0.value == approx(math.sqrt(0.3 * 0.96 / 0.2 * 0.3 / 0.1))


@pytest.mark.parametrize("rho", [0.1, 0.3, 0.7])
def test_erlang_shares_from_params_leave_nobody_behind(rho):
    ways = "param rho = 1\nE -> I after erlang(3, 3) with rho\nE -> R after erlang(2, 3) with 1 - rho"
    r0 = epigen.parse(SEIR.replace("E -> I @ 0.25", ways)).r0({"rho": rho})
    assert r0.value == approx(rho * 0.5 / 0.21)
    assert r0.expression.has(sp.Symbol("rho"))


def test_a_declared_disease_free_state_is_used():
    assert epigen.parse(SEIR + "disease_free S = 420").r0().value == approx(1)


def test_vaccination_without_waning_leaves_the_starting_state():
    assert epigen.parse(SEIR + "S -> R @ 0.01").r0().value == approx(0.5 / 0.21)


def test_rt_is_r0_times_the_share_susceptible_and_follows_events():
    run = epigen.parse(SEIR + "at 30: beta = 0.25").simulate(until=60, rt=True)
    assert run["Rt"] == approx(np.where(run.time < 30, 0.5, 0.25) / 0.21 * run["S"] / 1000)


def test_discrete_time_has_the_discrete_next_generation_matrix():
    assert epigen.parse("time 0 to 50 every 0.5 discrete" + SEIR).r0().value == approx(0.5 / 0.21)


AGES = """
dim age = ["young", "old"]
compartments S, I, R over age
param C[age, age] = [[2, 6], [1, 4]]
param people[age] = [1000, 3000]
param gamma[age] = [0.1, 0.2]
let N = S + I + R
let foi[k] = 0.05 * sum(j, C[k, j] * I[j] / N[j])
S -> I @ foi
I -> R @ gamma
init S = people
"""


def test_a_stratified_r0_is_the_radius_of_its_matrix_and_each_first_case_a_column_sum():
    people = np.array([1000, 3000])
    generation = 0.05 * np.array([[2, 6], [1, 4]]) * people[:, None] / people / [0.1, 0.2]
    r0 = epigen.parse(AGES).r0()
    assert r0.value == approx(max(np.linalg.eigvals(generation)))
    assert r0.by_stratum == approx(dict(zip(["young", "old"], generation.sum(axis=0), strict=True)))
    assert r0.expression is not None


def test_an_empty_group_gives_the_r0_of_the_other_alone():
    assert epigen.parse(AGES).r0({"people": [1000, 0]}).value == approx(0.05 * 2 / 0.1)


def test_a_large_model_gives_a_block_formula_and_its_number_without_forming_the_matrix():
    r0 = epigen.parse("""
        dim patch = 600
        compartments S, E, I, R over patch
        param beta = 0.1
        let foi[k in patch] = beta * sum(j, (abs(k - j) == 1) * I[j]) / 100
        S -> E @ foi
        E -> I @ 0.3
        I -> R @ 0.125
        init S = 100
    """).r0()
    assert r0.value == approx(0.8 * 2 * math.cos(math.pi / 601), rel=1e-6)  # the eigenvalue of a path
    assert "radius" in str(r0.expression)


def test_where_there_is_no_closed_form_the_number_comes_with_the_reason():
    lines = ["compartments S, A, B, C", "init S = 1", "A, B, C -> @ 1"]
    matrix = np.array([[1, 2, 3], [4, 1, 2], [5, 3, 1]])
    for target, row in zip("ABC", matrix, strict=True):
        lines.append(f"S -> {target} @ {row[0]} * A + {row[1]} * B + {row[2]} * C")
    r0 = epigen.parse("\n".join(lines)).r0()
    assert r0.value == approx(max(abs(np.linalg.eigvals(matrix))))
    assert r0.expression is None and "polynomial" in r0.reason


def test_a_model_with_no_infection_says_which_line_to_add():
    with pytest.raises(epigen.ModelError, match="infected E, I"):
        epigen.parse("compartments A, B\nA -> B @ 1\ninit A = 1").r0()


def test_many_commuters_settle_where_their_moves_balance():
    text = """
    dim town = 1200
    dim at = ["home", "work"]
    compartments S, I over town, at
    param beta = 1e-3
    param leave = 0.5
    S -> I @ beta * I
    I -> @ 0.25
    S[town, "home"] -> S[town, "work"] @ leave * (1 + (town == 7))
    S[town, "work"] -> S[town, "home"] @ 0.25
    init S[town, "home"] = 1000
    """
    r0 = epigen.parse(text).r0()
    at_work = 1 / (1 + 0.25)
    assert r0.value == pytest.approx(1e-3 * 1000 * at_work / 0.25, rel=1e-8)
    assert r0.elasticities == pytest.approx({"beta": 1, "leave": 1 - at_work}, abs=1e-4)


@pytest.mark.parametrize("order", ["S, V", "V, S"])
def test_a_vaccinated_class_that_empties_does_not_stop_the_others_from_settling(order):
    r0 = epigen.parse(f"""
        compartments {order}, I
        -> S : 100
        S, V, I -> @ 0.1
        V -> S @ 0.2
        S, V -> I @ I / 1000
        I -> S @ 0.4
        init S = 400
        init I = 1
    """).r0()
    assert r0.value == approx(2)
