"""Generated and mutated models, from which only EpigenError may come. EPIGEN_FUZZ=100 makes it longer."""

import contextlib
import os
import random
import re

import pytest

import epigen
from epigen import specs
from epigen.codegen.program.stochastic_scheme import Scheme
from epigen.dsl.lowering.controls import lower_goals, with_periods
from epigen.dsl.setting import Setting
from epigen.grammar.tokens import KEYWORDS

pytestmark = pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")

ROUNDS = range(int(os.environ.get("EPIGEN_FUZZ", "2")))
HEAD = """dim a = ["x", "y"]
dim b = 3
compartments S, I over a
compartments R
param p = 0.5
param v[a] = [1, 2]
param C[a, a] = [[1, 2], [0, 1]]
param M[a, a] = table("t.csv", "n", default=0)
let N = S + I
let twice(u) = u + u
let mixed(u) = sum(j, C[a, j] * u[j])
S -> I @ p * I / N as f
I -> R @ 0.2
init S = 10
init I = 1
"""
FILES = {
    "t.csv": "i,j,n\nx,y,1\n",
    "s.csv": "time,n\n0,1\n9,2\n",
    "g.csv": "1,2\n3,4\n",
    "i.epi": "let z = p",
}
RULES = {
    "statement": """let {new} = {e} | output {new} = {e} | output {new}[{i}] = {e} | param {new} = {k}
        | param {new}[{i} in a] = {k} | param {new}[a, a] = {file} | param {new} = {k} ~ {prior}({k}, {k})
        | {flow} | {flow} | {flow} as {new} | {flow} where {k}
        | init {place} = {k} | init {place} = {k} where {k}
        | {place} -> {place} after {k} | {place} -> {place} after erlang({n}, {k}) with {k}
        | at {k}: {action} | when {e} > {e}: {action} | for X in S, I: X -> {place} @ {e}
        | scenario s {{ {param} = {k} }} | scenario u extends s {{ {param} = {k} where {k} }}
        | infected I | infections f | disease_free {place} = {k} | include "i.epi" | dim {new} = {n}
        | compartments {new} over b, a | {count} {place} + {place} -> {count} {place} : {e}
        | {place} -> {place} + {count} {place} @ {e} | d{place}/dt = {e} - {e}
        | observe {new} ~ {density} | param {new} = {k} ~ {prior}({k}, {k}, low={k})
        | at {k} every {length} until {k}: {action} | when {e} > {e} after {k}: {action}
        | {place} -> {place} after erlang(2, {k}) with {e}
        | let {own}(u, w) = {body} | let {own}(u, w) = {body} | override {replacement} | continuous {stock}
        | control {new} = {k} in [{k}, {k}] | control {new}[a] = {k} in [0, 1] every {length}
        | minimize {summary} | maximise {e} | require {e} <= {e} | require {summary} >= {k} with {n}
        | param {new} = {k} {{symbol = "s", unit = "u"}}""",
    "own": "g | h | gamma | peak",
    "body": """u | u * w + {e} | sum(j, u[j] * C[a, j]) | sum(i, w * I[i]) | u[{sub}] | u[a={sub}] | S[w]
        | {own}(w, {e}) | delay(u, w, 0) | u * noise(w) | steps(u, w)""",
    "replacement": """param p = {k} | let p = {e} | let N = {e} | {flow} as f | dim b = {n} | time 0 to {n}
        | dim a = {n} | let g(u) = u | observe {new} ~ {density} | for X in S, I: X -> R @ {e} as f
        | init S = 1""",
    "stock": "R | I | S, I | S, I, R | {new}",
    "summary": "final(sum({e})) | peak(sum({e})) | final({e}) + {k}",
    "count": "1 | 2 | 0.5",
    "length": "1 | 2.5 | 1 day | 36 hours | p | 0",
    "density": """poisson({e}) | negbin({e} * incidence({e}), {k}) | binomial(column("n"), {e})
        | normal(sum({e} * column("n")), {k}) | multinomial({e}) | dirichletmultinomial({e}, {k})""",
    "action": "{flow} | {place} = {e} | {param} = {e}",
    "flow": "{place} -> {place} @ {e} | {place} -> {place} : {e} | -> {place} : {e} | S, {place} -> @ {e}",
    "place": "S | I | R | S | I | S[{i}] | I[{sub}] | I[a={sub}] | {new}",
    "param": "p | v | v[{sub}] | M | C[{sub}, {sub}]",
    "e": """{k} | {k} | {place} | {place} | t | N | f | {new} | ({e} {op} {e})
        | ({e} {op} {e}) | {fn}({e}) | -{e}
        | (if {e} then {e} else {e}) | sum({e}) | sum({i}, {e} * I[{i}]) | prod(a, {e}) | min({e}, {e})
        | mod({e}, {k}) | cumulative({e}) | incidence({e}) | delay({e}, {k}, {k}) | (not {e})
        | {curve}([{n}, {k}], [{e}, {e}]) | {curve}(v, {e}) | series("s.csv", "n") | walk({length}, {k})
        | {curve}([0, {k}], [{e}, {e}], period={length}) | weekday({e}) | incidence({e}, {length})
        | delay({e}, {prior}({k}, {k}), {k}) | noise({k}) | walk(1, {k}, decay={k})
        | {own}({e}, {k}) | twice({e}) | mixed({e})""",
    "k": """{n} | {n} | {n} | p | p | v | a | v[{sub}] | C[{sub}, {sub}] | M[{sub}, {sub}] | ({k} {op} {k})
        | {fn}({k}) | radius(C) | radius(i, j, M[i, j] * {k}) | sum({k}) | (a == "x") | [{k}, {k}]""",
    "file": """matrix("g.csv") | table("t.csv", default={n})
        | table("t.csv", "n", by=["j", "i"], default=0) | {k}""",
    "sub": 'a | a | a | {i} | {i} + 1 | a - 1 | 1 | 2 | "y"',
    "i": "a | i | i | j",
    "n": "0 | 1 | 1 | 2 | 3 | 0.5 | 0.1 | 1e300 | 1e-300",
    "new": "x | y | z",
    "op": "+ | - | * | * | / | ^ | < | == | >= | and | or",
    "fn": "exp | log | sqrt | abs | sin | tanh | floor",
    "curve": "steps | linear",
    "prior": "uniform | gamma | normal",
}
SPANS = ["0 to 4", "0 to 4 days warmup 2", "0 to 4 discrete", "-1 to 3 every 0.5", "2020-02-27 to 2020-03-02"]
SCRAPS = [
    *sorted(KEYWORDS),
    *'()[]{},:=@~^-"\\#\n\0−²é\u202e\ud800',
    "->",
    "t",
    "1e308",
    "9999-12-31",
    '""',
    *("sum", "days", "equilibrium", "/ dt", "+", "2"),
]


def generated(rng, rule):
    choice = rng.choice(RULES[rule].split("|")).strip()
    return (
        re.sub(r"\{(\w+)\}", lambda found: generated(rng, found[1]), choice)
        .replace("{{", "{")
        .replace("}}", "}")
    )


def grown(rng):
    """Models that each add a random statement to the last one that was valid."""
    text = f"time {rng.choice(SPANS)}\n{HEAD}"
    for _ in range(12):
        longer = f"{text}{generated(rng, 'statement')}\n"
        with only_epigen_errors(longer):
            model, text = epigen.parse(longer), longer
            yield model, text


def mutated(rng, text):
    pieces = re.findall(r'"[^"\n]*"|\w+|->|\S|\n', re.sub("#.*", "", text))
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        new = rng.choice(
            [[], [rng.choice(SCRAPS)], [pieces[other]], [pieces[other]], pieces[other : other + 5]]
        )
        pieces[at : at + rng.randint(0, 1)] = new
    return re.sub(r"(?<=\d) ([.-]) (?=\d)", r"\1", " ".join(pieces))


@contextlib.contextmanager
def only_epigen_errors(text):
    try:
        yield
    except epigen.EpigenError as error:
        assert str(error), text
    except Exception as error:
        error.add_note(ascii(text))
        raise


@pytest.fixture
def folder(tmp_path, monkeypatch, uncompiled):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("seed", ROUNDS)
def test_a_generated_model_is_refused_or_runs(seed):
    rng = random.Random(seed)
    loaded = ran = 0
    for _ in range(8):
        for model, text in list(grown(rng))[::-2]:
            loaded += 1
            with only_epigen_errors(text):
                model.simulate(scenario=rng.choice([None, *model.scenarios]))
                ran += 1
                checked = lower_goals(model._model).model if model._model.objective else model._model
                Scheme(Setting.of(with_periods(checked)))
    # Of 96 random statements, about a quarter are valid, and every other model that they make is tried.
    assert loaded >= 6
    assert ran >= loaded / 2


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    "lines",
    [
        "S[i] -> I[a - 1] : f",
        "time 0 to 4 discrete\nfor X in S, I: X -> I[a - 1] @ I[a]",
        "dS/dt = f\ninfected I",
        "at 1e300 every 1 until 0.5: I = 0",
    ],
)
def test_a_degenerate_model_has_a_report_of_r0_and_a_run_or_is_refused(lines):
    model = epigen.parse(HEAD + lines)
    with only_epigen_errors(lines):
        assert "R0 = " in repr(model.r0())
        assert model.simulate(until=1).time[-1] == 1


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("seed", ROUNDS)
def test_a_mutated_model_is_refused_or_accepted(seed):
    rng = random.Random(seed)
    for _ in range(150):
        text = HEAD + mutated(rng, "\n".join(generated(rng, "statement") for _ in range(4)))
        with only_epigen_errors(text := rng.choice([text, mutated(rng, text)])):
            epigen.parse(text)


@pytest.mark.parametrize("seed", ROUNDS)
def test_a_mutated_spec_is_refused_or_accepted(seed, monkeypatch):
    monkeypatch.chdir(specs.path("sir").parent)
    rng = random.Random(seed)
    for name in specs.names():
        with only_epigen_errors(text := mutated(rng, specs.path(name).read_text(encoding="utf-8"))):
            epigen.parse(text)


@pytest.mark.parametrize(
    "flow", ["I -> Q @ 1", "I[1] -> R @ 1", "2 Q + I -> R : 1", "for X in I, Q: X -> R @ 1"]
)
def test_a_faulty_end_of_a_flow_that_an_output_uses_is_reported_once(flow):
    with pytest.raises(epigen.ModelError) as raised:
        epigen.parse(f"compartments I, R\n{flow} as cure\ninit I = 1\noutput C = cumulative(cure)")
    assert [fault.span.line for fault in raised.value.diagnostics if fault.severity == "error"] == [2]
