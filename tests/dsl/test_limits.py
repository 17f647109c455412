"""Past a limit the refusal is clear and takes little memory. Below it, a model runs."""

import tracemalloc

import pytest

import epigen
from epigen.grammar import limits

pytestmark = [pytest.mark.usefixtures("folder"), pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")]

SMALL = "compartments S, I\nS -> I @ 0.1\ninit S = 1\n"
WIDE = "dim a = 20000\ncompartments X over a\n"


def lines(count, line):
    return "".join(line.format(n=n, next=n + 1) + "\n" for n in range(count))


def nested(count, shell, core):
    for _ in range(count):
        core = shell.format(core)
    return core


@pytest.fixture
def folder(tmp_path, monkeypatch, uncompiled):
    monkeypatch.chdir(tmp_path)


PAST = {
    "a tower of powers": ("param x = 9^9^9^9", "too large"),
    "brackets": ("let x = " + "(" * 100_000 + "1" + ")" * 100_000, "limit of 100"),
    "signs": ("let x = " + "-" * 3000 + "1", "limit of 100"),
    "conditions": ("let x = " + "if t then 1 else " * 300 + "1", "limit of 100"),
    "loops in loops": ("".join(f"for X{n} in S, I: " for n in range(40)) + "X0 -> @ 1", "100,000 statements"),
    "a long loop body": ("for X in S, I: " * 16 + "X -> @ 1" + "+t" * 100, "5,000,000 bytes"),
    "scenarios": ("scenario s0 {}\n" + lines(150, "scenario s{next} extends s{n} {{}}"), "limit of 100"),
    "text": ("#" * 5_000_001, "5,000,000 bytes"),
    "a dimension": ("dim a = 1e12", "limit of 1,000,000"),
    "indices": (lines(17, "dim a{n} = 1") + "let x = " + "*".join(f"a{n}" for n in range(17)), "16 indices"),
    "states": (WIDE + "dim b = 2000\ncompartments Y over a, b", "limit is 20,000,000"),
    "stages in all": (WIDE + "X -> S after erlang(1000, 2)", "limit is 20,000,000"),
    "stages": ("I -> S after erlang(1e9, 2)", "limit of 1,000"),
    "an array": (WIDE + "param C[a, a] = 1", "200,000,000 cells"),
    "arrays together": ("dim a = 9000\n" + lines(3, "param C{n}[a, a] = 1"), "200,000,000 cells"),
    "a sum": (WIDE + "init I = sum(i in a, j in a, sin(i * j))", "200,000,000 cells"),
    "radius": (WIDE + "param r = radius(i in a, j in a, i * j)", "6,000 rows"),
    "output times": ("time 0 to 1e12", "10,000,000 output times"),
    "steps": ("time 0 to 9e6 discrete", "5,000,000 steps"),
}


@pytest.mark.parametrize("case", PAST)
def test_past_a_limit_a_model_is_refused_in_little_memory(case):
    text, words = SMALL + PAST[case][0], PAST[case][1]
    epigen.parse(SMALL)  # builds the parser
    tracemalloc.start()
    try:
        with pytest.raises(epigen.ModelError, match=words):
            epigen.parse(text)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("limit", "text"),
    [
        ("STATEMENTS", lines(30, "let x{n} = 1")),
        ("LABELS", lines(3, "dim a{n} = 10")),
        ("ERRORS", lines(30, "let x{n} = nope")),
        ("INCLUDES", 'include "0.epi"'),
        ("STOPS", "I -> S @ mod(t, 1)"),
        ("PULSES", lines(22, "compartments X{n}\nX{n} -> S after 1\ninit X{n} = 1")),
    ],
)
def test_a_limit_counts_the_whole_model(limit, text, monkeypatch, tmp_path):
    for n in range(30):
        (tmp_path / f"{n}.epi").write_text(f'include "{n + 1}.epi"')
    monkeypatch.setattr(limits, limit, 20)
    with pytest.raises(epigen.EpigenError, match=r"(limit of|more than) 20\b"):
        epigen.parse(SMALL + text).simulate()


def test_includes_cannot_form_a_circle(tmp_path):
    (tmp_path / "a.epi").write_text(SMALL + 'include "b.epi"')
    (tmp_path / "b.epi").write_text('include "./a.epi"')
    with pytest.raises(epigen.ModelError, match=r"(?s)includes itself.*b\.epi:1:9"):
        epigen.load("a.epi")


def test_a_file_is_read_once_however_often_it_is_included(tmp_path):
    for n in range(60):
        (tmp_path / f"{n}.epi").write_text(f'include "{n + 1}.epi"\n' * 2)
    (tmp_path / "60.epi").write_text(SMALL)
    assert epigen.load("0.epi").simulate([10])["S"] == pytest.approx([0.367879], abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "let x0 = S\n" + lines(1500, "let x{next} = (x{n} + x{n}) / 2") + "output y = x1500",
        "param x0 = 1\n" + lines(1500, "param x{next} = x{n} * x{n}") + "output y = x1500",
        "output y = " + "+".join(["S / 2048"] * 2048),
        "output y = " + nested(40, "(0 < {} < 2)", "S"),
    ],
    ids=["lets", "params", "terms", "comparisons"],
)
def test_what_uses_its_parts_twice_does_not_double_the_work(text):
    assert epigen.parse(SMALL + "time 0 to 1 discrete\n" + text).simulate([0])["y"] == [1]
