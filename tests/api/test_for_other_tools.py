"""What a model lists of itself, and its posterior for other samplers."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import epigen

DECAY = """time 0 to 5
dim town = ["north", "south"]
compartments A "still ill" over town
param rate[town] = [0.2, 0.3] ~ lognormal(log(0.3), 0.5) "recovery rate" {unit = "per day"}
param share = 0.5 ~ uniform(0.2, 0.9)
param size = 2 * 500
A -> @ rate
init A = size
output total = sum(A) "in both towns"
observe ill[town] ~ poisson(share * A)
"""
DAYS = np.arange(1, 5)
COUNTS = np.round(600 * np.exp(-np.outer([0.1, 0.4], DAYS)))
DATA = pd.DataFrame({"time": [*DAYS, *DAYS], "town": np.repeat(["north", "south"], 4), "ill": COUNTS.ravel()})
SCHOOL = """time 1978-01-21 to 1978-02-04
compartments S, I, R
param beta   = 2   ~ normal(2, 1, low=0)
param gamma  = 0.4 ~ normal(0.4, 0.5, low=0)
param spread = 0.2 ~ exponential(5)
S -> I @ beta * I / 763
I -> R @ gamma
init S = 762
init I = 1
observe in_bed ~ negbin(I, 1 / spread)
"""


@pytest.fixture(scope="module")
def density():
    return epigen.parse(DECAY).log_density(DATA)


def test_a_model_lists_what_it_has():
    model = epigen.parse(DECAY)
    assert list(model.params) == ["rate", "share", "size"] and "A" not in model.params
    rate = model.params["rate"]
    assert (rate.dims, rate.value.tolist()) == ({"town": ("north", "south")}, [0.2, 0.3])
    assert (rate.description, rate.unit, rate.has_distribution) == ("recovery rate", "per day", True)
    assert model.params.to_pandas().loc["size", "value"] == 1000
    assert model.compartments["A"].value.tolist() == [1000, 1000]
    assert model.outputs["total"].description == "in both towns"
    assert "0.2; 0.3" in repr(model.params) and "still ill" in model.compartments._repr_html_()
    with pytest.raises(KeyError, match="did you mean 'rate'"):
        model.params["rat"]


def flat_values(density, x):
    values = density.params(x)
    return np.append(values["rate"], values["share"])


def changes(function, x, step=1e-5):
    return np.array([function(x + shift) - function(x - shift) for shift in step * np.eye(len(x))]) / (
        2 * step
    )


def by_scipy(density, x):
    """The likelihood of the closed form, the priors, and the Jacobian of the change of scale."""
    *rates, share = flat_values(density, x)
    likelihood = stats.poisson.logpmf(COUNTS, share * 1000 * np.exp(-np.outer(rates, DAYS))).sum()
    prior = stats.lognorm.logpdf(rates, 0.5, scale=0.3).sum() + stats.uniform.logpdf(share, 0.2, 0.7)
    return likelihood + prior + np.linalg.slogdet(changes(lambda near: flat_values(density, near), x))[1]


def test_the_density_and_its_gradient_are_scipys(density):
    assert density.names == ["rate[north]", "rate[south]", "share"]
    assert flat_values(density, density.start) == approx([0.2, 0.3, 0.5])
    for x in density.start + np.random.default_rng(1).normal(0, 0.3, (3, 3)):
        value, gradient = density(x)
        assert isinstance(value, float) and value == approx(by_scipy(density, x), abs=0.02)
        assert gradient == approx(changes(lambda near: by_scipy(density, near), x, 1e-3), rel=2e-3, abs=0.02)


def test_a_batch_threads_and_another_process_give_the_same(density):
    points = density.start + np.random.default_rng(2).normal(0, 0.3, (2, 20, 3))
    values, gradients = density(points)
    assert (values.shape, gradients.shape, density.params(points)["rate"].shape) == (
        (2, 20),
        (2, 20, 3),
        (2, 20, 2),
    )
    with ThreadPoolExecutor(4) as pool:
        assert [value for value, _ in pool.map(density, points[1])] == approx(values[1])
    assert pickle.loads(pickle.dumps(density))(points[0, 0])[0] == approx(values[0, 0])


def test_a_point_without_a_density_is_minus_infinity_and_a_wrong_one_is_refused(density):
    for x in ([np.nan, 0, 0], [1e308, 0, 0]):
        value, gradient = density(x)
        assert value == -np.inf and not gradient.any()
    for x in ([0, 0], "text", 1):
        with pytest.raises(epigen.ModelError, match="one number for each"):
            density(x)


def test_nutpie_finds_the_posterior_of_the_boarding_school(shared):
    """The means and standard deviations are from quadrature."""
    nutpie = pytest.importorskip("nutpie")
    from nutpie.compiled_pyfunc import from_pyfunc

    density = epigen.parse(SCHOOL).log_density(shared / "data" / "classic" / "boarding_school_1978.csv")
    names = density.names
    compiled = from_pyfunc(
        len(names),
        lambda: density,
        lambda *seeds: lambda x: {name: np.array(value) for name, value in density.params(x).items()},
        [np.dtype(float)] * len(names),
        [()] * len(names),
        names,
        make_initial_point_fn=lambda seed: density.start,
    )
    draws = nutpie.sample(compiled, draws=1000, chains=2, cores=1, seed=1, progress_bar=False).posterior
    for name, mean, sd in (
        ("beta", 1.73493, 0.05285),
        ("gamma", 0.54197, 0.04537),
        ("spread", 0.13749, 0.07483),
    ):
        assert (float(draws[name].mean()), float(draws[name].std())) == approx((mean, sd), abs=0.15 * sd)
