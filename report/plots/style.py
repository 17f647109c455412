"""How every panel looks. It is set on the axes, so that a user's own matplotlib settings stay as they are."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...dsl.ir.arrays import Floats
from ...dsl.ir.model import Clock
from ..text.layout import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours for colour-blind readers, less the yellow, which is faint on white.
COLOURS = BLUE, VERMILION, GREEN, *_ = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
INK = "#222222"
GREY = "#777777"
FONT = 9
DOTS: dict[str, Any] = {
    "linestyle": "",
    "marker": "o",
    "markersize": 3,
    "color": INK,
    "mew": 0.6,
    "zorder": 3,
}
_DASHES = "-", "--", ":", "-."
_DECADES = 9  # below that, a log scale shows the solver's noise


def pen(number: int) -> dict[str, Any]:
    """Return the colour and the dashes of the line with this number."""
    cycle, colour = divmod(number, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": _DASHES[cycle % len(_DASHES)], "linewidth": 1.6}


def literal(text: str, columns: int = 42, lines: int = 2) -> str:
    """Return a user's text, wrapped, and with no dollar sign that matplotlib would read as mathematics."""
    text = printable(text)
    if len(text) > columns * lines:
        text = text[: columns * lines - 1] + "…"
    return textwrap.fill(text, columns).replace("$", r"\$")


def short_number(value: float, _: object = None) -> str:
    """Return a tick's label, with k, M or bn for a large number."""
    for size, suffix in ((1e15, ""), (1e9, "bn"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:g}{suffix}" if suffix else f"{value:g}"
    return f"{value + 0.0:g}"


def abscissa(clock: Clock, time: Any) -> Any:
    """Return times of the model as places on the x axis."""
    from matplotlib.dates import date2num

    return time if clock.origin is None else date2num(clock.origin) + np.asarray(time)  # type: ignore[no-untyped-call]


def frame(ax: Axes, title: str = "") -> None:
    """Give a panel its title, and light axes on the left and below."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(labelsize=FONT - 0.5, color=GREY)
    if title:
        ax.set_title(literal(title), loc="left", fontsize=FONT + 0.5)


def time_axis(ax: Axes, clock: Clock) -> None:
    """Label the x axis with dates under calendar time, and otherwise with the model's unit."""
    from matplotlib import dates

    if clock.origin is None:
        ax.set_xlabel(f"time, in {clock.unit}" if clock.unit else "time", fontsize=FONT)
        ax.locator_params(axis="x", nbins=5)
        return
    library: Any = dates
    ax.xaxis_date()
    locator = library.AutoDateLocator(minticks=3, maxticks=7)
    ax.xaxis.set_major_locator(locator)
    years = ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]
    ax.xaxis.set_major_formatter(library.ConciseDateFormatter(locator, offset_formats=years))
    ax.xaxis.get_offset_text().set_fontsize(FONT - 0.5)


def log_range(values: Floats) -> tuple[float, float] | None:
    """Return the range of the values that a log scale can show, or None if none is positive."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive):
        return None
    return max(float(positive.min()), float(positive.max()) / 10**_DECADES), float(positive.max())


def value_axis(ax: Axes, values: Sequence[Any], log: bool) -> None:
    """Scale the y axis to hold all these values, and zero too unless it is logarithmic."""
    from matplotlib import ticker

    flat = np.concatenate([np.ravel(some) for some in values])
    flat = flat[np.isfinite(flat)]
    shown = log_range(flat) if log else None
    if shown:
        ax.set_yscale("log")
        ax.set_ylim(10 ** np.floor(np.log10(shown[0]) - 1e-9), 10 ** np.ceil(np.log10(shown[1]) + 0.02))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        ax.update_datalim([(0, 0), (0, flat.max(initial=0) or 1), (0, flat.min(initial=0))], updatex=False)
        ax.yaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
        ax.margins(y=0.03)
    ax.yaxis.set_major_formatter(short_number)
    ax.grid(axis="y", color="#e4e4e4", linewidth=0.6)
    ax.set_axisbelow(True)


def over_time(ax: Axes, title: str, clock: Clock, values: Sequence[Any], log: bool) -> None:
    """Finish a panel of curves over time with its title and both its axes."""
    ax.margins(x=0.01)
    frame(ax, title)
    time_axis(ax, clock)
    value_axis(ax, values, log)
