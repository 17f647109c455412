"""Printed equations, read back as `dS/dt` lines, are the same model."""

import random
import re
from importlib import resources

import numpy as np
import pytest

import epigen
from epigen.analysis.symbolic.typed_model import TypedModel
from epigen.dsl.evaluation.constants import Constants
from epigen.dsl.evaluation.linear import Linearisation
from epigen.dsl.setting import Setting
from epigen.report.latex.documents import equations_latex
from epigen.report.text.formulas import equations_text, flows_text

from ..codegen.random_models import random_model

pytestmark = pytest.mark.usefixtures("uncompiled")


def is_plain(name):
    model = epigen.load(name)._model
    return not (
        model.clock.discrete or any(q.indices for q in model.states) or any(f.stay for f in model.flows)
    )


FILES = {
    path.name[:-4]: path for path in resources.files("epigen.specs").iterdir() if path.name.endswith(".epi")
}


@pytest.mark.filterwarnings("ignore:param .* is never used")  # those that only outputs use
@pytest.mark.parametrize("name", sorted(FILES))
def test_a_bundled_model_reads_back_with_the_same_run_and_r0(command, name):
    if not is_plain(name):
        pytest.skip("it has strata, stays or discrete time")
    model = epigen.load(name)
    equations, *lets = command("equations", name).stdout.split("\n\n")
    lets = re.sub(r"^  (?=\S)", "let ", "".join(lets[:1]).removeprefix("where"), flags=re.MULTILINE)
    checked = model._model
    replaced = {item.span.line for item in (*checked.flows, *checked.of_kind("let", "output"))}
    statements = re.findall(r"^\S.*\n(?:[ \]}].*\n)*|^\s*\n", FILES[name].read_text(), re.MULTILINE)
    lines = np.cumsum([1, *(statement.count("\n") for statement in statements)])
    printed = set(re.findall(r"^let (\w+)", lets, re.MULTILINE))
    kept = [
        statement
        for statement, line in zip(statements, lines, strict=False)
        if not statement.startswith(("scenario", "}", "observe", "infections"))
        and (
            line not in replaced
            or (
                statement.startswith("let")
                and statement.split()[1] not in printed
                and is_constant(checked, statement.split()[1])
            )
        )
    ]
    again = epigen.parse("\n".join([*kept, lets, equations]))
    assert again.r0().value == pytest.approx(model.r0().value, rel=1e-9)
    times = checked.clock.start + np.array([20, 60])
    first, second = model.simulate(times), again.simulate(times)
    for state in checked.states:
        np.testing.assert_allclose(second[state.name], first[state.name], rtol=1e-5, atol=1e-6)


def is_constant(model, name):
    names = model.quantities[name].expr.names
    return all(model.quantities[used].kind == "param" for used in names if used in model.quantities)


def test_the_flows_of_a_papers_equations_are_printed(command, tmp_path):
    text = "dS/dt = 2 - b * S * I\ndI/dt = b * S * I - 0.035 / 365 * I\nparam b = 1\ninit S = 1"
    (tmp_path / "m.epi").write_text(text)
    lines = [" ".join(line.split()) for line in command("equations", "m.epi", "--flows").stdout.splitlines()]
    assert sorted(lines) == ["-> S : 2", "I -> @ 0.035/365", "S -> I @ b*I"]


NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*(?:e-?\d+)?")
COMPARTMENTS = ["S", "E", "I", "J"]
HEAD = """time 0 to 100 days
compartments S, E, I, J
param a = 0.83
param b = 1.91
init S = 100
"""


def numbers_in(text):
    return {float(number) for number in NUMBER.findall(text)}


def statements_in(text):
    """Each left side, with its right side on one line."""
    joined = re.sub(r"\n {4,}", " ", text)
    return dict(re.findall(r"^ *(?:let )?(\S[^=\n]*?) *= (.*)$", joined, re.MULTILINE))


def as_model_text(printed):
    equations, *rest = printed.split("\n\n")
    lets = [block.removeprefix("where\n") for block in rest if block.startswith("where")]
    return "\n".join(
        [equations, *(re.sub(r"^  (?=\S)", "let ", block, flags=re.MULTILINE) for block in lets)]
    )


def rates_of(text):
    """The right-hand side at some times and states, which are the same for every model of that size."""
    model = Setting.of(epigen.parse(text)._model).lowered()
    values = Constants(model).evaluate(())
    people = sum(model.size(state.name) for state in model.of_kind("compartment"))
    states = np.random.default_rng(0).uniform(5, 90, (model.state_size, 3)).T
    return [
        Linearisation(model, values, t, y).rates()[:people] for t, y in zip((3, 17, 40), states, strict=True)
    ]


def typed_equations(seed):
    """Equations with terms that pair, terms that nearly do, and arithmetic that checking would fold."""
    choose = random.Random(seed)

    def literal():
        return choose.choice(["0.002", "0.14", "70", "3", "2.5e-3", "0.1", "0.08", "365", "4.5"])

    def coefficient(depth=2):
        forms = ["{n}", "{n}", "a", "b", "1 / {n}", "{n} / {n}", "({n} + {n})", "(1 - {n} / 700)", "2 * pi"]
        if depth:
            forms += [
                "({c} + {c})",
                "{c} / ({c} + b)",
                "exp(-{c} / 700)",
                "({c})^-2",
                "min({c}, {c}, a)",
                "hill({c}, {c})",
            ]
            forms += ["(if t < 2 weeks then {c} else {c})", "steps([0, 20], [{c}, {c}])", "(a - ({c} - b))^2"]
        return re.sub(
            r"\{(.)\}", lambda m: literal() if m[1] == "n" else coefficient(depth - 1), choose.choice(forms)
        )

    terms = {name: [] for name in COMPARTMENTS}
    for _ in range(choose.randint(4, 7)):
        source, target = choose.sample(COMPARTMENTS, 2)
        kernel = choose.choice([source, source, f"lam * {source}", f"{source} * I / N"])
        gain = f"{coefficient()} * {kernel}"
        terms[target].append(f"+ {gain}")
        terms[source].append("- " + choose.choice([gain, kernel, f"({coefficient()} + b) * {kernel}"]))
    lets = ["let N = S + E + I + J", f"let lam = a * (I + {coefficient()} * J) / N"]
    lets.append("let hill(x, k) = x / (x + k)")
    equations = [f"d{name}/dt = {literal()} {' '.join(terms[name])}" for name in COMPARTMENTS]
    return "\n".join([*lets, *equations])


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
@pytest.mark.parametrize("seed", range(20))
def test_generated_equations_read_back_the_same_with_no_new_number(seed):
    source = typed_equations(seed)
    typed = TypedModel(epigen.parse(HEAD + source)._model)
    printed = equations_text(typed)
    np.testing.assert_allclose(rates_of(HEAD + as_model_text(printed)), rates_of(HEAD + source), rtol=1e-12)
    written = statements_in(source)
    for left, right in statements_in(printed).items():
        assert numbers_in(right) <= numbers_in(written[left]), left
        assert re.findall(r"\b[SEIJN]\b|lam|hill", right) == re.findall(
            r"\b[SEIJN]\b|lam|hill", written[left]
        )
    typeset = "".join(re.findall(r"\\begin\{align.*?\\end\{align", equations_latex(typed), re.DOTALL))
    assert numbers_in(typeset) <= numbers_in(source) | {1}  # the 1 of an indicator
    flows = flows_text(typed)
    np.testing.assert_allclose(rates_of(HEAD + as_model_text(flows)), rates_of(HEAD + source), rtol=1e-9)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
@pytest.mark.parametrize("seed", range(6))
def test_generated_flows_between_strata_read_back_the_same(seed):
    source, _ = random_model(seed)
    declarations = [line for line in source.split("\n") if line.startswith(("time", "dim", "comp", "param"))]
    printed = equations_text(TypedModel(epigen.parse(source)._model))
    again = "\n".join([*declarations, as_model_text(printed)])
    np.testing.assert_allclose(rates_of(again), rates_of(source), rtol=1e-11)
    assert numbers_in(printed) <= numbers_in(source)


def test_a_gain_that_pairing_splits_is_shown_as_one_flow():
    text = """param m = 0.1
    let lam = 0.3 * (I + J) / (S + I + J)
    dS/dt = -lam * S
    dI/dt = lam * S - (m + 1 / 70 + 2 * lam) * I
    dJ/dt = 2 * lam * I + m * I"""
    flows = flows_text(TypedModel(epigen.parse(text)._model)).split("\n\n")[0]
    lines = sorted(" ".join(line.split()) for line in flows.splitlines())
    assert lines == ["I -> @ 1/70", "I -> J @ 2*lam", "I -> J @ m", "S -> I @ lam"]


def test_a_model_whose_included_file_has_changed_prints_as_it_was_loaded(tmp_path):
    (tmp_path / "part.epi").write_text("I -> @ 1 / 4")
    (tmp_path / "m.epi").write_text('compartments I\ninclude "part.epi"')
    model = epigen.load(tmp_path / "m.epi")._model
    assert equations_text(TypedModel(model)) == "dI/dt = -1/4*I"
    (tmp_path / "part.epi").write_text("I -> @ 1 / 5")
    assert equations_text(TypedModel(model)) == "dI/dt = -0.25*I"
