"""Reads grids of numbers, with labels on both sides, on one or on none."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ...grammar.errors import DataError
from .ages import age_range
from .grid import Floats, Grid, Integers, Texts, is_counter, quoted
from .labels import Axis, find, is_total, locate, mostly_labels, warn_of_total, with_labels_from_index
from .layout import table_in
from .loading import load
from .numbers import is_gap, is_number, parse_numbers
from .options import ReadOptions, option
from .strata import Cells, only_values


def read_matrix(path: Path, axes: Sequence[Axis], options: ReadOptions) -> Floats:
    """Read a file as an array over one or two axes, matching by label where it has labels."""
    if len(axes) not in (1, 2):
        raise DataError(
            f"a matrix has one or two dimensions, not {len(axes)}", hint=f"read {path} with table(...)"
        )
    grid = _grid(path, axes, options)
    if len(axes) == 2:
        return _matrix(grid, *axes)
    vector = _vector(grid, axes[0])
    if vector is not None:
        return vector
    cells = only_values(grid, axes)
    return cells.values[np.argsort(cells.positions[:, 0])]


def read_any(path: Path, axes: Sequence[Axis], options: ReadOptions, column: str | None = None) -> Cells:
    """Read a value for every stratum, from a grid or a long table. Of several columns, `column` is taken."""
    grid = _grid(path, axes, options)
    values = None
    if not axes and grid.cells.shape == (1, 1):
        values = _numbers(grid, 0).reshape(())
    elif len(axes) == 1:
        values = _vector(grid, axes[0])
    elif len(axes) == 2 and not _is_long(grid, *axes):
        values = _matrix(grid, *axes)
    if values is None:
        return only_values(grid, axes, column)
    return Cells(np.argwhere(np.ones(values.shape, dtype=bool)).astype(np.int64), values.ravel())


def _grid(path: Path, axes: Sequence[Axis], options: ReadOptions) -> Grid:
    """Load the file without its totals, remarks, and the row numbers and names that programs make up."""
    grid = _without_totals(with_labels_from_index(table_in(load(path, options)), axes), axes)
    if len(axes) == 1 and _only_numbers_rows(grid, axes[0]):
        return grid.part(slice(-len(axes[0].labels), None), [1])
    if len(axes) != 2 or min(grid.cells.shape) < 2:
        return grid
    down, across = axes
    top = grid.cells[0]
    named = find(top, across) >= 0
    if grid.separator and not top[-1] and named[:-1].all() and len(grid.rows) > len(down.labels):
        # R leaves out the corner, so the labels stand one cell too far left.
        return replace(grid, cells=np.vstack([np.roll(top, 1), grid.cells[1:]]))
    corner = int(not top[0])
    left = grid.cells[1:, 0]
    numbered = corner and (find(left, down) < 0).any() and is_counter(left)
    if numbered and named[1:].all():  # R and pandas number the rows of a matrix that has no names for them.
        return grid.part(columns=slice(1, None))
    if not named[corner:].all() and _made_up(top[corner:], numbered=bool(corner) or grid.rows[0] == 0):
        return grid.part(slice(1, None), slice(int(numbered), None))
    return _without_remarks(grid, named, down) if named.sum() == len(across.labels) else grid


def _without_totals(grid: Grid, axes: Sequence[Axis]) -> Grid:
    """Return the grid without a last row or column that sums the others."""

    def sums(title: str) -> bool:
        return is_total(title) and all(find(np.array([title], dtype=object), axis)[0] < 0 for axis in axes)

    if len(grid.rows) > 2 and sums(grid.cells[-1, 0]):
        warn_of_total(grid.name, f"row {grid.rows[-1]}")
        grid = grid.part(slice(-1))
    if (
        axes
        and grid.cells.shape[1] > 2
        and sums(grid.cells[0, -1])
        and mostly_labels(grid.cells[0, 1:-1], axes[-1])
    ):
        warn_of_total(grid.name, f"column {quoted(grid.cells[0, -1])}")
        grid = grid.part(columns=slice(-1))
    return grid


def _only_numbers_rows(grid: Grid, axis: Axis) -> bool:
    """Say whether the first of two columns counts 1, 2, 3 or 0, 1, 2, and so holds no labels."""
    size = len(axis.labels)
    if grid.cells.shape[1] != 2 or len(grid.rows) not in (size, size + 1):
        return False
    headed = len(grid.rows) > size
    numbers = grid.cells[headed:, 0]
    known = find(numbers, axis) >= 0
    # The first ages of the groups, in order, say no more than a count does.
    first_ages = [f"{ages.low:g}" if (ages := age_range(label)) else "" for label in axis.labels[:200]]
    if (
        not (is_counter(numbers) or numbers.tolist() == first_ages)
        or known.all()
        or not all(map(is_number, grid.cells[headed:, 1]))
    ):
        return False
    if not headed:
        return size > 2
    in_place = (find(numbers, axis) == np.arange(size))[known].all()
    return not grid.cells[0, 0] or (in_place and not is_number(grid.cells[0, 0]))


def _made_up(names: Texts, numbered: bool) -> bool:
    """Say whether these are the names that R (V1, V2, ...) or pandas (0, 1, ...) gives to columns."""
    from_r = all(re.fullmatch(f"[VX]{n}", name) for n, name in enumerate(names, 1))
    return from_r or (numbered and names[0] == "0" and is_counter(names))


def _without_remarks(grid: Grid, named: NDArray[np.bool_], down: Axis) -> Grid:
    """Return the grid with its column of labels first, and without columns of other text."""
    others = np.flatnonzero(~named).tolist()
    keys = [place for place in others if mostly_labels(grid.cells[1:, place], down)][:1]
    rest = [place for place in others if place not in keys]
    if (
        not keys
        or is_number(grid.cells[0, keys[0]])
        or any(is_number(cell) for place in rest for cell in grid.cells[1:, place])
    ):
        return grid
    return grid.part(columns=keys + np.flatnonzero(named).tolist())


def _mostly_text(cells: Texts) -> bool:
    return 2 * sum(not (is_number(cell) or is_gap(cell)) for cell in cells[:200]) > len(cells[:200])


def _is_long(grid: Grid, down: Axis, across: Axis) -> bool:
    """Say whether the grid has a row for each pair of labels, rather than a cell."""
    top = grid.cells[0]
    body = grid.cells[1:200]
    if len(top) < 3 or (mostly_labels(top[1:], across) and not mostly_labels(top[:1], down)):
        return False
    if _mostly_text(top):
        keyed = [any(mostly_labels(column, axis) for column in body.T[:20]) for axis in (down, across)]
        sideways = mostly_labels(top[1:], down)
        return all(keyed) and not (sideways or mostly_labels(top, across))
    fits_bare = grid.cells.shape == (len(down.labels), len(across.labels))
    return len(top) == 3 and not fits_bare and len(grid.rows) == len(down.labels) * len(across.labels) > 2


def _has_labels(edge: Texts, along: Axis, other: Axis, lines: int) -> bool:
    """Say whether the first row (or column) of `lines` holds labels, which may look like numbers."""
    corner = edge[0]
    rest = edge[1:] if len(edge) > 1 else edge
    if _mostly_text(rest) and (lines != len(other.labels) or not is_number(corner)):
        return True
    corner_is_spare = not is_number(corner) and find(edge[:1], other)[0] < 0
    # The positions 1, 2, 3 can be values as well; a full set of other codes cannot.
    codes = len(edge) > 2 and along.labels[0] not in "01" and tuple(edge) == along.labels
    return mostly_labels(rest, along) and (lines > len(other.labels) or corner_is_spare or codes)


def _matrix(grid: Grid, down: Axis, across: Axis) -> Floats:
    """Return the grid's numbers in the order of the two axes."""
    top = grid.cells[0, 1:]
    left = grid.cells[1:, 0]
    upright = mostly_labels(top, across) or mostly_labels(left, down)
    if (
        not upright
        and not is_number(grid.cells[0, 0])
        and mostly_labels(top, down)
        and mostly_labels(left, across)
    ):
        return np.ascontiguousarray(_matrix(grid, across, down).T)
    height, width = grid.cells.shape
    has_top = int(_has_labels(grid.cells[0], across, down, height) or grid.rows[0] == 0)
    has_left = int(_has_labels(grid.cells[:, 0], down, across, width))
    block = grid.part(slice(has_top, None), slice(has_left, None))
    rows = columns = None
    names = grid.cells[0, has_left:]
    if has_top:
        columns = _order(grid, names, across, "column", lambda _, problem, hint: grid.fault(0, problem, hint))
    if has_left:
        rows = _order(grid, grid.cells[has_top:, 0], down, "row", block.fault)
    shape = (len(down.labels), len(across.labels))
    if block.cells.shape != shape:
        raise DataError(
            f"{grid.name} has {' by '.join(map(str, block.cells.shape))} values (rows {grid.rows[0]} to "
            f"{grid.rows[-1]}), but [{down.name}, {across.name}] needs {shape[0]} by {shape[1]}"
        )
    if down == across and (rows is None) != (columns is None):
        given = rows if columns is None else columns
        if given is not None and (np.diff(given) < 0).any():
            raise DataError(
                f"{grid.name} has labels on one side only, in another order than {down.name}, so the "
                "order of the other side is unknown",
                hint="label both the rows and the columns",
            )
    values = _numbers(block, has_left, names if has_top else None)
    return values[slice(None) if rows is None else rows][:, slice(None) if columns is None else columns]


def _vector(grid: Grid, axis: Axis) -> Floats | None:
    """Return the values of a single row or column in the axis's order, or None for a long table."""
    height, width = grid.cells.shape
    size = len(axis.labels)
    top = grid.cells[0]
    start = int(width > size and find(top[:1], axis)[0] < 0 and not is_number(top[0]))
    if height == 2 and width > 1 and mostly_labels(top[start:], axis):
        long = width == 2 and mostly_labels(grid.cells[:, 0], axis) and size == 2
        if long and (find(top, axis) >= 0).all():
            raise DataError(
                f"{grid.name} could have its labels in the first row or column", hint="add a header"
            )
        if not long and (size > 1 or start):
            order = _order(grid, top[start:], axis, "column", lambda _, text, hint: grid.fault(0, text, hint))
            block = grid.part(slice(1, None), slice(start, None))
            return _numbers(block, start, top[start:]).ravel()[order]
    if width == 1:
        heading = grid.rows[0] == 0 or not (is_number(top[0]) or is_gap(top[0]))
        block = grid.part(slice(int(heading), None))
    elif height == 1 and not (size == 1 and width == 2):
        block = grid.part(columns=slice(start, None))
    elif all(map(is_number, top)) and not mostly_labels(grid.cells[:, 0], axis):
        commas = grid.separator == "," and width == 2
        raise DataError(
            f"{grid.name} has {height} by {width} values, but {axis.name} needs one row or column of {size}",
            hint=f"if the commas are decimal, give {option('decimal', ',')}" if commas else "",
        )
    else:
        return None
    values = _numbers(block, 0).ravel()
    if len(values) != size:
        raise DataError(f"{grid.name} has {len(values)} values, but [{axis.name}] needs {size}")
    return values


def _numbers(block: Grid, skipped: int, names: Texts | None = None) -> Floats:
    """Parse a block that stands `skipped` columns from the left, and allow no gaps."""
    places = range(skipped + 1, skipped + 1 + block.cells.shape[1])
    titles = [f"column {title}" for title in (places if names is None else map(quoted, names))]
    return parse_numbers(block, (), titles, gaps=False)


def _order(
    grid: Grid, names: Texts, axis: Axis, side: str, fault: Callable[[int, str, str], DataError]
) -> Integers:
    """Return, for each label of the axis, which of the names it is."""
    places = locate(names, axis, fault)
    counts = np.bincount(places, minlength=len(axis.labels))
    if counts.max() > 1:
        second = int(np.flatnonzero(places == counts.argmax())[1])
        raise fault(second, f"there is a second {side} for {axis.name} {quoted(names[second])}", "")
    if counts.min() == 0:
        raise DataError(f"{grid.name} has no {side} for {axis.name} {quoted(axis.labels[counts.argmin()])}")
    return np.argsort(places)
