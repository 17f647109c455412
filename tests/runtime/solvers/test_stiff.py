"""The compiled Rosenbrock stepper, and the choice of it."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epigen
from epigen.codegen.c.arguments import Buffers
from epigen.codegen.program.elimination import jacobian_pattern, plan_elimination
from epigen.runtime.solvers.native import Task, launch, stepper_settings
from epigen.runtime.solvers.request import Request
from epigen.runtime.solvers.tolerances import Tolerances

# Whatever the stiffness, X = 2 + sin(t), and Y follows the logistic curve that X drives.
FORCED = """
time 0 to 8
compartments X, Y
param stiffness = 1
-> X : cos(t) - stiffness * (X - 2 - sin(t))
-> Y : X * Y * (1 - Y) / 4
init X = 2
init Y = 0.1
"""


def logistic(t):
    return 1 / (1 + 9 * np.exp(-(2 * t + 1 - np.cos(t)) / 4))


def errors_at_fixed_step(plan, step, times):
    request = Request(plan, times, ["Y"])
    task = Task(plan, plan.inputs((), 8), request, Tolerances(0.5, 1e9, -np.inf, True), request.allocate(1))
    settings = stepper_settings(plan, request, task.tolerances, 1, 1)
    buffers = Buffers(
        task.inputs.stops, request.padded_times, request.keep_one, request.needs, task.results, np.zeros(4)
    )
    stepper = plan.stiff_stepper(1, plan.defaults)
    launch(stepper.solve, task.inputs.packed, buffers, settings._replace(first_step=step, longest_step=step))
    return np.abs(task.results - logistic(times)).max()


@pytest.mark.parametrize("times", [np.arange(9.0), np.linspace(0, 8, 211)], ids=["steps", "dense output"])
def test_the_order_is_five(times):
    plan, _ = epigen.parse(FORCED)._plans.choose(None, None)
    errors = [errors_at_fixed_step(plan, step, times) for step in (1 / 2, 1 / 4, 1 / 8)]
    assert -np.diff(np.log2(errors)) == approx(5, abs=0.5)


@pytest.mark.parametrize("stiffness", [1, 1e4, 1e9])
def test_it_is_as_accurate_however_stiff_the_model(stiffness):
    run = epigen.parse(FORCED).simulate(params={"stiffness": stiffness}, method="Rosenbrock")
    assert run.method == "Rosenbrock"
    assert run["Y"] == approx(logistic(run.time), rel=1e-6)
    assert run["X"] == approx(2 + np.sin(run.time), rel=1e-4)


COMMUTING = """
time 0 to 200
dim place = 2
compartments S, I over place
param beta = 0.3 ~ uniform(0.15, 0.6)
param move = 3000
param contact = 1
param limit = 1e9
S[k] -> I[k] @ contact * k * beta * I[k] / (S[k] + I[k])
I -> S @ 0.2
for X in S, I: X[1] -> X[2] @ move
for X in S, I: X[2] -> X[1] @ 3 * move
when sum(I) > limit: contact = 0.9
init S[1] = 9999
init I[1] = 1
output ill = sum(I)
"""


def ill(beta, move=3000, limit=1e9):
    def rates(_, y, contact):
        s, i = y.reshape(2, 2)
        net = contact * beta * np.array([1, 2]) * s * i / (s + i + 1e-300) - 0.2 * i
        travel = move * np.array([[-1, 3], [1, -3]])
        return np.concatenate([travel @ s - net, travel @ i + net])

    def reaches(_, y, contact):
        return sum(y[2:]) - limit if contact == 1 else 1

    reaches.terminal = True
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-11, "dense_output": True, "events": reaches}
    days = np.arange(201.0)
    first = solve_ivp(rates, (0, 200), [9999, 0, 1, 0], args=(1,), **options)
    states = first.sol(days[days <= first.t[-1]])
    if first.t[-1] < 200:
        second = solve_ivp(rates, (first.t[-1], 200), first.y[:, -1], args=(0.9,), **options)
        states = np.hstack([states, second.sol(days[days > first.t[-1]])])
    return states[2:].sum(axis=0)


@pytest.fixture(scope="module")
def commuting():
    return epigen.parse(COMMUTING)


def test_the_stiff_runs_of_an_ensemble_take_it_with_their_triggers(commuting):
    values = {
        "beta": [0.3, 0.35, 0.4, 0.3, 0.5],
        "move": [3000, 1, 1e5, 1e4, 0.5],
        "limit": [1e9, *[500] * 4],
    }
    runs = commuting.ensemble(values, keep=["ill"])
    assert runs._redone == dict.fromkeys([0, 2, 3], "Rosenbrock")
    assert [event.run for event in runs.events] == [1, 2, 3, 4]
    for result, *params in zip(runs["ill"], *values.values(), strict=True):
        assert result == approx(ill(*params), rel=1e-5)


def test_a_single_stiff_run_with_a_trigger_takes_it(commuting):
    run = commuting.simulate(params={"limit": 500})
    assert run.method == "Rosenbrock"
    assert run["ill"] == approx(ill(0.3, limit=500), rel=1e-5)


def test_a_stiff_model_is_fitted(commuting):
    data = pd.DataFrame({"time": np.arange(201), "ill": ill(0.27)})
    assert commuting.fit(data, {"ill": "ill"}, seed=1, starts=4).params["beta"] == approx(0.27, rel=1e-5)


def test_the_pattern_holds_branches_not_taken_and_a_chain_needs_two_colours(uncompiled):
    text = """
        dim k = 50
        compartments A over k
        compartments B
        param off = 0
        A[i] -> A[i + 1] @ 1
        -> B : if t > 1000 then off * A[3] else 0
    """
    plan, _ = epigen.parse(text)._plans.choose(None, None)
    pattern = jacobian_pattern(plan.model, plan.defaults)
    assert pattern[10] == 0b11 << 9 and pattern[50] == 1 << 2
    elimination = plan_elimination(plan.model, plan.defaults)
    assert len(elimination.seed_starts) - 1 == 2
    assert len(elimination.columns) <= 2 * 51
