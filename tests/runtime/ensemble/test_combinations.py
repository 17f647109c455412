"""Scenarios, draws, fits, events, stays, strata and back ends, combined at random and checked by identities.

EPIGEN_TEST_COMBINATIONS=2000 runs that many cases. A failure names its model's and its case's seed.
"""

import os
import random
from dataclasses import dataclass
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import epigen

pytestmark = pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")

CASES = int(os.environ.get("EPIGEN_TEST_COMBINATIONS", 36))
CASES_PER_MODEL = 250 if CASES > 200 else 18
END = 24
DEFAULTS = {"beta": 0.5, "risk": [1, 0.6], "stay": 3, "day": 9, "dose": 0.2, "seeds": 10}
RANGES = {
    "beta": (0.3, 0.7),
    "risk": (0.5, 1.2),
    "stay": (2, 5),
    "day": (4, 20),
    "dose": (0, 0.5),
    "seeds": (1, 30),
}

# Each scenario's lines, and what they do to the values, written apart from the compiler.
SCENARIOS = [
    ("beta = 0.5 * beta", lambda p: {"beta": 0.5 * p["beta"]}),
    ("beta = 0.4", lambda p: {"beta": 0.4}),
    ('risk["old"] = risk["old"] / 2', lambda p: {"risk": p["risk"] * [1, 0.5]}),
    ("risk = 0.9 * risk\n day = day + 2", lambda p: {"risk": 0.9 * p["risk"], "day": p["day"] + 2}),
    ("stay = stay + 1\n seeds = 2 * seeds", lambda p: {"stay": p["stay"] + 1, "seeds": 2 * p["seeds"]}),
    ("dose = dose + 0.1\n dose = 1.5 * dose", lambda p: {"dose": 1.5 * (p["dose"] + 0.1)}),
]
RATES = [
    "spread",
    "steps([0, day], [spread, 0.15])",
    "linear([0, day, 30], [spread, spread / 2, 0.3])",
    "spread * (1 + 0.3 * cos(t / 3))",
    "spread * steps([0, 5], [1, 0.6], period=7)",
    "spread * (1 - 0.4 * (t >= day))",
]
STAYS = ["E -> I @ 1 / stay", "E -> I after stay", "E -> I after erlang(3, stay)"]
EVENTS = [
    "",
    "at day: S -> R @ dose",
    'at day: S -> R : 500 * dose where age == "old"',
    "at day: contact = 1 - dose",
    "at day: beta = 0.3",
    "when sum(I) > 43.3: contact = 1 - dose",
    "at day every 7: S -> R @ dose / 4",
    "at 3: -> I : seeds\nat day: I -> R @ dose",
]
OUTPUTS = [
    "cumulative(infection)",
    "incidence(infection)",
    "incidence(infection, 7)",
    "delay(sum(I), stay, 0)",
]


@dataclass
class Subject:
    text: str
    change: object
    discrete: bool
    free: str  # the same for all cases, as each costs a compilation

    def __post_init__(self):
        self.model = epigen.parse(self.text)
        self.uncompiled = epigen.parse(self.text)
        self.idle = epigen.parse(f"{self.text}\nparam never = 0\nS -> R @ never\nR -> I : never")


def generate(seed):
    pick = random.Random(seed).choice
    discrete = pick([False, False, False, True])
    over = pick(["age", "age", "town, age"])
    lines, change = pick(SCENARIOS)
    text = f"""
time {pick([f"0 to {END}", "2021-03-01 to 2021-03-25"])} {"discrete" * discrete}
dim age = ["young", "old"]
{"dim town = 2" * ("town" in over)}
compartments S, E, I, R over {over}
param beta = 0.5 ~ uniform(0.3, 0.7)
param risk[age] = [1, 0.6] ~ uniform(0.5, 1.2)
param dose = 0.2 ~ uniform(0, 0.5)
param stay = 3
param day = 9
param seeds = 10
param contact = 1
param spread = beta * contact
S -> E @ {pick(RATES)} * risk * sum(I) / 2000 as infection
{pick(STAYS).replace("erlang(3", "erlang(1" if discrete else "erlang(3")}
I -> R @ 0.2
{pick(["", "R -> S @ 0.05"])}
{pick(EVENTS)}
init S = 1000
init I = seeds
output shown = {pick(OUTPUTS)}
output ill = sum(I)
scenario measure {{ {lines} }}
"""
    return Subject(text, change, discrete, pick(["beta", "risk[old]", "seeds"]))


class Case:
    def __init__(self, subject, seed):
        self.subject = subject
        self.model = subject.model
        self.random = random.Random(seed)
        self.seed = seed
        self.scenario = self.random.choice([None, "measure", "measure"])
        self.given = {key: self.value(key) for key in self.some_keys(0, 2)}

    def some_keys(self, least, most, without=()):
        keys = [key for key in [*RANGES, "risk[old]"] if key not in without]
        return self.random.sample(keys, self.random.randint(least, most))

    def value(self, key):
        value = self.random.uniform(*RANGES[key.partition("[")[0]])
        return round(value) if self.subject.discrete and key in ("stay", "day") else value

    def whole_steps(self):
        return ["stay", "day"] if self.subject.discrete else []

    def expected(self, beneath, above, scenario, times=None):
        """The run of the baseline with every value set, in the manual's order of precedence."""
        values = {name: np.array(value, dtype=float) for name, value in DEFAULTS.items()}

        def put(layer):
            for key in sorted(layer, key=lambda key: "[" in key):
                name, _, label = key.partition("[")
                values[name] = np.array(values[name])
                values[name][{"": ..., "young]": 0, "old]": 1}[label]] = layer[key]

        put(beneath)
        if scenario:
            values.update(self.subject.change(values))
        put(above)
        return self.model.simulate(times, values)

    def layers(self, varied):
        """A varied element of a param that is set wins over it. Any other lies beneath the scenario."""
        above = {key: value for key, value in varied.items() if key.partition("[")[0] in self.given}
        return varied, {**self.given, **above}


def agree(run, expected, at=..., rows=slice(None)):
    for name in expected:
        np.testing.assert_allclose(run[name][at], expected[name][rows], rtol=2e-5, atol=2e-3, err_msg=name)


def a_scenario_equals_the_same_set(case):
    methods = [None, "native"] if case.subject.discrete else [None, "native", "LSODA", "RK45", "BDF"]
    run = case.model.simulate(params=case.given, scenario="measure", method=case.random.choice(methods))
    agree(run, case.expected({}, case.given, "measure"))


def a_drawn_member_equals_its_single_run(case):
    keys = case.some_keys(1, 2, [*case.given, *case.whole_steps()])
    vary = {key: "uniform({}, {})".format(*RANGES[key.partition("[")[0]]) for key in keys}
    count = 11
    runs = case.model.compare(["measure"], case.given, n=count, seed=case.seed, vary=vary)
    for at, scenario in enumerate([None, "measure"]):
        run = case.random.randrange(count)
        drawn = {key: column[run] for key, column in runs.params.items()}
        agree(runs, case.expected(*case.layers(drawn), scenario), (at, run))


def a_given_member_equals_its_single_run(case):
    count = 11
    values = {key: [case.value(key) for _ in range(count)] for key in case.some_keys(1, 3, case.given)}
    runs = case.model.ensemble(values, params=case.given, scenario=case.scenario)
    run = case.random.randrange(count)
    params = {**case.given, **{key: column[run] for key, column in values.items()}}
    agree(runs, case.model.simulate(params=params, scenario=case.scenario), run)
    agree(runs, case.expected({}, params, case.scenario), run)


def a_flow_of_rate_zero_changes_no_run(case):
    agree(case.subject.idle.simulate(params=case.given), case.expected({}, case.given, None))


def the_numpy_back_end_agrees(case):
    with mock.patch.dict(os.environ, EPIGEN_BACKEND="numpy"):
        runs = case.subject.uncompiled.ensemble(
            n=1, seed=case.seed, params={"stay": 2}, scenario=case.scenario
        )
    drawn = {key: column[0] for key, column in runs.params.items()}
    agree(runs, case.expected(drawn, {"stay": 2}, case.scenario), 0)


def a_fit_is_reproduced_and_its_forecast_equals_the_run(case):
    free = case.subject.free
    given = {key: value for key, value in case.given.items() if key != free or case.random.random() < 0.5}
    if case.scenario and "beta = 0.4" in case.subject.text and free == "beta":
        given[free] = 0.45
    truth = case.expected({}, given, case.scenario)
    data = pd.DataFrame({"t": truth.time, "ill": truth["ill"]})
    fit = case.model.fit(
        data, {"ill": "ill"}, [free], case.seed, params=given, scenario=case.scenario, until=12, starts=1
    )
    agree(case.model.simulate(params=fit.params, scenario=case.scenario), truth)
    plan = {"day": case.random.randint(13, 20)} if case.random.random() < 0.5 else {}
    forecast = case.model.forecast(fit, END - 12, params=plan)
    expected = case.expected({}, {**given, **plan}, case.scenario)
    for at in range(3):
        agree(forecast, expected, at, slice(12, None))


IDENTITIES = [
    a_scenario_equals_the_same_set,
    a_drawn_member_equals_its_single_run,
    a_given_member_equals_its_single_run,
    a_fit_is_reproduced_and_its_forecast_equals_the_run,
] * 4 + [a_flow_of_rate_zero_changes_no_run, the_numpy_back_end_agrees]


@pytest.mark.parametrize("seed", range(-(-CASES // CASES_PER_MODEL)))
def test_features_that_meet_keep_their_identities(seed, monkeypatch):
    monkeypatch.setattr("epigen.inference.forecasting.forecast.DRAWS", 16)
    subject = generate(seed)
    for number in range(CASES_PER_MODEL):
        case = Case(subject, 1000 * seed + number)
        try:
            IDENTITIES[number % len(IDENTITIES)](case)
        except Exception as error:
            error.add_note(f"case {case.seed}: {case.scenario=}, {case.given=}\n{subject.text}")
            raise
