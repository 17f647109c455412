"""A fit as JSON. Every later release must open version 1, so fields may be added but never changed."""

from __future__ import annotations

import datetime
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.provenance import Provenance
from ...grammar import limits
from ...grammar.decoding import read_text
from ...grammar.errors import DataError, EpigenError
from ...runtime.results.writing import text_file
from ..observations.observed import Observed
from .losses import TITLES
from .results import Estimate, Fitted, Settings

FORMAT = "epigen-fit"
VERSION = 1


def _plain(item: Any) -> Any:
    """JSON has no infinity, so an open bound or an unknown error is null."""
    if hasattr(item, "_asdict"):
        item = item._asdict()
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_plain(value) for value in item]
    if isinstance(item, datetime.date):
        return item.isoformat()
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _laid_out(item: Any, indent: str = "") -> str:
    """As `json.dumps` with an indent, but with each list of numbers on one line."""
    inner = indent + "  "
    if isinstance(item, dict) and item:
        lines = [f"{inner}{_laid_out(key)}: {_laid_out(value, inner)}" for key, value in item.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(item, list) and item and isinstance(item[0], dict | list | str):
        return "[\n" + ",\n".join(inner + _laid_out(value, inner) for value in item) + f"\n{indent}]"
    return json.dumps(item)


def write_fit(fit: Fitted, path: str | os.PathLike[str]) -> None:
    document = {
        "format": FORMAT,
        "version": VERSION,
        "model": {"name": fit.name, "fingerprint": fit.fingerprint, "clock": fit.clock},
        "provenance": vars(fit.provenance),
        "params": fit.params,
        "loss": fit.loss,
        "loss_error": fit.loss_error,
        "settings": fit.settings,
        "estimates": list(fit.estimates.values()),
        "dispersion": fit.dispersion,
        "covariance": fit.covariance,
        "reach": fit.reach,
        "profiles": fit.profiles,
        "notes": fit.notes,
        "observations": fit.observed,
        "time": fit.time,
        "curves": fit.curves,
    }
    with text_file(path) as file:
        file.write(_laid_out(_plain(document)) + "\n")


class _Node:
    """A part of the document, which knows its place for the error that it may have to give."""

    def __init__(self, value: Any, file: str, place: str = "") -> None:
        self.value = value
        self.file = file
        self.place = place

    def require(self, holds: Any, wanted: str) -> None:
        if not holds:
            raise DataError(
                f"{self.file} is damaged: {self.place or 'it'} must be {wanted}", hint="fit again"
            )

    def of(self, kind: type, wanted: str) -> Any:
        self.require(type(self.value) is kind, wanted)
        return self.value

    def __getitem__(self, key: str) -> _Node:
        return _Node(self.of(dict, "an object").get(key), self.file, f"{self.place}.{key}".lstrip("."))

    def each(self) -> list[_Node]:
        return [
            _Node(item, self.file, f"{self.place}[{at}]") for at, item in enumerate(self.of(list, "a list"))
        ]

    def by_key(self, read: Callable[[_Node], Any]) -> dict[str, Any]:
        return {key: read(self[key]) for key in self.of(dict, "an object")}

    def text(self) -> str:
        return str(self.of(str, "text"))

    def texts(self) -> list[str]:
        return [item.text() for item in self.each()]

    def array(self, *shape: int | None) -> Floats:
        """With no `shape`, any. None is any length."""
        try:
            array = np.array(self.value)
        except ValueError:
            array = np.array("")
        self.require(array.dtype.kind in "fi" and np.isfinite(array).all(), "made of finite numbers")
        fits = len(shape) == array.ndim and all(
            a in (None, b) for a, b in zip(shape, array.shape, strict=True)
        )
        self.require(fits or not shape, f"of shape {' by '.join(str(size or 'n') for size in shape)}")
        return array.astype(float)

    def number(self, null: float | None = None) -> float:
        if self.value is None and null is not None:
            return null
        self.require(type(self.value) in (int, float) and abs(self.value) < 1e308, "a number")
        return float(self.value)

    def times(self, least: int, start: float) -> Floats:
        array = self.array(None)
        self.require(
            len(array) >= least and (np.diff(array) > 0).all() and (array >= start).all(), "rising times"
        )
        return array


def _estimate(node: _Node) -> Estimate:
    bounds = node["bounds"].each()
    node["bounds"].require(len(bounds) == 2, "two numbers")
    return Estimate(
        name=node["name"].text(),
        value=node["value"].number(),
        error=node["error"].number(math.inf),
        low=node["low"].number(-math.inf),
        high=node["high"].number(math.inf),
        bounds=(bounds[0].number(-math.inf), bounds[1].number(math.inf)),
        remark=node["remark"].text(),
    )


def _observed(node: _Node, clock: Clock) -> Observed:
    time = node["time"].times(1, clock.start - 1e-9 * clock.every)
    held = node["held_time"].times(0, time[-1])
    window = node["window"].number(0.0)
    node["window"].require(not window or window > (time[-1] - clock.start) / limits.OUTPUT_ROWS, "above 0")
    observed = Observed(
        series=node["series"].text(),
        column=node["column"].text(),
        time=time,
        values=node["values"].array(len(time)),
        held_time=held,
        held_values=node["held_values"].array(len(held)),
        window=window or None,
        baseline=node["baseline"].number(0.0),
    )
    if window and node["start"].value is not None:
        start = node["start"].array(len(time))
        held_start = node["held_start"].array(len(held))
        node["start"].require((start < time).all() and (held_start < held).all(), "before each time")
        observed = observed._replace(start=start, held_start=held_start)
    if node["low"].value is not None:
        low = np.array([edge.number(-math.inf) for edge in node["low"].each()])
        high = np.array([edge.number(math.inf) for edge in node["high"].each()])
        node["high"].require(
            len(high) == len(low) == len(time) and (low <= high).all(), "at or above each low"
        )
        observed = observed._replace(low=low, high=high)
    return observed


def _clock(node: _Node) -> Clock:
    origin = None
    if node["origin"].value is not None:
        try:
            origin = datetime.date.fromisoformat(node["origin"].text())
        except ValueError:
            node["origin"].require(False, "a date")
    return Clock(
        start=node["start"].number(),
        end=node["end"].number(),
        every=node["every"].number(),
        discrete=node["discrete"].of(bool, "true or false"),
        origin=origin,
        unit="" if node["unit"].value is None else node["unit"].text(),
        warmup=node["warmup"].number(0.0),
    )


def _settings(node: _Node) -> Settings:
    node["loss"].require(node["loss"].text() in TITLES, f"one of {', '.join(TITLES)}")
    node["seed"].require(node["seed"].of(int, "a whole number") >= 0, "0 or more")
    return Settings(
        data=node["data"].text(),
        where=node["where"].by_key(_Node.text),
        free=node["free"].texts(),
        loss=node["loss"].text(),
        scenario=None if node["scenario"].value is None else node["scenario"].text(),
        given=node["given"].texts(),
        fitted=node["fitted"].texts(),
        seed=node["seed"].value,
        starts=node["starts"].of(int, "a whole number"),
        derivatives=node["derivatives"].text(),
        intervals=node["intervals"].text(),
        start=None if node["start"].value is None else node["start"].text(),
    )


def _provenance(node: _Node) -> Provenance:
    try:
        return Provenance.from_json(node.value)
    except ValueError as error:
        raise DataError(f"{node.file} is damaged: {error}", hint="fit again") from None


def _param(node: _Node) -> Floats | float:
    return node.array() if type(node.value) is list else node.number()


def _document(path: Path) -> _Node:
    hint = "'epigen fit -o FIT.json' writes one"
    try:
        document = json.loads(read_text(path, limits.TABLE_BYTES))
    except EpigenError as error:
        raise DataError(error.diagnostics) from None
    except (ValueError, RecursionError) as error:
        where = f" (line {error.lineno}: {error.msg})" if isinstance(error, json.JSONDecodeError) else ""
        raise DataError(f"{path} is not a saved fit, as it is not JSON{where}", hint=hint) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit", hint=hint)
    node = _Node(document, str(path))
    version = node["version"].of(int, "a whole number")
    if version > VERSION:
        raise DataError(
            f"{path} is a fit of version {version}, and this epigen reads up to version {VERSION}",
            hint="upgrade epigen",
        )
    node["version"].require(version >= 1, "1 or more")
    return node


def read_fit(path: Path) -> Fitted:
    node = _document(path)
    clock = _clock(node["model"]["clock"])
    estimates = {estimate.name: estimate for estimate in map(_estimate, node["estimates"].each())}
    observed = [_observed(item, clock) for item in node["observations"].each()]
    time = node["time"].times(1, -math.inf)
    node["observations"].require(observed, "a list of at least one series")
    covariance = node["covariance"].array(len(estimates), len(estimates))
    node["covariance"].require((np.diag(covariance) >= 0).all(), "a covariance matrix")
    return Fitted(
        params=node["params"].by_key(_param),
        loss=node["loss"].number(),
        estimates=estimates,
        covariance=covariance,
        dispersion=None if node["dispersion"].value is None else _estimate(node["dispersion"]),
        profiles=node["profiles"].by_key(lambda curve: curve.array(None, 2)),
        observed=observed,
        time=time,
        curves={match.series: node["curves"][match.series].array(len(time)) for match in observed},
        notes=node["notes"].texts(),
        settings=_settings(node["settings"]),
        name=node["model"]["name"].text(),
        clock=clock,
        fingerprint=node["model"]["fingerprint"].text(),
        reach=node["reach"].number(math.inf),
        loss_error=None if node["loss_error"].value is None else node["loss_error"].number(),
        provenance=_provenance(node["provenance"]),
    )
