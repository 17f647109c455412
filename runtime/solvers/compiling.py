"""Compiling ahead of a run: into the cache, or into a folder."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from ...codegen.build import cache
from ...codegen.c.source import kernel_source
from ...codegen.c.stepper import stepper_source
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError
from ..results.atomic import replacing
from ..results.writing import protect_inputs
from .methods import choose_method
from .plan import Plan


def into_cache(plan: Plan) -> Path:
    """Build what a plain run needs, also where that has just failed, and return the module's path."""
    cache.forget_failures()
    native = choose_method(plan, None) == "native"
    source = stepper_source(plan.program, 1) if native else kernel_source(plan.program)
    return Path(str(cache.load(source).__file__))


def into_folder(setting: Setting, folder: Path, target: str, portable: bool) -> Path:
    """Build a target into a folder, and return its main file. Nothing is written unless all is built."""
    from ...codegen.build.standalone import build_standalone

    try:
        with tempfile.TemporaryDirectory(prefix="epigen-") as scratch:
            files = build_standalone(setting, Path(scratch), target, portable)
            folder.mkdir(parents=True, exist_ok=True)
            for file in files:
                protect_inputs(folder / file.name, setting)
                with replacing(folder / file.name) as draft:
                    shutil.copyfile(file, draft)
    except OSError as error:
        raise EpigenError(f"cannot build in {folder}: {error.strerror}") from None
    return folder / files[0].name
