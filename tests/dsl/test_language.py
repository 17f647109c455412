"""Each statement, function and rule of the language, against values worked out by hand."""

import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epigen

pytestmark = pytest.mark.usefixtures("uncompiled")

DECAY = "compartments A\nA -> @ 1\ninit A = 1\n"
STRATA = """
dim place = ["north", "south"]
dim age = ["0-19", "20-59", "60+"]
"""
TABLES = {
    "x": "param x[age] = [2, 3, 5]",
    "n": "param n[place, age] = [[1, 2, 3], [4, 5, 6]]",
    "C": "param C[age, age] = [[1, 2, 0], [0, 3, 4], [5, 0, 6]]",
}
X, N, C = np.array([2, 3, 5]), np.array([[1, 2, 3], [4, 5, 6]]), np.array([[1, 2, 0], [0, 3, 4], [5, 0, 6]])


def run(text, times=None, **options):
    return epigen.parse(text).simulate(times=times, **options)


def test_the_opening_example_is_the_seir_equations():
    found = run("""
        model seir "SEIR with births and deaths"
        time 0 to 365

        compartments S "susceptible", E "exposed", I "infectious", R "recovered"

        param beta  = 0.6 ~ uniform(0.3, 0.9)  "transmission rate, per day"
        param sigma = 1 / 5.2
        param gamma = 1 / 7
        param mu    = 1.6e-5
        param pop   = 12e6

        let N = S + E + I + R

        S -> E        @ beta * I / N  as infection
        E -> I        @ sigma
        I -> R        @ gamma
        -> S          : mu * N
        S, E, I, R -> @ mu

        init S = pop - 10
        init I = 10

        output new_cases = incidence(infection)
    """)

    def rates(_, y):
        S, E, I = y[:3]
        new = 0.6 * S * I / 12e6
        return np.array([192 - new, new - E / 5.2, E / 5.2 - I / 7, new]) - 1.6e-5 * y * [1, 1, 1, 0]

    y = solve_ivp(rates, (0, 365), [12e6 - 10, 0, 10, 0], "DOP853", range(366), rtol=1e-11, atol=1e-9).y
    assert_allclose([found[name] for name in "SEI"], y[:3], atol=12)
    assert_allclose(found["new_cases"], np.diff(y[3], prepend=0), atol=12)


ARITHMETIC = {
    "1/2": 0.5,
    "4^(1/2)": 2,
    "2**3": 8,
    "-2^2": -4,
    "2^-1": 0.5,
    "2^3^2": 512,
    "(-2)^3": -8,
    "8/4/2": 1,
    "8/4*2": 4,
    "8-4-2": 2,
    "2--3": 5,
    "+2*-3": -6,
    "2+3*4": 14,
    ".5 + 5. + 1e1 + 1E-1 + 1_000": 1015.6,
    "pi": math.pi,
    "exp(2)": math.exp(2),
    "log(2)": math.log(2),
    "log10(1000)": 3,
    "sqrt(9)": 3,
    "abs(-3)": 3,
    "sin(2)": math.sin(2),
    "cos(2)": math.cos(2),
    "tan(2)": math.tan(2),
    "tanh(2)": math.tanh(2),
    "floor(-1.5)": -2,
    "ceil(1.5)": 2,
    "mod(7, 3)": 1,
    "mod(-7, 3)": 2,
    "min(3, 1, 2)": 1,
    "max(1, 3, 2)": 3,
    "(1 < 2) + (2 < 2) + 10 * (2 <= 2) + 100 * (3 > 2) + 1000 * (2 >= 3)": 111,
    "(2 == 2) + 10 * (2 != 2)": 1,
    "1 + 1 < 3": 1,
    "3 > 2 > 1": 1,
    "1 < 3 < 2": 0,
    "1 or 0 and 0": 1,
    "5 and 7": 1,
    "0 or -3": 1,
    "not 2 < 1": 1,
    "not 0 and 0": 0,
    "if 0 then 1 else if 2 then 3 else 4 + 5": 3,
    "if 1 then 2 else log(-1)": 2,
    "0 / 0": 0,
    "2 * (0 / 0) + 1": 1,
    "0 * 0^-1": 0,
    "1 / (1 + exp(1000))": 0,
}


@pytest.mark.parametrize("number", [r"\g<0>", r"(\g<0> * one)", r"(\g<0> * A)"])
def test_arithmetic_is_the_same_for_numbers_params_and_state(number):
    written = [re.sub(r"(?<!\w)[\d.][\d._]*([eE]-?\d)?", number, text) for text in ARITHMETIC]
    outputs = "".join(f"output y{at} = {text}\n" for at, text in enumerate(written))
    found = run(f"param one = 1\noutput used = one\n{DECAY}{outputs}", [0])
    assert {text: found[f"y{at}"][0] for at, text in enumerate(ARITHMETIC)} == pytest.approx(ARITHMETIC)


def test_statements_come_in_any_order():
    lines = ["output y = 2 * z", "let z = A", "A -> @ r", "param r = q / 2", "param q = 1", "init A = q"]
    lines += ["compartments A over age", "dim age = 2", "time 0 to 2"]
    for seed in range(5):
        found = run("\n".join(np.random.default_rng(seed).permutation(lines)))
        assert_allclose(found["y"][-1], [2 / math.e] * 2, rtol=1e-6)


def test_a_statement_goes_on_in_brackets_and_after_an_operator_or_comma():
    found = run(
        """compartments A,  # a comment
            B "holds # and \\"quotes\\""
        A ->
            B @ 1 +
            # a line of its own

            (2
             * 3) as f
        init A =
            max(1,
                2)
        B -> A
            @ 0
            as g
        output y = f + g""",
        [0],
    )
    assert found["y"] == [14]


NAMES = """β μ_eq suscetíveis 感染 I E S N gamma lambda int y exp incidence sum time model infected output
init param let at when dim include compartments scenario infections disease_free to every
discrete extends _"""


@pytest.mark.parametrize("name", NAMES.split())
def test_a_name_clashes_with_nothing(name):
    texts = [
        "compartments {0}, B\n{0} -> B @ exp(0)\n{0}, B -> @ 0\ninit {0} = 1\noutput z = {0}",
        "compartments B\nparam {0} = 3\nB -> @ {0}\ninit B = 1\nscenario s {{\n{0} = 1\n}}\noutput z = B",
        "compartments B\nB -> @ 1 as {0}\ninit B = 1\noutput z = 1 - cumulative(\n{0}\n)",
        "dim {0} = 1\ncompartments B over {0}\nB[{0}] -> @ {0}\ninit B = 1\noutput z = sum({0}, B)",
    ]
    for text in texts:
        found = run(text.format(name), [1], scenario="s" if "scenario s" in text else None)
        assert found["z"] == pytest.approx([1 / math.e], rel=1e-6)


@pytest.mark.parametrize("name", ["x", "constant", "data", "list", "n", "fires", "size", "cumulative"])
def test_a_name_clashes_with_no_hidden_name(name):
    text = """time 0 to 1 every 0.25 discrete
        dim age = 2
        compartments {A}, B, C over age
        param {p}[age] = [1, 2]
        let {f} = delay({A}, 0.5, 0) + steps([0, 1], [{p}[1], 3])
        {A} -> B @ exp(-{p}) * {A}^0.5 * {f} / (1 + {f})
        B -> C after 0.75
        init {A} = 5
        init B = 1
        at 0.25: {A} -> C @ 0.5
        output y = cumulative({A}) + C
        scenario s {{
          {p}[1] = 3
          {p}[2] = 2 * {p}[1]
          {p} = {p} / 4
        }}"""
    plain = {"A": "A", "p": "p", "f": "f"}
    expected = run(text.format(**plain), [1], scenario="s")["y"]
    for role in plain:
        assert_allclose(run(text.format(**plain | {role: name}), [1], scenario="s")["y"], expected)


def test_names_are_case_sensitive_and_normalised():
    found = run(
        DECAY + "param µ = 2\nparam R₀ = 3\nparam r0 = 5\nparam e\u0301 = 7\noutput y = μ * R0 * r0 * é", [0]
    )
    assert found["y"] == [210]


def test_the_name_defaults_to_the_files(tmp_path):
    (tmp_path / "my model.epi").write_text(DECAY)
    assert epigen.load(tmp_path / "my model.epi").name == "my model"
    assert epigen.parse(DECAY + "model other").name == "other"


@pytest.mark.parametrize(
    ("line", "times"),
    [
        ("", range(366)),
        ("time -2 to 1", [-2, -1, 0, 1]),
        ("time 0 to 1 every 0.5", [0, 0.5, 1]),
        ("time 2020-02-27 to 2020-03-01", [0, 1, 2, 3]),
    ],
)
def test_time_sets_the_output_times(line, times):
    found = run(DECAY + line)
    assert_allclose(found.time, times)
    assert_allclose(found["A"], np.exp(times[0] - found.time), atol=1e-6)


def test_a_date_in_an_expression_is_its_t():
    found = run(DECAY + "time 2020-03-27 to 2020-04-02\noutput y = 2020-04-01 - t * (t >= 2020-03-30)")
    assert found["y"].tolist() == [5, 5, 5, 2, 1, 0, -1]


@pytest.mark.parametrize("span", ["0 to 1 every 0.5 discrete", "0 to 1 discrete every 0.5"])
def test_a_discrete_step_adds_each_rate_times_the_spacing_from_the_old_state(span):
    found = run(f"time {span}\ncompartments A, B, C\nA -> B @ 1\nB -> C @ 1\ninit A = 8")
    assert [found[name].tolist() for name in "ABC"] == [[8, 4, 2], [0, 4, 4], [0, 0, 2]]


def test_flows_are_per_person_or_in_total():
    found = run("compartments A, B, C\nA -> B @ 2\nC -> B : 3\n-> C : 5\nC -> : 1\ninit A = 1", [1])
    assert_allclose([found[name][0] for name in "ABC"], [math.exp(-2), 4 - math.exp(-2), 1], rtol=1e-6)


@pytest.mark.parametrize("line", ["A, B -> @ 2 as gone", "for X in A, B: X -> @ 2 as gone"])
def test_the_name_of_a_line_of_flows_is_their_total_rate(line):
    assert run(f"compartments A, B\n{line}\ninit A = 1\ninit B = 10\noutput y = gone", [0])["y"] == [22]


def test_for_repeats_any_statement_and_nests():
    text = """compartments A, B, C, D
        for X in A, B: init X = 1
        for X in A, B: for Y in C, D: X -> Y : 0.25
        for X in A, B: at 1: X -> C @ 1"""
    assert_allclose([run(text, [1])[name][0] for name in "ABCD"], [0, 0, 1.5, 0.5], atol=1e-9)


def test_a_param_follows_others_unless_it_is_set():
    model = epigen.parse(DECAY + "param a = 1\nparam b = 2 * a\noutput y = b")
    settings = [{}, {"a": 3}, {"a": 3, "b": 5}]
    assert [model.simulate([0], params)["y"][0] for params in settings] == [2, 6, 5]


def test_each_distribution_has_its_stated_arguments():
    means = {
        "uniform(1, 3)": 2,
        "loguniform(1, 10)": 9 / math.log(10),
        "normal(2, 0.5)": 2,
        "lognormal(1, 0.5)": math.exp(1.125),
        "gamma(4, 0.5)": 2,
        "beta(2, 6)": 0.25,
    }
    lines = [
        f"param p{at} = {mean} ~ {prior}\noutput y{at} = p{at}"
        for at, (prior, mean) in enumerate(means.items())
    ]
    runs = epigen.parse(DECAY + "time 0 to 1 discrete\n" + "\n".join(lines)).ensemble(
        n=400, seed=1, times=[0]
    )
    assert_allclose([runs[f"y{at}"].mean() for at in range(6)], list(means.values()), rtol=0.1)


def test_a_later_init_wins_where_they_overlap():
    text = """compartments A, B over place, age
        A -> B @ 1
        init A["north", 1] = 9
        init A = [[1, 2, 3], [4, 5, 6]]
        init A[2, k] = 10 * k where k >= "20-59"
        init A[place, "60+"] = 7"""
    found = run(STRATA + text, [0])
    assert found["A"][0].tolist() == [[1, 2, 7], [4, 20, 7]]
    assert not found["B"].any()


@pytest.mark.parametrize(
    ("definition", "expected"),
    [
        ("y = n * x", N * X),
        ("y = x * place", np.outer([1, 2], X)),
        ("y[age, place] = n", N.T),
        ("y[k, i] = n[i, k]", N.T),
        ("y[k in age] = 7", [7, 7, 7]),
        ('y = n["south", age]', N[1]),
        ("y = n[place, 3]", N[:, 2]),
        ("y = age", [1, 2, 3]),
        ('y = age >= "20-59"', [0, 1, 1]),
        ('y = "0-19" < age < "60+"', [0, 1, 0]),
        ('y[k in age] = if k == "0-19" then 0.4 else 0.8', [0.4, 0.8, 0.8]),
        ("y[k] = if k < 3 then x[k + 1] else x[k - 2]", [3, 5, 2]),
        ("y[k] = if k < 3 then linear([0, 1], [x[k + 1], 0]) else 0", [3, 5, 0]),
        ("y = sum(n)", 21),
        ("y = sum(age, n)", [6, 15]),
        ("y = sum(i, j, n[i, j] * x[j])", (N * X).sum()),
        ("y = sum(k in age, k^2)", 14),
        ("y[k] = sum(C[k, age] * x)", C @ X),
        ("y = sum(j, C[age, j] * x[j])", C @ X),
        ("y = sum(j, C[j, age] * x[j])", X @ C),
        ("y = sum(j, C[j, j])", 10),
        ("y[k in age, j in age] = C[j, k]", C.T),
        ("y = x / sum(x)", X / 10),
        ("y = prod(j, x[j])", 30),
        ("y = prod(age, n)", [6, 120]),
        ("y = radius(C)", max(abs(np.linalg.eigvals(C)))),
        ("y = radius(k, j, n[place, k] * C[k, j])", [max(abs(np.linalg.eigvals(n[:, None] * C))) for n in N]),
        ("y[age] = [sum(x), 2, 3 * pi]", [10, 2, 3 * math.pi]),
        ("y[place, age] = [[1, 2, 3], [x[1], x[2], 0]]", [[1, 2, 3], [2, 3, 0]]),
    ],
)
def test_indexing_follows_one_rule(definition, expected):
    tables = [line for name, line in TABLES.items() if re.search(rf"\b{name}\b", definition)]
    found = run("\n".join([STRATA, DECAY, *tables, f"output {definition}"]), [0])["y"][0]
    assert found.shape == np.shape(expected)
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("flow", "change"),
    [
        ("A[k] -> A[k + 1] @ 1", [[-1, 0, 0], [1, -1, 0], [0, 1, 0]]),
        ("A[k] -> A[k - 1] @ k", [[0, 2, 0], [0, -2, 3], [0, 0, -3]]),
        ("A[i] -> A[j] @ i where j > i", [[-2, 0, 0], [1, -2, 0], [1, 2, 0]]),
        ("A -> A[1] @ 1", [[0, 1, 1], [0, -1, 0], [0, 0, -1]]),
        ('A -> @ 1 where age >= "20-59"', [[0, 0, 0], [0, -1, 0], [0, 0, -1]]),
        ("A[k] -> : A[k + 1] / 9", [[0, -1 / 9, 0], [0, 0, -1 / 9], [0, 0, 0]]),
        ("-> A[1] : sum(A)", [[1, 1, 1], [0, 0, 0], [0, 0, 0]]),
    ],
)
def test_a_flow_exists_for_each_combination_of_its_indices(flow, change):
    found = run(f"{STRATA}compartments A over age\ninit A = [2, 3, 5]\n{flow}", [1])
    assert_allclose(found["A"][0], expm(change) @ X, rtol=1e-6)


def test_flows_join_compartments_of_different_dimensions():
    text = """compartments A over place, age
        compartments D over age
        compartments P
        A -> D : place as f
        P -> D : 1
        init A = 9
        init P = 9
        output y = sum(age, f)"""
    found = run(STRATA + text, [1])
    assert_allclose([*found["D"][0], *found["P"], *found["y"][0]], [4, 4, 4, 6, 3, 6])


def test_a_contact_matrix_is_rows_first():
    text = """dim age = 2
        compartments I over age
        I -> @ 1
        param C[age, age] = [[2, 6], [2, 4]]
        param N[age] = [1000, 3000]
        init I = [10, 0]
        output foi[k] = 0.05 * sum(j, C[k, j] * I[j] / N[j])"""
    assert_allclose(run(text, [0])["foi"][0], [0.001, 0.001])


@pytest.mark.parametrize("times", ["[1, 3, 4]", "days", "shifted"])
@pytest.mark.parametrize("values", ["[2, 3, 5]", "[x[1], 3, 5 + 0 * A]", "x", "same"])
def test_steps_and_linear_take_lists_params_and_lets(times, values):
    text = f"""dim knot = 3
        param days[knot] = [1, 3, 4]
        let shifted = days + 0
        let same[knot] = [2, 3, sum(x) / 2]
        output stepped = steps({times}, {values})
        output sloped = linear({times}, {values})"""
    found = run("\n".join([STRATA, DECAY, TABLES["x"], text]), [0, 1, 2, 3, 3.5, 4, 9])
    assert found["stepped"].tolist() == [2, 2, 2, 3, 3, 5, 5]
    assert found["sloped"].tolist() == [2, 2, 2.5, 3, 4, 5, 5]


def test_steps_keeps_the_other_dimensions_of_its_values():
    text = "\n".join(
        [STRATA, DECAY, TABLES["n"], "output y = steps([0, 1, 2], n)\noutput z = steps([0, 1], n)"]
    )
    found = run(text, [0, 1, 2])
    assert_allclose(found["y"], N.T)
    assert_allclose(found["z"], N[[0, 1, 1]])


def test_incidence_counts_since_the_last_output_time():
    text = """compartments S, I
        S -> I @ 0.68 * I / (S + I) as infection
        init S = 28650
        init I = 100
        output new = incidence(infection)
        output all = cumulative(infection)"""
    times = np.array([0, 1, 5])
    total = 28750 / (1 + 286.5 * np.exp(-0.68 * times)) - 100
    assert_allclose(run(text, times)["all"], total, atol=0.02)
    assert_allclose(run(text, times)["new"], [0, 96.72, total[2] - total[1]], atol=0.02)
    assert run(text, [1, 5])["new"][0] == 0


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("x[i in a] = incidence(I[i])", [2, 4]),
        ("x = sum(j, incidence(I[j]))", 6),
        ("x[i in a] = sum(j, incidence(M[i, j] * I[j]))", [10, 22]),
        ("x[j in a] = sum(i, incidence(M[j, i] * I[i]))", [10, 22]),
        ("x = linear([0, 4], incidence(I))", 3),
    ],
)
def test_incidence_takes_an_index_of_any_name(output, expected):
    text = f"""dim a = ["x", "y"]
        compartments I over a
        let M[a, a] = [[1, 2], [3, 4]]
        I -> @ 0 * M[1, 1]
        init I = [1, 2]
        output {output}"""
    assert_allclose(run(text, [0, 2])["x"][-1], expected)


@pytest.mark.parametrize(("before", "expected"), [(1, 17), (0.5, 11)])
def test_delay_has_the_history_that_it_is_given(before, expected):
    found = run(f"compartments y\n-> y : 0.1 * delay(y, 40, {before})\ninit y = 1", [80])
    assert found["y"] == pytest.approx([expected], rel=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        "2 * (200 <= t < 200.5)",
        "steps([0, 200, 200.5], [0, 2, 0])",
        "linear([200, 200.25, 200.5], [0, 4, 0])",
    ],
)
def test_a_short_intervention_is_never_stepped_over(rate):
    assert run(f"compartments S\nS -> @ {rate}\ninit S = 1000", [0, 365])["S"][1] == pytest.approx(
        367.879, abs=1e-3
    )


@pytest.mark.parametrize("rate", ["S * I / N", "S / N * I", "I * (1 / N) * S", "S * I * N^-1", "S * share"])
def test_an_empty_stratum_does_no_harm(rate):
    text = f"""dim age = 2
        compartments S, I over age
        let N = S + I
        let share = I / N
        S -> I : {rate}
        init S[1] = 1
        init I[1] = 1"""
    assert_allclose(run(text, [1])["I"][0], [2 / (1 + math.exp(-1)), 0], rtol=1e-6)


def test_another_nan_stops_the_run_and_names_the_line_and_the_time():
    with pytest.raises(epigen.RunError, match=r"(?s)t = (2|1\.99).*<model>:4:"):
        run(DECAY + "A -> @ sqrt(2 - t)")


def test_a_negative_compartment_gives_one_warning():
    with pytest.warns(epigen.EpigenWarning, match=r"(?s)negative.*<model>:") as caught:
        run(DECAY + "A -> : 1")
    assert len(caught) == 1


@pytest.mark.parametrize(("span", "test"), [("discrete", "t == 2"), ("", "floor(t) == 2")])
def test_equality_with_time_is_fine_where_it_lasts(span, test):
    found = run(f"time 0 to 4 {span}\ncompartments A, B\n-> A : {test}\nwhen {test}: B = 5")
    assert_allclose([found["A"][-1], found["B"][-1]], [1, 5])


NEW_WORDS = """observe walk every until warmup equilibrium hour hours day days week weeks month months year
years period weekday population contacts column low high regroup weights reciprocal exponential student cauchy
poisson negbin binomial dt dS""".split()  # noqa: SIM905


@pytest.mark.usefixtures("uncompiled")
def test_the_words_of_the_language_are_free_as_names():
    params = [f"param {word} = {at}" for at, word in enumerate(NEW_WORDS, 1)]
    lines = ["time 0 to 10", "compartments X", *params, f"-> X : {' + '.join(NEW_WORDS)}"]
    lines += ["init X = dS / dt * equilibrium", "at every: until = until + warmup", "at until: days = 0"]
    lines += ["scenario year {", "observe = 0", "equilibrium = 0", "}"]
    model = epigen.parse("\n".join(lines))
    count = len(NEW_WORDS)
    # From time 3 `until` is 9, at which `days`, the tenth, becomes 0.
    growth = 10 * count * (count + 1) / 2 + 7 * 5 - 10
    assert model.simulate()["X"][-1] == pytest.approx(count / (count - 1) * 6 + growth)
    assert model.simulate(scenario="year")["X"][0] == 0


@pytest.mark.usefixtures("uncompiled")
def test_the_words_of_the_language_are_free_as_compartments():
    lines = ["time 0 to 1", f"compartments {', '.join(NEW_WORDS)}"]
    lines += [f"init {word} = 1\n{word} -> @ 1" for word in NEW_WORDS]
    run = epigen.parse("\n".join(lines)).simulate()
    assert [run[word][-1] for word in NEW_WORDS] == pytest.approx([np.exp(-1)] * len(NEW_WORDS))
