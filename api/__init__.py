"""epigen: a compiler for epidemic models."""

from .grammar.errors import DataError, EpigenError, EpigenWarning, ModelError, RunError

__all__ = ["DataError", "EpigenError", "EpigenWarning", "ModelError", "RunError"]
