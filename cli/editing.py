"""The command that an editor starts."""

from collections.abc import Callable
from typing import Annotated

import typer

from ..grammar.errors import require


def lsp(_: Annotated[bool, typer.Option("--stdio", hidden=True)] = False) -> None:  # many clients add it
    """Serve an editor, by the Language Server Protocol over standard input and output.

    \b
    Example:
      epigen lsp
    """
    require("pygls", "lsp", "the language server")
    from ..lsp.server import serve

    raise typer.Exit(serve())


COMMANDS: dict[str, Callable[..., None]] = {"lsp": lsp}
