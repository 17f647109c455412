"""Writes the flow diagram as SVG, PDF, PNG, TikZ or Graphviz."""

from __future__ import annotations

import io
import xml.etree.ElementTree as xml
from pathlib import Path
from typing import Any

from ...analysis.symbolic.budget import TooLarge
from ...analysis.symbolic.typed_model import TypedModel
from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, optional
from ..latex.writer import document
from ..text.layout import printable
from .arrows import FlowChart, as_text
from .labels import ABOUT_SIZE, NAME_SIZE
from .layout import NATURAL_SCALE, Drawing, Layout

_INK = "#33404d"
_COLOURS = {True: ("#fde6d5", "#D55E00"), False: ("#e3f0f8", "#0072B2")}  # fill and edge, by whether infected
_STROKE = 1.3
_ROUNDING = 6
_DOTS_PER_INCH = 400
_MOST_PIXELS = 10_000  # along one side of a PNG
_SUFFIXES = (".svg", ".pdf", ".png", ".dot", ".gv", ".tex", ".tikz")


def _add(parent: xml.Element, name: str, text: str | None = None, **attributes: object) -> xml.Element:
    shown = {
        key.replace("_", "-"): f"{value:.1f}" if isinstance(value, float) else str(value)
        for key, value in attributes.items()
    }
    child = xml.SubElement(parent, name, shown)
    child.text = text
    return child


def _pair(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"


def svg(drawing: Drawing) -> str:
    """Return the drawing as an SVG element. Formulas are outlines, so that no font is needed."""
    _, across, down = drawing.frame
    corner = drawing.frame.corners[0]
    root = _add(
        xml.Element("div"),
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        role="img",
        aria_label="The flow diagram",
        viewBox=f"{corner.real:.0f} {corner.imag:.0f} {across:.0f} {down:.0f}",
        width=round(across),
        height=round(down),
        style=f"--least:{0.55 * across:.0f}px",
        text_anchor="middle",
        font_family="sans-serif",
    )
    for box, place in drawing.boxes:
        fill, stroke = _COLOURS[box.infected]
        at = place.corners[0]
        size = {"width": place.width, "height": place.height, "rx": _ROUNDING}
        _add(
            _add(root, "rect", None, x=at.real, y=at.imag, **size, fill=fill, stroke=stroke),
            "title",
            box.name,
        )
    for curve in drawing.curves:
        arrow = curve.arrow
        group = _add(root, "g")
        rate = " ".join(map(as_text, arrow.lines))
        _add(group, "title", printable(f"{arrow.source} → {arrow.target}: {rate}".strip()))
        start, *rest = map(_pair, curve.points)
        line = {
            "stroke": _INK,
            "stroke_width": _STROKE,
            "stroke_dasharray": "5 3" if arrow.is_stay else "none",
        }
        _add(group, "path", None, d=f"M{start}C{' '.join(rest)}", fill="none", **line)
        _add(group, "polygon", points=" ".join(map(_pair, curve.head)), fill=_INK)
    for label, at in drawing.labels:
        if label.outline:
            group = _add(root, "g", transform=f"translate({_pair(at)})", aria_label=label.text)
            _add(group, "path", d=label.outline)
        else:
            _add(root, "text", label.text, x=at.real, y=at.imag + label.height / 4, font_size=label.size)
    return xml.tostring(root, encoding="unicode")


def _matplotlib_path(outline: str) -> Any:
    """Return an SVG path as matplotlib's."""
    from fontTools.pens.recordingPen import RecordingPen
    from fontTools.svgLib.path import parse_path
    from matplotlib.path import Path as Outline

    codes = {"moveTo": Outline.MOVETO, "lineTo": Outline.LINETO, "qCurveTo": Outline.CURVE3}
    codes |= {"curveTo": Outline.CURVE4, "closePath": Outline.CLOSEPOLY}
    pen = RecordingPen()
    parse_path(outline, pen)
    steps = [
        (point, codes[verb]) for verb, points in pen.value if verb in codes for point in points or [(0, 0)]
    ]
    return Outline(*zip(*steps, strict=True))


def picture(drawing: Drawing, kind: str) -> bytes:
    """Return the drawing as a "pdf" or a "png", at its natural size in print."""
    with optional("report", "a flow diagram"):
        from matplotlib import patches, rc_context, transforms
        from matplotlib.figure import Figure

    inches = [NATURAL_SCALE * side / 72 for side in drawing.frame[1:]]
    figure = Figure((inches[0], inches[1]))
    ax = figure.add_axes((0, 0, 1, 1))
    first, last = drawing.frame.corners
    ax.set(xlim=(first.real, last.real), ylim=(last.imag, first.imag))
    ax.set_axis_off()
    for box, place in drawing.boxes:
        fill, edge = _COLOURS[box.infected]
        at = place.corners[0]
        style = f"round,pad=0,rounding_size={_ROUNDING}"
        ax.add_artist(
            patches.FancyBboxPatch((at.real, at.imag), *place[1:], style, fc=fill, ec=edge, lw=NATURAL_SCALE)
        )
    for curve in drawing.curves:
        start, *rest = map(_pair, curve.points)
        path = _matplotlib_path(f"M{start}C{' '.join(rest)}")
        dashes = "--" if curve.arrow.is_stay else "-"
        ax.add_artist(patches.PathPatch(path, fill=False, ec=_INK, lw=_STROKE * NATURAL_SCALE, ls=dashes))
        ax.add_artist(patches.Polygon([(point.real, point.imag) for point in curve.head], fc=_INK, lw=0))
    for label, at in drawing.labels:
        if label.outline:
            moved = _matplotlib_path(label.outline).transformed(
                transforms.Affine2D().translate(at.real, at.imag)
            )
            ax.add_artist(patches.PathPatch(moved, fc="black", lw=0))
        else:
            size = 1.15 * label.size * NATURAL_SCALE  # this font is narrow
            family = ["STIXGeneral", "DejaVu Sans"]
            ax.text(
                at.real,
                at.imag + label.height / 4,
                label.text,
                size=size,
                family=family,
                ha="center",
                parse_math=False,
            )
    file = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # journals refuse fonts of type 3
        dots = min(_DOTS_PER_INCH, _MOST_PIXELS / max(inches))
        figure.savefig(
            file, format=kind, dpi=dots, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    return file.getvalue()


def tikz(drawing: Drawing) -> str:
    """Return the drawing as a tikzpicture, whose labels are set in the document's own fonts."""
    unit = f"{NATURAL_SCALE}pt"
    lines = [rf"\begin{{tikzpicture}}[x={unit}, y=-{unit}, inner sep=0pt]"]
    colours = {"ink": _INK}
    for kind, infected in (("infected", True), ("other", False)):
        colours |= zip((f"{kind}fill", f"{kind}edge"), _COLOURS[infected], strict=True)
    lines += [rf"\definecolor{{{name}}}{{HTML}}{{{code[1:].upper()}}}" for name, code in colours.items()]
    for box, place in drawing.boxes:
        kind = "infected" if box.infected else "other"
        first, last = map(_pair, place.corners)
        lines.append(
            rf"\draw[{kind}edge, fill={kind}fill, rounded corners=4pt] ({first}) rectangle ({last});"
        )
    for curve in drawing.curves:
        start, *rest = map(_pair, curve.points)
        bends = (
            " .. controls ({}) and ({}) .. ({})".format(*rest[at : at + 3]) for at in range(0, len(rest), 3)
        )
        lines.append(rf"\draw[ink, thick{', dashed' * curve.arrow.is_stay}] ({start}){''.join(bends)};")
        lines.append(rf"\fill[ink] {' -- '.join(f'({_pair(point)})' for point in curve.head)} -- cycle;")
    for label, at in drawing.labels:
        size = {ABOUT_SIZE: r"\scriptsize", NAME_SIZE: r"\large"}.get(round(label.size), r"\footnotesize")
        lines.append(rf"\node[font={size}] at ({_pair(at)}) {{{label.latex}}};")
    return "\n".join([*lines, r"\end{tikzpicture}"])


def _tikz_document(drawing: Drawing) -> str:
    across, down = (NATURAL_SCALE * side + 24 for side in drawing.frame[1:])
    paper = rf"\geometry{{papersize={{{across:.0f}pt,{down:.0f}pt}},margin=4pt}}"
    return document([rf"\centering{tikz(drawing)}"], [r"\usepackage{tikz}", paper, r"\pagestyle{empty}"])


def _quoted(*lines: str, end: str = r"\n") -> str:
    """Return lines as a string of Graphviz's, in which none of their letters has a meaning."""
    escaped = (
        printable(line).replace("\\", r"\\").replace('"', r"\"").replace("&", "&amp;") for line in lines
    )
    return f'"{end.join(escaped)}"'


def graphviz(chart: FlowChart) -> str:
    """Return the chart in Graphviz's language, with its labels as text, to be laid out or edited there."""
    lines = ["digraph flows {", "  rankdir=LR;", '  node [shape=box, style="rounded,filled"];']
    for box in chart.boxes:
        fill, edge = _COLOURS[box.infected]
        label = _quoted(chart.model.quantities[box.name].symbol or box.name, *box.about)
        lines.append(f'  {_quoted(box.name)} [label={label}, fillcolor="{fill}", color="{edge}"];')
    for at, arrow in enumerate(chart.arrows):
        source, target = (_quoted(end or f"outside {at}") for end in arrow[:2])
        if not (arrow.source and arrow.target):
            lines.append(f'  "outside {at}" [shape=point, style=invis];')
        label = _quoted(*map(as_text, arrow.lines))
        lines.append(f"  {source} -> {target} [label={label}{', style=dashed' * arrow.is_stay}];")
    if chart.key:
        key = (as_text((*entry.lead, entry.rate, *entry.tail)) for entry in chart.key)
        lines.append("  label={};".format(_quoted(*key, "", end=r"\l")))
    return "\n".join([*lines, "}"])


def diagram_format(path: str | Path) -> str:
    """Return the suffix of the format that a file's name asks for. Standard output gets SVG."""
    suffix = ".svg" if str(path) == "-" else Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        hint = "end its name in .svg, .pdf, .png, .dot for Graphviz, or .tex or .tikz for TikZ"
        raise EpigenError(f"cannot tell the format of {path}", hint=hint)
    return suffix


def diagram_file(setting: Setting, suffix: str) -> str | bytes:
    """Return the contents of a file with a model's flow diagram."""
    try:
        chart = FlowChart(setting, TypedModel(setting.model))
    except TooLarge as why:
        hint = "'epigen equations --flows' lists the flows"
        raise EpigenError(f"the diagram cannot be drawn: {why}", hint=hint, code="limit") from None
    if suffix in (".dot", ".gv"):
        return graphviz(chart) + "\n"
    drawing = Layout(chart).for_print()
    if suffix in (".pdf", ".png"):
        return picture(drawing, suffix[1:])
    return {".svg": svg, ".tikz": tikz, ".tex": _tikz_document}[suffix](drawing) + "\n"
