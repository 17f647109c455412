"""The report: which parts it has, and in what order."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from markupsafe import Markup
from threadpoolctl import threadpool_limits

from ...dsl.layers import Layers, Params
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, EpigenWarning, listing
from ...inference.forecasting.prediction import Prediction
from ...runtime.ensemble.comparison import Scenarios
from ...runtime.ensemble.draws import open_priors
from ...runtime.results.members import Members
from ...runtime.results.trajectory import Trajectory
from ...runtime.solvers.plan import Plans
from ..text.layout import printable
from . import outcomes
from .analysis import bifurcation_section, equilibria_section, r0_section, sensitivity_section
from .frame import attempt, page
from .headlines import forecast_headlines
from .markup import join, paragraph, preformatted, tag
from .simulation import Simulation
from .structure import Structure
from .summaries import summary_html
from .values import what_scenarios_set

Parts = dict[str, Callable[[], Markup]]


@dataclass
class Subject:
    """What a report is about. Work that may fail or warn is put off, so that the page can say so."""

    plans: Plans
    scenario: str | None
    params: Params
    keep: Sequence[str] | None
    # Those series under every scenario and draw, or None if there are neither.
    outcomes: Callable[[Sequence[str]], Scenarios | Members | None]
    uncertainty: str  # where the intervals come from, or why there are none
    estimates: Any = None  # a fit or a posterior
    forecast: Callable[[], Any] | None = None
    drawn: Setting | None = None  # with a run for each draw of a posterior


def _choices(subject: Subject) -> list[str]:
    """Return sentences that say how the values differ from those in the model's file."""
    choices = []
    scenario = subject.plans.model.scenarios.get(subject.scenario or "")
    if scenario:
        choices.append(f"Scenario {scenario.name}{f': {scenario.title}' if scenario.title else ''}.")
    layers = Layers.of(subject.params)
    if estimated := [key for key in layers.estimates.point if "#" not in key]:
        choices.append(f"Values from the {layers.estimates.made_by}: {listing(estimated, 20)}.")
    if layers.given:
        choices.append(f"Set for this report: {listing(layers.given, 20)}.")
    return choices


def _outcomes(subject: Subject, simulation: Simulation) -> Markup:
    # A run counts an observation over its own steps, which would disagree with the rows of the data above.
    observed = [observation.name for observation in subject.plans.model.observations]
    shown_above = observed if subject.forecast else []
    names = subject.keep or outcomes.default_series(simulation.trajectory, shown_above)
    results: Scenarios | Members | Trajectory | None = subject.outcomes(names)
    if results is None:
        results = simulation.trajectory
    return outcomes.outcomes_html(results, names, subject.uncertainty)


def _estimates(estimates: Any) -> Markup:
    """Return a fit or a posterior against its data, or a plan."""
    summary = estimates._summary()
    sheet = partial(estimates._sheet, "data") if hasattr(estimates, "_sampled") else estimates._sheet
    return summary_html(summary._replace(about=[summary.title, *summary.about]), sheet)


def _forecast(forecast: Any) -> Markup:
    headlines = forecast_headlines(forecast) if isinstance(forecast, Prediction) else ""
    return join([headlines, summary_html(forecast._summary(), forecast._sheet)])


def _answers(subject: Subject, simulation: Simulation) -> Parts:
    """Return the parts that someone who decides reads first, by their titles."""
    model = subject.plans.model
    parts: Parts = {}
    if forecast := subject.forecast:
        parts["Forecast"] = lambda: _forecast(forecast())
    if subject.estimates is not None:
        parts["Plan" if Layers.of(subject.params).estimates.made_by == "plan" else "Fit"] = lambda: (
            _estimates(subject.estimates)
        )
    parts["Outcomes"] = lambda: _outcomes(subject, simulation)
    if model.scenarios:
        parts["Scenarios"] = lambda: what_scenarios_set(model, subject.params)
    return parts | {"Run": simulation.run, "Rt": simulation.rt}


def _further(title: str, part: Callable[[], Markup]) -> Markup:
    """Return an analysis under its title, or say calmly that there is none, as for many a sound model."""
    try:
        body = part()
    except EpigenError as error:
        body = paragraph(f"There is none: {error.diagnostics[0].message}.")
    return join([tag("h3", title), body])


def _methods(subject: Subject, structure: Structure) -> Parts:
    """Return the parts that describe and analyse the model, by their titles."""
    setting = structure.setting

    def r0() -> Markup:
        blocks = [r0_section(setting, subject.drawn)]
        if subject.estimates is None and open_priors(setting):
            sobol = partial(sensitivity_section, subject.plans, subject.scenario, subject.params)
            blocks.append(_further("Sobol indices", sobol))
        return join(blocks)

    def equilibria() -> Markup:
        states = equilibria_section(setting)
        return join([states, _further("Bifurcation diagram", partial(bifurcation_section, setting))])

    return {
        "Flows": structure.flows,
        "Compartments": structure.compartments,
        "Params": structure.params_and_matrices,
        "Equations": structure.equations,
        "Reproduction number": r0,
        "Equilibria": equilibria,
    }


def report_page(subject: Subject, progress: Callable[[int, int], None] | None = None) -> str:
    """Return the whole report as HTML, with any warnings that came up at its top."""
    simulation = Simulation(subject.plans, subject.scenario, subject.params)
    structure = Structure(simulation.setting)
    parts = _answers(subject, simulation) | _methods(subject, structure)
    sections = []
    # On matrices this small, BLAS threads gain nothing, and on a busy machine they double the time.
    one_thread = threadpool_limits(1, "blas")
    with one_thread, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EpigenWarning)
        for title, part in parts.items():
            sections.append((title, attempt(part)))
            if progress:
                progress(len(sections), len(parts))

    # Whoever is shown the page did not see the terminal.
    raised = {str(item.message): item.message for item in caught if item.category is EpigenWarning}
    if raised:
        sections.insert(0, ("Warnings", join(preformatted(text, "notice") for text in raised)))
    for warning in raised.values():
        warnings.warn(warning, stacklevel=4)
    model = subject.plans.model
    lead = [paragraph(text) for text in (structure.summary(), *_choices(subject))]
    return page(printable(model.title or model.name), lead, sections)
