"""How the cost of check, run and r0 grows with a model: `python benchmarks/scaling.py [SHAPE...]`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

SIR = """compartments S, I, R{over}
S -> I @ {force}
I -> R @ 0.1
init S = 1000
init I[{seed}] = 1
output infectious = sum(I)
"""
PLAIN = SIR.replace("[{seed}]", "").replace("{over}", "")


def statements(count: int, _: Path) -> str:
    """An SIR whose recovered pass through a chain of compartments, each with its own param and flow."""
    names = ["R", *(f"R{n}" for n in range(1, count // 3))]
    links = [
        f"compartments {name}\nparam wane{n} = {0.05 + n % 7 / 100}\n{names[n]} -> {name} @ wane{n}\n"
        for n, name in enumerate(names[1:])
    ]
    return PLAIN.format(force="0.3 * I / 1001") + "".join(links)


def lets(count: int, _: Path) -> str:
    chain = "".join(f"let x{n + 1} = x{n} / (1 + 1e-6 * x{n})\n" for n in range(count))
    return PLAIN.format(force=f"0.3 * x{count} / 1001") + "let x0 = I\n" + chain


def strata(count: int, folder: Path) -> str:
    """Regions in a ring by 10 ages, with one row of travel for each region."""
    regions = count // 10
    rows = "".join(f"{n + 1},{(n + 1) % regions + 1},0.01\n" for n in range(regions))
    (folder / "trips.csv").write_text("from,to,rate\n" + rows)
    force = "(0.2 + 0.1 / region) * sum(age, I) / sum(age, S + I + R)"
    return SIR.format(over=" over region, age", force=force, seed="1, age") + (
        f"dim region = {regions}\ndim age = 10\n"
        'param M[region, region] = table("trips.csv", "rate", default=0)\n'
        "for X in S, I, R: X[i, age] -> X[j, age] @ M[i, j]\n"
    )


def rows(count: int, folder: Path) -> str:
    """A series whose every row is a corner that the solver stops at."""
    lines = "".join(f"{365 * n / (count - 1):.6f},{0.3 + n % 3 / 100:.2f}\n" for n in range(count))
    (folder / "beta.csv").write_text("time,beta\n" + lines)
    return PLAIN.format(force='series("beta.csv", "beta") * I / 1001')


SHAPES = {
    statements: (50, 500, 5000),
    lets: (30, 300),
    strata: (1000, 10_000, 100_000),
    rows: (365, 3650, 36_500),
}
# Idle threads that spin would count as work.
QUIET = {"OPENBLAS_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}


def cost(folder: Path, *arguments: str) -> tuple[float, float]:
    """CPU seconds and peak megabytes of one command, with the compiler that it starts."""
    environment = os.environ | QUIET | {"EPIGEN_CACHE": str(folder / "cache")}
    command = [sys.executable, "-m", "epigen", *arguments, "model.epi"]
    process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    return float("nan") if status else usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(chosen: list[str]) -> None:
    print("| grows | size | check | first run | later runs | r0 | peak MB |\n" + "| --- " * 7 + "|")
    run = ["run", "--keep", "infectious"]
    for shape, sizes in SHAPES.items():
        for size in sizes if not chosen or shape.__name__ in chosen else ():
            with tempfile.TemporaryDirectory() as name:
                (Path(name) / "model.epi").write_text(shape(size, Path(name)))
                costs = [cost(Path(name), *command) for command in (["check"], run, run, ["r0"])]
            cells = " | ".join(f"{seconds:.1f}" for seconds, _ in costs)
            print(f"| {shape.__name__} | {size:,} | {cells} | {max(mb for _, mb in costs):.0f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
