"""Compiles a model's C to WebAssembly, with the clang and the C library of the extra `compiler`."""

from __future__ import annotations

import tempfile
from pathlib import Path

from ..c.portable import PortableSource
from . import toolchain

# A module that only answers calls, and has no main function, imports nothing from its host.
_FLAGS = ["-target", "wasm32-wasi", "-mexec-model=reactor", "-O2", "-s", "-w", "-fno-sanitize=undefined"]


def build_webassembly(source: PortableSource) -> bytes:
    """Return a module that exports its memory, `malloc`, and the model's `simulate` and `message`."""
    command = toolchain.bundled_compiler()
    if command is None:
        hint = "run: pip install '.[compiler]' in epigen's folder (the extra is epigen-dsl[compiler])"
        raise toolchain.BuildError("a page to explore needs a compiler for WebAssembly", hint=hint)
    exported = ["malloc", f"{source.name}_simulate", f"{source.name}_message"]
    options = [*_FLAGS, *(f"-Wl,--export={name}" for name in exported)]
    with tempfile.TemporaryDirectory(prefix="epigen-") as scratch, toolchain.saying_if_slow(command):
        folder = Path(scratch)
        for name, text in source.files("model").items():
            (folder / name).write_text(text, encoding="ascii")
        if problem := toolchain.run_tool([*command, *options, "model.c", "-o", "model.wasm"], folder):
            raise toolchain.BuildError(f"the model could not be compiled to WebAssembly: {problem}")
        return (folder / "model.wasm").read_bytes()
