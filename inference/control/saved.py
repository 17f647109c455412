"""A plan as JSON. Every later release must open version 1, so fields may be added but never changed."""

from __future__ import annotations

import math
import os
from pathlib import Path

from ..optimisation.documents import (
    Node,
    read_clock,
    read_document,
    read_param,
    read_provenance,
    write_document,
)
from .record import ControlValues, Course, Planned, Slack

FORMAT = "epigen-plan"
VERSION = 1
_HEAD = 200  # bytes, within which a file says what it is


def write_plan(plan: Planned, path: str | os.PathLike[str]) -> None:
    """Write a plan, with each field of `Planned` under its own name."""
    write_document(
        {"format": FORMAT, "version": VERSION, **vars(plan), "provenance": vars(plan.provenance)}, path
    )


def is_plan_file(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is a saved plan. One that cannot be opened is left for its reader to explain."""
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD)
            # Another program may have sorted the keys.
            return FORMAT.encode() in (head if b'"format"' in head else file.read())
    except OSError:
        return False


def _optional(node: Node) -> float | None:
    return None if node.value is None else node.number()


def _control(node: Node) -> ControlValues:
    every = _optional(node["every"])
    dims = node["dims"].texts()
    node["every"].require(every is None or every > 0, "above 0")
    values = node["values"].array()
    node["values"].require(
        values.ndim == len(dims) + bool(every) and values.size, "a value for each period and stratum"
    )
    return ControlValues(values, every, dims, node["description"].text(), node["is_date"].value is True)


def _slack(node: Node) -> Slack:
    shares = (_optional(node[key]) for key in ("share", "chance", "fresh_chance"))
    return Slack(node["text"].text(), node["slack"].number(math.inf), node["where"].text(), *shares)


def _course(node: Node) -> Course:
    time = node["time"].times(1, -math.inf)
    planned, default = (node[key].array(len(time), None) for key in ("planned", "default"))
    limit = None if node["limit"].value is None else node["limit"].array(len(time), None)
    return Course(node["title"].text(), time, planned, default, limit)


def read_plan(path: Path) -> Planned:
    """Return the plan in a file."""
    node = read_document(path, "plan", VERSION, "'epigen optimize -o PLAN.json' writes one")
    controls = node["controls"].by_key(_control)
    provenance = read_provenance(node["provenance"])
    for name, (values, every, dims, *_) in controls.items():
        shape = tuple(len(provenance.labels.get(dim, ())) for dim in dims)
        node["controls"][name]["values"].require(
            values.shape[bool(every) :] == shape, "a value for each stratum"
        )
    draws = node["param_draws"].by_key(Node.array)
    node["param_draws"].require(
        len({array.shape[:1] for array in draws.values()} - {()}) == bool(draws), "of one length"
    )
    return Planned(
        controls=controls,
        goal=node["goal"].text(),
        objective=node["objective"].number(),
        default_objective=node["default_objective"].number(math.nan),
        defaults_feasible=node["defaults_feasible"].of(bool, "true or false"),
        fresh_objective=_optional(node["fresh_objective"]),
        requirements=list(map(_slack, node["requirements"].each())),
        courses=list(map(_course, node["courses"].each())),
        converged=node["converged"].of(bool, "true or false"),
        notes=node["notes"].texts(),
        draws=node["draws"].of(int, "a whole number"),
        fresh_draws=node["fresh_draws"].of(int, "a whole number"),
        seed=node["seed"].of(int, "a whole number"),
        starts=node["starts"].of(int, "a whole number"),
        gradients=node["gradients"].text(),
        params=node["params"].by_key(read_param),
        given=node["given"].texts(),
        param_draws=draws,
        scenario=None if node["scenario"].value is None else node["scenario"].text(),
        name=node["name"].text(),
        clock=read_clock(node["clock"]),
        fingerprint=node["fingerprint"].text(),
        provenance=provenance,
    )
