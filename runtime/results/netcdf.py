"""Safe use of the NetCDF library, for every file that epigen reads or writes with it."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

library_lock = threading.RLock()  # the HDF5 library beneath it crashes if two threads use it at once
_HEADER_BYTES = 1 << 20  # more than a file needs beside its arrays


@contextmanager
def writing_netcdf(draft: Path, size: int) -> Iterator[None]:
    """Hold the library while a block writes about `size` bytes to `draft`, and name the cause of a failure.

    The library reports a full disk as "HDF error" or "Permission denied". Writing as much again from Python
    raises the true error.
    """
    with library_lock:
        try:
            yield
        except (RuntimeError, OSError) as error:
            with draft.open("ab") as file:
                for _ in range(size // _HEADER_BYTES + 2):
                    file.write(bytes(_HEADER_BYTES))
            raise OSError(str(error)) from None
