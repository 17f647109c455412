"""Calls scipy's LSODA without importing scipy.integrate, which takes longer than a small run."""

from __future__ import annotations

import functools
import importlib.util
import sys
import threading
import warnings
from collections.abc import Callable
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats

_lock = threading.RLock()  # before scipy 1.17, LSODA keeps its state in globals


class LsodaOptions(NamedTuple):
    """LSODA's settings, as `odeint` names them. A step of 0 is left to the solver."""

    rtol: float
    atol: float | Floats
    h0: float = 0.0
    hmax: float = 0.0
    mxstep: int = 0


def _public(rhs: Any, jacobian: Any, y: Floats, times: Floats, options: LsodaOptions) -> tuple[Floats, bool]:
    """Solve by scipy's public `odeint`."""
    from scipy.integrate import odeint

    fixed = {"Dfun": jacobian, "col_deriv": True, "full_output": True, "tfirst": True, "tcrit": times[-1:]}
    with warnings.catch_warnings(action="ignore"):
        states, info = odeint(rhs, y, times, **fixed, **options._asdict())
    return states, "successful" in info["message"]


def _direct(
    module: Any, rhs: Any, jacobian: Any, y: Floats, times: Floats, options: LsodaOptions
) -> tuple[Floats, bool]:
    """Solve by the extension behind `odeint`, which takes all its arguments by position."""
    rtol, atol, first, longest, most_steps = options
    rest = rtol, atol, times[-1:], first, longest, 0.0, 0, most_steps, 0, 12, 5, 1
    states, status = module.odeint(rhs, y.copy(), times, (), jacobian, 1, -1, -1, 0, *rest)
    return states, status > 0


@functools.cache
def _solver() -> Callable[[Any, Any, Floats, Floats, LsodaOptions], tuple[Floats, bool]]:
    """Return a function that calls the extension behind `odeint`, loaded alone.

    That extension is not public, so it must first solve a known problem. Otherwise `odeint` itself is used.
    """
    try:
        name = "scipy.integrate._odepack"
        module = sys.modules.get(name)
        if module is None:
            scipy = importlib.util.find_spec("scipy")
            assert scipy and scipy.origin
            spec = PathFinder.find_spec(name, [str(Path(scipy.origin).with_name("integrate"))])
            assert spec and spec.loader
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
        states, done = _direct(
            module, lambda t, y: t * y, None, np.ones(1), np.arange(2.0), LsodaOptions(1e-9, 1e-9)
        )
        if done and abs(states[1, 0] - np.exp(0.5)) < 1e-6:
            return functools.partial(_direct, module)
    except Exception:
        pass
    return _public


def lsoda(rhs: Any, jacobian: Any, y: Floats, times: Floats, options: LsodaOptions) -> tuple[Floats, bool]:
    """Return the states at `times`, the first of which is the start, and whether it reached the last."""
    with _lock:
        return _solver()(rhs, jacobian, y, times, options)
