"""The commands that make reports and find equilibria."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
