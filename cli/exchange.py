"""The commands that exchange models with other tools."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
