"""The first axis of the conformance test: one small SIRS model, with each construct of the language in turn.

A construct replaces some parts of `PARTS`, and states what is known of it in closed form.
"""

from dataclasses import dataclass, field
from itertools import pairwise

PEOPLE = 400
GAMMA = 0.2

TEMPLATE = """
time {time}
{compartments}
param beta = 0.5 ~ uniform(0.25, 0.9)
param gamma = 0.2
param rho = 0.5
param seeds = 20
param contact = 1
let force = beta * contact * {season} / 400
{infection}
{recovery}
{waning}
{init}
{more}
output ill = sum(I)
output total = cumulative(infection)
output people = {people}
output spread = force * sum(S) * {period}
observe {observe}
scenario half {{ beta = 0.5 * beta }}
"""
PARTS = {
    "time": "0 to 28",
    "compartments": "compartments S, I, R",
    "season": "1",
    "infection": "S -> I @ force * sum(I) as infection",
    "recovery": "I -> R @ gamma",
    "waning": "R -> S @ 0.05",
    "init": "init S = 400 - seeds\ninit I = seeds",
    "more": "",
    "people": "sum(S + I + R)",
    "period": "1 / gamma",
    "observe": "cases ~ poisson(rho * incidence(sum(infection)) + 0.1)",
}


def spans(*edges, stratum=None):
    """Rows that follow on one another, each as its stratum, its first day and its last."""
    return [(stratum, start, end) for start, end in pairwise(edges)]


@dataclass
class Construct:
    parts: dict = field(default_factory=dict)
    # A refusal or a note must match this pattern, which names the construct. Without one, none is allowed.
    named: str | None = None
    # The share of the people who are susceptible without infection, or None if R0 has no closed form.
    susceptible: float | None = 1.0
    # Whether the rates and events of the start hold or repeat for ever, so that a long run tests R0.
    lasting: bool = True
    # The factor by which the timed changes have cut transmission in the long run.
    contact_at_last: float = 1.0
    # Whether a long run comes to rest.
    settles: bool = True
    # Whether Rt is the output `spread`.
    simple_rt: bool = True
    # The day up to which `beta` alone decides the run.
    certain_until: float = float("inf")
    rows: list = field(default_factory=lambda: spans(*range(11)))
    # The spans in days of the rows that a forecast gives, by stratum.
    future: dict = field(default_factory=lambda: {None: 1})
    # One day in the model's unit, and the date of day 0 under calendar time.
    day: float = 1.0
    origin: str | None = None
    # The series whose differences are counted, a column that scales the mean, and a limit of detection.
    counted: str = "total"
    column: float | None = None
    detected: int = 0
    # Whether each count is split between two rows that the match adds up, or has an older version too.
    split: bool = False
    revised: bool = False
    match: dict | None = None
    # Whether each time also has a multinomial sample over the two ages.
    typed: bool = False

    @property
    def text(self):
        return TEMPLATE.format(**PARTS | self.parts)


def changed(named, more, **facts):
    """A construct that only adds lines to the model."""
    return Construct({"more": more}, named, **facts)


AGES = {
    "compartments": 'dim age = ["young", "old"]\ncompartments S, I, R over age',
    "init": "init S = 200 - seeds / 2\ninit I = seeds / 2",
}
BY_AGE = AGES | {"observe": "cases[age] ~ poisson(rho * incidence(infection) + 0.1)"}
IN_YEARS = {
    "time": "0 to 28 / 365.25 years every 1 day",
    "season": "(1 / (1 day))",
    "recovery": "I -> R @ gamma / (1 day)",
    "waning": "R -> S @ 0.05 / (1 day)",
    "period": "1 day / gamma",
}
IN_TRANSIT = {
    "compartments": "compartments S, E, I, R",
    "infection": "S -> E @ force * I as infection\nE -> I : delay(infection, 2, 0)",
    "people": "S + E + I + R",
}
SECOND_INFECTION = {
    "compartments": "compartments S, I, J, R",
    "more": "S -> J @ 0.3 * force * J\nJ -> R @ gamma\ninit J = seeds / 4",
    "init": "init S = 400 - 1.25 * seeds\ninit I = seeds",
    "people": "S + I + J + R",
}
LATE_REPORTS = {
    "more": "let late = delay(infection, gamma(2, 1), 0)\noutput reported = cumulative(late)",
    "observe": "cases ~ poisson(rho * incidence(late) + 0.1)",
}
EVENT = r"event|\bat\b|\bwhen\b|trigger"
DELAY = "delay"
STAY = r"stay|after"

CONSTRUCTS = {
    "plain": Construct(),
    "strata": Construct(AGES),
    "reaction": Construct({"infection": "S + I -> 2 I : force * S * I as infection"}),
    "two-infections": Construct(SECOND_INFECTION),
    "function": Construct({"infection": "let mass(x, k) = k * sum(x)\nS -> I @ mass(I, force) as infection"}),
    "override": Construct(
        {"infection": "S -> I @ 9 as infection", "more": "override S -> I @ force * I as infection"}
    ),
    "named-subscripts": Construct(
        AGES | {"waning": 'R[age="young"] -> S[age="young"] @ 0.05\nR[age=2] -> S[age=2] @ 0.05'}
    ),
    "noise": Construct({"season": "noise(0.2)"}, "noise"),
    "continuous": Construct(
        {
            "season": "mood",
            "more": "compartments mood\ncontinuous mood\n-> mood : 0.5\nmood -> @ 0.5\ninit mood = 1",
        },
        "continuous",
    ),
    # Events
    "move-a-share": changed(EVENT, "at 6: S -> R @ 0.3", lasting=False),
    "move-a-number": changed(EVENT, "at 5.5: S -> R : 30", lasting=False),
    "set-a-param": changed(EVENT, "at 6: contact = 0.7", lasting=False, contact_at_last=0.7),
    "pulses": changed(
        EVENT + "|repeat|period", "at 3 every 7: S -> R @ 0.1", susceptible=None, settles=False
    ),
    "pulses-until": changed(EVENT, "at 3 every 7 until 12: S -> R @ 0.3", susceptible=1.0),
    "trigger": changed(EVENT, "when I > 60.5: contact = 0.7", lasting=False),
    "late-trigger": changed(EVENT, "when I > 40.5 after 2: contact = 0.7", lasting=False),
    # Rates that change with time or with the state
    "steps": Construct(
        {"season": "steps([0, 6], [1, 0.7])"}, "steps|time", lasting=False, contact_at_last=0.7
    ),
    "seasons": Construct({"season": "(1 + 0.3 * cos(2 * pi * t / 7))"}, "repeat|period", settles=False),
    "switch": changed("switch", "S -> R : 30 * (R < 60)", susceptible=0.85),
    "walk": Construct({"season": "exp(walk(7, 0.1))"}, "walk", certain_until=6),
    "decaying-walk": Construct({"season": "exp(walk(7, 0.1, decay=0.3))"}, "walk", certain_until=6),
    # Stays and delays
    "erlang-stay": Construct({"recovery": "I -> R after erlang(3, 1 / gamma)"}, STAY),
    "fixed-stay": Construct({"recovery": "I -> R after 1 / gamma"}, STAY),
    "delay-in-a-rate": Construct({"infection": "S -> I @ force * delay(I, 2, seeds) as infection"}, DELAY),
    "spread-delay-in-a-rate": Construct(
        {"infection": "S -> I @ force * delay(I, gamma(2, 1), seeds) as infection"}, DELAY
    ),
    "delay-in-a-flow": Construct(IN_TRANSIT, DELAY),
    "delay-in-reports": Construct(LATE_REPORTS, DELAY, counted="reported"),
    # Where and how time runs
    "warm-up": Construct({"time": "0 to 28 warmup 3"}, "warm"),
    "equilibrium-start": Construct({"init": "init S = 400\ninit equilibrium"}, "equilibrium", lasting=False),
    "discrete": Construct({"time": "0 to 28 discrete"}, "discrete"),
    "discrete-stay": Construct(
        {"time": "0 to 28 discrete", "recovery": "I -> R after 5"}, STAY + "|discrete"
    ),
    "discrete-delay": Construct({"time": "0 to 28 discrete"} | LATE_REPORTS, DELAY, counted="reported"),
    "years": Construct(IN_YEARS, day=1 / 365.25, rows=spans(0, 7, 14), future={None: 7}),
    # Rows of data
    "calendar-weeks": Construct(
        {"time": "2021-01-02 to 2021-01-30"}, origin="2021-01-02", rows=spans(0, 7, 14), future={None: 7}
    ),
    "gaps": Construct(rows=[*spans(0, 1, 2, 3, 4), *spans(6, 7, 8, 9, 10)]),
    "daily-then-weekly": Construct(rows=spans(0, 1, 2, 3, 4, 5, 12, 19), future={None: 7}),
    "rows-by-stratum": Construct(
        BY_AGE,
        rows=[*spans(*range(0, 13, 2), stratum="young"), *spans(0, 4, 8, 12, stratum="old")],
        future={"young": 2, "old": 4},
    ),
    "multinomial": Construct(
        BY_AGE | {"more": "observe typed[age] ~ multinomial(I + 10 * age)"},
        rows=[*spans(*range(0, 13, 2), stratum="young"), *spans(*range(0, 13, 2), stratum="old")],
        future={"young": 2, "old": 2},
        typed=True,
    ),
    "running-total": Construct(match={"cases": "diff(so_far)"}),
    "censored": Construct(detected=7),
    "column": Construct(
        {"observe": 'cases ~ poisson(column("share") * rho * incidence(infection) + 0.1)'},
        "column",
        column=0.8,
    ),
    "column-summed": Construct(
        {"observe": 'cases ~ poisson(column("share") * rho * incidence(infection) + 0.1)'},
        "column",
        column=0.8,
        split=True,
        match={"cases": "sum(cases)"},
    ),
    "versions": Construct(revised=True),
    "window-after-warm-up": Construct(
        {"time": "0 to 28 warmup 3", "observe": "cases ~ poisson(rho * incidence(infection, 2) + 0.1)"},
        "window|incidence|warm",
        rows=spans(*range(0, 11, 2)),
        future={None: 2},
    ),
    "window": Construct(
        {"observe": "cases ~ poisson(rho * incidence(infection, 2) + 0.1)"},
        "window|incidence",
        rows=spans(*range(0, 11, 2)),
        future={None: 2},
    ),
}
