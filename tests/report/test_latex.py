import re

import pytest
import sympy as sp

import epigen
from epigen.analysis.symbolic.equations import jacobian
from epigen.analysis.symbolic.typed_model import TypedModel
from epigen.dsl.setting import Setting
from epigen.report.latex.documents import equations_latex, r0_latex
from epigen.report.latex.tex_lines import Breaker

a, b, c, d = sp.symbols("a b c d")


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta", r"\beta"),
        ("λ", r"\lambda"),
        ("mu_eq", r"\mu_{\mathrm{eq}}"),
        ("R0_end", r"R_{0,\mathrm{end}}"),
        ("Q_A", "Q_{A}"),
        ("new_cases", r"\mathrm{new\_cases}"),
        ("beta1p", r"\beta_{\mathrm{1p}}"),
        ("Ih", "I_{h}"),
        ("x__", r"\mathrm{x\_\_}"),
        ("I[5%]", r"I_{\text{5\%}}"),
    ],
)
def test_names_become_letters_and_subscripts(name, latex):
    assert Breaker()(sp.Symbol(name)) == latex


def test_factors_are_in_a_papers_order_and_numbers_stay_apart():
    beta, S, I, N = sp.symbols("beta S I N")
    assert Breaker()(I * S * beta / N - a * I) == r"\frac{\beta \, S \, I}{N} - a \, I"
    assert Breaker()(sp.Rational(37, 1000) * 2**a) == r"0.037 \cdot {2}^{a}"


def read_back(latex):
    """An independent reading of the few commands that arithmetic needs."""
    text = re.sub(r"\\(left|right|[bB]ig[lr]?)", "", latex).replace(r"\,", "*").replace(r"\cdot", "*")
    text = text.translate(str.maketrans("[]", "()")).replace("^", "**")
    while "{" in text:
        text = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", text)
        text = re.sub(r"(?<!frac)(?<!\})\{([^{}]*)\}", r"(\1)", text.replace(r"\sqrt", "sqrt"))
    return sp.parse_expr(text)


@pytest.mark.parametrize("room", [3, 8, 20, 200])
@pytest.mark.parametrize(
    "expr",
    [
        a * (b - c) / (c + d) ** 2 - (a + b) * (c - d) / (3 * d),
        sp.Mul(-1, a + b, evaluate=False) + c,
        -a / (b * (c + d)) + 1 / (a + b + c + d) - sp.Rational(3, 8) * a / b,
        (a - b * (c + d)) ** c / sp.sqrt(a + d) - (a * b) ** d + (1 / (a + b)) ** c,
    ],
)
def test_a_formula_means_the_same_however_it_is_broken(expr, room):
    shown = read_back(" ".join(piece for piece, _ in Breaker().pieces(expr, room)))
    values = {a: 7.3, b: 0.7, c: 1.9, d: 2.3}
    assert float(shown.subs(values)) == pytest.approx(float(expr.subs(values)))


@pytest.mark.parametrize(
    "arguments",
    [
        ["equations", "seahir_q", "--jacobian"],
        ["equations", "seahir_q_national"],
        ["equations", "seair_delayed"],
        ["equations", "sir_discrete"],
        ["r0", "seahir_q", "--solve", "beta=2"],
        ["r0", "regional_centre"],
    ],
    ids=" ".join,
)
def test_the_output_compiles_as_it_stands_and_fits_the_page(arguments, command, pdflatex):
    assert "Overfull" not in pdflatex(command(*arguments, "--latex").stdout)


def test_a_users_text_stays_text(odd, pdflatex):
    setting = Setting.of(odd._model)
    document = equations_latex(TypedModel(setting.model), jacobian=jacobian(setting))
    assert r"100\% a\_b \textbackslash{}input\{x\} \#1" in document
    pdflatex(document)
    pdflatex(r0_latex(odd.r0(), {}))


def test_latex_and_json_exclude_each_other(command):
    assert command("r0", "sir", "--latex", "--json").returncode == 2


@pytest.mark.parametrize(
    ("symbol", "latex"),
    [
        ("β₁′", r"\beta'_{1}"),
        (r"\\beta_{TB}", r"\beta_{\mathrm{TB}}"),
        ("R₀*", "R^{*}_{0}"),
        ("γ⁻¹", r"\gamma^{- 1}"),
        ("p̂", r"\hat{p}"),
        (r"\\input{x}", r"\text{\textbackslash{}input\{x\}}"),
        ("a}%", r"\text{a\}\%}"),
    ],
)
def test_a_symbol_is_set_as_mathematics_and_anything_else_as_text(symbol, latex):
    model = epigen.parse(f'compartments I\nparam g = 1 {{symbol = "{symbol}"}}\nI -> @ g')._model
    assert Breaker(model)(sp.Symbol("g")) == latex


def test_names_that_would_look_alike_are_told_apart():
    tex = Breaker(epigen.parse("compartments I0, I_0, I1\nI0 -> I_0 @ 1\nI1 -> @ 1")._model)
    assert [tex.name(name) for name in ("I0", "I_0", "I1")] == [r"\mathrm{I0}", r"\mathrm{I\_0}", "I_{1}"]


SIR = """time 0 to 20
compartments S, I {symbol = "Y₁"}, R
param beta = 0.6 ~ uniform(0.4, 0.8) {symbol = "β′"}
S -> I @ beta * I / 1000
I -> R @ 0.2
init S = 999
init I = 1
scenario half "50% fewer & more" { beta = beta / 2 }
"""


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["run", "m.epi"], "$Y_{1}$ &"),
        (["compare", "m.epi", "-n", "4", "--seed", "1"], "half"),
        (["ensemble", "m.epi", "-n", "4", "--seed", "1"], "97.5\\%"),
        (["data", "d.csv"], "ill"),
        (["fit", "m.epi", "d.csv", "--match", "I=ill", "--starts", "1"], r"$\beta'$ &"),
        (["equilibria", "m.epi"], "Disease-free state"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_command_with_a_table_prints_it_in_latex(arguments, expected, command, tmp_path, pdflatex):
    (tmp_path / "m.epi").write_text(SIR, encoding="utf-8")
    (tmp_path / "d.csv").write_text("time,ill\n2,2\n4,5\n6,11\n8,23\n10,48\n")
    document = command(*arguments, "--latex").stdout
    assert expected in document
    assert "Overfull" not in pdflatex(document)
