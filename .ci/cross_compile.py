"""Compiles every kind of generated module for Windows, and for macOS and Linux on Arm: `make cross`.

It runs none of them. micromamba fetches each system's Python from conda-forge, for its headers.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import pandas as pd

import epigen
from epigen.codegen.build import cache, toolchain
from epigen.codegen.c.source import Source

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


class Target(NamedTuple):
    conda: str
    zig: str
    system: str
    headers: str


TARGETS = [
    Target("win-64", "x86_64-windows-gnu", "win32", "include"),
    Target("osx-arm64", "aarch64-macos", "darwin", f"include/python{PYTHON}"),
    Target("linux-aarch64", "aarch64-linux-gnu", "linux", f"include/python{PYTHON}"),
]
SIR = """
time 0 to 20
compartments S, I, R
param beta = 0.5 ~ uniform(0.1, 1)
S -> I @ beta * I / 1000
I -> R @ 0.2
init S = 990
init I = 10
observe ill ~ poisson(I)
"""


def use_every_module() -> None:
    model = epigen.parse(SIR)
    data = pd.DataFrame({"time": [5, 10, 15], "ill": [40, 130, 230]})
    model.simulate()
    model.ensemble(n=16)
    model.ensemble({"beta": [1e7] * 16})  # stiff
    model.ensemble(n=16, stochastic=True)
    model.infer(data, seed=1)
    model.log_likelihood(data, stochastic=True, particles=100, seed=1)
    waiting = epigen.parse(SIR.replace("@ 0.2", "after 5") + "when I > 100: beta = 0.1")
    waiting.ensemble(n=16)
    large = "dim place = 20000\ncompartments A, B over place\nA -> B @ 1 / place\ninit A = 1\ntime 0 to 1"
    epigen.parse(large).simulate()


def generated_sources() -> list[Source]:
    with mock.patch.object(cache, "load", wraps=cache.load) as load, warnings.catch_warnings(action="ignore"):
        use_every_module()
    return [call.args[0] for call in load.call_args_list]


def fetch_python(target: Target, folder: Path) -> Path:
    prefix = folder / target.conda
    options = ["--yes", "--quiet", "--no-deps", "--channel", "conda-forge", "--platform", target.conda]
    subprocess.run(["micromamba", "create", *options, "--prefix", prefix, f"python={PYTHON}"], check=True)
    return prefix


def links(source: Source, target: Target, prefix: Path, folder: Path) -> bool:
    zig = [sys.executable, "-m", "ziglang", "cc"]
    command = [
        *zig,
        "-target",
        target.zig,
        f"-I{prefix / target.headers}",
        f"{toolchain.MODULE}.c",
        "-o",
        "module",
    ]
    command += [
        *toolchain.flags(source.context["routines"], True, zig),
        *toolchain.python_linking(target.system, str(prefix)),
    ]
    return subprocess.run([*command, "-lm"], cwd=folder).returncode == 0


def main(*chosen: str) -> int:
    failures = 0
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        targets = [target for target in TARGETS if target.conda in chosen or not chosen]
        prefixes = {target: fetch_python(target, folder) for target in targets}
        for source in generated_sources():
            toolchain.write_source(source, toolchain.MODULE, folder)
            failed = [
                target.conda for target in targets if not links(source, target, prefixes[target], folder)
            ]
            print(" ".join(source.templates[2:]), f"FAILS for {failed}" if failed else "links", flush=True)
            failures += len(failed)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
