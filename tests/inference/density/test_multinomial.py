"""Counts by category, against scipy's multinomial and Dirichlet-multinomial distributions."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats

import epigen

STRAINS = ["wild", "alpha", "delta"]
GROWING = """
time 0 to 8
dim town = ["hill", "port"]
dim strain = ["wild", "alpha", "delta"]
compartments I over town, strain
param edge = 0.2 ~ normal(0, 1)
param k = 30 ~ lognormal(3, 1)
param growth[strain] = [0, 0.1, edge]
-> I : growth * I as infection
init I = 20
init I["port", "wild"] = 60
observe typed[town, strain] ~ multinomial(I)
observe pooled[strain] ~ dirichletmultinomial(incidence(sum(town, infection)) + 1, k)
"""
DAYS = np.arange(1, 9)


def shares(edge):
    """Return those of `typed` as (day, town, strain), and those of `pooled` as (day, strain)."""
    sizes = np.array([[20, 20, 20], [60, 20, 20]]) * np.exp(np.outer(np.arange(9), [0, 0.1, edge]))[:, None]
    new = np.diff(sizes.sum(axis=1), axis=0) + 1
    return sizes[1:] / sizes[1:].sum(axis=-1, keepdims=True), new / new.sum(axis=-1, keepdims=True)


RNG = np.random.default_rng(3)
TYPED = RNG.multinomial(np.array([40, 0, 55, 30, 80, 1, 45, 60])[:, None], shares(0.3)[0])
POOLED = RNG.multinomial(200, [RNG.dirichlet(15 * p) for p in shares(0.3)[1]])


def table(name, counts, **labels):
    index = pd.MultiIndex.from_product([DAYS, *labels.values()], names=["time", *labels])
    return pd.DataFrame({name: counts.ravel()}, index).reset_index()


DATA = [table("typed", TYPED, town=["hill", "port"], strain=STRAINS), table("pooled", POOLED, strain=STRAINS)]


def log_likelihood(edge, k):
    typed, pooled = shares(edge)
    samples = zip(TYPED.reshape(-1, 3), typed.reshape(-1, 3), strict=True)
    plain = sum(stats.multinomial.logpmf(counts, counts.sum(), p) for counts, p in samples if counts.any())
    return plain + stats.dirichlet_multinomial.logpmf(POOLED, k * pooled, 200).sum()


@pytest.fixture(scope="module")
def model():
    return epigen.parse(GROWING)


@pytest.mark.parametrize(("edge", "k"), [(0.3, 15), (0.05, 0.4), (0.5, 1e7)])
def test_the_likelihood_is_scipys(model, edge, k):
    found = model.log_likelihood(DATA, params={"edge": edge, "k": k})
    assert float(found) == approx(log_likelihood(edge, k), rel=1e-6)


def test_a_run_gives_the_shares(model):
    assert model.simulate()["typed"][1:] == approx(shares(0.2)[0], rel=1e-5)


def test_a_fit_finds_the_maximum(model):
    best = optimize.minimize(
        lambda x: -log_likelihood(x[0], np.exp(x[1])), [0.3, 3], method="Nelder-Mead", tol=1e-8
    )
    fit = model.fit(DATA)
    assert (fit.params["edge"], fit.params["k"]) == approx((best.x[0], np.exp(best.x[1])), rel=2e-3)
    edge, k = fit.params["edge"], fit.params["k"]
    low, top, high = (log_likelihood(edge + step, k) for step in (-0.005, 0, 0.005))
    assert fit.estimates["edge"].error == approx(0.005 / np.sqrt(2 * top - low - high), rel=0.15)


def test_a_posterior_is_the_one_on_a_grid_and_forecasts_whole_samples(model):
    edges, ks = np.linspace(0.2, 0.4, 17), np.exp(np.linspace(1, 5, 11))
    logs = np.array([[log_likelihood(edge, k) for k in ks] for edge in edges])
    weights = np.exp(logs - logs.max() - edges[:, None] ** 2 / 2 - (np.log(ks) - 3) ** 2 / 2)
    posterior = model.infer(DATA, seed=1)
    assert posterior["edge"].mean() == approx(np.average(edges, weights=weights.sum(axis=1)), abs=0.003)
    assert np.log(posterior["k"]).mean() == approx(
        np.average(np.log(ks), weights=weights.sum(axis=0)), abs=0.06
    )
    forecast = model.forecast(posterior, days=2)
    assert (forecast["typed"].sum(axis=-1) == 60).all() and (forecast["pooled"].sum(axis=-1) == 200).all()
    spread = forecast["pooled"][:, 0, 2]
    assert spread.var() > 5 * spread.mean() * (1 - spread.mean() / 200)


def test_a_sample_whose_total_is_not_known_is_refused(model):
    with pytest.raises(epigen.DataError, match=r"typed\[hill,alpha\] has no count at t = 1"):
        model.log_likelihood([DATA[0].drop(index=1), DATA[1]])
    with pytest.raises(epigen.DataError, match="is a range"):
        model.log_likelihood([DATA[0], DATA[1].astype(str).assign(pooled=lambda x: ["<5", *x.pooled[1:]])])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("observe y ~ multinomial(sum(I))", "categories"),
        ("observe y ~ dirichletmultinomial(I, growth)", "cannot differ"),
    ],
)
def test_a_multinomial_without_categories_is_refused(line, words):
    with pytest.raises(epigen.ModelError, match=words):
        epigen.parse(GROWING + line)
