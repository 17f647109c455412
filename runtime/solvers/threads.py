"""Shares work among threads, which are kept for the next call: starting one takes as long as many runs."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

_Poll = Callable[[], None]
_Log = list[list[Any]]  # in order of their first items
_Task = tuple[Callable[[], _Log], SimpleQueue[_Log]]

# Not an executor, which refuses work once the main thread has ended, and is left without threads by a fork.
_idle: list[SimpleQueue[_Task]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def _serve(inbox: SimpleQueue[_Task]) -> None:
    """Do each task that comes to this thread's inbox, and wait among the idle between them."""
    while True:
        work, logs = inbox.get()
        log = work()
        del work  # which holds the results
        _idle.append(inbox)
        logs.put(log)


def _hand_over(task: _Task) -> None:
    """Give a task to an idle thread, or to a new one if none is idle."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="epigen", daemon=True).start()
    inbox.put(task)


def in_threads(work: Callable[[_Poll], _Log], threads: int, tick: Callable[[], None]) -> _Log:
    """Call `work(poll)` here and in further threads, and join their logs. An error in one stops all."""
    errors: list[BaseException] = []
    logs: SimpleQueue[_Log] = SimpleQueue()

    def poll() -> None:
        if errors:
            raise KeyboardInterrupt

    def poll_and_tick() -> None:
        poll()
        tick()

    def run(poll: _Poll = poll) -> _Log:
        try:
            return work(poll)
        except BaseException as error:
            errors.append(error)
            return []

    try:
        for _ in range(threads - 1):
            _hand_over((run, logs))
        log = run(poll_and_tick) + [entry for _ in range(threads - 1) for entry in logs.get()]
    except BaseException as error:
        errors.append(error)
        raise
    if errors:
        raise errors[0]
    return sorted(log, key=lambda entry: entry[0])
