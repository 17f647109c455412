"""The `epigen` command, which turns arguments into calls of the API and prints the results."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from typing import Any

from ..grammar.errors import EpigenError, EpigenWarning


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say(f"warning: {message}")


def _run() -> int:
    """Run the command, print any error, and return the exit status."""
    from .app import narrowed

    try:
        try:
            narrowed(sys.argv[1:])(prog_name="epigen")
        finally:
            sys.stdout.flush()
    except SystemExit as done:
        return int(done.code or 0)
    except EpigenError as error:
        _say("\n\n".join(f"{fault.severity}: {fault}" for fault in error.diagnostics))
    except MemoryError:
        _say("error: memory ran out; keep fewer series (--keep), or use fewer strata or runs")
    except OSError as error:
        # Or Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return 0
        _say(f"error: {error.filename or 'cannot write the output'}: {error.strerror or error}")
    return 1


def main() -> None:
    """Run the command line, turn any error into a message, and exit with its status."""
    gc.set_threshold(100_000)  # imports and the parser's tables make many objects, and little garbage
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    is_document = not {"-", "--json", "--latex"}.isdisjoint(sys.argv)
    if is_document and (reconfigure := getattr(sys.stdout, "reconfigure", None)):
        reconfigure(encoding="utf-8", errors="backslashreplace")  # a pipe on Windows has the local code page
    with warnings.catch_warnings():
        warnings.simplefilter("default", EpigenWarning)
        warnings.showwarning = _show_warning
        try:
            status = _run()
        except KeyboardInterrupt:
            status = 130
    if status == 130:
        _say("interrupted")
    gc.freeze()  # or Python would spend a tenth of a short run collecting as it exits
    sys.exit(status)
