"""epigen: a compiler for epidemic models. The names in `__all__` are the whole public interface."""

from .grammar.errors import DataError, EpigenError, EpigenWarning, ModelError, RunError
from .loading import load, parse
from .model import Model
from .results import Comparison, Ensemble, Run

__all__ = [
    "Comparison",
    "DataError",
    "Ensemble",
    "EpigenError",
    "EpigenWarning",
    "Model",
    "ModelError",
    "Run",
    "RunError",
    "load",
    "parse",
]
