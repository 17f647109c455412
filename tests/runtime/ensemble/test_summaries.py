"""What printed summaries say of shares, of scenarios and of repeated options."""

import re

import numpy as np
import pytest
import typer.main

import epigen
from epigen.cli.app import app

pytestmark = pytest.mark.filterwarnings("ignore:param .* is never used")

AGES = """
time 0 to 5
dim age = 17
compartments S, I over age
param people[age] = 1000
param beds[age] = 50
param days[age] = 4
param rho[age] = 0.5
let foi[age] = 0 * sum(I)
S -> I @ foi as infection
I -> @ 1e-30 / days
init S = 0.8 * people
init I = 0.2 * people
output x[age] = {}
scenario more {{ people = 2000 }}
"""
COUNTS = [
    "S + I",
    "rho * I",
    "I / days",
    "people - S",
    "cumulative(infection)",
    "S * I / people",
    "max(I, 1)",
]
SHARES = ["0.8", "S / (S + I)", "1e5 * S / people", "1 - S / people", "I / beds", "foi", "I > 5", "S / 1e6"]


@pytest.mark.parametrize("expression", COUNTS + SHARES)
def test_only_numbers_of_people_or_events_are_added_up(uncompiled, expression):
    text = repr(epigen.parse(AGES.format(expression)).simulate(keep=["x"]))
    assert ("x (total)" in text, "x (range)" in text) == (expression in COUNTS, expression in SHARES)


def test_every_summary_gives_the_range_of_a_share_and_peaks_still_add(uncompiled):
    model = epigen.parse(AGES.format("S / people"))
    runs = model.ensemble(n=2, vary={"rho": "uniform(0, 1)"}, keep=["x"], scenario="more")
    drawn = model.compare(n=2, vary={"rho": "uniform(0, 1)"}, keep=["x"])
    single = model.simulate(keep=["x"], params={"S[1]": 700}, scenario="more")
    for result in (single, runs, drawn, model.compare(keep=["x"])):
        assert "x (range)" in repr(result) and "0.8" in repr(result) and "13.6" not in repr(result)
    assert "0.35 to 0.8" in repr(single)
    assert "scenario more" in repr(single) and "scenario more" in repr(runs)
    assert runs.peaks("x").peak == pytest.approx([13.6] * 2)


def test_a_second_scenario_points_to_compare(uncompiled, command):
    done = command(
        "ensemble",
        "sir_age",
        "-n",
        1,
        "--until",
        2,
        "--scenario",
        "schools_closed",
        "--scenario=lockdown",
        "--vary",
        "I=uniform(1,2)",
    )
    assert "--scenario is given 2 times" in done.stderr and "epigen compare" in done.stderr
    assert "scenario lockdown" in done.stdout


def test_every_option_that_takes_one_value_warns_if_it_is_repeated(command):
    for name, known in typer.main.get_command(app).commands.items():
        for option in known.params:
            if option.opts[0].startswith("-") and not (option.multiple or option.is_flag):
                done = command(name, option.opts[0], 1, option.opts[-1], 2, "--help")
                assert "only the last counts: 2" in done.stderr, (name, option.opts)


def test_a_value_that_is_set_twice_is_reported(uncompiled, command):
    assert "more than once" in command("run", "sir", "--until", 1, "--set", "I=1", "--set", "I=2").stderr
    assert "are the same" in command("run", "sir", "--until", 1, "--set", "I=1", "--set", "Ｉ=2").stderr


def test_the_terminal_and_the_report_give_one_headline(uncompiled):
    """Only some of these runs have passed their peak, which is where two rules for a wave would part."""
    model = epigen.parse(
        """time 0 to 45
        compartments S, I
        param beta = 0.3 ~ uniform(0.15, 0.4)
        S -> I @ beta * I / 1e4
        I -> @ 0.1
        init S = 9990
        init I = 10
        scenario half { beta = beta / 2 }"""
    )
    options = {"n": 32, "seed": 1, "keep": ["I"]}
    both = model.compare(**options)
    averted = np.median(both["I"][0].max(axis=1) - both["I"][1].max(axis=1))
    assert re.search(rf"at its peak.*averted +{averted:,.0f} ", repr(both), re.DOTALL)
    outcomes = model.report(**options).partition('id="outcomes"')[2].partition("</section>")[0]
    assert "at its peak" in outcomes and f"{round(averted, -1):,.0f}" in outcomes


@pytest.mark.parametrize(
    ("time", "expression", "unit"),
    [
        ("2021-01-02 to 2021-02-06 every 7", "0.5 * incidence(leaving)", "per week"),
        ("2021-01-02 to 2021-02-06 every 7", "leaving", "per day"),
        ("2021-01-02 to 2021-02-06", "incidence(leaving, 14) / 2", "per 14 days"),
        ("2021-01-02 to 2021-02-06", "cumulative(leaving)", "since 2021-01-02"),
        ("0 to 3 years every 1 month", "incidence(leaving) + 1", "per month"),
        ("0 to 3", "delay(leaving, 1, 0)", "per unit of time"),
        ("0 to 3", "leaving / cumulative(leaving)", None),
        ("0 to 3", "A", None),
    ],
)
def test_a_count_says_what_time_it_covers(uncompiled, time, expression, unit):
    text = f"time {time}\ncompartments A\nA -> @ 0.1 as leaving\ninit A = 100\noutput x = {expression}"
    assert re.findall(r"x \((.*)\)", repr(epigen.parse(text).simulate())) == [unit] * bool(unit)
