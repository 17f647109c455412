"""The source of the compiled stepper, which integrates many runs of a model without returning to Python."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from ...dsl.ir.dependencies import linear_in_state
from ..program import kernel
from ..program.program import Program
from . import tableau
from .arguments import ARGUMENTS, TIME_PADDING
from .source import Constant, Source, module_source

if TYPE_CHECKING:
    from ..program.elimination import Elimination

THREADED_STATES = 8192  # below this, starting threads costs more than they save
_WIDE_STATES = 32  # past this, a single run's loops over the state are worth vectorising


def joined(stretches: Iterable[slice]) -> list[int]:
    """Return the start and the stop of each of some stretches, with those that touch made one."""
    ends: list[int] = []
    for stretch in stretches:
        if ends and ends[-1] == stretch.start:
            ends[-1] = stretch.stop
        else:
            ends += stretch.start, stretch.stop
    return ends


def _event_tables(program: Program) -> dict[str, Constant]:
    """Return the tables from which the stepper handles a model's events and its small numbers."""
    model = program.model
    triggers = program.triggers()
    conditional = [int(jump.kind == "when") for jump in model.jumps]
    condition_slots = joined(span for span, is_when in zip(triggers, conditional, strict=True) if is_when)
    read = program.reads("triggers")
    trigger_reads = joined(span for name, span in model.offsets.items() if name in read)
    followed = joined(program.followed)
    increments = [(tally.start, last.start, last.stop - last.start) for tally, last in program.increments]
    return {
        "EVERY": float(model.clock.every),
        "CHATTER_GAP": kernel.CHATTER_GAP * model.clock.every,
        "FIRST_TRIGGER": [0, *(span.stop for span in triggers)],
        "CONDITIONAL": conditional,
        "CONDITION_SLOTS": condition_slots,
        "CONDITION_PARTS": len(condition_slots) // 2,
        "TRIGGER_READS": trigger_reads,
        "TRIGGER_READ_PARTS": len(trigger_reads) // 2,
        "FOLLOWED": followed,
        "FOLLOWED_PARTS": len(followed) // 2,
        "INCREMENTS": [number for increment in increments for number in increment],
        "INCREMENT_PARTS": len(increments),
    }


def stepper_constants(program: Program) -> dict[str, Constant]:
    """Return the numbers and tables of one model that the stepper's templates read."""
    model = program.model
    edges = [0, *(span.stop for span in model.offsets.values())]
    # The states after the last that a rate reads, such as the dead, need no values within a step.
    read = program.reads("rhs")
    read_parts = max((at for at, state in enumerate(model.states, 1) if state.name in read), default=0)
    return {
        **_event_tables(program),
        "EDGES": edges,
        "STATE_PARTS": len(model.states),
        "READ_PARTS": read_parts,
        "READ_STATES": edges[read_parts],
        "MATRIX_SIZE": 0,
    }


def engine_constants(program: Program) -> dict[str, Constant]:
    """Return those constants, with the ones by which the engine records outputs and logs events."""
    model = program.model
    outputs = {output.name for output in model.of_kind("output")}
    return {
        **stepper_constants(program),
        "LINEAR_OUTPUTS": int(bool(outputs) and outputs <= linear_in_state(model) and not model.memories),
        "LOGGED": [int(jump.kind != "pulse") for jump in model.jumps],  # the rest only where they fail
        "TIME_PADDING": TIME_PADDING,
    }


def stepper_context(program: Program, lanes: int) -> dict[str, object]:
    """Return what chooses among the branches of the stepper's templates."""
    model = program.model
    return {
        "explicit": tableau.context(split=model.state_size > _WIDE_STATES),
        "stiff": None,
        "stochastic": False,
        "portable": False,
        "arguments": ARGUMENTS,
        "discrete": model.clock.discrete,
        "timed": "t" in program.reads("rhs") or bool(model.delays),
        "delays": bool(model.delays),
        "conditions": program.has_conditions,
        "wide": lanes == 1 and model.state_size > _WIDE_STATES,
    }


def stepper_parts(program: Program, context: Mapping[str, object]) -> list[str]:
    """Return the names of the templates that make up the stepper, in order."""
    model = program.model
    is_continuous = not model.clock.discrete
    parts = {
        "block": True,
        "reporting": not context["portable"],
        "dense": is_continuous,
        "history": model.delays,
        "derivative": True,
        "step": is_continuous and context["explicit"],
        "rosenbrock": context["stiff"],
        "small_numbers": True,
        "portable_record" if context["portable"] else "record": True,
        "events": model.jumps,
        "conditions": program.has_conditions,
        "advance": True,
        "solve": True,
    }
    return [name for name, wanted in parts.items() if wanted]


def stepper_source(program: Program, lanes: int, elimination: Elimination | None = None) -> Source:
    """Return the source of the explicit stepper, or given a plan for its LU factors, of the stiff one."""
    model = program.model
    routines = ["rhs", "observe"]
    constants = engine_constants(program)
    context = stepper_context(program, lanes)
    if elimination:
        from . import rosenbrock  # few models need it

        routines.append("tangent")
        constants |= rosenbrock.constants(elimination)
        context |= {"explicit": None, "stiff": rosenbrock.context()}
    return module_source(
        program,
        routines,
        "stepper.c.j2",
        stepper_parts(program, context),
        lanes=lanes,
        threaded=lanes == 1 and model.state_size >= THREADED_STATES,
        constants=constants,
        context=context,
    )
