"""Structural identifiability, against published answers and input-output equations worked by hand."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import epigen


def model_with(unknowns, lines):
    """Return a model in which each of these names is a param with a prior."""
    values = np.linspace(0.9, 0.3, len(unknowns.split())).round(3)
    params = (
        f"param {name} = {value} ~ lognormal(0, 1)"
        for name, value in zip(unknowns.split(), values, strict=True)
    )
    return epigen.parse("\n".join([*params, lines]))


def formulas(text):
    return [
        sp.parse_expr(part, {name: sp.Symbol(name) for name in re.findall(r"\w*[A-Za-z]\w*", part)})
        for part in text.split(";")
        if part
    ]


def assert_same_information(found, expected):
    """Each list must be independent, and a function of the other."""
    symbols = sorted(sp.Tuple(*found, *expected).free_symbols, key=str)
    point = {symbol: sp.Rational(sp.prime(number + 3), 41) for number, symbol in enumerate(symbols)}
    ranks = [
        sp.Matrix(each).jacobian(symbols).subs(point).rank() if each else 0
        for each in (found, found + expected)
    ]
    assert ranks == [len(found), len(expected)] and len(found) == len(expected), found


SIR = "dS/dt = -beta * S * I\ndI/dt = beta * S * I - gamma * I\n"
UNKNOWN_START = "init S = S0\ninit I = I0\n"
KNOWN_START = "init S = 0.99\ninit I = 0.01\n"
# The unknowns, the model, the identifiable params, the number to fix, and the combinations.
EXACT = {
    "an SIR with unknown reporting": (
        "beta gamma rho S0 I0",
        SIR + UNKNOWN_START + "observe y ~ normal(rho * I, 1)",
        "gamma",
        1,
        "beta/rho; rho*S0; rho*I0",
    ),
    "the same from a known start": (
        "beta gamma rho",
        SIR + KNOWN_START + "observe y ~ lognormal(log(rho * I), 1)",
        "beta gamma rho",
        0,
        "",
    ),
    "two compartments that both leak, Meshkat, Eisenberg and DiStefano 2009": (
        "k01 k02 k12 k21",
        "dA/dt = k12 * B - (k01 + k21) * A\ndB/dt = k21 * A - (k02 + k12) * B\ninit A = 1\nobserve y ~ "
        "normal(A, 1)",
        "",
        1,
        "k01 + k21; k02 + k12; k12*k21",
    ),
    "HIV within a host, Miao, Xia, Perelson and Wu 2011": (
        "lam rho beta delta N c T0 U0 V0",
        """dT/dt = lam - rho * T - beta * T * V
        dU/dt = beta * T * V - delta * U
        dV/dt = N * delta * U - c * V
        init T = T0
        init U = U0
        init V = V0
        observe load ~ normal(V, 1)""",
        "rho beta delta c V0",
        1,
        "N*lam; N*T0; N*U0",
    ),
    "an SIR whose size is unknown": (
        "beta gamma S0 I0 R0",
        SIR.replace("beta", "beta / (S + I + R)")
        + UNKNOWN_START
        + "dR/dt = gamma * I\ninit R = R0\nobserve y ~ normal(I, 1)",
        "gamma S0 I0",
        1,
        "beta/(S0 + I0 + R0)",
    ),
    "a share and its complement": (
        "p s rho",
        "compartments A\nA -> @ 1\n-> A : (1 - p) * s * t\ninit A = 1\nobserve y ~ normal(rho * A, 1)",
        "rho",
        1,
        "(1 - p)*s",
    ),
    "a sum with a product": (
        "a b c",
        "dX/dt = -(a * b + c) * X\ninit X = 1\nobserve y ~ normal(X, 1)",
        "",
        2,
        "a*b + c",
    ),
    "incidence, with flows and an Erlang stay": (
        "q contacts ill rho",
        """compartments S, I, R
        S -> I @ q * contacts * I / (S + I + R) as infection
        I -> R after erlang(3, ill)
        init S = 999
        init I = 1
        observe cases ~ poisson(rho * incidence(infection))""",
        "ill rho",
        1,
        "q*contacts",
    ),
    "discrete time": (
        "beta gamma rho S0 I0",
        "time 0 to 50 discrete\n" + SIR + UNKNOWN_START + "observe y ~ normal(rho * I, 1)",
        "gamma",
        1,
        "beta/rho; rho*S0; rho*I0",
    ),
}
NUMERICAL = {
    "a season, and a rate by its logarithm": (
        "a b size gamma",
        "let beta = exp(a) * exp(b) * (1 + size * cos(t))\n" + SIR + KNOWN_START + "observe y ~ normal(I, 1)",
        "size gamma",
        1,
        "a + b",
    ),
    "a measure that begins later": (
        "beta0 cover effect gamma rho S0",
        "time 0 to 40\nlet beta = beta0 * (1 - cover * effect * (t > 8))\n"
        + SIR
        + "init S = 3 * S0\ninit I = S0 / 50\nobserve y ~ normal(rho * I, 1)",
        "gamma",
        2,
        "cover*effect; beta0/rho; rho*S0",
    ),
}


@pytest.mark.parametrize("name", EXACT | NUMERICAL)
def test_a_model_gives_its_known_answer(name):
    unknowns, lines, identifiable, to_fix, combinations = (EXACT | NUMERICAL)[name]
    model = model_with(unknowns, lines)
    result = model.identifiability()
    assert (result.identifiable, result.to_fix) == (identifiable.split(), to_fix)
    assert result.unidentifiable == [name for name in unknowns.split() if name not in result.identifiable]
    assert_same_information(result.combinations, formulas(combinations))
    assert result.exact == (name in EXACT) == ("numerical" not in str(result))
    if name in EXACT:
        assert not model.identifiability(dict.fromkeys(result.suggested, 0.37)).unidentifiable


@pytest.mark.parametrize(
    "name", ["reported_sir", "reported_sir_known_start", "ross_macdonald", "treatment", "water"]
)
def test_a_published_model_gives_the_answer_in_its_header(shared, name):
    path = shared / "cases/identifiability" / f"{name}.epi"
    header = dict(re.findall(r"^# ([a-z ]+): (.*)$", path.read_text(), re.MULTILINE))
    result = epigen.load(path).identifiability()
    assert (result.identifiable, result.to_fix) == (header["identifiable"].split(", "), int(header["to fix"]))
    assert set(result.combinations) == set(formulas(header.get("combinations", "")))


AGES = """
dim age = ["young", "old"]
compartments S, I over age
param risk[age] = [0.5, 0.7] ~ lognormal(0, 1)
param beta = 1 ~ lognormal(0, 1)
param k = 10 ~ lognormal(0, 1)
S -> I @ beta * risk * sum(I) as infection
I -> @ 0.2
init S = 0.5
init I = 0.01
observe cases[age] ~ negbin(incidence(infection), k)
"""


def test_each_stratum_is_an_unknown_and_a_spread_need_not_be_fixed():
    model = epigen.parse(AGES)
    result = pickle.loads(pickle.dumps(model.identifiability()))
    beta, young, old = (sp.Symbol(name) for name in ("beta", "risk[young]", "risk[old]"))
    assert_same_information(result.combinations, [beta * young, beta * old])
    assert "No mean depends on k" in str(result)
    assert model.identifiability({'risk["old"]': 1}).identifiable == ["risk[young]", "beta"]


def test_the_command_prints_text_json_and_latex(command, tmp_path):
    (tmp_path / "m.epi").write_text(AGES)
    assert "local structural" in command("identify", "m.epi").stdout
    assert json.loads(command("identify", "m.epi", "--set", "k=5", "--json").stdout)["to_fix"] == 1
    assert r"\begin{document}" in command("identify", "m.epi", "--latex").stdout


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("init S = 0.5", "dim town = 500\ncompartments X over town", "up to 100 states"),
        ("init S = 0.5", "dim town = 500\nparam x[town] = 1 ~ normal(0, 1)", "up to 50 unknown"),
        ("@ 0.2", "@ exp(walk(7, 0.1))", "random walk"),
        ("observe", "# observe", "no 'observe' line"),
    ],
)
@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_what_cannot_be_tested_is_refused_with_the_reason(old, new, reason):
    with pytest.raises(epigen.EpigenError, match=reason):
        epigen.parse(AGES.replace(old, new)).identifiability()


@pytest.mark.parametrize("method", ["fit", "fit by a loss", "infer"])
def test_the_warning_of_a_ridge_names_the_combination(method):
    model = model_with("a b", "time 0 to 8\ndX/dt = -a * b * X\ninit X = 100\nobserve X ~ normal(X, 0.5)")
    times = np.arange(1, 9)
    data = pd.DataFrame({"time": times, "X": 100 * np.exp(-0.3 * times) + 0.3 * (-1) ** times})
    with pytest.warns(epigen.EpigenWarning, match=r"only a\*b"):
        if method == "infer":
            model.infer(data, seed=1, threads=1)
        else:
            model.fit(data, free=["a", "b"], **({"loss": "squares"} if "loss" in method else {}))
