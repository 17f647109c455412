"""How Sphinx builds the site. The pages are plain Markdown, so whatever only Sphinx needs is added here."""

import functools
import inspect
import os
import re
from typing import Any

import typer
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import epigen
from epigen.cli.app import app as commands

project = html_title = "epigen"
copyright = "The epigen developers"
extensions = ["myst_parser"]
html_theme = "furo"
myst_heading_anchors = 4
nitpicky = True

# These pages have a short introduction of their own, which the reference from the code follows.
_FROM_CODE = "<!-- The site adds the reference here, from the code. -->"


def _docstring(item: Any) -> str:
    """Return a docstring as Markdown, with its examples in blocks of code."""
    parts = (inspect.getdoc(item) or "").split("\n\n")
    return "\n\n".join(f"```pycon\n{part}\n```" if part.startswith(">>>") else part for part in parts)


def _function(name: str, function: Any, level: str) -> str:
    """Return a function's heading, its arguments without their types, and its docstring."""
    signature = inspect.signature(function)
    arguments = [found.replace(annotation=found.empty) for found in signature.parameters.values()]
    plain = inspect.Signature([argument for argument in arguments if argument.name != "self"])
    return f"{level} {name}\n\n`{name}{plain}`\n\n{_docstring(function)}"


def _python_reference() -> str:
    parts = []
    for name in sorted(epigen.__all__, key=lambda name: (name[0].isupper(), name != "Model", name)):
        item = getattr(epigen, name)
        if not inspect.isclass(item):
            parts.append(_function(f"epigen.{name}", item, "##"))
            continue
        parts.append(f"## {name}\n\n{_docstring(item)}")
        for member, found in inspect.getmembers(item):
            if member.startswith("_"):
                continue
            if inspect.isfunction(found):
                parts.append(_function(f"{name}.{member}", found, "###"))
            elif isinstance(found, property | functools.cached_property):
                parts.append(f"### {name}.{member}\n\n{_docstring(found)}")
    return "\n\n".join(parts)


def _command_reference() -> str:
    os.environ["COLUMNS"] = "90"
    parts = []
    for name, command in sorted(vars(typer.main.get_command(commands))["commands"].items()):
        usage = command.get_help(command.context_class(command, info_name=f"epigen {name}"))
        parts.append(f"## epigen {name}\n\n```text\n{usage}\n```")
    return "\n\n".join(parts)


def _navigation(index: str) -> str:
    """Return the site's side bar, made from the links under each heading of the first page."""
    trees = []
    for section in index.split("\n## ")[1:]:
        pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", section))
        lines = ["```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", "", *pages, "```"]
        trees.append("\n".join(lines))
    return "\n\n".join(trees)


def _complete(_: Sphinx, page: str, source: list[str]) -> None:
    text = source[0]
    if page == "index":
        text += f"\n{_navigation(text)}\n"
    if _FROM_CODE in text:
        text = text.replace(_FROM_CODE, _python_reference() if "python" in page else _command_reference())
    # A link to a file outside the manual leads nowhere on the site, so it becomes that file's path.
    outside = re.escape("../" * (page.count("/") + 1))
    text = re.sub(rf"\[([^]]*)\]\({outside}([^)]*)\)", r"\1 (`\2` in the repository)", text)
    # A block that is a file shows the file's name.
    source[0] = re.sub(
        r"^```(\w+) (\S+\.\w+)$", r"```{code-block} \1\n:caption: \2\n", text, flags=re.MULTILINE
    )


def setup(app: Sphinx) -> None:
    for language in ("csv", "output"):
        app.add_lexer(language, TextLexer)
    app.connect("source-read", _complete)
