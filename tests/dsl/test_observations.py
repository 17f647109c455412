"""`observe` lines, priors and walks, as far as the language takes them."""

import datetime

import numpy as np
import pytest
from scipy import stats

import epigen
from epigen.dsl.ir.distributions import freeze
from epigen.dsl.ir.fingerprint import fingerprint
from epigen.dsl.loading import examine, retimed
from epigen.dsl.lowering import observations, walks

pytestmark = pytest.mark.usefixtures("uncompiled")

DECAY = """time 0 to 10
dim age = ["young", "old"]
compartments I over age
param rho[age] = [0.5, 0.25]
param k = 4
I -> @ 0.1 as loss
init I = 100
"""


def checked(text):
    model, diagnostics = examine(text, "m.epi")
    assert model, diagnostics
    return model


@pytest.mark.parametrize(
    ("density", "expected"),
    [
        ("negbin(rho * I, k)", lambda rho, ill: rho * ill),
        ("binomial(I, rho / k)", lambda rho, ill: rho * ill / 4),
        ("lognormal(log(rho * I), k)", lambda rho, ill: rho * ill),
        ('binomial(column("tested"), rho / k)', lambda rho, ill: np.nan * rho * ill),
    ],
)
def test_a_run_gives_the_mean_of_an_observation(density, expected):
    run = epigen.parse(f"{DECAY}observe seen ~ {density}").simulate()
    ill = 100 * np.exp(-0.1 * run.time)[:, None]
    np.testing.assert_allclose(run["seen"], expected(np.array([0.5, 0.25]), ill), rtol=1e-6)
    assert list(run.keys()) == ["I", "seen"]


def test_an_output_of_the_same_name_is_what_a_run_gives():
    run = epigen.parse(f"{DECAY}output seen = 2 * I\nobserve seen ~ negbin(rho * seen, k)").simulate()
    assert run["seen"][0].tolist() == [200, 200]


def test_arguments_follow_from_readings_also_through_outputs():
    lines = 'output lost = rho * incidence(loss)\nobserve y ~ negbin(sum(lost) * column("tests") + 1, 1 / k)'
    model = checked(DECAY + lines)
    (observation,) = model.observations
    lost, rho, tests, size = observation.readings
    assert [reading.kind for reading in observation.readings] == ["incidence", "value", "column", "value"]
    assert (lost.window, tests.source) == (None, "tests")
    values = {
        rho.name: np.array([[0.5], [0.25]]),
        lost.name: np.array([[10.0, 20.0], [4.0, 8.0]]),
        tests.name: np.array([1.0, 3.0]),
        size.name: np.array([0.25]),
    }
    mean, k = observations.arguments(observation, model.dims, values)
    assert (mean.tolist(), k.tolist()) == ([7, 37], [0.25, 0.25])
    assert {"lost", "y"}.isdisjoint(observations.only_readings(model).quantities)


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-np.inf, 1), (-1, 2), (30, 31)])
def test_a_truncated_prior_is_scipys_truncated_normal(low, high):
    ours = freeze("normal", [2.0, 3.0, low, high])
    theirs = stats.truncnorm((low - 2) / 3, (high - 2) / 3, 2, 3)
    shares = np.array([0.01, 0.4, 0.999])
    points = theirs.ppf(shares)
    np.testing.assert_allclose(ours.ppf(shares), points, rtol=1e-9)
    np.testing.assert_allclose(ours.cdf(points), shares, rtol=1e-7)
    np.testing.assert_allclose(ours.logpdf(points), theirs.logpdf(points), rtol=1e-9)


def test_the_arguments_of_a_prior_may_be_named():
    def prior(text):
        return [arg.value for arg in checked(f"{DECAY}param x = 1 ~ {text}").quantities["x"].prior.args]

    assert prior("uniform(low=0, high=2)") == prior("uniform(0, 2)") == [0, 2]
    assert prior("uniform(0, 2, high=1)") == [0, 2, -np.inf, 1]
    assert prior("student(3, scale=2, centre=1, low=0)") == [3, 1, 2, 0, np.inf]


WALK = "time 2020-03-02 to 2020-03-23\ncompartments X\nparam sd = 0.1\noutput w = walk(7, sd)\n-> X : w"


def test_a_plain_run_leaves_a_walk_at_zero():
    assert not epigen.parse(WALK).simulate()["w"].any()


def test_levels_add_a_share_of_the_last_step_and_continue_known_ones():
    normals = np.array([[1.0], [0.0], [-1.0]])
    levels = walks.levels(normals, 2.0, 0.5)
    assert levels.ravel().tolist() == [2, 3, 1.5]
    assert walks.innovations(levels, 0.5).ravel().tolist() == [2, 0, -2]
    assert walks.levels(normals[2:], 2.0, 0.5, known=levels[:2]).tolist() == levels.tolist()


def test_a_decaying_walk_is_an_autoregression():
    normals = np.array([[1.0], [0.0], [-1.0]])
    levels = walks.levels(normals, 2.0, 0.0, 0.25)
    assert levels.ravel().tolist() == [2, 1.5, -0.875]
    assert walks.innovations(levels, 0.0, 0.25).ravel().tolist() == [2, 0, -2]
    model = epigen.parse("time 0 to 20\ncompartments X\noutput w = walk(1, 0.5, decay=0.4)\n-> X : 1")
    drawn = model.ensemble(n=4000, seed=1)["w"]
    assert drawn[:, -1].var() == pytest.approx(0.25 / (1 - 0.6**2), rel=0.08)
    assert np.corrcoef(drawn[:, -2], drawn[:, -1])[0, 1] == pytest.approx(0.6, abs=0.04)


def test_a_walk_gains_room_with_the_end_and_keeps_its_fingerprint():
    model = checked(WALK)
    (walk,) = model.walks
    assert walks.step_count(model, walk, model.clock.end) == 3
    assert walks.covering(model, 400) is model
    longer = retimed(model, end=1000)
    assert longer.shape(walk.name) == (256,)
    assert fingerprint(longer) == fingerprint(model)


def test_another_start_keeps_dates_and_weekdays():
    model = checked(WALK + "\noutput day = weekday(t)\noutput since = t - 2020-03-10")
    run = epigen.Model(retimed(model, datetime.date(2020, 3, 7), 3)).simulate()
    assert run["day"].tolist() == [6, 7, 1, 2]
    assert run["since"].tolist() == [-3, -2, -1, 0]
