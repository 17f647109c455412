"""The joint prior, against scipy.stats."""

import numpy as np
import pytest
from scipy import stats

import epigen
from epigen.dsl.setting import Setting
from epigen.inference.density.priors import Priors


class Tail:
    """A distribution above a bound, by its survival function."""

    def __init__(self, whole, low):
        self.cdf = lambda x: 1 - whole.sf(x) / whole.sf(low)
        self.logpdf = lambda x: whole.logpdf(x) - whole.logsf(low)


BASE = "time 0 to 30\ncompartments X\ninit X = 1\n"
KNOWN = {
    "uniform(1, 4)": stats.uniform(1, 3),
    "loguniform(0.1, 10)": stats.loguniform(0.1, 10),
    "normal(1, 3)": stats.norm(1, 3),
    "normal(-10, 1, low=1.9)": stats.truncnorm(11.9, np.inf, -10, 1),
    "normal(3, 1, high=2.5)": stats.truncnorm(-np.inf, -0.5, 3, 1),
    "lognormal(0, 0.7)": stats.lognorm(0.7),
    "gamma(3, 0.5)": stats.gamma(3, scale=0.5),
    "exponential(2, high=3)": stats.truncexpon(6, scale=0.5),
    "gamma(2, 0.04, low=1.9)": Tail(stats.gamma(2, scale=0.04), 1.9),
    "lognormal(-9, 1, low=1.9)": Tail(stats.lognorm(1, scale=np.exp(-9)), 1.9),
    "exponential(500, low=1.9)": stats.expon(1.9, 1 / 500),
    "normal(-50, 1, low=1.9)": stats.truncnorm(51.9, np.inf, -50, 1),
    "student(4, 1, 2)": stats.t(4, 1, 2),
    "cauchy(0, 5, low=0)": stats.halfcauchy(0, 5),
}
NESTED = """
dim town = ["a", "b", "c"]
param top = 1 ~ gamma(4, 0.3)
param share = 0.5 ~ beta(2, 3)
param sd = 0.2 ~ uniform(0, top)
param variation = sd / 2
param rate[town] = 0.5 ~ normal(share, variation, low=0)
param each[town] = sd
let loss[town] = rate * exp(walk(7, each, share))
X -> @ sum(loss)
"""


def priors_of(text, params=None):
    return Priors(Setting.of(epigen.parse(BASE + text)._model, None, params), 30)


def derivatives(function, points):
    shifts = 1e-5 * np.eye(points.shape[1])
    return np.stack(
        [(function(points + shift) - function(points - shift)) / 2e-5 for shift in shifts], axis=1
    )


@pytest.mark.parametrize("prior", KNOWN)
def test_each_distribution_has_its_density_and_its_draws(prior):
    priors, known = priors_of(f"param a = 2 ~ {prior}\nX -> @ a"), KNOWN[prior]
    points = priors.draw(np.random.default_rng(2), 2000)
    values, density = priors.evaluate(points)
    assert stats.kstest(values[:, 0], known.cdf).pvalue > 0.01
    jacobian = derivatives(priors.values, points)[:, 0, 0]
    assert density == pytest.approx(known.logpdf(values[:, 0]) + np.log(jacobian), abs=2e-4)
    assert priors.points(values) == pytest.approx(points)


def test_priors_that_depend_on_one_another_have_their_joint_density_and_its_gradient():
    priors = priors_of(NESTED, {"rate[b]": 0.4})
    points = priors.draw(np.random.default_rng(3), 5)
    values, density = priors.evaluate(points)
    arrays = priors.arrays(values)
    top, share, sd, rate, levels = (
        arrays[name] for name in ("top", "share", "sd", "rate", priors.walks[0].name)
    )
    assert (rate[:, 1] == 0.4).all() and levels.shape == (5, 3, 4)
    steps = np.diff(levels, prepend=0)
    shocks = steps - share[:, None, None] * np.pad(steps, ((0, 0), (0, 0), (1, 0)))[..., :-1]
    expected = stats.gamma.logpdf(top, 4, scale=0.3) + stats.beta.logpdf(share, 2, 3) - np.log(top)
    expected += stats.truncnorm.logpdf(rate[:, ::2].T, -2 * share / sd, np.inf, share, sd / 2).sum(axis=0)
    expected += stats.norm.logpdf(shocks, 0, sd[:, None, None]).sum(axis=(1, 2))
    jacobian = derivatives(priors.values, points)
    assert density == pytest.approx(expected + np.linalg.slogdet(jacobian)[1])

    linearised = priors.linearised(points)
    assert linearised.gradient == pytest.approx(derivatives(priors.log_density, points), rel=1e-3, abs=1e-3)
    assert priors.pull_back(linearised, np.ones(points.shape)) == pytest.approx(
        jacobian.sum(axis=2), rel=1e-4
    )


def test_a_prior_that_excludes_the_value_is_an_error_with_its_line():
    with pytest.raises(epigen.ModelError, match="the prior of a excludes its value, 5") as error:
        priors_of("param a = 5 ~ uniform(0, 1)\nX -> @ a")
    assert error.value.diagnostics[0].span.line == 4
