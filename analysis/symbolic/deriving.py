"""Chooses how R0 is derived: unrolled for a small model, with indices for a large one, or over a period."""

from __future__ import annotations

import math
import warnings

from ...grammar.errors import EpigenError
from ..numeric.threshold import Threshold
from .blocks import stratified_formulas
from .budget import TooLarge
from .closed_form import closed_form
from .formulas import Formulas
from .periodic_form import periodic_form
from .stays import SummedStays, summed, with_one_exit

_UNSUMMED = "the stages of its stays cannot be summed"


def _without_stages(threshold: Threshold) -> tuple[Threshold, SummedStays]:
    """Return the same problem with each stay replaced by a rate, or raise TooLarge if that changes R0."""
    if not any(flow.stay for flow in threshold.setting.model.flows):
        return threshold, SummedStays(threshold.setting, {}, [])
    stays = summed(threshold.setting)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plain = threshold.like_this(stays.setting)
    except EpigenError:
        raise TooLarge(_UNSUMMED) from None
    if not math.isclose(plain.value, threshold.value, rel_tol=1e-6):
        raise TooLarge(_UNSUMMED)
    return plain, stays


def derive(threshold: Threshold) -> Formulas:
    """Return the formulas of R0, or as many as can be derived and the reason why there are no more."""
    if threshold.periodic:
        return periodic_form(threshold)
    try:
        threshold, stays = _without_stages(threshold)
    except TooLarge as why:
        return Formulas(reason=str(why))
    model = threshold.written
    infected = threshold.infection.infected
    as_written = dict(zip(threshold.model.flows, model.flows, strict=True))
    means = {name: mean for name, mean in stays.means.items() if name in infected}
    transitions = with_one_exit(model, [as_written[flow] for flow in threshold.generation.others], means)
    small = closed_form(threshold, transitions, stays)
    if small.expression is not None or not any(map(model.dims_of, infected)):
        return small
    by_blocks = stratified_formulas(threshold, transitions, stays.added)
    return by_blocks if by_blocks.expression is not None or small.F is None else small
