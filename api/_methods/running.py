"""Compiling a model, and running it once."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..dsl.layers import cancelled_notes
from ..dsl.setting import Setting
from ..grammar.errors import EpigenError
from ..results.run import Run
from ..runtime.solvers.request import output_times
from ..runtime.solvers.simulate import run_once
from .base import ModelBase, Params


class RunMethods(ModelBase):
    def compile(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        target: str = "cython",
        portable: bool = False,
        params: Params = None,
        scenario: str | None = None,
    ) -> Path:
        """Build the model into the cache, or into `folder` for use without epigen, and return the main file.

        The `target` "cython" is a Python module that needs only NumPy, "c" is C99 with its header, and "r" is
        that C with a file for R. `portable` builds the module for any CPU of this kind. `params` and
        `scenario` choose the defaults.

        >>> epigen.load("sir").compile("build", portable=True)
        """
        from ..runtime.solvers.compiling import into_cache, into_folder

        if folder is None and target != "cython":
            raise EpigenError(f"the target {target!r} needs a folder to write to", code="usage")
        plans, values, scenario = self._resolve(params, scenario)
        plan, setting = plans.choose(scenario, values)
        return into_cache(plan) if folder is None else into_folder(setting, Path(folder), target, portable)

    def simulate(
        self,
        times: Any = None,
        params: Params = None,
        scenario: str | None = None,
        method: str | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        keep: Sequence[str] | None = None,
        *,
        until: Any = None,
        threads: int | None = None,
        rt: bool = False,
    ) -> Run:
        """Run the model from its start, and report at `times`, or on its own grid up to `until`.

        `params` and `scenario` change the model's values. `keep` names the series to store. `method` is
        "native", "Rosenbrock" or one of scipy's; by default the model decides. `rtol` and `atol` are the
        solver's tolerances, `threads` share one run of a large model, and `rt` adds the effective
        reproduction number.

        >>> run = epigen.load("sir").simulate(params={"beta": 0.4}, until=100)
        >>> run["I"].max()
        """
        plans, values, scenario = self._resolve(params, scenario)
        if rt:
            from ..report.text.progress import progress_bar
            from ..runtime.solvers.rt import run_with_rt

            with progress_bar("Rt") as progress:
                run = run_with_rt(
                    Run,
                    Setting.of(plans.model, scenario, values),
                    times=output_times(plans.model, times, until),
                    keep=keep,
                    method=method,
                    rtol=rtol,
                    atol=atol,
                    threads=threads,
                    progress=progress,
                )
        else:
            run = run_once(
                Run,
                plans,
                times=times,
                params=values,
                scenario=scenario,
                method=method,
                rtol=rtol,
                atol=atol,
                keep=keep,
                until=until,
                threads=threads,
            )
        if scenario is not None and values:
            run.notes += cancelled_notes(plans.model, scenario, values)
        return run
