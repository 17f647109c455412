"""A model as a module that needs only NumPy, for use in anyone's own solver code."""

from __future__ import annotations

import json
import keyword
import re
import unicodedata
import zlib
from dataclasses import replace
from pathlib import Path

from ...dsl.evaluation.constants import Constants
from ...dsl.evaluation.overrides import GIVEN, PINNED
from ...dsl.ir.dependencies import names_in, with_dependencies
from ...dsl.ir.model import Model, hidden
from ...dsl.ir.rewriting import expressions
from ...dsl.lowering.events import split_followers
from ...dsl.setting import Setting
from ...grammar.errors import ModelError, warn
from ..c.source import module_source
from ..program.packing import pack
from ..program.program import Program
from ..program.statements import Statement
from . import toolchain


def module_name(model: Model) -> str:
    name = re.sub(r"\W", "_", unicodedata.normalize("NFKD", model.name).encode("ascii", "ignore").decode())
    usable = name.isidentifier() and not keyword.iskeyword(name) and name not in ("json", "zlib", "numpy")
    return name if usable else f"model_{name}"


def _note_omissions(model: Model, lowered: Model) -> None:
    if lowered.delays:
        hint = "rhs(t, y, p) has no past to read; use 'epigen run', or 'after erlang(k, mean)'"
        raise ModelError("a delay cannot be compiled into a module of its own", lowered.delays[0].span, hint)
    if model.clock.warmup or model.equilibrium_start:
        warn(
            "the module's initial() is the state before any warmup or 'init equilibrium'",
            hint="settle it in your own solver, or use 'epigen run'",
        )
    if model.events:
        warn(
            "the module leaves out events",
            model.events[0].span,
            "apply them in your own solver, or use 'epigen run'",
        )
    if model.clock.discrete:
        warn(f"the model takes discrete steps: advance it by y + {model.clock.every:g} * rhs(t, y, p)")


def _data(program: Program, setting: Setting, settable: list[str]) -> bytes:
    """Names and tables stay data: they reach the module as one compressed string of bytes."""
    model = program.model
    places = {}
    for name in settable:
        follows = name + GIVEN in model.quantities
        span = program.span(name + GIVEN if follows else name)
        pin = program.span(name + PINNED).start if follows else None
        places[name] = span.start, span.stop, model.shape(name), pin
    packed = pack(program, program.constants.evaluate(setting.overrides))
    states = [
        name.replace("#stages", "") for state in model.states for name in model.element_names(state.name)
    ]
    about = {"states": states, "params": places, "index": packed.index.tolist()}
    return zlib.compress(json.dumps(about).encode() + b"\n" + packed.p.astype("<f8").tobytes())


def _flows_alone(model: Model) -> Model:
    """Events and outputs have no place in rhs, and neither have the tallies that only they need."""
    needed = expressions(replace(model, events=()), definitions=False)
    needed += [param.expr for param in model.of_kind("param")]
    needed += [requirement.condition for requirement in model.requirements]
    used = with_dependencies(model, [*model.offsets, *names_in(needed)])
    quantities = {name: q for name, q in model.quantities.items() if name in used or q.kind == "param"}
    return replace(model, quantities=quantities, events=(), observations=())


def build_standalone(setting: Setting, folder: Path, portable: bool) -> list[Path]:
    """Builds in an empty folder. Gives the files worth keeping, the module first."""
    model = _flows_alone(setting.model)
    lowered = replace(setting, model=model).lowered()
    _note_omissions(setting.model, lowered)
    fixed = Constants(lowered).sparse | {
        name for flow in model.flows if flow.stay and flow.stay.stages for name in flow.stay.stages.names
    }
    settable = [q.name for q in lowered.of_kind("param") if not hidden(q.name) and q.name not in fixed]
    lowered = split_followers(lowered, settable)
    live = [
        name + mark
        for name in settable
        for mark in ((GIVEN, PINNED) if name + GIVEN in lowered.quantities else ("",))
    ]
    program = Program(
        lowered, live, {"start": [Statement(q.name + "#initial", q.indices, q.expr) for q in lowered.states]}
    )
    program.routines["rates"] = program.routines.pop("rhs")  # the module's own rhs takes that name
    name = module_name(model)
    (folder / f"{name}_data.pxi").write_text(
        f"_DATA = bytes.fromhex('{_data(program, setting, settable).hex()}')\n"
    )
    source = module_source(
        program,
        ["start", "rates", "tangent"],
        "module.pyx.j2",
        context={"data_file": f"{name}_data.pxi"},
    )
    driver = toolchain.write_source(source, name, folder)
    toolchain.translate(driver)
    module = toolchain.compile_module(
        source.context["routines"], name, folder, list(toolchain.compilers()), portable
    )
    headers = (folder / file for file in (f"{name}_data.pxi", "model.h", "lanes.h", "functions.h"))
    return [module, driver, *headers]
