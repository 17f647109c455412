"""Exported models validate, and run the same in RoadRunner and after being imported again."""

import os
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import epigen
from epigen import specs
from epigen.dsl.setting import Setting
from epigen.sbml import from_sbml, to_sbml

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
pytestmark = pytest.mark.usefixtures("uncompiled")

INEXPRESSIBLE = {
    "multigenerational": "discrete",
    "sir_discrete": "discrete",
    "seair_delayed": "fixed stay",
    "measles": "warm-up",
    "dengue": "warm-up",
    "tuberculosis": "equilibrium",
    "influenza": "window",
    "hospital": "window",
}


def exported(model, params=None, scenario=None):
    xml = to_sbml(Setting.of(model._model, scenario, params))
    document = libsbml.readSBMLFromString(xml)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)  # none are declared
    document.checkConsistency()
    errors = map(document.getError, range(document.getNumErrors()))
    assert [e.getMessage() for e in errors if e.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []
    assert document.getLevel() == 3
    return xml, document


def assert_same_everywhere(model, folder, params=None, scenario=None, until=None):
    xml, document = exported(model, params, scenario)
    sbml, checked = document.getModel(), model._model
    ids = {x.getName(): x.getId() for x in [*sbml.getListOfSpecies(), *sbml.getListOfParameters()]}
    names = [q.name for q in checked.of_kind("compartment", "output") if "#" not in q.name]
    columns = [ids[element] for name in names for element in checked.element_names(name)]
    options = {"until": until}
    run = model.simulate(params=params, scenario=scenario, **options)
    ours = np.column_stack([run[name].reshape(len(run.time), -1) for name in names])

    runner = roadrunner.RoadRunner(xml)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
    runner.integrator.stiff = checked.state_size < 50  # each event would cost a large model a new Jacobian
    theirs = np.array(runner.simulate(0, run.time[-1] - run.time[0], len(run.time), columns))
    (path := folder / "model.xml").write_text(xml, encoding="utf-8")
    back = epigen.parse(text := from_sbml(path)).simulate(**options)
    np.testing.assert_array_equal(back.time, run.time)
    scale = np.abs(ours).max(axis=0) + 1e-6
    for other in (theirs, np.column_stack([back[column] for column in columns])):
        np.testing.assert_allclose(other / scale, ours / scale, rtol=0, atol=1e-5)
    return text


@pytest.mark.filterwarnings("ignore:.*(written as numbers|outside the run|SBML has no 'control')")
@pytest.mark.parametrize("name", [name for name in specs.names() if name not in INEXPRESSIBLE])
def test_a_bundled_model_runs_the_same_everywhere(name, tmp_path, monkeypatch):
    model = epigen.load(name)
    if in_full := os.environ.get("EPIGEN_TEST_LARGE"):
        monkeypatch.delenv("EPIGEN_BACKEND")
    elif model._model.state_size > 8:
        pytest.skip("EPIGEN_TEST_LARGE=1 runs every model over its whole span, which takes many minutes")
    assert_same_everywhere(model, tmp_path, until=None if in_full else 35)


@pytest.mark.parametrize("name", INEXPRESSIBLE)
def test_what_sbml_cannot_express_is_refused(name):
    with pytest.raises(epigen.EpigenError, match=INEXPRESSIBLE[name]):
        exported(epigen.load(name))


SIR = """time 0 to 20
compartments S, I, R
param beta = 0.6
param gamma = 0.2
S -> I @ beta * I / (S + I + R) as infection
I -> R @ gamma
init S = 990
init I = 10
"""
AGES = """time 0 to 20
dim age = ["0-19", "20–59", "60+", "60-"]
compartments S, I, R over age
param people[age] = [300, 0, 500, 100]
param C[k in age, j in age] = if k == j then 0.5 else 0.1
let N = S + I + R
S[k] -> I[k] @ sum(j, C[k, j] * I[j] / N[j]) as infection
I -> R @ 0.2
init S = people
init I["0-19"] = 5
"""
CASES = {
    "an empty stratum": AGES
    + "let each = 1 / N\noutput share = I * each\noutput cases = incidence(infection)",
    "ageing": AGES + "for X in S, I: X[k] -> X[k + 1] @ 0.05",
    "events by stratum": AGES + 'when I > 40: S -> R @ 0.5\nat 1.5 + age: S -> R : 20 where age >= "60+"',
    "Erlang stays": SIR.replace("I -> R @ gamma", "I -> R after erlang(3, 1 / gamma)") + "at 4: I -> R @ 0.5",
    "events in file order": SIR
    + "at 5: beta = 0.1\nat 5: gamma = beta * 3\nat 5: beta = gamma * 2\nat 0: I = 30",
    "a trigger that is true at the start": SIR + "when I > 5: S -> R @ 0.2\nwhen I > 5: gamma = S / 3000",
    "a policy that comes and goes": SIR + "when I > 60: beta = 0.05\nwhen I < 30: beta = 0.6",
    "params that follow": SIR.replace("= 0.6", "= 3 * gamma")
    + "at 3: gamma = 0.1\nat 8: beta = 1\nat 9: gamma = 0.3",
    "a time that an event sets": SIR + "param due = 19\nwhen I > 50: due = t + 2.5\nat due: S -> R @ 0.5",
    "a time that is moved into the past": SIR + "param due = 15\nat due: S -> R @ 0.5\nat 5: due = 2",
    "too few people": SIR + "at 2: S -> R : 5000",
    "a late start": SIR.replace("0 to 20", "10 to 20 every 0.1") + "at 12.3: beta = t / 10\noutput x = t * I",
    "dates": SIR.replace("0 to 20", "2020-03-01 to 2020-03-20") + "at 2020-03-05: beta = 0.3",
    "integrals": SIR + "output x = 1 + incidence(infection) / 2 - incidence(I)\nS -> R @ cumulative(I) / 1e5",
    "a flow that reads its own past": SIR
    + "let done = cumulative(shots)\nS, I -> R @ 1 / (9 + done) as shots",
    "functions of time": SIR + "S -> R @ steps([2, 5, 9], [0.1, 0, 0.2]) + linear([1, 4, 6], [0, 0.1, 0.02])",
    "functions": SIR
    + "output x = mod(-t, 3) + log10(S) + sqrt(I) + min(S, I, 50) + (t > 3 and not S > 700) - 2^-t",
    "a steep logistic": SIR + "let up = exp(90 * (t - 5.5))\nS -> R @ 0.1 * up / (1 + up)",
    "an event at an output time in thirds": SIR.replace("0 to 20", "0 to 4 every 1 / 3")
    + "param T = 2 / 3\nat T: S -> R @ 0.5\nat 7 / 3: S -> R @ 0.5",
    "events at output times that round down": SIR.replace("0 to 20", "0 to 7 every 0.7")
    + "at 2.1: S -> R @ 0.5\nat 4.2: S -> R @ 0.5\nat 4.9: S -> R @ 0.5",
    "reactions": SIR
    + "2 S + I -> 3 R : 1e-5 * S * I as meeting\n-> 5 S : 2\noutput met = cumulative(meeting)",
    "units": SIR.replace("0 to 20", "0 to 20 weeks") + "R -> S @ 1 / (30 days)",
    "repeating events": SIR + "at 2 every 3 until 11: S -> R @ 0.2\nat -3.5 every 4: R -> S : 5",
    "a late trigger": SIR + "when I > 50 after 2.5: S -> R @ 0.5",
    "a delay with a distribution": SIR + "output admitted = delay(I, gamma(3, 1.5), 4)",
    "periodic steps": SIR + "S -> R @ steps([0, 2.5], [0.1, 0], period=7)",
    "observations and walks": SIR + "R -> S @ 0.1 * exp(walk(7, 0.1))\nobserve ill ~ poisson(0.5 * I)",
    "names": SIR
    + "param β = 0.1\nparam time = 2\nparam ratio = 3\nparam 率 = 1\nS -> R @ β * 率 / time / ratio",
}


@pytest.mark.filterwarnings("ignore:.*too few people")
@pytest.mark.parametrize("case", CASES)
def test_a_small_model_runs_the_same_everywhere(case, tmp_path):
    assert_same_everywhere(epigen.parse(CASES[case]), tmp_path)


@pytest.mark.parametrize("value", [2 / 3, 0.1 + 0.2, 1e-314, -5e-324, 1.7976931348623157e308, 1e-5 / 3])
def test_numbers_come_back_exactly(value, tmp_path):
    model = epigen.parse(f"{SIR}param k = {value!r}\noutput x = k\noutput y = if t < 0 then 0 else {value!r}")
    xml, _ = exported(model)
    (path := tmp_path / "model.xml").write_text(xml, encoding="utf-8")
    back = epigen.parse(from_sbml(path)).simulate([0])
    assert back["x"][0] == back["y"][0] == value


@pytest.mark.parametrize(
    ("rate", "reversible"),
    [
        ("@ (1 - gamma) * (1 + 0.5 * cos(t)) * I / (S + I)", False),
        (": max(S - I, 0)", False),
        ("@ gamma\nat 3: gamma = gamma / 2", False),
        ("@ steps([0, 5], [1, 2])", False),
        (": gamma * (S - I)", True),
        ("@ gamma - 1", True),
        ("@ sin(t)", True),
        ("@ gamma\nat 3: gamma = gamma - 1", True),
    ],
)
def test_a_flow_that_can_be_negative_is_reversible(rate, reversible):
    _, document = exported(epigen.parse(f"{SIR}S -> R {rate}"))
    assert document.getModel().getReaction("S_to_R").getReversible() == reversible


def test_a_batch_is_one_reaction():
    _, document = exported(epigen.parse(f"{SIR}2 S + I -> 5 R : 1 as meeting"))
    reaction = document.getModel().getReaction("meeting")
    sides = reaction.getListOfReactants(), reaction.getListOfProducts()
    counts = [{item.getSpecies(): item.getStoichiometry() for item in side} for side in sides]
    assert counts == [{"S": 2, "I": 1}, {"R": 5}]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (SIR.replace("0 to 20", "0 to 20 days warmup 5 days"), "no warm-up"),
        (SIR + "init equilibrium", "an equilibrium"),
        (SIR + "output weekly = incidence(infection, 7)", "over a window"),
    ],
)
def test_a_start_or_a_window_that_sbml_lacks_is_refused(text, reason):
    with pytest.raises(epigen.EpigenError, match=reason):
        exported(epigen.parse(text))


def test_values_that_are_set_and_scenarios_are_exported(tmp_path):
    model = epigen.parse(
        AGES + 'param k0 = 0.1\nparam k1 = k0\nR -> S @ k1\nscenario a { C["60+", age] = 0 }'
    )
    params = {"k1": 0.5, 'people["20–59"]': 70, 'I["60+"]': 9}
    assert_same_everywhere(model, tmp_path, params, "a")


def test_formulas_of_params_and_integrals_come_back(tmp_path):
    text = SIR.replace("= 0.6", "= 3 * gamma") + "output cases = 2 * incidence(infection)"
    back = re.sub(" +", " ", assert_same_everywhere(epigen.parse(text), tmp_path))
    assert "param beta = 3 * gamma" in back
    assert "output cases = 2 * incidence(infection)" in back
    assert "when" not in back


def test_incidence_survives_the_loss_of_the_annotation(tmp_path):
    model = epigen.parse(SIR + "output cases = incidence(infection)")
    (path := tmp_path / "bare.xml").write_text(
        re.sub("(?s)<annotation>.*</annotation>", "", exported(model)[0])
    )
    back = epigen.parse(from_sbml(path)).simulate(until=20)
    np.testing.assert_allclose(back["cases"], model.simulate()["cases"], rtol=1e-5)


def test_a_radius_is_written_as_a_number_with_a_warning(tmp_path):
    model = epigen.parse(AGES + "param waning = radius(C) / 10\nR -> S @ waning")
    with pytest.warns(epigen.EpigenWarning, match="written as numbers.*radius"):
        assert_same_everywhere(model, tmp_path)


def test_the_commands_take_a_model_there_and_back(command, tmp_path):
    assert (
        command(
            "export", "seird_policies", "--scenario", "no_masks", "--set", "N=5e6", "-o", "m.xml"
        ).returncode
        == 0
    )
    assert command("import", "m.xml", "-o", "m.epi").returncode == 0
    text = (tmp_path / "m.epi").read_text(encoding="utf-8")
    assert re.search(r"param N += 5000000", text) and re.search(r"param effect_masks += 1 ", text)
    assert command("import", "m.xml").stdout == text
    assert command("check", "m.epi").stdout == "m.epi: ok\n"
    assert "overwrite the input" in command("import", "m.xml", "-o", "m.xml").stderr
    assert command("export", "m.epi", "-o", "m.epi").returncode == 2
    assert command("export", "sir_discrete", "-o", "d.xml").returncode == 1
    assert not (tmp_path / "d.xml").exists()


def test_labels_and_descriptions_stay_text(tmp_path):
    trick = "<b>&amp; &#1; & ]]> </p>'"
    model = epigen.parse(
        f'model m "{trick}"\ndim d = ["{trick}"]\ncompartments S "{trick}\x1b" over d\nS -> @ 1'
    )
    root = ElementTree.fromstring(xml := exported(model)[0])
    species = root.find(".//{*}species")
    assert root[0].get("name") == species.find(".//{*}p").text == trick
    assert species.get("name") == f"S[{trick}]"
    (path := tmp_path / "model.xml").write_text(xml, encoding="utf-8")
    assert f'"S[{trick}]: {trick}"' in from_sbml(path)


ADDITIONS = """time 0 to 20
dim strain = ["a", "b"]
compartments I over strain
compartments W
continuous W
param g[strain] = [0.1, 0.3] {unit = "per day", source = "Smith & Jones"}
control u = 0.5 in [0, 1] every 5
let twice(x) = 2 * x
let shed = 9
override let shed = exp(walk(7, 0.1, decay=0.5))
I -> @ twice(g) * u * noise(0.1)
-> W : shed
init I[strain="a"] = 10
init I[strain="b"] = 20
observe typed[strain] ~ multinomial(I)
minimize final(W)
"""


def test_what_only_a_stochastic_run_or_a_plan_needs_stays_behind_with_a_warning():
    with pytest.warns(epigen.EpigenWarning) as caught:
        xml = to_sbml(Setting.of(epigen.parse(ADDITIONS)._model))
    said = " ".join(str(warning.message) for warning in caught)
    assert all(f"no '{word}'" in said for word in ("noise", "continuous", "control"))
    assert "Unit: per day." in xml
    runner = roadrunner.RoadRunner(xml)
    final = runner.simulate(0, 10, 2, ["I_a", "I_b", "W"])[-1]
    assert final == pytest.approx([10 * np.exp(-1), 20 * np.exp(-3), 10], rel=1e-4)
