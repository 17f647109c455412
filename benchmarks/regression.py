"""Times this checkout beside an earlier commit: `python -m benchmarks.regression COMMIT [ROW...]`.

Exits with 1 if a row is more than a tenth slower. Each version finds its own tolerance. The two take turns,
and a ratio is the median over the rounds, as the speed of a shared host changes from second to second.
"""

import io
import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from datetime import date, timedelta
from functools import partial
from pathlib import Path

from . import inputs, saved, variants, worker
from .startup import WRITING_BYTECODE, footprint
from .table import duration
from .workloads import OURS

_ROUNDS = 25
_ALLOWED = 1.1
_RACES = ("single", "scipy", "ensemble", "ages", "national", "delayed", "fit", "stochastic")
_SEIRD = inputs.MODELS / "seird.epi"
_NATIONAL = inputs.MODELS / "national.epi"


def lay_out(source: Path, site: Path) -> Path:
    """Copies a checkout's folders into the package `epigen`, as an install does."""
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(source / "api", site / "epigen", ignore=skipped)
    for marker in source.glob("*/__init__.py"):
        if marker.parent.name not in ("api", "benchmarks"):
            shutil.copytree(marker.parent, site / "epigen" / marker.parent.name, ignore=skipped)
    return site


def checked_out(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "archive", commit], cwd=inputs.ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def import_from(site: Path) -> None:
    sys.path.insert(0, str(site))
    os.environ["EPIGEN_CACHE"] = str(site / "cache")


def _race(name: str, sites: list[Path]) -> list[list[float]]:
    reference = saved.reference(name, reuse=True)
    with ExitStack() as stack:
        turns = []
        for site in sites:
            process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), import_from, (site,))
            entry = stack.enter_context(process).submit(worker.prepare, name, OURS, reference, None).result()
            if not entry.good:
                sys.exit(f"{name} is not accurate in {site.name}: {entry.quality}")
            turns.append(partial(process.submit, worker.turn, entry.tolerance))
        return [[turn().result() for turn in turns] for _ in range(_ROUNDS)]


def _command(site: Path, *arguments: object, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as empty:
        cache = empty if cold else str(site / "cache")
        environment = os.environ | WRITING_BYTECODE | {"PYTHONPATH": str(site), "EPIGEN_CACHE": cache}
        begin = time.perf_counter()
        command = [sys.executable, "-m", "epigen", *map(str, arguments)]
        subprocess.run(command, env=environment, check=True, capture_output=True)
        return time.perf_counter() - begin


def _tenfold(site: Path) -> float:
    with tempfile.TemporaryDirectory() as folder:
        model = variants.tenfold(Path(folder))
        return footprint(
            site / "cache", model, "infectious", 2, environment={"PYTHONPATH": str(site)}
        ).seconds


def _first_inference(site: Path) -> float:
    """`tracker` on ten weeks of a rising wave, with an empty build cache."""
    counts = [41, 48, 66, 71, 104, 139, 168, 251, 310, 402]
    rows = [f"{date(2024, 10, 5) + timedelta(weeks=week)},{count}" for week, count in enumerate(counts)]
    options = ["--match", "count=admitted", "--start", "2024-09-28", "--set", "population=5e6", "--seed", 1]
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "admissions.csv")
        data.write_text("\n".join(["date,admitted", *rows]))
        return _command(site, "infer", "tracker", data, *options, cold=True)


# How to time a whole process once, and how often to do so.
_PROCESSES: dict[str, tuple[Callable[[Path], float], int]] = {
    "warm": (lambda site: _command(site, "run", "seird"), 15),
    "cold": (lambda site: _command(site, "run", _SEIRD, cold=True), 3),
    "cold-infer": (_first_inference, 3),
    "compile": (lambda site: _command(site, "compile", _NATIONAL, cold=True), 3),
    "scaling": (_tenfold, 5),
    "national-r0": (lambda site: _command(site, "r0", _NATIONAL), 7),
}


def _rounds(name: str, sites: list[Path]) -> list[list[float]]:
    if name in _RACES:
        return _race(name, sites)
    once, repeats = _PROCESSES[name]
    for site in sites:  # which fills its caches
        once(site)
    return [[once(site) for site in sites] for _ in range(repeats)]


def main(commit: str, *rows: str) -> int:
    ratios = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = lay_out(checked_out(commit, folder / "source"), folder / "earlier")
        current = lay_out(inputs.ROOT, folder / "current")
        print(f"{'row':12}{commit:>10}{'now':>10}{'ratio':>8}")
        for row in rows or [*_RACES, *_PROCESSES]:
            rounds = _rounds(row, [earlier, current])
            before, now = (statistics.median(times) for times in zip(*rounds, strict=True))
            ratios.append(statistics.median(second / first for first, second in rounds))
            print(f"{row:12}{duration(before):>10}{duration(now):>10}{ratios[-1]:8.2f}", flush=True)
    return int(max(ratios) > _ALLOWED)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
