"""A plot is a sheet of panels. It becomes one figure, or on a page one picture for each panel."""

from __future__ import annotations

import io
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...grammar.errors import EpigenError, optional, warn
from ...runtime.results.atomic import replacing
from .style import FONT, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With no dates, the same plot gives the same file.
_FORMATS: dict[str, dict[str, None]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_SAVING: Any = {"svg.fonttype": "none", "svg.hashsalt": "epigen", "pdf.fonttype": 42}
MOST_PANELS = 12
_WIDTH = 3.6
_HEIGHT = 2.9
_PICTURE = 4.4, 3.0  # inches of every panel on a page, so that all have one size and one size of type


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


class Sheet(NamedTuple):
    title: str
    panels: Sequence[Panel]
    shared_key: bool = False  # whether one legend serves all the panels
    note: str = ""

    def shortened(self) -> Sheet:
        """Return the sheet with no more panels than can be read, and a note of how many are left out."""
        note = " ".join(filter(None, [self.note, left_out(len(self.panels) - MOST_PANELS)]))
        return self._replace(panels=self.panels[:MOST_PANELS], note=note)


def left_out(count: int) -> str:
    return f"{count} more series are not shown" if count > 0 else ""


def _figure(width: float, height: float, managed: bool = False) -> Any:
    """Return an empty figure. Only one that pyplot manages appears in a notebook or a window."""
    with optional("plot", "plotting"):
        from matplotlib.figure import Figure
    if not managed:
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def _key(axes: Sequence[Axes]) -> dict[str, Any]:
    """Return one line or band for each label in these axes, from which to make a legend."""
    return {
        str(artist.get_label()): artist
        for ax in axes
        for artist in (*ax.lines, *ax.collections)
        if not str(artist.get_label()).startswith("_child")
    }


def _legend(owner: Any, key: dict[str, Any], width: float, **options: Any) -> int:
    """Add a legend in as many columns as fit this width, and return its number of rows."""
    longest = max(len(line) for label in key for line in label.split("\n"))
    columns = max(1, min(len(key), int(width / (0.65 + 0.075 * longest))))
    owner.legend(key.values(), key.keys(), ncols=columns, frameon=False, fontsize=FONT, **options)
    return math.ceil(len(key) / columns)


def draw(sheet: Sheet, ax: Axes | None = None, managed: bool = True) -> Axes:
    """Draw a sheet as one figure, or only its first panel into `ax`. Return the first panel's axes."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise EpigenError(f"ax must be one matplotlib axes, not {type(ax).__name__}")
        sheet.panels[0].draw(ax)
        key = _key([ax])
        if sheet.shared_key and key:
            _legend(ax, key, 0)
        return ax
    count = len(sheet.panels)
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    width, height = (6.4, 4.0) if count == 1 else (_WIDTH * columns, _HEIGHT * rows + 0.35)
    figure = _figure(width, height, managed)
    grid = figure.add_gridspec(rows, columns)
    axes: list[Axes] = [figure.add_subplot(grid[at]) for at in range(count)]
    for panel, place in zip(sheet.panels, axes, strict=True):
        panel.draw(place)
    title = literal(sheet.title, int(10 * width))
    if sheet.note:
        title += f"\n({literal(sheet.note, int(10 * width))})"
    figure.suptitle(title, fontsize=FONT + 2)
    key = _key(axes)
    if sheet.shared_key and key:
        key_rows = _legend(figure, key, width, loc="outside lower center")
        figure.set_figheight(height + 0.2 * key_rows)
    return axes[0]


def _save(figure: Any, file: Any, suffix: str, **options: Any) -> bool:
    """Write a figure in the format of this suffix, and return whether the font had every letter."""
    import matplotlib

    with matplotlib.rc_context(_SAVING), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(file, format=suffix[1:], dpi=150, metadata=_FORMATS[suffix], **options)
    return not any("missing from" in str(warning.message) for warning in caught)


def _svg(figure: Any, **options: Any) -> bytes:
    file = io.BytesIO()
    _save(figure, file, ".svg", **options)
    return file.getvalue()


def pictures(sheet: Sheet) -> tuple[list[bytes], bytes | None]:
    """Return each panel as an SVG, and the legend if they share one."""
    drawn = []
    axes = []
    for panel in sheet.panels:
        figure = _figure(*_PICTURE)
        axes.append(figure.add_subplot())
        panel.draw(axes[-1])
        drawn.append(_svg(figure))
    key = _key(axes)
    if not (sheet.shared_key and key):
        return drawn, None
    figure = _figure(1, 1)
    _legend(figure, key, 5.2, loc="center")
    return drawn, _svg(figure, bbox_inches="tight", pad_inches=0.02)


def check_plot_path(path: str | os.PathLike[str]) -> str:
    """Return a plot's suffix if it can be written. Call it first, so that a wrong name loses no work."""
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        raise EpigenError(
            f"cannot tell the format of the plot {path}", hint="end its name in .png, .svg or .pdf"
        )
    with optional("plot", "plotting"):
        import matplotlib  # noqa: F401
    return suffix


def save_plot(axes: Axes, path: str | os.PathLike[str]) -> None:
    """Write the whole figure that the axes are in, and close it."""
    suffix = check_plot_path(path)
    figure = axes.get_figure(root=True)
    with replacing(Path(path)) as draft:
        whole = _save(figure, draft, suffix)
    if not whole and suffix != ".svg":
        warn(
            f"the font lacks some letters in {path}", hint="write .svg, or set font.family in a matplotlibrc"
        )
    if figure and figure.canvas.manager:
        from matplotlib import pyplot

        pyplot.close(figure)
