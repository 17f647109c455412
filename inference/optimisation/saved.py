"""A fit as JSON. Every later release must open version 1, so fields may be added but never changed."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np

from ...dsl.ir.model import Clock
from ...grammar import limits
from ..observations.observed import Observed
from .documents import Node, read_clock, read_document, read_param, read_provenance, write_document
from .losses import TITLES
from .results import Estimate, Fitted, Settings

FORMAT = "epigen-fit"
VERSION = 1


def write_fit(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fit as JSON, in the present version of the format."""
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
    write_document(document, path)


def _estimate(node: Node) -> Estimate:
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


def _observed(node: Node, clock: Clock) -> Observed:
    """Return one observed series from a saved fit, after checking that it is whole."""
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


def _settings(node: Node) -> Settings:
    """Return how a saved fit was made."""
    node["loss"].require(node["loss"].text() in TITLES, f"one of {', '.join(TITLES)}")
    node["seed"].require(node["seed"].of(int, "a whole number") >= 0, "0 or more")
    return Settings(
        data=node["data"].text(),
        where=node["where"].by_key(Node.text),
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


def read_fit(path: Path) -> Fitted:
    """Return the fit in a JSON file, or raise an error that names the first damaged field."""
    node = read_document(path, "fit", VERSION, "'epigen fit -o FIT.json' writes one")
    clock = read_clock(node["model"]["clock"])
    estimates = {estimate.name: estimate for estimate in map(_estimate, node["estimates"].each())}
    observed = [_observed(item, clock) for item in node["observations"].each()]
    time = node["time"].times(1, -math.inf)
    node["observations"].require(observed, "a list of at least one series")
    covariance = node["covariance"].array(len(estimates), len(estimates))
    node["covariance"].require((np.diag(covariance) >= 0).all(), "a covariance matrix")
    return Fitted(
        params=node["params"].by_key(read_param),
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
        provenance=read_provenance(node["provenance"]),
    )
