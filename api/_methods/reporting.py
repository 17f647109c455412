"""A model as an HTML report, as the methods of a paper, as a diagram, and in a notebook."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._estimates import EstimateSource, SetOver
from ..dsl.layers import Estimates, Layers
from ..dsl.setting import Setting
from ..grammar.errors import EpigenError
from ..results.comparison import Comparison
from ..results.ensemble import Ensemble
from ..runtime.solvers.request import Request, output_times
from .analysis import AnalysisMethods
from .base import Params
from .ensembles import EnsembleMethods
from .forecasting import ForecastMethods

if TYPE_CHECKING:
    from ..inference.observations.observed import Observed

_RUNS = ((100, 1000), (3000, 200))  # up to so many states, so many runs unless more are asked for
_FORECAST_DAYS = 28


def _runs(setting: Setting, estimates: Estimates, n: int | None) -> tuple[int, str]:
    """Return how many draws give the intervals, and a sentence on their source or their absence."""
    from ..runtime.ensemble.variation import has_draws

    is_uncertain = bool(estimates.draws or estimates.sample)
    if not is_uncertain and not has_draws(setting):
        return 0, "There are no intervals, as no param has a distribution (~)."
    if n == 0:
        return 0, "There are no intervals, as no draws were asked for."
    runs = n or next((runs for states, runs in _RUNS if setting.model.state_size <= states), 0)
    if not runs:
        return 0, "There are no intervals, as the model is large: ask for draws with -n."
    if not is_uncertain:
        return runs, "The intervals hold only the uncertainty of the params that have a distribution (~)."
    return runs, "The intervals hold the uncertainty of the estimates, and of any other param with a ~."


def _write(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a whole document. It replaces an old file only when it is complete."""
    from ..runtime.results.atomic import replacing
    from ..runtime.results.writing import text_file

    if isinstance(content, str):
        with text_file(path) as file:
            file.write(content)
    else:
        with replacing(Path(path)) as draft:
            draft.write_bytes(content)


class ReportMethods(AnalysisMethods, EnsembleMethods, ForecastMethods):
    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        params: Params = None,
        scenario: str | None = None,
        fit: EstimateSource | None = None,
        *,
        keep: Sequence[str] | None = None,
        n: int | None = None,
        seed: int | None = 1,
        days: float | None = None,
        threads: int | None = None,
    ) -> str:
        """Return one self-contained HTML page, which is also written to `path` if that is given.

        It leads with the outcomes of the series in `keep`, by default the outputs, with intervals from `n`
        draws. `fit` is a fit or a posterior, which is shown with a forecast for `days`, by default 28.

        If `path` ends in .tex, this is the methods of a paper in LaTeX, and the diagram is written beside it.

        >>> model.report("flu.html", keep=["R"], n=100)
        """
        from .._saved import load_estimates
        from ..report.page.frame import require_libraries
        from ..report.page.report import Subject, report_page
        from ..report.text.progress import progress_bar
        from ..results.plan import Plan
        from ..runtime.ensemble.ensemble import check_seed
        from ..runtime.ensemble.variation import check_count
        from ..runtime.results.writing import protect_inputs

        require_libraries()
        check_count(n or None)
        seed = check_seed(seed)
        if fit is None and isinstance(params, SetOver):
            fit, params = params
        elif fit is None and not isinstance(params, Mapping | Layers | SetOver | None):
            fit, params = params, None
        estimates = forecast = None
        if fit is not None:
            estimates = load_estimates(fit)
            given = self._as_set(params)
            params = estimates | given
            if days != 0 and not isinstance(estimates, Plan):
                ahead = days or _FORECAST_DAYS
                forecast = partial(
                    self.forecast,
                    estimates,
                    ahead,
                    params=given,
                    scenario=scenario,
                    seed=seed,
                    threads=threads,
                )
        plans, values, scenario = self._resolve(params, scenario)
        model = self._with_plans(plans)
        setting = Setting.of(model._model, scenario, values)
        if keep:
            keep = Request(model._plans.plan(setting), output_times(model._model, None, None), keep).names
        if path is not None:
            saved = [Path(fit)] if isinstance(fit, str | os.PathLike) else []
            protect_inputs(path, setting, *saved)
            if Path(path).suffix.lower() == ".tex":
                if keep or n is not None or days is not None:
                    hint = "they are for the outcomes of an HTML report; leave them out"
                    raise EpigenError("a paper in LaTeX takes no keep, n or days", hint=hint, code="usage")
                return model._paper(Path(path), setting, values, estimates)

        runs, uncertainty = _runs(setting, Layers.of(values).estimates, n)
        subject = Subject(
            plans=model._plans,
            scenario=scenario,
            params=values,
            keep=keep or None,
            outcomes=partial(model._outcomes, Layers.of(values), runs, seed, threads),
            uncertainty=uncertainty,
            estimates=estimates,
            forecast=forecast,
            drawn=model._steady_settings(values, scenario)[1],
        )
        with progress_bar("report") as progress:
            page = report_page(subject, progress)
        if path is not None:
            _write(path, page)
        return page

    def _paper(self, path: Path, setting: Setting, values: Params, estimates: Any) -> str:
        """Write the methods of a paper and its figure, and return the text."""
        from ..report.paper.methods import figure_path, write_paper
        from ..runtime.results.writing import protect_inputs

        figure = figure_path(path)
        protect_inputs(figure, setting)
        r0 = partial(self.r0, values, setting.scenario)
        steady, _ = self._steady_settings(values, setting.scenario)
        identifiability = partial(self.identifiability, values, setting.scenario)
        summary = None if estimates is None else estimates._summary()
        paper = write_paper(steady, figure.name, r0, identifiability, summary)
        if paper.figure:
            _write(figure, paper.figure)
        _write(path, paper.text)
        return paper.text

    def diagram(self, path: str | os.PathLike[str]) -> None:
        """Write the flow diagram to a file, in the format that its name ends in.

        That is .svg, .pdf, .png, .dot for Graphviz, .tikz for a TikZ picture, or .tex for a document of it.

        >>> epigen.load("seir").diagram("flows.svg")
        """
        from ..report.diagram.formats import diagram_file, diagram_format
        from ..runtime.results.writing import protect_inputs

        suffix = diagram_format(Path(path))
        setting = Setting.of(self._model)
        protect_inputs(path, setting)
        _write(path, diagram_file(setting, suffix))

    def explore(
        self,
        path: str | os.PathLike[str] | None = None,
        params: Params = None,
        scenario: str | None = None,
        *,
        vary: Sequence[str] | Mapping[str, str] | None = None,
        keep: Sequence[str] | None = None,
        until: Any = None,
        n: int = 200,
        seed: int | None = 1,
    ) -> str:
        """Return one HTML page in which the model runs as sliders move, and write it to `path` if given.

        `vary` names the params that get a slider in place of the usual ones. As a dict, it gives each a
        distribution, whose range the slider takes. `keep` names the series to chart. A fit or a posterior as
        `params` adds its data, and bands from `n` draws. A notebook shows the page itself.

        >>> page = epigen.load("sir").explore("sir.html", vary=["beta"], keep=["I"])
        """
        from .._saved import load_estimates
        from ..inference.forecasting.horizon import horizon
        from ..report.explore.contents import Exploration, explore_page
        from ..runtime.ensemble.ensemble import check_seed
        from ..runtime.ensemble.variation import check_count
        from ..runtime.ensemble.walks import with_room
        from ..runtime.results.writing import protect_inputs

        check_count(n or None)
        seed = check_seed(seed)
        source, given = params if isinstance(params, SetOver) else (params, {})
        saved = [Path(source)] if isinstance(source, str | os.PathLike) else []
        observed: Sequence[Observed] = []
        if not isinstance(source, Mapping | Layers | None):
            estimates = load_estimates(source)
            observed = estimates._observed()
            params = estimates | given
        plans, resolved, scenario = self._resolve(params, scenario)
        clock = plans.model.clock
        if until is None and observed:
            last = max(data.time[-1] for data in observed)
            until = (
                last + horizon(clock, _FORECAST_DAYS) if clock.end <= last and clock.unit_in_days else None
            )
        times = output_times(plans.model, None, until)
        plans = with_room(plans, times[-1])
        if path is not None:
            protect_inputs(path, Setting.of(plans.model, scenario, resolved), *saved)
        values = Layers.of(resolved).with_draws(n, seed) if n else Layers.of(resolved)
        if not isinstance(vary, Mapping | None):
            vary = dict.fromkeys([vary] if isinstance(vary, str) else vary, "")
        draws = n if values.estimates.draws else 0
        page = explore_page(Exploration(plans, values, scenario, times, vary, keep, observed, draws, seed))
        if path is not None:
            _write(path, page)
        return page

    def _outcomes(
        self, values: Layers, runs: int, seed: int, threads: int | None, names: Sequence[str]
    ) -> Comparison | Ensemble | None:
        """Return the runs from which a report takes its outcomes. With no `runs`, nothing is drawn."""
        if self._model.scenarios:
            values = values if runs else values.at_point()
            return self.compare(None, values, keep=names, n=runs or None, seed=seed, threads=threads)
        if not runs:
            return None
        values = values.with_draws(runs, seed, threads)
        return self.ensemble(params=values, keep=names, n=runs, seed=seed, threads=threads)

    def _repr_html_(self) -> str:
        from ..report.page.notebook import model_html

        return model_html(self._model, self)
