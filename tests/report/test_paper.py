"""A paper's methods, set by pdflatex. EPIGEN_TEST_LARGE=1 sets them for every bundled model."""

import os
import re

import pytest

import epigen
from epigen import specs
from epigen.report.text.formulas import plain

pytestmark = pytest.mark.usefixtures("uncompiled")

NAMES = specs.names() if os.environ.get("EPIGEN_TEST_LARGE") else ["seahir_q", "sir_discrete"]
TWO_INFECTIONS = """time 0 to 50 years
compartments S "susceptible", L, T {symbol = "I_T"}, H
param mu = 1 / 70
param b1 = 6 "transmission" {symbol = "β₁′", unit = "per year", source = "Silva & Torres, 2015"}
param b2 = 0.1
param k = 1
control effort = 0 in [0, 1] every 5
let hill(x, half) = x / (x + half)
let N = S + L + T + H
dS/dt = 700 - (b1 * T + b2 * H) * S / N - mu * S
dL/dt = b1 * T * S / N - (k + 1 + mu) * L
dT/dt = k * L - (2 + mu + hill(effort, 3)) * T
dH/dt = b2 * H * S / N - (0.04 + mu) * H
init S = 40000
init T = 10
init H = 10
at 10: S -> H : 5
minimize final(T)
require peak(H) <= 5000
"""


@pytest.mark.parametrize("name", NAMES)
def test_a_bundled_models_paper_is_set_and_fits_the_page(name, tmp_path, pdflatex):
    document = epigen.load(name).report(tmp_path / "paper.tex")
    assert (tmp_path / "paper-flows.pdf").read_bytes().startswith(b"%PDF")
    assert "Overfull" not in pdflatex(document)


def test_a_paper_has_the_notes_the_typed_equations_and_each_infections_own_r0(tmp_path, pdflatex):
    document = epigen.parse(TWO_INFECTIONS).report(tmp_path / "paper.tex")
    assert "Overfull" not in pdflatex(document)
    assert r"$\beta'_{1}$ & Transmission & $6$ & per year & Silva \& Torres, 2015" in document
    assert r"\frac{dL}{dt} &= \frac{\beta'_{1} \, I_{T} \, S}{N} - (k + 1 + \mu) \, L" in document
    assert r"\mathrm{hill}(x, \mathrm{half}) &= \frac{x}{x + \mathrm{half}}" in document
    assert "$1/70$" in document
    assert "The aim is to minimise" in document and r"\mathrm{peak}(H) \leq 5000" in document
    assert re.search(r"At \$10\$ & \$5\$ move from \$S\$ to \$H\$", document)
    mu = 1 / 70
    for symbol, value in (("I_{T}", 6 / ((2 + mu) * (2 + mu))), ("H", 0.1 / (0.04 + mu))):
        assert re.search(re.escape(rf"\mathcal{{R}}_0^{{{symbol}}} &= \frac") + f".* = {value:.6g}", document)


def test_a_users_text_stays_text_in_a_paper(odd, tmp_path, pdflatex):
    document = odd.report(tmp_path / "my paper #1.tex")
    assert r"\input{x}" not in document
    pdflatex(document)


def test_a_model_without_infection_has_a_paper_without_r0(tmp_path, pdflatex):
    with pytest.warns(epigen.EpigenWarning, match="leaves out the basic reproduction number"):
        document = epigen.parse("compartments A, B\nA -> B @ 0.1\ninit A = 1").report(tmp_path / "paper.tex")
    assert r"\section{The basic" not in document
    pdflatex(document)


def test_a_fits_estimates_are_the_papers_values(decay_fit, tmp_path, pdflatex):
    model, fit, _ = decay_fit
    with pytest.warns(epigen.EpigenWarning, match="leaves out"):
        document = model.report(tmp_path / "paper.tex", fit=fit)
    assert float(re.search(r"\$k\$ & \$([\d.]+)\$", document)[1]) == pytest.approx(0.1, rel=0.01)
    assert r"\section{Estimates}" in document
    pdflatex(document)


def test_the_command_writes_a_paper_and_refuses_options_of_the_page(command, tmp_path):
    assert "takes no keep" in command("report", "sir", "-o", "paper.tex", "-n", "5").stderr
    assert not list(tmp_path.iterdir())
    assert command("report", "sir", "-o", "paper.tex").returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["paper-flows.pdf", "paper.tex"]


def test_each_strain_of_a_stratified_model_has_a_formula_with_its_own_label():
    r0 = epigen.parse("""
    dim age = 30
    dim strain = ["old", "new"]
    compartments S over age
    compartments I over age, strain
    param beta[strain] = [0.3, 0.5]
    param C[i in age, j in age] = 1 / (1 + abs(i - j)) / 3000
    S -> I @ beta * sum(j, C[age, j] * I[j, strain])
    I -> @ 0.1
    init S = 1000
    """).r0()
    assert plain(r0.expression).startswith("largest(strain, radius(age, age', ")
    for label, each in r0.by_infection.items():
        assert plain(each.expression) == f"""radius(age, age', 10*C[age, age']*S[age]*beta["{label}"])"""


@pytest.mark.filterwarnings("ignore:the paper leaves out")
def test_a_paper_says_what_is_observed_and_what_that_identifies(tmp_path, pdflatex):
    document = epigen.parse("""
    dim kind = ["x", "y"]
    compartments X over kind
    param a = 1 ~ exponential(1)
    param b = 2 ~ exponential(1)
    X -> @ a * b * kind
    init X = 100
    observe typed[kind] ~ multinomial(X)
    """).report(tmp_path / "paper.tex")
    assert r"\mathrm{typed}_{k} &\sim \mathrm{multinomial}(X_{k})" in document
    assert "do not determine $a$ and $b$" in document
    assert r"combinations such as $a \, b$" in document
    pdflatex(document)
