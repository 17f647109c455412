"""A model's equations, flows and Jacobian as blocks of a document, in LaTeX or in HTML."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.ir.model import Quantity, hidden
from ...dsl.setting import Setting
from ...dsl.unparsing import Unparser, apply
from ...grammar import syntax as s
from ..text.formulas import called
from .prose import series
from .tex import indicator
from .writer import Equation, Math, Writer

_GRID_ROWS = 10
_GRID_WIDTH = 72  # letters
# What each function of the language means. A formula stands between dollar signs.
_LEGENDS = {
    "delay": r"$\mathrm{delay}(x, d, b)$ is $x$ at time $t - d$, or $b$ if that is before the start; "
    "where $d$ is a distribution, it is the mean over that distribution",
    "erlang": r"$\mathrm{erlang}(X, k, m)$ is the rate at which people end a stay in $X$ whose length has "
    "an Erlang distribution with shape $k$ and mean $m$",
    "steps": r"$\mathrm{steps}(T, v)$ is the value in $v$ for the last of the times $T$ that has come",
    "linear": r"$\mathrm{linear}(T, v)$ joins the values $v$ at the times $T$ by straight lines",
    "series": r"$\mathrm{series}$ joins the values in a file by straight lines",
    "walk": r"$\mathrm{walk}(h, \sigma)$ is a Gaussian random walk from 0, which takes a step of standard "
    r"deviation $\sigma$ after each time $h$",
    "walk with memory": r"$\mathrm{walk}(h, \sigma, m)$ also repeats the share $m$ of its last step, and a "
    "decay first takes that share off its level",
    "negbin": r"$\mathrm{negbin}(m, k)$ is the negative binomial distribution with mean $m$ and variance "
    "$m + m^2 / k$",
    "multinomial": r"$\mathrm{multinomial}(w)$ shares the observed total among the strata of the last index, "
    "in proportion to $w$",
    "dirichletmultinomial": r"$\mathrm{dirichletmultinomial}(w, k)$ shares the observed total among the "
    "strata of the last index, in proportion to $w$ and with concentration $k$",
    "noise": r"$\mathrm{noise}(\sigma)$ is gamma white noise, whose average over a time $h$ has mean 1 and "
    r"variance $\sigma^2 / h$; it is 1 in the deterministic model",
    "cumulative": r"$\mathrm{cumulative}(x)$ is the integral of $x$ since the start",
    "incidence": r"$\mathrm{incidence}(x)$ is the integral of $x$ over a reporting interval",
    "radius": r"$\mathrm{radius}$ is the spectral radius of a matrix",
    "column": r"$\mathrm{column}$ is a column of the data",
    "final": r"$\mathrm{final}(x)$ is the value of $x$ at the end",
    "peak": r"$\mathrm{peak}(x)$ is the largest value of $x$ over time",
    "indicator": r"$\mathbf{1}_{\{C\}}$ is 1 where the condition $C$ holds, and otherwise 0",
}


class EquationBlocks:
    """Writes the parts of one model. Each let and each function is defined once, where it is first used."""

    def __init__(self, out: Writer, typed: TypedModel) -> None:
        self.out = out
        self.typed = typed
        self.unparse = Unparser(typed.model, typeset=True)
        self._defined: set[str] = set()
        functions = (line for line in typed.statements if isinstance(line, s.Function))
        out.tex.add_symbols({line.name.name: line.notes.symbol for line in functions if line.notes.symbol})

    def definition(self, quantity: Quantity) -> Equation:
        return Equation(self.out.tex(self.unparse(quantity.ref)), self.unparse(quantity.expr))

    def explained(self, rows: Sequence[Equation], lets: Iterable[Quantity]) -> list[str]:
        """Return these equations, and then what they use."""
        return [self.out.equations(rows), *self.definitions([row.right for row in rows], lets)]

    def definitions(self, used_in: Sequence[s.Node], lets: Iterable[Quantity]) -> list[str]:
        """Return those of the `lets`, and of the functions in some formulas, that are not defined yet."""
        new = [let for let in lets if let.name not in self._defined]
        more = list(map(self.definition, new))
        formulas = [*used_in, *(row.right for row in more)]
        functions = self.typed.functions(called(formulas))
        functions = [(head, body) for head, body in functions if head.name not in self._defined]
        more += [Equation(self.out.tex(head), body) for head, body in functions]
        self._defined |= {let.name for let in new} | {head.name for head, _ in functions}
        where = [self.out.paragraph("where"), self.out.equations(more)] if more else []
        return [*where, *self.legend([*formulas, *(body for _, body in functions)])]

    def legend(self, formulas: Sequence[s.Node]) -> list[str]:
        """Return a paragraph on the functions of the language that these formulas are the first to use."""
        used = called(formulas) | {"indicator"} if any(map(_has_indicator, formulas)) else called(formulas)
        calls = (node for node in s.walk(*formulas) if isinstance(node, s.Apply))
        used |= {"walk with memory" for node in calls if node.name == "walk" and len(node.arguments) > 2}
        used -= self._defined  # the modeler's own function may have the name of a newer one
        new = [name for name in _LEGENDS if name in used and f"{name}()" not in self._defined]
        self._defined |= {f"{name}()" for name in new}
        if not new:
            return []
        text = f"Here {'. '.join(_LEGENDS[name] for name in new)}.".replace(". $", ". The term $")
        return [
            self.out.paragraph(*(Math(part) if at % 2 else part for at, part in enumerate(text.split("$"))))
        ]

    def system(self) -> list[str]:
        """Return the differential equations, or in discrete time the change in one step."""
        clock = self.typed.model.clock
        step = s.digits(clock.every)
        rows = []
        for state, rate in self.typed.rates:
            name = self.out.tex(self.unparse(state))
            left = f"{name}(t + {step}) - {name}(t)" if clock.discrete else rf"\frac{{d{name}}}{{dt}}"
            if clock.discrete and clock.every != 1:
                left = rf"\frac{{{left}}}{{{step}}}"
            rows.append(Equation(left, self.unparse(rate)))
        return self.explained(rows, self.typed.lets(rate for _, rate in self.typed.rates))

    def flows(self) -> list[str]:
        """Return the number who take each flow per unit of time."""
        flows = self.typed.paired(stays=False)
        rows = []
        for flow in flows:
            source, target = (
                self.out.tex(self.unparse(end)) if end else "" for end in (flow.source, flow.target)
            )
            rows.append(Equation(rf"({source} \to {target})", self.unparse(flow.rate)))
        about = self.out.paragraph("Each flow, in people per unit of time:")
        return [about, *self.explained(rows, self.typed.lets(flow.rate for flow in flows))]

    def outputs(self) -> list[str]:
        model = self.typed.model
        means = {observation.span for observation in model.observations}
        outputs = [q for q in model.of_kind("output") if not hidden(q.name) and q.span not in means]
        outputs = [output for output in outputs if output.name not in self._defined]
        if not outputs:
            return []
        self._defined |= {output.name for output in outputs}
        rows = list(map(self.definition, outputs))
        lets = self.typed.lets(output.expr for output in outputs)
        return [self.out.paragraph("The outputs are"), *self.explained(rows, lets)]

    def observations(self) -> list[str]:
        """Return each observation's distribution as an equation, with the lets that it uses."""
        observations = self.typed.model.observations
        if not observations:
            return []
        rows = [
            Equation(
                self.out.tex.name(each.name, (self.out.tex(self.unparse(index)) for index in each.indices)),
                apply(each.density, *map(self.unparse, each.written)),
                relation=r"\sim",
            )
            for each in observations
        ]
        lets = self.typed.lets(argument for each in observations for argument in each.written)
        return [self.out.paragraph("The data are taken to be distributed as"), *self.explained(rows, lets)]

    def derived_params(self, setting: Setting) -> list[str]:
        """Return the formulas of the params that follow from others, unless the setting replaces them."""
        scenario = setting.model.scenarios.get(setting.scenario or "")
        skipped = {override.name.partition("#")[0] for override in setting.overrides}
        skipped |= {change.target.name for change, _ in scenario.changes} if scenario else set()
        params = [
            q for q in self.typed.model.of_kind("param") if not hidden(q.name) and q.name not in skipped
        ]
        derived = [param for param in params if not all(map(hidden, param.expr.names))]
        if not derived:
            return []
        lets = self.typed.lets(param.expr for param in derived)
        about = self.out.paragraph("Some parameters follow from others:")
        return [about, *self.explained(list(map(self.definition, derived)), lets)]


def _has_indicator(node: s.Node) -> bool:
    """Return whether a formula uses a condition as a number, and not just as the test of an `if`."""
    is_choice = isinstance(node, s.Operation) and node.operators[0] == "if"
    return bool(indicator(node)) or any(map(_has_indicator, s.children(node)[is_choice:]))


def state_symbols(out: Writer, states: Iterable[Any]) -> list[Math]:
    """Return the symbols of the states that label a matrix, without their indices."""
    return [Math(out.tex.name(str(getattr(state, "base", state)))) for state in states]


def grid(out: Writer, name: str, matrix: Any) -> str | None:
    """Return the LaTeX of a matrix as a grid, or None if that would not fit the page."""
    if matrix.rows > _GRID_ROWS:
        return None
    if sum(max(map(out.tex.width, matrix.col(at))) + 2 for at in range(matrix.cols)) > _GRID_WIDTH:
        return None
    rows = r" \\ ".join(" & ".join(map(out.tex, row)) for row in matrix.tolist())
    return rf"{name} = \begin{{pmatrix}} {rows} \end{{pmatrix}}"


def matrix_block(out: Writer, name: str, states: Sequence[Any], matrix: Any) -> str:
    """Return a matrix as a grid if that fits, and otherwise as a list of the entries that are not 0."""
    if len(states) == 1:
        return out.equations([Equation(name, matrix[0])])
    if whole := grid(out, name, matrix):
        return out.display(whole)
    labels = state_symbols(out, states)
    rows = [
        Equation(rf"{name}[{labels[i]},\, {labels[j]}]", entry)
        for (i, j), entry in sorted(matrix.todok().items())
    ]
    if len(rows) < len(matrix):
        rows.append(Equation(r"\text{all others}" if rows else name, 0))
    return out.equations(rows)


def jacobian_blocks(out: Writer, states: Sequence[Any], matrix: Any) -> list[str]:
    about = "Each entry is the derivative of its row's rate in its column's state, in the order "
    order = out.paragraph(about, *series(state_symbols(out, states)), ":")
    return [out.heading("Jacobian"), order, matrix_block(out, "J", states, matrix)]
