"""A posterior's file: NetCDF in ArviZ's layout, with a format version and what else epigen needs as JSON."""

from __future__ import annotations

import datetime
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ...dsl.provenance import Provenance
from ...grammar.errors import DataError, Diagnostic, EpigenError, require
from ...runtime.results.atomic import replacing
from ..observations.dataset import Measurements
from .groups import layout_of
from .record import PRIOR, Sampled, Variable

VERSION = 1
_VERSION_KEY = "epigen_format_version"
_DESCRIPTION_KEY = "epigen_posterior"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLAIN = ("name", "fingerprint", "scenario", "data", "where", "method", "seed", "notes", "attrs")
_SERIES_PLAIN = ("name", "position", "label", "column", "kind", "spacing")
_SERIES_ARRAYS = ("start", "end", "low", "high")


def check_path(path: str | os.PathLike[str]) -> None:
    """Call it before the work, so that none is lost to a wrong name or a missing library."""
    if Path(path).suffix.lower() != ".nc":
        raise EpigenError(
            f"a posterior is saved as NetCDF, not as {path}", hint="end its name in .nc", code="output-file"
        )
    for library in ("xarray", "netCDF4"):
        require(library, "files", "a posterior's file")


def is_posterior_file(path: str | os.PathLike[str]) -> bool:
    """Whether it is to be read as a posterior, and not as a fit."""
    try:
        with open(path, "rb") as file:
            return file.read(8) == _SIGNATURE or Path(path).suffix.lower() == ".nc"
    except (OSError, ValueError):
        return Path(path).suffix.lower() == ".nc"


def _series_entry(series: Measurements) -> dict[str, Any]:
    entry = {field: getattr(series, field) for field in (*_SERIES_PLAIN, *_SERIES_ARRAYS)}
    return entry | {"extra": dict(series.extra)}


def _series(entry: dict[str, Any]) -> Measurements:
    arrays: dict[str, Any] = {field: np.array(entry[field], dtype=float) for field in _SERIES_ARRAYS}
    extra = {name: np.array(values, dtype=float) for name, values in entry["extra"].items()}
    if len({array.shape for array in (*arrays.values(), *extra.values())}) > 1:
        raise ValueError("a series has columns of different lengths")
    return Measurements(**{field: entry[field] for field in _SERIES_PLAIN}, **arrays, extra=extra)


def _encoded(item: Any) -> Any:
    return item.isoformat() if isinstance(item, datetime.date) else item.tolist()


def write_posterior(sampled: Sampled, path: str | os.PathLike[str]) -> None:
    check_path(path)
    layout = layout_of(sampled)
    description = {
        **{field: getattr(sampled, field) for field in _PLAIN},
        "clock": sampled.clock._asdict(),
        "fixed": sampled.fixed,
        "provenance": vars(sampled.provenance),
        "variables": {name: variable._asdict() for name, variable in sampled.variables.items()},
        "coords": sampled.coords,
        "observed_dims": sampled.observed_dims,
        "stored_as": layout.variables,
        "filtered": list(sampled.filtered),
        "series": [
            _series_entry(series) | {"variable": variable, "places": places}
            for series, (variable, places) in zip(sampled.series, layout.series, strict=True)
        ],
        "held": [_series_entry(series) for series in sampled.held],
        "problems": [
            {"message": problem.message, "hint": problem.hint, "code": problem.code}
            for problem in sampled.problems
        ],
    }
    attrs = {
        _VERSION_KEY: VERSION,
        "converged": int(sampled.converged),
        _DESCRIPTION_KEY: json.dumps(description, default=_encoded),
    }
    with replacing(Path(path)) as draft:
        try:
            require("xarray", "files", "a posterior's file").Dataset(attrs=attrs).to_netcdf(
                draft, engine="netcdf4"
            )
            for name, group in layout.groups.items():
                group.to_netcdf(draft, "a", group=name, engine="netcdf4")
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(str(error)) from None


def _clock(entry: dict[str, Any]) -> Clock:
    known = {field: entry[field] for field in Clock._fields if field in entry}
    known["origin"] = entry["origin"] and datetime.date.fromisoformat(entry["origin"])
    return Clock(**known)


def _check_shapes(sampled: Sampled) -> None:
    """Another program may have cut the draws of one group and not of the others."""
    for name, variable in sampled.variables.items():
        expected = (*sampled.shape, *(len(sampled.coords[dim]) for dim in variable.dims))
        if sampled.draws[name].shape != expected or not np.isfinite(sampled.draws[name]).all():
            raise ValueError(f"the draws of {variable.label} are not {math.prod(expected):,} finite numbers")


def _sampled(file: Any) -> Sampled:
    about = json.loads(file.getncattr(_DESCRIPTION_KEY))
    is_prior = about["method"] == PRIOR
    stored_as = about["stored_as"]

    def array(group: str, variable: str) -> Floats:
        return np.asarray(file[group][variable][...])

    def by_cell(group: str) -> Floats:
        whole = {name: array(group, name) for name in {entry["variable"] for entry in about["series"]}}
        flat = {name: values.reshape(*values.shape[:2], -1) for name, values in whole.items()}
        return np.concatenate(
            [flat[entry["variable"]][..., entry["places"]] for entry in about["series"]], axis=2
        )

    stats = file["sample_stats"].variables if "sample_stats" in file.groups else {}
    sampled = Sampled(
        **{field: about[field] for field in _PLAIN},
        clock=_clock(about["clock"]),
        provenance=Provenance.from_json(about.get("provenance")),
        fixed={
            key: np.array(value) if isinstance(value, list) else value
            for key, value in about["fixed"].items()
        },
        series=[_series(entry) for entry in about["series"]],
        held=[_series(entry) for entry in about["held"]],
        variables={
            name: Variable(entry["label"], tuple(entry["dims"]), tuple(entry["estimated"]), entry["step"])
            for name, entry in about["variables"].items()
        },
        coords={dim: tuple(labels) for dim, labels in about["coords"].items()},
        observed_dims={name: tuple(dims) for name, dims in about["observed_dims"].items()},
        draws={
            name: array("prior" if is_prior else "posterior", stored_as[name]) for name in about["variables"]
        },
        prior={name: array("prior", stored_as[name]) for name in about["variables"]},
        pointwise=by_cell("log_likelihood"),
        predictive=by_cell("prior_predictive" if is_prior else "posterior_predictive"),
        stats={
            name: array("sample_stats", name).astype(bool if name == "diverging" else float)
            for name in stats
            if name not in ("chain", "draw")
        },
        problems=[
            Diagnostic(problem["message"], None, problem["hint"], "warning", problem["code"])
            for problem in about["problems"]
        ],
        filtered={name: array("filtered", stored_as[f"filtered {name}"]) for name in about["filtered"]},
    )
    _check_shapes(sampled)
    return sampled


def read_posterior(path: Path) -> Sampled:
    library = require("netCDF4", "files", "a posterior's file")
    hint = "write one with: epigen infer MODEL DATA -o posterior.nc"
    try:
        content = path.read_bytes()  # the library would take a name such as http://... for an address
    except (OSError, ValueError) as error:
        raise DataError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}", code="file"
        ) from None
    if not content.startswith(_SIGNATURE):
        raise DataError(f"{path} is not a saved posterior", hint=hint, code="file")
    try:
        with library.Dataset("posterior.nc", memory=content) as file:
            file.set_auto_mask(False)
            if _VERSION_KEY not in file.ncattrs():
                raise DataError(f"{path} is not a posterior that epigen saved", hint=hint, code="file")
            version = int(file.getncattr(_VERSION_KEY))
            if version > VERSION:
                message = f"{path} has format version {version}, and this epigen reads up to {VERSION}"
                raise DataError(message, hint="open it with the newer epigen that wrote it", code="version")
            return _sampled(file)
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"
        raise DataError(f"{path} is damaged ({reason:.200})", hint="infer again", code="file") from None
