"""Where a command's results go. Each is checked before the work, so that none is lost to a wrong name."""

import sys
from collections.abc import Iterable
from pathlib import Path

import typer

from ..dsl.layers import Params
from ..dsl.setting import Setting
from ..model import Model


def check(output: str | None, long: bool = False, plot: str | None = None, log: bool = False) -> None:
    if output is not None:
        from ..runtime.results.writing import check_format

        check_format(output, long)
    if plot is not None:
        from ..report.plots import check_plot_path

        check_plot_path(plot)
    elif log:
        raise typer.BadParameter("it goes with --plot", param_hint="--log")


def guard(model: Model, params: Params, outputs: Iterable[str | Path | None], *inputs: Path | None) -> None:
    """No output may be one of the command's inputs, or lack its folder."""
    if paths := [path for path in outputs if path is not None]:
        from ..runtime.results.writing import protect_inputs

        setting = Setting.of(model._model, None, params)
        for path in paths:
            protect_inputs(path, setting, *filter(None, inputs))


def show(summary: object, output: str | None) -> None:
    """A summary gives way to results on standard output."""
    print(summary, file=sys.stderr if output in ("-", "/dev/stdout") else sys.stdout)
