"""The printed results."""

from dataclasses import dataclass, field

from . import worker
from .inputs import CORES


@dataclass
class Row:
    workload: str
    ours: str = ""
    peers: list[str] = field(default_factory=list)
    ratio: str = ""
    target: str = ""
    verdict: str = ""
    note: str = ""


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 0.9995 else ("ms", 1e3) if seconds >= 0.9995e-3 else ("us", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def tolerance(value: float | None) -> str:
    return f"{value:.1e}" if value else "-"


def cause(fault: BaseException) -> str:
    return f"{type(fault).__name__}: {' '.join(str(fault).split())[:400]}"


def method(rounds: int) -> str:
    return (
        f"Times are the best call in {rounds} interleaved rounds, on {CORES} cores.\n"
        f"Each tolerance (rtol = atol) is the loosest half-decade at which,\n"
        f"as at the next {worker.CONFIRMATIONS}, the error is at most"
        f" {worker.ALLOWED_ERROR:g} of the population.\n"
        "Set-up (imports, compilation and a first call) is not part of the time."
    )


def details(entries: list[worker.Entry]) -> str:
    lines = []
    for entry in entries:
        measured = (
            f"{duration(entry.seconds):>8}  tolerance {tolerance(entry.tolerance):7}"
            f"  set-up {duration(entry.setup):>7}  {entry.quality}"
        )
        lines.append(f"  {entry.label:17}{entry.absence or measured}")
    return "\n".join(lines)


def summary(rows: list[Row]) -> str:
    grid = [["workload", "epigen", "against", "ratio", "target", "result"]]
    for row in rows:
        first, *others = row.peers or [""]
        grid.append([row.workload, row.ours, first, row.ratio, row.target, row.verdict])
        grid += [["", "", peer, "", "", ""] for peer in others]
    widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
    grid.insert(1, ["-" * width for width in widths])
    lines = ["  ".join(map(str.ljust, cells, widths)).rstrip() for cells in grid]
    return "\n".join([*lines, "", *(f"{row.workload}: {row.note}" for row in rows if row.note)]).rstrip()
