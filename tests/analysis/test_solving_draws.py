"""`r0 --solve` under a posterior."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epigen

# R0 is beta (1 - cover) / gamma, or 0.3 beta / gamma once everybody is covered.
TEXT = """time 0 to 10
compartments S, I, R
param beta = 0.5 ~ uniform(0.3, 0.8)
param gamma = 0.2
param cover = 0
param mixing = 1
S -> I @ mixing * beta * (1 - min(cover, 0.7)) * I / 1000
I -> R @ gamma
init S = 999
init I = 1
observe ill ~ normal(I, 1000)
"""


@pytest.fixture(scope="module")
def posterior():
    return epigen.parse(TEXT).infer(pd.DataFrame({"time": [1, 2], "ill": [1, 2]}), seed=1, draws=400)


def test_each_draw_has_its_own_solution(posterior):
    r0 = epigen.parse(TEXT).r0(posterior)
    betas = posterior["beta"].ravel()
    assert r0.solutions("gamma", 1) == approx(betas, rel=1e-5)
    needed = 1 - 0.2 / betas
    assert r0.solutions("cover", 1) == approx(np.where(needed < 0.7, needed, np.inf), rel=1e-5)


def test_a_certainty_gives_the_mildest_value_that_is_enough_in_that_share_of_draws(posterior):
    r0 = epigen.parse(TEXT).r0(posterior)
    betas = posterior["beta"].ravel()
    assert np.mean(betas * (1 - r0.solve("cover", 1, 0.6)) / 0.2 <= 1 + 1e-6) == approx(0.6, abs=0.01)
    assert np.mean(betas * r0.solve("mixing", 1, 0.9) / 0.2 <= 1 + 1e-6) == approx(0.9, abs=0.01)
    with pytest.raises(epigen.RunError, match="no value is enough in 95%"):
        r0.solve("cover", 1, 0.95)
    with pytest.raises(epigen.ModelError, match="between 0 and 1"):
        r0.solve("gamma", 1, 90)
    with pytest.raises(epigen.EpigenError, match="needs draws"):
        epigen.parse(TEXT).r0().solve("gamma", 1, 0.9)


def test_the_command_gives_the_distribution(posterior, command):
    Path("m.epi").write_text(TEXT)
    posterior.save("p.nc")
    asked = ["r0", "m.epi", "--params", "p.nc", "--solve", "gamma=1", "--certainty", 0.9]
    report = json.loads(command(*asked, "--json").stdout)
    spread = report["solved_in_draws"]["gamma"]
    found = [spread["low"], spread["median"], report["solved"]["gamma"], spread["high"]]
    assert found == approx(np.quantile(posterior["beta"], [0.025, 0.5, 0.9, 0.975]), rel=0.01)
    assert "at most 1 in 90% of the draws" in " ".join(command(*asked).stdout.split())
