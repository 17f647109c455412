"""The parts of a page that follow from the model without a run: R0, equilibria and sensitivity."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from markupsafe import Markup

from ...analysis.numeric.bifurcation import Diagram, bifurcation
from ...analysis.numeric.elasticity import Parameter
from ...analysis.numeric.steady_form import period_of
from ...analysis.symbolic.budget import STEPS
from ...analysis.symbolic.equilibria import Equilibrium, equilibria
from ...analysis.symbolic.reproduction import Reproduction
from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ...grammar.errors import listing
from ...runtime.analyses.sensitivity import Question, sensitivity
from ...runtime.analyses.uncompiled import solve_uncompiled
from ...runtime.solvers.plan import Plans
from ..latex.derivations import Equation, r0_blocks, with_value
from ..plots.bifurcations import diagram_sheet
from ..plots.sensitivities import sensitivity_sheet
from ..text import bifurcation as bifurcation_words
from ..text import r0_sentences
from ..text import sensitivity as sensitivity_words
from ..text.equilibria import complex_number, missing, verdict
from ..text.layout import number
from .markup import figure, join, paragraph, table, tag
from .mathematics import Html, mathml

_STRATA = 20
_SWEPT_STATES = 20


def r0_html(r0: Reproduction) -> Markup:
    value = mathml(rf"\mathcal{{R}}_0 = {r0.value:.4f}")
    return join([tag("p", value, f" {r0_sentences.when(r0)}", kind="lead"), *r0_blocks(Html(), r0)])


def r0_section(setting: Setting, drawn: Setting | None = None) -> Markup:
    """`drawn` has a run for each draw of a posterior."""
    return r0_html(Reproduction(setting, solve_uncompiled, drawn))


def _polynomial(out: Html, equilibrium: Equilibrium) -> list[str]:
    degree = len(equilibrium.coefficients)
    powers = ["", "x", *(f"x^{power}" for power in range(2, degree + 1))][::-1]
    terms = " + ".join([powers[0], *(f"a_{place} {power}" for place, power in enumerate(powers[1:], 1))])
    pairs = zip(equilibrium.coefficient_formulas or [None] * degree, equilibrium.coefficients, strict=True)
    holds = "they all are" if all(value > 0 for _, value in equilibrium.conditions) else "not all are"
    conditions = enumerate(equilibrium.conditions, 1)
    return [
        tag("p", "The characteristic polynomial is ", mathml(terms), ", with"),
        out.equations([with_value(f"a_{place}", *pair) for place, pair in enumerate(pairs, 1)]),
        paragraph(
            f"By the Routh-Hurwitz conditions, every disturbance fades if these are above 0, and {holds}."
        ),
        out.equations([Equation(rf"\Delta_{{{place}}}", *condition) for place, condition in conditions]),
    ]


def _by_stratum(model: Model, equilibrium: Equilibrium) -> list[Markup]:
    alike: dict[tuple[str, ...], list[str]] = {}
    for name in filter(model.dims_of, equilibrium.state):
        alike.setdefault(model.dims_of(name), []).append(name)
    tables = []
    for dims, names in alike.items():
        sizes = np.array([np.ravel(equilibrium.state[name]) for name in names]).T
        rows = list(zip(map(", ".join, product(*(model.dims[dim] for dim in dims))), sizes, strict=True))
        if len(rows) > _STRATA:
            rows = [("lowest", sizes.min(axis=0)), ("highest", sizes.max(axis=0))]
        if not equilibrium.shares or equilibrium.growth is not None:
            rows.append(("in all", sizes.sum(axis=0)))
        cells = [(label, *map(number, row)) for label, row in rows]
        tables.append(table((", ".join(dims), *names), cells, range(1, len(names) + 1)))
    return tables


def _equilibrium(model: Model, equilibrium: Equilibrium) -> Markup:
    out = Html()
    blocks = [out.heading(f"{equilibrium.kind.capitalize()} state: {verdict(equilibrium)}")]
    if equilibrium.growth is not None:
        growth = f"Its rate of growth is {number(equilibrium.growth)} per unit of time."
        blocks.append(paragraph(f"In shares of the population, which has no steady size. {growth}"))
    elif equilibrium.shares:
        blocks.append(paragraph("In shares of each separate population, as they have no steady size."))
    formulas = equilibrium.formulas
    single = {name: size for name, size in equilibrium.state.items() if not np.ndim(size)}
    sizes = [with_value(out.tex.name(name), formulas.get(name), size) for name, size in single.items()]
    sizes += [Equation(out.tex.name(name), size) for name, size in formulas.items() if name not in single]
    if sizes:
        blocks.append(out.equations(sizes))
    blocks += _by_stratum(model, equilibrium)
    if equilibrium.eigenvalues:
        blocks.append(paragraph(f"Eigenvalues: {listing(map(complex_number, equilibrium.eigenvalues))}."))
    if equilibrium.coefficients:
        blocks += _polynomial(out, equilibrium)
    return join([*blocks, *map(paragraph, equilibrium.notes)])


def equilibria_section(setting: Setting) -> Markup:
    """`epigen equilibria` works longer for a formula."""
    states = equilibria(setting, steps=STEPS // 2)
    return join([*(_equilibrium(setting.model, state) for state in states), *map(paragraph, missing(states))])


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
