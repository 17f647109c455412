"""Parts that can be reused: `override`, functions and subscripts by name, against the models written out."""

import re

import numpy as np
import pytest

import epigen
from epigen.dsl.ir.fingerprint import fingerprint
from epigen.dsl.loading import examine

pytestmark = pytest.mark.usefixtures("uncompiled")

BASE = """time 0 to 20
dim age = ["young", "old"]
dim vax = ["none", "one"]
compartments S, I over age, vax
compartments R over vax, age
param C[age, age] = [[2, 1], [1, 3]]
param contact = 0.1
let foi = contact * sum(j, v, C[age, j] * I[j, v]) / 100
S -> I @ foi as infection
I -> R @ 0.2
init S = 25
init I = 1
observe cases ~ poisson(incidence(sum(infection)))
"""


def runs_alike(first, second):
    first, second = (epigen.parse(x) if isinstance(x, str) else x for x in (first, second))
    one, other = first.simulate(), second.simulate()
    for name in ("S", "I", "R", "cases"):
        np.testing.assert_allclose(one[name], other[name], rtol=1e-9, atol=1e-9)


def errors(text, file="m.epi"):
    found = [item for item in examine(text, str(file))[1] if item.severity == "error"]
    assert all(item.span and item.hint for item in found)
    return "\n".join(map(str, found))


@pytest.fixture
def write(tmp_path):
    def written(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    written("base.epi", BASE)
    return written


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("time 0 to 20", "time 0 to 9 every 3"),
        ('dim age = ["young", "old"]', 'dim age = ["a", "b"]'),
        ("param contact = 0.1", "param contact = 0.3 ~ uniform(0, 1)"),
        ("param contact = 0.1", "let contact = 0.1 + t / 100"),
        ("S -> I @ foi as infection", "S -> I @ foi / (1 + foi) as infection"),
        ("observe cases ~ poisson(incidence(sum(infection)))", "observe cases ~ negbin(sum(I), 3)"),
    ],
)
def test_an_override_is_the_base_with_that_line_edited(write, old, new):
    edited = epigen.parse(BASE.replace(old, new))
    for text in (f'include "base.epi"\noverride {new}', f'override {new}\ninclude "base.epi"'):
        variant = epigen.load(write("variant.epi", text))
        assert fingerprint(variant._model) == fingerprint(edited._model)
        assert list(variant._model.quantities) == list(edited._model.quantities)


def test_the_including_file_wins_at_any_depth(write):
    write("middle.epi", 'include "base.epi"\noverride param contact = 0.2')
    write("beside.epi", 'include "base.epi"\noverride param contact = 0.4')
    both = 'include "middle.epi"\ninclude "beside.epi"\n'
    runs_alike(
        epigen.load(write("top.epi", "override param contact = 0.3\n" + both)), BASE.replace("0.1", "0.3")
    )
    assert "overridden twice" in errors(both, write("top.epi", both))


def test_what_only_a_replaced_line_used_is_not_called_unused():
    model = epigen.parse(BASE + "override let foi = 0.1")
    assert model.simulate()["S"][-1] == pytest.approx(np.full((2, 2), 25 * np.exp(-2)), rel=1e-4)


def test_a_flow_of_several_statements_is_replaced_whole():
    loop = "for X in {}: X -> @ {} as death\n"
    plain = BASE + loop.format("S, I", 0.1)
    runs_alike(plain + "override " + loop.format("I", 0.3), BASE + loop.format("I", 0.3))
    runs_alike(BASE + "-> S : 1 as born\noverride -> 2 I : 3 as born", BASE + "-> I : 6")


@pytest.mark.parametrize(
    ("functions", "rate", "written_out"),
    [
        ("let hill(x, k) = x / (x + k)", "hill(I + 1, 2)", "(I + 1) / (I + 1 + 2)"),
        ("let hill(x, k) = x / (x + k)\nlet f(k) = hill(k=k, x=hill(I, 1))", "f(3)", "I / (I + 3 * (I + 1))"),
        ("let season(t) = 1 + cos(t)\nlet half() = 1 / 2", "season(2 * t) * half()", "(1 + cos(2 * t)) / 2"),
        ("let of(x, a) = sum(vax, x[age=a]) / 50", 'of(I, "old")', 'sum(vax, I["old", vax]) / 50'),
        ("let mix(x) = sum(j, x[j, vax])", "mix(I / S) / 9", "sum(age, I / S) / 9"),
        (
            "let mix(x) = sum(j, x * I[j, vax])",
            "sum(j, mix(S[j, vax])) / 999",
            "sum(age, S) * sum(age, I) / 999",
        ),
        ("let gamma(x) = x / 9", "gamma(delay(I, gamma(2, 1), 1))", "delay(I, gamma(2, 1), 1) / 9"),
        ("let beta(x) = x\nparam p = 0.5 ~ beta(beta(2), 2)", "beta(p)", "0.5"),
    ],
)
def test_a_function_is_its_body_written_out(functions, rate, written_out):
    runs_alike(f"{BASE}S -> R @ {rate}\n{functions}", f"{BASE}S -> R @ {written_out}")


def test_a_walk_in_an_argument_is_one_walk_and_one_in_a_body_is_new_at_each_call():
    lines = "let twice(x) = x + x\nlet drift(sd) = walk(7, sd)\noutput y = {}"
    assert len(epigen.parse(BASE + lines.format("twice(walk(7, 1))"))._model.walks) == 1
    assert len(epigen.parse(BASE + lines.format("drift(1) + drift(1)"))._model.walks) == 2


def test_an_error_in_a_function_shows_both_places():
    message = errors(BASE + "let f(x) = x * t\nparam p = f(2)")
    assert "14 | let f(x) = x * t" in message and "15 | param p = f(2)" in message


@pytest.mark.parametrize(
    "lines",
    [
        "".join(f"let f{n + 1}(x) = f{n}(f{n}(x))\n" for n in range(60))
        + "let f0(x) = x + x\nlet y = f60(t)",
        "".join(f"let f{n + 1}() = f{n}() + f{n}()\n" for n in range(60)) + "let f0() = t\nlet y = f60()",
        "".join(f"let f{n + 1}(x) = f{n}(x)\n" for n in range(3000)) + "let f0(x) = x\nlet y = f3000(t)",
        "let f(x) = x * x\nlet y = " + "f(" * 60 + "t" + ")" * 60,
    ],
    ids=["nested", "doubled", "long", "arguments"],
)
def test_functions_that_expand_too_far_are_refused(lines):
    assert "pass the limit" in errors(BASE + lines)


def test_subscripts_by_name_carry_the_other_dimensions_over():
    named = """for X in S, R: X[vax="none"] -> X[vax="one"] @ 0.1
        S[age=k] -> S[age=k + 1] @ 0.05
        init I[age="old"] = 5
        at 3: R["young", vax="one"] = 2"""
    in_order = """S[age, "none"] -> S[age, "one"] @ 0.1
        R["none", age] -> R["one", age] @ 0.1
        S[k, vax] -> S[k + 1, vax] @ 0.05
        init I["old", vax] = 5
        at 3: R["one", "young"] = 2"""
    runs_alike(BASE + named, BASE + in_order)
    start = epigen.parse(BASE).simulate(until=1, params={'R[age="old"]': 2, "S[vax=one, age=1]": 3})
    assert (start["R"][0].tolist(), start["S"][0].tolist()) == ([[0, 2], [0, 2]], [[25, 3], [25, 25]])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("override param contacts = 1", "did you mean 'contact'"),
        ("override param infection = 1", "name of a flow"),
        ("override I -> R @ 1", "'as NAME'"),
        ("override init S = 1", "cannot be overridden"),
        ("override contact = 1", "keep the keyword"),
        ("override param contact = 1\noverride param contact = 2", "overridden twice"),
        ("let f(x) = g(x)\nlet g(x) = f(x)\nlet y = f(1)", "f -> g -> f"),
        ("let f(x) = x\nlet y = f(1, 2)", "takes 1 argument"),
        ("let f(x) = x\nlet y = f", "is a function"),
        ("let f(x) = x\ninit f = 1", "is a function"),
        ("let f(x) = x * gama", "unknown name 'gama'"),
        ("let f(x, x) = x", "listed twice"),
        ("let f(2) = 1", "plain names"),
        ("let exp(x) = x", "is a function already"),
        ("let foi(x) = x", "declared twice"),
        ("output f(x) = x", "cannot be a function"),
        ("param f(x) = x", "defined with 'let'"),
        ("let f(x) = x[1]\nlet y = f(2 * I)", "do not fit"),
        ('init I[agee="old"] = 1', "did you mean 'age'"),
        ('init I[age="old", age="young"] = 1', "given twice"),
        ('let y = C[age="old"]', "has age twice"),
        ('init I[age="old", 1, 1] = 1', "not clear"),
        ('param y[age="old"] = 1', "all of its strata"),
        ('import "f.epi"', 'include "file.epi"'),
        ('strata town = ["a", "b"]', "dim age ="),
        ("let y = sum(b, v: I[b, v])", "sum(b, v, x)"),
        ("param beta1' = 1", "beta1p"),
        ("param y = 0.3 [1/day]", "0.3 / (1 day)"),
        ("output y = max(sum(I))", "peak"),
    ],
)
def test_a_mistake_gets_a_hint(line, words):
    assert words in errors(BASE + line)


@pytest.mark.filterwarnings("ignore:this event")
def test_a_national_model_of_three_strains_is_a_base_and_a_variant(shared, write):
    whole = (shared / "benchmarks/inference/variants/variants.epi").read_text(encoding="utf-8")
    lines = [line for line in whole.splitlines() if not re.match(r'[SR]\[age, "|observe (alpha|delta)', line)]
    write("unvaccinated.epi", re.sub(r"(param ve_\w+\[.*?\]) = .*", r"\1 = 0", "\n".join(lines)))
    variant = """include "unvaccinated.epi"
        override param ve_inf[vax, strain] = [[0, 0, 0], [0.6, 0.5, 0.35],
            [0.85, 0.8, 0.65], [0.5, 0.45, 0.3]]
        override param ve_sev[vax] = [0, 0.5, 0.8, 0.7]
        for X in S, R: X[vax="none"] -> X[vax="dose1"] @ 0.04 * (t >= opens)
        for X in S, R: X[vax="dose1"] -> X[vax="dose2"] @ 1 / 70
        for X in S, R: X[vax="dose2"] -> X[vax="waned"] @ 1 / 180
        observe typed[strain] ~ multinomial(sum(age, vax, E))"""
    models = epigen.load(write("vaccinated.epi", variant)), epigen.parse(whole)
    run, expected = (model.simulate(until=1, params={"opens": 0}) for model in models)
    np.testing.assert_allclose(run["R"], expected["R"], rtol=1e-6, atol=1e-3)
    np.testing.assert_allclose(run["typed"].sum(axis=1), 1)


NEW_WORDS = "noise override continuous control final peak require minimize maximise multinomial decay symbol"


@pytest.mark.parametrize("word", NEW_WORDS.split())
def test_a_new_word_is_still_a_name(word):
    as_compartment = """compartments W, B
        init W = 90
        W -> B @ 0.1 as f
        W, B -> @ 0.01
        W + B -> 2 B : 0.001 * W * B
        for X in W, B: X -> @ 0.02
        at 3: W = 50
        when W < 30: W -> B @ 0.5"""
    as_param = """compartments A, B
        dim d = 2
        param W[d] = 2
        dA/dt = sum(W) - A
        at 1 +
          W[1] every 2: B = W[2]
        at sum(W) every 4: A -> B @ 0.5
        scenario s { W = 1 }"""
    for text in (as_compartment, as_param):
        plain, named = (epigen.parse(f"time 0 to 9\n{text}".replace("W", name)) for name in ("W", word))
        assert (plain.simulate()["B"] == named.simulate()["B"]).all()
