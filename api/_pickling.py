"""Keeps pickles opening, however the private classes in them move.

A public object pickles as a call of `restore`, with a format version and a state that names each private
class as `_stored_classes` does. The name of this module, of `restore` and of each public class's module are
part of the format.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._stored_classes import stored_class
from .grammar.errors import DataError

VERSION = 1


def _is_private_class(item: Any) -> bool:
    return isinstance(item, type) and item.__module__.startswith("epigen.") and not issubclass(item, Stored)


class _Writer(pickle.Pickler):
    """A pickler that leaves arrays outside its bytes, so that a large ensemble is not copied once more."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.arrays: list[Any] = []

    def persistent_id(self, item: Any) -> str | int | None:
        if _is_private_class(item):
            name: str = item.__name__
            if stored_class(name) is item:
                return name
        if type(item) is np.ndarray and item.dtype != object:
            self.arrays.append(item)
            return len(self.arrays) - 1
        return None


class _Reader(pickle.Unpickler):
    def __init__(self, state: bytes, arrays: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(state))
        self.arrays = arrays

    def persistent_load(self, key: str | int) -> Any:
        return stored_class(key) if isinstance(key, str) else self.arrays[key]


class Stored:
    """A public object, which pickles through `restore`."""

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        writer = _Writer(file)
        writer.dump(self._state())
        return restore, (VERSION, type(self), file.getvalue(), writer.arrays)

    def _state(self) -> Any:
        return vars(self)

    def _restore(self, state: Any) -> None:
        vars(self).update(state)


def restore(version: int, kind: type[Stored], state: bytes, arrays: Sequence[Any]) -> Stored:
    """Rebuild a public object from what `Stored.__reduce__` wrote."""
    if version > VERSION:
        raise DataError(
            f"this pickle has format version {version}, and this epigen reads up to {VERSION}",
            hint="open it with the newer epigen that wrote it",
        )
    stored = kind.__new__(kind)
    stored._restore(_Reader(state, arrays).load())
    return stored
