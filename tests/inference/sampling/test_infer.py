"""Posteriors against closed forms, quadrature and published references."""

import datetime
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen
from epigen.inference.sampling import hamiltonian_sampler

HERE = Path(__file__).parent
# Its mean is a * b^power at all times, so that posteriors have closed forms.
CURVE = """time 0 to 10
compartments X
param a = 1 ~ lognormal(0, 1)
param b = 1 ~ normal(0.3, 1)
param power = 1
param noise = 0.5
X -> @ 0.1
init X = 1
observe y ~ normal(a * b^power, noise)
"""
RANDOM_WALK = """time 2021-01-01 to 2021-01-13
dim town = ["a", "b"]
compartments X
param centre = 0 ~ normal(0, 2)
param between = 1 ~ exponential(1)
param level[town] = 0 ~ normal(centre, between)
param sd = 0.3 ~ normal(0, 0.5, low=0)
let each[town] = sd
let drift[town] = walk(1, each)
X -> @ 0.1
init X = 1
observe y[town] ~ normal(level + drift, 0.4)
"""
ROWS = pd.DataFrame({"time": [1, 2, 3, 4], "y": [2.1, 1.7, 2.4, 1.8]})


def towns():
    values = np.cumsum(np.random.default_rng(5).normal(0, 0.2, (2, 12)), axis=1) + np.array([[1], [-0.5]])
    dates = pd.date_range("2021-01-02", periods=12)
    return pd.DataFrame(
        {"date": [*dates, *dates], "town": ["a"] * 12 + ["b"] * 12, "y": values.ravel().round(2)}
    )


@pytest.fixture(scope="module")
def curve():
    return epigen.parse(CURVE)


@pytest.fixture(scope="module")
def wandering():
    return epigen.parse(RANDOM_WALK).infer(towns(), seed=1, threads=1)


def assert_matches(draws, mean, sd):
    assert draws.mean() == pytest.approx(mean, abs=0.1 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights) ** 0.5


def test_a_normal_mean_has_its_conjugate_posterior(curve):
    posterior = curve.infer(ROWS, params={"a": 1}, draws=6000, seed=1)
    assert list(posterior) == ["b"] and posterior["b"].size == 6000 and posterior.converged
    assert_matches(posterior["b"], (0.3 + 8 * 4) / 17, 17**-0.5)
    summary = posterior.summary()
    assert list(summary) == ["mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat"]
    assert summary.loc["b", "q95"] == pytest.approx(stats.norm.ppf(0.95, 32.3 / 17, 17**-0.5), abs=0.03)
    with pytest.raises(KeyError, match="no param 'c'"):
        posterior["c"]


@pytest.mark.filterwarnings("ignore:the data cannot tell a, b apart")
def test_a_thin_curved_ridge_is_covered_from_end_to_end(curve):
    """The data fix a * b at 2, so b has its prior times that of a = 2 / b, and the Jacobian."""
    posterior = curve.infer(ROWS.assign(y=2.0), params={"noise": 1e-3}, seed=1)
    b = np.linspace(1e-3, 8, 8000)
    assert_matches(posterior["b"], *moments(b, stats.norm.pdf(b, 0.3) * stats.lognorm.pdf(2 / b, 1) / b))


def test_two_modes_are_named_and_drawn_in_their_shares(curve):
    with pytest.warns(epigen.EpigenWarning, match="two modes, with b near 1.4"):
        posterior = curve.infer(ROWS, params={"a": 1, "power": 2, "noise": 0.2}, seed=1)
    assert (posterior["b"] > 0).mean() == pytest.approx(1 / (1 + np.exp(-0.6 * 2**0.5)), abs=0.03)
    assert "two modes" in repr(posterior)


def test_walks_and_pooling_match_the_marginal_of_a_normal_model(wandering):
    """Given the two sds all is normal, so their posterior comes by quadrature."""
    between, sd = np.meshgrid(np.linspace(0.01, 9, 120), np.linspace(0.002, 0.8, 60))
    same_town, days = np.kron(np.eye(2), np.ones((12, 12))), np.tile(np.arange(1, 13), 2)
    covariance = 4 + 0.16 * np.eye(24) + np.multiply.outer(between**2, same_town)
    covariance += np.multiply.outer(sd**2, same_town * np.minimum.outer(days, days))
    y = towns()["y"].to_numpy()
    log_weights = -0.5 * (np.linalg.inv(covariance) @ y @ y + np.linalg.slogdet(covariance)[1])
    weights = np.exp(log_weights - between - 2 * sd**2)
    assert wandering["drift_walk"].shape[2:] == (2, 12) and "Hamiltonian" in repr(wandering)
    assert_matches(wandering["between"], *moments(between, weights))
    assert_matches(wandering["sd"], *moments(sd, weights))


@pytest.mark.filterwarnings("ignore:the data cannot tell a, b apart")
def test_one_seed_gives_one_result_on_any_threads_or_workers(wandering, curve, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("epigen.inference.density.compiled._THREADED_WORK", 0)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.Client(processes=False, protocol="tcp://", set_as_default=False, **options) as client:
        again = epigen.parse(RANDOM_WALK).infer(towns(), seed=1, threads=2, cluster=client)
        remote = curve.infer(ROWS, seed=2, cluster=client)
    assert (again["drift_walk"] == wandering["drift_walk"]).all()
    assert (remote["b"] == curve.infer(ROWS, seed=2, threads=1)["b"]).all()


@pytest.mark.filterwarnings("ignore:.*met a divergence")
def test_draws_that_have_not_converged_never_look_as_if_they_had(monkeypatch, tmp_path):
    monkeypatch.setattr(hamiltonian_sampler, "MOST_LEAPFROGS", 1)
    monkeypatch.setattr("epigen.inference.sampling.convergence.ESS", 10**6)
    with pytest.warns(epigen.EpigenWarning, match="has not converged"):
        posterior = epigen.parse(RANDOM_WALK).infer(towns(), draws=100, seed=1)
    assert not posterior.converged and "NOT CONVERGED" in repr(posterior)
    posterior.save(tmp_path / "poor.nc")
    with pytest.warns(epigen.EpigenWarning, match="has not converged"):
        assert not epigen.load_posterior(tmp_path / "poor.nc").converged


def test_a_second_warm_up_mends_a_first_that_was_too_short(wandering, monkeypatch):
    """The first is cut to two iterations, and leaves trajectories that are far too short."""
    warm_up = hamiltonian_sampler.warm_up
    windows_of, begun = warm_up.windows_of, set()

    def windows(number):
        begun.add(number)
        return windows_of(number) if number > 1 else (warm_up.Window(2, "step size"),)

    first_tuning = warm_up.first_tuning
    monkeypatch.setattr(warm_up, "windows_of", windows)
    monkeypatch.setattr(warm_up, "first_tuning", lambda *given: first_tuning(*given)._replace(length=0.05))
    posterior = epigen.parse(RANDOM_WALK).infer(towns(), draws=1600, seed=1)
    assert 2 in begun and posterior.converged
    assert_matches(posterior["sd"], wandering["sd"].mean(), wandering["sd"].std())


def test_a_moving_switch_and_a_delay_go_by_the_plain_solver():
    """X grows by 1 a day from `onset`, and is seen two days late."""
    text = "time 0 to 10\ncompartments X\nparam onset = 1 ~ uniform(0, 5)\n-> X : (t > onset)\ninit X = 1\n"
    model = epigen.parse(text + "observe y ~ normal(delay(X, 2, 1), 0.2)")
    posterior = model.infer(pd.DataFrame({"time": [7, 8, 9, 10], "y": [3.1, 3.9, 5, 6]}), draws=1500, seed=1)
    assert_matches(posterior["onset"], 3, 0.1)


def test_a_posterior_that_ends_where_the_solver_fails_says_so():
    """X is 1 / (1 - a t), which blows up before the last row where a is above 0.1."""
    text = (
        "time 0 to 10\ncompartments X\nparam a = 0.05 ~ uniform(0, 1)\nparam seen = 1e-12\n-> X : a * X^2\n"
    )
    model = epigen.parse(text + "init X = 1\nobserve y ~ normal(seen * X, 0.3)")
    with pytest.warns(epigen.EpigenWarning, match="part of the posterior is cut off"):
        assert not model.infer(pd.DataFrame({"time": [5, 10], "y": 0.0}), draws=400, seed=1).converged
    # Here the data rule out such values well before the solver fails.
    rows = pd.DataFrame({"time": [5, 10], "y": [1.3, 2.0]})
    assert model.infer(rows, params={"seen": 1}, draws=400, seed=1).converged


def test_start_moves_the_clock_and_the_end_follows_the_data():
    later = towns().assign(date=lambda table: table["date"] + pd.Timedelta(days=100))
    posterior = epigen.parse(RANDOM_WALK).infer(later, start="2021-04-10", prior=True, seed=1)
    assert posterior._sampled.clock.origin == datetime.date(2021, 4, 10)
    assert posterior["drift_walk"].shape[2:] == (2, 13)
    assert_matches(posterior["centre"], 0, 2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_file_is_in_the_layout_of_arviz_and_gives_the_posterior_back(wandering, tmp_path):
    arviz = pytest.importorskip("arviz")
    wandering.save(tmp_path / "posterior.nc")
    for loaded in (epigen.load_posterior(tmp_path / "posterior.nc"), pickle.loads(pickle.dumps(wandering))):
        assert repr(loaded) == repr(wandering)
        assert (loaded._sampled.pointwise == wandering._sampled.pointwise).all()
    for data in (arviz.from_netcdf(tmp_path / "posterior.nc"), wandering.to_arviz()):
        assert data.posterior["level"].dims == ("chain", "draw", "town")
        assert data.observed_data["y"].values.T.ravel().tolist() == towns()["y"].tolist()
        means = (data.posterior["level"].values[..., None] + data.posterior["drift_walk"].values).swapaxes(
            2, 3
        )
        expected = stats.norm.logpdf(data.observed_data["y"].values, means, 0.4)
        assert np.abs(data.log_likelihood["y"].values - expected).max() < 1e-9
        assert (data.posterior_predictive["y"].values - means).std() == pytest.approx(0.4, rel=0.02)


def test_a_file_of_version_1_opens():
    posterior = epigen.load_posterior(HERE / "posterior_1.nc")
    assert_matches(posterior["b"], (0.3 + 8 * 4) / 17, 17**-0.5)
    assert posterior._sampled.fixed == {"a": 1.0} and "Converged" in repr(posterior)


def test_a_file_that_is_damaged_or_newer_is_refused(tmp_path):
    library = pytest.importorskip("netCDF4")
    content, path = (HERE / "posterior_1.nc").read_bytes(), tmp_path / "other.nc"
    for broken, message in [(b"a,b", "not a saved posterior"), (content[:3000], "damaged")]:
        path.write_bytes(broken)
        with pytest.raises(epigen.DataError, match=message):
            epigen.load_posterior(path)
    path.write_bytes(content)
    with library.Dataset(path, "a") as file:
        file.epigen_format_version = 99
    with pytest.raises(epigen.DataError, match="version 99"):
        epigen.load_posterior(path)


@pytest.mark.filterwarnings("ignore:the data cannot tell a, b apart")
def test_the_command_prints_saves_and_plots(command, wandering):
    Path("curve.epi").write_text(CURVE)
    ROWS.rename(columns={"y": "seen"}).to_csv("rows.csv", index=False)
    done = command(
        "infer", "curve.epi", "rows.csv", "--match", "y=seen", "--seed", 1, "-o", "p.nc", "--plot", "p.svg"
    )
    assert done.returncode == 0 and "Converged" in done.stdout
    assert "rank correlation" in Path("p.svg").read_text() and list(epigen.load_posterior("p.nc")) == [
        "a",
        "b",
    ]
    assert "end its name in .nc" in command("infer", "curve.epi", "rows.csv", "-o", "rows.csv").stderr
    titles = [ax.get_title("left") for ax in wandering.plot("params").figure.axes]
    assert {"drift_walk[a]", "between", "level[b]"} <= set(titles)


@pytest.mark.parametrize(
    ("line", "column", "message"),
    [
        ("observe z ~ poisson(a)", [1, 2], "no column"),
        ("observe y ~ lognormal(a, 1)", [1, 0], "above 0"),
        ("observe y ~ poisson(a * (t > 1.5))", [3, 2], r"no draw can explain y = 3 at t = 1\b"),
    ],
)
def test_bad_data_are_an_error_with_the_line(uncompiled, monkeypatch, line, column, message):
    monkeypatch.setattr("epigen.inference.density.modes._CANDIDATES", 4)
    model = epigen.parse(
        f"time 0 to 2\ncompartments X\nparam a = 1 ~ exponential(1)\nX -> @ a\ninit X = 1\n{line}"
    )
    with pytest.raises(epigen.DataError, match=message) as error:
        model.infer(pd.DataFrame({"time": [1, 2], "y": column}), seed=1)
    assert error.value.diagnostics[0].span.line == 6


def test_a_count_that_is_not_whole_is_an_error_with_its_row():
    model = epigen.parse(CURVE.replace("normal(a * b^power, noise)", "poisson(a * b^power * noise)"))
    with pytest.raises(epigen.DataError, match=r"(?s)row \d.*whole"):
        model.infer(ROWS)


def test_the_log_likelihood_has_every_constant(uncompiled):
    expected = stats.norm.logpdf(ROWS["y"], 1.8, 0.5).sum()
    assert epigen.parse(CURVE).log_likelihood(ROWS, params={"b": 1.8}) == pytest.approx(expected)


def test_the_boarding_school_has_the_posterior_that_quadrature_gives(shared):
    model = epigen.load(shared / "benchmarks/inference/school.epi")
    posterior = model.infer(shared / "data/classic/boarding_school_1978.csv", seed=1)
    for name, known in {
        "beta": (1.73493, 0.05285),
        "gamma": (0.54197, 0.04537),
        "spread": (0.13749, 0.07483),
    }.items():
        assert_matches(posterior[name], *known)


def test_the_weekly_walk_has_the_posterior_that_stan_gives(shared):
    folder = shared / "benchmarks/inference"
    posterior = epigen.load(folder / "walk.epi").infer(folder / "sao_paulo_weekly.csv", seed=1)
    known = {
        "beta1": (0.2493, 0.0301),
        "tau": (0.1151, 0.0425),
        "I0": (16926, 2181),
        "spread": (0.01029, 0.00505),
    }
    for name, reference in known.items():
        assert_matches(posterior[name], *reference)
    assert_matches(posterior["beta1"] * np.exp(posterior["beta_walk"][..., 11]), 0.1403, 0.0110)


def test_ranks_of_true_values_are_uniform(monkeypatch):
    """A small part of `python -m benchmarks.calibration`."""
    monkeypatch.syspath_prepend(HERE.parents[2])
    from benchmarks import calibration

    ranks, converged = calibration.calibrate(calibration.STUDIES["towns"], 20)
    assert converged == 20
    assert min(map(calibration.uniformity, ranks.values())) > 0.005
