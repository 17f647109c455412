"""The conditions that `epigen optimize --latex` prints."""

import functools
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline

import epigen
from epigen.analysis.symbolic.pontryagin import conditions_of
from epigen.report.latex.documents import optimality_latex

# Neilan and Lenhart, "An introduction to optimal control with an application in disease modeling".
QUADRATIC = """time 0 to 20 every 0.2
control u = 0 in [0, 0.9] every 0.2
let N = S + E + I + R
dS/dt = 0.525 * N - 0.5 * S - 0.001 * S * I - u * S
dE/dt = 0.001 * S * I - E
dI/dt = 0.5 * E - 0.8 * I
dR/dt = 0.1 * I - 0.5 * R + u * S
init S = 1000
init E = 100
init I = 50
init R = 15
minimize final(cumulative(0.1 * I + u^2))
"""
AGES = """model ages "Doses & masks, 50% off"
time 0 to 10
dim age = ["young", "old"]
compartments S, I, R over age
param C[age, age] = [[3, 1], [1, 2]]
param w[age] = [1, 5]
control v[age] = 0 in [0, 0.5] every 1
control u = 0 in [0, 1] every 1
control cover = 0 in [0, 1]
let N = S + I + R
S -> I @ (1 - u) * sum(j, C[age, j] * I[j] / N[j]) / 4 + 0.01 * sum(I) / sum(N)
S -> R @ v
I -> R : 0.3 * min(I, 20)
init S = 100 * (1 - cover)
init I = 1
output harm = cumulative(I)
maximize final(sum(R) - sum(w * harm) - cumulative(u^2)) - 7 * cover - peak(sum(I))
require sum(v * S) <= 10
require final(cumulative(v)) <= 2
require I <= 30
"""
SIR = """time 0 to 10
compartments S, I, R
control u = 0 in [0, 1] every 1
control begin = 3 in [0, 10]
S -> I @ (1 - u) * I
I -> R @ 0.2
init S = 1
init I = 0.01
minimize final(R) + begin
"""


@functools.cache
def derived(text):
    return conditions_of(epigen.parse(text)._setting(None, None))


def sweep(conditions, times):
    """Solve forwards for the state and backwards for the adjoints, until the control no longer changes."""
    adjoints, (control,) = conditions.adjoints, conditions.controls
    names = [[one.state for one in adjoints], [one.symbol for one in adjoints], control.symbol]

    def function(formulas):
        return sp.lambdify(names, sp.Matrix(formulas).subs(conditions.definitions).T.tolist()[0])

    forwards, backwards = (
        function([one.state_rate for one in adjoints]),
        function([one.rate for one in adjoints]),
    )
    best, cost = function([control.stationary]), function([conditions.running])
    accuracy = {"rtol": 1e-7, "atol": 1e-9, "dense_output": True}
    plan = np.zeros(len(times))
    for _ in range(60):
        u = CubicSpline(times, plan)
        starts, ends = ([float(getattr(one, part)) for one in adjoints] for part in ("start", "end"))
        state = solve_ivp(lambda t, x, u=u: forwards(x, ends, u(t)), times[[0, -1]], starts, **accuracy).sol  # noqa: B023
        adjoint = solve_ivp(
            lambda t, p, u=u, x=state: backwards(x(t), p, u(t)), times[[-1, 0]], ends, **accuracy
        ).sol
        wanted = np.clip(best(state(times), adjoint(times), plan)[0], float(control.low), float(control.high))
        if np.abs(wanted - plan).max() < 1e-4:
            return plan, simpson(cost(state(times), adjoint(times), plan)[0], x=times)
        plan = (plan + wanted) / 2
    raise AssertionError("the sweep did not settle")


def test_a_forward_backward_sweep_of_the_conditions_finds_the_plan(command):
    conditions = derived(QUADRATIC)
    Path("m.epi").write_text(QUADRATIC)
    page = command("optimize", "m.epi", "--latex").stdout
    assert page == optimality_latex(conditions).replace("{model}", "{m}") + "\n"
    assert r"\max\left( 0, \dfrac{(\lambda_{S} - \lambda_{R})" in page
    swept, objective = sweep(conditions, np.linspace(0, 20, 201))
    assert objective == approx(24.18596, rel=5e-4)  # by multiple shooting in CasADi
    model = epigen.parse(QUADRATIC)
    plan = model.optimize()
    assert plan["u"] == approx(swept[1::2], abs=0.02)  # at the middle of each period
    assert model.ensemble(params=plan, n=2, vary={"S": "uniform(999, 1001)"}, chance="u > 0.8").chances == {
        "u > 0.8": 1
    }


def unrolled(formula):
    def terms(body, *limits):
        for index, _, size in limits:
            body = sp.Add(*(body.xreplace({index: sp.Integer(at + 1)}) for at in range(size)))
        return body

    return formula.replace(sp.Sum, terms)


def test_each_formula_with_indices_is_the_derivative_of_the_hamiltonian_in_every_stratum():
    conditions = derived(AGES)
    assert len(conditions.adjoints) == 3
    rng = np.random.default_rng(1)
    numbers = {}

    def written_out(formula, stratum):
        for name, definition in conditions.definitions:
            formula = formula.replace(
                lambda part, name=name: part.is_Indexed and part.base == name.base,
                lambda part, name=name, body=definition: body.subs(name.indices[0], part.indices[0]),
            )
        return unrolled(formula).xreplace({sp.Symbol("age", integer=True): sp.Integer(stratum)})

    def value(formula):
        for unknown in sorted(formula.atoms(sp.Indexed, sp.Symbol), key=str):
            numbers.setdefault(unknown, rng.uniform(0.2, 0.9))
        return float(formula.xreplace(numbers))

    hamiltonian = written_out(conditions.hamiltonian, 1)
    value(hamiltonian)

    def slope(variable):
        here = value(hamiltonian)
        numbers[variable] += 1e-7
        there = value(hamiltonian)
        numbers[variable] -= 1e-7
        return approx((there - here) / 1e-7, abs=1e-4)

    for stratum in (1, 2):
        for adjoint in conditions.adjoints:
            assert -value(written_out(adjoint.rate, stratum)) == slope(written_out(adjoint.state, stratum))
        for control in conditions.controls[:2]:
            assert value(written_out(control.slope, stratum)) == slope(written_out(control.symbol, stratum))


def test_a_maximum_a_peak_a_constant_and_requirements_have_their_conditions(tmp_path):
    conditions = derived(AGES)
    assert [one.end for one in conditions.adjoints] == [0, 0, -1]
    assert [(one.at_all_times, one.is_of_state_alone) for one in conditions.multipliers] == [
        (True, True),
        (True, False),
        (False, False),
        (True, True),
    ]
    doses, masks, cover, peak = conditions.controls
    assert (doses.curvature, masks.curvature) == (0, 2)
    first, second = (sp.IndexedBase(sp.Symbol("lambda_S"))[at] for at in (1, 2))
    assert sp.expand(cover.outside.doit()) == 7 - 100 * first - 100 * second
    assert (peak.outside, peak.slope) == (1, -conditions.multipliers[0].symbol)
    if shutil.which("pdflatex"):
        Path(tmp_path, "plan.tex").write_text(optimality_latex(conditions), encoding="utf-8")
        subprocess.run(
            ["pdflatex", "-halt-on-error", "plan.tex"], cwd=tmp_path, check=True, capture_output=True
        )


def test_strata_that_differ_in_form_get_a_formula_each():
    conditions = derived(AGES + 'S["young"] -> S["old"] @ 0.05')
    young, old = conditions.adjoints[:2]
    assert (young.state.name, old.state.name) == ("S[young]", "S[old]")
    assert young.rate.diff(old.symbol).subs(old.state, 0) == -sp.Rational(1, 20)
    assert r"\lambda_{S," in optimality_latex(conditions)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0 to 10", "0 to 10 discrete", "discrete time"),
        ("init S = 1", "init S = 1\nat 2: S -> R @ 0.5", "events"),
        ("@ 0.2", "@ 0.2 * delay(I, 2, 0)", "a delay"),
        ("(1 - u)", "(1 - u * (t > begin))", "starting day"),
        ("(1 - u)", "(1 - u * (I > 0.1))", "a switch"),
        ("final(R)", "final(cumulative(u)^2)", "not linear"),
        ("final(R)", "-peak(S)", "made large"),
        ("init S = 1", "init S = 1\nrequire peak(I) <= 1 with 0.9", "share of the draws"),
    ],
)
def test_what_the_principle_does_not_cover_is_refused_by_name(old, new, named):
    with pytest.raises(epigen.ModelError, match=named):
        derived(SIR.replace(old, new))
