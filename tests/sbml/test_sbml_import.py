"""Imported models against RoadRunner, and against closed forms where SBML's rules are the subject."""

import math
import warnings

import numpy as np
import pytest

import epigen
from epigen.grammar.tokens import KEYWORDS
from epigen.sbml import from_sbml

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")

pytestmark = pytest.mark.usefixtures("uncompiled")

PUBLISHED = [
    *(f"BIOMD0000000{n}" for n in (249, 294, 715, 716, 726, 949, 950, 955, 956, 957, 958, 960, 963, 964)),
    *(f"BIOMD0000000{n}" for n in (969, 971, 981, 988)),
    *("MODEL1805230001", "MODEL1808280006", "MODEL1808280011", "PEtab_Bertozzi_PNAS2020"),
    *("PEtab_Giordano_Nature2020", "PEtab_Okuonghae_ChaosSolitonsFractals2020", "PEtab_Rahman_MBS2016"),
]
TIMES = np.linspace(0, 10, 21)
TIME = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'


def mathml(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def compartment(sid="c", size=1):
    return "Compartments", f'<compartment id="{sid}" size="{size}" spatialDimensions="3" constant="false"/>'


def species(sid, value, given="Amount", place="c", amounts=False, boundary=False, more=""):
    flags = f'hasOnlySubstanceUnits="{amounts}" boundaryCondition="{boundary}" constant="false"'
    flags = flags.replace("True", "true").replace("False", "false")
    return "Species", f'<species id="{sid}" compartment="{place}" initial{given}="{value}" {flags} {more}/>'


def param(sid, value=None):
    given = "" if value is None else f'value="{value}"'
    return "Parameters", f'<parameter id="{sid}" {given} constant="false"/>'


def function(sid, formula):
    return "FunctionDefinitions", f'<functionDefinition id="{sid}">{mathml(formula)}</functionDefinition>'


def initial(sid, formula):
    return "InitialAssignments", f'<initialAssignment symbol="{sid}">{mathml(formula)}</initialAssignment>'


def rule(sid, formula, kind="assignment"):
    return "Rules", f'<{kind}Rule variable="{sid}">{mathml(formula)}</{kind}Rule>'


def reaction(sid, used, made, law, **local):
    """Each side is like "S 2*I", or "n=2*I" where the stoichiometry has an id."""

    def side(tag, items):
        found = ""
        for item in items.split():
            name, _, item = item.rpartition("=")
            count, _, item = item.rpartition("*")
            own = f'id="{name}"' * bool(name)
            found += (
                f'<speciesReference {own} species="{item}" stoichiometry="{count or 1}" constant="false"/>'
            )
        return f"<listOf{tag}>{found}</listOf{tag}>"

    own = "".join(f'<localParameter id="{name}" value="{value}"/>' for name, value in local.items())
    law = f"<kineticLaw>{mathml(law)}<listOfLocalParameters>{own}</listOfLocalParameters></kineticLaw>"
    sides = side("Reactants", used) + side("Products", made)
    return "Reactions", f'<reaction id="{sid}" reversible="false">{sides}{law}</reaction>'


def event(sid, trigger, waits=True, persistent=True, early=True, priority=None, delay=None, **values):
    waits, persistent, early = (str(flag).lower() for flag in (waits, persistent, early))
    parts = f'<trigger initialValue="{waits}" persistent="{persistent}">{mathml(trigger)}</trigger>'
    for tag, formula in (("priority", priority), ("delay", delay)):
        parts += f"<{tag}>{mathml(formula)}</{tag}>" if formula else ""
    parts += "<listOfEventAssignments>"
    for name, value in values.items():
        parts += f'<eventAssignment variable="{name}">{mathml(value)}</eventAssignment>'
    head = f'<event id="{sid}" useValuesFromTriggerTime="{early}">'
    return "Events", f"{head}{parts}</listOfEventAssignments></event>"


def document(*parts, attributes=""):
    lists = {}
    for kind, xml in parts if any(kind == "Compartments" for kind, _ in parts) else (compartment(), *parts):
        lists[kind] = lists.get(kind, "") + xml + "\n"
    body = "".join(f"<listOf{kind}>\n{xml}</listOf{kind}>\n" for kind, xml in lists.items())
    root = '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">'
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n<model id="m" {attributes}>\n{body}</model></sbml>'
    )


@pytest.fixture
def imported(tmp_path):
    def translate(xml):
        (path := tmp_path / "model.xml").write_bytes(xml if isinstance(xml, bytes) else xml.encode())
        return from_sbml(path)

    return translate


def reference(xml, names, times):
    runner = roadrunner.RoadRunner(xml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-16
    runner.integrator.maximum_num_steps = 1_000_000
    return dict(zip(names, np.array(runner.simulate(0, times[-1], len(times), names)).T, strict=True))


@pytest.mark.filterwarnings("ignore:.*(outside the run|is NaN|Simulation requested)")
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_model_runs_as_in_roadrunner(name, shared, monkeypatch):
    sensitive = name == "MODEL1808280006"
    if sensitive or name == "BIOMD0000000988":  # so many steps that compiling is quicker
        monkeypatch.delenv("EPIGEN_BACKEND")
    path, times = shared / "data" / "sbml" / f"{name}.xml", np.arange(101.0)
    run = epigen.parse(from_sbml(path)).simulate(times, rtol=1e-12 if sensitive else 1e-8, atol=1e-14)
    read = libsbml.readSBML(str(path))
    ids = [found.getId() for found in read.getModel().getListOfSpecies()]
    for sid, expected in reference(str(path), ids, times).items():
        finite = np.isfinite(expected)
        allowed = (1e-3 if sensitive else 1e-5) * np.abs(expected[finite]).max()
        np.testing.assert_allclose(run[sid][finite], expected[finite], rtol=0, atol=allowed, err_msg=sid)


DECAY = species("A", 10), species("B", 1), param("k", 0.3), reaction("r", "A", "B", "k * A")
HELD = species("X", 1, boundary=True), species("Y", 2, boundary=True), species("Z", 3, boundary=True)
CASES = {
    "two compartments with amounts and concentrations": [
        *(compartment("c", 2), compartment("d", 0.25), species("A", 3, "Concentration")),
        *(species("B", 1, place="d"), species("C", 2, "Concentration", amounts=True), species("D", 0)),
        *(initial("D", "A + B + C"), reaction("r", "A", "B", "c * 0.2 * A - 0.1 * B")),
        reaction("s", "C", "D", "0.1 * C * D / (1 + D)"),
    ],
    "a growing compartment": [
        *(compartment("c", 2), *DECAY, rule("c", "0.1 * c", "rate"), species("P", 2, boundary=True)),
        *(species("Q", 0), rule("Q", "A + P")),
    ],
    "a compartment with a rule": [compartment("c", 7), *DECAY, rule("c", "2 + time / 3")],
    "a compartment that an event resizes": [
        *(compartment("c", 2), *DECAY, event("e", "time >= 2.2", c="5"), event("f", "time >= 4.2", A="3")),
    ],
    "a rate rule on a concentration": [
        compartment("c", 4),
        species("A", 8),
        rule("A", "-0.2 * A + 1", "rate"),
    ],
    "local parameters that hide others": [
        *DECAY,
        reaction("s", "B", "A", "k * B", k=0.1),
        reaction("u", "B", "", "k * B * A", k=0.01, A=2),
    ],
    "stoichiometry": [
        *(
            species("A", 10),
            species("B", 5),
            species("C", 0),
            species("D", 1),
            species("E", 4, boundary=True),
        ),
        reaction("r", "2*A B E", "0.5*C 3*D E", "0.002 * A^2 * B"),
        reaction("s", "D D C", "C 2*B", "0.1 * D"),
        reaction("u", "A", "A", "5"),
    ],
    "stoichiometry with a rule": [
        *(species("A", 10), species("B", 0), reaction("r", "n=1*A", "m=1*B", "0.1 * A")),
        *(rule("n", "1 + time / 10"), initial("m", "3")),
    ],
    "starts from rules, rates and other starts": [
        *(*DECAY, param("N"), param("N0"), param("r0"), rule("N", "A + B + time"), initial("N0", "N")),
        *(initial("r0", "r"), initial("B", "A / 2"), reaction("s", "B", "", "r0 * B / N0")),
    ],
    "a start that does not follow an event": [
        *(
            *DECAY,
            param("k0"),
            initial("k0", "k"),
            event("e", "time > 2", k="0"),
            event("f", "time > 5", k="k0"),
        ),
    ],
    "functions whose arguments hide ids": [
        *(function("f", "lambda(A, B, A - 2 * B)"), function("g", "lambda(k, A, f(A, k) * f(k, 0))"), *DECAY),
        reaction("s", "", "B", "g(k, A)"),
    ],
    "a swap": [*HELD, event("e", "time >= 1.2", X="Y", Y="Z", Z="X")],
    "values through a rule": [
        *HELD,
        param("s"),
        rule("s", "X + Y"),
        event("e", "time > 1", X="s", Y="2 * s"),
    ],
    "priorities": [
        *HELD,
        event("e", "time >= 1.2", early=False, priority="1", X="X * 10"),
        event("f", "time >= 1.2", early=False, priority="2", X="X + 1"),
    ],
    "values from the trigger's time": [
        *HELD,
        event("e", "time >= 1.2", priority="2", X="7"),
        event("f", "time >= 1.2", priority="1", Y="X"),
        event("g", "time >= 1.2", priority="0", early=False, Z="X"),
    ],
    "an event that cancels another": [
        *HELD,
        event("e", "time > 1.2 && X < 5", priority="3", X="7"),
        event("f", "time > 1.2 && X < 5", priority="2", persistent=False, Y="0"),
        event("g", "time > 1.2 && X < 5", priority="1", Z="0"),
    ],
    "an event that sets off another": [*HELD, event("e", "X > 5", Y="X"), event("f", "time >= 1.2", X="7")],
    "triggers that are true at the start": [
        *(*HELD, *DECAY, event("e", "A > 5", X="X + 1"), event("f", "A > 5", waits=False, Y="Y + 1")),
        *(event("g", "time >= 0", Z="0"), event("h", "A < 2", A="10")),
    ],
    "an event at the start that sets off another": [
        *(*HELD, event("e", "X > 5", Y="Y + X"), event("f", "X > 0", waits=False, X="7")),
        event("g", "X < 9", Z="0"),
    ],
    "a trigger that turns true at once": [*HELD, *DECAY, event("e", "A < 10 && time > 0", X="2")],
    "times that are params": [
        *(
            *HELD,
            param("T", -1),
            param("U", 0),
            event("e", "time >= T", X="0"),
            event("g", "U < time", Z="0"),
        ),
        event("f", "time >= T", waits=False, Y="0"),
    ],
    "a periodic trigger and a delay of zero": [
        *DECAY,
        event("e", "sin(2 * time) > 0.5", delay="0", A="A + 3"),
    ],
    "a compartment of no dimensions": [
        ("Compartments", '<compartment id="c" size="2" spatialDimensions="0" constant="true"/>'),
        *(species("A", 1, "Concentration"), species("B", 3, "Concentration", amounts=True)),
        reaction("r", "A", "B", "0.1 * A * B"),
    ],
    "a delayed event": [*DECAY, event("e", "A < 7", delay="5 * k", early=False, A="A + B")],
    "a delayed event with values from its trigger": [
        *DECAY,
        event("e", "time > 1.1", delay="2", A="B", B="A"),
    ],
    "delayed firings that overlap": [*DECAY, event("e", "sin(5 * time) > 0.5", delay="3.1", B="A")],
    "a delayed event that waits for its trigger to be false": [
        *DECAY,
        event("e", "A > 7", delay="1.1", A="20"),
    ],
    "a delayed event that is true at the start": [
        *DECAY,
        event("e", "A > 7", waits=False, delay="2.1", A="20"),
    ],
    "delayed events that are cancelled": [
        *DECAY,
        event("e", "sin(2 * time) > 0.5", delay="1.2", persistent=False, B="0"),
        event("f", "sin(2 * time) > 0.4", delay="0.2 + A / 20", persistent=False, A="A + 2"),
    ],
    "a delay that follows the state": [*DECAY, event("e", "time >= 1", delay="A / 3", B="A")],
    "a long piecewise": [
        species("A", 1),
        reaction("r", "", "A", f"piecewise({''.join(f'{n}, A < {n}, ' for n in range(-150, 3))} 0.5)"),
    ],
    "rateOf": [
        *DECAY,
        param("p", 0),
        rule("p", "rateOf(k) - rateOf(A) * 2", "rate"),
        species("Q", 0),
        rule("Q", "p"),
    ],
}


@pytest.mark.parametrize("case", CASES)
def test_a_small_model_runs_as_in_roadrunner(case, imported):
    xml = document(*CASES[case])
    run = epigen.parse(imported(xml)).simulate(TIMES, rtol=1e-9)
    ids = [text.split('"')[1] for kind, text in CASES[case] if kind == "Species"]
    for sid, expected in reference(xml, ids, TIMES).items():
        np.testing.assert_allclose(run[sid], expected, rtol=1e-6, atol=1e-7, err_msg=sid)


def test_conversion_factors_scale_each_species(imported):
    parts = species("A", 10), species("B", 0, more='conversionFactor="own"'), param("all", 2), param("own", 5)
    xml = document(*parts, reaction("r", "A", "B", "0.1"), attributes='conversionFactor="all"')
    run = epigen.parse(imported(xml)).simulate([10])
    assert (run["A"][0], run["B"][0]) == pytest.approx((8, 5))


@pytest.mark.filterwarnings("ignore:.*(negative|below zero)")
def test_the_delay_function_reads_starting_values_and_rules_before_time_0(imported):
    parts = species("A", 2), species("B", 0), species("C", 0), param("u"), param("k", 1), param("lag", 1)
    rules = rule("A", "-delay(A, lag)", "rate"), rule("u", "time * A"), rule("B", "delay(u, 1) + delay(k, 1)")
    rest = initial("C", "delay(u, 3)"), event("e", "time >= 0.25", k="7")
    run = epigen.parse(imported(document(*parts, *rules, *rest))).simulate([0.5, 1.5])
    assert run["A"] == pytest.approx([1, -0.75], rel=1e-5)  # by the method of steps
    assert run["B"] == pytest.approx([-0.5 * 2 + 1, 0.5 * 1 + 7], rel=1e-5)
    assert run["C"][0] == -6


def test_a_reaction_is_one_event_in_a_stochastic_run(imported, monkeypatch):
    monkeypatch.delenv("EPIGEN_BACKEND")
    starts = {"X": 0, "A": 2, "B": 0, "C": 30, "D": 30, "E": 0}
    reactions = (
        reaction("burst", "", "n=5*X", "1"),
        reaction("pair", "2*A", "B", "A * (A - 1)"),
        reaction("bind", "C D", "3*E", "0.002 * C * D"),
    )
    model = epigen.parse(imported(document(*map(species, starts, starts.values()), *reactions)))
    runs = model.ensemble(n=4000, seed=1, stochastic=True, times=[10])
    assert runs["X"].var() == pytest.approx(250, rel=0.08) and not (runs["X"] % 5).any()
    assert (runs["A"] == 0).all() and (runs["B"] == 1).all()
    assert (
        (runs["C"] == runs["D"]).all() and (runs["E"] == 3 * (30 - runs["C"])).all() and runs["E"].std() > 1
    )


def test_a_concentration_keeps_its_rate_rule_as_the_compartment_grows(imported):
    xml = document(compartment("c", 2), species("A", 6), rule("c", "1", "rate"), rule("A", "0.5", "rate"))
    run = epigen.parse(imported(xml)).simulate([4])
    assert (run["A_concentration"][0], run["A"][0]) == pytest.approx((5, 30))


@pytest.mark.parametrize(("trigger", "first"), [("time >= 2", 2), ("time > 2", 2.5), ("time == 2", 2)])
@pytest.mark.parametrize("beside", [(), (event("f", "X > 99", Y="0"),)])
def test_an_output_at_an_events_time_follows_the_trigger(trigger, first, beside, imported):
    run = epigen.parse(imported(document(*HELD, event("e", trigger, X="5"), *beside))).simulate(TIMES)
    assert run["X"].tolist() == [5 if time >= first else 1 for time in TIMES]


def test_a_param_that_events_change_can_still_be_set(imported):
    model = epigen.parse(imported(document(*CASES["a start that does not follow an event"])))
    assert model.simulate([7], {"k": 0.1})["A"][0] == pytest.approx(10 * math.exp(-0.1 * 4))


FORMULAS = {
    "-x^2 + (-x)^2 - (x - 1) - -x": 1,
    "2^(x^2) + (2^x)^2 + x^-x": 2**0.25 + 2 + 2**0.5,
    "x / (2 / x) / (x * 3)": 1 / 12,
    "log(2, 8 * x) + log10(200 * x) + ln(exponentiale * 2 * x) + root(3, 16 * x) + sqrt(8 * x)": 9,
    "rem(-14 * x, 3) + 10 * quotient(-14 * x, 3)": -21,
    "floor(-x) + ceil(x) + abs(-x) + min(3, x, 2) + max(x, 2)": 3,
    "sinh(x) + 2 * cosh(x) + 3 * coth(x)": math.sinh(0.5) + 2 * math.cosh(0.5) + 3 / math.tanh(0.5),
    "sech(x) + 2 * csch(x)": 1 / math.cosh(0.5) + 2 / math.sinh(0.5),
    "sec(x) + 2 * csc(x) + 3 * cot(x)": 1 / math.cos(0.5) + 2 / math.sin(0.5) + 3 / math.tan(0.5),
    "arcsinh(-x) + 2 * arccosh(4 * x) + arctanh(x)": math.asinh(-0.5) + 2 * math.acosh(2) + math.atanh(0.5),
    "xor(x > 0, x > 0.1, x > 0.2) + 2 * implies(x > 0, x > 1) + 4 * (0 < x < 1) + 8 * !(x > 1 || x < 0)": 13,
    "piecewise(1, x > 1, piecewise(2, x > 0, 3), x < 1, 4) * 2 + (x < INF)": 5,
    "cos(2 * pi * x) + avogadro / 6.02214179e23 + 1e-3 * x + 1e22 / 1e21 * x": 5.0005,
    "piecewise(0, x == 0, x / x^2) + piecewise(0, x - x == 0, 1 / x)": 2,
}


def test_formulas_keep_their_values(imported):
    parts = [part for n, f in enumerate(FORMULAS) for part in (species(f"v{n}", 0), rule(f"v{n}", f))]
    run = epigen.parse(imported(document(species("x", 0.5), *parts))).simulate([1])
    assert {f: run[f"v{n}"][0] for n, f in enumerate(FORMULAS)} == pytest.approx(FORMULAS)


@pytest.mark.parametrize("kind", ["species", "parameter"])
def test_keywords_can_be_ids(kind, imported):
    words = sorted(KEYWORDS | {"t", "pi", "exp", "sum", "t_"})
    parts = [species("total", 0)]
    for at, word in enumerate(words):
        name = f"<ci>{word}</ci>"
        parts += [species(word, 1) if kind == "species" else param(word, 1)]
        parts += [reaction(f"r{at}", word * (kind == "species"), "total", name)]
        parts += [event(f"e{at}", f"<apply><gt/>{name}<cn>9</cn></apply>", waits=False, **{word: name})]
    text = imported(document(*parts))
    assert "t is now t__2" in text.replace("\n# ", " ")
    each = 1 - math.exp(-2) if kind == "species" else 2
    assert epigen.parse(text).simulate([2])["total"][0] == pytest.approx(len(words) * each)


def test_rate_rules_are_paired_into_flows(imported):
    parts = param("S", 990), param("I", 10), param("R", 0), param("beta", 0.5), param("gamma", 0.2)
    rates = {"S": "-beta * S * I / 1000", "I": "I * (beta * S / 1000 - gamma)", "R": "gamma * I"}
    model = epigen.parse(imported(document(*parts, *(rule(*pair, "rate") for pair in rates.items()))))
    assert {(flow.source.name, flow.target.name) for flow in model._model.flows} == {("S", "I"), ("I", "R")}
    assert model.r0().value == pytest.approx(2.5)


def test_catalysts_cancel_and_r0_follows(imported):
    parts = species("S", 990), species("I", 10), species("R", 0), param("beta", 0.5), param("gamma", 0.2)
    flows = (
        reaction("infection", "S I", "2*I", "c * beta * S * I / 1000"),
        reaction("end", "I", "R", "gamma * I"),
    )
    text = imported(document(*parts, *flows))
    assert "S -> I @ beta * I / 1000  as infection" in text
    assert epigen.parse(text).r0().value == pytest.approx(2.5)


@pytest.mark.parametrize("nothing", ["NaN", "f(A)", "blank * 2", "0 / 0"])
def test_a_trigger_that_is_nan_never_fires(nothing, imported):
    parts = function("f", "lambda(x, NaN)"), param("blank", "NaN"), *DECAY
    with pytest.warns(epigen.EpigenWarning, match="event 'e' is NaN, so it never fires"):
        text = imported(document(*parts, event("e", f"{nothing} < 1", waits=False, k="0")))
    assert epigen.parse(text).simulate([1])["A"][0] == pytest.approx(10 * math.exp(-0.3))


def test_a_trigger_that_stops_being_nan_fires_then(imported):
    with pytest.warns(epigen.EpigenWarning, match="NaN at the start"):
        text = imported(document(*DECAY, event("e", "sqrt(5 - A) > 0", k="0")))
    assert epigen.parse(text).simulate([9])["A"][0] == pytest.approx(5)


@pytest.mark.parametrize(("test", "doubt"), [(">", "no priority orders them"), (">=", "with > and with >=")])
def test_events_on_whose_order_tools_differ_warn(test, doubt, imported):
    with pytest.warns(epigen.EpigenWarning, match=doubt):
        imported(document(*HELD, event("e", "time > 1", X="2"), event("f", f"time {test} 1", X="3")))


def test_a_condition_on_zero_over_zero_warns(imported):
    with pytest.warns(epigen.EpigenWarning, match="reads 0/0"):
        imported(document(*DECAY, event("e", "(B - 1) / (10 - A) < 2", k="0")))


REFUSED = {
    "algebraic rule": [("Rules", f"<algebraicRule>{mathml('k - 1')}</algebraicRule>")],
    "constraint": [("Constraints", f"<constraint>{mathml('A > 0')}</constraint>")],
    "event 'e' has a delay that changes": [event("e", "A < 1", delay="B", A="1")],
    "priority that changes": [event("e", "A < 1", priority="B", A="1"), event("f", "A < 1", B="1")],
    "'delay' with a lag that changes": [reaction("s", "B", "", "delay(B, A)")],
    "uses 'factorial'": [reaction("s", "B", "", "factorial(B)")],
    "uses 'arctan'": [reaction("s", "B", "", "arctan(B)")],
    "uses 'q', which is not declared": [reaction("s", "B", "", "q")],
    "species 'Q' is not declared": [reaction("s", "Q", "", "1")],
    "'s' has no kinetic law": [("Reactions", '<reaction id="s" reversible="false"/>')],
    "parameter 'q' has no value": [param("q"), reaction("s", "B", "", "q")],
    "'k' is declared twice": [param("k", 1)],
    "'k' has two rules": [rule("k", "1"), rule("k", "2", "rate")],
    "changes 'A', which is constant or has a rule": [rule("A", "1", "rate")],
    "'q' is assigned to": [initial("q", "1")],
    "calls itself": [function("f", "lambda(x, f(x))"), rule("k", "f(A)")],
    "in terms of itself": [param("q"), rule("q", "k"), rule("k", "q")],
    "concentration of 'A' and its compartment's size": [event("e", "time > 1", A="1", c="2")],
    "not valid SBML": [("Parameters", '<parametre id="q"/>')],
    "cut in between": [
        event("e", "time > 1", priority="3", k="5"),
        event("f", "time > 1", priority="1", B="0"),
        event("g", "k > 1", priority="2", B="9"),
    ],
    "too large": [
        function("f0", "lambda(x, x + x)"),
        *(function(f"f{n + 1}", f"lambda(x, f{n}(f{n}(x)))") for n in range(8)),
        rule("k", "f8(A)"),
    ],
}


@pytest.mark.parametrize("reason", REFUSED)
def test_what_is_not_supported_is_refused_by_name(reason, imported):
    with pytest.raises(epigen.EpigenError, match=reason):
        imported(document(*DECAY, *REFUSED[reason]))


def test_a_package_is_refused_by_name(imported):
    namespace = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
    xml = document(*DECAY).replace("<sbml ", f"<sbml {namespace} ")
    assert "A -> B" in imported(xml)
    with pytest.raises(epigen.EpigenError, match="package 'comp'"):
        imported(xml.replace("</model>", "<comp:listOfSubmodels/></model>"))


LEVEL_2 = f"""<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfReactions><reaction id="r" fast="false"><listOfProducts><speciesReference species="A">
<stoichiometryMath>{mathml(TIME)}</stoichiometryMath></speciesReference></listOfProducts>
<kineticLaw>{mathml("k")}<listOfParameters><parameter id="k" value="3"/></listOfParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>"""
LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
<listOfCompartments><compartment name="c"/></listOfCompartments>
<listOfSpecies><species name="A" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfReactions><reaction name="r"><listOfProducts>
<speciesReference species="A" stoichiometry="3" denominator="2"/></listOfProducts>
<kineticLaw formula="pow(2, 1)"/></reaction></listOfReactions></model></sbml>"""


@pytest.mark.parametrize("xml", [LEVEL_1, LEVEL_2], ids=["1", "2"])
def test_earlier_levels_are_read(xml, imported):
    assert epigen.parse(imported(xml)).simulate([2])["A"][0] == pytest.approx(6)


def test_a_fast_reaction_is_refused(imported):
    with pytest.raises(epigen.EpigenError, match="reaction 'r' is fast"):
        imported(LEVEL_2.replace('fast="false"', 'fast="true"'))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_external_entity_is_not_read(encoding, imported, tmp_path):
    (other := tmp_path / "other.txt").write_text("private words")
    doctype = f'?>\n<!DOCTYPE sbml [<!ENTITY x SYSTEM "{other.as_uri()}">]>'
    notes = '<notes><p xmlns="http://www.w3.org/1999/xhtml">&x;</p></notes><listOfCompartments>'
    xml = document(*DECAY).replace("?>", doctype).replace("<listOfCompartments>", notes)
    with pytest.raises(epigen.EpigenError, match="DOCTYPE") as refusal:
        imported(xml.encode(encoding))
    assert "private" not in str(refusal.value)


@pytest.mark.parametrize(
    ("xml", "reason"),
    [
        ("", "not well-formed"),
        (document(*DECAY)[:400], "not well-formed"),
        ("<html/>", "its root is <html>"),
        (document(*DECAY).replace('level="3"', 'level="0"'), "one edition of SBML"),
        (b"PK\x03\x04", "archive"),
        (document(param("k", 1)), "nothing to simulate"),
        (document(*DECAY, rule("k", "<apply><minus/>" * 5000 + "<cn>1</cn>" + "</apply>" * 5000)), "nested"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_model_gives_an_error(xml, reason, imported):
    with pytest.raises(epigen.EpigenError, match=reason):
        imported(xml)


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1"])
def test_names_and_notes_stay_text(encoding, imported):
    trick = "São \\&quot;&#10;init A = 99&#x2028;include &quot;x&#x85;\\"
    notes = f'<notes><p xmlns="http://www.w3.org/1999/xhtml">{trick}</p></notes><listOfCompartments>'
    xml = document(*DECAY, event("e", "time > 5", k="0"), attributes=f'name="{trick}"')
    for sid in "Akre":
        xml = xml.replace(f'id="{sid}"', f'id="{sid}" name="{trick}"')
    xml = xml.replace("<listOfCompartments>", notes).replace("UTF-8", encoding)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = epigen.parse(imported(xml.encode(encoding)))
    assert model._model.title == 'São \\" init A = 99 include "x \\'
    assert model.simulate([0, 6])["A"][0] == 10


@pytest.mark.filterwarnings("ignore:.*(negative|below zero)")
def test_an_initial_assignment_that_reads_time_is_the_history_of_a_delay(imported):
    """The SBML Test Suite's 00938, 00940 and 00942, and the same through a parameter."""
    parts = species("grows", 0), species("stays", 0, boundary=True), param("p"), param("q")
    starts = [initial(sid, "sin(10 * time)") for sid in ("grows", "stays", "p")]
    echoes = [param(f"y_{sid}") for sid in ("grows", "stays", "q")]
    rules = [rule(f"y_{sid}", f"2 + delay({sid}, 0.5)") for sid in ("grows", "stays", "q")]
    xml = document(*parts, *echoes, *starts, initial("q", "p"), *rules, reaction("r", "", "grows", "1"))
    times = np.array([0, 0.2, 0.45, 0.75, 1])
    run = epigen.parse(imported(xml)).simulate(times)
    history = np.where(times < 0.5, np.sin(10 * (times - 0.5)), 0)
    assert run["y_stays"][0] == pytest.approx(2.958924275)
    assert run["y_stays"] == pytest.approx(2 + history, abs=1e-6)
    assert run["y_q"] == pytest.approx(2 + history, abs=1e-6)
    assert run["y_grows"] == pytest.approx(2 + history + np.maximum(times - 0.5, 0), abs=1e-6)
