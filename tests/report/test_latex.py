import re
import shutil
import subprocess

import pytest
import sympy as sp

from epigen.analysis.symbolic.equations import jacobian
from epigen.analysis.symbolic.typed_model import TypedModel
from epigen.dsl.setting import Setting
from epigen.report.latex.documents import equations_latex, r0_latex
from epigen.report.latex.tex_lines import Breaker

a, b, c, d = sp.symbols("a b c d")


@pytest.fixture
def pdflatex(tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("needs pdflatex on the PATH")

    def build(document):
        (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
        options = ["-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape"]
        done = subprocess.run(
            ["pdflatex", *options, "paper.tex"], cwd=tmp_path, capture_output=True, timeout=120
        )
        log = (tmp_path / "paper.log").read_text(errors="replace")
        assert done.returncode == 0 and "Missing character" not in log, log[-2000:]
        return log

    return build


@pytest.mark.parametrize(
    ("name", "latex"),
    [
        ("beta", r"\beta"),
        ("λ", r"\lambda"),
        ("mu_eq", r"\mu_{\mathrm{eq}}"),
        ("R0_end", r"R_{0,\mathrm{end}}"),
        ("Q_A", "Q_{A}"),
        ("new_cases", r"\mathrm{new\_cases}"),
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
