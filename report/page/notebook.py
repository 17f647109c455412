"""What Jupyter shows. Where an optional library is missing, it shows what it can."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from markupsafe import Markup

from ...dsl.ir.model import Model
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError
from ..plots.sheets import Sheet
from ..summary.blocks import Summary
from .frame import attempt, fragment, require_libraries
from .markup import paragraph, preformatted, tag
from .summaries import summary_html

if TYPE_CHECKING:
    from ...analysis.symbolic.reproduction import Reproduction


def _typeset(shown: object, blocks: Callable[[], list[Markup]]) -> str:
    """Return blocks that hold formulas, or the object's plain text if the libraries for them are missing."""
    try:
        require_libraries()
    except EpigenError as error:
        return fragment(preformatted(repr(shown)), paragraph(f"More could be shown, but {error}."))
    return fragment(*blocks())


def model_html(model: Model, shown: object) -> str:
    """Return a model's diagram, equations and params."""
    from .structure import Structure

    about = Structure(Setting.of(model))
    parts = about.flows, about.equations, about.params
    return _typeset(
        shown,
        lambda: [tag("h3", model.title or model.name), paragraph(about.summary()), *map(attempt, parts)],
    )


def reproduction_html(r0: Reproduction) -> str:
    """Return R0 with its derivation."""
    from .analysis import r0_html

    return _typeset(r0, lambda: [attempt(lambda: r0_html(r0))])


def result_html(summary: Summary, sheet: Callable[[], Sheet] | None) -> str:
    """Return a result's title, plot and tables."""
    return fragment(tag("h3", summary.title), summary_html(summary, sheet))
