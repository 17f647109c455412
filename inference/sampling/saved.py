"""A posterior's file: NetCDF in ArviZ's layout, with a format version and what else epigen needs as JSON."""

from __future__ import annotations

import datetime
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.provenance import Provenance
from ...grammar.errors import DataError, Diagnostic, EpigenError, listing, optional
from ...runtime.results.atomic import replacing
from ...runtime.results.netcdf import library_lock, writing_netcdf
from ..observations.dataset import Measurements
from .groups import LEADING, file_dimensions, layout_of
from .record import PRIOR, Sampled, Variable

VERSION = 1
_VERSION_KEY = "epigen_format_version"
_DESCRIPTION_KEY = "epigen_posterior"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_PLAIN = ("name", "fingerprint", "scenario", "data", "where", "method", "seed", "notes", "attrs")

_SERIES_PLAIN = ("name", "position", "label", "column", "kind", "spacing")
_SERIES_ARRAYS = ("start", "end", "low", "high")


def check_path(path: str | os.PathLike[str]) -> None:
    """Refuse a wrong name or a missing library. It is called before the work, so that none is lost."""
    if Path(path).suffix.lower() != ".nc":
        raise EpigenError(
            f"a posterior is saved as NetCDF, not as {path}", hint="end its name in .nc", code="output-file"
        )
    with optional("files", "a posterior's file"):
        import netCDF4  # noqa: F401
        import xarray  # noqa: F401


def is_posterior_file(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is to be read as a posterior, and not as a fit."""
    try:
        with open(path, "rb") as file:
            return file.read(8) == _SIGNATURE or Path(path).suffix.lower() == ".nc"
    except (OSError, ValueError):
        return Path(path).suffix.lower() == ".nc"


def _series_entry(series: Measurements) -> dict[str, Any]:
    entry = {field: getattr(series, field) for field in (*_SERIES_PLAIN, *_SERIES_ARRAYS)}
    return entry | {"extra": dict(series.extra), "baseline": series.baseline}


def _series(entry: dict[str, Any]) -> Measurements:
    arrays: dict[str, Any] = {field: np.array(entry[field], dtype=float) for field in _SERIES_ARRAYS}
    extra = {name: np.array(values, dtype=float) for name, values in entry["extra"].items()}
    if len({array.shape for array in (*arrays.values(), *extra.values())}) > 1:
        raise ValueError("a series has columns of different lengths")
    return Measurements(
        **{field: entry[field] for field in _SERIES_PLAIN},
        **arrays,
        extra=extra,
        baseline=float(entry.get("baseline", 0)),
    )


def _encoded(item: Any) -> Any:
    return item.isoformat() if isinstance(item, datetime.date) else item.tolist()


def write_posterior(sampled: Sampled, path: str | os.PathLike[str]) -> None:
    """Write the file whole, or leave any earlier one as it was."""
    check_path(path)
    import xarray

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
    size = sum(group.nbytes for group in layout.groups.values())
    with replacing(Path(path)) as draft, writing_netcdf(draft, size):
        xarray.Dataset(attrs=attrs).to_netcdf(draft, engine="netcdf4")
        for name, group in layout.groups.items():
            group.to_netcdf(draft, "a", group=name, engine="netcdf4")


def _clock(entry: dict[str, Any]) -> Clock:
    known = {field: entry[field] for field in Clock._fields if field in entry}
    known["origin"] = entry["origin"] and datetime.date.fromisoformat(entry["origin"])
    return Clock(**known)


def _check_shapes(sampled: Sampled) -> None:
    """Refuse draws that another program has cut in one group and not in the others."""
    for name, variable in sampled.variables.items():
        expected = (*sampled.shape, *(len(sampled.coords[dim]) for dim in variable.dims))
        if sampled.draws[name].shape != expected or not np.isfinite(sampled.draws[name]).all():
            raise ValueError(f"the draws of {variable.label} are not {math.prod(expected):,} finite numbers")


def _positions(group: Any, dim: str, labels: Sequence[str] | None) -> Ints | None:
    """Return where a dimension's entries now stand, in the order in which they were written, if it says."""
    if dim not in group.variables:
        return None
    found = np.asarray(group[dim][...])
    if labels is None:
        return np.argsort(found, kind="stable")
    if sorted(found.tolist()) != sorted(labels):
        raise ValueError(f"its labels of {dim} are no longer {listing(labels)}")
    return np.argsort(found)[np.argsort(np.argsort(labels))]


def _as_written(group: Any, name: str, about: dict[str, Any], own_dims: Sequence[str]) -> Floats:
    """Return a variable as epigen wrote it, though another program has since sorted or transposed it.

    `own_dims` are the model's dimensions of it. In the file, any that counts times or rows comes before them.
    """
    variable = group[name]
    named = dict(zip(file_dimensions(own_dims, variable.dimensions), own_dims, strict=False))
    wanted = [dim for dim in LEADING if dim in variable.dimensions]
    wanted += sorted(set(variable.dimensions) - {*LEADING, *named}, key=lambda dim: (len(dim), dim))
    wanted += named
    array = np.asarray(variable[...]).transpose([variable.dimensions.index(dim) for dim in wanted])
    for axis, dim in enumerate(wanted):
        is_strata = dim in named and dim in group.variables and group[dim].dtype is str
        positions = _positions(group, dim, about["coords"][named[dim]] if is_strata else None)
        if positions is not None and (np.diff(positions) != 1).any():
            array = array.take(positions, axis)
    return array


def _sampled(file: Any) -> Sampled:
    """Return the record of a posterior from its open NetCDF file."""
    about = json.loads(file.getncattr(_DESCRIPTION_KEY))
    is_prior = about["method"] == PRIOR
    stored_as = about["stored_as"]

    def array(group: str, variable: str, own_dims: Sequence[str] = ()) -> Floats:
        return _as_written(file[group], variable, about, own_dims)

    def params(group: str) -> dict[str, Floats]:
        return {
            name: array(group, stored_as[name], entry["dims"]) for name, entry in about["variables"].items()
        }

    def by_cell(group: str) -> Floats:
        flat = {}
        for variable, name in {entry["variable"]: entry["name"] for entry in about["series"]}.items():
            whole = array(group, variable, about["observed_dims"].get(name, ()))
            flat[variable] = whole.reshape(*whole.shape[:2], -1).astype(float, copy=False)
            if flat[variable].shape[2] != sum(len(e["places"]) for e in about["series"] if e["name"] == name):
                raise ValueError(f"its {group} no longer has every value of {name}")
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
        draws=params("prior" if is_prior else "posterior"),
        prior=params("prior"),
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
    """Read a posterior's file, or raise an error that says what is wrong with it."""
    with optional("files", "a posterior's file"):
        import netCDF4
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
        with library_lock, netCDF4.Dataset("posterior.nc", memory=content) as file:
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
