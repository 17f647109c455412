"""Puts parts together: into a whole page, or a fragment for a notebook."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from ...analysis.symbolic.budget import TooLarge
from ...grammar.errors import EpigenError, optional
from .markup import join, paragraph, preformatted

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"), autoescape=True, trim_blocks=True
)


def require_libraries() -> None:
    with optional("report", "a report"):
        import latex2mathml  # noqa: F401
        import matplotlib  # noqa: F401
        import pygraphviz  # noqa: F401
        import ziamath  # noqa: F401


def attempt(part: Callable[[], Markup]) -> Markup:
    """Return a part of a page, or a notice of why it is missing, so that the other parts still appear."""
    try:
        return part()
    except (EpigenError, TooLarge) as error:
        why = str(error)
    except Exception as error:
        why = f"epigen has a fault of its own here ({type(error).__name__}: {error})"
    first, _, place = why.partition("\n")
    reason = paragraph(f"This part could not be worked out: {first}.", "notice")
    return join([reason, preformatted(place)]) if place else reason


def _style(body: str) -> dict[str, Any]:
    if "<math" not in body:
        return {"font": None}
    from .mathematics import font

    # Each notebook cell has the letters of its own formulas, so each font needs a name of its own.
    data = font(body)
    return {"font": data, "name": f"epigen-{hashlib.sha256(data.encode()).hexdigest()[:8]}"}


def fragment(*blocks: str) -> str:
    body = join(blocks)
    return _TEMPLATES.get_template("fragment.html.j2").render(body=body, **_style(body))


def page(title: str, lead: Sequence[Markup], sections: Sequence[tuple[str, Markup]]) -> str:
    style = _style("".join(body for _, body in sections))
    return _TEMPLATES.get_template("page.html.j2").render(title=title, lead=lead, sections=sections, **style)
