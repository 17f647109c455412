"""The statements of an optimisation problem, and the notes that a paper makes of a name."""

import numpy as np
import pytest

import epigen
from epigen.dsl.evaluation.constants import Constants
from epigen.dsl.evaluation.overrides import Override
from epigen.dsl.ir.fingerprint import fingerprint
from epigen.dsl.loading import examine
from epigen.dsl.lowering.controls import lower_goals, with_periods

pytestmark = pytest.mark.usefixtures("uncompiled")

DECAY = """time 0 to 5
dim age = ["young", "old"]
compartments X over age
control u[age] = 0.1 in [0, 1] every 2  "rate of leaving"
control size = 1 in [0, 10]
param twice = 2 * u
X -> @ twice
init X = size
"""


def checked(text):
    return epigen.parse(text)._model


def test_a_control_is_a_param_outside_optimize():
    model = epigen.parse(DECAY + "minimise final(sum(X))\nrequire X <= 3")
    assert model.simulate(params={"u": 0.3})["X"][-1] == pytest.approx([np.exp(-3)] * 2, rel=1e-4)
    as_params = DECAY.replace("control", "param").replace("in [0, 1] every 2", "").replace("in [0, 10]", "")
    assert fingerprint(model._model) == fingerprint(checked(as_params))


def test_each_period_holds_its_value_and_other_params_follow():
    model = with_periods(checked(DECAY))
    plan = Override("u#periods", (), np.array([[0.1, 0], [0.2, 0], [0.4, 1]])[..., None])
    values = Constants(model).evaluate([plan])
    values.values["t"] = np.array([-1, 0, 1.9, 2, 4, 9])
    for name in ("u", "twice"):
        values.define(name, model.quantities[name].indices, model.quantities[name].expr)
    assert values.values["twice"].tolist() == [[0.2, 0.2, 0.2, 0.4, 0.8, 0.8], [0, 0, 0, 0, 2, 2]]


def test_a_requirement_holds_at_all_times_if_it_changes_with_time():
    lines = (
        "maximize -final(sum(X))\nrequire 0.5 <= sum(u) <= 1 and peak(X) == size with 0.9\nrequire 2 > size"
    )
    model = checked(DECAY + lines)
    assert model.objective.maximize
    assert [(c.text, c.at_all_times, c.is_equality, c.share) for c in model.constraints] == [
        ("0.5 <= sum(u)", True, False, 0.9),
        ("sum(u) <= 1", True, False, 0.9),
        ("peak(X) == size", False, True, 0.9),
        ("2 > size", False, False, None),
    ]
    # An equality is two limits, and only an upper one on a peak is a limit at all times.
    assert [bool(limit.excess) for limit in lower_goals(model).limits] == [True, True, True, False, False]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("minimize sum(X)", "changes with time"),
        ("minimize sum(u)", "changes with time"),
        ("minimize final(X)", "left over"),
        ("minimize final(peak(sum(X)))", "cannot stand here"),
        ("minimize final(cumulative(final(size)))", "cannot stand here"),
        ("minimize max(sum(X))", "peak(x)"),
        ("minimize size\nmaximize size", "given twice"),
        ("let x = final(X)", "cannot stand here"),
        ("require X", "must compare"),
        ("require X <= 1 or size <= 1", "must compare"),
        ("require X <= final(X)", "at every time"),
        ("require X <= 1 with 90", "with 0.9"),
        ("init X = u", "changes from period to period"),
        ("at sum(twice): X = 1", "changes from period to period"),
        ("at 1: size = 1", "cannot set the control"),
        ("control v = 0 in [0, size]", "cannot depend on a control"),
        ("control v = 0 in [2, 1]", "low bound"),
        ("control v = 0 in 1", "two bounds"),
        ("control v = 0", "in [LOW, HIGH]"),
        ("control v = 0 in [0, 1] every 0", "above 0"),
        ('param v = 1 {symbl = "v"}', "did you mean 'symbol'"),
        ("param v = 1 {symbol = v}", "notes are texts"),
        ('compartments A, B over age {symbol = "v"}', "several compartments"),
    ],
)
def test_a_mistake_is_named(line, words):
    errors = [found for found in examine(DECAY + line, "m.epi")[1] if found.severity == "error"]
    assert words in " ".join(map(str, errors))
    assert all(error.span for error in errors)


def test_notes_are_kept_and_change_no_fingerprint():
    plain = 'compartments S "well", I\nparam b = 1 ~ uniform(0, 2) "rate"\nlet f = b * I\nS -> I @ f'
    noted = checked(
        'compartments S "well" {symbol = "S_{h}"}, I {unit = "people"}\n'
        'param b = 1 ~ uniform(0, 2) "rate" {\n symbol = "β₁′",\n unit = "per year"\n source = "Ross #1"\n}\n'
        'let f = b * I\n  {symbol = "λ"}\nS -> I @ f'
    )
    assert {name: (q.symbol, q.unit, q.source) for name, q in noted.quantities.items()} == {
        "S": ("S_{h}", "", ""),
        "I": ("", "people", ""),
        "b": ("β₁′", "per year", "Ross #1"),
        "f": ("λ", "", ""),
    }
    assert fingerprint(noted) == fingerprint(checked(plain))
