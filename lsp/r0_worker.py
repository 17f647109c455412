"""A process that reads checked models from its input, and answers each with a line that gives its R0."""

from __future__ import annotations

import json
import pickle
import sys
import warnings
from contextlib import suppress

from ..dsl.ir.model import Model as CheckedModel
from ..grammar.errors import EpigenError
from ..model import Model
from ..report.text.formulas import plain

_LONGEST_FORMULA = 160


def headline(checked: CheckedModel) -> str:
    """Return one line with a model's R0, and its formula if that is short."""
    try:
        r0 = Model(checked).r0()
        value = f"{r0.value:.4g}"
        formula = "" if r0.expression is None else plain(r0.expression)
    except EpigenError as error:
        return f"no R0: {error.diagnostics[0].message}"
    if not formula or len(formula) > _LONGEST_FORMULA:
        return f"R0 = {value}"
    return f"R0 = {formula} = {value}"


def main() -> None:
    """Answer each pickled model on standard input with a line of JSON, until the input ends."""
    warnings.simplefilter("ignore")
    sys.setrecursionlimit(10_000)
    answers = sys.stdout
    sys.stdout = sys.stderr
    with suppress(EOFError):  # the server has gone
        while True:
            print(json.dumps(headline(pickle.load(sys.stdin.buffer))), file=answers, flush=True)


if __name__ == "__main__":
    main()
