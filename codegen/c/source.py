"""The source of a compiled module: the model's routines in `model.h`, and a driver that includes them.

A driver is the part that does not depend on the model's equations: a stepper, a likelihood or a filter.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...dsl.ir.functions import CAP, CAPPED
from ...grammar import limits
from ..program import kernel
from ..program.program import Program
from .routines import RoutinePrinter

TEMPLATES = Path(__file__).with_name("templates")
_THREAD_PARTS = 32  # a threaded sweep over the state has this many parts, whatever the number of threads
WORK_BETWEEN_CHECKS = 300_000  # states times steps, about a millisecond, after which Ctrl-C is looked for

Constant = int | float | Sequence[int]  # a sequence becomes a table


class Source(NamedTuple):
    """All that goes into a module. It is hashed as it stands, so that a warm start renders nothing."""

    driver: str  # the name of its template
    context: dict[str, Any]
    work_size: int  # of the array w

    @property
    def templates(self) -> list[str]:
        """The names of the templates that it is made from."""
        parts = (f"{part}.c.j2" for part in self.context["parts"])
        return ["model.h.j2", "routines.c.j2", self.driver, *parts]

    def render(self, template: str | None = None) -> str:
        """Return the text of the driver, or of another template in the same context."""
        return render(template or self.driver, self.context)


def render(template: str, context: Mapping[str, Any]) -> str:
    """Return a template's text in this context. Jinja is imported here, as a warm start renders nothing."""
    import jinja2

    loader = jinja2.FileSystemLoader(TEMPLATES)
    templates = jinja2.Environment(loader=loader, trim_blocks=True, undefined=jinja2.StrictUndefined)
    templates.filters["call"] = lambda item, function: function(item)
    return templates.get_template(template).render(context).rstrip() + "\n"


def shared_constants(program: Program, printer: RoutinePrinter) -> dict[str, Constant]:
    """Return what every driver may read: the layout of the printed routines' arrays, and the conventions."""
    regions = program.regions
    size = {name: region.stop - region.start for name, region in regions.items()}
    starts = ("past", "fires", "memory", "seed", "shortfall", "triggers", "clauses", "lags", "alarms")
    return {
        "LANES": printer.lanes,
        "STATES": program.model.state_size,
        "COMPARTMENTS": program.compartments,
        "OUTPUTS": program.sizes["out"],
        "FIXED": program.sizes["p"],
        "HANDED": program.sizes["w"],
        "CHANNELS": size["past"],
        "MEMORIES": size["memory"],
        "TRIGGER_COUNT": size["triggers"],
        "CLAUSE_COUNT": size["clauses"],
        "ALARM_COUNT": size["alarms"],
        "JUMPS": len(program.model.jumps),
        **{name.upper(): regions[name].start for name in starts},
        "WORK": printer.work_size,
        **{name: getattr(kernel, name) for name in ("PROBES", "RAPID_FIRINGS", "MOST_FIRINGS")},
        **{name: getattr(kernel, name) for name in ("SMALLEST", "SMALL_RTOL", "UNFOLLOWED")},
        **{failure.name: failure.value for failure in kernel.Failure},
        "MOST_STEPS": limits.SOLVER_STEPS,
        "PARTS": _THREAD_PARTS if printer.threaded else 1,
        "CAP": CAP,
        "CAPPED": CAPPED,
    }


def routines_context(
    printer: RoutinePrinter, routines: Sequence[str], with_events: bool = True
) -> dict[str, Any]:
    """Return the context of routines.c.j2: these routines, with `prepare` and those of events."""
    jumps = printer.program.model.jumps if with_events else ()
    callable_names = ["prepare", *routines, *(["triggers"] if jumps else [])]
    names = [*callable_names, *(f"jump_{number}" for number in range(len(jumps)))]
    return {
        "routines": [printer.routine(name) for name in names],
        "routine_names": callable_names,
        "offsets": printer.constants,
        "jumps": [jump.kind for jump in jumps],
    }


def module_source(
    program: Program,
    routines: Sequence[str],
    driver: str,
    parts: Sequence[str] = (),
    *,
    lanes: int = 1,
    threaded: bool = False,
    constants: Mapping[str, Constant] | None = None,
    context: Mapping[str, Any] | None = None,
) -> Source:
    """Return the source of a module whose `driver` includes the templates named in `parts`.

    `constants` are defined in `model.h`, and `context` is for the driver's templates.
    """
    printer = RoutinePrinter(program, lanes, threaded=threaded)
    printed = routines_context(printer, routines)
    defined = {
        **shared_constants(program, printer),
        "WORK_BETWEEN_CHECKS": WORK_BETWEEN_CHECKS,
        **(constants or {}),
    }
    own = {"constants": defined, "parts": list(parts), "threaded": threaded}
    return Source(driver, {**(context or {}), **printed, **own}, printer.work_size)


def kernel_source(program: Program) -> Source:
    """Return the source of the module whose rates and Jacobian scipy's solvers call."""
    return module_source(program, ["rhs", "tangent", "observe"], "kernel.c.j2")
