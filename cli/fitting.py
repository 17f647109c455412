"""The commands that fit a model to data, and forecast from the fit."""

from collections.abc import Callable

COMMANDS: dict[str, Callable[..., None]] = {}
