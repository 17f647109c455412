"""The commands that print what follows from a model."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
