"""Places the parts of the flow diagram. Graphviz places empty boxes, so it sees no user's text.

A point is a complex number, whose imaginary part grows downwards. Graphviz sometimes lays a label on an
arrow or on another label, so each is then moved to the nearest free place.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dsl.unparsing import name
from ...grammar.errors import optional
from .arrows import Arrow, Box, FlowChart
from .labels import NAME_SIZE, Label, Typesetter, text_label

_LINE_GAP = 3
_CLEARANCE = 2  # around a label
_MARGIN = 8
_NARROWEST_KEY = 560
_BESIDE = 64  # the widest label that fits beside an upright arrow, under its box
_POINTS_PER_INCH = 72
# In print: points for each unit of the drawing at its natural size, and the room on a page.
NATURAL_SCALE = 0.64
_PAGE = complex(465, 520)


class Rectangle(NamedTuple):
    middle: complex
    width: float
    height: float

    def meets(self, other: Rectangle) -> bool:
        apart = self.middle - other.middle
        return (
            2 * abs(apart.real) < self.width + other.width
            and 2 * abs(apart.imag) < self.height + other.height
        )

    def holds_any(self, points: NDArray[np.complex128]) -> bool:
        apart = points - self.middle
        return bool(np.any((2 * abs(apart.real) < self.width) & (2 * abs(apart.imag) < self.height)))

    @property
    def corners(self) -> list[complex]:
        half = complex(self.width, self.height) / 2
        return [self.middle - half, self.middle + half]


class Curve(NamedTuple):
    """An arrow: cubic Bézier curves through `points`, and a head from the last of them to `tip`."""

    arrow: Arrow
    points: list[complex]
    tip: complex

    @property
    def head(self) -> list[complex]:
        base = self.points[-1]
        wing = (self.tip - base) * 0.38j
        return [self.tip, base + wing, base - wing]

    def samples(self) -> NDArray[np.complex128]:
        """Return points along the arrow, so close together that no label fits between two."""
        pieces = [np.array(self.head)]
        for at in range(0, len(self.points) - 1, 3):
            a, b, c, d = self.points[at : at + 4]
            u = np.linspace(0, 1, 2 + int((abs(b - a) + abs(c - b) + abs(d - c)) / 2))
            pieces.insert(-1, (1 - u) ** 3 * a + 3 * u * (1 - u) ** 2 * b + 3 * u**2 * (1 - u) * c + u**3 * d)
        return np.concatenate(pieces)


class Drawing(NamedTuple):
    """All the parts in their places. `frame` holds them all. `collisions` counts labels that lack room."""

    boxes: list[tuple[Box, Rectangle]]
    curves: list[Curve]
    labels: list[tuple[Label, complex]]
    frame: Rectangle
    collisions: int

    @property
    def print_scale(self) -> float:
        """The points for each unit at which it fits a page."""
        return min(NATURAL_SCALE, _PAGE.real / self.frame.width, _PAGE.imag / self.frame.height)


def _extent(lines: Sequence[Label]) -> tuple[float, float]:
    return max(line.width for line in lines), sum(line.height + _LINE_GAP for line in lines) - _LINE_GAP


def _stacked(lines: Sequence[Label], middle: complex) -> Iterator[tuple[Label, complex]]:
    top = middle - 0.5j * _extent(lines)[1]
    for line in lines:
        yield line, top + 0.5j * line.height
        top += 1j * (line.height + _LINE_GAP)


def _point(text: str) -> complex:
    x, y = text.removeprefix("e,").split(",")
    return complex(float(x), -float(y))


def _frame(points: Sequence[complex]) -> Rectangle:
    low = complex(min(point.real for point in points), min(point.imag for point in points))
    high = complex(max(point.real for point in points), max(point.imag for point in points))
    return Rectangle((low + high) / 2, (high - low).real + 2 * _MARGIN, (high - low).imag + 2 * _MARGIN)


def _places(wanted: Rectangle, along: NDArray[np.complex128]) -> list[Rectangle]:
    """Return where Graphviz put a label, and then places beside its arrow, the nearest first."""
    middle = along[len(along) // 6 : -len(along) // 6 : 2]
    across = (wanted.width / 2 + 1) * np.array([1, -1, 0, 0, 1, 1, -1, -1])
    down = (wanted.height / 2 + 1) * np.array([0, 0, 1, -1, 1, -1, 1, -1])
    beside = (middle[:, None] + across + 1j * down).ravel()
    nearest = beside[np.argsort(abs(beside - wanted.middle), kind="stable")]
    return [wanted, *(wanted._replace(middle=place) for place in nearest.tolist())]


class Layout:
    """Typesets a chart's labels once, and places them in either direction."""

    def __init__(self, chart: FlowChart, letters: Mapping[str, str] | None = None) -> None:
        """`letters` stand for the indices that are named after their dimensions."""
        self._chart = chart
        self._setter = setter = Typesetter(chart.model, letters)
        self._in_boxes = [
            [setter.label((name(box.name),), NAME_SIZE), *map(text_label, box.about)] for box in chart.boxes
        ]
        self._on_arrows = [list(map(setter.label, arrow.lines)) for arrow in chart.arrows]

    def _goes_sideways(self, arrow: Arrow) -> bool:
        """Return whether the way ahead of an exit is taken, or the way behind an arrival."""
        end = 0 if arrow.source else 1
        return any(other[end] == arrow[end] and other[1 - end] for other in self._chart.arrows)

    def _graph(self, direction: str, compact: bool) -> Any:
        """Return Graphviz's layout. If `compact`, an exit or an arrival may lie beside its box."""
        gap = 0.3 if compact else 0.45
        with optional("report", "a flow diagram"):
            import pygraphviz
        graph = pygraphviz.AGraph(directed=True, strict=False, rankdir=direction, nodesep=gap, ranksep=0.25)
        graph.node_attr.update(label="", shape="box", fixedsize="true")
        ids = {box.name: f"n{at}" for at, box in enumerate(self._chart.boxes)}
        for node, lines in zip(ids.values(), self._in_boxes, strict=True):
            across, down = _extent(lines)
            graph.add_node(
                node,
                width=max(across + 14, 56) / _POINTS_PER_INCH,
                height=max(down + 18, 46) / _POINTS_PER_INCH,
            )
        for at, (arrow, lines) in enumerate(zip(self._chart.arrows, self._on_arrows, strict=True)):
            across, down = map(math.ceil, _extent(lines))
            ends = [ids.get(end, f"outside{at}") for end in arrow[:2]]
            is_inner = bool(arrow.source and arrow.target)
            if not is_inner:
                graph.add_node(f"outside{at}", width=0.02, height=0.02)
                if compact and self._goes_sideways(arrow) and (direction == "TB" or across <= _BESIDE):
                    graph.add_subgraph(ends, name=f"beside{at}", rank="same")
            size = f'fixedsize="true" width="{across + 10}" height="{down + 10}"'
            room = f'<<table border="0" {size}><tr><td></td></tr></table>>'
            graph.add_edge(*ends, key=str(at), label=room, weight=4 if is_inner else 1)
        graph.layout("dot")
        return graph

    def _drawing(self, direction: str, compact: bool) -> Drawing:
        """Lay the chart out with Graphviz in one direction, and place each label where it is free."""
        graph = self._graph(direction, compact)
        boxes = []
        labels: list[tuple[Label, complex]] = []
        for at, (box, lines) in enumerate(zip(self._chart.boxes, self._in_boxes, strict=True)):
            node = graph.get_node(f"n{at}").attr
            size = (_POINTS_PER_INCH * float(node[side]) for side in ("width", "height"))
            boxes.append((box, Rectangle(_point(node["pos"]), *size)))
            labels += _stacked(lines, _point(node["pos"]))
        edges = {int(key): graph.get_edge(*ends, key).attr for *ends, key in graph.edges(keys=True)}
        curves = []
        for at, arrow in enumerate(self._chart.arrows):
            tip, *points = map(_point, edges[at]["pos"].split())
            curves.append(Curve(arrow, points, tip))
        along = [curve.samples() for curve in curves]
        ink = np.concatenate([np.empty(0, complex), *along])
        taken = [place for _, place in boxes]
        collisions = 0
        for at, lines in enumerate(self._on_arrows):
            across, down = _extent(lines)
            wanted = Rectangle(_point(edges[at]["lp"]), across + 2 * _CLEARANCE, down + 2 * _CLEARANCE)
            free = (
                p for p in _places(wanted, along[at]) if not (any(map(p.meets, taken)) or p.holds_any(ink))
            )
            place = next(free, None)
            collisions += place is None
            taken.append(place or wanted)
            labels += _stacked(lines, taken[-1].middle)
        extremes = [*ink.tolist(), *(corner for place in taken for corner in place.corners)]
        return self._with_key(Drawing(boxes, curves, labels, _frame(extremes), collisions))

    def _with_key(self, drawing: Drawing) -> Drawing:
        """Return the drawing with its key under it, if it has one."""
        if not self._chart.key:
            return drawing
        room = max(drawing.frame.width - 2 * _MARGIN, _NARROWEST_KEY)
        lines = [line for entry in self._chart.key for line in self._setter.key_lines(entry, room)]
        across, down = _extent([line._replace(height=line.height + 2 * _LINE_GAP) for line in lines])
        first, last = drawing.frame.corners
        corner = complex(drawing.frame.middle.real - across / 2, last.imag + _MARGIN)
        extremes = [first + complex(_MARGIN, _MARGIN), last - _MARGIN, corner, corner + complex(across, down)]
        placed = []
        for line in lines:
            placed.append((line, corner + complex(line.width, line.height) / 2))
            corner += 1j * (line.height + 3 * _LINE_GAP)
        return drawing._replace(labels=[*drawing.labels, *placed], frame=_frame(extremes))

    def drawing(self, direction: str) -> Drawing:
        """Return the diagram from left to right ("LR") or from top to bottom ("TB")."""
        compact = self._drawing(direction, compact=True)
        if not compact.collisions:
            return compact
        return min(compact, self._drawing(direction, compact=False), key=lambda drawing: drawing.collisions)

    def for_print(self) -> Drawing:
        """Return the diagram from left to right, unless an upright one could be printed much larger."""
        level, upright = self.drawing("LR"), self.drawing("TB")
        if level.collisions != upright.collisions:
            return min(level, upright, key=lambda drawing: drawing.collisions)
        return level if level.print_scale >= 0.8 * upright.print_scale else upright
