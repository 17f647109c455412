"""The former names of `problem`."""

from .problem import InferenceOptions as Options
from .problem import InferenceProblem as Question
from .problem import build_problem as pose
from .problem import log_likelihood, plans_at, start_date

__all__ = ["Options", "Question", "log_likelihood", "plans_at", "pose", "start_date"]
