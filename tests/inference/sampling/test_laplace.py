"""The Laplace approximation, and the block arrow of strata that never meet, against a normal model."""

import numpy as np
import pandas as pd
import pytest

import epigen
from epigen.inference.density.problem import InferenceOptions, build_problem

# Given the three sds, all is normal. Its 12 towns have 124 unknowns, which is enough to be treated by town.
TOWNS = """time 0 to 8
dim town = 12
compartments X
param centre = 0 ~ normal(0, 2)
param level[town] = 0 ~ normal(centre, 1)
param shared = 0.3 ~ lognormal(log(0.3), 0.5)
param local = 0.2 ~ lognormal(log(0.2), 0.5)
param noise = 0.3 ~ lognormal(log(0.3), 0.5)
let each[town] = local
let common = walk(1, shared)
let own = walk(1, each, decay=0.2)
X -> @ 0.1
init X = 1
observe y[town] ~ normal(level + common + own, noise)
"""
DAYS = np.arange(1, 9)
DECAYED = np.tril(0.8 ** np.subtract.outer(DAYS, DAYS).clip(0))
# The covariance of the values for a unit sd of the levels and their centre, of each walk, and of the noise.
PARTS = [
    np.kron(np.eye(12) + 4, np.ones((8, 8))),
    np.kron(np.ones((12, 12)), np.minimum.outer(DAYS, DAYS)),
    np.kron(np.eye(12), DECAYED @ DECAYED.T),
    np.eye(96),
]
VALUES = np.random.default_rng(3).multivariate_normal(
    np.zeros(96), np.tensordot([1, 0.16, 0.09, 0.04], PARTS, 1)
)
ROWS = pd.DataFrame({"time": np.tile(DAYS, 12), "town": np.repeat(np.arange(1, 13), 8), "y": VALUES})


@pytest.fixture(scope="module")
def exact():
    """The mean and sd of each sd, of the centre and of the first town's last level, by quadrature."""
    grids = np.geomspace(0.1, 1.3, 13), np.geomspace(0.14, 0.5, 13), np.geomspace(0.07, 0.45, 15)
    sds = np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, 3)
    covariances = np.column_stack([np.full(96, 4.0), PARTS[2][7]])  # of those two with the values
    log_weights, means, variances = [], [], []
    for three in sds:
        covariance = np.tensordot([1, *three**2], PARTS, 1)
        crossed = covariances * [1, three[1] ** 2]
        solved = np.linalg.solve(covariance, np.column_stack([VALUES, crossed]))
        log_prior = -2 * (np.log(three / [0.3, 0.2, 0.3]) ** 2).sum()
        log_weights.append(log_prior - 0.5 * (VALUES @ solved[:, 0] + np.linalg.slogdet(covariance)[1]))
        means.append([*three, *VALUES @ solved[:, 1:]])
        before = np.array([4, three[1] ** 2 * PARTS[2][7, 7]])
        variances.append([0, 0, 0, *before - (crossed * solved[:, 1:]).sum(axis=0)])
    weights = np.exp(log_weights - np.max(log_weights))
    mean = np.average(means, 0, weights)
    sd = np.average((means - mean) ** 2 + variances, 0, weights) ** 0.5
    return pd.DataFrame({"mean": mean, "sd": sd}, ["shared", "local", "noise", "centre", "own_walk[1,8]"])


@pytest.fixture(scope="module")
def approximate():
    return epigen.parse(TOWNS).infer(ROWS, method="laplace", draws=2000, seed=1)


def assert_near(posterior, exact, within):
    found = posterior.summary().loc[exact.index]
    assert (abs(found["mean"] - exact["mean"]) / exact["sd"]).max() < within
    assert found["sd"].to_numpy() == pytest.approx(exact["sd"].to_numpy(), rel=within)


def test_it_integrates_over_the_walks_so_that_their_sds_do_not_collapse(approximate, exact):
    assert approximate.converged and approximate["own_walk"].shape == (4, 500, 12, 8)
    assert_near(approximate, exact, 0.2)


def test_the_sampler_is_exact_with_a_block_for_each_town(exact):
    assert_near(epigen.parse(TOWNS).infer(ROWS, draws=1600, seed=1), exact, 0.15)


def test_it_says_that_it_is_approximate_wherever_it_is_shown(approximate, tmp_path):
    approximate.save(tmp_path / "laplace.nc")
    loaded = epigen.load_posterior(tmp_path / "laplace.nc")
    assert "approximate posterior (Laplace)" in repr(loaded) and "R-hat" not in repr(loaded)
    assert "Laplace" in loaded._repr_html_() and "Laplace" in loaded._sheet().title
    assert "Laplace approximation" in repr(epigen.parse(TOWNS).forecast(loaded, days=2, seed=1))


def test_blocks_give_the_curvature_of_dense_algebra_though_towns_differ(uncompiled, monkeypatch):
    """One town's level is set, one has no data, and some rows are missing."""
    from epigen.inference.density.arrow import ArrowFactor
    from epigen.inference.density.expansion import PosteriorCost

    rows = ROWS[ROWS["town"] != 5].drop([1, 2, 60])
    options = InferenceOptions(params={"level[3]": 0.5})
    found = []
    for least, blocks in [(100, 11), (1000, 1)]:
        monkeypatch.setattr("epigen.inference.density.strata.LEAST_SIZE", least)
        density = build_problem(epigen.parse(TOWNS)._plans, rows, options).log_density()
        assert len(density.strata.partition.own) == blocks
        point = density.priors.draw(np.random.default_rng(1), 1)
        near = PosteriorCost(density, np.empty(0, int)).quadratic(point, np.zeros(1, int))
        factor = ArrowFactor(near.information.arrow)
        step = factor.solve(near.gradients[:, None])[0, 0]
        found.append([*factor.log_determinants, *step, *factor.column_variances(density.size)[0]])
    assert found[0] == pytest.approx(found[1], rel=1e-5, abs=1e-7)


def test_a_dispersion_for_each_town_feels_the_slope_of_the_log_determinant(uncompiled):
    """Without that slope the walks would take up part of the noise, as at the joint mode."""
    from epigen.inference.density.marginal import Marginal

    model = epigen.parse(TOWNS.replace("param noise =", "param noise[town] ="))
    density = build_problem(model._plans, ROWS, InferenceOptions()).log_density()
    marginal = Marginal(density, density.priors.guess)
    marginal._update_tilt()
    column = density.priors.labels.index("noise[4]")
    anchor = marginal.anchor._replace(points=marginal.anchor.points.repeat(2, axis=0))
    anchor.points[1, column] += 1e-4
    before, after = marginal.conditional(anchor, anchor.points[:, marginal.outer]).factor.log_determinants
    assert marginal._inner.tilt[column] == pytest.approx(-0.5 * (after - before) / 1e-4, rel=1e-2)


@pytest.mark.filterwarnings("ignore:.*two modes")
def test_a_posterior_that_is_far_from_normal_is_marked_as_poor():
    """The data put b^2 near 0, so the log likelihood has a flat top and then falls as b^4."""
    text = "time 0 to 4\ncompartments X\nparam b = 0 ~ normal(0, 3)\nX -> @ 0.1\ninit X = 1\n"
    rows = pd.DataFrame({"time": [1, 2, 3, 4], "y": -0.01})
    with pytest.warns(epigen.EpigenWarning, match="Laplace approximation is poor"):
        posterior = epigen.parse(text + "observe y ~ normal(b^2, 0.5)").infer(rows, method="laplace", seed=1)
    assert not posterior.converged and "POOR" in repr(posterior)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "inla"}, "no method of inference 'inla'"),
        ({"method": "laplace", "stochastic": True}, "not for a stochastic model"),
        ({"method": "laplace", "time_limit": "1m"}, "time limit is for a sampler"),
        ({"prior": True, "checkpoint": "state"}, "checkpoint is for a sampler"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, reason):
    with pytest.raises(epigen.ModelError, match=reason):
        epigen.parse(TOWNS).infer(ROWS, **options)


def test_an_estimated_spread_of_the_walks_sds_is_refused(uncompiled):
    text = TOWNS.replace("let each[town] = local", "param each[town] = 0.2 ~ lognormal(-1.5, local)")
    with pytest.raises(epigen.ModelError, match="how much 'each' varies"):
        epigen.parse(text).infer(ROWS, method="laplace")
