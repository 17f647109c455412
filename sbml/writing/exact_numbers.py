"""Writes numbers so that they read back exactly. libsbml writes 15 digits, and reads no subnormal number."""

from __future__ import annotations

import math
import re
import sys
from typing import Any

import numpy as np

_SCALE = 2.0**-100  # a power of two, so that scaling by it is exact
_PLAIN = 1e-30, 1e30  # the range that is written without an exponent, which some readers round
_TAG = re.compile(r'<(?:species|parameter|speciesReference) [^>]*?\bmetaid="(exact_\d+)"[^>]*>')
_VALUE = re.compile(r'\b(value|initialAmount|stoichiometry)="[^"]*"')


def is_subnormal(value: float) -> bool:
    return 0 < abs(value) < sys.float_info.min


def _fits_15_digits(value: float) -> bool:
    return not math.isfinite(value) or float(f"{value:.15g}") == value


def _cn(value: float) -> str:
    """Return MathML's element for a number, with all its digits."""
    if value == 0 or _PLAIN[0] < abs(value) < _PLAIN[1]:
        return f"<cn> {np.format_float_positional(value, trim='-')} </cn>"
    mantissa, _, exponent = repr(value).partition("e")
    return f'<cn type="e-notation"> {mantissa} <sep/> {int(exponent)} </cn>'


class ExactNumbers:
    """Gives libsbml a stand-in for each number that it would round, and puts the digits into its text."""

    def __init__(self, prefix: str) -> None:
        """Stand-ins are named with `prefix`, with which no id of the model may begin."""
        self._prefix = prefix
        self._in_math: list[float] = []
        self._in_attributes: dict[str, float] = {}

    def mathml(self, value: float) -> str:
        """Return the MathML for a number, or for its stand-in."""
        if is_subnormal(value):
            return f"<apply><times/>{self.mathml(value / _SCALE)}{self.mathml(_SCALE)}</apply>"
        if _fits_15_digits(value):
            return _cn(value)
        self._in_math.append(value)
        return f"<ci>{self._prefix}{len(self._in_math) - 1}</ci>"

    def attribute(self, element: Any, value: float) -> float:
        """Return the value to set on an element. A subnormal one is 0 here, and a formula gives it."""
        if is_subnormal(value):
            return 0.0
        if not _fits_15_digits(value):
            mark = f"exact_{len(self._in_attributes)}"
            element.setMetaId(mark)
            self._in_attributes[mark] = value
        return value

    def restore(self, xml: str) -> str:
        """Return the XML with the exact digits in place of each stand-in."""

        def in_attribute(tag: re.Match[str]) -> str:
            unmarked = tag[0].replace(f' metaid="{tag[1]}"', "")
            return _VALUE.sub(rf'\1="{self._in_attributes[tag[1]]!r}"', unmarked)

        stand_in = re.compile(rf"<ci> {self._prefix}(\d+) </ci>")
        return stand_in.sub(lambda match: _cn(self._in_math[int(match[1])]), _TAG.sub(in_attribute, xml))
