"""A whole model as one file of C99 and its header, for any host. It shares the engine's stepper."""

from __future__ import annotations

import keyword
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from ...dsl.evaluation import stops
from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ...grammar import limits
from ..program import kernel
from ..program.elimination import plan_elimination
from ..program.kernel import Failure
from ..program.portable import PortableProgram
from . import rosenbrock
from .expressions import c_number
from .routines import RoutinePrinter
from .source import Constant, render, routines_context, shared_constants
from .stepper import joined, stepper_constants, stepper_context, stepper_parts

_WIDTH = 120
# What each function of the C can return beside 0, as its name, its code and its meaning.
FAILURES = (
    (
        "STUCK",
        Failure.STUCK.value,
        "the solver's steps shrank to nothing: a rate may be infinite or not a number",
    ),
    ("TOO_MANY_STEPS", Failure.TOO_MANY_STEPS.value, "the run needs too many steps or stops"),
    ("CHATTER", Failure.CHATTER.value, "events set each other off without end"),
    ("NO_MEMORY", Failure.NO_MEMORY.value, "memory ran out"),
    ("BAD_PARAMS", 6, "the params break a requirement of the model, or give a start that is not finite"),
    ("BAD_TIMES", 7, "times must rise from the model's start, and in discrete time lie on its steps"),
    ("BAD_EVENT", 8, "an event is not valid with these params, as when it moves a negative number"),
)
_PUBLIC = (
    *("n_params", "n_series", "n_states", "n_constants", "param_names", "series_names", "state_names"),
    *("simulate", "default_times", "message", "prepare", "initial", "rhs", "jacobian"),
)
# A file of one of these names would hide a header or a module that the generated code needs.
_TAKEN_NAMES = {
    *("ast", "ctypes", "json", "math", "numpy", "types", "warnings", "zlib"),
    *("features", "stddef", "stdint", "stdlib", "string"),
}


def module_name(model: Model) -> str:
    """Return the model's name as an identifier, for its files and the prefix of its functions."""
    name = re.sub(r"\W", "_", unicodedata.normalize("NFKD", model.name).encode("ascii", "ignore").decode())
    is_usable = name.isidentifier() and not keyword.iskeyword(name) and name not in _TAKEN_NAMES
    return name if is_usable else f"model_{name}"


def _is_plain(character: str) -> bool:
    return character.isascii() and (character.isalnum() or character in " _[],.:'+-<>=()")


def c_string(text: str) -> str:
    """Return a C literal of the text in UTF-8. All but plain characters are escaped, so it stays data."""
    data = text.encode(errors="replace")
    return '"' + "".join(chr(byte) if _is_plain(chr(byte)) else f"\\{byte:03o}" for byte in data) + '"'


def r_string(text: str) -> str:
    """Return an R literal of the text. All but plain characters are escaped, so it stays data."""
    return '"' + "".join(char if _is_plain(char) else f"\\U{{{ord(char):x}}}" for char in text) + '"'


def _listed(items: Iterable[str]) -> str:
    """Return the items between commas, on indented lines that break only between items."""
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) + 3 > _WIDTH:
            lines.append("")
        lines[-1] += f" {item},"
    return "\n".join(f" {line}" for line in lines).removesuffix(",")


def _wrapped(code: str) -> str:
    """Return C with its long lines broken at spaces. It must hold no string and no long directive."""
    lines = []
    for line in code.splitlines():
        indent = " " * (len(line) - len(line.lstrip()) + 4)
        broken = len(line) > _WIDTH and textwrap.wrap(
            line, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )
        lines += broken or [line]
    return "\n".join(lines)


class PortableSource:
    """The text of a model's files for other hosts. `name` is the prefix of their functions."""

    def __init__(self, setting: Setting, walks: Sequence[str] = ()) -> None:
        self.portable = portable = PortableProgram(setting, walks)
        self.name = module_name(setting.model)
        model = portable.model
        self.param_names = [name for param in portable.params for name in model.element_names(param.name)]
        self.series_names = [name for series in portable.series for name in model.element_names(series)]
        self.state_names = [
            name.replace("#stages", "")
            for state in portable.host_states
            for name in model.element_names(state)
        ]
        self._context: dict[str, Any] = self._solver_context() | {
            "name": self.name,
            "failures": FAILURES,
            "clock": model.clock,
            "has_rhs": not portable.needs_past,
            "has_simulate": not model.settled,
            "param_names": self.param_names,
            "series_names": self.series_names,
            "state_names": self.state_names,
            "param_shapes": {param.name: model.shape(param.name) for param in portable.params},
            "series_shapes": {series: model.shape(series) for series in portable.series},
            "has_events": bool(setting.model.events),
            **{"c_string": c_string, "r_string": r_string, "ascii": ascii},
            **{"listed": _listed, "wrapped": _wrapped},
        }

    def render(self, template: str, **more: object) -> str:
        return render(template, self._context | more)

    def files(self, stem: str | None = None, for_r: bool = False) -> dict[str, str]:
        """Return the text of STEM.c and STEM.h, by their names. R needs a few more functions in the first."""
        stem = stem or self.name
        return {
            f"{stem}.c": self.render("portable.c.j2", stem=stem, for_r=for_r),
            f"{stem}.h": self.render("portable.h.j2", stem=stem),
        }

    @property
    def routines(self) -> list[str]:
        """The text of each of the model's routines."""
        return list(self._context["routines"])

    def _solver_context(self) -> dict[str, Any]:
        """Return the routines, the constants and the choice of templates for the C."""
        portable = self.portable
        program = portable.program
        model = program.model
        can_run = not model.settled
        is_continuous = not model.clock.discrete
        elimination = plan_elimination(model, portable.defaults) if can_run and is_continuous else None
        context = stepper_context(program, 1) | {
            "portable": True,
            "wide": False,
            "threaded": False,
            "stiff": rosenbrock.context() if elimination else None,
        }
        if not is_continuous:
            context["explicit"] = {"stage_count": 1}
        names = ["rhs", *(["tangent"] if elimination or not portable.needs_past else [])]
        names += [name for name in portable.routines if can_run or name in ("first_values", "start")]
        printer = RoutinePrinter(program, strict=True, reserved=[f"{self.name}_{word}" for word in _PUBLIC])
        context |= routines_context(printer, [*names, *["observe"] * can_run], with_events=can_run)
        constants = shared_constants(program, printer) | stepper_constants(program) | self._constants()
        stiff_tables = rosenbrock.constants(elimination) if elimination else {}
        return context | {
            "parts": stepper_parts(program, context),
            "constants": constants | stiff_tables,
            "stiff_tables": {word: "" for word in stiff_tables if word not in constants},
            "defaults": self._defaults(printer),
            "index": portable.packed.index.tolist(),
            "time_series": portable.series_of_times,
        }

    def _constants(self) -> dict[str, Constant]:
        """Return what the engine is told for each run, and the tables of params, series and states."""
        portable = self.portable
        program = portable.program
        model = program.model
        sizes = {name: portable.size(results) for name, results in portable.routines.items()}
        first_values = [program.span(param.name) for param in portable.first_valued]
        series = [(program.series_position(name), model.size(name)) for name in portable.series]
        series_parts = joined(slice(start, start + size) for start, size in series)
        host_parts = joined(model.offsets[name] for name in portable.host_states)
        return {
            **{name: code for name, code, _ in FAILURES},
            "FIRST_OUTPUT": float(model.clock.first_output),
            "START": float(model.clock.start),
            "END": float(model.clock.end),
            "TIME_SCALE": 10.0 ** stops.grid_digits(model.clock.every),
            "RTOL": kernel.RTOL,
            "ATOL_SHARE": kernel.atol_share(model),
            "SAME_TIME": kernel.SAME_TIME,
            "STIFF_STEPS": kernel.stiff_steps(model),
            "FIRST_STEP": kernel.FIRST_STEP * model.clock.every,
            "LONGEST_STEP": min(float(portable.stops.longest_step), 1e300),
            "MOST_STOPS": limits.STOPS + limits.SOLVER_STEPS,
            "SEARCH_SAMPLES": stops.SAMPLES,
            "DELAY_DEPTH": stops.DELAY_DEPTH,
            "DELAY_STOPS": stops.DELAY_STOPS,
            "LINEAR_OUTPUTS": 0,
            "P_SIZE": len(portable.packed.p),
            "RESULTS": max(sizes.values()),
            "NAMED_TIMES": portable.named_times,
            "SWITCHES": sizes.get("switches", 0),
            "CHECKED": [int(jump.kind != "pulse" or bool(jump.failure)) for jump in model.jumps],
            "PARAMS": len(portable.params),
            "PARAM_PLACES": [
                number
                for _, start, size, pin in portable.params
                for number in (start, size, -1 if pin is None else pin)
            ],
            "FIRST_VALUES": [end for span in first_values for end in (span.start, span.stop)],
            "FIRST_VALUE_PARTS": len(first_values),
            "SERIES": len(self.series_names),
            "SERIES_PLACES": series_parts,
            "SERIES_PARTS": len(series_parts) // 2,
            "HOST_STATES": len(self.state_names),
            "HOST_PLACES": host_parts,
            "HOST_PARTS": len(host_parts) // 2,
        }

    def _defaults(self, printer: RoutinePrinter) -> list[tuple[str, list[str]]]:
        """Return each stretch of p that is not all 0 by default, as its identifier and its initialisers."""
        portable = self.portable
        program = portable.program
        spans = {printer.identifiers("p", name): program.span(name) for name in program.given}
        spans["the entries of sparse tables"] = slice(program.sizes["p"], len(portable.packed.p))
        stretches = []
        for label, span in spans.items():
            values = portable.packed.p[span]
            if values.any():
                first, *others = map(c_number, values.tolist())
                stretches.append((label, [f"[{span.start}] = {first}", *others]))
        return stretches
