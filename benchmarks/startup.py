"""Start-up, compile time, scaling and memory: whole processes, at default tolerances."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from . import inputs, variants
from .table import Row, cause, duration

_EPIGEN = Path(sys.executable).with_name("epigen")
_SEIRD, _NATIONAL = inputs.MODELS / "seird.epi", inputs.MODELS / "national.epi"
_SCRIPT = Path(__file__).parent / "peers" / "script.py"
_MB = 1e6


class Footprint(NamedTuple):
    peak: float
    kept: float
    seconds: float


def _execute(cache: Path, *command: object) -> str:
    done = subprocess.run(
        [str(word) for word in command],
        cwd=inputs.ROOT,
        env=os.environ | {"EPIGEN_CACHE": str(cache)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise ChildProcessError(f"exit status {done.returncode}: ...{done.stderr.strip()[-250:]}")
    return done.stdout


def _seconds(cache: Path, *command: object) -> float:
    begin = time.perf_counter()
    _execute(cache, *command)
    return time.perf_counter() - begin


def _footprint(cache: Path, *args: object) -> Footprint:
    printed = _execute(cache, sys.executable, "-m", f"{__package__}.footprint", *args)
    return Footprint(*map(float, printed.split()[-3:]))


def _compare(row: Row, pairs: list[tuple[float, float]], label: str, most: float) -> bool:
    ours, other = map(min, zip(*pairs, strict=True))
    row.ours, row.peers, row.ratio = duration(ours), [f"{label} {duration(other)}"], f"{ours / other:.2f}x"
    return ours <= most * other


def _against_script(row: Row, caches: list[Path], most: float) -> bool:
    pairs = [(_seconds(c, _EPIGEN, "run", _SEIRD), _seconds(c, sys.executable, _SCRIPT)) for c in caches]
    return _compare(row, pairs, "scipy script", most)


def _warm(row: Row, folder: Path, rounds: int) -> bool:
    for stage in inputs.ROOT.glob("*/__init__.py"):  # as pip does on installing, and has done for scipy
        compileall.compile_dir(stage.parent, quiet=1)
    _execute(folder, _EPIGEN, "run", _SEIRD)
    return _against_script(row, [folder] * 2 * rounds, 1)


def _cold(row: Row, folder: Path, rounds: int) -> bool:
    return _against_script(row, [folder / str(i) for i in range(min(rounds, 3))], 10)


def _compile(row: Row, folder: Path, rounds: int) -> bool:
    small = variants.two_regions(folder)
    pairs = [
        (
            _seconds(folder / f"whole{i}", _EPIGEN, "compile", _NATIONAL),
            _seconds(folder / f"small{i}", _EPIGEN, "compile", small),
        )
        for i in range(min(rounds, 2))
    ]
    return _compare(row, pairs, "2 regions", 2)


def _national_memory(row: Row, folder: Path, rounds: int) -> bool:
    _footprint(folder, _NATIONAL, "infectious", 1)  # Fills the cache.
    peak = _footprint(folder, _NATIONAL, "infectious", 1).peak
    row.ours = f"{peak / _MB:.0f} MB"
    return peak < 300 * _MB


def _scaling(row: Row, folder: Path, rounds: int) -> bool:
    large, cache = variants.tenfold(folder), folder / "cache"
    # Two calls a process, as the first may compile.
    pairs = [
        (
            _footprint(cache, large, "infectious", 2).seconds,
            _footprint(cache, _NATIONAL, "infectious", 5).seconds,
        )
        for _ in range(rounds)
    ]
    return _compare(row, pairs, "a tenth of the regions", 12)


def _ensemble_memory(row: Row, folder: Path, rounds: int) -> bool:
    """From 10,000 to 100,000 members the peak may grow by what is kept, and a tenth for params and noise."""
    _footprint(folder, _SEIRD, "I", 1, 100)  # Fills the cache.
    few, many = (_footprint(folder, _SEIRD, "I", 1, members) for members in (10_000, 100_000))
    growth, kept = many.peak - few.peak, many.kept - few.kept
    row.ours, row.peers = f"peak +{growth / _MB:.0f} MB", [f"kept +{kept / _MB:.0f} MB"]
    row.ratio, row.note = f"{growth / kept:.2f}x", f"the constant is {(few.peak - few.kept) / _MB:.0f} MB"
    return growth <= 1.1 * kept


CHECKS: dict[str, tuple[Callable[[Row, Path, int], bool], str]] = {
    "warm": (_warm, "<= 1x as long"),
    "cold": (_cold, "<= 10x as long"),
    "compile": (_compile, "<= 2x as long"),
    "national-memory": (_national_memory, "< 300 MB"),
    "scaling": (_scaling, "<= 12x as long"),
    "ensemble-memory": (_ensemble_memory, "<= 1.1x as much"),
}


def run(name: str, rounds: int) -> Row:
    check, target = CHECKS[name]
    row = Row(name, target=target)
    with tempfile.TemporaryDirectory() as folder:
        try:
            row.verdict = "met" if check(row, Path(folder), rounds) else "short"
        except OSError as fault:
            row.ours, row.verdict, row.note = "failed", "failed", cause(fault)
    return row
