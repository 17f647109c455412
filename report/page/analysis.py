"""The parts of a page that follow from the model without a run: R0, equilibria and sensitivity."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from ...analysis.numeric.bifurcation import Diagram, bifurcation
from ...analysis.numeric.elasticity import Parameter
from ...analysis.numeric.steady_form import period_of
from ...analysis.symbolic.budget import STEPS
from ...analysis.symbolic.equilibria import equilibria
from ...analysis.symbolic.reproduction import Reproduction
from ...dsl.setting import Setting
from ...runtime.analyses.sensitivity import Question, sensitivity
from ...runtime.analyses.uncompiled import solve_uncompiled
from ...runtime.solvers.plan import Plans
from ..latex.derivations import r0_blocks
from ..latex.equilibria import equilibria_blocks
from ..plots.bifurcations import diagram_sheet
from ..plots.sensitivities import sensitivity_sheet
from ..text import bifurcation as bifurcation_words
from ..text import r0_sentences
from ..text import sensitivity as sensitivity_words
from .markup import figure, join, paragraph, table, tag
from .mathematics import Html, mathml

_SWEPT_STATES = 20


def r0_html(r0: Reproduction) -> Markup:
    value = mathml(rf"\mathcal{{R}}_0 = {r0.value:.4f}")
    return join(
        [
            tag("p", value, f" {r0_sentences.when(r0)}", kind="lead"),
            *r0_blocks(Html(r0._threshold.setting.model), r0),
        ]
    )


def r0_section(setting: Setting, drawn: Setting | None = None) -> Markup:
    """`drawn` has a run for each draw of a posterior."""
    return r0_html(Reproduction(setting, solve_uncompiled, drawn))


def equilibria_section(setting: Setting) -> Markup:
    """Return the equilibria, with only those formulas that come quickly."""
    states = equilibria(setting, solve_uncompiled, steps=STEPS // 2)
    return join(equilibria_blocks(Html(setting.model), setting.model, states))


def bifurcation_html(diagram: Diagram) -> Markup:
    header, *rows = bifurcation_words.point_rows(diagram)
    return join(
        [
            paragraph(f"{bifurcation_words.title(diagram)}. {bifurcation_words.direction(diagram)}"),
            figure(diagram_sheet(diagram)),
            table(header, rows, range(1, len(header))),
            *map(paragraph, diagram.notes),
        ]
    )


def bifurcation_section(setting: Setting) -> Markup:
    """In the single param that raises R0 most, from where R0 is far below 1 to beyond the present value."""
    if setting.model.state_size > _SWEPT_STATES:
        return paragraph("For a model of this size, 'epigen bifurcation' draws the diagram on request.")
    r0 = Reproduction(setting, solve_uncompiled)
    raising = {
        name: size for name, size in r0.elasticities.items() if size > 0.1 and not setting.model.dims_of(name)
    }
    if not raising:
        return paragraph("No single param raises R0; 'epigen bifurcation' takes any param and range.")
    name = max(raising, key=lambda name: round(raising[name], 3))
    ends = Parameter(r0._threshold.form, name).present, r0.solve(name, 1)
    return bifurcation_html(bifurcation(setting, name, 0.2 * min(ends), 1.5 * max(ends), solve_uncompiled))


def sensitivity_section(plans: Plans, scenario: str | None, params: Mapping[str, Any] | None) -> Markup:
    """Of R0, where all the draws can go together."""
    setting = Setting.of(plans.model, scenario, params)
    if setting.model.state_size > _SWEPT_STATES or period_of(setting) is not None:
        return paragraph(
            "For a large or periodic model, 'epigen sensitivity' gives Sobol indices on request."
        )
    study = sensitivity(plans, scenario, params, Question("R0", n=512, seed=1))
    about = f"Of R0, from {study.runs:,} draws of the params with a distribution. {sensitivity_words.LEGEND}"
    rows = sensitivity_words.rows_of(study)
    return join(
        [
            paragraph(about),
            figure(sensitivity_sheet(study)),
            table(("param", "first", "total", "PRCC"), rows, [1, 2, 3]),
        ]
    )
