"""What a feature costs: one call's time over that of the plainest call for like work."""

import ctypes
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import epigen

from . import inputs
from .startup import Check, compare, footprint
from .table import Row

_SWEEP_RUNS = 4000


def _seconds(call: Callable[[], object]) -> float:
    begin = time.perf_counter()
    call()
    return time.perf_counter() - begin


def _in_turns(
    call: Callable[[], object], plain: Callable[[], object], rounds: int
) -> list[tuple[float, float]]:
    """The first round is left out, as it compiles."""
    return [(_seconds(call), _seconds(plain)) for _ in range(2 * rounds + 1)][1:]


def _sweep(name: str, low: float, high: float) -> Callable[[], object]:
    model = epigen.load(inputs.MODELS / f"{name}.epi")
    values = {"beta": np.linspace(low, high, _SWEEP_RUNS)}
    return lambda: model.ensemble(values, keep=["I"], rtol=1e-6, atol=1e-6)["I"]


def _triggers(row: Row, folder: Path, rounds: int) -> bool:
    pairs = _in_turns(_sweep("triggers", 0.4, 0.9), _sweep("seird", 0.4, 0.9), rounds)
    return compare(row, pairs, "seird", 5)


def _delays(row: Row, folder: Path, rounds: int) -> bool:
    pairs = _in_turns(_sweep("delayed", 0.3, 0.5), _sweep("seird", 0.4, 0.9), rounds)
    return compare(row, pairs, "seird", 3)


def _default_method(row: Row, folder: Path, rounds: int) -> bool:
    model = epigen.load(inputs.MEASLES)
    pairs = _in_turns(model.simulate, lambda: model.simulate(method="native"), rounds)
    return compare(row, pairs, "native", 3)


def _csv(row: Row, folder: Path, rounds: int) -> bool:
    import pyarrow.csv

    runs = epigen.load(inputs.MODELS / "seird.epi").ensemble({"beta": np.linspace(0.4, 0.9, 1000)})
    table = pyarrow.Table.from_pandas(runs.to_pandas(), preserve_index=False)
    pairs = _in_turns(
        lambda: runs.save(folder / "ours.csv"),
        lambda: pyarrow.csv.write_csv(table, folder / "theirs.csv"),
        rounds,
    )
    return compare(row, pairs, "pyarrow", 2)


def _extra_compiler(row: Row, folder: Path, rounds: int) -> bool:
    """With nothing on the path, only the extra's compiler can be found."""
    work = inputs.MODELS / "seird.epi", "I", 20, 10_000
    strict = {"EPIGEN_BACKEND": "cython"}
    bare = strict | {"PATH": os.path.dirname(sys.executable), "CC": ""}
    pairs = [
        (
            footprint(folder, *work, environment=bare).seconds,
            footprint(folder, *work, environment=strict).seconds,
        )
        for _ in range(rounds)
    ]
    return compare(row, pairs, "the system's compiler", 1.3)


def _c_target(row: Row, folder: Path, rounds: int) -> bool:
    """The C is built as any host would, for no particular CPU. Each side does a thousand runs."""
    model = epigen.load(inputs.MODELS / "seird.epi")
    source = model.compile(folder, target="c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", folder / "model.so", "-lm"], check=True)
    library = ctypes.CDLL(str(folder / "model.so"))
    simulate = library[f"{source.stem}_simulate"]
    run = model.simulate(method="native")
    expected = np.column_stack([run[name] for name in run])
    out = np.empty_like(expected)
    arguments = None, ctypes.c_void_p(run.time.ctypes.data), len(run.time), ctypes.c_void_p(out.ctypes.data)
    pairs = _in_turns(
        lambda: [simulate(*arguments) for _ in range(1000)],
        lambda: [model.simulate(method="native").method for _ in range(1000)],
        rounds,
    )
    is_right = np.abs(out - expected).max() < 1e-6 * expected.max()
    return compare(row, pairs, "native", 1.5) and bool(is_right)


CHECKS: dict[str, Check] = {
    "triggers": Check(_triggers, "<= 5x as long"),
    "delays": Check(_delays, "<= 3x as long"),
    "default-method": Check(_default_method, "<= 3x as long"),
    "csv": Check(_csv, "<= 2x as long"),
    "c-target": Check(_c_target, "<= 1.5x as long"),
    "extra-compiler": Check(_extra_compiler, "<= 1.3x as long"),
}
