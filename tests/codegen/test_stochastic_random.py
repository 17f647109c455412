"""The samplers of stochastic runs, against scipy's distributions."""

import ctypes
import os
import subprocess

import numpy as np
import pytest
from scipy import stats

from epigen.codegen.build import toolchain
from epigen.codegen.c.source import TEMPLATES

DRAWS = 32 * 10_000 * int(os.environ.get("EPIGEN_TEST_SCALE", 1))
KINDS = ["binomial", "binomials", "poisson", "exponential", "normal", "poissons", "gammas"]
SOURCE = """
#include "stochastic_random.h"
void sample(int kind, const double *n, const double *p, double *out, int count) {
  Rng rng;
  build_ziggurat();
  seed_rng(&rng, 1, 2, 3);
  if (kind == 1) random_binomials(&rng, n, p, out, count);
  else if (kind > 4) for (int i = 0; i < count; i += MANY) {
    for (int j = i; j < i + MANY; j++) out[j] = n[j];
    (kind == 5 ? random_poissons : random_gammas)(&rng, out + i, MANY);
  } else for (int i = 0; i < count; i++)
    out[i] = kind == 0 ? random_binomial(&rng, n[i], p[i]) : kind == 2 ? random_poisson(&rng, n[i])
           : kind == 3 ? random_exponential(&rng) : random_normal(&rng);
}
"""


@pytest.fixture(scope="module", params=[[], ["-march=native"]], ids=["portable", "native"])
def sample(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("random")
    (folder / "sample.c").write_text(SOURCE)
    flags = ["-O2", "-shared", "-fPIC", f"-I{TEMPLATES}", *request.param]
    subprocess.run(
        [*toolchain.compiler(), *flags, "sample.c", "-o", "sample.so", "-lm"], cwd=folder, check=True
    )
    library = ctypes.CDLL(str(folder / "sample.so"))

    def draw(kind, n=0.0, p=0.0):
        arrays = [np.resize(np.asarray(values, dtype=float), DRAWS) for values in (n, p, 0)]
        library.sample(KINDS.index(kind), *(ctypes.c_void_p(array.ctypes.data) for array in arrays), DRAWS)
        return arrays[-1]

    return draw


def assert_follows(drawn, distribution):
    shares = np.concatenate([[1e-4, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-4]])
    wide = distribution.std() > 1000  # where scipy's quantiles are slow
    edges = np.unique(
        stats.norm(distribution.mean(), distribution.std()).ppf(shares) if wide else distribution.ppf(shares)
    )
    edges = edges[distribution.sf(edges) > 1e-5]
    expected = len(drawn) * np.diff([0, *distribution.cdf(edges), 1])
    seen = np.bincount(np.searchsorted(edges, drawn), minlength=len(expected))
    assert stats.chisquare(seen, expected).pvalue > 1e-4


@pytest.mark.parametrize("kind", ["binomial", "binomials"])
@pytest.mark.parametrize(
    ("n", "p"),
    [
        (1, 0.3),
        (5, 0.5),
        (40, 0.93),
        (61, 0.5),
        (300, 0.12),
        (700, 0.1),
        (5000, 0.7),
        (1e9, 2e-9),
        (1e12, 0.3),
    ],
)
def test_binomial_draws(sample, kind, n, p):
    assert_follows(sample(kind, n, p), stats.binom(int(n), p))


def test_lanes_of_unlike_binomials_do_not_touch(sample):
    cases = [(0, 0.4), (9, 0), (9, 1), (3, 0.2), (1e6, 0.5), (200, 0.3), (50, 0.99), (1e15, 1e-15)]
    drawn = sample("binomials", *zip(*cases, strict=True)).reshape(-1, len(cases))
    assert (drawn[:, :3] == [0, 0, 9]).all()
    for column, (n, p) in zip(drawn.T[3:-1], cases[3:-1], strict=True):
        assert_follows(column, stats.binom(int(n), p))
    assert_follows(drawn[:, -1], stats.poisson(1))


@pytest.mark.parametrize("mean", [0.01, 1, 19.9, 20, 300, 1e9])
@pytest.mark.parametrize("kind", ["poisson", "poissons"])
def test_poisson_draws(sample, kind, mean):
    assert_follows(sample(kind, mean), stats.poisson(mean))


@pytest.mark.parametrize("shape", [0.03, 0.355, 0.99, 2.5])
def test_gamma_draws(sample, shape):
    assert_follows(sample("gammas", shape), stats.gamma(shape))


def test_continuous_draws(sample):
    assert_follows(sample("exponential"), stats.expon())
    assert_follows(sample("normal"), stats.norm())
