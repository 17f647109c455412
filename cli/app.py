"""The list of commands. Each imports what it needs only when it runs."""

from __future__ import annotations

import copy
import functools
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from . import (
    analysing,
    building,
    editing,
    equilibria,
    exchange,
    filtering,
    fitting,
    forecasting,
    inferring,
    reporting,
    running,
)
from .options import Command

_TASKS = {
    "Write a model": "examples check lsp import export",
    "Analyse it": "equations r0 equilibria bifurcation sensitivity",
    "Run it": "run ensemble compare",
    "Learn from data": "data fit infer filter",
    "Forecast and decide": "forecast backtest report",
    "Build": "compile cache",
}


class _ByTask(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, names in _TASKS.items():
            rows = [
                (name.ljust(width), self.commands[name].get_short_help_str(formatter.width - width - 6))
                for name in names.split()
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
    """A reader such as `head` that has seen enough is no fault."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    return run


_GROUPS = (
    building,
    analysing,
    editing,
    exchange,
    filtering,
    fitting,
    forecasting,
    inferring,
    running,
    reporting,
    equilibria,
)
for group in _GROUPS:
    for name, command in group.COMMANDS.items():
        app.command(name, cls=Command)(_quiet_on_closed_pipe(command))


def narrowed(arguments: list[str]) -> typer.Typer:
    """The app with only the command that these arguments name, as typer is slow to set up each."""
    named = [command for command in app.registered_commands if [command.name] == arguments[:1]]
    alone = copy.copy(app)
    alone.registered_commands = named or app.registered_commands
    return alone
