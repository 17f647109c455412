"""The file from which a sampler goes on after it was stopped.

It is a NumPy `.npz` archive, which holds no code. Its entry "header" is JSON: the format's version, what was
being inferred, and the sampler's state, in which each array is a stretch of one of the other entries.
"""

from __future__ import annotations

import dataclasses
import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...dsl.ir.fingerprint import fingerprint
from ...grammar.errors import DataError, Diagnostic, Span
from ...runtime.results.atomic import replacing
from ..density.problem import InferenceProblem
from .assembling import held_values

VERSION = 1
_VERSION_KEY = "epigen_checkpoint_version"
_START_AGAIN = "it was left as it is; name another file, or delete this one, to start again"


def _digest(parts: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(
            np.asarray(part, dtype=float).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        )
    return digest.hexdigest()


def identity_of(problem: InferenceProblem, method: str) -> dict[str, object]:
    """Return all that decides the draws, each under the words that an error uses for it."""
    data = [
        part
        for series in problem.binding.series
        for part in (series.label, series.start, series.end, series.low, series.high, *series.extra.values())
    ]
    held = [
        part for key, value in sorted(held_values(problem)[0].items()) for part in (key, np.asarray(value))
    ]
    return {
        "other data, or another start": _digest(data),
        "another model": fingerprint(problem.plans.model),
        "another scenario": fingerprint(problem.setting.model),
        "other values of the params that are held": _digest(held),
        "another seed": problem.seed,
        "another number of draws": repr(problem.options.draws),
        "another method or number of particles": method,
    }


def _encoded(item: Any, arrays: dict[str, list[np.ndarray]], sizes: dict[str, int]) -> Any:
    """Return a part of a state as JSON, and add its arrays to those of their type."""
    if isinstance(item, np.ndarray) and item.dtype != object:
        kind = item.dtype.name
        arrays.setdefault(kind, []).append(item.ravel())
        first = sizes.get(kind, 0)
        sizes[kind] = first + item.size
        return {"array": kind, "first": first, "shape": item.shape}
    if dataclasses.is_dataclass(item):
        parts = [getattr(item, field.name) for field in dataclasses.fields(item)]
    elif isinstance(item, dict | tuple | list | np.ndarray):
        parts = list(item.items() if isinstance(item, dict) else item)
    else:
        return item.item() if isinstance(item, np.generic) else item
    return {"type": type(item).__name__, "parts": [_encoded(part, arrays, sizes) for part in parts]}


def _decoded(item: Any, arrays: Mapping[str, np.ndarray], classes: Mapping[str, type]) -> Any:
    """Rebuild one item of a checkpoint from its description and the stored arrays."""
    if not isinstance(item, dict):
        return item
    if "array" in item:
        return (
            arrays[item["array"]][item["first"] :][: math.prod(item["shape"])].reshape(item["shape"]).copy()
        )
    parts = [_decoded(part, arrays, classes) for part in item["parts"]]
    match item["type"]:
        case "tuple":
            return tuple(parts)
        case "list":
            return parts
        case "dict":
            return dict(parts)
        case "ndarray":
            return np.fromiter(parts, dtype=object, count=len(parts))
    return classes[item["type"]](*parts)


class Checkpoint:
    """A checkpoint's file, which is read at once so that a wrong one is refused before the work."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header: dict[str, Any] | None = None
        self._arrays: dict[str, np.ndarray] = {}
        try:
            content = path.read_bytes()
        except FileNotFoundError:
            return
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise DataError(f"cannot read the checkpoint {path}: {reason}", code="file") from None
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:  # which checks each entry's checksum
                for name in archive.namelist():
                    self._arrays[name.removesuffix(".npy")] = np.load(io.BytesIO(archive.read(name)))
            self.header = header = json.loads(self._arrays.pop("header").tobytes())
            version = int(header[_VERSION_KEY])
            self.seed = int(header["identity"]["another seed"]) if version <= VERSION else 0
        except Exception:  # a damaged archive fails in many ways, which all mean the same to the user
            raise self._damaged() from None
        if version > VERSION:
            message = (
                f"the checkpoint {path} has format version {version}, and this epigen reads up to {VERSION}"
            )
            raise DataError(message, hint="go on with the newer epigen that wrote it", code="version")

    def _damaged(self) -> DataError:
        return DataError(f"{self.path} is damaged, or is not a checkpoint", hint=_START_AGAIN, code="file")

    def saved_state(self, identity: Mapping[str, object], classes: Iterable[type]) -> Any:
        """Return the state in the file, or None if there is no file. It may be made of these classes only."""
        if self.header is None:
            return None
        for difference, own in identity.items():
            if self.header["identity"].get(difference) != own:
                message = f"the checkpoint {self.path} was made with {difference}"
                raise DataError(message, hint=_START_AGAIN, code="file")
        named = {kind.__name__: kind for kind in (*classes, Diagnostic, Span)}
        try:
            return _decoded(self.header["state"], self._arrays, named)
        except (LookupError, TypeError, ValueError):
            raise self._damaged() from None
        finally:
            self._arrays = {}

    def save(self, identity: Mapping[str, object], state: object) -> None:
        """Replace the file in one step, so that a kill leaves either the old state or the new."""
        parts: dict[str, list[np.ndarray]] = {}
        header = {_VERSION_KEY: VERSION, "identity": identity, "state": _encoded(state, parts, {})}
        arrays: dict[str, Any] = {kind: np.concatenate(own) for kind, own in parts.items()}
        with replacing(self.path) as draft, draft.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
