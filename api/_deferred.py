"""The public names that are imported on their first use."""

from types import ModuleType


def _home(name: str) -> ModuleType | None:
    """Import and return the module that defines a name."""
    match name:
        case "Backtest":
            from .results import backtest

            return backtest
        case "Bifurcation":
            from .results import bifurcation

            return bifurcation
        case "FilterRun":
            from .results import filter_run

            return filter_run
        case "Fit" | "load_fit":
            from .results import fit

            return fit
        case "Forecast":
            from .results import forecast

            return forecast
        case "Nowcast" | "nowcast":
            from .results import nowcast

            return nowcast
        case "Identifiability":
            from .results import identifiability

            return identifiability
        case "Plan" | "load_plan":
            from .results import plan

            return plan
        case "loo":
            from . import comparing

            return comparing
        case "Posterior" | "load_posterior":
            from .results import posterior

            return posterior
        case "PredictiveForecast":
            from .results import predictive_forecast

            return predictive_forecast
        case "R0":
            from .results import r0

            return r0
        case "load_ipython_extension":  # for %load_ext epigen
            from . import _notebook

            return _notebook
    return None


def deferred_name(module: str, name: str) -> object:
    """Return a public class or function, for the `__getattr__` of `module`."""
    home = _home(name)
    if home is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(home, name)
