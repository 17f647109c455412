"""Reads cells as numbers, with decimal commas, thousands and percent signs, and refuses those in doubt."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...grammar.errors import DataError, warn
from .grid import UNSAVED, Floats, Grid, distinct, quoted
from .options import option

GAPS = frozenset(
    ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "–", "—", ".", "..", "..."]
)

_SPELLING = str.maketrans("−–－\u00a0\u202f\u2009’％．０１２３４５６７８９", "---   '%.0123456789")
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-]")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number with these decimal and thousands marks."""
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    return re.compile(
        rf"(?P<sign>[+-]?)(?=[{decimal}]?\d)(?P<whole>\d*|{grouped}{indian})(?:[{decimal}](?P<part>\d*))?"
        r"(?:[eE](?P<power>[+-]?\d{1,4}))?(?P<percent> ?%)?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_MARK_NAMES = {".": "point", ",": "comma"}


def is_number(text: str) -> bool:
    return bool(_possible_marks(text))


def is_gap(text: str) -> bool:
    return text.lower() in GAPS


def is_code(text: str, codes: Sequence[str]) -> bool:
    """Say whether the cell is one of these codes, where -999.0 is -999 and all dashes are one."""
    if not codes:
        return False
    plain = re.sub(r"(?<=\d)[.,]0{1,2}$", "", text.translate(_SPELLING).replace("—", "-").lower())
    return plain in (code.translate(_SPELLING).replace("—", "-").lower() for code in codes)


def _decoded(block: Grid) -> Grid:
    """Return the block with the codes of the options `missing` and `zero` written as NA and 0."""
    codes, texts = distinct(block.cells)
    zero = block.options.zero
    missing = block.options.missing
    meant = ["0" if is_code(text, zero) else "NA" if is_code(text, missing) else text for text in texts]
    cells = np.array(meant, dtype=object)[codes].reshape(block.cells.shape)
    stored = None if block.stored is None else np.where(cells == block.cells, block.stored, np.nan)
    return replace(block, cells=cells, stored=stored)


def _warn_of_formulas(block: Grid, titles: list[str], gaps: bool) -> None:
    """Warn of formulas without a saved value, or refuse them where no gaps are allowed."""
    places = np.argwhere(block.flags == UNSAVED)
    row, column = places[0]
    more = f", nor have {len(places) - 1:,} more" if len(places) > 1 else ""
    problem = f"the formula in {titles[column]} has no saved value{more}"
    hint = "open the workbook in a spreadsheet and save it"
    if not gaps:
        raise block.fault(row, problem, hint)
    if "=" not in block.options.missing:
        hint += f", or give {option('missing', '=')} to accept the gaps"
        warn(
            f"{block.name}, row {block.rows[row]}: {problem}, which leaves a gap", hint=hint, code="data-cell"
        )


def parse_numbers(block: Grid, around: Iterable[Grid], titles: list[str], gaps: bool) -> Floats:
    """Return the block's numbers. If it leaves the decimal mark open, the grids `around` it decide."""
    if block.flags is not None and (block.flags == UNSAVED).any():
        _warn_of_formulas(block, titles, gaps)
    if block.options.missing or block.options.zero:
        block = _decoded(block)
    width = block.cells.shape[1]
    values = np.full(block.cells.size, np.nan) if block.stored is None else block.stored.flatten()
    written = np.flatnonzero(np.isnan(values))
    cells = block.cells.ravel()[written]
    if block.options.decimal != "," and (plain := _plain(cells.tolist(), block.options.decimal)) is not None:
        values[written] = plain
        return values.reshape(block.cells.shape)
    codes, texts = distinct(cells)

    def fault(text: str, problem: str, hint: str = "") -> DataError:
        row, column = divmod(int(written[(codes == texts.index(text)).argmax()]), width)
        return block.fault(row, f"{quoted(text) if text else 'the cell'} in {titles[column]} {problem}", hint)

    mark = block.options.decimal or _decimal_mark(texts, block.separator, around, fault)
    parsed = np.array([_value(text, mark) for text in texts], dtype=np.float64)
    for place in np.flatnonzero(~np.isfinite(parsed)):
        text = texts[place]
        if np.isinf(parsed[place]):
            raise fault(text, "is too large a number")
        if is_number(text):
            raise fault(
                text, f"is not a number with a decimal {_MARK_NAMES[mark]}", "check the option decimal"
            )
        if not (gaps and is_gap(text)):
            hint = (
                f"if it stands for no value, give {option('missing', text)}"
                if gaps and len(text) < 20
                else ""
            )
            raise fault(text, "is not a number" if text else "is empty", hint)
    values[written] = parsed[codes]
    return values.reshape(block.cells.shape)


def _plain(cells: list[str], decimal: str | None) -> Floats | None:
    """Parse cells quickly if all are numbers as a program writes them, and otherwise return None."""
    joined = "".join(cells)
    if _NOT_PLAIN.search(joined):
        return None
    if not decimal and "." in joined and all(_AMBIGUOUS.fullmatch(cell) for cell in cells if "." in cell):
        return None
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _value(text: str, mark: str) -> float:
    """Return the number that a text spells with this decimal mark, or NaN."""
    parts = _PATTERNS[mark].fullmatch(text if text.isascii() else text.translate(_SPELLING))
    if not parts:
        return np.nan
    whole = parts["whole"] if parts["whole"].isdigit() else re.sub(r"\D", "", parts["whole"])
    # Moving the exponent makes 7% exactly the number 0.07, which dividing would not.
    power = int(parts["power"] or 0) - (2 if parts["percent"] else 0)
    return float(f"{parts['sign']}{whole}.{parts['part'] or 0}e{power}")


@functools.lru_cache(maxsize=4096)
def _possible_marks(text: str) -> str:
    """Return the decimal marks with which the text is a number: ".", ",", both or none."""
    text = text if text.isascii() else text.translate(_SPELLING)
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))


def _evidence(texts: Iterable[str]) -> dict[str, str]:
    """Return the first cell that needs each decimal mark, and under ".," one that suits both."""
    needing: dict[str, str] = {}
    for text in texts:
        if ("." in text or "," in text) and (marks := _possible_marks(text)):
            # Nobody groups the digits of a percentage or a mantissa.
            if len(marks) == 2 and not text[-4:].lstrip(".,").isdigit():
                marks = "." if "." in text else ","
            needing.setdefault(marks, text)
    return needing


def _decimal_mark(
    texts: list[str],
    separator: str | None,
    around: Iterable[Grid],
    fault: Callable[[str, str, str], DataError],
) -> str:
    """Return the decimal mark of these cells, and refuse or warn if it cannot be told."""
    needing = _evidence(texts)
    ambiguous = needing.pop(".,", None)
    if len(needing) == 2:
        first, second = needing.values()
        raise fault(second, f"and {quoted(first)} have different decimal marks", "write them all one way")
    if needing or ambiguous is None:
        return next(iter(needing), ".")
    for grid in around:
        written = grid.cells if grid.stored is None else grid.cells[np.isnan(grid.stored)]
        elsewhere = _evidence(distinct(written)[1]).keys() - {".,"}
        if len(elsewhere) == 1:
            return elsewhere.pop()
    readings = [f"{_value(ambiguous, mark):.7g}" for mark in ".,"]
    error = fault(
        ambiguous,
        f"could be {readings[0]} or {readings[1]}",
        f"give {option('decimal', '.')} for the first, or {option('decimal', ',')} for the second",
    )
    # Between commas a point is nearly always decimal, unless the column looks like counts: 850, 1.200.
    counts = any(len(text) == 3 and text.isdigit() for text in texts)
    if separator != "," or counts or any("," in text for text in texts):
        raise error
    (finding,) = error.diagnostics
    warn(f"{finding.message}, and is read as {readings[0]}", hint=finding.hint, code="data-cell")
    return "."
