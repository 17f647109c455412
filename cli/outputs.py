"""Where a command's results go. Each is checked before the work, so that none is lost to a wrong name."""

from __future__ import annotations

import functools
import inspect
import json
import sys
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from ..dsl.layers import Params
from ..dsl.setting import Setting
from ..model import Model
from ..results.shown import Shown
from .options import Latex, one_format, opened, with_parameters

if TYPE_CHECKING:
    from ..report.plots.sheets import Sheet

# Under --latex: the argument MODEL, whose symbols the tables show, or "" if the command has none.
_LATEX_FOR: ContextVar[str | None] = ContextVar("latex_for", default=None)


def check(output: str | None, long: bool = False, plot: str | None = None, log: bool = False) -> None:
    """Refuse a file name whose format is unknown, or whose library is missing."""
    if output is not None:
        from ..runtime.results.writing import check_format

        check_format(output, long)
    if plot is not None:
        from ..report.plots import check_plot_path

        check_plot_path(plot)
    elif log:
        raise typer.BadParameter("it goes with --plot", param_hint="--log")


def guard(model: Model, params: Params, outputs: Iterable[str | Path | None], *inputs: Path | None) -> None:
    """Refuse an output that is one of the command's inputs, or whose folder is missing."""
    if paths := [path for path in outputs if path is not None]:
        from ..runtime.results.writing import protect_inputs

        setting = Setting.of(model._model, None, params)
        for path in paths:
            protect_inputs(path, setting, *filter(None, inputs))


def save_sheet(sheet: Callable[[], Sheet], path: str | None) -> None:
    """Draw a plot into a file, if one was asked for."""
    if path is not None:
        from ..report.plots.sheets import draw, save_plot

        save_plot(draw(sheet(), managed=False), path)


def deliver(result: Any, output: str | None, long: bool, plot: str | None, log: bool) -> None:
    """Save a result, print its summary and draw it, as the options ask."""
    if output is not None:
        result.save(output, long)
    show(result, output)
    save_sheet(lambda: result._sheet(log=log), plot)


def as_json(report: object) -> str:
    return json.dumps(report, indent=2, ensure_ascii=False)


def with_latex_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add --latex to a command that prints its summary through `show`."""

    @functools.wraps(command)
    def run(latex: bool, **arguments: Any) -> None:
        one_format(latex, arguments.get("as_json", False))
        token = _LATEX_FOR.set(arguments.get("model") or "" if latex else None)
        try:
            command(**arguments)
        finally:
            _LATEX_FOR.reset(token)

    flag = inspect.Parameter("latex", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Latex)
    return with_parameters(run, [*inspect.signature(command, eval_str=True).parameters.values(), flag])


def show(result: Any, output: str | None) -> None:
    """Print a result's summary, on standard error if the results themselves go to standard output."""
    name = _LATEX_FOR.get()
    if name is not None:
        from ..report.latex.documents import summary_latex

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the command has loaded the model once already
            model = opened(name, None, None)[0]._model if name else None
        result = summary_latex(result._summary() if isinstance(result, Shown) else result, model)
    print(result, file=sys.stderr if output in ("-", "/dev/stdout") else sys.stdout)
