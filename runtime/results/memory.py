"""How much memory there is for results, so that a job too large is refused before it starts."""

from __future__ import annotations

import contextlib
import math
import os
import sys

if sys.platform == "win32":
    import ctypes

    def _physical() -> int:
        """Return the bytes that Windows can still commit: ullAvailPageFile, word 5 of MEMORYSTATUSEX."""
        status = (ctypes.c_uint64 * 8)(64)  # the first field is the structure's size
        if not ctypes.windll.kernel32.GlobalMemoryStatusEx(status):
            raise OSError
        return int(status[4])

    _LIMITS = [_physical]
else:
    import resource

    def _physical() -> int:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")

    def _address_space() -> float:
        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        return limit if limit > 0 else math.inf

    def _free_on_linux() -> int:
        with open("/proc/meminfo") as info:
            return min(1024 * int(line.split()[1]) for line in info if line.startswith("MemAvailable"))

    def _container() -> int:
        with open("/sys/fs/cgroup/memory.max") as limit:
            return int(limit.read())

    _LIMITS = [_physical, _address_space, _free_on_linux, _container]


def available_memory() -> float:
    """Return the least of the limits on memory that this system tells, in bytes, or else infinity."""
    room = math.inf
    for limit in _LIMITS:
        with contextlib.suppress(OSError, ValueError):
            room = min(room, limit())
    return room
