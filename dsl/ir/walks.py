"""The hidden names of a walk, and how many steps it has room for."""

from __future__ import annotations

import math

from ...grammar import limits
from ...grammar.errors import ModelError, Span

NOW = "#now"  # after the name of a walk: the let that holds its present level
_LEAST_ROOM = 64


def steps_within(length: float, step: float) -> int:
    return max(0, math.floor(length / step + 1e-9))


def step_labels(length: float, step: float, span: Span) -> tuple[str, ...]:
    """Return the labels of a walk's steps.

    Their number is a power of two, because compiled code depends on it and data come in all lengths.
    """
    if not length / step <= limits.LABELS / 2:
        message = f"this walk passes the limit of {limits.LABELS // 2:,} steps"
        raise ModelError(message, span, "take longer steps", code="limit")
    room = max(_LEAST_ROOM, 1 << (steps_within(length, step) - 1).bit_length())
    return tuple(map(str, range(1, room + 1)))
