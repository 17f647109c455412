"""Writing output files so that a failure never destroys the previous one, or an input."""

from __future__ import annotations

import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...grammar.errors import EpigenError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which becomes `path` only if the block succeeds.

    A closed pipe stays a BrokenPipeError, so that a command can end quietly on it.
    """
    if "\0" in str(path):
        raise EpigenError(f"{str(path)!r} is not a possible file name")
    try:
        status = _status(path)
        if status and stat.S_ISDIR(status.st_mode):
            raise EpigenError(f"cannot write {path}: it is a folder")
        stream = _standard_stream(status) if status else None
        if status and (stream or not stat.S_ISREG(status.st_mode)):
            yield from _pouring(path, stream)
        else:
            yield from _renaming(path, status)
    except BrokenPipeError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise EpigenError(f"cannot write {path}: {reason}") from error


def refuse_overwriting(output: Path, inputs: Iterable[Path]) -> None:
    """Raise an error if the output is one of the input files, under any name."""
    for source in inputs:
        with suppress(OSError, ValueError):
            if output.is_file() and output.samefile(source):
                raise EpigenError(
                    f"writing {output} would overwrite the input {source}", hint="choose another name"
                )


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _standard_stream(status: os.stat_result) -> int | None:
    """Return 1 or 2 if the file is standard output or error, which must not be replaced."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


def _pouring(path: Path, stream: int | None) -> Iterator[Path]:
    """Yield a draft, and then copy it into a device or a pipe, since some writers need to seek."""
    with tempfile.TemporaryDirectory(prefix="epigen-") as folder:
        draft = Path(folder) / f"output{path.suffix}"
        draft.touch()
        yield draft
        if stream:
            sys.stdout.flush()
        with draft.open("rb") as source, open(stream or path, "wb", closefd=not stream) as sink:
            shutil.copyfileobj(source, sink)


def _renaming(path: Path, previous: os.stat_result | None) -> Iterator[Path]:
    """Yield a draft beside the file, and then rename it over the file with the same owner and mode."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise EpigenError(f"cannot write {path}: the folder {target.parent} does not exist")
    if previous and not os.access(target, os.W_OK):
        raise EpigenError(f"cannot write {path}: it is read-only")
    draft = target.with_name(f".epigen-{secrets.token_hex(8)}{path.suffix}")
    try:
        # A new file gets the umask's permissions; one that replaces another is private until it is done.
        draft.touch(0o600 if previous else 0o666, exist_ok=False)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if previous:
            with suppress(OSError, AttributeError):  # Not every file system has owners and modes.
                draft.chmod(previous.st_mode & 0o777)
                os.chown(draft, -1, previous.st_gid)
                os.chown(draft, previous.st_uid, -1)
        draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()
