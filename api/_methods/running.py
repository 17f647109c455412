"""Compiling a model, and running it once."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..dsl.layers import cancelled_notes
from ..dsl.setting import Setting
from ..results.run import Run
from ..runtime.solvers.request import output_times
from ..runtime.solvers.simulate import run_once
from .base import ModelBase, Params


class RunMethods(ModelBase):
    def compile(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        portable: bool = False,
        params: Params = None,
        scenario: str | None = None,
    ) -> Path:
        """Build the model into the cache, or into `folder` as a module of its own, and return its path.

        `portable` builds for any CPU of this kind, and not only for this machine's.

        >>> epigen.load("sir").compile("build", portable=True)
        """
        from ..runtime.solvers.compiling import into_cache, into_folder

        plans, values, scenario = self._resolve(params, scenario)
        plan, setting = plans.choose(scenario, values)
        return into_cache(plan) if folder is None else into_folder(setting, Path(folder), portable)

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
