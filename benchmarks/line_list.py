"""Counts a line list of a million rows, beside `pandas.read_csv`: `python -m benchmarks.line_list`."""

import datetime
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from epigen.dsl.ir.model import Clock
from epigen.inference.observations.dataset import SeriesRequest
from epigen.inference.observations.options import DataOptions
from epigen.inference.observations.reading import read_data

ROWS = 1_000_000
CLOCK = Clock(origin=datetime.date(2021, 1, 2))


def write(path: Path) -> None:
    rng = np.random.default_rng(0)
    onset = np.datetime64("2021-01-03") + rng.normal(80, 20, ROWS).clip(0, 180).astype(int)
    columns = {
        "id": [f"C{number:07}" for number in range(ROWS)],
        "onset": onset,
        "reported": onset + rng.integers(0, 9, ROWS),
        "age": rng.integers(0, 95, ROWS),
        "sex": rng.choice(["F", "M"], ROWS),
        "region": rng.choice(["north", "south", "São Paulo"], ROWS),
        "outcome": rng.choice(["recovered", "died", ""], ROWS),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def measure(reader: str, path: Path) -> None:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        if reader == "pandas":
            pd.read_csv(path)
        else:
            dataset = read_data(
                path, [SeriesRequest("new", "count()", "count")], CLOCK, DataOptions(time="onset")
            )
            assert dataset.series[0].values.sum() == ROWS
        seconds.append(time.process_time() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{reader}: {min(seconds):.2f} CPU seconds, {peak:.0f} MB")


def main() -> None:
    if len(sys.argv) > 1:
        step = sys.argv[1]
        path = Path(sys.argv[2])
        write(path) if step == "write" else measure(step, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        for step in ("write", "pandas", "epigen"):  # each in a process of its own, for its peak memory
            subprocess.run(
                [sys.executable, "-m", "benchmarks.line_list", step, f"{folder}/cases.csv"], check=True
            )


if __name__ == "__main__":
    main()
