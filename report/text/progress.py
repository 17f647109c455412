"""Shows the progress of long work: as a bar on a terminal, and otherwise as a line now and then."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_QUIET_SECONDS = 0.5  # before a bar is shown
LINE_SECONDS = 30.0  # between the lines in a log


class _Display:
    """Takes what is done and the total, and perhaps some words that say it better than those numbers."""

    def __init__(self, what: str, stack: ExitStack) -> None:
        self.what = what
        self.stack = stack
        self.started = time.monotonic()
        self.on_terminal = bool(sys.stderr and sys.stderr.isatty())
        self.latest = 0, 0, "starting"
        self.bar: Progress | None = None

    def __call__(self, done: int, total: int, doing: str = "") -> None:
        self.latest = done, total, doing
        if not self.on_terminal or time.monotonic() - self.started < _QUIET_SECONDS:
            return
        if self.bar is None:
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress

            columns = *Progress.get_default_columns(), *([] if doing else [MofNCompleteColumn()])
            bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
            self.bar = self.stack.enter_context(bar)
            bar.add_task(self.what, total=total)
        self.bar.update(self.bar.task_ids[0], completed=done, total=total, description=doing or self.what)

    def write_lines(self, ended: threading.Event) -> None:
        """Write a line at intervals. It has a thread of its own, so that a long step cannot silence it."""
        while not ended.wait(LINE_SECONDS):
            done, total, doing = self.latest
            minutes, seconds = divmod(round(time.monotonic() - self.started), 60)
            text = doing or f"{done:,} of {total:,} {self.what}"
            with suppress(OSError, ValueError):  # a closed log must not end the work
                print(f"progress after {minutes}m {seconds:02}s: {text}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(what: str) -> Iterator[_Display]:
    """Yield a function to call with the progress of some work, in units of `what`."""
    with ExitStack() as stack:
        display = _Display(what, stack)
        if sys.stderr and not display.on_terminal:
            ended = threading.Event()
            stack.callback(ended.set)
            threading.Thread(target=display.write_lines, args=[ended], daemon=True).start()
        yield display
