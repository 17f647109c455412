"""What the release ea59b9b stored opens whole, and what it offered is still offered.

That commit wrote the files in released/ea59b9b, with the script there. They are never written again.
"""

import json
import lzma
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import typer
from pytest import approx

import epigen
from epigen.cli.app import app

FOLDER = Path(__file__).with_name("released") / "ea59b9b"
WRITER = runpy.run_path(str(FOLDER / "write.py"))
NUMBERS = json.loads((FOLDER / "numbers.json").read_text())
INTERFACE = json.loads((FOLDER / "interface.json").read_text())
FITS = {
    "squares_fit": "ward",
    "negbin_fit": "ward",
    "observe_fit": "towns",
    "walk_fit": "drift",
    "stochastic_fit": "ward",
}
POSTERIORS = {"posterior": "towns", "prior": "ward", "walk_posterior": "drift", "particle_posterior": "ward"}
DATA_OPTIONS = "where time span dated per weeks skip baseline latest missing zero thousands decimal dates"
DATA_OPTIONS = [*DATA_OPTIONS.split(), "encoding", "sheet"]


@pytest.fixture(scope="module")
def released():
    return pickle.loads(lzma.decompress((FOLDER / "objects.pickle.xz").read_bytes()))


def opened(key):
    if key in FITS:
        return epigen.load_fit(FOLDER / f"{key}.json")
    return epigen.load_posterior(FOLDER / f"{key}.nc")


def assert_whole(item, key):
    found = WRITER["numbers_of"](item)
    for name, numbers in NUMBERS[key].items():
        assert found[name] == approx(numbers, rel=1e-6, nan_ok=True), name


@pytest.mark.parametrize("key", [key for key in NUMBERS if NUMBERS[key]])
def test_a_pickle_keeps_its_numbers_and_prints(released, key):
    for item in (released[key], pickle.loads(pickle.dumps(released[key]))):
        assert_whole(item, key)
    assert "\n" in repr(released[key])


def test_every_pickled_result_plots(released):
    import matplotlib.pyplot as plt

    for item in {type(item): item for item in released.values() if hasattr(item, "plot")}.values():
        assert item.plot().has_data(), type(item)
        plt.close("all")


@pytest.mark.parametrize("key", [*FITS, *POSTERIORS])
def test_a_saved_estimate_keeps_its_numbers_when_it_is_opened_and_saved_again(key, tmp_path):
    estimate = opened(key)
    assert_whole(estimate, key)
    again = tmp_path / ("again.json" if key in FITS else "again.nc")
    estimate.save(again)
    assert_whole(epigen.load_fit(again) if key in FITS else epigen.load_posterior(again), key)


@pytest.mark.parametrize(("key", "name"), (FITS | POSTERIORS).items())
def test_a_stored_estimate_still_belongs_to_its_model(released, key, name, uncompiled):
    scenario = "masks" if key == "observe_fit" else None
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        from_file = epigen.load(FOLDER / f"{name}.epi").r0(opened(key), scenario)
        from_pickle = released[name].r0(released[key], scenario)
    assert from_file.value == approx(from_pickle.value)
    assert [warning.message for warning in warned if "changed" in str(warning.message)] == []


def test_stored_estimates_give_the_forecasts_that_they_gave(released):
    towns = released["towns"]
    cases = towns.forecast(opened("observe_fit"), 14)
    assert cases["I"][1] == approx(released["forecast"]["I"][1], rel=1e-4)
    draws = towns.forecast(opened("posterior"), 14, keep=["I"])
    assert draws.median("I") == approx(released["predictive"].median("I"), rel=1e-4)


def test_pickled_models_params_and_equilibria(released, uncompiled):
    assert released["endemic"].simulate()["late"] == approx(released["run"]["late"], rel=1e-4, abs=1e-6)
    clear, endemic = released["equilibria"]
    assert (clear.stable, endemic.stable) == (False, True)
    assert endemic.state["S"] == approx(1000 / 2.5)
    params = released["fit_params"]
    assert isinstance(params, dict) and json.dumps(np.asarray(params["beta"]).tolist())
    masked = released["towns"].r0(params, "masks")
    assert masked.value == approx(0.8 * max(params["beta"]) / 0.2 * 100_050 / 1e5)


@pytest.mark.parametrize("key", INTERFACE["members"])
def test_each_member_is_still_there_and_takes_its_arguments(released, key):
    members = WRITER["members_of"](released[key])
    for name, old in INTERFACE["members"][key].items():
        assert name in members
        if old is None:
            continue
        new = members[name]
        by_position = [argument for argument, positional, _ in old if positional]
        assert [argument for argument, _, _ in new][: len(by_position)] == by_position, name
        defaults = dict.fromkeys(DATA_OPTIONS, "None") | {argument: default for argument, _, default in new}
        assert [row for row in old if defaults.get(row[0]) != row[2]] == [], name


def test_each_command_still_has_its_options():
    commands = typer.main.get_command(app).commands
    for name, flags in INTERFACE["commands"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}, name
