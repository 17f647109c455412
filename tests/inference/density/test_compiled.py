"""The compiled likelihood against the ordinary solvers with NumPy's densities, and against differences."""

import numpy as np
import pandas as pd
import pytest

import epigen
from epigen.inference.density.problem import InferenceOptions, build_problem

FLOWS = """
time 0 to 24 every 1
dim age = ["young", "old"]
compartments S, E, I, R over age
param contacts[age, age] = [[2, 0.5], [0.7, 1]]
param beta = 0.3 ~ lognormal(log(0.3), 0.1)
param latency = 2 ~ gamma(100, 0.02)
param days[age] = [4, 5] ~ normal(4.5, 0.5, low=0)
param gamma[age] = 1 / days
param first = 20 ~ lognormal(3, 0.2)
param reach = 0.1 ~ beta(20, 180)
param k = 20 ~ lognormal(3, 0.3)
param sd = 0.1 ~ uniform(0.05, 0.15)
let force[age] = beta * exp(walk(5, sd, 0.3)) * sum(other, contacts[age, other] * I[other]) / 2000
S -> E @ force * (1 - 0.2 * (t > 13.5)) as infection
E -> I after erlang(2, latency)
I -> R @ gamma
at 6.5 every 8: S -> R @ reach
at 10: beta = beta * (1 - reach)
init I["young"] = first
init S = 1000 - first
observe cases[age] ~ negbin(0.5 * incidence(infection), k)
observe weekly ~ poisson(sum(incidence(infection, 7)))
observe positive ~ binomial(column("tested"), sum(I) / 2000)
observe immune ~ betabinomial(sum(R) + 50, reach, k)
observe sewage ~ lognormal(log(sum(I)), 10 * sd)
observe gap ~ normal(I["young"] - I["old"], k)
"""
STEPS = """
time 0 to 12 every 0.5 discrete
compartments S, I
param beta = 0.8 ~ uniform(0.6, 1)
param back = 0.2 ~ uniform(0.1, 0.3)
S -> I @ (1 - exp(-beta * exp(walk(1.25, 0.1)) * I / 500)) as infection
at 5.2: I -> S @ back
init S = 495
init I = 5
observe cases ~ poisson(incidence(infection))
"""
BY_AGE = pd.DataFrame(
    {
        "time": [4, 8, 12, 16, 20] * 2,
        "age": ["young"] * 5 + ["old"] * 5,
        "cases": [9, 25, 30, None, "10-900", "<5", 9, "12-60", ">9", 15],
    }
)
OVERALL = pd.DataFrame(
    {
        "time": [7, 14, 21, 24],
        "weekly": [90, ">250", 200, "700-990"],
        "tested": [50, 80, 40, 40],
        "positive": [0, 5, "<3", 2],
        "immune": [30, "<40", 70, 0],
        "sewage": [40, "<100", 120, 90],
        "gap": [-3, "<-1500", ">10", 4],
    }
)


@pytest.mark.parametrize(
    ("text", "data", "params"),
    [
        (FLOWS, [BY_AGE, OVERALL], {"S[old]": 900, "days[young]": 3.5}),
        (STEPS, pd.DataFrame({"time": [2, 4, 6, 8], "cases": [12, 40, 90, 130]}), {}),
    ],
    ids=["flows", "steps"],
)
@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_it_agrees_with_the_plain_likelihood_and_its_own_differences(text, data, params, monkeypatch):
    problem = build_problem(epigen.parse(text)._plans, data, InferenceOptions(params=params))
    density = problem.log_density()
    assert density.has_gradient
    density.likelihood.rtol = 1e-10
    points = density.priors.draw(np.random.default_rng(1), 5)
    values = density.priors.values(points)

    if "discrete" in text:
        monkeypatch.setenv("EPIGEN_BACKEND", "numpy")
    plain = problem.likelihood(density.priors.unknowns)
    args = plain.arguments(values)
    assert density.likelihood.arguments(values) == pytest.approx(args, rel=1e-5, abs=1e-6)
    assert density.likelihood(values) == pytest.approx(
        problem.binding.log_density(args).sum(axis=1), rel=1e-5
    )

    heights, gradient = density.with_gradient(points)
    shifts = 1e-5 * np.eye(density.size)
    expected = np.array([density(points + shift) - density(points - shift) for shift in shifts]).T / 2e-5
    assert np.isfinite(heights).all() and heights == pytest.approx(density(points))
    assert gradient == pytest.approx(expected, rel=1e-4, abs=1e-3)
    # A run does not depend on its neighbours in the vector.
    assert density.with_gradient(points[::-1].copy())[1][::-1].tolist() == gradient.tolist()
