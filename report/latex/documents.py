"""The whole LaTeX documents that `--latex` prints."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ...analysis.symbolic.equilibria import Equilibrium
from ...analysis.symbolic.reproduction import Reproduction
from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.ir.model import Model
from ..summary.blocks import Note, Summary
from .derivations import r0_blocks
from .equations import EquationBlocks, jacobian_blocks
from .equilibria import equilibria_blocks
from .optimal_control import optimality_blocks
from .prose import typeset
from .tex_lines import Breaker
from .tex_names import escaped
from .writer import Equation, Latex, document

if TYPE_CHECKING:
    from ...analysis.symbolic.pontryagin import Conditions


def _titled(title: str, blocks: Sequence[str]) -> str:
    layout = [r"\setlength{\parindent}{0pt}", r"\setlength{\parskip}{1ex}"]
    return document([rf"\section*{{{escaped(title)}}}", *blocks], layout)


def _document(model: Model, blocks: Sequence[str]) -> str:
    return _titled(model.title or model.name, blocks)


def equations_latex(
    typed: TypedModel, flows: bool = False, jacobian: tuple[list[Any], Any] | None = None
) -> str:
    """Return a model's equations or its `flows`, and then any Jacobian: its states and its matrix."""
    out = Latex(Breaker(typed.model))
    written = EquationBlocks(out, typed)
    blocks = written.flows() if flows else written.system()
    return _document(typed.model, blocks + (jacobian_blocks(out, *jacobian) if jacobian else []))


def r0_latex(r0: Reproduction, solved: dict[str, float], sentences: Sequence[str] = ()) -> str:
    """Return the derivation of R0, the params that were `solved` for, and any further `sentences`."""
    model = r0._threshold.setting.model
    out = Latex(Breaker(model))
    blocks = r0_blocks(out, r0)
    if solved:
        rows = [Equation(out.tex.name(name), r0._solution(name), value) for name, value in solved.items()]
        blocks += [out.heading(typeset(out.tex, "For the R0 that was asked for")), out.equations(rows)]
    if sentences:
        blocks += [out.heading("Type and invasion numbers"), *map(out.paragraph, sentences)]
    return _document(model, blocks)


def equilibria_latex(model: Model, equilibria: Sequence[Equilibrium]) -> str:
    return _document(model, equilibria_blocks(Latex(Breaker(model)), model, equilibria))


def optimality_latex(conditions: Conditions) -> str:
    """Return the conditions that Pontryagin's principle gives for a model's controls."""
    return _document(conditions.model, optimality_blocks(Latex(Breaker(conditions.model)), conditions))


def summary_blocks(out: Latex, summary: Summary, caption: str = "") -> list[str]:
    """Return the sentences, tables and notes of a summary. `caption` is for a table without a heading."""
    blocks = [out.paragraph(" ".join(f"{line}." for line in summary.about))]
    for block in summary.shown_blocks:
        if isinstance(block, Note):
            blocks.append(out.paragraph(block.text))
        else:
            plain = block.plain()
            rows = [[out.symbol_or_text(str(label)), *map(str, cells)] for label, *cells in plain.rows]
            blocks.append(out.table(plain.header, rows, block.heading or caption, plain.align))
    return blocks


def summary_latex(summary: Summary, model: Model | None = None) -> str:
    """Return a result's summary. A row that is named after a quantity of the `model` shows its symbol."""
    return _titled(summary.title, summary_blocks(Latex(Breaker(model)), summary))
