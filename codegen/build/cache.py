"""The build cache: a folder for each module, named by a hash of all that went into it."""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import importlib.util
import os
import shutil
import sys
import threading
import time
from pathlib import Path
from types import ModuleType

from ...grammar import limits
from ...grammar.errors import warn
from ..c.source import TEMPLATES, Source
from . import processor, toolchain
from .toolchain import MODULE, BuildError, Compiler

_PREFIX = "epigen_"
_BUILDING = "building_"
_CHECKSUM = "sha256"
_FAILED = ".failed"
_ABANDONED_SECONDS = 3600  # after which a build that has not ended is taken to have been killed
_RETRY_SECONDS = 3600  # a failure may pass, as when a disk was full
_PATTERN = _PREFIX + "[0-9a-f]" * 24
_loaded: dict[Path, ModuleType] = {}
_loading = threading.Lock()


def location() -> Path:
    """Return the cache's folder, which may not exist yet."""
    if chosen := os.environ.get("EPIGEN_CACHE"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_cache_path("epigen", appauthor=False)


def _size(folder: Path) -> int:
    with contextlib.suppress(OSError):  # another process may be removing it
        return sum(file.stat().st_size for file in folder.iterdir())
    return 0


def entries() -> dict[Path, int]:
    """Return each cached module's folder, with its size in bytes."""
    return {folder: _size(folder) for folder in location().glob(_PATTERN)}


def clear() -> None:
    """Remove what epigen put in the cache, and nothing else, as the folder may hold the user's files too."""
    for folder in [*entries(), *location().glob(f"{_BUILDING}{_PATTERN}*")]:
        shutil.rmtree(folder, ignore_errors=True)
    for lock in location().glob(f"{_PATTERN}.lock"):
        with contextlib.suppress(OSError):
            lock.unlink()
    forget_failures()


def _stamp(path: str | Path | None) -> tuple[object, ...]:
    """Return what tells one version of a tool's file from another, without running it."""
    if path is None or not os.path.exists(path):
        return ()
    status = os.stat(path)
    return str(path), status.st_size, status.st_mtime_ns


@functools.cache
def _generator(*templates: str) -> bytes:
    """Return a hash of these templates, all headers, this Python and this CPU."""
    paths = [*sorted(TEMPLATES.glob("*.h")), *(TEMPLATES / name for name in templates)]
    machine = sys.version, toolchain.SUFFIX, processor.description()
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths) + repr(machine).encode()).digest()


def _hashed(recipe: object, salt: bytes = b"") -> str:
    return _PREFIX + hashlib.sha256(salt + ascii(recipe).encode()).hexdigest()[:24]


def _module_name(source: Source, command: Compiler) -> str:
    recipe = source, command, _stamp(command[0]), toolchain.flags(source.context["routines"], False, command)
    return _hashed(recipe, _generator(*source.templates))


def _compiler_name(command: Compiler) -> str:
    """Return a name that changes with the compiler, and once missing headers are installed."""
    headers = [_stamp(folder / "Python.h") for folder in toolchain.python_headers()]
    return _hashed((command, _stamp(command[0]), headers))


def _recall_failure(root: Path, *names: str) -> None:
    """Raise again what a recent build raised, which spares each command the seconds of trying."""
    for name in names:
        record = root / (name + _FAILED)
        with contextlib.suppress(OSError):
            if time.time() - record.stat().st_mtime < _RETRY_SECONDS:
                message, _, hint = record.read_text(encoding="utf-8", errors="replace").partition("\n")
                retry = "'epigen compile' tries again"
                raise BuildError(message, hint=f"{hint}; {retry}" if hint else retry)


def _record_failure(root: Path, name: str, error: BuildError) -> None:
    cause = error.diagnostics[0]
    with contextlib.suppress(OSError):
        (root / (name + _FAILED)).write_text(f"{cause.message}\n{cause.hint}", encoding="utf-8")


def forget_failures() -> None:
    """Remove the records of failed builds, so that they are tried again."""
    for record in location().glob(_PATTERN + _FAILED):
        with contextlib.suppress(OSError):
            record.unlink()


@functools.cache
def _stand_in(unusable: Path, reason: str) -> Path:
    """Warn that the cache cannot be used, and return a temporary folder for this process's builds."""
    import tempfile

    folder = tempfile.mkdtemp(prefix="epigen-")
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        if os.getpid() == owner:  # and not a forked child
            shutil.rmtree(folder, ignore_errors=True)

    warn(
        f"the cache {unusable} {reason}, so this build is not kept",
        hint="set EPIGEN_CACHE to a folder of your own",
    )
    return Path(folder)


def _root() -> Path:
    """Return the folder to build in. It holds code that gets run, so no other user may write to it."""
    root = location()
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if sys.platform == "win32":  # which has no such modes, and keeps a user's own folders private
            return root
        status = root.stat()
        if status.st_uid != os.getuid():
            return _stand_in(root, "belongs to another user")
        if status.st_mode & 0o022:
            if status.st_mode & 0o1000:
                return _stand_in(root, "is shared with other users")
            root.chmod(0o700)
    except OSError as error:
        return _stand_in(root, f"cannot be used ({error.strerror})")
    return root


def _checksum(module: Path) -> str:
    return hashlib.sha256(module.read_bytes()).hexdigest()


def _is_whole(module: Path) -> bool:
    """Return whether a module matches its checksum. A truncated one can crash the process that loads it."""
    try:
        return (module.parent / _CHECKSUM).read_bytes() == _checksum(module).encode()
    except OSError:
        return False


def _prune(root: Path, newest: Path) -> None:
    """Remove what killed builds left, then the modules used longest ago, until the cache fits its limit."""
    with contextlib.suppress(OSError):
        for folder in root.glob(f"{_BUILDING}{_PATTERN}*"):
            if folder.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)
        room = limits.CACHE_BYTES
        for folder in sorted(root.glob(_PATTERN), key=lambda folder: -folder.stat().st_mtime):
            room -= _size(folder)
            if room < 0 and folder != newest:
                shutil.rmtree(folder, ignore_errors=True)
                folder.with_suffix(".lock").unlink(missing_ok=True)


def _build(root: Path, name: str, source: Source, command: Compiler) -> None:
    """Build a module into its folder, which appears only when it is whole. A failure is recorded."""
    import tempfile

    for stale in [root / name, *root.glob(f"{_BUILDING}{name}*")]:
        shutil.rmtree(stale, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=_BUILDING + name, dir=root) as scratch:
        folder = Path(scratch, name)
        folder.mkdir(mode=0o700)
        toolchain.write_source(source, MODULE, folder)
        try:
            module = toolchain.compile_module(source.context["routines"], MODULE, folder, [command])
        except BuildError as error:
            works = toolchain.builds_anything(command, folder)
            _record_failure(root, name if works else _compiler_name(command), error)
            raise
        (folder / _CHECKSUM).write_text(_checksum(module))
        folder.rename(root / name)
    _prune(root, root / name)


def _built(root: Path, source: Source, command: Compiler) -> Path:
    """Return the module's file. If it is missing or damaged, one process builds it while others wait."""
    name = _module_name(source, command)
    module = root / name / (MODULE + toolchain.SUFFIX)
    if _is_whole(module):
        with contextlib.suppress(OSError):
            os.utime(module.parent)
        return module
    if os.environ.get("EPIGEN_BACKEND") != "cython":
        _recall_failure(root, _compiler_name(command), name)
    from filelock import FileLock

    with FileLock(root / f"{name}.lock"):
        if not _is_whole(module):
            _build(root, name, source, command)
    return module


def _imported(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(MODULE, path)
    assert spec and spec.loader
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _load_with(command: Compiler, source: Source) -> ModuleType:
    """Return the module as built by one compiler, in a temporary folder if the cache cannot be written."""
    root = _root()
    try:
        try:
            path = _built(root, source, command)
        except OSError as error:
            stand_in = _stand_in(root, f"cannot be written ({error.strerror})")
            path = _built(stand_in, source, command)
        with _loading:
            if path not in _loaded:
                _loaded[path] = _imported(path)
    except (OSError, ImportError) as error:
        raise BuildError(f"the compiled model could not be stored or loaded: {error}") from None
    return _loaded[path]


def load(source: Source) -> ModuleType:
    """Return the module for this source, built if need be by the first compiler that works."""
    failure = BuildError("no C compiler was found", hint=toolchain.NO_COMPILER_HINT)
    for command in toolchain.compilers():
        try:
            return _load_with(command, source)
        except BuildError as error:
            failure = error
    raise failure
