"""Names the combinations of params that the data do determine, where a fit or a posterior has met a ridge."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...analysis.identifiability.determination import (
    MOST_UNKNOWNS,
    Determination,
    UnknownElement,
    determine,
    mean_of,
)
from ...dsl.evaluation.overrides import selected_positions
from ...dsl.ir.arrays import Floats
from ...grammar.errors import Diagnostic, EpigenError, listing
from ...runtime.analyses.precise_runs import precise_runs
from .problem import InferenceProblem
from .space import ParameterSpace

_THIN = 0.05  # the least eigenvalue of the draws' rank correlations, under which they lie along a ridge
_LISTED = 8


def _determination(problem: InferenceProblem, space: ParameterSpace) -> Determination | None:
    """Test the params of a space against the series that have data.

    Return None if no combination is found.
    """
    model = problem.setting.model
    elements = [
        (unknown.holder, selected_positions(model, unknown.name, unknown.selection)[place])
        for unknown in space.params
        for place in unknown.places.tolist()
    ]
    unknowns = [
        UnknownElement(label, *element) for label, element in zip(space.labels, elements, strict=False)
    ]
    observed = [mean_of(group.observation) for group in problem.binding.groups]
    matched = dict.fromkeys(series.name for series in problem.dataset.series) if not observed else {}
    observed += [replace(q, expr=q.ref) for q in model.quantities.values() if q.name in matched]
    try:
        result = determine(problem.setting, unknowns, observed, precise_runs)
    except EpigenError:  # the warning stands without the combinations
        return None
    return result if result.forms else None


def _advice(result: Determination) -> str:
    """Say which combinations can be determined, and which params to fix."""
    to_fix = [name for name in result.suggested if name not in result.without_effect]
    combinations = listing(result.written_combinations, _LISTED)
    return f"only {combinations} can be determined; fix {listing(to_fix, _LISTED)}"


def with_combinations(
    problem: InferenceProblem, space: ParameterSpace, warnings: list[Diagnostic]
) -> list[Diagnostic]:
    """Return a fit's warnings, with the identifiable combinations as the hint of the first one of a ridge."""
    result = _determination(problem, space) if warnings else None
    if result is None:
        return warnings
    hint = f"they are not identifiable, as {_advice(result)}, or match more series"
    return [replace(warnings[0], hint=hint), *warnings[1:]]


def ridge_of_draws(problem: InferenceProblem, space: ParameterSpace, draws: Floats) -> list[Diagnostic]:
    """Return a warning if a posterior's draws lie along a ridge that no amount of such data would remove."""
    if space.walks or not 1 < space.size <= MOST_UNKNOWNS:
        return []
    ranks = draws.reshape(-1, space.size).argsort(axis=0).argsort(axis=0)
    is_thin = np.linalg.eigvalsh(np.nan_to_num(np.corrcoef(ranks.T)))[0] < _THIN
    result = _determination(problem, space) if is_thin else None
    if result is None:
        return []
    names = listing([name for name in result.unidentifiable if name not in result.without_effect], _LISTED)
    message = f"the data cannot tell {names} apart, so along that ridge their posterior is only their prior"
    return [Diagnostic(message, None, f"{_advice(result)}, or observe more", "warning", "identifiability")]
