"""The private classes that pickles hold. A pickle names each by its bare name, so it can move freely.

A stored class gains fields only at the end, with defaults. If it is renamed, `_RENAMED` keeps the old name.
The classes are in groups, so that a pickled run opens without importing scipy or sympy.
"""

from functools import cache

_RENAMED: dict[str, str] = {}  # from the name in older pickles to the name today


def _of_models_and_runs() -> list[type]:
    from .dsl.evaluation.overrides import Override
    from .dsl.ir import expr, model
    from .dsl.ir.arrays import Sparse
    from .dsl.layers import FittedParams
    from .dsl.provenance import Provenance
    from .dsl.setting import Setting
    from .dsl.tables.options import ReadOptions
    from .grammar.errors import Diagnostic, Span
    from .runtime.results.members import FailedRun, Peaks, Totals
    from .runtime.results.named_arrays import Catalogue, Series, UnknownSeries
    from .runtime.results.trajectory import Extremes, Firing
    from .runtime.solvers.plan import Plans

    return [
        Diagnostic,
        Span,
        ReadOptions,
        Sparse,
        expr.Add,
        expr.Call,
        expr.Index,
        expr.Mul,
        expr.Num,
        expr.Reduce,
        expr.Ref,
        expr.Sub,
        model.Change,
        model.Clock,
        model.Event,
        model.FileSource,
        model.Flow,
        model.Model,
        model.Prior,
        model.Quantity,
        model.Requirement,
        model.Scenario,
        model.Stay,
        model.Table,
        model.Observation,
        model.Reading,
        model.Walk,
        Override,
        FittedParams,
        Provenance,
        Setting,
        Catalogue,
        Series,
        UnknownSeries,
        Extremes,
        Firing,
        FailedRun,
        Peaks,
        Totals,
        Plans,
    ]


def _of_estimates() -> list[type]:
    from .inference.control.record import ControlValues, Course, Slack
    from .inference.observations.dataset import Measurements
    from .inference.observations.observed import Observed
    from .inference.optimisation.results import Estimate, Fitted, Score, Settings
    from .inference.sampling.record import Sampled, Variable

    return [
        ControlValues,
        Course,
        Slack,
        Observed,
        Estimate,
        Fitted,
        Score,
        Settings,
        Measurements,
        Sampled,
        Variable,
    ]


def _of_analyses() -> list[type]:
    from .analysis.numeric.bifurcation import BifurcationPoint, BranchCurve
    from .analysis.symbolic.equilibria import Condition, Equilibrium

    return [Condition, Equilibrium, BifurcationPoint, BranchCurve]


@cache
def stored_class(name: str) -> type | None:
    """Return the class that pickles know by this name, or None if there is none."""
    name = _RENAMED.get(name, name)
    for group in (_of_models_and_runs, _of_estimates, _of_analyses):
        for kind in group():
            if kind.__name__ == name:
                return kind
    return None
