"""Puts the page's contents, its scripts and its styles into one file."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup, escape

from ..text.layout import printable

_HERE = Path(__file__).parent
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(_HERE / "templates"), autoescape=True, trim_blocks=True
)
_WORKER_SCRIPTS = "numbers", "solver"
_PAGE_SCRIPTS = "numbers", "elements", "runner", "settings", "sliders", "figures", "charts", "page"


class ExplorePage(str):
    """The HTML of a page to explore. A notebook shows it in a frame of its own."""

    def _repr_html_(self) -> str:
        allowed = "allow-scripts allow-downloads"
        style = "width: 100%; height: 46rem; border: 0"
        return f'<iframe sandbox="{allowed}" style="{style}" srcdoc="{escape(str(self))}"></iframe>'

    def __repr__(self) -> str:
        return f"<a page to explore, of {len(self):,} characters>"


def _read(path: str) -> str:
    return (_HERE / path).read_text(encoding="utf-8")


def _joined(scripts: Sequence[str], last_line: str) -> str:
    return "\n".join(['"use strict";', *(_read(f"script/{name}.js") for name in scripts), last_line])


def page_html(title: str, about: str, notes: Sequence[str], contents: Mapping[str, Any]) -> ExplorePage:
    """Return the page. Its policy lets only its own script run, and lets it fetch nothing."""
    library = f"/*\n{_read('vendor/uPlot.LICENSE')}*/\n{_read('vendor/uPlot.iife.min.js')}"
    script = library + _joined(_PAGE_SCRIPTS, "start().catch(refuse);")
    draws = contents["scenarios"][0]["draws"]
    html = _TEMPLATES.get_template("page.html.j2").render(
        title=printable(title),
        about=about,
        notes=notes,
        contents=contents,
        draws=len(draws["rows"]) if draws else 0,
        has_data=any(chart["data"] for chart in contents["charts"]),
        style=Markup(_read("vendor/uPlot.min.css") + _read("templates/style.css")),
        solver=Markup(_joined(_WORKER_SCRIPTS, "serve();")),
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return ExplorePage(html)
