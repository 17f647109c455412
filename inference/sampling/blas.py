"""Holds BLAS to one thread.

A sampler's matrices are small, and after each product BLAS's idle threads would spin for milliseconds.
"""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_alone = threading.Lock()


@functools.cache
def _controller() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the process's, so only the first thread sets and restores it."""
    with contextlib.ExitStack() as stack:
        if _alone.acquire(blocking=False):
            stack.callback(_alone.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
