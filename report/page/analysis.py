"""The parts of a page that follow from the model without a run: R0, equilibria and sensitivity."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from markupsafe import Markup

from ...analysis.numeric.bifurcation import bifurcation
from ...analysis.numeric.elasticity import Parameter
from ...analysis.numeric.steady_form import period_of
from ...analysis.symbolic.budget import STEPS
from ...analysis.symbolic.equilibria import equilibria
from ...analysis.symbolic.reproduction import Reproduction
from ...dsl.layers import Params
from ...dsl.setting import Setting
from ...runtime.analyses.sensitivity import Question, sensitivity
from ...runtime.analyses.uncompiled import solve_uncompiled
from ...runtime.solvers.plan import Plans
from ..latex.derivations import r0_blocks
from ..latex.equilibria import equilibria_blocks
from ..plots.bifurcations import diagram_sheet
from ..plots.sensitivities import sensitivity_sheet
from ..plots.sheets import Sheet
from ..summary.bifurcation import bifurcation_summary
from ..summary.blocks import Summary
from ..summary.sensitivity import sensitivity_summary
from ..text import r0_sentences
from .markup import join, paragraph, tag
from .mathematics import Html, mathml
from .summaries import summary_html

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
    """Return the report's part on R0. `drawn` has a run for each draw of a posterior."""
    return r0_html(Reproduction(setting, solve_uncompiled, drawn))


def equilibria_section(setting: Setting) -> Markup:
    """Return the equilibria, with only those formulas that come quickly."""
    states = equilibria(setting, solve_uncompiled, steps=STEPS // 2)
    return join(equilibria_blocks(Html(setting.model), setting.model, states))


def bifurcation_section(setting: Setting) -> Markup:
    """Return the diagram in the param that raises R0 most, from far below R0 = 1 to past its value."""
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
    diagram = bifurcation(setting, name, 0.2 * min(ends), 1.5 * max(ends), solve_uncompiled)
    return _shown(bifurcation_summary(diagram), partial(diagram_sheet, diagram))


def sensitivity_section(plans: Plans, scenario: str | None, params: Params) -> Markup:
    """Return the Sobol indices of R0, if all the draws can go together."""
    setting = Setting.of(plans.model, scenario, params)
    if setting.model.state_size > _SWEPT_STATES or period_of(setting) is not None:
        return paragraph(
            "For a large or periodic model, 'epigen sensitivity' gives Sobol indices on request."
        )
    study = sensitivity(plans, scenario, params, Question("R0", n=512, seed=1))
    return _shown(sensitivity_summary(study), partial(sensitivity_sheet, study))


def _shown(summary: Summary, sheet: Callable[[], Sheet]) -> Markup:
    return join([paragraph(f"{summary.title}."), summary_html(summary, sheet)])
