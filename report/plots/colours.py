"""Heat maps: of a series by stratum, and of a param over two dimensions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...dsl.ir.arrays import Floats
from . import style
from .sheets import Panel, Sheet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = 17


class Matrix(NamedTuple):
    title: str
    dims: tuple[str, ...]
    rows: Sequence[str]
    columns: Sequence[str]
    values: Floats


def _ticks(labels: Sequence[str]) -> tuple[range, list[str]]:
    """Return the positions and the texts of as many of these labels as fit on an axis."""
    marked = range(0, len(labels), math.ceil(len(labels) / _TICKS))
    return marked, [style.literal(labels[at], 16, 1) for at in marked]


def heat_map(ax: Axes, x: Any, rows: Sequence[str], values: Floats, log: bool = False) -> None:
    """Draw values of shape (row, x) as colours, with the first row at the top."""
    from matplotlib import colors, ticker

    scale: colors.Normalize | None = None
    limits = style.log_range(values) if log else None
    uneven = np.nanmin(values, initial=np.inf) < 0.01 * np.nanmax(values, initial=0)
    if limits:
        scale = colors.LogNorm(*limits)
        values = np.maximum(values, limits[0])
    elif uneven and not (values < -1e-6).any():
        scale = colors.PowerNorm(0.5)  # on a plain scale, only the largest would show
    places = np.arange(len(rows))
    mesh = ax.pcolormesh(x, places, values, norm=scale, cmap="viridis", shading="nearest", rasterized=True)
    ax.set_yticks(*_ticks(rows), fontsize=style.FONT - 1.5)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    bar = ax.figure.colorbar(mesh, ax=ax, format=ticker.FuncFormatter(style.short_number), pad=0.03)
    bar.ax.tick_params(labelsize=style.FONT - 1)
    bar.ax.yaxis.set_minor_formatter(ticker.NullFormatter())


def _draw_matrix(matrix: Matrix, ax: Axes) -> None:
    style.frame(ax, matrix.title)
    heat_map(ax, np.arange(len(matrix.columns)), matrix.rows, matrix.values)
    upright = 90 if len(matrix.columns) > 4 else 0
    ax.set_xticks(*_ticks(matrix.columns), fontsize=style.FONT - 1.5, rotation=upright)
    ax.set_ylabel(style.literal(matrix.dims[0]), fontsize=style.FONT)
    ax.set_xlabel(style.literal(matrix.dims[1]), fontsize=style.FONT)


def matrix_sheet(matrices: Sequence[Matrix]) -> Sheet:
    return Sheet("", [Panel(matrix.title, partial(_draw_matrix, matrix)) for matrix in matrices])
