"""A fit or a posterior means the same to every method, also as a copy, from its file, or under a scenario."""

import copy
import pickle
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epigen

DECAY = """time 2021-03-01 to 2021-03-11
compartments A, B
param rate = 0.3 ~ uniform(0.01, 1)
param size = 10000
A -> B @ rate
init A = size
output gone = B
observe left ~ poisson(A)
scenario half { rate = 0.5 * rate }
scenario large { size = 2 * size }
scenario both extends half { size = 2 * size }
"""
DAYS = np.arange(1, 6)
DATA = pd.DataFrame(
    {"date": pd.date_range("2021-03-02", periods=5), "left": np.round(1e4 * np.exp(-0.2 * DAYS))}
)


def left(rate, size=1e4, day=10):
    return approx(size * np.exp(-rate * day), rel=0.02)


@pytest.fixture(scope="module")
def model():
    return epigen.parse(DECAY)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(DATA, seed=1)


@pytest.fixture(scope="module")
def posterior(model):
    return model.infer(DATA, seed=1, draws=400)


@pytest.fixture(scope="module", params=["fit", "infer"])
def under_half(request, model, tmp_path_factory):
    """The file of estimates that were made under a scenario, and so have a rate of 0.4."""
    path = tmp_path_factory.mktemp("saved") / ("fit.json" if request.param == "fit" else "posterior.nc")
    getattr(model, request.param)(DATA, seed=1, scenario="half").save(path)
    return path


@pytest.mark.parametrize(
    "copied",
    [
        lambda params: params.copy(),
        copy.copy,
        copy.deepcopy,
        lambda params: pickle.loads(pickle.dumps(params.copy())),
        lambda params: params | {"size": 10000},
        lambda params: {"size": 10000, "rate": 9} | params,
    ],
)
def test_a_scenario_acts_on_a_copy_of_a_fits_params(model, fit, copied):
    params = copied(fit.params)
    assert isinstance(params, dict) and params["rate"] == fit.params["rate"]
    assert model.simulate(params=params, scenario="half")["A"][-1] == left(0.1)


def test_a_value_that_is_set_over_estimates_wins_over_the_scenario_and_says_so(model, fit, posterior):
    for params in (fit.params | {"rate": 0.3}, fit | {"rate": 0.3}, posterior | {"rate": 0.3}, {"rate": 0.3}):
        run = model.simulate(params=params, scenario="both")
        assert run["A"][-1] == left(0.3, 2e4)
        assert run.notes == ("rate is set, so the scenario both does not change it.",)


def test_every_method_keeps_the_scenario_that_estimates_were_made_under(model, under_half):
    assert model.simulate(params=under_half)["A"][-1] == left(0.2)
    assert np.median(model.ensemble(params=under_half, n=20, seed=1)["A"][:, -1]) == left(0.2)
    assert np.median(model.forecast(under_half, 5)["A"][:, -1]) == left(0.2)
    best = model.log_likelihood(DATA, params={"rate": 0.2})
    assert model.log_likelihood(DATA, params=under_half) == approx(best, abs=0.1)
    assert model.simulate(params=under_half, scenario="baseline")["A"][-1] == left(0.4)
    assert model.simulate(params=under_half, scenario="both")["A"][-1] == left(0.2, 2e4)


def test_to_leave_out_or_to_edit_that_scenario_gives_a_warning(model, under_half):
    with pytest.warns(epigen.EpigenWarning, match="under the scenario 'half', not 'large'"):
        model.simulate(params=under_half, scenario="large")
    with pytest.warns(epigen.EpigenWarning, match="which the baseline leaves out"):
        model.compare(["large"], under_half)
    edited = epigen.parse(DECAY.replace("0.5 * rate", "0.25 * rate"))
    for use in (lambda: edited.simulate(params=under_half), lambda: edited.forecast(under_half, 2)):
        with pytest.warns(epigen.EpigenWarning) as told:
            use()
        assert any("scenario 'half' has changed" in str(warning.message) for warning in told)


@pytest.mark.parametrize("method", ["fit", "infer"])
def test_earlier_estimates_are_held_beneath_the_scenario_or_are_the_start(model, fit, method, tmp_path):
    path = tmp_path / ("fit.json" if method == "fit" else "posterior.nc")
    slower = DATA.assign(left=np.round(1e4 * np.exp(-0.12 * DAYS)))
    getattr(model, method)(slower, params=fit, seed=1).save(path)
    assert model.simulate(params=path)["A"][-1] == left(0.12)

    sized = epigen.parse(DECAY.replace("size = 10000", "size = 10000 ~ uniform(1000, 30000)"))
    getattr(sized, method)(slower, params=fit.params, scenario="half", seed=1).save(path)
    start, *_, end = sized.simulate(params=path)["A"]
    assert end == approx(start * np.exp(-5 * fit.params["rate"]), rel=1e-4) and start < 9700


def test_each_value_of_a_sweep_meets_the_same_draws(model, posterior):
    sizes = [100, 100, 300]
    runs = model.ensemble({"size": sizes}, params=posterior, n=50)
    rates = runs.params["rate"].reshape(3, 50)
    assert (rates == rates[0]).all() and np.isin(rates, posterior["rate"]).all() and np.ptp(rates) > 0
    assert runs["A"][:, -1] == approx(np.repeat(sizes, 50) * np.exp(-10 * rates.ravel()), rel=1e-4)
    assert len(model.ensemble({"size": sizes}, params=posterior)) == 3 * posterior["rate"].size
    assert len(model.ensemble({"rate": [0.1, 0.2]}, params=posterior)) == 2


def test_an_ensemble_of_a_fit_draws_its_uncertainty_or_says_that_it_does_not(model, fit):
    runs = model.ensemble(params=fit, n=256, seed=1)
    assert runs.params["rate"].std() == approx(fit.estimates["rate"].error, rel=0.1)
    held = model.ensemble(params=fit, n=4, seed=1, vary={"size": "uniform(1, 2)"})
    assert list(held.params) == ["size"] and "uncertainty is left out" in held.notes[-1]


@pytest.mark.parametrize("method", ["fit", "infer"])
def test_a_forecast_is_on_the_scale_of_data_that_had_a_baseline(model, method, tmp_path):
    reported = DATA.assign(left=DATA["left"] + 50_000)
    path = tmp_path / ("fit.json" if method == "fit" else "posterior.nc")
    getattr(model, method)(reported, baseline=50_000, seed=1, until=4).save(path)
    ahead = model.forecast(path, 1, seed=1)
    assert np.median(ahead["left"][:, -1]) - 50_000 == left(0.2, day=5)
    assert any("baseline of 50,000" in note for note in ahead.notes)
    if method == "infer":
        assert ahead.to_hub().query("output_type_id == 0.5")["value"].item() - 50_000 == left(0.2, day=5)
        tested = model.backtest(reported, origins=[4], days=1, baseline=50_000, seed=1, draws=400)
        assert tested.scores["observed"].item() == reported["left"].iloc[-1]
        assert tested.scores["covered_50"].all()


def test_a_fit_from_another_start_runs_and_forecasts_from_it(model, tmp_path):
    later = DATA.assign(date=DATA["date"] + pd.Timedelta(days=30))
    model.fit(later, start="2021-03-31", seed=1).save(tmp_path / "fit.json")
    run = model.simulate(params=tmp_path / "fit.json", until="2021-04-10")
    assert str(run.dates[0])[:10] == "2021-03-31" and run["A"][-1] == left(0.2)
    assert model.forecast(tmp_path / "fit.json", 5)["A"][1, -1] == left(0.2)


def test_an_interrupt_does_not_wait_for_the_origins_under_way(model, monkeypatch):
    from epigen.inference.forecasting import backtest

    released = threading.Event()
    ended = []

    def interrupted_at_the_second(days, task, progress=None):
        if task.origin == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            released.wait(20)
            ended.append(task.origin)

    monkeypatch.setattr(backtest, "_forecast", interrupted_at_the_second)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            model.backtest(DATA, origins=[2, 3], days=1, threads=2)
        assert not ended
    finally:
        signal.signal(signal.SIGINT, handler)
        released.set()


SLOWED = """time 0 to 8 discrete
compartments A, B
param rate = 0.1 ~ uniform(0.05, 0.15)
A -> B @ rate
init A = 100000
at 2: rate = 0.5 * rate
observe left ~ normal(A, 1000)
scenario fifth { rate = 0.2 * rate }
scenario fixed { rate = 0.2 }
"""


def test_changes_reach_a_param_that_an_event_set_before_the_filtered_states():
    model = epigen.parse(SLOWED)
    data = pd.DataFrame({"time": [1, 2, 3, 4], "left": model.simulate()["A"][1:5].round()})
    with warnings.catch_warnings(action="ignore"):
        posterior = model.infer(data, stochastic=True, particles=8, draws=400, seed=1, threads=1)
        both = model.compare(params=posterior, n=50, seed=1)
        stopped = model.forecast(posterior, 2, params={"rate": 0})["A"]

    def lost(rate):
        return 1 - model.simulate(params={"rate": rate})["A"][1] / 1e5

    shares = (1 - both["A"][:, :, 1] / both["A"][:, :, 0]).mean(axis=1)
    assert shares == approx([lost(0.05), lost(0.01), lost(0.2)], rel=0.05)
    assert (stopped[:, 0] == stopped[:, 1]).all()
