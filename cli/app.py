"""The list of commands. Each imports what it needs only when it runs."""

from __future__ import annotations

import copy
import functools
import itertools
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from . import (
    analysing,
    building,
    data,
    equilibria,
    exchange,
    fitting,
    forecasting,
    identifying,
    inferring,
    optimizing,
    reporting,
    running,
)
from .options import Command, with_dim_option
from .outputs import with_latex_option

_TASKS: dict[str, tuple[Callable[..., None], ...]] = {
    "Write a model": (building.examples, building.check, building.lsp, exchange.import_, exchange.export),
    "Analyse it": (
        analysing.equations,
        reporting.diagram,
        analysing.r0,
        equilibria.equilibria,
        equilibria.bifurcation,
        analysing.sensitivity,
        identifying.identify,
    ),
    "Run it": (running.run, running.ensemble, running.compare),
    "Learn from data": (data.data, fitting.fit, inferring.infer, inferring.loo, inferring.filter_),
    "Forecast and decide": (
        forecasting.nowcast,
        forecasting.forecast,
        forecasting.backtest,
        optimizing.optimize,
        reporting.report,
        reporting.explore,
    ),
    "Build": (building.compile_, building.cache),
}
# These print a summary, which --latex turns into a document. A command of formulas has its own --latex.
_SUMMARISING = {
    "identify",
    "bifurcation",
    "sensitivity",
    "run",
    "ensemble",
    "compare",
    "data",
    "fit",
    "infer",
    "loo",
    "filter",
    "nowcast",
    "forecast",
    "backtest",
}


def _name(command: Callable[..., None]) -> str:
    """Return a command's name, which is its function's less the underscore that avoids a word of Python."""
    return command.__name__.rstrip("_")


class _ByTask(TyperGroup):
    """Lists the commands in the help under their tasks."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, commands in _TASKS.items():
            rows = [
                (name.ljust(width), self.commands[name].get_short_help_str(formatter.width - width - 6))
                for name in map(_name, commands)
                if name in self.commands
            ]
            with formatter.section(task):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_ByTask,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"epigen {version('epigen-dsl')}")
        raise typer.Exit


@app.callback()
def _epigen(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A compiler for epidemic models. MODEL is a .epi file, or the name of a bundled model.

    \b
    Example:
      epigen run seird
    """


def _quiet_on_closed_pipe(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command end in success when a reader such as `head` has seen enough."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    return run


for command in itertools.chain(*_TASKS.values()):
    run = with_latex_option(command) if _name(command) in _SUMMARISING else command
    app.command(_name(command), cls=Command)(with_dim_option(_quiet_on_closed_pipe(run)))


def narrowed(arguments: list[str]) -> typer.Typer:
    """Return the app with only the command that these arguments name, as typer is slow to set up each."""
    named = [command for command in app.registered_commands if [command.name] == arguments[:1]]
    alone = copy.copy(app)
    alone.registered_commands = named or app.registered_commands
    return alone
