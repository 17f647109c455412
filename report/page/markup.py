"""The pieces of a page. Whatever is not `Markup` is text, and is escaped."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable, Sequence

from markupsafe import Markup

from ..plots.sheets import Sheet, pictures
from ..text.layout import printable


def tag(name: str, *content: str, kind: str = "") -> Markup:
    """Return an element with this content, and with `kind` as its class."""
    inside = Markup().join(part if isinstance(part, Markup) else printable(part) for part in content)
    return Markup(f'<{name} class="{kind}">' if kind else f"<{name}>") + inside + Markup(f"</{name}>")


def join(blocks: Iterable[str]) -> Markup:
    return Markup("\n").join(blocks)


def paragraph(text: str, kind: str = "") -> Markup:
    return tag("p", text, kind=kind)


def preformatted(text: str, kind: str = "") -> Markup:
    return tag("pre", join(map(printable, text.split("\n"))), kind=kind)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: Iterable[int] = ()) -> Markup:
    """Return a table without its empty columns. Those at the positions `numbers` go right."""
    cells = list(rows)
    if not cells:
        return Markup()
    kinds = dict.fromkeys(numbers, "number")
    kinds |= {at: "about" for at, word in enumerate(header) if word == "description"}
    shown = [at for at in range(len(header)) if any(row[at] for row in cells)]

    def line(cell: str, row: Sequence[str]) -> Markup:
        return tag("tr", *(tag(cell, row[at], kind=kinds.get(at, "")) for at in shown))

    body = tag("tbody", join(line("td", row) for row in cells))
    return tag("div", tag("table", tag("thead", line("th", header)), body), kind="scroll")


def _image(svg: bytes, about: str) -> Markup:
    """Return an SVG as an image, in which its styles and ids cannot touch the rest of the page."""
    data = base64.b64encode(re.sub(rb"\n +", b"\n", svg)).decode()
    return Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">').format(printable(about), data)


def figure(sheet: Sheet) -> Markup:
    """Return a plot as one image for each panel, so that they fall into as many columns as fit."""
    panels, key = pictures(sheet)
    images = (_image(svg, panel.title) for svg, panel in zip(panels, sheet.panels, strict=True))
    parts = [tag("div", *images, kind="panels")]
    parts += [tag("div", _image(key, "The legend"), kind="key")] if key else []
    return tag("figure", *parts, *([tag("figcaption", sheet.note)] if sheet.note else []))
