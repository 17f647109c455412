"""Inference on models of a national team's size, beside the second release, and a filter of London's measles.

A rate is the smallest bulk ESS of any param for each CPU second of one thread, without compilation. It counts
only with every R-hat under 1.01 and the reference posterior. The release takes minutes for each model.
"""

import functools
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import inputs
from .regression import checked_out, import_from, lay_out
from .startup import Check
from .table import Row, duration

_RELEASE = "ea59b9b"
_FOLDER = inputs.MODELS / "inference"
_MOST_MEGABYTES = 400
_PYPOMP_SECONDS = 3.0  # for the same filter on one core of an AMD EPYC; it is recorded, and not timed here
_LONDON = -3823.3  # the log likelihood with 10,000 particles, by a filter in NumPy
_REFERENCES = {  # each param's mean and sd
    "variants": {
        "R0": (1.411, 0.05),
        "adv_alpha": (1.446, 0.0064),
        "adv_delta": (2.393, 0.019),
        "sd": (0.133, 0.027),
        "k": (25.2, 1.6),
    },
    "states": {"shared": (0.124, 0.024), "local": (0.0505, 0.0035), "noise": (0.0876, 0.0076)},
}


class Timed(NamedTuple):
    seconds: float
    megabytes: float
    summary: pd.DataFrame

    @property
    def rate(self) -> float:
        return float(self.summary["ess_bulk"].min()) / self.seconds

    def is_near(self, model: str, in_sds: float, share_of_sd: float) -> bool:
        found = self.summary
        return all(
            abs(found["mean"][name] - mean) < in_sds * sd and abs(found["sd"][name] / sd - 1) < share_of_sd
            for name, (mean, sd) in _REFERENCES[model].items()
        )


def _states(copies: int, folder: Path) -> tuple[Path, pd.DataFrame]:
    """Return the model of 52 places and its data, with each place repeated so many times."""

    def repeated(table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([table.assign(location=table["location"] + "_" * copy) for copy in range(copies)])

    (folder / "states.epi").write_text((_FOLDER / "states.epi").read_text())
    repeated(pd.read_csv(_FOLDER / "states.csv")).to_csv(folder / "states.csv", index=False)
    data = pd.read_csv(inputs.DATA / "hub" / "flusight" / "final.csv")
    return folder / "states.epi", repeated(data[data["location"] != "US"])


def _infer(name: str, copies: int, options: dict[str, Any]) -> Timed:
    import epigen  # in the new process, from the release if that is first on its path

    with tempfile.TemporaryDirectory() as folder:
        path, data = _FOLDER / "variants" / "variants.epi", sorted((_FOLDER / "variants").glob("*.csv"))
        source = _states(copies, Path(folder)) if name == "states" else (path, data)
        model = epigen.load(source[0])
    model.infer(source[1], prior=True, draws=16, seed=1, threads=1)  # which compiles
    begin = time.process_time()
    posterior = model.infer(source[1], seed=1, threads=1, **options)
    seconds = time.process_time() - begin
    return Timed(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, posterior.summary())


@functools.cache
def _timed(name: str, *, release: bool = False, copies: int = 1, method: str | None = None) -> Timed:
    """Infer in a new process, whose peak memory is then that of this work alone."""
    with tempfile.TemporaryDirectory() as folder:
        start: tuple[Callable[..., None] | None, tuple[Path, ...]] = None, ()
        if release:
            start = (
                import_from,
                (lay_out(checked_out(_RELEASE, Path(folder, "source")), Path(folder, "site")),),
            )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), *start) as process:
            return process.submit(_infer, name, copies, {"method": method} if method else {}).result()


def _rate(name: str, target: float, row: Row, folder: Path, rounds: int) -> bool:
    ours, theirs = _timed(name), _timed(name, release=True)
    right = ours.is_near(name, 0.15, 0.12) and ours.summary["r_hat"].max() < 1.01
    row.ours = f"{ours.rate:,.0f} ESS/s"
    row.peers = [f"{_RELEASE} {theirs.rate:,.0f} ESS/s"]
    row.ratio = f"{ours.rate / theirs.rate:.1f}x"
    row.note = f"{duration(ours.seconds)} and {ours.megabytes:,.0f} MB" + "; not the reference's" * (
        not right
    )
    return (
        right
        and ours.rate >= target * theirs.rate
        and (name != "states" or ours.megabytes <= _MOST_MEGABYTES)
    )


def _laplace(row: Row, folder: Path, rounds: int) -> bool:
    ours, theirs = _timed("states", method="laplace"), _timed("states", release=True)
    row.ours = duration(ours.seconds)
    row.peers = [f"{_RELEASE}'s full posterior {duration(theirs.seconds)}"]
    row.ratio = f"{theirs.seconds / ours.seconds:.0f}x"
    return ours.is_near("states", 1, 0.3) and theirs.seconds >= 30 * ours.seconds


def _tenfold(row: Row, folder: Path, rounds: int) -> bool:
    few, many = _timed("states", method="laplace"), _timed("states", copies=10, method="laplace")
    row.ours = duration(many.seconds)
    row.peers = [f"52 places {duration(few.seconds)}"]
    row.ratio = f"{many.seconds / few.seconds:.1f}x"
    return many.seconds <= 15 * few.seconds


def _london(row: Row, folder: Path, rounds: int) -> bool:
    import epigen

    model = epigen.load(_FOLDER / "london.epi")

    def estimate(particles: int, seed: int) -> float:
        data = _FOLDER / "london.csv"
        return model.log_likelihood(data, stochastic=True, particles=particles, seed=seed, threads=1)

    log_likelihood = estimate(10_000, 0)  # which also compiles
    times = []
    for seed in range(rounds):
        begin = time.process_time()
        estimate(2000, seed)
        times.append(time.process_time() - begin)
    seconds = float(np.median(times))
    row.ours = duration(seconds)
    row.peers = [f"pypomp {duration(_PYPOMP_SECONDS)}, as recorded"]
    row.ratio = f"{_PYPOMP_SECONDS / seconds:.1f}x"
    row.note = f"log likelihood {log_likelihood:.1f}, where the reference is {_LONDON}"
    return abs(log_likelihood - _LONDON) < 3 and 4 * seconds <= _PYPOMP_SECONDS


CHECKS: dict[str, Check] = {
    "infer-variants": Check(functools.partial(_rate, "variants", 3), ">= 3x its rate"),
    "infer-states": Check(functools.partial(_rate, "states", 5), f">= 5x its rate, in {_MOST_MEGABYTES} MB"),
    "laplace-states": Check(_laplace, ">= 30x"),
    "laplace-tenfold": Check(_tenfold, "<= 15x"),
    "filter-london": Check(_london, ">= 4x"),
}
