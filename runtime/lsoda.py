"""scipy's LSODA, by the leanest way in."""

from __future__ import annotations

import functools
import importlib.util
import sys
import threading
import warnings
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import numpy as np

from ..dsl.arrays import Floats
from ..grammar import limits

_lock = threading.RLock()  # before scipy 1.17, LSODA keeps its state in globals
Solver = Callable[[Any, Any, Floats, Floats, float, float, float, float], tuple[Floats, bool]]


def _public(
    rhs: Any, jacobian: Any, y: Floats, times: Floats, rtol: float, atol: float, first: float, longest: float
) -> tuple[Floats, bool]:
    from scipy.integrate import odeint

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {
            "rtol": rtol,
            "atol": atol,
            "tcrit": times[-1:],
            "h0": first,
            "hmax": longest,
            "mxstep": limits.SOLVER_STEPS,
        }
        states, info = odeint(
            rhs, y, times, Dfun=jacobian, col_deriv=True, full_output=True, tfirst=True, **options
        )  # type: ignore[call-overload]
    return states, "successful" in info["message"]


@functools.cache
def _solver() -> Solver:
    """The extension behind `odeint`, loaded alone: importing scipy.integrate takes longer than a run.

    That is not public, so it must first solve a known problem; otherwise `odeint` itself is used.
    """
    try:
        name, scipy = "scipy.integrate._odepack", importlib.util.find_spec("scipy")
        if (module := sys.modules.get(name)) is None:
            assert scipy and scipy.origin
            spec = PathFinder.find_spec(name, [str(Path(scipy.origin).with_name("integrate"))])
            assert spec and spec.loader
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))

        def direct(
            rhs: Any,
            jacobian: Any,
            y: Floats,
            times: Floats,
            rtol: float,
            atol: float,
            first: float,
            longest: float,
        ) -> tuple[Floats, bool]:
            options = rtol, atol, times[-1:], first, longest, 0.0, 0, limits.SOLVER_STEPS, 0, 12, 5, 1
            states, status = module.odeint(rhs, y.copy(), times, (), jacobian, 1, -1, -1, 0, *options)
            return states, status > 0

        states, done = direct(
            lambda t, y: t * y, None, np.ones(1), np.array([0.0, 1.0]), 1e-9, 1e-9, 0.0, 0.0
        )
        if done and abs(states[1, 0] - np.exp(0.5)) < 1e-6:
            return direct
    except Exception:
        pass
    return _public


def lsoda(
    rhs: Any, jacobian: Any, y: Floats, times: Floats, rtol: float, atol: float, first: float, longest: float
) -> tuple[Floats, bool]:
    """The states at `times`, the first of which is the start, and whether it got to the last."""
    with _lock:
        return _solver()(rhs, jacobian, y, times, rtol, atol, first, longest if longest < np.inf else 0.0)
