"""All that a page to explore holds: the compiled model, its sliders, scenarios, draws and charts."""

from __future__ import annotations

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...codegen.build.standalone import portable_source
from ...codegen.build.webassembly import build_webassembly
from ...codegen.c.portable import PortableSource
from ...dsl.evaluation.overrides import selected_positions
from ...dsl.ir.arrays import Floats
from ...dsl.ir.dependencies import names_in, with_dependencies
from ...dsl.ir.model import Model, Quantity
from ...dsl.ir.rewriting import expressions
from ...dsl.layers import Layers
from ...dsl.lowering.scenarios import BASE
from ...dsl.setting import Setting
from ...grammar import limits
from ...grammar.errors import ModelError, listing, warn
from ...inference.observations.observed import Observed
from ...runtime.ensemble.variation import VariationRequest, vary_runs
from ...runtime.results.csv_text import as_text
from ...runtime.results.frames import key_columns, wide_columns
from ...runtime.results.trajectory import Trajectory
from ...runtime.solvers.plan import Plans
from ...runtime.solvers.simulate import run_once
from ..page.outcomes import default_series
from ..summary.blocks import counted
from ..summary.series import when
from .charts import Charts
from .page import ExplorePage, page_html
from .sliders import Slider, scenario_targets, sliders_for, values_of

_NOW = " now"  # marks an output that only tells the page what value a param's formula has
_DRAW_DIGITS = 6  # more would only make the file larger


class Exploration(NamedTuple):
    """What a page is asked to show."""

    plans: Plans
    values: Layers  # with draws, if there are estimates
    scenario: str | None  # that with which the page opens
    times: Floats
    vary: Mapping[str, str] | None
    keep: Sequence[str] | None
    observed: Sequence[Observed]
    draws: int
    seed: int


def _check_size(model: Model, times: Floats) -> None:
    """Refuse a model that a browser could not run as a slider moves."""
    hint = "use fewer strata or output times, or write a report with 'epigen report'"
    if model.state_size > limits.EXPLORED_STATES:
        message = (
            f"a page can run up to {limits.EXPLORED_STATES:,} states, and this model has {model.state_size:,}"
        )
        raise ModelError(message, hint=hint, code="limit")
    if model.state_size * len(times) > limits.EXPLORED_VALUES:
        message = f"a run on a page can have up to {limits.EXPLORED_VALUES:,} values of states"
        raise ModelError(
            f"{message}, and this has {model.state_size * len(times):,}", hint=hint, code="limit"
        )


def _with_params_as_outputs(setting: Setting, names: Sequence[str]) -> Setting:
    """Return the setting with an output for each of these params, so that a run gives their values."""
    params = [setting.model.quantities[name] for name in names]
    outputs = [
        Quantity("output", param.name + _NOW, param.indices, param.ref, param.span) for param in params
    ]
    quantities = {**setting.model.quantities, **{output.name: output for output in outputs}}
    return replace(setting, model=replace(setting.model, quantities=quantities))


class _Presets:
    """Turns each scenario, and each draw under it, into values for the compiled model's params."""

    def __init__(self, exploration: Exploration, source: PortableSource, baseline: Setting) -> None:
        self.exploration = exploration
        self.model = exploration.plans.model
        self.indices = {name: index for index, name in enumerate(source.param_names)}
        self.targets = scenario_targets(self.model)
        self.baseline = values_of(baseline, self.targets)

    def _values(self, setting: Setting, chosen: Mapping[str, set[int]], digits: int) -> dict[str, Any]:
        """Return the values of the chosen elements in each run of a setting, as the script's `Values`."""
        arrays = values_of(setting, list(chosen))
        labels = [self.model.element_name(name, at) for name in chosen for at in sorted(chosen[name])]
        if fixed := [label.partition("[")[0] for label in labels if label not in self.indices]:
            raise ModelError(f"a page cannot change {listing(dict.fromkeys(fixed))}", code="unsupported")
        columns = np.broadcast_arrays(
            np.zeros(1), *(arrays[name][at] for name in chosen for at in sorted(chosen[name]))
        )
        rows = [[float(f"{value:.{digits}g}") for value in row[1:]] for row in np.column_stack(columns)]
        return {"indices": [self.indices[label] for label in labels], "rows": rows}

    def of(self, name: str, setting: Setting) -> dict[str, Any]:
        """Return one scenario, as the script's `Scenario`."""
        exploration = self.exploration
        own = values_of(setting, self.targets)
        changed = {
            target: set(np.flatnonzero(own[target] != self.baseline[target]).tolist()) for target in own
        }
        point = self._values(setting, changed, 17)
        draws = None
        if exploration.draws:
            wanted = VariationRequest(None, exploration.draws, None, priors=False)
            variation = vary_runs(
                setting, exploration.values, wanted, exploration.times[-1], exploration.seed
            )
            for part in variation.varied:
                param = part.name.removesuffix(BASE)
                changed.setdefault(param, set()).update(selected_positions(self.model, param, part.selection))
            draws = self._values(variation.setting, changed, _DRAW_DIGITS)
        title = self.model.scenarios[name].title if name in self.model.scenarios else "Baseline"
        return {"name": name, "title": title, "point": point, "draws": draws}


def _scenarios(presets: _Presets, settings: Mapping[str, Setting], first: str) -> list[dict[str, Any]]:
    """Return the scenarios, less any that change what is compiled in, such as a sparse table."""
    scenarios = []
    for name, setting in settings.items():
        try:
            scenarios.append(presets.of(name, setting))
        except ModelError as error:
            if name in ("baseline", first):
                raise
            warn(f"the scenario '{name}' is left out, as {error.diagnostics[0].message}")
    return scenarios


def _charts(exploration: Exploration) -> Charts:
    """Return the charts: first the series that have data, and then those that were chosen."""

    def run_at(times: Floats, keep: Sequence[str] | None = None) -> Trajectory:
        return run_once(
            Trajectory, exploration.plans, times=times, params=exploration.values.at_point(), keep=keep
        )

    run = run_at(exploration.times)
    charts = Charts(run, run_at)
    kept = run_at(exploration.times, exploration.keep).keys() if exploration.keep else None
    with_data = []
    for data in exploration.observed:
        name = data.series.partition("[")[0]
        if name in (kept or run.keys()) and np.isfinite(run[name]).all():
            charts.add_observed(data)
            with_data.append(name)
    for name in kept or default_series(run, with_data):
        if name not in with_data:
            charts.add_series(name)
    return charts


def _idle_params(model: Model, charted: Sequence[str]) -> set[str]:
    """Return the params that only give the size of a walk's steps or of an observation's noise."""
    of_noise = [argument for walk in model.walks for argument in walk.arguments]
    of_noise += [argument for observation in model.observations for argument in observation.args]
    bare = replace(model, walks=(), observations=(), quantities={state.name: state for state in model.states})
    acting = with_dependencies(model, {*charted, *names_in(expressions(bare))})
    return with_dependencies(model, names_in(of_noise)) - acting


def _notes(exploration: Exploration, run: Trajectory, left_out: int) -> list[str]:
    """Return the sentences under the charts, which say what the curves and the bands are."""
    estimates = exploration.values.estimates
    notes = ["These are results of a model, and hold only as far as its assumptions do.", *run.notes]
    if exploration.draws:
        notes.append(
            "The lines use one value of each estimate. The bands and intervals come from"
            f" {exploration.draws} draws of the {estimates.made_by}, and leave out the noise of observation."
            " A slider that you move holds its value in every draw."
        )
    if exploration.values.given:
        notes.append(f"Set for this page: {listing(exploration.values.given, 20)}.")
    if left_out:
        notes.append(f"The CSV file has {counted(left_out, 'more curve')} than the charts show.")
    return notes


def explore_page(exploration: Exploration) -> ExplorePage:
    """Compile the model, and return the page that runs it."""
    model = exploration.plans.model
    point = exploration.values.at_point()
    settings = {name: Setting.of(model, name, point) for name in ("baseline", *model.scenarios)}
    baseline = settings["baseline"]
    _check_size(baseline.lowered(), exploration.times)
    sliders = sliders_for(model, list(settings.values()), exploration.vary)
    moved = dict.fromkeys(slider.key.partition("[")[0] for slider in sliders)
    following = [name for name in moved if model.quantities[name].expr.names]
    walks = [walk.name for walk in model.walks]
    source = portable_source(_with_params_as_outputs(baseline, following), walks)
    presets = _Presets(exploration, source, baseline)
    if fixed := [slider.key for slider in sliders if slider.key not in presets.indices]:
        if exploration.vary:
            hint = "a sparse table and a number of stages are compiled in; give them with --set"
            raise ModelError(f"a slider cannot move {listing(fixed)}", hint=hint, code="unsupported")
        sliders = [slider for slider in sliders if slider.key not in fixed]

    charts = _charts(exploration)
    run = charts.runs[0]
    columns = {name: column for column, name in enumerate(source.series_names)}
    shown, left_out = charts.contents(columns)
    keys = key_columns(run)
    first = exploration.scenario or "baseline"
    idle = _idle_params(model, [curve.name for curve in charts.shown])

    def placed(slider: Slider) -> dict[str, Any]:
        name, bracket, labels = slider.key.partition("[")
        column = columns.get(name + _NOW + bracket + labels)
        places = {"index": presets.indices[slider.key], "column": column, "isIdle": name in idle}
        return slider._asdict() | places

    contents = {
        "name": source.name,
        "module": base64.b64encode(build_webassembly(source)).decode(),
        "paramCount": len(source.param_names),
        "columnCount": len(columns),
        "grids": charts.grids,
        "origin": model.clock.origin and model.clock.origin.isoformat(),
        "timeUnit": model.clock.unit,
        "sliders": sorted(map(placed, sliders), key=lambda slider: slider["isIdle"]),
        "scenarios": _scenarios(presets, settings, first),
        "firstScenario": first,
        "charts": shown,
        "header": [*keys, *map(as_text, wide_columns(run, keys)[0])],
        "downloaded": [columns[label] for name in run for label in run._catalogue.columns(name)],
    }
    span = (
        f"{when(run, run.time[0])} to {when(run, run.time[-1])} {model.clock.unit * (not model.clock.origin)}"
    )
    about = f"{span.strip()}. Change a setting, and the figures and charts follow."
    return page_html(model.title or model.name, about, _notes(exploration, run, left_out), contents)
