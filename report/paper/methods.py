"""Puts a paper's methods together: the model, its params, R0, and the equilibria with their stability."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from string import ascii_lowercase
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from ...analysis.identifiability.determination import Determination
from ...analysis.symbolic.budget import STEPS, TooLarge
from ...analysis.symbolic.combinations import as_formula
from ...analysis.symbolic.equilibria import equilibria
from ...analysis.symbolic.reproduction import Reproduction
from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.ir.expr import walk
from ...dsl.ir.model import Model, hidden
from ...dsl.ir.rewriting import expressions
from ...dsl.setting import Setting
from ...grammar import syntax as s
from ...grammar.errors import EpigenError, warn
from ...runtime.analyses.uncompiled import solve_uncompiled
from ..diagram.arrows import FlowChart
from ..diagram.formats import picture
from ..diagram.layout import Layout
from ..latex.derivations import r0_prose
from ..latex.documents import summary_blocks
from ..latex.equations import EquationBlocks
from ..latex.equilibria import equilibria_blocks
from ..latex.prose import names, series
from ..latex.tex import R0
from ..latex.tex_lines import Breaker
from ..latex.tex_names import escaped
from ..latex.writer import Latex, Math, document
from ..summary.blocks import Summary
from ..text.layout import moment
from .tables import Tables

_WIDEST_FORMULA = 64  # letters. An equilibrium with a longer formula is given in numbers.
_LISTED_LABELS = 8
_ON_ALGEBRA = "No formula for"  # begins a note that is about the algebra, and not about the model
_REFERENCE = (
    r"\bibitem{driessche2002} P.~van den Driessche and J.~Watmough. Reproduction numbers and sub-threshold "
    r"endemic equilibria for compartmental models of disease transmission. \emph{Mathematical Biosciences} "
    r"180 (2002), 29--48."
)
_PREAMBLE = [
    r"\usepackage{graphicx}",
    r"\setlength{\belowcaptionskip}{1ex}",
    r"\renewcommand{\topfraction}{0.9}",
    r"\renewcommand{\bottomfraction}{0.9}",
    r"\renewcommand{\textfraction}{0.05}",
    r"\renewcommand{\floatpagefraction}{0.8}",
]


class Paper(NamedTuple):
    text: str
    figure: bytes | None  # the flow diagram, as the PDF file that the text includes


def figure_path(paper: Path) -> Path:
    """Return where a paper's diagram goes. Its name has only letters that LaTeX can take in a file's name."""
    stem = re.sub(
        r"[^A-Za-z0-9_-]", lambda match: f"-{ord(match[0]):x}" if match[0].isalnum() else "-", paper.stem
    )
    return paper.with_name(f"{stem}-flows.pdf")


def _index_letters(model: Model) -> dict[str, str]:
    """Return a letter for each dimension: its initial if no name or index has that, or else a free one."""
    indices = {index.name for node in walk(*expressions(model)) for index in node.free}
    typeset = " ".join(map(Breaker(model).name, model.quantities))
    taken = {"t", "d", "e", "o", *indices, *re.findall(r"\b[a-z]\b", typeset.replace("_", " "))}
    letters = {}
    for dim in model.dims:
        wishes = dim[0].lower() + "ijklmnpqrsuvw" + ascii_lowercase
        free = [letter for letter in wishes if letter in ascii_lowercase and letter not in taken]
        if len(dim) > 1 and free and not hidden(dim):
            letters[dim] = free[0]
            taken.add(free[0])
    return letters


class _Methods:
    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.model = setting.model
        self.typed = TypedModel(setting.model)
        self.out = Latex(Breaker(self.model, _index_letters(self.typed.model)), paper=True)
        self.equations = EquationBlocks(self.out, self.typed)
        self.tables = Tables(self.out, setting, self.typed)
        self.figure: bytes | None = None

    def section(self, title: str, write: Callable[[], list[str]]) -> list[str]:
        """Return a section, or leave it out with a warning if it cannot be worked out for this model."""
        try:
            blocks = write()
        except (EpigenError, TooLarge) as error:
            why = error.diagnostics[0].message if isinstance(error, EpigenError) else str(error)
            warn(f"the paper leaves out {title[0].lower()}{title[1:]}: {why}", code="limit")
            return [f"% {title} is left out: {escaped(why)}."]
        return [rf"\section{{{title}}}", *blocks] if any(blocks) else []

    def _strata(self) -> list[str]:
        """Return a sentence that says what each index runs over."""
        used = {index.dim for quantity in self.model.quantities.values() for index in quantity.indices}
        each = []
        for dim, labels in self.model.dims.items():
            if dim in used and not hidden(dim):
                listed = labels if len(labels) <= _LISTED_LABELS else (*labels[:2], "…", labels[-1])
                only_count = labels == tuple(str(place + 1) for place in range(len(labels)))
                about = f" runs over the {len(labels):,} strata of {dim}"
                each.append(
                    [Math(self.out.tex.name(dim)), about + f" ({', '.join(listed)})" * (not only_count)]
                )
        return [" The index ", *series(each), "."] if each else []

    def _time(self) -> str:
        clock = self.model.clock
        unit = "days" if clock.origin else clock.unit
        text = f" Time is in {unit}, and runs" if unit else " Time runs"
        text += f" from {moment(clock, clock.start)} to {moment(clock, clock.end)}"
        text += f", in steps of {clock.every:g}" * clock.discrete
        return text + f", after a warm-up of {clock.warmup:g}" * bool(clock.warmup) + "."

    def _diagram(self, file: str) -> list[str]:
        try:
            chart = FlowChart(self.setting, self.typed)
        except TooLarge as why:
            warn(f"the paper leaves out the diagram: {why}", code="limit")
            return []
        drawing = Layout(chart, self.out.tex.letters).for_print()
        self.figure = picture(drawing, "pdf")
        lines = [
            r"\begin{figure}[!htbp]",
            r"\centering",
            rf"\includegraphics[width={drawing.print_scale * drawing.frame.width:.0f}pt]{{{file}}}",
            rf"\caption{{The flows between the compartments. {escaped(chart.caption)}}}\label{{fig:flows}}",
            r"\end{figure}",
        ]
        return ["\n".join(lines)]

    def structure(self, figure_file: str) -> list[str]:
        out = self.out
        states = [state.name for state in self.model.of_kind("compartment")]
        figure = self._diagram(figure_file)
        opening = out.text(
            ["The model has the compartment", "s " if len(states) > 1 else " ", *names(out.tex, states)]
        )
        opening += r" (Table~\ref{tab:compartments})"
        opening += r", with the flows shown in Figure~\ref{fig:flows}." if figure else "."
        opening += out.text([*self._strata(), self._time()])
        if self.model.continuous:
            amounts = names(out.tex, self.model.continuous)
            opening += out.text([" In the stochastic model, ", *amounts, " may take any real value."])
        kind = "difference" if self.model.clock.discrete else "differential"
        events = self.tables.events()
        return [
            opening,
            *figure,
            self.tables.compartments(),
            f"The {kind} equations are",
            *self.equations.system(),
            r"Table~\ref{tab:events} lists the events, each of which takes place at one instant."
            * bool(events),
            events,
            *self.equations.outputs(),
            *self.equations.observations(),
            self.tables.others(),
        ]

    def parameters(self) -> list[str]:
        table = self.tables.parameters()
        scenario = self.model.scenarios.get(self.setting.scenario or "")
        under = f", under the scenario “{scenario.title or scenario.name}”" if scenario else ""
        scenarios = self.tables.scenarios()
        opening = r"Table~\ref{tab:parameters} gives the parameters" + escaped(under) + "."
        opening += r" Table~\ref{tab:scenarios} gives what each scenario changes." * bool(scenarios)
        derived = self.equations.derived_params(self.setting)
        return [opening, table, *derived, *self.tables.by_stratum(), scenarios] if table else [scenarios]

    def control_problem(self) -> list[str]:
        """Return the controls, the objective and the constraints, as they were typed."""
        out = self.out
        blocks = []
        formulas = []
        for line in self.typed.statements:
            if isinstance(line, s.Definition) and line.control:
                low, high, every = line.control
                bounds = Math(rf"{out.tex(low)} \leq {out.tex(line.target)} \leq {out.tex(high)}")
                period = [", and is chosen anew after every ", *self.tables.formula(every)] if every else []
                blocks.append(
                    out.paragraph(
                        "The control ", Math(out.tex(line.target)), " keeps to ", bounds, *period, "."
                    )
                )
            elif isinstance(line, s.Objective):
                aim = "The aim is to maximise " if line.maximize else "The aim is to minimise "
                blocks.append(out.paragraph(aim, *self.tables.formula(line.value), "."))
                formulas.append(line.value)
            elif isinstance(line, s.Constraint):
                share = (
                    [", with a probability of at least ", *self.tables.formula(line.share)]
                    if line.share
                    else []
                )
                blocks.append(
                    out.paragraph(
                        "It is required that ", Math(out.tex.condition(line.condition)), *share, "."
                    )
                )
                formulas += s.children(line.condition)
        read = {node.name for node in s.walk(*formulas) if isinstance(node, s.Name)}
        lets = self.typed.lets(q.ref for q in self.typed.model.quantities.values() if q.name in read)
        return [" ".join(blocks), *self.equations.definitions(formulas, lets)]

    def reproduction(self, r0: Callable[[], Reproduction]) -> list[str]:
        method = rf"We derive ${R0}$ by the method of the next-generation matrix~\cite{{driessche2002}}."
        first, *rest = r0_prose(self.out, r0())
        return [f"{method} {first}", *rest]

    def equilibria(self) -> list[str]:
        with threadpool_limits(1, "blas"):  # threads only slow down matrices this small
            states = equilibria(self.setting, solve_uncompiled, steps=STEPS // 2)
        for state in states:
            state.notes = [note for note in state.notes if not note.startswith(_ON_ALGEBRA)]
        return equilibria_blocks(self.out, self.model, states, _WIDEST_FORMULA)

    def identifiability(self, determine: Callable[[], Determination]) -> list[str]:
        """Return which params the observations could determine, if the model has both."""
        if not (self.model.observations and any(param.prior for param in self.tables.params)):
            return []
        result = determine()
        tex = self.out.tex
        how = "exactly, by the test of Sedoglavic" if result.method == "exact" else "numerically"
        sentences = [f"Local structural identifiability from the means of the observations was tested {how}."]
        unknown = [name for name in result.unidentifiable if name not in result.of_the_noise]
        combinations = series(Math(tex(as_formula(form, result.variables))) for form in result.forms)
        lists = {
            "The means determine ": names(tex, result.identifiable),
            "The means do not determine ": names(tex, unknown),
            "Of these, they determine only combinations such as ": combinations,
            "It would suffice to fix ": names(tex, (name for name in result.suggested if name in unknown)),
            "Only the spread of the data informs ": names(tex, result.of_the_noise),
        }
        sentences += [
            piece for lead, listed in lists.items() if listed for piece in (f" {lead}", *listed, ".")
        ]
        return [self.out.paragraph(*sentences)]


def write_paper(
    setting: Setting,
    figure_file: str,
    r0: Callable[[], Reproduction],
    identifiability: Callable[[], Determination],
    estimates: Summary | None,
) -> Paper:
    """Return the document, and the diagram that it includes as `figure_file`."""
    methods = _Methods(setting)
    blocks = [
        r"\maketitle",
        r"\section{The model}",
        *methods.structure(figure_file),
        *methods.section("Parameters", methods.parameters),
        *methods.section(
            "Estimates", lambda: summary_blocks(methods.out, estimates, "The estimates.") if estimates else []
        ),
        *methods.section("The control problem", methods.control_problem),
        *methods.section("The basic reproduction number", lambda: methods.reproduction(r0)),
        *methods.section("Equilibria and their stability", methods.equilibria),
        *methods.section("Identifiability", lambda: methods.identifiability(identifiability)),
    ]
    if any(r"\cite{" in block for block in blocks):
        blocks.append(
            "\n".join([r"\clearpage", r"\begin{thebibliography}{1}", _REFERENCE, r"\end{thebibliography}"])
        )
    model = setting.model
    title = [rf"\title{{{escaped(model.title or f'The model {model.name}')}}}", r"\author{}", r"\date{}"]
    return Paper(document(blocks, [*_PREAMBLE, *title]) + "\n", methods.figure)
