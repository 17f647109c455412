"""The `%%epi` cell of IPython and Jupyter, which `%load_ext epigen` adds."""

from __future__ import annotations

import keyword
from typing import Any

from .grammar.errors import EpigenError
from .loading import parse
from .model import Model


class _Mistakes(EpigenError):
    """Errors that IPython shows as the command line does, without a traceback of the compiler."""

    def _render_traceback_(self) -> list[str]:
        return [f"{diagnostic.severity}: {diagnostic}\n" for diagnostic in self.diagnostics]


def load_ipython_extension(shell: Any) -> None:
    """Add the cell `%%epi NAME`, which parses its text into the variable NAME, or into `model`."""

    def epi(line: str, cell: str) -> Model:
        name = line.strip() or "model"
        try:
            if not name.isidentifier() or keyword.iskeyword(name):
                raise EpigenError(f"{name!r} is not a name for a variable", hint="write: %%epi seir")
            model = parse("\n" + cell)  # so that lines are numbered as in the cell
        except EpigenError as error:
            raise _Mistakes(error.diagnostics) from None
        shell.user_ns[name] = model
        return model

    shell.register_magic_function(epi, "cell", "epi")
