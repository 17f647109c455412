"""Which dimensions have strata that never meet."""

import pytest

import epigen
from epigen.dsl.ir.separable import separations
from epigen.dsl.setting import Setting

BASE = """time 0 to 20
dim town = ["a", "b", "c"]
dim age = ["young", "old"]
compartments S, I, R over town, age
param people[town] = [100, 200, 300]
param beta[town] = 0.5
param contact = 1
S -> I @ contact * beta * sum(age, I) / sum(people) as infection
init S = people
init I = 1
observe cases[town, age] ~ poisson(incidence(infection))
"""
RECOVERY = "I -> R @ 0.2\n"


@pytest.mark.parametrize(
    ("lines", "apart"),
    [
        (RECOVERY, True),
        (RECOVERY + "output everyone = sum(I)", True),
        ("I -> R after 4", True),
        ("I -> R after erlang(4, 3)", True),
        (RECOVERY + 'at 5: S["b", age] -> I["b", age] : 2', True),
        (RECOVERY + "when sum(age, I) > 30: S -> R @ 0.5", True),
        (RECOVERY + "when sum(I) > 30: contact = 0.5", False),
        (RECOVERY + 'I["a", age] -> I["b", age] @ 0.1', False),
        (RECOVERY + 'at 5: I["a", age] -> I["b", age] : 1', False),
        (RECOVERY + "S[town, age] -> S[town + 1, age] @ 0.1", False),
        ("I -> R @ 0.2 / (1 + sum(I) / 100)", False),
        ("I -> R @ 0.2 * sum(beta)", False),
        ("I -> R @ 0.2 + 0.001 * delay(sum(I), 2, 0)", False),
        (RECOVERY + "observe total ~ poisson(sum(I))", False),
    ],
)
def test_towns_are_apart_unless_something_observed_joins_them(lines, apart):
    model = epigen.parse(BASE + lines)
    setting = Setting.of(model._model, None, None)
    found = separations(model._plans.plan(setting).model, setting.model.observations, ["beta", "contact"])
    assert [(one.dim, one.shared) for one in found] == [("town", {"contact"})] * apart
