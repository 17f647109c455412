"""Describes this machine's CPU, on which a module built for it depends."""

from __future__ import annotations

import functools
import platform


def _from_linux() -> str:
    with open("/proc/cpuinfo", encoding="ascii", errors="replace") as info:
        first_core = info.read(8192).partition("\n\n")[0].splitlines()
    wanted = ("model name", "flags", "Features", "CPU part")
    return " ".join(line for line in first_core if line.startswith(wanted))


def _from_numpy() -> str:
    """Return the CPU's features as NumPy finds them, with the machine's name for those that it omits."""
    from numpy._core import _multiarray_umath as core  # type: ignore[attr-defined, unused-ignore]

    features = [name.lower() for name, has in getattr(core, "__cpu_features__", {}).items() if has]
    return " ".join([platform.machine(), platform.node(), *features])


@functools.cache
def description() -> str:
    """Return the CPU's model and features, as words."""
    try:
        return _from_linux()
    except OSError:
        return _from_numpy()


def vector_lanes() -> int:
    """Return how many doubles one of the CPU's vectors holds."""
    features = description().split()
    if "avx512f" in features:
        return 8
    return 4 if "avx" in features else 2
