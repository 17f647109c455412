"""epigen: a compiler for epidemic models. The names in `__all__` are the whole public interface."""

from typing import TYPE_CHECKING

from ._old_modules import register_old_modules as _register_old_modules
from .grammar.errors import DataError, EpigenError, EpigenWarning, ModelError, RunError
from .loading import load, parse
from .model import Model
from .results.comparison import Comparison
from .results.ensemble import Ensemble
from .results.run import Run

if TYPE_CHECKING:
    from .comparing import loo
    from .results.backtest import Backtest
    from .results.filter_run import FilterRun
    from .results.fit import Fit, load_fit
    from .results.forecast import Forecast
    from .results.identifiability import Identifiability
    from .results.nowcast import Nowcast, nowcast
    from .results.plan import Plan, load_plan
    from .results.posterior import Posterior, load_posterior
    from .results.predictive_forecast import PredictiveForecast

__all__ = [
    "Backtest",
    "Comparison",
    "DataError",
    "Ensemble",
    "EpigenError",
    "EpigenWarning",
    "FilterRun",
    "Fit",
    "Forecast",
    "Identifiability",
    "Model",
    "ModelError",
    "Nowcast",
    "Plan",
    "Posterior",
    "PredictiveForecast",
    "Run",
    "RunError",
    "load",
    "load_fit",
    "load_plan",
    "load_posterior",
    "loo",
    "nowcast",
    "parse",
]

_register_old_modules()


def __getattr__(name: str) -> object:
    """Import a name on its first use, so that a plain run does not pay for scipy and the plots."""
    from ._deferred import deferred_name

    return deferred_name(__name__, name)
