"""Writes the fixtures of this folder. Run it with the release whose files must keep opening.

python write.py FOLDER
"""

import inspect
import json
import lzma
import pickle
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import epigen
from epigen.cli.app import app

HERE = Path(__file__).resolve().parent
WARD = pd.DataFrame({"time": range(1, 7), "ill": [3, 4, 7, 8, 10, 11]})
WEEKS = pd.date_range("2021-01-09", periods=5, freq="7D")
PORT = [75, 160, 290, 610, 1150]
HILL = [55, 80, 105, 160, 215]
TOWNS = pd.DataFrame({"date": [*WEEKS, *WEEKS], "town": ["port"] * 5 + ["hill"] * 5, "cases": PORT + HILL})
DRIFT = pd.DataFrame({"date": WEEKS, "cases": PORT})


def fits_of(ward, towns, drift):
    return {
        "squares_fit": ward.fit(WARD, {"I": "ill"}, loss="squares", seed=1),
        "negbin_fit": ward.fit(WARD, {"I": "ill"}, loss="negbin", seed=1, until=5, profile=True),
        "observe_fit": towns.fit(TOWNS, seed=1, params={"rho": 0.4}, scenario="masks", profile=True),
        "walk_fit": drift.fit(DRIFT, seed=1),
        "stochastic_fit": ward.fit(WARD, stochastic=True, seed=1, starts=1, particles=256),
    }


def posteriors_of(ward, towns, drift):
    return {
        "posterior": towns.infer(TOWNS, draws=400, seed=1, params={"rho": 0.4}, until="2021-01-30"),
        "prior": ward.infer(WARD, draws=400, seed=1, prior=True),
        "walk_posterior": drift.infer(DRIFT, draws=400, seed=1, start="2021-01-02"),
        "particle_posterior": ward.infer(WARD, draws=400, seed=1, stochastic=True),
    }


def public_objects():
    models = {name: epigen.load(f"{name}.epi") for name in ("ward", "towns", "drift", "endemic")}
    ward, towns, drift, endemic = models.values()
    fits = fits_of(ward, towns, drift)
    posteriors = posteriors_of(ward, towns, drift)
    posterior = posteriors["posterior"]
    results = {
        "run": endemic.simulate(),
        "run_with_rt": towns.simulate(rt=True),
        "ensemble": towns.ensemble(params=posterior, n=4, seed=1),
        "stochastic": ward.ensemble(n=4, seed=1, stochastic=True),
        "comparison": towns.compare(),
        "drawn_comparison": towns.compare(params=fits["observe_fit"], n=4, seed=1),
        "filtered_comparison": ward.compare(params=posteriors["particle_posterior"], n=4, seed=1),
        "forecast": towns.forecast(fits["observe_fit"], 14),
        "predictive": towns.forecast(posterior, 14, keep=["I"]),
        "particle_predictive": ward.forecast(posteriors["particle_posterior"], 2, keep=["I"]),
        "filter": ward.filter(WARD, particles=500, seed=1),
        "backtest": towns.backtest(TOWNS, origins="2021-01-30", days=7, draws=400, seed=1),
        "r0": endemic.r0(),
        "fit_r0": ward.r0(fits["squares_fit"]),
        "posterior_r0": towns.r0(posterior),
        "equilibria": endemic.equilibria(),
        "bifurcation": epigen.load("sirs").bifurcation("beta", 1e-7, 1e-6),
        "fit_params": fits["observe_fit"].params,
    }
    return models | fits | posteriors | results


def numbers_of(item):
    """Numbers that a user can read from a stored object, by name."""
    if isinstance(item, epigen.Fit):
        found = {name: [e.value, e.error, e.low, e.high] for name, e in item.estimates.items()}
        found |= {"params": np.concatenate([np.ravel(value) for value in item.params.values()])}
        found |= {"loss": item.loss, "loss_error": item.loss_error, "covariance": item.covariance}
    elif isinstance(item, epigen.Posterior):
        found = {name: item[name][:, -1] for name in item} | {"summary": item.summary().to_numpy()}
        found |= {f"filtered {name}": path.mean() for name, path in item.filtered.items()}
    elif isinstance(item, epigen.Backtest):
        found = {"scores": item.scores.select_dtypes("number").to_numpy()}
    elif hasattr(item, "to_xarray"):
        found = {name: np.nanmean(item[name]) for name in item.keys()} | {"time": item.time}  # noqa: SIM118
    elif hasattr(item, "growth_rate"):
        found = {"value": item.value}
    elif hasattr(item, "points"):
        found = {"points": [point.value for point in item.points]}
    else:
        found = {}
    return {name: np.ravel(np.asarray(value, float)).tolist() for name, value in found.items()}


def parameters_of(function):
    """Each parameter's name, whether it may be given by position, and its default."""
    return [
        [name, found.kind == found.POSITIONAL_OR_KEYWORD, repr(found.default)]
        for name, found in inspect.signature(function).parameters.items()
        if found.kind != found.VAR_KEYWORD
    ]


def members_of(item):
    names = [name for name in dir(item) if not name.startswith("_")]
    methods = {name: getattr(type(item), name, None) for name in names}
    return {
        name: parameters_of(found) if inspect.isfunction(found) else None for name, found in methods.items()
    }


def interface_of(objects):
    """The public members of each stored object, and the options of each command."""
    commands = typer.main.get_command(app).commands
    kept = [key for key in objects if key not in ("equilibria", "fit_params")]
    return {
        "members": {
            key: members_of(objects[key]) for key in {type(objects[key]): key for key in kept}.values()
        },
        "commands": {
            name: [flag for option in command.params for flag in option.opts if flag.startswith("-")]
            for name, command in commands.items()
        },
    }


def main(folder):
    warnings.simplefilter("ignore", epigen.EpigenWarning)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for source in HERE.glob("*.epi"):
            Path(source.name).write_bytes(source.read_bytes())
        objects = public_objects()
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(objects)))
    (folder / "interface.json").write_text(json.dumps(interface_of(objects)) + "\n")
    numbers = {key: numbers_of(item) for key, item in objects.items()}
    (folder / "numbers.json").write_text(json.dumps(numbers) + "\n")
    for key, item in objects.items():
        if isinstance(item, epigen.Fit):
            item.save(folder / f"{key}.json")
        elif isinstance(item, epigen.Posterior):
            item.save(folder / f"{key}.nc")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
