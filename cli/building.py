"""The commands that deal in files: examples, checking, the editor, compiling and the cache."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from .. import specs
from ..grammar.errors import Diagnostic, EpigenError, optional, suggest
from ..loading import given_dims, model_text
from . import options as o


def _copy_example(name: str, folder: Path) -> Path:
    """Copy a bundled model and the files that it reads into a folder, and return the copy's path."""
    from ..loading import load
    from ..runtime.results.atomic import replacing

    original = specs.path(name)
    if original is None:
        hint = suggest(name, specs.names(), "'epigen examples' lists them")
        raise EpigenError(f"there is no bundled model '{name}'", hint=hint)
    copies = {
        folder / file.relative_to(original.parent.resolve()): file.read_bytes()
        for file in load(original)._model.files
    }
    for copy, content in copies.items():
        if copy.exists() and copy.read_bytes() != content:
            raise EpigenError(
                f"{copy} exists and differs from the bundled file", hint="choose another folder"
            )
    for copy, content in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        with replacing(copy) as draft:
            draft.write_bytes(content)
    return folder / original.name


def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The bundled model to copy.")] = None,
    output: Annotated[Path, typer.Option("-o", "--output", metavar="DIR", help="Where to copy it.")] = Path(),
) -> None:
    """List the bundled models, or copy one with its data.

    \b
    Example:
      epigen examples seir -o mine
    """
    from ..grammar.tokens import statements
    from ..report.text.layout import table

    if name is not None:
        print(_copy_example(name, output))
        return
    rows = []
    for bundled in specs.names():
        lines = statements(*model_text(str(specs.path(bundled))))
        header = next(tokens for tokens in lines if tokens[0].value == "model")
        rows.append((header[1].value, header[-1].value))
    print(table(rows, "<<"))


def _as_json(diagnostic: Diagnostic) -> dict[str, object]:
    place = {name: getattr(diagnostic.span, name, None) for name in ("file", "line", "column", "length")}
    return {
        "severity": diagnostic.severity,
        "code": diagnostic.code,
        "message": diagnostic.message,
        **place,
        "source": diagnostic.span and diagnostic.span.text,
        "hint": diagnostic.hint,
    }


def _as_text(diagnostic: Diagnostic) -> str:
    headline, newline, rest = str(diagnostic).partition("\n")
    return f"{diagnostic.severity}: {headline} [{diagnostic.code}]{newline}{rest}\n"


def check(model: o.ModelName, as_json: o.Json = False) -> None:
    """Report every error and warning, without compiling.

    \b
    Example:
      epigen check seir
    """
    from ..dsl.loading import examine

    try:
        checked, findings = examine(*model_text(model), dims=given_dims(o.dims_of(model)))
    except EpigenError as error:
        checked = None
        findings = list(error.diagnostics)
    if as_json:
        print(json.dumps(list(map(_as_json, findings)), indent=2))
    else:
        for diagnostic in findings:
            print(_as_text(diagnostic), file=sys.stderr)
        severities = [diagnostic.severity for diagnostic in findings]
        counts = {kind: severities.count(kind) for kind in ("error", "warning")}
        verdict = ", ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
        print(f"{model}: {verdict or 'ok'}", file=sys.stdout if checked else sys.stderr)
    raise typer.Exit(0 if checked else 1)


def lsp(_: Annotated[bool, typer.Option("--stdio", hidden=True)] = False) -> None:  # many clients add it
    """Serve an editor, by the Language Server Protocol over standard input and output.

    \b
    Example:
      epigen lsp
    """
    with optional("lsp", "the language server"):
        from ..lsp.server import serve

    raise typer.Exit(serve())


def compile_(
    model: o.ModelName,
    output: Annotated[
        Path | None,
        typer.Option("-o", "--output", metavar="DIR", help="Build into this folder, for use without epigen."),
    ] = None,
    target: Annotated[
        str,
        typer.Option(
            "--target", metavar="cython|c|r", help="With -o: a Python module, C99, or that C for R."
        ),
    ] = "cython",
    portable: Annotated[
        bool, typer.Option("--portable", help="With -o: build for any CPU of this architecture.")
    ] = False,
    sets: o.Sets = None,
    scenario: o.Scenario = None,
    fitted: o.Fitted = None,
) -> None:
    """Build the model into the cache, or for Python, C or R.

    \b
    Example:
      epigen compile seir -o build
      epigen compile seir --target c -o build
    """
    if portable and output is None:
        raise typer.BadParameter("it needs -o DIR, as the cache is for this machine", param_hint="--portable")
    if target != "cython" and output is None:
        raise typer.BadParameter("it needs -o DIR, the folder to write to", param_hint="--target")
    loaded, params = o.opened(model, sets, fitted)
    print(loaded.compile(output, target=target, portable=portable, params=params, scenario=scenario))


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Remove every cached module.")] = False,
) -> None:
    """Show where the build cache is, and how large.

    \b
    Example:
      epigen cache --clear
    """
    from ..codegen.build import cache as builds
    from ..grammar import limits

    if clear:
        builds.clear()
    sizes = builds.entries().values()
    used = f"{sum(sizes) / 1e6:.1f} MB of at most {limits.CACHE_BYTES / 1e6:,.0f} MB"
    print(f"{builds.location()}\n{len(sizes)} module{'s' * (len(sizes) != 1)}, {used}")
