"""All that can be done with a model. Each method hands over to the stage that does the work."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .dsl import model as checked
from .dsl.setting import Setting
from .results import Comparison, Ensemble, Run
from .runtime.plan import Plans
from .runtime.request import output_times
from .runtime.simulate import simulate

if TYPE_CHECKING:
    from .dsl.analysis.equilibria import Equilibrium
    from .fitting import Fit, Forecast
    from .reproduction import R0

Params = Mapping[str, Any]


class Model:
    """A checked model, from `load` or `parse`. It never changes, and compiles when it first runs."""

    def __init__(self, model: checked.Model) -> None:
        self._model = model
        self._plans = Plans(model)

    @property
    def name(self) -> str:
        return self._model.name

    @property
    def scenarios(self) -> list[str]:
        return list(self._model.scenarios)

    def equations(self, *, unrolled: bool = False) -> dict[str, Any]:
        """Each compartment's net rate in sympy, with lets written out. If `unrolled`, each stratum's."""
        from .dsl.analysis.equations import equations

        return equations(Setting.of(self._model), unrolled)

    def jacobian(self) -> Any:
        """A sympy matrix, with a row and a column for each state in the order of declaration."""
        from .dsl.analysis.equations import jacobian

        return jacobian(Setting.of(self._model))[1]

    def r0(self, params: Params | None = None, scenario: str | None = None) -> R0:
        """The basic reproduction number, by the next-generation matrix."""
        from .reproduction import R0

        return R0(Setting.of(self._model, scenario, params))

    def equilibria(self, params: Params | None = None, scenario: str | None = None) -> list[Equilibrium]:
        """The disease-free state, then any endemic ones, each with `state`, `stable` and `eigenvalues`."""
        from .dsl.analysis.equilibria import equilibria

        return equilibria(Setting.of(self._model, scenario, params))

    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        params: Params | None = None,
        scenario: str | None = None,
        fit: Fit | str | os.PathLike[str] | None = None,
    ) -> str:
        """One self-contained HTML page, which is also written to `path` if that is given."""
        from .showing import report

        return report(self, path, params, scenario, fit)

    def _repr_html_(self) -> str:
        from .showing import model_html

        return model_html(self)

    def __repr__(self) -> str:
        names = ", ".join(compartment.name for compartment in self._model.of_kind("compartment"))
        return f"<epigen model {self.name}: {names}; {self._model.state_size:,} states>"

    def compile(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        portable: bool = False,
        params: Params | None = None,
        scenario: str | None = None,
    ) -> Path:
        """Builds into the cache, or into `folder` a module that needs only NumPy. Gives the module's path."""
        from .runtime.compiling import into_cache, into_folder

        plan, setting = self._plans.choose(scenario, params)
        return into_cache(plan) if folder is None else into_folder(setting, Path(folder), portable)

    def simulate(
        self,
        times: Any = None,
        params: Params | None = None,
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
        """Runs from the model's start, and reports at `times`, or on the model's own grid up to `until`."""
        if rt:
            from .report.progress import progress_bar
            from .runtime.rt import simulate_with_rt

            setting, grid = Setting.of(self._model, scenario, params), output_times(self._model, times, until)
            with progress_bar("Rt") as progress:
                return Run(*simulate_with_rt(setting, grid, keep, method, rtol, atol, threads, progress))
        return Run(*simulate(self._plans, times, params, scenario, method, rtol, atol, keep, until, threads))

    def compare(
        self,
        scenarios: Sequence[str] | None = None,
        params: Params | None = None,
        *,
        times: Any = None,
        until: Any = None,
        method: str | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        keep: Sequence[str] | None = None,
    ) -> Comparison:
        """Runs the baseline and these scenarios, or all."""
        from .runtime.compare import compare

        options = {"times": times, "until": until, "method": method, "rtol": rtol, "atol": atol, "keep": keep}
        return Comparison(**vars(compare(self._plans, scenarios, params, **options)))

    def ensemble(
        self,
        values: Params | None = None,
        times: Any = None,
        params: Params | None = None,
        scenario: str | None = None,
        keep: Sequence[str] | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        *,
        n: int | None = None,
        seed: int | None = None,
        vary: Mapping[str, str] | None = None,
        stochastic: bool | str = False,
        threads: int | None = None,
        cluster: Any = None,
        until: Any = None,
        output: str | os.PathLike[str] | None = None,
        long: bool = False,
    ) -> Ensemble:
        """Runs once for each of the given `values`, or for `n` draws from the `~` distributions and `vary`.

        With `output`, the runs are written to that file, and are not kept in memory if they are large.
        """
        from .report.progress import progress_bar
        from .runtime.ensemble import ensemble

        with progress_bar("runs") as progress:
            runs = ensemble(
                *(self._plans, values, times, params, scenario, keep, rtol, atol),
                n=n,
                seed=seed,
                vary=vary,
                stochastic=stochastic,
                threads=threads,
                cluster=cluster,
                until=until,
                output=output,
                long=long,
                progress=progress,
            )
        return Ensemble(**vars(runs))

    def fit(
        self,
        data: Any,
        match: Mapping[str, str],
        free: Sequence[str] | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> Fit:
        """Estimates params from a file or a DataFrame. `epigen.fitting.fit` lists the options."""
        from .fitting import fit

        return fit(self, data, match, free, seed, **options)

    def forecast(
        self, fit: Fit | str | os.PathLike[str], days: float, periods: int | None = None, **options: Any
    ) -> Forecast:
        """The best, middle and worst case for `days` past the end of a fit."""
        from .fitting import forecast

        return forecast(self, fit, days, periods, **options)
