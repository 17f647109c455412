"""The twin's derivatives against closed forms, and against differences of plain runs."""

import numpy as np
import pytest

import epigen
from epigen.dsl.setting import Setting
from epigen.inference.density.space import ParameterSpace
from epigen.inference.density.unknowns import set_parts, unknown_params
from epigen.inference.observations.observed import Observed
from epigen.inference.optimisation.losses import Squares
from epigen.inference.optimisation.objective import FitObjective
from epigen.inference.optimisation.predictors import SeriesPredictor

TIMES = np.arange(0.0, 21, 2)
EVENTS = """
time 0 to 20
dim age = ["young", "old"]
compartments S, I, R over age
param C[age, age] = [[2, 1], [0.5, 1]]
param q[age] = [0.2, 0.3]
param gamma = 0.2
param slow = gamma / 2
param cut = 0.5
param share = 0.3
param factor = 1
param rate = factor * cut
param seeds = 5
let N = S + I + R
S -> I @ q * (0.5 + rate) * sum(j, C[age, j] * I[j] / N[j]) as infection
I -> R @ gamma + slow
at 5: S -> R @ share
at 7: I -> R : seeds where age == "young"
at 9: factor = cut
at 12: I = I * share + seeds
init S = 1000 - seeds
init I = seeds
output new = incidence(sum(infection))
"""
STAGES = """
time 0 to 20
compartments S, E, I
param R0 = 3
param stay = 4
param t0 = 8
param k = 100
param levels = 0.7
param K[i in kind, j in kind] = R0 + i * j
dim kind = 2
let early = exp(k * (t0 - t)) / (1 + exp(k * (t0 - t)))
S -> E @ radius(K) / 10 * linear([0, 10], [1, levels]) * (0.3 + early) * I / 1e3
E -> I after erlang(3, stay)
init S = 990
init E = 5
init I = 5
"""
STEPS = """
time 0 to 20 discrete
dim period = 2
compartments S, I
param beta[period] = [0.4, 0.2]
let starts[p in period] = 10 * (p - 1)
S -> I @ steps(starts, beta) * I / (S + I)
init S = 99
init I = 1
"""


pytestmark = pytest.mark.usefixtures("uncompiled")


def objective_of(model, free, series, params=None):
    setting, none = Setting.of(model._model, None, params), np.empty(0)
    observed = [Observed(name, name, TIMES, TIMES, none, none) for name in series]
    space = ParameterSpace(setting, unknown_params(setting, free, set_parts(setting)))
    return FitObjective.of(SeriesPredictor(model._plans, space, 1, observed), Squares(observed))


def derivatives(objective):
    point = objective.scaling.guess
    return objective.linearised(point[None])[1][0] / objective.scaling.derivatives(point)[:, None]


@pytest.mark.parametrize(
    ("text", "free", "series", "params"),
    [
        (EVENTS, ["q", "gamma", "cut", "share", "seeds", "factor"], ["I[old]", "R", "new"], None),
        (EVENTS, ["gamma", "rate", "C[1, 2]", 'I["old"]'], ["I"], {"slow": 0.05, "rate": 0.4}),
        (STAGES, ["R0", "stay", "levels", "E", "t0"], ["E", "I"], None),
        (STEPS, ["beta"], ["I"], None),
    ],
    ids=["events", "set-and-parts", "stages-and-steep", "discrete"],
)
def test_exact_sensitivities_match_finite_differences(text, free, series, params):
    """Along one random direction, in which an error in any one of them would show."""
    model = epigen.parse(text)
    predictor = objective_of(model, free, series, params).predictor
    assert predictor.exact
    values = predictor.space.defaults
    direction = values * np.random.default_rng(0).uniform(0.5, 1.5, len(values))

    def run(step):
        moved = dict(zip(predictor.space.labels, values + step * direction, strict=True))
        found = model.simulate(TIMES, {**(params or {}), **moved}, rtol=1e-9, atol=1e-9)
        return np.concatenate([found[name].reshape(len(TIMES), -1).sum(axis=1) for name in series])

    _, (exact,) = predictor.sensitivities(values[None], direction[None], 1e-7, True)
    np.testing.assert_allclose(exact, (run(1e-4) - run(-1e-4)) / 2e-4, rtol=1e-4, atol=5e-3)


@pytest.mark.parametrize(
    "decay",
    ["I -> @ if t < x then rate else 0", "I -> @ rate\nat x: rate = 0", "I -> @ rate\nwhen t > x: rate = 0"],
)
def test_a_time_that_moves_is_left_to_differences_which_match_the_closed_form(decay):
    model = epigen.parse(f"compartments I\nparam x = 5\nparam rate = 0.1\n{decay}\ninit I = 100")
    objective = objective_of(model, ["x"], ["I"])
    assert not objective.predictor.exact
    np.testing.assert_allclose(derivatives(objective)[0], -10 * np.exp(-0.5) * (TIMES > 5), atol=1e-3)


@pytest.mark.parametrize("flow", ["I -> after 1 / x", "I -> @ if I > 50 then x else 0.01"])
def test_delays_and_switches_on_the_state_are_left_to_differences(flow):
    assert not objective_of(
        epigen.parse(f"compartments I\nparam x = 0.1\n{flow}\ninit I = 100"), ["x"], ["I"]
    ).predictor.exact
