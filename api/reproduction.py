"""R0 as users get it. Apart from results.py, as it needs scipy.sparse, which a plain run does without."""

from __future__ import annotations

from .dsl.analysis.reproduction import Reproduction


class R0(Reproduction):
    """The basic reproduction number: `value`, `expression`, `F`, `V`, and how they were found."""

    def __repr__(self) -> str:
        from .report.reproduction import r0_text

        return r0_text(self)

    def _repr_html_(self) -> str:
        from .report.notebook import html_of

        return html_of(self)
