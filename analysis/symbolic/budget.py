"""Limits symbolic work, which can run for ever on a modest input, by a count of its steps.

A step is a call of a Python function. Unlike a limit of time, the count is the same on a busy machine.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

STEPS = 2_000_000
_UNSUPPORTED = "its rates have a form that the algebra cannot take"
_T = TypeVar("_T")


class TooLarge(Exception):
    """Symbolic work was given up. The message says why, as a clause."""


class OutOfSteps(TooLarge):
    """Symbolic work was given up because it took too many steps."""


class _Exhausted(BaseException):
    """Stops the work. It is not an Exception, so that sympy's own handlers let it through."""


def bounded(work: Callable[[], _T], steps: int = STEPS) -> _T:
    """Return the result of `work`, or raise TooLarge if it takes more than `steps`.

    A call of `bounded` within the work has a count of its own.
    """
    from sympy.core import random  # a page that shows no formula does without sympy

    left = steps

    def count(frame: FrameType, _event: str, _argument: Any) -> None:
        nonlocal left
        left -= 1
        # In a finaliser, or a generator that is being closed, Python would drop the exception.
        if (
            left < 0
            and "sympy" in frame.f_code.co_filename
            and not frame.f_code.co_flags & inspect.CO_GENERATOR
        ):
            raise _Exhausted

    outer = sys.gettrace()
    state = random.rng.getstate()
    random.rng.seed(0)  # factoring draws random points
    sys.settrace(count)
    try:
        return work()
    except _Exhausted:
        raise OutOfSteps(f"the algebra takes more than {steps:,} steps") from None
    except RecursionError:
        raise TooLarge("the expressions are nested too deeply") from None
    finally:
        sys.settrace(outer)
        random.rng.setstate(state)


def attempted(work: Callable[[], _T], steps: int = STEPS) -> _T:
    """Return the result of `work`, or raise TooLarge if it takes too many steps or sympy refuses it."""
    from sympy.polys.polyerrors import BasePolynomialError

    try:
        return bounded(work, steps)
    except (BasePolynomialError, NotImplementedError, TypeError, ValueError):
        raise TooLarge(_UNSUPPORTED) from None
