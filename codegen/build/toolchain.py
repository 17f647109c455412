"""Finds the C compiler, and turns a module's source into an extension module."""

from __future__ import annotations

import contextlib
import importlib.util
import math
import os
import platform
import re
import shlex
import shutil
import sys
import sysconfig
import threading
from collections.abc import Iterator, Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from ...grammar.errors import EpigenError
from ..c.source import TEMPLATES, Source
from .processor import vector_lanes

SUFFIX = EXTENSION_SUFFIXES[0]
MODULE = "epigen_model"  # the name of every cached module, as templates/extension.h has it
# No -ffast-math: NaN must be seen, and loading a module must not change the floating-point mode.
_ALWAYS = ["-shared", "-fPIC", "-w", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd", "-DNDEBUG"]
_GCC_ONLY = ["-fno-loop-unroll-and-jam"]  # which turns the rows of a sparse product into gathers
# Unless told otherwise, it adds checks and debugging data, and fuses fewer operations than gcc.
_ZIG_ONLY = ["-fno-sanitize=undefined", "-g0", "-ffp-contract=fast"]
# Characters of routines, past which each level of optimisation takes longer than it saves.
_LEVELS = {"-O3": 100_000, "-O1": 200_000, "-O0": math.inf}
# Lines that say why a tool failed, best first: Cython's, Python's, a C compiler's, and any.
_CAUSES = (r"\S+\.pyx:\d+:\d+: ", r"\w+Error\b", r".*rror", r".")
_PATIENT_SECONDS = 20
_PROBE = "#include <Python.h>\nint probe(void) { return 0; }\n"
NO_COMPILER_HINT = (
    "run: pip install '.[compiler]' in epigen's folder (the extra is epigen-dsl[compiler]); "
    "or install gcc or clang, or name one in CC"
)

Compiler = list[str]  # the words of its command


class BuildError(EpigenError):
    """The error raised when no module can be built on this machine."""


def _on_path(command: str) -> Compiler | None:
    """Return a command's words with its program's full path, or None if there is no such program."""
    try:
        words = [command] if os.path.isfile(command) else shlex.split(command, posix=os.name == "posix")
    except ValueError:
        return None
    program = shutil.which(words[0].strip('"')) if words else None
    return [program, *words[1:]] if program else None


def bundled_compiler() -> Compiler | None:
    """Return the command of the clang in the package `ziglang`, which the extra `compiler` installs."""
    package = importlib.util.find_spec("ziglang")
    if package is None or package.origin is None:
        return None
    program = shutil.which("zig", path=os.path.dirname(package.origin))
    return [program, "cc"] if program else None


def is_zig(command: Compiler) -> bool:
    return Path(command[0]).stem.lower() == "zig" or "ziglang" in command


def compilers() -> Iterator[Compiler]:
    """Yield the compilers to try: `CC` alone if it is set, or else the system's and then the extra's."""
    if chosen := os.environ.get("CC"):
        yield from filter(None, [_on_path(chosen)])
        return
    usual = [sysconfig.get_config_var("CC") or "cc", "cc", "gcc", "clang"]
    if system := next(filter(None, map(_on_path, usual)), None):
        yield system
    if zig := bundled_compiler():
        yield zig


def compiler() -> Compiler | None:
    return next(compilers(), None)


def python_headers() -> list[Path]:
    return sorted({Path(sysconfig.get_path(name)) for name in ("include", "platinclude")})


def python_linking(system: str = sys.platform, prefix: str = sys.base_prefix) -> list[str]:
    """Return the flags by which a module finds Python's own functions."""
    if system == "darwin":
        return ["-undefined", "dynamic_lookup"]
    if system == "win32":
        library = f"python{sys.version_info.major}{sys.version_info.minor}"
        # pyconfig.h defines MS_WIN64 only for Microsoft's compiler, and never Py_GIL_DISABLED.
        defines = ["-DMS_WIN64"]
        if sysconfig.get_config_var("Py_GIL_DISABLED"):
            library += "t"
            defines.append("-DPy_GIL_DISABLED=1")
        return [*defines, f"-L{Path(prefix, 'libs')}", f"-l{library}"]
    return []


def flags(routines: Sequence[str], portable: bool, command: Compiler) -> list[str]:
    """Return the compiler's flags for a module with the text of these routines."""
    length = sum(map(len, routines))
    level = next(level for level, most in _LEVELS.items() if length <= most)
    chosen = [level, *_ALWAYS]
    if is_zig(command):
        chosen += [*_ZIG_ONLY, "-mcpu=baseline" if portable else "-mcpu=native"]
    elif not portable:
        chosen.append("-mcpu=native" if platform.machine() in ("arm64", "ppc64le") else "-march=native")
    if not portable and vector_lanes() == 8:
        chosen.append("-mprefer-vector-width=512")
    return chosen + os.environ.get("EPIGEN_CFLAGS", "").split()


@contextlib.contextmanager
def saying_if_slow(command: Compiler) -> Iterator[None]:
    """Tell a user at a terminal or a notebook that a long compilation is still going on."""
    message = "still compiling the model"
    if is_zig(command):
        message += "; the first time, the compiler also builds its own libraries, which can take minutes"

    def say() -> None:
        if sys.stderr and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            print(message, file=sys.stderr)

    timer = threading.Timer(_PATIENT_SECONDS, say)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def run_tool(command: Sequence[str], folder: Path) -> str | None:
    """Run a tool in a folder. Return the line that best says why it failed, or None if it did not."""
    import subprocess

    scratch = dict.fromkeys(["TMPDIR", "TMP", "TEMP"], str(folder))
    try:
        done = subprocess.run(
            command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, env={**os.environ, **scratch}
        )
    except OSError as error:
        return str(error)
    if not done.returncode:
        return None
    lines = [line.strip() for line in done.stderr.decode(errors="replace").splitlines()]
    causes = (line for pattern in _CAUSES for line in lines if re.match(pattern, line))
    return next(causes, f"exit status {done.returncode}")[:300]


def write_source(source: Source, name: str, folder: Path) -> None:
    """Write the driver into the folder as NAME.c, with its headers."""
    for header in TEMPLATES.glob("*.h"):
        shutil.copyfile(header, folder / header.name)
    (folder / "model.h").write_text(source.render("model.h.j2"), encoding="utf-8")
    (folder / f"{name}.c").write_text(source.render(), encoding="utf-8")


def translate(driver: Path) -> Path:
    """Translate a Cython file into a C file beside it, and return the path of that."""
    # In a process of its own, as Cython keeps global state and is not safe in threads.
    main = "from Cython.Compiler.Main import main; main(command_line=1)"
    script = f"import sys; sys.path[:] = {sys.path!r}; {main}"
    if problem := run_tool([sys.executable, "-I", "-S", "-c", script, driver.name], driver.parent):
        raise BuildError(f"Cython failed: {problem}")
    return driver.with_suffix(".c")


def _compile(command: Compiler, name: str, folder: Path, options: Sequence[str]) -> str | None:
    """Compile NAME.c into a module. Return what went wrong, or None if nothing did."""
    includes = [f"-I{path}" for path in python_headers()]
    files = [f"{name}.c", "-o", name + SUFFIX]
    problem = run_tool([*command, *includes, *files, *options, *python_linking(), "-lm"], folder)
    if problem or (folder / (name + SUFFIX)).is_file():
        return problem
    return "it wrote no module"


def builds_anything(command: Compiler, folder: Path) -> bool:
    """Return whether a compiler can build an empty module, which tells a broken one from a bad model."""
    (folder / "probe.c").write_text(_PROBE)
    # With a model's own flags, for zig would build its libraries again for any others.
    options = flags([], False, command)
    return _compile(command, "probe", folder, options) is None


def compile_module(
    routines: Sequence[str],
    name: str,
    folder: Path,
    commands: Sequence[Compiler],
    portable: bool = False,
    others: Sequence[str] = (),
) -> Path:
    """Compile the folder's NAME.c and `others` by the first compiler that works, and return the module."""
    if not commands:
        raise BuildError("no C compiler was found", hint=NO_COMPILER_HINT)
    for command in commands:
        options = [*others, *flags(routines, portable, command)]
        extras = [[]] if is_zig(command) else [_GCC_ONLY, []]
        with saying_if_slow(command):
            for extra in extras:
                problem = _compile(command, name, folder, [*options, *extra])
                if problem is None:
                    return folder / (name + SUFFIX)
    hint = "" if is_zig(commands[-1]) or bundled_compiler() else NO_COMPILER_HINT
    if "Python.h" in str(problem):
        hint = "install Python's headers, such as Debian's python3-dev"
    raise BuildError(f"the C compiler {Path(commands[-1][0]).name} failed: {problem}", hint=hint)
