"""Builds a model for use without epigen: as a Cython module, as C, or as C with a file for R."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...dsl.setting import Setting
from ...grammar.errors import ModelError, listing, suggest, warn
from ..c.portable import PortableSource
from . import toolchain

TARGETS = ("cython", "c", "r")


def portable_source(setting: Setting, walks: Sequence[str] = ()) -> PortableSource:
    """Return the source of a model's C, or refuse a model that the C could not run."""
    if span := setting.model.equilibrium_start:
        message = "'init equilibrium' cannot be compiled to C, as only epigen can search for that start"
        hint = "reach it by a warm-up instead, as in: time 0 to 3650 days warmup 80 years"
        raise ModelError(message, span, hint, code="unsupported")
    return PortableSource(setting, walks)


def _written(folder: Path, texts: dict[str, str]) -> list[Path]:
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="ascii")
    return [folder / name for name in texts]


def _build_cython(setting: Setting, folder: Path, portable: bool) -> list[Path]:
    """Build an extension module around the model's C, and return it with its sources."""
    source = PortableSource(setting)
    if span := setting.model.equilibrium_start:
        message = (
            "the module cannot simulate from 'init equilibrium', and its initial() is the state before that"
        )
        warn(message, span, "settle it in your own solver, or use 'warmup'")
    name = source.name
    stem = f"{name}_model"  # Cython takes NAME.c for itself
    files = _written(folder, {f"{name}.pyx": source.render("module.pyx.j2", stem=stem), **source.files(stem)})
    toolchain.translate(files[0])
    compilers = list(toolchain.compilers())
    return [
        toolchain.compile_module(source.routines, name, folder, compilers, portable, [f"{stem}.c"]),
        *files,
    ]


def build_standalone(setting: Setting, folder: Path, target: str, portable: bool) -> list[Path]:
    """Build a target in an empty folder. Return the files worth keeping, with the one to load first."""
    if target not in TARGETS:
        hint = suggest(str(target), TARGETS, f"the targets are {listing(TARGETS)}")
        raise ModelError(f"unknown target {target!r}", hint=hint, code="usage")
    if target == "cython":
        return _build_cython(setting, folder, portable)
    source = portable_source(setting)
    if target == "c":
        return _written(folder, source.files())
    return _written(folder, {f"{source.name}.R": source.render("portable.R.j2"), **source.files(for_r=True)})
