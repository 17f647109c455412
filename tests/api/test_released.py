"""What users stored with a release opens whole. Commit 7b8ce6f wrote the files in released/."""

import copy
import pickle
import pickletools
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import epigen
from epigen import _pickling

FOLDER = Path(__file__).with_name("released")
BETAS = [0.4, 0.2, 0.25]  # from which the data of the fit were made


def unversioned():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.fixture(scope="module", params=["as released", "pickled again"])
def stored(request):
    return unversioned() if request.param == "as released" else pickle.loads(pickle.dumps(unversioned()))


def infectious(betas, times):
    """simple.epi, in scipy."""

    def rhs(t, y):
        infection = betas[min(int(t // 14), 2)] * y[0] * y[1] / 10000
        return [-infection, infection - 0.1 * y[1]]

    return solve_ivp(rhs, (0, times[-1]), [9990, 10], t_eval=times, rtol=1e-10, atol=1e-10).y[1]


def test_models_run_as_their_files_do(stored):
    run = stored["simple"].simulate()
    assert run["I"] == approx(infectious([0.3] * 3, run.time), rel=1e-5)
    for key, file in (("model", "town.epi"), ("delayed", "delayed.epi")):
        assert stored[key].simulate()["I"] == approx(epigen.load(FOLDER / file).simulate()["I"])
    town = stored["model"]
    assert town.simulate()["I"] == approx(stored["run"]["I"], rel=1e-5)
    assert town.compare(keep=["I"])["I"] == approx(stored["comparison"]["I"], rel=1e-5)
    again = town.ensemble(n=3, seed=1, keep=["I"])
    assert again["I"] == approx(stored["ensemble"]["I"], rel=1e-4)


@pytest.mark.parametrize(
    "key", ["run", "run_with_rt", "comparison", "ensemble", "failed_ensemble", "stochastic", "forecast"]
)
def test_results_print_plot_and_save(stored, key, tmp_path):
    from matplotlib.figure import Figure

    results = stored[key]
    assert "I" in repr(results) or "cases" in repr(results)
    assert results.plot(ax=Figure().subplots()).lines
    results.save(tmp_path / "results.csv")
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 1 + len(results.to_pandas())
    np.testing.assert_array_equal(results.to_xarray()["I"], results["I"])


def test_results_keep_their_parts(stored):
    assert [event.line for event in stored["run"].events] == [11, 12]
    assert {event.run for event in stored["ensemble"].events} == {0, 1, 2}
    assert stored["ensemble"].peaks("I").peak == approx(stored["peaks"].peak)
    assert stored["comparison"].scenarios == ["baseline", "masks"]
    assert [failure.run for failure in stored["failed_ensemble"].failures] == [1]
    assert stored["stochastic"].extinct.shape == (2,)
    assert stored["forecast"].cases[:3] == ["best", "middle", "worst"]
    assert stored["scores"] == stored["fit"].scores


def test_r0_and_equilibria(stored):
    assert stored["r0"].value == approx(0.3 / 0.2)
    assert stored["town_r0"].value == approx(stored["model"].r0().value / 2)
    assert "1.5" in repr(stored["r0"])
    assert [(state.kind, state.stable) for state in stored["equilibria"]] == [
        ("disease-free", False),
        ("endemic", True),
    ]


@pytest.mark.parametrize("saved", [False, True], ids=["pickle", "json"])
def test_fits_forecast_with_no_warning_that_the_model_has_changed(stored, saved, tmp_path):
    fit = epigen.load_fit(FOLDER / "simple_fit.json") if saved else stored["fit"]
    town_fit = epigen.load_fit(FOLDER / "town_fit.json") if saved else stored["town_fit"]
    assert fit.params["beta"] == approx(BETAS, rel=0.02)
    assert "beta" in repr(fit)
    for simple in (stored["simple"], epigen.load(FOLDER / "simple.epi")):
        run = simple.simulate(params=fit.params)
        assert run["I"] == approx(infectious(fit.params["beta"], run.time), rel=1e-5)
        assert simple.forecast(fit, 7, keep=["I"])["I"][:3] == approx(stored["forecast"]["I"][:3], rel=1e-4)
    for town in (stored["model"], epigen.load(FOLDER / "town.epi")):
        assert town.forecast(town_fit, 3).time[-1] == 48
    fit.save(tmp_path / "again.json")
    assert epigen.load_fit(tmp_path / "again.json").estimates == fit.estimates


def test_a_scenario_still_wins_over_stored_fitted_params(stored):
    assert type(stored["fit_params"]) is type(stored["fit"].params)
    masked = stored["model"].r0(stored["town_fit"].params, "masks")
    assert masked.value == approx(stored["model"].r0(stored["town_fit"].params).value / 2)


def test_errors(stored):
    assert isinstance(stored["model_error"], epigen.ModelError) and "'X'" in str(stored["model_error"])
    assert isinstance(stored["data_error"], epigen.DataError) and "missing.json" in str(stored["data_error"])
    assert isinstance(stored["key_error"], KeyError) and "no series" in str(stored["key_error"])
    assert str(stored["run_error"]) == "stopped"
    assert isinstance(stored["warning"], epigen.EpigenWarning)


def modules_named(data):
    for _, argument, _ in pickletools.genops(data):
        if isinstance(argument, str) and argument.startswith("epigen."):
            yield argument
        elif isinstance(argument, bytes) and argument.startswith(b"\x80\x04"):  # the state within
            yield from modules_named(argument)


def test_a_new_pickle_names_no_private_module():
    model = epigen.load(FOLDER / "town.epi")
    objects = [item for item in unversioned().values() if isinstance(item, _pickling.Stored)]
    objects += [model, model.simulate(), model.compare(), model.ensemble(n=2, seed=1), model.r0()]
    public = {"epigen._pickling", *(type(item).__module__ for item in objects)}
    assert set(modules_named(pickle.dumps(objects))) <= public


def test_old_module_names_need_no_import_hook():
    from epigen.fitting import Fit, load_fit

    assert (Fit, load_fit) == (epigen.Fit, epigen.load_fit)
    assert not [finder for finder in sys.meta_path if type(finder).__module__.startswith("epigen.")]


def test_a_pickle_of_a_later_version_is_refused_and_copies_are_whole(monkeypatch):
    run = unversioned()["run"]
    twin = copy.deepcopy(run)
    assert (twin["I"] == run["I"]).all() and not np.shares_memory(twin["I"], run["I"])
    with monkeypatch.context() as patch:
        patch.setattr(_pickling, "VERSION", 2)
        later = pickle.dumps(run)
    with pytest.raises(epigen.DataError, match="version 2"):
        pickle.loads(later)
