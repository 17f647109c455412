"""Reads a hub's `tasks.json`: its rounds, the tasks of each, and the type of each column.

The rules are those of the hubverse's R packages hubData (`create_hub_schema`) and hubValidations.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ...grammar import limits
from ...grammar.decoding import decode, read_bytes
from ...grammar.errors import DataError
from ..observations.versions import as_of_date

Value = str | float | None
HubSource = str | os.PathLike[str] | Mapping[str, Any]
_WIDEST_FIRST = ("character", "double", "integer", "logical")


class Allowed(NamedTuple):
    """The values that a column may have in one task, and those among them that a file must have."""

    values: tuple[Value, ...]
    required: tuple[Value, ...]

    @staticmethod
    def of(node: Mapping[str, Any]) -> Allowed:
        required, optional = (tuple(node.get(key) or ()) for key in ("required", "optional"))
        return Allowed(required + optional, required)


class Output(NamedTuple):
    """An output type of one task, such as quantiles."""

    ids: Allowed
    is_required: bool
    type: str  # of the values
    least: float
    most: float
    samples: range  # how many trajectories it takes, if it is "sample"
    id_type: str | None  # of a sample's id

    @staticmethod
    def of(node: Mapping[str, Any]) -> Output:
        """Read one. Before version 4 of the schema, required ids made it required."""
        ids = Allowed.of(node.get("output_type_id") or {})
        params = node.get("output_type_id_params") or {}
        value = node["value"]
        return Output(
            ids=ids,
            is_required=bool(node.get("is_required", params.get("is_required", ids.required))),
            type=value["type"],
            least=float(value.get("minimum", "-inf")),
            most=float(value.get("maximum", "inf")),
            samples=range(params.get("min_samples_per_task", 1), params.get("max_samples_per_task", 0) + 1),
            id_type=params.get("type"),
        )


class Task(NamedTuple):
    """One target of one modelling task."""

    target: str
    keys: Mapping[str, Value]  # the columns that name the target
    time_unit: str | None  # of a horizon, or None if the target is not some steps ahead
    round_column: str | None
    columns: Mapping[str, Allowed]
    outputs: Mapping[str, Output]


class HubConfig(NamedTuple):
    name: str
    tasks: list[Task]
    types: dict[str, str]  # of each column, in order, as R names them


def read_config(source: HubSource) -> HubConfig:
    """Read a hub's configuration from its `tasks.json`, from the hub's folder, or from parsed JSON."""
    name = "the hub's configuration"
    try:
        if isinstance(source, Mapping):
            return _config(name, source)
        path = Path(source)
        if path.is_dir():
            path = (
                path / "tasks.json" if (path / "tasks.json").exists() else path / "hub-config" / "tasks.json"
            )
        name = str(path)
        return _config(name, json.loads(decode(read_bytes(path, limits.TABLE_BYTES), name, None)))
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError, StopIteration) as error:
        problem = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise DataError(f"{name} is not a hub's tasks.json: {problem}", code="hub") from None


def _config(name: str, root: Mapping[str, Any]) -> HubConfig:
    """Return a hub's tasks and the types of its columns, from the contents of its tasks.json."""
    tasks = []
    for round_ in root["rounds"]:
        round_column = round_["round_id"] if round_["round_id_from_variable"] else None
        for node in round_["model_tasks"]:
            columns = {column: Allowed.of(values) for column, values in node["task_ids"].items()}
            outputs = {kind: Output.of(output) for kind, output in node["output_type"].items()}
            for about in node["target_metadata"]:
                unit = about.get("time_unit") if about.get("is_step_ahead") else None
                keys = dict(about.get("target_keys") or {})
                tasks.append(Task(str(about["target_id"]), keys, unit, round_column, columns, outputs))

    types = {}
    for column in dict.fromkeys(column for task in tasks for column in task.columns):
        values = [value for task in tasks if column in task.columns for value in task.columns[column].values]
        are_dates = values and all(isinstance(value, str) and as_of_date(value) for value in values)
        types[column] = "Date" if are_dates else _widest(map(_type_of, values))
    every = [output for task in tasks for output in task.outputs.values()]
    ids = [
        *(_type_of(id_) for output in every for id_ in output.ids.values),
        *(output.id_type for output in every),
    ]
    stated = root.get("output_type_id_datatype", "auto")
    types |= {
        "output_type": "character",
        "output_type_id": _widest(ids) if stated == "auto" else stated,
        "value": _widest(output.type for output in every),
    }
    return HubConfig(name, tasks, types)


def _type_of(value: Value) -> str | None:
    kinds: dict[type, str] = {str: "character", float: "double", int: "integer", bool: "logical"}
    return None if value == "NA" else kinds.get(type(value))


def _widest(types: Iterable[str | None]) -> str:
    """Return the simplest type that holds all these."""
    present = set(types)
    return next((kind for kind in _WIDEST_FIRST if kind in present), "character")
